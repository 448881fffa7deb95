"""One forecast for an auction that is held before any scenario is known."""

from collections.abc import Callable, Iterable

from ftrjax.grid.types import Array
from ftrjax.risk.types import Forecast

Chunk = tuple[Forecast, Array]  # S scenarios, and which of them count: [S] bool


def pool(forecast: Forecast, solved: Array) -> Forecast:
    """Pool one batch over its leading axis, leaving out scenarios that are not `solved` [S].

    A pure function, differentiable in the forecast.
    """
    return pool_chunks(lambda: [(forecast, solved)])


def pool_chunks(chunks: Callable[[], Iterable[Chunk]]) -> Forecast:
    """Pool scenarios that come chunk by chunk, as NumPy or JAX arrays. All zeros if none counts.

    `chunks` is called twice and must give the same scenarios each time, since FCP and RCP are
    deviations about a mean that only the first pass finds.
    """
    gain: Array = 0.0
    loss: Array = 0.0
    exposure: Array = 0.0
    count: Array = 0
    for forecast, solved in chunks():
        gain += _total(forecast.spread, solved[:, None] & (forecast.spread > 0))
        loss -= _total(forecast.spread, solved[:, None] & (forecast.spread < 0))
        exposure += _total(forecast.exposure, solved[:, None, None])
        count += solved.sum()
    count = count + (count == 0)
    exposure = exposure / count

    above: Array = 0.0
    for forecast, solved in chunks():
        deviation = forecast.exposure - exposure
        above += _total(deviation, solved[:, None, None] & (deviation > 0))

    swing = gain + loss
    still = swing == 0
    zeta = (gain + still) / (swing + still)
    # Deviations about a mean add up to zero, so those above and those below are equal.
    return Forecast(swing / count, zeta + 0 * exposure, exposure, above / count, above / count)


def _total(values: Array, counted: Array) -> Array:
    return values.__array_namespace__().where(counted, values, 0.0).sum(axis=0)
