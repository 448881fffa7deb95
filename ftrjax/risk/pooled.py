"""The pooled forecast, for one auction that is held before any scenario is known.

With means over the solved scenarios:

    spread    = mean of |spread|
    zeta      = mean of max(spread, 0) / mean of |spread|
    exposure  = mean of exposure
    fcp = rcp = mean of max(exposure - its mean, 0)

The last needs the mean first, so there are two passes. Each gives sums that can be taken chunk by
chunk, from NumPy or JAX arrays, and added up. Shapes: S scenarios, N players, K paths.
"""

from collections.abc import Mapping

from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.risk.types import Forecast


def pool(forecast: Forecast, solved: Bool[Array, " S"]) -> Forecast:
    """Pool one batch, leaving out the scenarios not `solved`. Differentiable in the forecast."""
    sums = pooled_sums(forecast, solved)
    return pooled_forecast(sums, excess_exposure(forecast, solved, sums))


def pooled_sums(forecast: Forecast, solved: Bool[Array, " S"]) -> dict[str, Array]:
    """The first pass: the count, the positive and negative spreads, and the exposures."""
    is_gain = solved[:, None] & (forecast.spread > 0)
    is_loss = solved[:, None] & (forecast.spread < 0)
    return {
        "pooled": solved.sum(axis=0),
        "gain": _sum_where(is_gain, forecast.spread),
        "loss": -_sum_where(is_loss, forecast.spread),
        "exposure": _sum_where(solved[:, None, None], forecast.exposure),
    }


def excess_exposure(
    forecast: Forecast, solved: Bool[Array, " S"], sums: Mapping[str, Array]
) -> Float[Array, "N K"]:
    """The second pass: the exposures' deviations above their mean, added up."""
    deviation = forecast.exposure - _mean(sums["exposure"], count=sums["pooled"])
    return _sum_where(solved[:, None, None] & (deviation > 0), deviation)


def pooled_forecast(sums: Mapping[str, Array], excess: Float[Array, "N K"]) -> Forecast:
    """The forecast from the totals of both passes. A path that has no spread gets a zeta of 1."""
    count = sums["pooled"]
    total_spread = sums["gain"] + sums["loss"]
    has_no_spread = total_spread == 0
    zeta = (sums["gain"] + has_no_spread) / (total_spread + has_no_spread)
    exposure = _mean(sums["exposure"], count)
    # Deviations about a mean add up to zero, so those above and those below are equal.
    mean_excess = _mean(excess, count)
    return Forecast(
        spread=_mean(total_spread, count),
        zeta=zeta + 0 * exposure,  # the same for every player
        exposure=exposure,
        fcp=mean_excess,
        rcp=mean_excess,
    )


def _mean(total: Array, count: Array) -> Array:
    """The mean, or 0 if nothing was counted."""
    return total / (count + (count == 0))


def _sum_where(is_counted: Array, values: Array) -> Array:
    """The sum over the scenarios. It selects, since what is not counted may be a NaN."""
    xp = values.__array_namespace__()
    return xp.where(is_counted, values, 0.0).sum(axis=0)
