"""The shift factors of the monitored flows at the points where rights start and end.

They are stored if they are few. Otherwise the grid's factorisation gives what is asked for.

Shapes: B buses, L lines, M monitored flows, P points, n limits.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ftrjax.grid.limits.row_cache import RowCache
from ftrjax.grid.ptdf import ShiftFactors, flows_of

MOST_STORED = 2**24  # shift factors of a large grid, whether they are all or the latest rows
LIMITS_AT_ONCE = 256

Ends = Int[np.ndarray, " paths"]


class StoredFactors:
    """All the shift factors, in an array."""

    def __init__(self, by_flow: Float[np.ndarray, "M P"]) -> None:
        self.point_count = by_flow.shape[1]
        self._by_flow = by_flow

    def flows(self, mw: Float[np.ndarray, " P *batch"]) -> Float[np.ndarray, " M *batch"]:
        return self._by_flow @ mw

    def path_flows(self, source: Ends, sink: Ends) -> Float[np.ndarray, "M paths"]:
        return self._by_flow.take(source, axis=1) - self._by_flow.take(sink, axis=1)

    def rows(self, combinations: sparse.csr_array) -> Float[np.ndarray, "n P"]:
        return combinations @ self._by_flow


class SolvedFactors:
    """The same answers from the grid's own factors: one solve for each row or column."""

    def __init__(
        self, factors: ShiftFactors, monitored: sparse.csr_array, points: sparse.csr_array
    ) -> None:
        self.point_count = points.shape[0]
        self._factors = factors
        self._monitored = monitored
        self._points = points
        shape = monitored.shape[0], self.point_count
        self._by_flow = RowCache(self._solve_rows, shape, MOST_STORED)

    def flows(self, mw: Float[np.ndarray, " P *batch"]) -> Float[np.ndarray, " M *batch"]:
        return self._monitored @ (self._factors @ (self._points.T @ mw))

    def path_flows(self, source: Ends, sink: Ends) -> Float[np.ndarray, "M paths"]:
        transfers = self._points[source] - self._points[sink]
        return self._monitored @ flows_of(self._factors, transfers.T)

    def rows(self, combinations: sparse.csr_array) -> Float[np.ndarray, "n P"]:
        rows = np.empty((combinations.shape[0], self.point_count))
        for first in range(0, len(rows), LIMITS_AT_ONCE):
            some = combinations[first : first + LIMITS_AT_ONCE]
            flows = np.unique(some.indices)
            rows[first : first + LIMITS_AT_ONCE] = some[:, flows] @ self._by_flow[flows]
        return rows

    def _solve_rows(self, flows: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some P"]:
        return (self._monitored[flows] @ self._factors) @ self._points.T


def point_factors(
    factors: ShiftFactors, monitored: sparse.csr_array, points: sparse.csr_array
) -> StoredFactors | SolvedFactors:
    """`monitored @ factors @ points.T`, for weights [M, L] on the lines and [P, B] on the buses."""
    count = monitored.shape[0] * points.shape[0]
    if count > MOST_STORED:
        return SolvedFactors(factors, monitored, points)
    return StoredFactors(monitored @ flows_of(factors, points.T))


def point_factor_bytes(flow_count: int, points: int) -> int:
    """About the most memory that the factors take. They are there twice while they are made."""
    return 2 * 8 * min(flow_count * points, MOST_STORED)
