"""Certify an outcome of the forward auction by each player's exact best response, on the host."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.security import Numbers, on_sale
from ftrjax.market.bidders import allowed_regret
from ftrjax.market.forward.limits import Limits, ListedLimits
from ftrjax.market.forward.market import scaled
from ftrjax.market.forward.responses import BestResponse, Clearing
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardRegret
from ftrjax.status import Status

_CLEARED = 1e-5  # in scaled units, how far an outcome may be from what the traders and operator do


class Deviation(NamedTuple):
    """The outcome once the player who fails by most has moved."""

    outcome: ForwardEquilibrium
    limits: Numbers  # those that its shadow prices belong to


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
    limits = ListedLimits(
        np.asarray(market.use), on_sale(np.asarray(market.limit_mw), float(market.capacity))
    )
    return certify(market, outcome, limits, np.arange(len(limits.use)), time_limit)[0]


def certify(
    market: ForwardMarket,
    outcome: ForwardEquilibrium,
    limits: Limits,
    numbers: Numbers,
    seconds: float,
) -> tuple[ForwardRegret, Deviation | None]:
    """NumPy in. `numbers` say which of all the `limits` the outcome's shadow prices belong to."""
    award = np.asarray(outcome.award_mw)
    risk = market.payoff_covariance + market.model_risk**2 * np.eye(award.shape[1])
    stake = np.sqrt(market.charge_variance) + np.sqrt(np.sum(award @ risk * award, axis=1).clip(0))
    allowed = np.asarray(allowed_regret(stake))
    regret, bound, better = np.zeros(len(award)), np.full(len(award), np.inf), None
    if outcome.status == Status.OK:
        unit = scaled(market)
        mw, price = float(unit.mw_unit), float(unit.price_unit)
        priced = np.flatnonzero(outcome.shadow_price > 1e-9 * price)
        shadow = np.asarray(outcome.shadow_price[priced]) / price
        use = limits.rows(numbers[priced])[0]
        now = Clearing(np.asarray(outcome.traders_mw) / mw, shadow @ use, numbers[priced], shadow)
        players = np.flatnonzero(np.any(market.max_mw > 0, axis=1))
        if _is_cleared(unit, limits, award / mw, now, np.asarray(outcome.price) / price):
            bound[:], deadline, worst = 0.0, time.monotonic() + seconds, 1.0
            for k, player in enumerate(players.tolist()):
                # Each may take half of the time left, and the last one all of it.
                share = (deadline - time.monotonic()) / min(2, len(players) - k)
                problem = BestResponse(unit, limits, award / mw, now, player)
                found = problem.search(allowed[player] / (mw * price), time.monotonic() + share)
                regret[player], bound[player] = found.gain * mw * price, found.bound * mw * price
                if regret[player] > worst * allowed[player]:
                    worst, moved = regret[player] / allowed[player], award.copy()
                    moved[player], (traders, prices, held, shadow) = (
                        found.holdings * mw,
                        found.clearing,
                    )
                    after = outcome._replace(
                        price=prices * price,
                        award_mw=moved,
                        traders_mw=traders * mw,
                        shadow_price=shadow * price,
                    )
                    better = Deviation(after, held)
    certified = bound <= allowed
    return ForwardRegret(regret, bound, stake, certified, certified | (regret > allowed)), better


def _is_cleared(
    market: Any, limits: Limits, award: np.ndarray, now: Clearing, price: np.ndarray
) -> bool:
    """Whether the traders and the operator answer these awards with these holdings and prices."""
    total, (use, limit_mw) = award.sum(axis=0) + now.traders, limits.rows(now.limits)
    margin = market.trader_curvature @ now.traders - market.trader_value + now.price
    errors = [
        price - now.price,
        np.where(market.is_option, np.minimum(margin, now.traders), margin),
        np.minimum(now.shadow_price, limit_mw / market.mw_unit - use @ total),
        award - award.clip(0, market.upper),
    ]
    size = _CLEARED * (1 + np.abs(price).max() / 100)
    unit = float(market.mw_unit)
    is_feasible = not len(limits.violated(total * unit, size * unit, now.limits[:0]))
    return is_feasible and all(np.all(np.abs(error) < size) for error in errors)
