"""Which buses stay connected in each of S scenarios, on the host."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ftrjax.arrays import Array
from ftrjax.grid.types import Grid


class Islands:
    """`outages` [S, k] are line indices padded with -1, or None if every line stays in."""

    def __init__(self, grid: Grid, outages: Int[Array, "S k"] | None) -> None:
        self.members = np.asarray(grid.islands)
        self.label = None if outages is None else _labels(grid, outages)

    def totals(self, values: Float[Array, "S B"]) -> Float[Array, "S B"]:
        """At each bus, the sum over its island; 0 at a bus that is out of service."""
        if self.label is None:
            return values @ self.members.T @ self.members
        values = np.where(self.members.any(axis=0), values, 0.0)
        return np.bincount(self.label.ravel(), values.ravel())[self.label]


def _labels(grid: Grid, outages: Int[Array, "S k"]) -> Int[Array, "S B"]:
    """The components of one graph that holds a copy of the grid for each scenario."""
    count, size = len(outages), len(grid.load)
    is_in = np.tile(np.append(grid.line_in_service, False), (count, 1))
    is_in[np.arange(count)[:, None], outages] = False
    copy, line = np.nonzero(is_in)
    ends = tuple(copy * size + np.asarray(end)[line] for end in (grid.line_from, grid.line_to))
    links = sparse.coo_array((np.ones(len(line), bool), ends), shape=(count * size,) * 2)
    return connected_components(links, directed=False)[1].reshape(count, size)
