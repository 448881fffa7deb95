"""Build the feasibility test on the host, and cut it down to what a study's paths can reach."""

from collections.abc import Sequence

import highspy
import numpy as np
from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array
from ftrjax.grid.case import Case
from ftrjax.grid.outages import Outages, outage_factors
from ftrjax.grid.types import Grid
from ftrjax.market.network.types import FeasibilityTest, NetworkLimits
from ftrjax.risk.types import Paths

NOISE = 1e-11  # a use under this is rounding, and must not shut a right out of a full line
_SAME = 1e-9  # relative difference under which one limit stands for another
_FAR = 1e30  # stands for no bound
_BLOCK = 512  # limits whose rows are in memory at once


def build_test(
    grid: Grid, outages: Outages, points: Float[Array, "P B"] | None = None
) -> FeasibilityTest:
    """The test for rights between `points`, rows of bus weights; by default the buses."""
    factors = np.asarray(grid.shift_factors)
    rating = np.column_stack([grid.rating, *[grid.outage_rating] * outages.line.size])
    rating[outages.line, 1 + np.arange(outages.line.size)] = np.inf
    return FeasibilityTest(
        factors if points is None else factors @ points.T,
        np.concatenate([[-1], outages.line]),
        np.column_stack([np.zeros(len(factors)), outages.distribution]),
        rating,
    )


def build_limits(
    grid: Grid,
    paths: Paths,
    outages: Sequence[int] | Int[np.ndarray, " C"],
    case: Case | None = None,
) -> NetworkLimits:
    """The limits on `paths` that no others imply, at any capacity fraction.

    A few paths meet a few dozen of a grid's many limits, which keeps the game small. `case` is
    needed only for the outage of a line without reactance.
    """
    points = np.asarray(paths.source) - np.asarray(paths.sink)
    test = build_test(grid, outage_factors(grid, outages, case), points)
    kept = _RedundancyFilter(2 * len(points))
    factors, rating = np.zeros((0, len(points))), np.zeros(0)
    # The most heavily used limits come first, since they imply most of the others.
    loading = (
        sum(
            np.abs(path[:, None] + test.distribution * path[test.outage])
            for path in test.shift_factors.T
        )
        / test.rating
    )
    order = np.argsort(-loading, axis=None)[: np.count_nonzero(loading)]
    for first in range(0, order.size, _BLOCK):
        line, c = np.unravel_index(order[first : first + _BLOCK], loading.shape)
        moved = test.distribution[line, c, None] * test.shift_factors[test.outage[c]]
        flows = test.shift_factors[line] + moved
        flows[np.abs(flows) < NOISE] = 0.0
        flows, ratings = np.concatenate([flows, -flows]), np.tile(test.rating[line, c], 2)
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
