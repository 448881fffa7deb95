"""One forecast for an auction that is held before any scenario is known.

Sums can be taken chunk by chunk, from NumPy or JAX arrays, and added up. S is the scenario axis.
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
    return {
        "pooled": solved.sum(axis=0),
        "gain": _total(forecast.spread, solved[:, None] & (forecast.spread > 0)),
        "loss": -_total(forecast.spread, solved[:, None] & (forecast.spread < 0)),
        "exposure": _total(forecast.exposure, solved[:, None, None]),
    }


def excess_exposure(
    forecast: Forecast, solved: Bool[Array, " S"], sums: Mapping[str, Array]
) -> Float[Array, "N K"]:
    """The second pass: the exposures' deviations above their mean, added up."""
    deviation = forecast.exposure - _mean(sums["exposure"], sums)
    return _total(deviation, solved[:, None, None] & (deviation > 0))


def pooled_forecast(sums: Mapping[str, Array], excess: Float[Array, "N K"]) -> Forecast:
    """spread = mean |spread|, and zeta = the positive spreads' share of it."""
    swing, exposure = sums["gain"] + sums["loss"], _mean(sums["exposure"], sums)
    zeta = (sums["gain"] + (swing == 0)) / (swing + (swing == 0))
    # Deviations about a mean add up to zero, so those above and those below are equal.
    return Forecast(_mean(swing, sums), zeta + 0 * exposure, exposure, *[_mean(excess, sums)] * 2)


def _mean(total: Array, sums: Mapping[str, Array]) -> Array:
    return total / (sums["pooled"] + (sums["pooled"] == 0))


def _total(values: Array, counted: Array) -> Array:
    return values.__array_namespace__().where(counted, values, 0.0).sum(axis=0)
