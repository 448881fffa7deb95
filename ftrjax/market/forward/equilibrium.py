"""Solve the forward auction: a Cournot game whose fringe is the traders and the operator.

`search` finds the solution and the limits that bind there, without derivatives. The solution then
gets its derivatives from the implicit function theorem, on that working set of limits.

Shapes: N players, K rights and R limits.
"""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from ftrjax._jax.lapack import inverse_root, one_at_a_time
from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.errors import InputError
from ftrjax.market.forward.fringe import Fringe, cournot_game, fringe_of, traders_and_shadow_prices
from ftrjax.market.forward.market import ScaledMarket, scaled, total_covariance
from ftrjax.market.forward.search import FINAL_EPSILON, SearchState, search
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket
from ftrjax.market.types import Flag, Scalar
from ftrjax.solver.cournot_newton import at_equilibrium, cold_start
from ftrjax.status import Status

SPARE_SLOTS = 12  # in the working set, beyond one for each right
VIOLATED = 1e-8  # MW units by which a limit may be passed and still count as met

_MOST_CONDITION = 1e12  # of the covariance; beyond it, some mix of the rights has no risk
_NO_PRICE = 1e-9  # in price units
_RESIDUE = 10 * FINAL_EPSILON["nash"]  # the utility at stake in a holding that smoothing leaves


def solve_forward(
    market: ForwardMarket,
    method: Literal["nash", "truthful"] = "nash",
    *,
    slots: int | None = None,
    start: ForwardEquilibrium | None = None,
) -> ForwardEquilibrium:
    """Find the prices and holdings of a forward auction, by the smoothed Newton method.

    It works under `jit` and `vmap`, and has implicit derivatives in both modes by every number of
    the market. Only `certify_forward` proves that a result of "nash" is an equilibrium.

    Args:
        market: From `forward_market` or `load_forward_market`.
        method: "nash" if each player knows that its demand moves prices, "truthful" if none does.
            Static under `jit`.
        slots: How many limits can be watched at once; by default 12 more than there are rights.
        start: A result for a similar market, to look for an equilibrium near it.

    Returns:
        A `ForwardEquilibrium`, in $/MWh and MW. Its status is NOT_CONVERGED also for a tolerance of
        0, and where `model_risk` is 0 and some mix of the rights has no risk.

    Example:
        >>> import ftrjax
        >>> market = ftrjax.forward_market(
        ...     [[0], [20]], [[0, 0], [1200, 1200]], max_mw=200, risk_tolerance=1000,
        ...     trader_tolerance=2000, use=[[1]], limit_mw=100,
        ... )
        >>> found = ftrjax.solve_forward(market)
        >>> print(found.price.round(4), found.award_mw.ravel().round(4), found.traders_mw.round(4))
        [9.4] [44. 44.] [12.]
    """
    if method not in ("nash", "truthful"):
        raise InputError(f"method {method!r} is unknown. Choose nash or truthful.")
    if slots is not None and slots < 1:
        raise InputError(f"slots is {slots}. Give 1 or more.")
    market_power = 1.0 if method == "nash" else 0.0
    return _jitted(market, market_power, start, slots=slots, options=_option_count(market))


def _option_count(market: ForwardMarket) -> int | None:
    """How many rights are options, if that is known before tracing. It makes the game smaller."""
    if isinstance(market.is_option, jax.core.Tracer):
        return None
    return int(np.sum(np.asarray(market.is_option)))


def equilibrium(
    market: ForwardMarket,
    market_power: Scalar | float,
    start: ForwardEquilibrium | None,
    *,
    slots: int | None,
    options: int | None,
) -> ForwardEquilibrium:
    """`solve_forward` with the method as a number, so that both methods share compiled code.

    `market_power` is 1 for "nash" and 0 for "truthful". A `start` whose status is not OK gives only
    the first working set, by its shadow prices. `options` counts the options, if that is known.
    """
    rights = len(market.mean_payoff)
    limits = len(market.limit_mw)
    if limits == 0:
        # The working set needs a slot, so the market gets a limit that no right uses.
        padded = market._replace(use=jnp.zeros((1, rights)), limit_mw=jnp.ones(1), held_use=None)
        if start is not None:
            start = start._replace(shadow_price=jnp.zeros(1))
        found = equilibrium(padded, market_power, start, slots=slots, options=options)
        return found._replace(shadow_price=jnp.zeros(0))

    is_valid, market = _valid_or_stand_in(market)
    fringe = fringe_of(scaled(market), rights if options is None else options)
    size = min(limits, slots or rights + SPARE_SLOTS)
    run_search = one_at_a_time(partial(search, size=size, tolerance=VIOLATED), small=0)
    searched = run_search(
        lax.stop_gradient(fringe),
        lax.stop_gradient(jnp.asarray(market_power, float)),
        lax.stop_gradient(start),
    )
    return _outcome(fringe, market_power, searched, is_solved=is_valid & searched.is_solved)


_jitted = jax.jit(equilibrium, static_argnames=("slots", "options"))


def _valid_or_stand_in(market: ForwardMarket) -> tuple[Flag, ForwardMarket]:
    """Whether the market makes sense, and then itself, or else one that spoils no derivative."""
    is_option = jnp.asarray(market.is_option, bool)
    as_floats = ForwardMarket._make(
        None if field is None else jnp.asarray(field, float) for field in market
    )
    market = as_floats._replace(is_option=is_option)

    covariance = total_covariance(market)
    root = inverse_root(lax.stop_gradient(covariance))
    must_be_finite = market._replace(max_mw=jnp.zeros(()), limit_mw=jnp.zeros(()))
    conditions = [
        *(jnp.isfinite(field) for field in jax.tree.leaves(must_be_finite)),
        market.max_mw >= 0,
        market.limit_mw >= 0,
        market.capacity >= 0,
        market.risk_tolerance > 0,
        market.trader_tolerance > 0,
        root**2 * jnp.max(covariance) < _MOST_CONDITION,
    ]
    if market.min_mw is not None:
        conditions.append(market.min_mw <= 0)
    is_valid = jnp.all(jnp.array([jnp.all(condition) for condition in conditions]))

    stand_in = jax.tree.map(jnp.ones_like, market)
    return is_valid, choose(is_valid, market, stand_in)._replace(is_option=is_option)


def _outcome(
    fringe: Fringe, market_power: Scalar | float, searched: SearchState, is_solved: Flag
) -> ForwardEquilibrium:
    """The solution that the search found, with its derivatives, in $/MWh and MW."""
    market = fringe.market
    slots = searched.slots
    game = cournot_game(fringe, slots, market_power)
    # A failed search may have ended at a NaN, which would reach the derivatives of a whole batch.
    point = choose(is_solved, searched.point, lax.stop_gradient(cold_start(game)))
    point = at_equilibrium(game, point)

    traders, by_slot = traders_and_shadow_prices(fringe, slots, game, point)
    by_slot = by_slot * (slots >= 0)
    shadow_price = jnp.zeros(len(market.limit)).at[slots].add(by_slot)
    price = by_slot @ market.use[slots]

    holdings = jnp.vstack([point.amounts(game), traders])
    holdings_mw = jnp.where(_is_residue(market, holdings, price), 0.0, holdings) * market.mw_unit

    def if_solved(numbers: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
        return choose(is_solved, numbers, jnp.zeros_like(numbers))

    return ForwardEquilibrium(
        status=jnp.where(is_solved, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32),
        price=if_solved(price * market.price_unit),
        award_mw=if_solved(holdings_mw[:-1]),
        traders_mw=if_solved(holdings_mw[-1]),
        shadow_price=if_solved(shadow_price * market.price_unit),
        iterations=searched.steps,
    )


def _is_residue(
    market: ScaledMarket, holdings: Float[Array, "holders K"], price: Float[Array, " K"]
) -> Bool[Array, "holders K"]:
    """Which of the players' holdings, and then of the traders', only smoothing has left.

    Nobody minds holding a right that neither pays nor costs, so a little of it remains.
    """
    players_curvature = jnp.diagonal(market.curvature, axis1=1, axis2=2)
    curvature = jnp.vstack([players_curvature, jnp.diagonal(market.trader_curvature)])
    return (curvature * holdings**2 < _RESIDUE) & (jnp.abs(price) < _NO_PRICE)
