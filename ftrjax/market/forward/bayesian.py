"""The Bayesian equilibrium of a forward auction in which risk tolerances are private.

`bayesian_search` finds it, and `conditions` checks it in each profile. Its derivatives are those of
the implicit function theorem, on the profiles' working sets.

Shapes: N players, K rights, R limits, T types, P profiles, and J slots in each working set.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ftrjax._jax.masked import choose
from ftrjax.market.forward.bayesian_search import Profiles, Searched, WorkingSets, search
from ftrjax.market.forward.conditions import meets_conditions
from ftrjax.market.forward.equilibrium import (
    is_residue,
    not_constant,
    valid_or_stand_in,
    with_idle_limit,
    working_set_size,
)
from ftrjax.market.forward.fringe import Fringe, Slots, constraints_in, fringe_of, traders_under
from ftrjax.market.forward.profiles import PROFILE_AXES, by_type, for_each_profile, in_profile
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardTypes
from ftrjax.market.types import Flag, Index
from ftrjax.solver.cournot_kkt import PrimalDual
from ftrjax.solver.cournot_newton import at_equilibrium, cold_start
from ftrjax.status import Status

_NOTHING = 1e-10  # MW units; smoothing keeps a holding about this far from a bound of 0


def bayesian_equilibrium(
    market: ForwardMarket, start: ForwardEquilibrium | None, slots: int | None
) -> ForwardEquilibrium:
    """`solve_forward` for the method "nash" in a market with several profiles."""
    if len(market.limit_mw) == 0:
        padded, start = with_idle_limit(market, start)
        found = bayesian_equilibrium(padded, start, slots)
        return found._replace(shadow_price=found.shadow_price[:, :0])

    market, start = jax.tree.map(not_constant, (market, start))
    assert market.types is not None
    are_types_valid, types = _valid_or_stand_in(market.types)
    is_valid, market = valid_or_stand_in(
        market._replace(types=None, risk_tolerance=1.0, trader_tolerance=1.0)
    )
    market = market._replace(types=types)
    profiles = _profiles(market)
    fixed_market, fixed_profiles, start = lax.stop_gradient((market, profiles, start))

    def check(searched: Searched) -> Flag:
        return _meets_conditions(fixed_market, fixed_profiles, searched)

    if start is not None:
        start = for_each_profile(start, len(types.profiles))
    size = working_set_size(len(market.mean_payoff), len(market.limit_mw), slots)
    searched = search(fixed_profiles, start, is_valid & are_types_valid, size, check)

    # A failed search may have ended at a NaN, which would reach the derivatives of a whole batch.
    game = profiles.game(searched.slots)
    point = choose(searched.is_solved, searched.point, cold_start(lax.stop_gradient(game)))
    outcome = _outcome(profiles, searched.slots, at_equilibrium(game, point))
    outcome = choose(searched.is_solved, outcome, jax.tree.map(jnp.zeros_like, outcome))
    status = jnp.where(searched.is_solved, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32)
    return outcome._replace(status=status, iterations=searched.steps)


def _valid_or_stand_in(types: ForwardTypes) -> tuple[Flag, ForwardTypes]:
    """Whether every tolerance and chance is above 0, and the types with 1 for any that is not."""
    is_valid = jnp.ones((), bool)
    mended: dict[str, Any] = {}
    for name in ("risk_tolerance", "chance", "trader_tolerance", "trader_chance", "weight"):
        field = jnp.asarray(getattr(types, name), float)
        is_sound = jnp.isfinite(field) & (field > 0)
        is_valid &= jnp.all(is_sound)
        mended[name] = jnp.where(is_sound, field, 1.0)
    return is_valid, types._replace(**mended)


def _profiles(market: ForwardMarket) -> Profiles:
    types: Any = market.types
    of_types = by_type(market)
    return Profiles(
        fringe=fringe_of(of_types, market_power=1.0),
        aversion=of_types.trader_tolerance / types.trader_tolerance[types.trader_profiles],
        types=types,
    )


def _outcome(profiles: Profiles, slots: WorkingSets, point: PrimalDual) -> ForwardEquilibrium:
    """The point in $/MWh and MW."""
    market = profiles.fringe.market
    limits = len(profiles.fringe.use)
    game = profiles.game(slots)
    x = point.amounts(game)

    def of_profile(fringe: Fringe, own: Slots, multiplier: Any) -> Any:
        constraints = constraints_in(fringe, own)
        price = multiplier @ constraints.use
        traders = traders_under(fringe, constraints, multiplier)
        is_left_over = is_residue(fringe.market, jnp.vstack([x, traders]), price)
        is_limit = (own >= 0) & (own < limits)
        by_slot = multiplier * constraints.scale * is_limit
        shadow_price = jnp.zeros(limits).at[jnp.where(is_limit, own, 0)].add(by_slot)
        return price, jnp.where(is_left_over[-1], 0.0, traders), shadow_price, is_left_over[:-1]

    multiplier = game.by_profile(point).multiplier
    price, traders, shadow_price, is_left_over = profiles.map(of_profile, slots, multiplier)
    x = jnp.where(jnp.all(is_left_over, axis=0) | (jnp.abs(x) < _NOTHING), 0.0, x)
    return ForwardEquilibrium(
        status=jnp.int32(Status.OK),
        price=price * market.price_unit,
        award_mw=x[profiles.types.profiles] * market.mw_unit,
        traders_mw=traders * market.mw_unit,
        shadow_price=shadow_price * market.price_unit,
        iterations=jnp.int32(0),
    )


def _meets_conditions(market: ForwardMarket, profiles: Profiles, searched: Searched) -> Flag:
    """Whether each profile passes the last check, with each type at its mean marginal cost."""
    types = profiles.types
    outcome = _outcome(profiles, searched.slots, searched.point)
    markup = searched.markup * profiles.fringe.market.price_unit
    marginal_cost = types.beliefs().T @ outcome.price + markup

    def passes(profile: Index, own: ForwardEquilibrium) -> Flag:
        over_the_price = marginal_cost[types.profiles[profile]] - own.price
        return meets_conditions(in_profile(market, profile), own, over_the_price)

    return jnp.all(jax.vmap(passes, (0, PROFILE_AXES))(jnp.arange(len(types.profiles)), outcome))
