"""HiGHS's simplex method on the limits and the tiers that matter, which come in as needed."""

from collections.abc import Callable

import highspy
import numpy as np
from jaxtyping import Float
from scipy import sparse

from ftrjax.grid.security import Numbers
from ftrjax.market.book.auction import TOLERANCE, Auction, ByTier

MOST_ROUNDS = 1000
_OPTIONS = {
    "presolve": "off",
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
}

Room = Callable[[Numbers], Float[np.ndarray, " n"]]


class Simplex:
    """Maximise `value @ move` for `low <= move <= high`, and a use of each limit up to its `room`.

    A tier that has not come in does not move.
    """

    def __init__(self, auction: Auction, low: ByTier, high: ByTier, room: Room) -> None:
        self.auction, self.low, self.high, self.room = auction, low, high, room
        self.limits, self.tiers = np.zeros((2, 0), int)
        self.move, self.shadow = np.zeros(len(low)), np.zeros(0)
        self.highs = highspy.Highs()
        self.highs.silent()
        for option, value in _OPTIONS.items():
            self.highs.setOptionValue(option, value)

    def add_limits(self, limits: Numbers) -> None:
        rows = sparse.csr_array(self.auction.matrix(limits, self.tiers))
        bounds = np.full(len(limits), -np.inf), self.room(limits)
        self.highs.addRows(
            len(limits), *bounds, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )
        self.limits = np.append(self.limits, limits)

    def add_tiers(self, tiers: np.ndarray) -> None:
        columns = sparse.csc_array(self.auction.matrix(self.limits, tiers))
        terms = -self.auction.value[tiers], self.low[tiers], self.high[tiers]
        entries = columns.nnz, columns.indptr[:-1], columns.indices, columns.data
        self.highs.addCols(len(tiers), *terms, *entries)
        self.tiers = np.append(self.tiers, tiers)

    def change(self, low: ByTier, high: ByTier, room: Room) -> None:
        """Go on from this basis to a program with other bounds."""
        self.low, self.high, self.room = low, high, room
        columns = np.arange(len(self.tiers), dtype=np.int32)
        self.highs.changeColsBounds(len(columns), columns, low[self.tiers], high[self.tiers])
        for row, most in enumerate(room(self.limits)):
            self.highs.changeRowBounds(row, -np.inf, most)

    def solve(self, violated: Callable[[ByTier, Numbers], Numbers], queue: np.ndarray) -> bool:
        """Whether it ends with no limit `violated` by the move and no tier that would gain.

        If the tiers that are in cannot meet the limits, more come from the head of the `queue`.
        """
        for _ in range(MOST_ROUNDS):
            most = max(len(self.tiers), 64)
            if not self._run():
                if not len(waiting := queue[~np.isin(queue, self.tiers)]):
                    return False
                self.add_tiers(waiting[:most])
                continue
            margin = self.auction.margins(self.limits, self.shadow)
            gain = np.maximum(margin * (self.high > 0), -margin * (self.low < 0))
            gain[self.tiers] = 0.0
            if count := int(np.sum(gain > TOLERANCE)):
                self.add_tiers(np.argsort(-gain, kind="stable")[: min(count, most)])
            elif len(limits := violated(self.move, self.limits)):
                self.add_limits(limits[: max(len(self.limits), 64)])
            else:
                return True
        return False

    def _run(self) -> bool:
        endings = (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible)
        self.highs.run()
        if self.highs.getModelStatus() not in endings:  # a warm start can lose accuracy
            self.highs.clearSolver()
            self.highs.run()
        if self.highs.getModelStatus() != endings[0]:
            return False
        solution = self.highs.getSolution()
        self.move = np.zeros(len(self.low))
        self.move[self.tiers] = solution.col_value
        self.shadow = np.maximum(-np.array(solution.row_dual, float), 0.0)
        return True
