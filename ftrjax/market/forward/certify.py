"""Certify an outcome of the forward auction by each player's exact best response, on the host.

A market without types counts as one with a single profile.

Shapes: N players or types, and K rights.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ftrjax.errors import InputError
from ftrjax.grid.limits import LimitIds
from ftrjax.market.bidders import allowed_regret
from ftrjax.market.certify import Certifier, Verdict, certify_and_adopt
from ftrjax.market.forward.cleared import ClearedProfile, market_in
from ftrjax.market.forward.limits import Limits, ListedLimits
from ftrjax.market.forward.market import ScaledMarket, room_mw, scaled, total_covariance
from ftrjax.market.forward.player import FringeOutcome, Response
from ftrjax.market.forward.profiles import by_type, for_each_profile, outcome_in, with_one_type_each
from ftrjax.market.forward.type_responses import type_problem
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardRegret
from ftrjax.status import Status

MOST_ADOPTED = 6  # best responses, after which the players' moves are taken to cycle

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

    Each player gets a convex bound over all the limits, and branching where that is loose. In a
    market with `types` each type does, for its mean utility over the market's profiles.

    Args:
        market: One market.
        outcome: Its result from `solve_forward`.
        time_limit: Seconds for branching, for all players together.

    Returns:
        A `ForwardRegret`, in $/h. Nobody is checked if the outcome's status is not OK, or if the
        traders and the operator would not give its prices, or if a type's MW differ by profile.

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
    profiles = () if market.types is None else market.types.weight.shape
    if market.mean_payoff.ndim != 1 or outcome.price.shape != profiles + market.mean_payoff.shape:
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
    if market.types is None:
        in_one = for_each_profile(outcome, 1)
        found, moved = certify(with_one_type_each(market), in_one, limits, limit_ids, seconds)
        return found, moved and moved._replace(outcome=outcome_in(moved.outcome, 0))

    types: Any = market.types
    of_types = by_type(market)
    award_mw = types.mean_by_type(outcome.award_mw)
    stake = _stakes(of_types, award_mw)
    allowed = np.asarray(allowed_regret(stake))
    regret = np.zeros(len(stake))
    is_blind = np.allclose(award_mw[types.profiles], outcome.award_mw, rtol=1e-9, atol=1e-9)
    if outcome.status != Status.OK or not is_blind:
        return _judged(regret, np.full(len(stake), np.inf), stake), None

    unit = scaled(of_types)
    profiles = [
        _cleared(market_in(unit, types, profile), outcome_in(outcome, profile), limits, limit_ids)
        for profile in range(len(types.profiles))
    ]
    if not all(profile.is_consistent() for profile in profiles):
        return _judged(regret, np.full(len(stake), np.inf), stake), None

    money_unit = float(unit.mw_unit * unit.price_unit)
    deadline = time.monotonic() + seconds
    beliefs = types.beliefs()
    bound = np.zeros(len(stake))  # one who may hold nothing has nothing to regret
    deviation = None
    worst = 1.0  # the largest regret so far, over the regret allowed
    holders = np.flatnonzero(np.any(unit.upper > unit.lower, axis=1)).tolist()
    for own in holders:
        # Each may take half of the time that is left, and the last one all of it.
        seconds_left = deadline - time.monotonic()
        own_seconds = seconds_left if own == holders[-1] else seconds_left / 2
        problem = type_problem(profiles, beliefs[:, own], int(types.player[own]))
        bound[own] = problem.bound(allowed[own] / money_unit, own_seconds) * money_unit
        regret[own] = problem.best.gain * money_unit
        if regret[own] > worst * allowed[own]:
            worst = regret[own] / allowed[own]
            has_type = beliefs[:, own] > 0
            deviation = _after_move(outcome, profiles, has_type, problem.player, problem.best)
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


def _cleared(
    unit: ScaledMarket, outcome: ForwardEquilibrium, limits: Limits, limit_ids: LimitIds
) -> ClearedProfile:
    """One profile's outcome, scaled."""
    fringe = FringeOutcome(
        traders=np.asarray(outcome.traders_mw / unit.mw_unit),
        price=np.asarray(outcome.price / unit.price_unit),
        limits=limit_ids,
        shadow_price=np.asarray(outcome.shadow_price[: len(limit_ids)] / unit.price_unit),
    )
    return ClearedProfile(unit, limits, np.asarray(outcome.award_mw / unit.mw_unit), fringe)


def _after_move(
    outcome: ForwardEquilibrium,
    profiles: list[ClearedProfile],
    has_type: np.ndarray,
    player: int,
    best: Response,
) -> Deviation:
    """The outcome once a type holds its `best`, and the traders and operator have responded."""
    unit = profiles[0].market
    award_mw = np.array(outcome.award_mw)
    award_mw[has_type, player] = best.holdings * unit.mw_unit
    fringes = [profile.fringe for profile in profiles]
    for place, fringe in zip(np.flatnonzero(has_type), best.fringes, strict=True):
        fringes[place] = fringe

    limit_ids = np.unique(np.concatenate([fringe.limits for fringe in fringes]))
    shadow_price = [own.shadow_price @ (own.limits[:, None] == limit_ids) for own in fringes]
    moved = outcome._replace(
        price=np.array([fringe.price for fringe in fringes]) * unit.price_unit,
        award_mw=award_mw,
        traders_mw=np.array([fringe.traders for fringe in fringes]) * unit.mw_unit,
        shadow_price=np.array(shadow_price) * unit.price_unit,
    )
    return Deviation(outcome=moved, limits=limit_ids)
