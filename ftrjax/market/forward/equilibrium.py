"""Solve the forward auction: a Cournot game whose fringe is the traders and the operator.

`search` finds the solution and the limits that bind there, without derivatives. `conditions` checks
it in the market's own units. It gets its derivatives from the implicit function theorem, on that
working set of limits.

Shapes: N players, K rights, R limits, and J slots in the working set.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from ftrjax._jax.elimination import inverse_root
from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.market.forward.conditions import meets_conditions
from ftrjax.market.forward.fringe import (
    EMPTY,
    Fringe,
    constraints_in,
    cournot_game,
    fringe_of,
    traders_under,
)
from ftrjax.market.forward.market import ScaledMarket, total_covariance
from ftrjax.market.forward.pivoting import KINK_PRICE
from ftrjax.market.forward.search import FINAL_EPSILON, Searched, final_epsilon, search
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket
from ftrjax.market.types import Flag, Scalar
from ftrjax.solver.cournot_active_set import smoothed_point
from ftrjax.solver.cournot_kkt import CournotGame, PrimalDual
from ftrjax.solver.cournot_newton import at_equilibrium, cold_start
from ftrjax.status import Status

_SPARE_SLOTS = 9  # for limits that nearly bind; one more comes with every four rights
_MOST_CONDITION = 1e12  # of the covariance; beyond it, some mix of the rights has no risk
_NO_PRICE = 1e-9  # in price units
_RESIDUE = 10 * FINAL_EPSILON["nash"]  # the utility at stake in a holding that smoothing leaves


def equilibrium(
    market: ForwardMarket,
    market_power: Scalar | float,
    start: ForwardEquilibrium | None,
    *,
    slots: int | None = None,
) -> ForwardEquilibrium:
    """`solve_forward` for a market without types.

    `market_power` is 1 for "nash" and 0 for "truthful", so that both share compiled code. A `start`
    whose status is not OK gives only the first working set, by its shadow prices.
    """
    rights = len(market.mean_payoff)
    limits = len(market.limit_mw)
    if limits == 0:
        padded, start = with_idle_limit(market, start)
        found = equilibrium(padded, market_power, start, slots=slots)
        return found._replace(shadow_price=jnp.zeros(0))

    # A market that a caller's `jit` closes over is a constant. XLA would work on it while it
    # compiles, which takes seconds for each operation on the rows of many limits.
    market, start = jax.tree.map(not_constant, (market, start))
    is_valid, market = valid_or_stand_in(market)
    fringe = fringe_of(market, market_power)
    size = working_set_size(rights, limits, slots)
    fixed_market, fixed_fringe = lax.stop_gradient((market, fringe))

    def check(searched: Searched) -> Flag:
        markup = searched.solution.point.markup * fixed_fringe.market.price_unit
        return meets_conditions(fixed_market, _outcome(fixed_fringe, searched), markup)

    searched = search(fixed_fringe, lax.stop_gradient(start), is_valid, size, check)
    is_solved = searched.is_solved
    outcome = _outcome(fringe, searched)
    outcome = choose(is_solved, outcome, jax.tree.map(jnp.zeros_like, outcome))
    status = jnp.where(is_solved, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32)
    return outcome._replace(status=status, iterations=searched.steps)


def with_idle_limit(
    market: ForwardMarket, start: ForwardEquilibrium | None
) -> tuple[ForwardMarket, ForwardEquilibrium | None]:
    """Empty slots read the first limit, so a market without any gets one that no right uses."""
    use = jnp.zeros((1, len(market.mean_payoff)))
    if start is not None:
        start = start._replace(shadow_price=jnp.zeros((*start.price.shape[:-1], 1)))
    return market._replace(use=use, limit_mw=jnp.ones(1), held_use=None), start


def not_constant(leaf: Any) -> Array:
    return lax.optimization_barrier(jnp.asarray(leaf))


def working_set_size(rights: int, limits: int, slots: int | None) -> int:
    """Limits and the options' signs share the slots, and at most K of them are independent."""
    size = rights + (slots or _SPARE_SLOTS + rights // 4)
    return min(size, limits + rights)


def valid_or_stand_in(market: ForwardMarket) -> tuple[Flag, ForwardMarket]:
    """Whether the market makes sense, and itself with stand-ins that spoil no derivative.

    Each field is mended by itself, so that one which a batch shares is not copied for each member.
    """
    is_sound = {
        "max_mw": lambda mw: mw >= 0,
        "limit_mw": lambda mw: mw >= 0,
        "min_mw": lambda mw: jnp.isfinite(mw) & (mw <= 0),
        "capacity": lambda share: jnp.isfinite(share) & (share >= 0),
        "risk_tolerance": lambda tolerance: jnp.isfinite(tolerance) & (tolerance > 0),
        "trader_tolerance": lambda tolerance: jnp.isfinite(tolerance) & (tolerance > 0),
    }
    is_valid = jnp.ones((), bool)
    mended: dict[str, Any] = {"is_option": jnp.asarray(market.is_option, bool)}
    for name, given in market._asdict().items():
        if given is not None and name not in mended:
            field = jnp.asarray(given, float)
            is_entry_sound = is_sound.get(name, jnp.isfinite)(field)
            is_valid &= jnp.all(is_entry_sound)
            mended[name] = jnp.where(is_entry_sound, field, 1.0)
    market = market._replace(**mended)

    covariance = lax.stop_gradient(total_covariance(market))
    has_risk = jnp.all(inverse_root(covariance) ** 2 * jnp.max(covariance) < _MOST_CONDITION)
    payoff_covariance = jnp.where(has_risk, market.payoff_covariance, jnp.eye(len(covariance)))
    return is_valid & has_risk, market._replace(payoff_covariance=payoff_covariance)


class _Unknowns(NamedTuple):
    """The part of a solution that has derivatives."""

    amounts: Float[Array, "N K"]
    traders: Float[Array, " K"]
    multiplier: Float[Array, " J"]


@jax.custom_jvp
def _unknowns(fringe: Fringe, searched: Searched) -> _Unknowns:
    """What the search found, with the derivatives of the smoothed conditions next to it."""
    _, point, traders = searched.solution
    found = _Unknowns(amounts=point.amounts, traders=traders, multiplier=point.multiplier)
    return choose(searched.is_solved, found, jax.tree.map(jnp.zeros_like, found))


@_unknowns.defjvp
def _unknowns_jvp(primals: Any, tangents: Any) -> tuple[_Unknowns, _Unknowns]:
    fringe, searched = primals
    d_fringe, _ = tangents

    def smoothed_unknowns(fringe: Fringe) -> _Unknowns:
        constraints = constraints_in(fringe, searched.solution.slots)
        game = cournot_game(fringe, constraints)
        point = _smoothed(lax.stop_gradient(game), searched)
        point = at_equilibrium(game, point)
        _, multiplier = point.of_constraints(game)
        traders = traders_under(fringe, constraints, multiplier)
        return _Unknowns(amounts=point.amounts(game), traders=traders, multiplier=multiplier)

    _, d_unknowns = jax.jvp(smoothed_unknowns, (fringe,), (d_fringe,))
    return _unknowns(fringe, searched), d_unknowns


def _smoothed(game: CournotGame, searched: Searched) -> PrimalDual:
    """The solution at the least smoothing."""
    next_to_exact = smoothed_point(game, searched.solution.point, final_epsilon(game.market_power))
    point = choose(searched.is_exact, next_to_exact, searched.smoothed)
    # A failed search may have ended at a NaN, which would reach the derivatives of a whole batch.
    return choose(searched.is_solved, point, cold_start(game))


def _outcome(fringe: Fringe, searched: Searched) -> ForwardEquilibrium:
    """The solution that the search found, with its derivatives, in $/MWh and MW."""
    market = fringe.market
    slots, point, _ = searched.solution
    found = _unknowns(fringe, searched)

    limits = len(fringe.use)
    is_limit = (slots != EMPTY) & (slots < limits)
    limit = jnp.where(is_limit, slots, 0)
    by_slot = found.multiplier * constraints_in(fringe, slots).scale + KINK_PRICE * point.is_kink
    by_slot = by_slot * is_limit
    price = by_slot @ fringe.use[limit]

    holdings = jnp.vstack([found.amounts, found.traders])
    holdings_mw = jnp.where(is_residue(market, holdings, price), 0.0, holdings) * market.mw_unit
    return ForwardEquilibrium(
        status=jnp.int32(Status.OK),
        price=price * market.price_unit,
        award_mw=holdings_mw[:-1],
        traders_mw=holdings_mw[-1],
        shadow_price=jnp.zeros(limits).at[limit].add(by_slot * market.price_unit),
        iterations=searched.steps,
    )


def is_residue(
    market: ScaledMarket, holdings: Float[Array, "holders K"], price: Float[Array, " K"]
) -> Bool[Array, "holders K"]:
    """Which of the players' holdings, and then of the traders', only smoothing has left.

    Nobody minds holding a right that neither pays nor costs, so a little of it remains.
    """
    players_curvature = jnp.diagonal(market.curvature, axis1=1, axis2=2)
    curvature = jnp.vstack([players_curvature, jnp.diagonal(market.trader_curvature)])
    return (jnp.maximum(curvature, 1e-3) * holdings**2 < _RESIDUE) & (jnp.abs(price) < _NO_PRICE)
