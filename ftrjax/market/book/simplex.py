"""HiGHS's simplex method on the limits and the tiers that matter, which come in as needed."""

from collections.abc import Callable

import highspy
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import qr

from ftrjax.grid.security import Numbers
from ftrjax.market.book.auction import TOLERANCE, Auction, ByTier

MOST_ROUNDS = 1000
_OPTIONS: dict[str, str | float] = {
    "presolve": "off",
    "simplex_scale_strategy": 0,  # shift factors are at most about 1, and tiny ones would mislead
    "simplex_dual_edge_weight_strategy": 1,  # Devex, which costs nothing to start at any basis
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

    def start_near(self, margin: ByTier, shadow: Float[np.ndarray, " R"]) -> None:
        """Begin at the basis that these margins and shadow prices suggest, with no move."""
        rows = np.flatnonzero(shadow > self.room(self.limits))
        inside = np.minimum(-self.low, self.high)[self.tiers]
        columns = np.flatnonzero(inside > np.abs(margin[self.tiers]))
        if not len(rows) or not len(columns):
            return
        matrix = self.auction.matrix(self.limits[rows], self.tiers[columns])
        triangle, order = qr(matrix * np.sqrt(inside[columns]), mode="r", pivoting=True)
        order = order[: np.sum(np.abs(triangle.diagonal()) > 1e-8 * np.abs(triangle[0, 0]))]
        if not len(order):
            return
        held = qr(matrix[:, order].T * np.sqrt(shadow[rows]), mode="r", pivoting=True)[1]
        status, basis = highspy.HighsBasisStatus, highspy.HighsBasis()
        by_tier = [
            status.kUpper if x else status.kLower for x in (self.high < -self.low)[self.tiers]
        ]
        by_limit = [status.kBasic] * len(self.limits)
        for column, row in zip(columns[order], rows[held], strict=False):
            by_tier[column], by_limit[row] = status.kBasic, status.kUpper
        basis.col_status, basis.row_status = by_tier, by_limit
        self.highs.setBasis(basis)

    def change(self, low: ByTier, high: ByTier, room: Room) -> None:
        """Go on from this basis to a program with other bounds."""
        self.low, self.high, self.room = low, high, room
        columns = np.arange(len(self.tiers), dtype=np.int32)
        self.highs.changeColsBounds(len(columns), columns, low[self.tiers], high[self.tiers])
        for row, most in enumerate(room(self.limits)):
            self.highs.changeRowBounds(row, -np.inf, most)

    def solve(self, violated: Callable[[ByTier, Numbers], Numbers], margin: ByTier) -> bool:
        """Whether it ends with no limit `violated` by the move and no tier that would gain.

        `margin` is a guess of each tier's.
        """
        for _ in range(MOST_ROUNDS):
            most = max(len(self.tiers), 64)
            if not self._run():
                if not len(tiers := self._relieving(margin)):
                    return False
                self.add_tiers(tiers[: most // 8])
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

    def _relieving(self, margin: ByTier) -> np.ndarray:
        """Tiers that could relieve limits which those in cannot meet, the cheapest relief first."""
        _, has_ray, ray = self.highs.getDualRay()  # type: ignore[attr-defined]
        pull = self.auction.value - self.auction.margins(self.limits, np.abs(ray)) if has_ray else 0
        relief = np.maximum(pull * (self.low < 0), -pull * (self.high > 0)) + TOLERANCE
        waiting = np.setdiff1d(np.arange(len(margin)), self.tiers)
        return waiting[np.argsort((np.abs(margin) / relief)[waiting], kind="stable")]

    def _run(self) -> bool:
        endings = (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible)
        # Perturbed costs lead far from a good start, but end a stall, as a cold start may.
        for perturbation, patience in ((0.0, 10), (1.0, 100), (1.0, 1000)):
            self.highs.setOptionValue("dual_simplex_cost_perturbation_multiplier", perturbation)
            self.highs.setOptionValue("simplex_iteration_limit", patience * (len(self.limits) + 50))
            self.highs.run()
            if self.highs.getModelStatus() in endings:
                break
            if perturbation:
                self.highs.clearSolver()
        if self.highs.getModelStatus() != endings[0]:
            return False
        solution = self.highs.getSolution()
        self.move = np.zeros(len(self.low))
        self.move[self.tiers] = solution.col_value
        self.shadow = np.maximum(-np.array(solution.row_dual, float), 0.0)
        return True
