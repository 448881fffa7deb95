"""A player's exact best response, as an integer program for HiGHS.

The player picks any awards and shadow prices that meet the auction's KKT conditions for some bids
of its own. Ties go its way, so the optimum bounds what any bids can earn. On each product the
rivals' price and award lie on their demand staircase, along which their payment is linear. The
player pays the rest of the auction's revenue, which is linear in the shadow prices.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import highspy
import numpy as np
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.market.bidders import TIE, Bidders
from ftrjax.market.network.game import NetworkBids, NetworkGame


class Response(NamedTuple):
    bound: float  # $/h, an upper bound on the profit of any bids; inf if nothing was proved
    price: Float[Array, " P"] | None  # use times shadow price; None if no response was found
    held: Bool[Array, " P"] | None  # the products bid for
    full: Bool[Array, " P"] | None  # whether all that was bid for is won


def best_response(
    game: NetworkGame, strategy: NetworkBids, player: int, gap: float, seconds: float
) -> Response:
    """Solve until the bound is within `gap` $/h of a response, or for `seconds`. NumPy in."""
    terms, own = game.terms, Bidders(*(np.asarray(x[player]) for x in game.terms))
    size = np.array(terms.max_mw * strategy.held)
    size[player] = 0.0
    bid = np.array(strategy.bid)
    reachable = np.maximum(game.use, 0) @ (size.sum(axis=0) + own.max_mw) >= game.room * (1 - 1e-9)
    reachable &= np.any(game.use * (size.sum(axis=0) + own.max_mw) != 0, axis=1)
    use, room = game.use[reachable], game.room[reachable]
    if np.any(room <= 0) or seconds <= 0:  # without room, nothing bounds a shadow price
        return Response(np.inf, None, None, None)

    dollars = max(np.max(bid * (size > 0)), np.max(own.value))
    mw = max(np.max(size), np.max(own.max_mw))
    bid, size, room = bid / dollars, size / mw, room / mw
    own = own._replace(
        value=own.value / dollars,
        floor=own.floor / dollars,
        max_mw=own.max_mw / mw,
        short=own.short / mw,
        spare=own.spare / mw,
    )
    # Revenue is at most the value of the bids, which bounds each shadow price and so each price.
    budget = np.sum(np.maximum(bid, 0) * size) + own.value @ own.max_mw
    lowest = budget * np.min(use / room[:, None], axis=0, initial=0.0)
    highest = budget * np.max(use / room[:, None], axis=0, initial=0.0)

    model = _Model()
    model.setOptionValue("time_limit", seconds)
    model.setOptionValue("mip_rel_gap", 0.0)
    model.setOptionValue("mip_abs_gap", gap / (dollars * mw))
    shadow = np.array([model.addVariable(0, budget / r) for r in room], object)
    revenue = model.qsum(shadow * room)
    model.require(revenue <= budget)
    products = np.flatnonzero((size.sum(axis=0) > 0) | own.active)
    held = _types(model, own.active)
    payment, objective = revenue + 0.0, model.expr()
    sold, least, most, awards = [], model.expr(), model.expr(), {}
    for p in products:
        price, span = model.addVariable(lowest[p], highest[p]), (lowest[p], highest[p])
        model.require(price == model.qsum(shadow * use[:, p]))
        theirs, paid = _staircase(model, price, span, bid[:, p], size[:, p], TIE / dollars)
        payment -= paid
        if own.active[p]:
            mine = Bidders(*(x[p] for x in own))
            awards[p], top_up, gross = _own_bid(model, price, span, mine, held[p])
            theirs, objective = theirs + awards[p], objective + gross - top_up
            least, most = least + mine.floor * awards[p] - top_up, most + mine.value * awards[p]
        sold.append(theirs)
    for r, row in enumerate(use[:, products]):
        binds, flow = model.addBinary(), model.qsum(np.array(sold, object) * row)
        slackest = room[r] - np.minimum(use[r], 0) @ (size.sum(axis=0) + own.max_mw)
        model.require(flow <= room[r])
        model.require(flow >= room[r] - slackest * (1 - binds))
        model.require(shadow[r] <= budget / room[r] * binds)
    model.require(payment >= least)  # these two hold anyway, and tighten the relaxation
    model.require(payment <= most)
    model.maximize(objective - payment)

    info, status = model.getInfo(), highspy.HighsModelStatus
    proved = model.complete and model.getModelStatus() in (status.kOptimal, status.kTimeLimit)
    bound = info.mip_dual_bound * dollars * mw if proved else np.inf
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return Response(bound, None, None, None)
    chosen, full = np.zeros((2, own.active.size), bool)
    for p, award in awards.items():
        chosen[p], full[p] = model.val(held[p]) > 0.5, model.val(award) > own.max_mw[p] * (1 - 1e-6)
    return Response(bound, dollars * np.array([model.val(x) for x in shadow]) @ use, chosen, full)


class _Model(highspy.Highs):
    """HiGHS set up for small programs, on which its heuristics take longer than the proof."""

    def __init__(self) -> None:
        super().__init__()
        self.silent()
        self.complete = True
        self.setOptionValue("mip_feasibility_tolerance", 1e-8)
        self.setOptionValue("small_matrix_value", 1e-12)
        self.setOptionValue("mip_heuristic_effort", 0.0)
        self.setOptionValue("mip_allow_restart", False)
        for name in ("rins", "rens", "feasibility_jump", "root_reduced_cost"):
            self.setOptionValue(f"mip_heuristic_run_{name}", False)  # older versions pass

    def require(self, rule: Any) -> None:
        """As `addConstr`, which raises on a coefficient that has cancelled to rounding."""
        columns, values = rule.unique_elements()
        status = self.addRow(rule.bounds[0], rule.bounds[1], len(columns), columns, values)
        self.complete &= status != highspy.HighsStatus.kError


def _types(model: _Model, active: Bool[Array, " P"]) -> list[Any]:
    """For each product, a variable that is 1 if the player bids for it."""
    paths = active.size // 2
    held = [model.addIntegral(0, float(on)) for on in active]
    for k in range(paths):
        model.require(held[k] + held[paths + k] == float(active[k] or active[paths + k]))
    return held


def _staircase(
    model: _Model,
    price: Any,
    span: tuple[float, float],
    bid: Float[np.ndarray, " N"],
    size: Float[np.ndarray, " N"],
    tie: float,
) -> tuple[Any, Any]:
    """The rivals' award and payment for a product, as its price falls through its `span`."""
    lowest, highest = span
    steps: list[tuple[float, float, float]] = []  # changes of price, award and payment
    level, filled = highest, float(size[bid > highest + tie].sum())
    award, payment = model.expr(filled), model.expr(highest * filled)
    waiting = (size > 0) & (bid <= highest + tie) & (bid >= lowest - tie)
    while waiting.any():
        top = bid[waiting].max()
        tier = waiting & (bid >= top - tie)
        steps += [
            (top - level, 0.0, (top - level) * filled),
            (0.0, size[tier].sum(), top * size[tier].sum()),
        ]
        level, filled, waiting = top, filled + size[tier].sum(), waiting & ~tier
    steps.append((lowest - level, 0.0, (lowest - level) * filled))

    done = [model.addVariable(0, 1) for _ in steps]
    for earlier, later in pairwise(done):
        passed = model.addBinary()
        model.require(later <= passed)
        model.require(passed <= earlier)
    change = np.array(done, object) @ np.array(steps)
    model.require(price == highest + change[0])
    return award + change[1], payment + change[2]


def _own_bid(
    model: _Model, price: Any, span: tuple[float, float], mine: Bidders, held: Any
) -> tuple[Any, Any, Any]:
    """The award, what the floor adds to its cost, and the profit before paying for it."""
    value, floor, _, max_mw, short, spare = map(float, mine[1:])
    under, over = max(floor - span[0], 0.0), max(span[1] - value, 0.0)
    award, full, empty = model.addVariable(0, max_mw), model.addBinary(), model.addBinary()
    model.require(award >= max_mw * full)
    model.require(award <= max_mw * (held - empty))
    shortfall = model.addVariable(0, under)  # of the price under the floor, which fills the bid
    model.require(shortfall <= under * full)
    model.require(price + shortfall >= floor - under * (1 - held))
    model.require(price <= value + over * (1 - held + empty))
    charged = model.addVariable(-np.inf, np.inf)
    model.require(charged >= floor * held)
    model.require(charged >= price - span[1] * (1 - held))
    gross = value * (award - short * held) - spare * charged
    return award, max_mw * shortfall, gross
