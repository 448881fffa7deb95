"""The types' regret on profiles that the equilibrium was not solved on. It is on the host.

This is the single replication estimate of a sample average approximation's optimality gap. Each
type's response is fitted to the very profiles that judge it, which tends to overstate its gain.

Shapes: T types.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ftrjax.grid.limits import LimitIds
from ftrjax.market.forward.cleared import NO_PRICE, ClearedProfile, market_in
from ftrjax.market.forward.limits import Limits
from ftrjax.market.forward.market import scaled
from ftrjax.market.forward.player import FringeOutcome, PlayerProblem
from ftrjax.market.forward.profiles import by_type
from ftrjax.market.forward.type_responses import type_problem
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardTypes


class FreshRegret(NamedTuple):
    regret: Float[np.ndarray, " T"]  # $/h
    standard_error: Float[np.ndarray, " T"]
    left_out: int  # profiles that could not be cleared with the types' MW


def fresh_regret(
    market: ForwardMarket,
    outcome: ForwardEquilibrium,
    limits: Limits,
    limit_ids: LimitIds,
    fresh: ForwardTypes,
) -> FreshRegret:
    """What a Newton step gains each type on the `fresh` profiles. The rest is as for `certify`."""
    types: Any = market.types
    unit: Any = scaled(by_type(market))
    of_types = types.mean_by_type(outcome.award_mw) / unit.mw_unit
    highest_price = np.max(outcome.shadow_price, axis=0)[: len(limit_ids)]
    likely = limit_ids[highest_price > NO_PRICE * unit.price_unit]
    nothing = np.zeros(len(market.mean_payoff))
    guess = FringeOutcome(
        traders=nothing, price=nothing, limits=likely, shadow_price=np.zeros(len(likely))
    )

    cleared = {}
    for profile, own in enumerate(fresh.profiles):
        own_market = market_in(unit, fresh, profile)
        holdings = of_types[own]
        fringe = PlayerProblem(own_market, limits, holdings, guess, player=0).clear(holdings[0])
        if fringe is not None:
            cleared[profile] = ClearedProfile(own_market, limits, holdings, fringe)

    regret = np.zeros(len(of_types))
    error = np.zeros(len(of_types))
    beliefs = np.asarray(fresh.beliefs())[list(cleared)]
    for own in np.flatnonzero(np.any(unit.upper > unit.lower, axis=1)):
        count = np.count_nonzero(beliefs[:, own])
        if count < 2:
            regret[own] = error[own] = np.nan
            continue
        problem = type_problem(list(cleared.values()), beliefs[:, own], int(fresh.player[own]))
        problem.try_newton_step()
        best = problem.best
        regret[own] = best.gain
        squares = np.sum((problem.beliefs * (best.gains - best.gain)) ** 2)
        error[own] = np.sqrt(squares * count / (count - 1))
    money_unit = float(unit.mw_unit * unit.price_unit)
    return FreshRegret(
        regret=regret * money_unit,
        standard_error=error * money_unit,
        left_out=len(fresh.profiles) - len(cleared),
    )
