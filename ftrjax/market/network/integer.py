"""A player's exact best response in the network auction, as a mixed-integer program for HiGHS.

The player picks any awards and shadow prices that meet the auction's KKT conditions for some bids
of its own. Each complementary pair has a binary variable and big-M bounds. Ties go the player's
way, so the optimum bounds what any bids can earn.

Its payment, price times award, is not linear. But on each product the rivals' price and award lie
on their demand staircase, along which their payment is linear. The player pays the rest of the
auction's revenue, which is linear in the shadow prices.

Shapes: N players, R limits, and P products: each path as an obligation, then each as an option.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import highspy
import jax
import numpy as np
from jaxtyping import Bool, Float

from ftrjax.arrays import Array, HostArray
from ftrjax.market.bidders import TIE
from ftrjax.market.network.game import NetworkBids, NetworkGame

Expression = Any  # a variable of HiGHS, or a linear expression in some


class Response(NamedTuple):
    """What the integer program found. All but the bound are None if it found no response."""

    bound: float  # $/h, an upper bound on the profit of any bids; inf if nothing was proved
    price: Float[Array, " P"] | None = None  # use times shadow price
    held: Bool[Array, " P"] | None = None  # the products bid for
    full: Bool[Array, " P"] | None = None  # whether all that was bid for is won


class _Market(NamedTuple):
    """What the player faces, in units of the highest bid and of the largest size."""

    own: HostArray  # its `Bidders`, each field [P]
    rival_bid: Float[np.ndarray, "N P"]
    rival_size: Float[np.ndarray, "N P"]  # 0 in the player's own row
    use: Float[np.ndarray, "R P"]  # of the limits that the bids can reach
    room: Float[np.ndarray, " R"]
    price_unit: float  # $/MWh
    mw_unit: float

    @property
    def most_sold(self) -> Float[np.ndarray, " P"]:
        return self.rival_size.sum(axis=0) + self.own.max_mw

    @property
    def most_revenue(self) -> float:
        """The value of all bids. It bounds each shadow price, and so each price."""
        rivals = np.sum(np.maximum(self.rival_bid, 0) * self.rival_size)
        return rivals + self.own.value @ self.own.max_mw


class _Price(NamedTuple):
    """A product's price, with the bounds that serve as its big-M."""

    variable: Expression
    lowest: float
    highest: float


class _Rivals(NamedTuple):
    award: Expression
    payment: Expression


class _OwnBid(NamedTuple):
    award: Expression
    top_up: Expression  # what the floor adds to the award's cost
    gross_profit: Expression  # before paying for the award


class _Variables(NamedTuple):
    """Those that the response is read from."""

    shadow_price: list[Expression]
    held: list[Expression]
    awards: dict[int, Expression]  # by product, for those that the player can bid for


class _Model(highspy.Highs):
    """HiGHS set up for small programs, on which its heuristics take longer than the proof."""

    def __init__(self, gap: float, seconds: float) -> None:
        super().__init__()
        self.silent()
        self.has_every_row = True
        self.setOptionValue("time_limit", seconds)
        self.setOptionValue("mip_rel_gap", 0.0)
        self.setOptionValue("mip_abs_gap", gap)
        self.setOptionValue("mip_feasibility_tolerance", 1e-8)
        self.setOptionValue("small_matrix_value", 1e-12)
        self.setOptionValue("mip_heuristic_effort", 0.0)
        self.setOptionValue("mip_allow_restart", False)
        for name in ("rins", "rens", "feasibility_jump", "root_reduced_cost"):
            self.setOptionValue(f"mip_heuristic_run_{name}", False)  # older versions ignore these

    def require(self, rule: Any) -> None:
        """As `addConstr`, which raises on a coefficient that has cancelled to rounding."""
        columns, values = rule.unique_elements()
        lower, upper = rule.bounds
        status = self.addRow(lower, upper, len(columns), columns, values)
        self.has_every_row &= status != highspy.HighsStatus.kError


def best_response(
    game: NetworkGame, strategy: NetworkBids, player: int, gap: float, seconds: float
) -> Response:
    """Solve until the bound is within `gap` $/h of a response, or for `seconds`. It takes NumPy."""
    market = _market(game, strategy, player)
    if np.any(market.room <= 0) or seconds <= 0:  # without room, nothing bounds a shadow price
        return Response(bound=np.inf)

    money_unit = market.price_unit * market.mw_unit
    model = _Model(gap / money_unit, seconds)
    profit, variables = _formulate(model, market)
    model.maximize(profit)

    info = model.getInfo()
    endings = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit
    is_proved = model.has_every_row and model.getModelStatus() in endings
    bound = info.mip_dual_bound * money_unit if is_proved else np.inf
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return Response(bound=bound)

    held = np.zeros(len(variables.held), bool)
    full = np.zeros(len(variables.held), bool)
    for product, award in variables.awards.items():
        held[product] = model.val(variables.held[product]) > 0.5
        full[product] = model.val(award) > market.own.max_mw[product] * (1 - 1e-6)
    shadow_price = np.array([model.val(variable) for variable in variables.shadow_price])
    price = market.price_unit * shadow_price @ market.use
    return Response(bound=bound, price=price, held=held, full=full)


def _market(game: NetworkGame, strategy: NetworkBids, player: int) -> _Market:
    own = jax.tree.map(lambda terms: np.asarray(terms[player]), game.terms)
    bid = np.array(strategy.bid)
    size = np.array(game.terms.max_mw * strategy.held)
    size[player] = 0.0

    most_sold = size.sum(axis=0) + own.max_mw
    can_be_met = np.maximum(game.use, 0) @ most_sold >= game.room * (1 - 1e-9)
    is_used = np.any(game.use * most_sold != 0, axis=1)
    reachable = can_be_met & is_used

    price_unit = max(np.max(bid * (size > 0)), np.max(own.value))
    mw_unit = max(np.max(size), np.max(own.max_mw))
    return _Market(
        own=own._replace(
            value=own.value / price_unit,
            floor=own.floor / price_unit,
            max_mw=own.max_mw / mw_unit,
            short=own.short / mw_unit,
            spare=own.spare / mw_unit,
        ),
        rival_bid=bid / price_unit,
        rival_size=size / mw_unit,
        use=np.asarray(game.use[reachable]),
        room=np.asarray(game.room[reachable]) / mw_unit,
        price_unit=price_unit,
        mw_unit=mw_unit,
    )


def _formulate(model: _Model, market: _Market) -> tuple[Expression, _Variables]:
    """Add the auction's KKT conditions to the model. Returns the player's profit."""
    shadow_price = [model.addVariable(0, market.most_revenue / room) for room in market.room]
    revenue = _dot(model, shadow_price, market.room)
    model.require(revenue <= market.most_revenue)
    held = _one_type_for_each_path(model, market.own.active)

    payment = revenue + 0.0  # a copy, from which the rivals' payments are taken
    profit = model.expr()
    least_payment = model.expr()
    most_payment = model.expr()
    sold = {}
    awards = {}
    is_bid_for = (market.rival_size.sum(axis=0) > 0) | market.own.active
    for product in np.flatnonzero(is_bid_for).tolist():
        price = _price(model, market, shadow_price, product)
        rivals = _staircase(model, market, price, product)
        payment -= rivals.payment
        sold[product] = rivals.award
        if market.own.active[product]:
            own = _own_bid(model, market, price, product, held[product])
            awards[product] = own.award
            sold[product] = rivals.award + own.award
            profit = profit + own.gross_profit - own.top_up
            least_payment = least_payment + market.own.floor[product] * own.award - own.top_up
            most_payment = most_payment + market.own.value[product] * own.award

    _complementary_limits(model, market, shadow_price, sold)
    # These two hold anyway, and tighten the relaxation.
    model.require(payment >= least_payment)
    model.require(payment <= most_payment)
    return profit - payment, _Variables(shadow_price=shadow_price, held=held, awards=awards)


def _one_type_for_each_path(model: _Model, active: Bool[Array, " P"]) -> list[Expression]:
    """For each product, a variable that is 1 if the player bids for it."""
    paths = active.size // 2
    held = [model.addIntegral(0, float(is_active)) for is_active in active]
    for obligation in range(paths):
        option = paths + obligation
        model.require(
            held[obligation] + held[option] == float(active[obligation] or active[option])
        )
    return held


def _price(model: _Model, market: _Market, shadow_price: list[Expression], product: int) -> _Price:
    """The sum of use times shadow price. It is most extreme if one limit earns all the revenue."""
    use = market.use[:, product]
    lowest = market.most_revenue * np.min(use / market.room, initial=0.0)
    highest = market.most_revenue * np.max(use / market.room, initial=0.0)
    variable = model.addVariable(lowest, highest)
    model.require(variable == _dot(model, shadow_price, use))
    return _Price(variable=variable, lowest=lowest, highest=highest)


def _staircase(model: _Model, market: _Market, price: _Price, product: int) -> _Rivals:
    """The rivals' award and payment for a product, as its price falls from highest to lowest.

    The staircase alternates between a fall in price and the filling of a tier of equal bids. It is
    modelled by the incremental method: each step has a share that is done, and a binary variable
    lets a step begin only once the one before it is complete.
    """
    bid = market.rival_bid[:, product]
    size = market.rival_size[:, product]
    tie = TIE / market.price_unit
    always_filled = float(size[bid > price.highest + tie].sum())

    steps = []  # each one's change in the price, in the award and in the payment
    level = price.highest
    filled = always_filled
    waiting = (size > 0) & (bid <= price.highest + tie) & (bid >= price.lowest - tie)
    while waiting.any():
        top = bid[waiting].max()
        in_tier = waiting & (bid >= top - tie)
        tier_size = size[in_tier].sum()
        steps.append((top - level, 0.0, (top - level) * filled))
        steps.append((0.0, tier_size, top * tier_size))
        level = top
        filled += tier_size
        waiting &= ~in_tier
    steps.append((price.lowest - level, 0.0, (price.lowest - level) * filled))

    done = [model.addVariable(0, 1) for _ in steps]
    for earlier, later in pairwise(done):
        is_past = model.addBinary()
        model.require(later <= is_past)
        model.require(is_past <= earlier)
    price_change, award_change, payment_change = np.array(done, object) @ np.array(steps)
    model.require(price.variable == price.highest + price_change)
    return _Rivals(
        award=model.expr(always_filled) + award_change,
        payment=model.expr(price.highest * always_filled) + payment_change,
    )


def _own_bid(
    model: _Model, market: _Market, price: _Price, product: int, held: Expression
) -> _OwnBid:
    """The awards that some bid between the player's floor and its value would get at this price."""
    own = jax.tree.map(lambda terms: float(terms[product]), market.own)
    most_under_floor = max(own.floor - price.lowest, 0.0)
    most_over_value = max(price.highest - own.value, 0.0)

    award = model.addVariable(0, own.max_mw)
    is_full = model.addBinary()
    is_empty = model.addBinary()
    model.require(award >= own.max_mw * is_full)
    model.require(award <= own.max_mw * (held - is_empty))

    # A price under the floor fills any bid, and one over the value leaves any bid empty.
    under_floor = model.addVariable(0, most_under_floor)
    model.require(under_floor <= most_under_floor * is_full)
    model.require(price.variable + under_floor >= own.floor - most_under_floor * (1 - held))
    model.require(price.variable <= own.value + most_over_value * (1 - held + is_empty))

    # The player is charged the larger of the floor and the price, if it bids.
    charged = model.addVariable(-np.inf, np.inf)
    model.require(charged >= own.floor * held)
    model.require(charged >= price.variable - price.highest * (1 - held))
    return _OwnBid(
        award=award,
        top_up=own.max_mw * under_floor,
        gross_profit=own.value * (award - own.short * held) - own.spare * charged,
    )


def _complementary_limits(
    model: _Model, market: _Market, shadow_price: list[Expression], sold: dict[int, Expression]
) -> None:
    """Each limit holds, and has a shadow price only if it binds."""
    for use, room, own_price in zip(market.use, market.room, shadow_price, strict=True):
        binds = model.addBinary()
        flow = _dot(model, list(sold.values()), use[list(sold)])
        most_slack = room - np.minimum(use, 0) @ market.most_sold
        model.require(flow <= room)
        model.require(flow >= room - most_slack * (1 - binds))
        model.require(own_price <= market.most_revenue / room * binds)


def _dot(model: _Model, expressions: list[Expression], factors: np.ndarray) -> Expression:
    return model.qsum(np.array(expressions, object) * factors)
