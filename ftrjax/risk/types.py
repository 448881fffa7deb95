"""Paths and their forecast as arrays. Shapes: N players, K paths, B buses."""

from typing import NamedTuple

from jaxtyping import Float, Int

from ftrjax.arrays import Array


class Paths(NamedTuple):
    """The rights on sale. A path's spread is `(sink - source) @ lmp`, in $/MWh."""

    source: Float[Array, "K B"]  # each bus's weight in the path's source; they add up to 1
    sink: Float[Array, "K B"]  # and in its sink
    line: Int[Array, " K"]  # the line that the path follows, or -1 for a source-to-sink path


class Forecast(NamedTuple):
    """What the players expect of each path. `run_forecast` makes it, and `run_market` takes it.

    A player absent from a path has zeros there. Leading axes are scenarios.

    Attributes:
        spread: The price at the path's sink less that at its source, $/MWh.
        zeta: The probability that the spread keeps its sign.
        exposure: What the player has to hedge on the path, MW.
        fcp: The forward potential: what the exposure is expected to grow by, MW.
        rcp: The reverse potential: what it is expected to shrink by, MW, as a magnitude.
    """

    spread: Float[Array, "*batch K"]
    zeta: Float[Array, "*batch N K"]
    exposure: Float[Array, "*batch N K"]
    fcp: Float[Array, "*batch N K"]
    rcp: Float[Array, "*batch N K"]
