"""Build the feasibility test on the host, and cut it down to what a study's paths can reach."""

import highspy
import numpy as np
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.grid.case import Case
from ftrjax.grid.security import NOISE, Security, build_grid_test
from ftrjax.grid.types import Grid
from ftrjax.market.network.types import FeasibilityTest, NetworkLimits
from ftrjax.risk.types import Paths

_LEAST_MW = 1e-3  # stands for an interface's limit of 0, since rows are divided by theirs
_SAME = 1e-9  # relative difference under which one limit stands for another
_FAR = 1e30  # stands for no bound
_BLOCK = 512  # limits whose rows are in memory at once


def build_test(
    grid: Grid,
    security: Security,
    points: Float[Array, "P B"] | None = None,
    case: Case | None = None,
) -> FeasibilityTest:
    """The test of `clear_books`, for rights between `points`; by default the buses.

    It knows outages of one line alone. So its rows are the lines, the interfaces, and then both
    again for each outage of several lines, with their flows after it.
    """
    test = build_grid_test(
        grid, security, np.eye(len(grid.load)) if points is None else np.asarray(points), case
    )
    _, flows, states = test.shape
    size = np.diff(test.members.indptr)
    single, joint = np.flatnonzero(size == 1), np.flatnonzero(size > 1)
    numbers = (states * np.arange(flows) + joint[:, None]).ravel()
    rating = test.all_ratings()[0][:, np.r_[0, single]]
    rating[test.first_out[single], 1 + np.arange(len(single))] = np.inf
    further = np.pad(
        test.ratings(numbers)[:, None], [(0, 0), (0, len(single))], constant_values=np.inf
    )
    return FeasibilityTest(
        np.vstack([test.factors, test.rows(numbers)]),
        test.first_out[np.r_[0, single]],
        np.pad(test.distribution[:, test.members.indptr[single]], [(0, len(numbers)), (1, 0)]),
        np.vstack([rating, further]),
    )


def build_limits(
    grid: Grid, paths: Paths, security: Security, case: Case | None = None
) -> NetworkLimits:
    """The limits on `paths` that no others imply, at any capacity fraction.

    A few paths meet a few dozen of a grid's many limits, which keeps the game small. `case` is
    needed only for the outage of a line without reactance.
    """
    points = np.asarray(paths.source) - np.asarray(paths.sink)
    test, kept = build_grid_test(grid, security, points, case), _RedundancyFilter(2 * len(points))
    factors, rating = np.zeros((0, len(points))), np.zeros(0)
    # The most heavily used limits come first, since they imply most of the others.
    loading = sum(np.abs(path[:, None] + test.moved(path)) for path in test.factors.T)
    loading = loading / np.maximum(test.all_ratings().min(axis=0), _LEAST_MW)
    order = np.argsort(-loading, axis=None)[: np.count_nonzero(loading)]
    for first in range(0, order.size, _BLOCK):
        numbers = (order[first : first + _BLOCK] + np.array([[0], [loading.size]])).ravel()
        flows, ratings = test.rows(numbers), np.maximum(test.ratings(numbers), _LEAST_MW)
        new = kept.add(np.hstack([flows, np.maximum(flows, 0)]) / ratings[:, None])
        factors, rating = np.concatenate([factors, flows[new]]), np.append(rating, ratings[new])
    needed = kept.needed()
    if not needed.any():
        return NetworkLimits(np.zeros((1, len(points))), np.ones(1))
    return NetworkLimits(factors[needed], rating[needed])


class _RedundancyFilter:
    """Keeps those rows of `row @ x <= 1`, for x >= 0, that the rows kept so far do not imply.

    By duality a row is redundant when this linear program's optimum is at most 1:

        minimise sum(weights),  subject to  weights @ kept rows >= row,  weights >= 0
    """

    def __init__(self, width: int) -> None:
        self.indices = np.arange(width, dtype=np.int32)
        self.rows = np.zeros((0, width))
        self.reach = np.full(width, _FAR)  # the most that each variable can be
        self.unit = 0.0
        self.highs = highspy.Highs()
        self.highs.silent()
        self.highs.setOptionValue("presolve", "off")
        self.highs.setOptionValue("primal_feasibility_tolerance", _SAME)
        self.highs.setOptionValue("dual_feasibility_tolerance", _SAME)
        self.highs.addRows(width, np.zeros(width), np.full(width, np.inf), 0, [], [], [])

    def add(self, rows: Float[np.ndarray, "rows width"]) -> list[int]:
        """Take in the `rows` that are not implied, and return their indices."""
        self.unit = self.unit or np.abs(rows).max(initial=0.0)
        rows = rows / (self.unit or 1.0)
        waiting = np.flatnonzero(np.maximum(rows, 0) @ self.reach > 1)
        waiting = waiting[np.argsort(-np.maximum(rows[waiting], 0).sum(axis=1), kind="stable")]
        taken = []
        while waiting.size:
            index, waiting = waiting[0], waiting[1:]
            weight, mix = self._least_cover(rows[index])
            if weight > 1 + _SAME:
                taken.append(int(index))
                self.rows = np.vstack([self.rows, rows[index]])
                self.highs.addCol(1.0, 0.0, np.inf, self.indices.size, self.indices, rows[index])
                weight, cover = 1.0, rows[index]
            else:
                cover = mix @ self.rows
            # The same weights prove similar rows redundant, if the spare weight covers the rest.
            rest = np.maximum(rows[waiting] - cover - NOISE, 0) @ self.reach
            waiting = waiting[weight + rest > 1 + _SAME]
        if taken:
            self.reach = np.minimum(
                [self._least_cover(x)[0] for x in np.eye(self.indices.size)], _FAR
            )
        return taken

    def needed(self) -> Bool[Array, " kept"]:
        """Which of the rows taken in are not implied by those that came later."""
        needed = np.ones(len(self.rows), bool)
        for index, row in enumerate(self.rows):
            self.highs.changeColBounds(index, 0.0, 0.0)
            needed[index] = self._least_cover(row)[0] > 1 + _SAME
            self.highs.changeColBounds(index, 0.0, np.inf if needed[index] else 0.0)
        return needed

    def _least_cover(self, row: Float[Array, " width"]) -> tuple[float, Float[Array, " kept"]]:
        """The least total weight that covers `row`, inf if none does, and the weights."""
        for index, least in enumerate(row):
            self.highs.changeRowBounds(index, least, np.inf)
        self.highs.run()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return np.inf, np.zeros(0)
        weights = np.array(self.highs.getSolution().col_value)
        return weights.sum(), weights
