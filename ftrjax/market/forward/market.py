"""A forward market from scenarios of payoffs and charges, and the same market at unit size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.errors import InputError
from ftrjax.market.forward.types import ForwardMarket

EASE = 1e-8  # of the MW unit, added to each limit, so that the lowest shadow prices stand
_UNLIMITED = 1e6  # MW units that stand for an infinite range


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
    payoffs, charges, use = (jnp.asarray(x, float) for x in (payoffs, charges, use))
    if (
        not payoffs.ndim == charges.ndim == use.ndim == 2
        or (len(charges), use.shape[1]) != payoffs.shape
    ):
        raise InputError(
            f"payoffs {payoffs.shape}, charges {charges.shape} and use {use.shape} do not fit. Give"
            " [scenarios, rights], [scenarios, players] and [limits, rights]."
        )
    (count, rights), players = payoffs.shape, charges.shape[1]

    def fitted(name: str, value: ArrayLike, *shape: int) -> Array:
        try:
            return jnp.broadcast_to(jnp.asarray(value, float), shape)
        except ValueError:
            raise InputError(
                f"{name} has the shape {jnp.asarray(value).shape}, and needs {shape}."
            ) from None

    share = fitted("weights", weights, count)[:, None]
    share = share / share.sum()
    mean = jnp.sum(share * payoffs, axis=0)
    payoffs, charges = payoffs - mean, charges - jnp.sum(share * charges, axis=0)
    return ForwardMarket(
        mean_payoff=mean,
        payoff_covariance=(share * payoffs).T @ payoffs,
        charge_covariance=(share * charges).T @ payoffs,
        charge_variance=jnp.sum(share * charges**2, axis=0),
        is_option=fitted("is_option", is_option, rights) != 0,
        max_mw=fitted("max_mw", max_mw, players, rights),
        risk_tolerance=fitted("risk_tolerance", risk_tolerance, players),
        trader_tolerance=fitted("trader_tolerance", trader_tolerance),
        model_risk=fitted("model_risk", model_risk),
        use=use,
        limit_mw=fitted("limit_mw", limit_mw, len(use)),
        capacity=jnp.ones(()),
    )


class ScaledMarket(NamedTuple):
    """Prices in units of the largest standard deviation, and money in those of a tolerance.

    A player's utility is `(value - price) @ x - x @ curvature @ x / 2`, and the traders' likewise.
    """

    value: Float[Array, "N K"]
    curvature: Float[Array, "N K K"]
    upper: Float[Array, "N K"]
    trader_value: Float[Array, " K"]
    trader_curvature: Float[Array, "K K"]
    is_option: Bool[Array, " K"]
    use: Float[Array, "R K"]
    limit: Float[Array, " R"]
    price_unit: Float[Array, ""]  # $/MWh
    mw_unit: Float[Array, ""]


def scaled(market: ForwardMarket) -> ScaledMarket:
    """From JAX's arrays, or from NumPy's without compiling anything."""
    xp = market.payoff_covariance.__array_namespace__()
    constant = stop_gradient if xp is jnp else xp.asarray
    tolerance = xp.broadcast_to(market.risk_tolerance, market.max_mw.shape[:1])
    covariance = market.payoff_covariance + market.model_risk**2 * xp.eye(len(market.mean_payoff))
    price_unit = constant(xp.sqrt(xp.max(xp.diagonal(covariance))))
    mw_unit = constant(xp.minimum(xp.mean(tolerance), market.trader_tolerance)) / price_unit
    covariance, finite = covariance * (mw_unit / price_unit), xp.isfinite(market.limit_mw)
    limit = market.capacity * xp.where(finite, market.limit_mw, 0.0) / mw_unit + EASE
    return ScaledMarket(
        value=(market.mean_payoff + market.charge_covariance / tolerance[:, None]) / price_unit,
        curvature=covariance / tolerance[:, None, None],
        upper=xp.minimum(market.max_mw / mw_unit, _UNLIMITED),
        trader_value=market.mean_payoff / price_unit,
        trader_curvature=covariance / market.trader_tolerance,
        is_option=market.is_option,
        use=market.use * finite[:, None],
        limit=xp.where(finite, limit, 1.0),
        price_unit=price_unit,
        mw_unit=mw_unit,
    )
