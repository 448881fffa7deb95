"""Paths and their forecast as arrays. Shapes: N players, K paths, B buses."""

from typing import NamedTuple

from ftrjax.grid.types import Array


class Paths(NamedTuple):
    """The rights on sale. A path's spread is `(sink - source) @ lmp`."""

    source: Array  # [K, B] weights that add up to 1
    sink: Array  # [K, B]
    line: Array  # [K] line index, or -1 for a source-to-sink path


class Forecast(NamedTuple):
    """All that the market needs to know. A player absent from a path has zeros there."""

    spread: Array  # [..., K] $/MWh
    zeta: Array  # [..., N, K] the chance that the spread keeps its sign
    exposure: Array  # [..., N, K] MW
    fcp: Array  # [..., N, K] MW that the exposure may grow by
    rcp: Array  # [..., N, K] MW that it may shrink by, as a magnitude
