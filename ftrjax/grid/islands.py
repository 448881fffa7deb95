"""Which buses stay connected when lines go out, on the host.

Shapes: S scenarios with up to k lines out each, L lines, B buses.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

from ftrjax.arrays import Array
from ftrjax.grid.types import Grid


class Islands:
    """The islands of each scenario.

    `outages` are line indices padded with -1, or None if every line stays in.
    """

    def __init__(self, grid: Grid, outages: Int[Array, "S k"] | None) -> None:
        self._intact = np.asarray(grid.islands)
        self._island = None if outages is None else _islands_by_scenario(grid, outages)

    def are_apart(
        self, first: Int[np.ndarray, " n"], second: Int[np.ndarray, " n"]
    ) -> Bool[np.ndarray, "S n"]:
        """Where the lines that are out part two buses that the intact grid connects."""
        assert self._island is not None
        island = np.asarray(self._island)
        return island[:, first] != island[:, second]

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


def bridges(grid: Grid) -> Bool[np.ndarray, " L"]:
    """The lines that are the only way between their two ends, by Tarjan's depth-first search.

    A line of the search's tree is a bridge unless another line leaves the subtree below it.
    """
    in_service = np.asarray(grid.line_in_service)
    lines = np.flatnonzero(in_service)
    starts = np.asarray(grid.line_from)[lines]
    ends = np.asarray(grid.line_to)[lines]

    # One more node, the root, is joined to a bus of each island, so that one search finds them all.
    root = len(grid.load)
    _, first_buses = np.unique(components(grid, in_service), return_index=True)
    links = _links(
        np.append(starts, first_buses), np.append(ends, [root] * len(first_buses)), root + 1
    )
    order, parent = depth_first_order(links, root, directed=False)
    rank = np.argsort(order)

    # Of parallel lines, only the first is in the tree.
    lower = np.where(rank[starts] > rank[ends], starts, ends)
    upper = starts + ends - lower
    to_parent = np.flatnonzero(parent[lower] == upper)
    _, first = np.unique(lower[to_parent], return_index=True)
    in_tree = np.zeros(len(lines), bool)
    in_tree[to_parent[first]] = True

    earliest_reached = rank.copy()
    np.minimum.at(earliest_reached, lower[~in_tree], rank[upper[~in_tree]])
    for bus in order[:0:-1].tolist():
        earliest_reached[parent[bus]] = min(earliest_reached[parent[bus]], earliest_reached[bus])

    is_bridge = np.zeros(len(in_service), bool)
    is_bridge[lines] = in_tree & (earliest_reached[lower] == rank[lower])
    return is_bridge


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
    _, labels = connected_components(_links(starts, ends, nodes), directed=False)
    return labels


def _links(
    starts: Int[Array, " links"], ends: Int[Array, " links"], nodes: int
) -> sparse.coo_array:
    return sparse.coo_array((np.ones(len(starts), bool), (starts, ends)), shape=(nodes, nodes))
