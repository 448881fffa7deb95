"""Guess which of a grid's limits matter, from a much smaller auction on the host.

Row generation under outages takes many rounds, and each one solves the auction again. Here the
players are pooled into one truthful player, so that a round is one small convex QP. Everything is
in the units of a `ScaledMarket`.

Shapes: K rights, and W limits.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from ftrjax.grid.limits import LimitIds
from ftrjax.market.forward.limits import Limits
from ftrjax.market.forward.market import EASE, ScaledMarket, taming_factor
from ftrjax.market.forward.player import ROUNDING, ConvexSolution, solve_convex

_MOST_ROUNDS = 60
_PRICED = 1e-6


def likely_limits(market: ScaledMarket, limits: Limits) -> tuple[LimitIds, Float[np.ndarray, " W"]]:
    """Every limit that the pooled auction meets, and its shadow price there. It takes NumPy."""
    market = market._replace(trader_curvature=market.trader_curvature * taming_factor(market))
    mw_unit = float(market.mw_unit)
    met = np.zeros(0, int)
    watched = np.zeros(0, int)
    shadow_price = np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        use, room_mw = limits.rows(watched)
        solution = _pooled_auction(market, use, room_mw / mw_unit + EASE)
        if not np.isfinite(solution.x).all():  # an inexact solution is still a useful guess
            break
        multiplier = solution.multiplier[: len(watched)]
        priced = watched[multiplier > _PRICED]
        shadow_price = multiplier[multiplier > _PRICED] @ (priced[:, None] == met)

        total_mw = solution.x[: use.shape[1]] * mw_unit
        violated = limits.violated(total_mw, ROUNDING * mw_unit, watched)
        if not len(violated):
            break
        watched = np.append(priced, violated)  # the slack ones would only slow the next round
        met = np.append(met, violated[~np.isin(violated, met)])
    return met, np.pad(shadow_price, (0, len(met) - len(shadow_price)))


def _pooled_auction(
    market: Any, use: Float[np.ndarray, "W K"], limit: Float[np.ndarray, " W"]
) -> ConvexSolution:
    """The variables are the total holdings, and then the pooled player's part of them."""
    tolerance = 1 / market.curvature[:, 0, 0]  # the curvatures differ only by this factor
    share = tolerance / tolerance.sum()
    value = share @ market.value
    curvature = market.curvature[0] * share[0]

    total, player = np.split(np.eye(2 * len(value)), 2)
    traders = total - player
    constraints = [
        (use @ total, limit),
        (player, market.upper.sum(axis=0)),
        (-player, -market.lower.sum(axis=0)),
        (-traders[market.is_option], np.zeros(market.is_option.sum())),
    ]
    bounds = np.concatenate([bound for _, bound in constraints])
    return solve_convex(
        hessian=player.T @ curvature @ player + traders.T @ market.trader_curvature @ traders,
        cost=-value @ player - market.trader_value @ traders,
        rows=np.vstack([rows for rows, _ in constraints]),
        bounds=bounds,
        is_equation=np.zeros(len(bounds), bool),
    )
