"""Certify an outcome of the forward auction by each player's exact best response, on the host.

Shapes: N players and K rights.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ftrjax.errors import InputError
from ftrjax.grid.limits import LimitIds
from ftrjax.market.bidders import allowed_regret
from ftrjax.market.certify import Certifier, Verdict, certify_and_adopt
from ftrjax.market.forward.limits import Limits, ListedLimits
from ftrjax.market.forward.market import ScaledMarket, room_mw, scaled, total_covariance
from ftrjax.market.forward.player import FringeOutcome, PlayerProblem
from ftrjax.market.forward.responses import BestHoldings, best_holdings
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardRegret
from ftrjax.status import Status

MOST_ADOPTED = 6  # best responses, after which the players' moves are taken to cycle

_CLEARED = 1e-5  # in scaled units, how far an outcome may be from what the traders and operator do
_LARGE_PRICE = 100  # in price units; beyond it, that tolerance grows with the prices
_NO_PRICE = 1e-9  # in price units
_SAME_AWARD = 1e-4  # in MW, and as a share of the award


class Deviation(NamedTuple):
    """The outcome once the player who fails by most has moved."""

    outcome: ForwardEquilibrium
    limits: LimitIds  # which limit each of its shadow prices belongs to


class CertifiedOutcome(NamedTuple):
    """The result of `certified_equilibrium`."""

    outcome: ForwardEquilibrium
    regret: ForwardRegret
    responses_adopted: int  # on the way to that outcome


# `certify` for one market, given an outcome and the seconds that it may take
Check = Callable[[ForwardEquilibrium, float], tuple[ForwardRegret, Deviation | None]]
SolveFrom = Callable[[Deviation], ForwardEquilibrium]


def certify_forward(
    market: ForwardMarket, outcome: ForwardEquilibrium, time_limit: float = 60.0
) -> ForwardRegret:
    """Bound what each player could gain by other holdings. It runs on the host, not under `jit`.

    Each player gets a convex bound over all the limits, and branching where that is loose.

    Args:
        market: One market.
        outcome: Its result from `solve_forward`.
        time_limit: Seconds for branching, for all players together.

    Returns:
        A `ForwardRegret`, in $/h. Nobody is checked if the outcome's status is not OK, or if the
        traders and the operator would not give its prices.

    Example:
        >>> import ftrjax
        >>> market = ftrjax.forward_market(
        ...     [[0], [20]], [[0, 0], [1200, 1200]], max_mw=200, risk_tolerance=1000,
        ...     trader_tolerance=2000, use=[[1]], limit_mw=100,
        ... )
        >>> for method in ("nash", "truthful"):
        ...     outcome = ftrjax.solve_forward(market, method)
        ...     print(ftrjax.certify_forward(market, outcome).certified)
        [ True  True]
        [False False]
    """
    if not time_limit > 0:
        raise InputError(f"time_limit is {time_limit}. Give a number of seconds above 0.")
    market, outcome = jax.tree.map(np.asarray, (market, outcome))
    if outcome.price.shape != market.mean_payoff.shape or outcome.price.ndim != 1:
        raise InputError("certify_forward takes one market and its outcome, not a batch.")
    limit_mw = np.where(np.isfinite(market.limit_mw), room_mw(market), np.inf)
    limits = ListedLimits(np.asarray(market.use), limit_mw)
    regret, _ = certify(market, outcome, limits, np.arange(len(limit_mw)), time_limit)
    return regret


def certified_equilibrium(
    first: ForwardEquilibrium, check: Check, solve_from: SolveFrom, seconds: float
) -> CertifiedOutcome:
    """The first outcome at which nobody fails, or else that of least regret.

    While a player fails the `check`, it adopts its best response and `solve_from` goes on from
    there. The caller gives both, since it knows which limits its solver has met so far.
    """
    certifier = _BranchingCertifier(check, solve_from, deadline=time.monotonic() + seconds)
    verdict, adopted = certify_and_adopt(certifier, first, MOST_ADOPTED)
    return CertifiedOutcome(
        outcome=verdict.outcome, regret=verdict.regrets, responses_adopted=adopted
    )


class _BranchingCertifier(Certifier[ForwardEquilibrium, ForwardRegret, Deviation]):
    """Checks the outcomes of one market by branch and bound, until a deadline."""

    def __init__(self, check_within: Check, solve_from: SolveFrom, deadline: float) -> None:
        self.check_within = check_within
        self.solve_from = solve_from
        self.deadline = deadline

    def check(
        self, outcome: ForwardEquilibrium
    ) -> Verdict[ForwardEquilibrium, ForwardRegret, Deviation]:
        regret, deviation = self.check_within(outcome, self.deadline - time.monotonic())
        relative_regret = np.max(regret.regret_bound / allowed_regret(regret.stake))
        return Verdict(
            outcome=outcome,
            regrets=regret,
            deviation=deviation,
            relative_regret=float(relative_regret),
        )

    def resume(self, deviation: Deviation) -> ForwardEquilibrium | None:
        found = self.solve_from(deviation)
        return found if found.status == Status.OK else None

    def is_same(self, outcome: ForwardEquilibrium, earlier: ForwardEquilibrium) -> bool:
        return np.allclose(outcome.award_mw, earlier.award_mw, rtol=_SAME_AWARD, atol=_SAME_AWARD)

    def has_time(self) -> bool:
        return time.monotonic() <= self.deadline


def certify(
    market: ForwardMarket,
    outcome: ForwardEquilibrium,
    limits: Limits,
    limit_ids: LimitIds,
    seconds: float,
) -> tuple[ForwardRegret, Deviation | None]:
    """Each player's regret, and the outcome once the one who fails by most has moved, if any fails.

    It takes NumPy. `limit_ids` say which of all the `limits` the shadow prices belong to.
    """
    stake = _stakes(market, np.asarray(outcome.award_mw))
    allowed = np.asarray(allowed_regret(stake))
    regret = np.zeros(len(stake))
    if outcome.status != Status.OK:
        return _judged(regret, np.full(len(stake), np.inf), stake), None

    unit = scaled(market)
    holdings = np.asarray(outcome.award_mw) / unit.mw_unit
    fringe = _fringe_outcome(unit, outcome, limits, limit_ids)
    if not _is_cleared(unit, limits, holdings, fringe, np.asarray(outcome.price) / unit.price_unit):
        return _judged(regret, np.full(len(stake), np.inf), stake), None

    money_unit = float(unit.mw_unit * unit.price_unit)
    deadline = time.monotonic() + seconds
    bound = np.zeros(len(stake))  # a player who may hold nothing has nothing to regret
    deviation = None
    worst = 1.0  # the largest regret so far, over the regret allowed
    players = np.flatnonzero(np.any(unit.upper > unit.lower, axis=1)).tolist()
    for player in players:
        # Each player may take half of the time that is left, and the last one all of it.
        seconds_left = deadline - time.monotonic()
        own_seconds = seconds_left if player == players[-1] else seconds_left / 2
        problem = PlayerProblem(unit, limits, holdings, fringe, player)
        best = best_holdings(problem, allowed[player] / money_unit, own_seconds)
        regret[player] = best.gain * money_unit
        bound[player] = best.bound * money_unit
        if regret[player] > worst * allowed[player]:
            worst = regret[player] / allowed[player]
            deviation = _after_move(unit, outcome, player, best)
    return _judged(regret, bound, stake), deviation


def _stakes(market: ForwardMarket, award_mw: Float[np.ndarray, "N K"]) -> Float[np.ndarray, " N"]:
    """The standard deviation of each player's charge plus that of its rights' payout, in $/h."""
    payout_variance = np.sum(award_mw @ total_covariance(market) * award_mw, axis=1)
    return np.sqrt(market.charge_variance) + np.sqrt(payout_variance.clip(0))


def _judged(
    regret: Float[np.ndarray, " N"], bound: Float[np.ndarray, " N"], stake: Float[np.ndarray, " N"]
) -> ForwardRegret:
    """Only the bound can pass a player, and only a gain that was really found can fail one."""
    allowed = np.asarray(allowed_regret(stake))
    certified = bound <= allowed
    return ForwardRegret(
        regret=regret,
        regret_bound=bound,
        stake=stake,
        certified=certified,
        checked=certified | (regret > allowed),
    )


def _fringe_outcome(
    unit: ScaledMarket, outcome: ForwardEquilibrium, limits: Limits, limit_ids: LimitIds
) -> FringeOutcome:
    """The traders' and the operator's part of the outcome, scaled, with only the priced limits."""
    priced = np.flatnonzero(outcome.shadow_price > _NO_PRICE * unit.price_unit)
    shadow_price = np.asarray(outcome.shadow_price[priced]) / unit.price_unit
    use, _ = limits.rows(limit_ids[priced])
    return FringeOutcome(
        traders=np.asarray(outcome.traders_mw) / unit.mw_unit,
        price=shadow_price @ use,
        limits=limit_ids[priced],
        shadow_price=shadow_price,
    )


def _is_cleared(
    unit: ScaledMarket,
    limits: Limits,
    holdings: Float[np.ndarray, "N K"],
    fringe: FringeOutcome,
    price: Float[np.ndarray, " K"],
) -> bool:
    """Whether the traders and the operator answer these `holdings` with `fringe` and `price`.

    These are their KKT conditions, with `min(a, b) = 0` for each complementary pair.
    """
    tolerance = _CLEARED * (1 + np.abs(price).max() / _LARGE_PRICE)
    total = holdings.sum(axis=0) + fringe.traders
    mw_unit = float(unit.mw_unit)
    none_known = np.zeros(0, int)
    if len(limits.violated(total * mw_unit, tolerance * mw_unit, none_known)):
        return False

    use, limit_mw = limits.rows(fringe.limits)
    slack = limit_mw / mw_unit - use @ total
    traders_loss = unit.trader_curvature @ fringe.traders - unit.trader_value + fringe.price
    residuals = [
        price - fringe.price,
        np.where(unit.is_option, np.minimum(traders_loss, fringe.traders), traders_loss),
        np.minimum(fringe.shadow_price, slack),
        holdings - holdings.clip(unit.lower, unit.upper),
    ]
    return all(np.all(np.abs(residual) < tolerance) for residual in residuals)


def _after_move(
    unit: ScaledMarket, outcome: ForwardEquilibrium, player: int, best: BestHoldings
) -> Deviation:
    """The outcome once the player holds its `best`, and the traders and operator have responded."""
    award_mw = np.array(outcome.award_mw)
    award_mw[player] = best.holdings * unit.mw_unit
    moved = outcome._replace(
        price=best.fringe.price * unit.price_unit,
        award_mw=award_mw,
        traders_mw=best.fringe.traders * unit.mw_unit,
        shadow_price=best.fringe.shadow_price * unit.price_unit,
    )
    return Deviation(outcome=moved, limits=best.fringe.limits)
