"""Which buses stay connected when lines go out, on the host.

Shapes: S scenarios with up to k lines out each, L lines, B buses.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ftrjax.arrays import Array
from ftrjax.grid.types import Grid


class Islands:
    """The islands of each scenario.

    `outages` are line indices padded with -1, or None if every line stays in.
    """

    def __init__(self, grid: Grid, outages: Int[Array, "S k"] | None) -> None:
        self._intact = np.asarray(grid.islands)
        self._island = None if outages is None else _islands_by_scenario(grid, outages)

    def totals(self, values: Float[Array, "S B"]) -> Float[Array, "S B"]:
        """At each bus, the sum over its island; 0 at a bus that is out of service."""
        if self._island is None:
            return values @ self._intact.T @ self._intact
        in_service = self._intact.any(axis=0)
        values = np.where(in_service, values, 0.0)
        by_island = np.bincount(self._island.ravel(), values.ravel())
        return by_island[self._island]


def components(grid: Grid, is_in: Bool[np.ndarray, " L"]) -> Int[np.ndarray, " B"]:
    """A label for each bus, the same for those that are connected by the lines that are in."""
    return _labels(grid.line_from[is_in], grid.line_to[is_in], grid.load.size)


def _islands_by_scenario(grid: Grid, outages: Int[Array, "S k"]) -> Int[Array, "S B"]:
    """A label for each island, which no other scenario's island shares.

    One graph holds a copy of the grid for each scenario, so that one search serves them all.
    """
    scenarios = len(outages)
    buses = len(grid.load)
    # The padding of -1 lands in an extra last column.
    is_in = np.tile(np.append(grid.line_in_service, False), (scenarios, 1))
    is_in[np.arange(scenarios)[:, None], outages] = False
    scenario, line = np.nonzero(is_in)
    starts = scenario * buses + np.asarray(grid.line_from)[line]
    ends = scenario * buses + np.asarray(grid.line_to)[line]
    return _labels(starts, ends, scenarios * buses).reshape(scenarios, buses)


def _labels(
    starts: Int[Array, " links"], ends: Int[Array, " links"], nodes: int
) -> Int[np.ndarray, " nodes"]:
    links = sparse.coo_array((np.ones(len(starts), bool), (starts, ends)), shape=(nodes, nodes))
    _, labels = connected_components(links, directed=False)
    return labels
