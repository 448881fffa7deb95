"""A forward market from scenarios of payoffs and charges, and the same market at unit size.

Shapes: N players, K rights and R limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.errors import InputError
from ftrjax.market.forward.types import ForwardMarket

# MW units added to each limit. Where several shadow prices support the awards, easing the limits
# a little selects the lowest.
EASE = 1e-8
_UNLIMITED = 1e6  # MW units that stand for an infinite range
_TAME_CURVATURE = 1e-4
_UNIT_RANGE = 100  # the MW unit is within this factor of the players' positions


def forward_market(
    payoffs: ArrayLike,
    charges: ArrayLike,
    *,
    max_mw: ArrayLike,
    risk_tolerance: ArrayLike,
    trader_tolerance: ArrayLike,
    use: ArrayLike,
    limit_mw: ArrayLike,
    is_option: ArrayLike = False,
    model_risk: ArrayLike = 0.0,
    weights: ArrayLike = 1.0,
) -> ForwardMarket:
    """Sum up scenarios, or a history of prices, for `solve_forward`. A pure function.

    Args:
        payoffs: [scenarios, rights] what one MW of each right pays, $/MWh.
        charges: [scenarios, players] each player's congestion charge, $/h.
        max_mw: [players, rights] the most that each may hold, or anything that broadcasts to that.
        risk_tolerance: [players] or one number, $/h.
        trader_tolerance: That of all the traders together, $/h.
        use: [limits, rights] the MW of each limit that one MW of each right takes.
        limit_mw: [limits] or one number.
        is_option: [rights] which rights traders cannot hold in negative amounts.
        model_risk: The standard deviation of an independent error in each payoff, $/MWh.
        weights: [scenarios] how much each counts, in any unit. Equal by default.

    Returns:
        A `ForwardMarket`, whose variances divide by the total weight.

    Example:
        >>> import ftrjax
        >>> market = ftrjax.forward_market(
        ...     [[0], [20]], [[0, 0], [1200, 1200]], max_mw=200, risk_tolerance=1000,
        ...     trader_tolerance=2000, use=[[1]], limit_mw=100,
        ... )
        >>> print(market.mean_payoff, market.payoff_covariance)
        [10.] [[100.]]
    """
    payoffs = jnp.asarray(payoffs, float)
    charges = jnp.asarray(charges, float)
    use = jnp.asarray(use, float)
    are_matrices = payoffs.ndim == charges.ndim == use.ndim == 2
    if not are_matrices or payoffs.shape != (len(charges), use.shape[1]):
        raise InputError(
            f"payoffs {payoffs.shape}, charges {charges.shape} and use {use.shape} do not fit. Give"
            " [scenarios, rights], [scenarios, players] and [limits, rights]."
        )
    scenarios, rights = payoffs.shape
    players = charges.shape[1]

    weight = _broadcast("weights", weights, (scenarios,))[:, None]
    probability = weight / weight.sum()
    mean_payoff = jnp.sum(probability * payoffs, axis=0)
    mean_charge = jnp.sum(probability * charges, axis=0)
    payoff_deviation = payoffs - mean_payoff
    charge_deviation = charges - mean_charge
    return ForwardMarket(
        mean_payoff=mean_payoff,
        payoff_covariance=(probability * payoff_deviation).T @ payoff_deviation,
        charge_covariance=(probability * charge_deviation).T @ payoff_deviation,
        charge_variance=jnp.sum(probability * charge_deviation**2, axis=0),
        is_option=_broadcast("is_option", is_option, (rights,)) != 0,
        max_mw=_broadcast("max_mw", max_mw, (players, rights)),
        risk_tolerance=_broadcast("risk_tolerance", risk_tolerance, (players,)),
        trader_tolerance=_broadcast("trader_tolerance", trader_tolerance, ()),
        model_risk=_broadcast("model_risk", model_risk, ()),
        use=use,
        limit_mw=_broadcast("limit_mw", limit_mw, (len(use),)),
        capacity=jnp.ones(()),
    )


def _broadcast(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """The argument called `name`, as floats of this shape."""
    try:
        return jnp.broadcast_to(jnp.asarray(value, float), shape)
    except ValueError:
        given = jnp.asarray(value).shape
        raise InputError(f"{name} has the shape {given}, and needs {shape}.") from None


def total_covariance(market: ForwardMarket) -> Float[Array, "K K"]:
    """The covariance of the payoffs with their independent errors: C = cov(R) + model_risk^2 I."""
    xp = market.payoff_covariance.__array_namespace__()
    return market.payoff_covariance + market.model_risk**2 * xp.eye(len(market.mean_payoff))


def room_mw(market: ForwardMarket) -> Float[Array, " R"]:
    """The MW on sale under each limit that is finite, and 0 for the others."""
    xp = market.payoff_covariance.__array_namespace__()
    offered = market.capacity * xp.where(xp.isfinite(market.limit_mw), market.limit_mw, 0.0)
    if market.held_use is None:
        return offered
    return xp.maximum(offered - market.held_use, 0.0)


class ScaledMarket(NamedTuple):
    """A market in units that make its numbers about 1, so that tolerances suit any market.

    Prices are in units of the largest standard deviation, and money in those of a risk tolerance.
    The limits are not part of it.
    A player's utility is `(value - price) @ x - x @ curvature @ x / 2`, and the traders' likewise.
    """

    value: Float[Array, "N K"]
    curvature: Float[Array, "N K K"]
    lower: Float[Array, "N K"]
    upper: Float[Array, "N K"]
    trader_value: Float[Array, " K"]
    trader_curvature: Float[Array, "K K"]
    is_option: Bool[Array, " K"]
    price_unit: Float[Array, ""]  # $/MWh
    mw_unit: Float[Array, ""]


def scaled(market: ForwardMarket) -> ScaledMarket:
    """The market at unit size: from JAX's arrays, or from NumPy's without compiling anything."""
    xp = market.payoff_covariance.__array_namespace__()
    players = len(market.max_mw)
    tolerance = xp.broadcast_to(market.risk_tolerance, (players,))
    covariance = total_covariance(market)

    # No result depends on the units, so they carry no derivative.
    as_constant = stop_gradient if xp is jnp else xp.asarray
    price_unit = as_constant(xp.sqrt(xp.max(xp.diagonal(covariance))))
    money_unit = xp.minimum(xp.mean(tolerance), market.trader_tolerance)
    mw_unit = as_constant(_near_the_positions(money_unit / price_unit, market, price_unit))
    covariance = covariance * (mw_unit / price_unit)

    # A right is worth its mean payoff, and more to a player whose charge it hedges.
    value = market.mean_payoff + market.charge_covariance / tolerance[:, None]

    min_mw = xp.zeros_like(market.max_mw) if market.min_mw is None else market.min_mw
    return ScaledMarket(
        value=value / price_unit,
        curvature=covariance / tolerance[:, None, None],
        lower=min_mw / mw_unit,
        upper=xp.minimum(market.max_mw / mw_unit, _UNLIMITED),
        trader_value=market.mean_payoff / price_unit,
        trader_curvature=covariance / market.trader_tolerance,
        is_option=market.is_option,
        price_unit=price_unit,
        mw_unit=mw_unit,
    )


def taming_factor(market: ScaledMarket) -> Float[Array, ""]:
    """How many times as risk-averse the traders must be for a rough solve; usually 1.

    Nearly neutral ones hold vast amounts until every limit is known, and rounding hides the rest.
    """
    xp = market.trader_curvature.__array_namespace__()
    return xp.maximum(_TAME_CURVATURE / xp.max(market.trader_curvature), 1.0)


def _near_the_positions(
    mw: Float[Array, ""], market: ForwardMarket, price_unit: Float[Array, ""]
) -> Float[Array, ""]:
    """`mw`, kept near the size of what players hedge and may hold.

    An extreme tolerance would otherwise give a unit in which real holdings are lost to rounding.
    """
    xp = market.payoff_covariance.__array_namespace__()
    hedge_mw = xp.sqrt(xp.max(market.charge_variance)) / price_unit
    most_mw = xp.max(xp.where(xp.isfinite(market.max_mw), market.max_mw, hedge_mw))
    smaller = xp.minimum(hedge_mw, most_mw)
    larger = xp.maximum(hedge_mw, most_mw)
    return xp.clip(mw, smaller / _UNIT_RANGE, xp.where(larger > 0, larger * _UNIT_RANGE, xp.inf))
