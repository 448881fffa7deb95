"""HiGHS's dual simplex method, with row and column generation.

The program that HiGHS sees has only some of the limits and tiers. A limit is added when it is
violated, and a tier when its reduced cost shows that moving it would gain.

Shapes: T tiers, R limits in the working set. Amounts are in the units of the `Program`.
"""

from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse
from scipy.linalg import qr

from ftrjax.grid.limits import LimitIds, generate_rows
from ftrjax.market.book.program import TOLERANCE, ByLimit, Program, SomeTiers
from ftrjax.market.book.tiers import ByTier

MOST_ROUNDS = 1000
FIRST_BATCH = 64  # limits or tiers to add in a round; once there are more, they may double
DOUBLES_OF_AN_ENTRY = 8  # of the matrix, in its copies here and in HiGHS
INDEPENDENT = 1e-8  # of the largest pivot, under which a column depends on those before it

_OPTIONS: dict[str, str | float] = {
    "presolve": "off",
    "simplex_scale_strategy": 0,  # shift factors are at most about 1, and tiny ones would mislead
    "simplex_dual_edge_weight_strategy": 1,  # Devex, which costs nothing to start at any basis
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
}


class _Attempt(NamedTuple):
    perturbs_costs: bool
    pivots_per_limit: int


# Perturbed costs lead far from a good start, so they come second. But they end a stall.
_ATTEMPTS = (
    _Attempt(perturbs_costs=False, pivots_per_limit=10),
    _Attempt(perturbs_costs=True, pivots_per_limit=100),
    _Attempt(perturbs_costs=True, pivots_per_limit=1000),
)

Room = Callable[[LimitIds], ByLimit]
Violated = Callable[[ByTier, LimitIds], LimitIds]


class Simplex:
    """Maximise `value @ move` for `low <= move <= high`, and a use of each limit up to its `room`.

    A tier that has not been added does not move. After `solve`, the answer is `move`, with a
    `shadow_price` for each limit in `ids`.
    """

    def __init__(self, program: Program, low: ByTier, high: ByTier, room: Room) -> None:
        self.program = program
        self.ids = np.zeros(0, int)
        self.move = np.zeros(len(low))
        self.shadow_price = np.zeros(0)
        self._low = low
        self._high = high
        self._room = room
        self._tiers = np.zeros(0, int)
        self._margin = program.value  # the latest estimate of each tier's
        self._highs = highspy.Highs()
        self._highs.silent()
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)

    def add_limits(self, ids: LimitIds) -> None:
        self._make_room(len(self.ids) + len(ids), entries=len(ids) * len(self._tiers))
        rows = sparse.csr_array(self.program.use(ids, self._tiers))
        lower = np.full(len(ids), -np.inf)
        upper = self._room(ids)
        starts = rows.indptr[:-1]
        self._highs.addRows(len(ids), lower, upper, rows.nnz, starts, rows.indices, rows.data)
        self.ids = np.append(self.ids, ids)

    def add_tiers(self, tiers: SomeTiers) -> None:
        self._make_room(len(self.ids), entries=len(self.ids) * len(tiers))
        columns = sparse.csc_array(self.program.use(self.ids, tiers))
        self._highs.addCols(
            len(tiers),
            -self.program.value[tiers],
            self._low[tiers],
            self._high[tiers],
            columns.nnz,
            columns.indptr[:-1],
            columns.indices,
            columns.data,
        )
        self._tiers = np.append(self._tiers, tiers)

    def crash_basis(self, margin: ByTier, shadow_price: ByLimit) -> None:
        """Begin at the basis that an interior point with these margins and shadow prices suggests.

        Of each complementary pair, the larger is taken to be the one that is not 0. QR with column
        pivoting then picks independent tiers, and as many independent limits for them to meet.
        """
        rows = np.flatnonzero(shadow_price > self._room(self.ids))
        inside = np.minimum(-self._low, self._high)[self._tiers]
        columns = np.flatnonzero(inside > np.abs(margin[self._tiers]))
        if not len(rows) or not len(columns):
            return

        use = self.program.use(self.ids[rows], self._tiers[columns])
        triangle, column_order = qr(use * np.sqrt(inside[columns]), mode="r", pivoting=True)
        pivots = np.abs(triangle.diagonal())
        rank = int(np.sum(pivots > INDEPENDENT * pivots[0]))
        if not rank:
            return
        basic = column_order[:rank]
        _, row_order = qr(use[:, basic].T * np.sqrt(shadow_price[rows]), mode="r", pivoting=True)
        self._set_basis(basic_columns=columns[basic], binding_rows=rows[row_order[:rank]])

    def change_bounds(self, low: ByTier, high: ByTier, room: Room) -> None:
        """Go on from this basis to a program with other bounds."""
        self._low = low
        self._high = high
        self._room = room
        columns = np.arange(len(self._tiers), dtype=np.int32)
        self._highs.changeColsBounds(len(columns), columns, low[self._tiers], high[self._tiers])
        for row, upper in enumerate(room(self.ids)):
            self._highs.changeRowBounds(row, -np.inf, upper)

    def solve(self, violated: Violated, margin: ByTier) -> bool:
        """Whether it ends with no limit `violated` by the move and no tier that would gain.

        `margin` is an estimate of each tier's.
        """
        self._margin = margin

        def worst_violated(move: ByTier, known: LimitIds) -> LimitIds:
            return violated(move, known)[: max(len(known), FIRST_BATCH)]

        move, _ = generate_rows(self._generate_columns, worst_violated, self.ids, MOST_ROUNDS)
        return move is not None

    def _make_room(self, working_set: int, entries: int) -> None:
        self.program.make_room(working_set, DOUBLES_OF_AN_ENTRY * entries)

    def _generate_columns(self, working_set: LimitIds) -> ByTier | None:
        """The best move of all the tiers, within a working set of limits."""
        new = working_set[len(self.ids) :]
        if len(new):
            self.add_limits(new)
        for _ in range(MOST_ROUNDS):
            batch = max(len(self._tiers), FIRST_BATCH)
            if self._run():
                self._margin = self.program.margins(self.ids, self.shadow_price)
                tiers = self._gaining_tiers()[:batch]
                if not len(tiers):
                    return self.move
            else:
                tiers = self._relieving_tiers()[: batch // 8]  # a few are usually enough
                if not len(tiers):
                    return None
            self.add_tiers(tiers)
        return None

    def _gaining_tiers(self) -> SomeTiers:
        """The tiers left out that would gain by moving, those that gain most first."""
        gain_by_rising = self._margin * (self._high > 0)
        gain_by_falling = -self._margin * (self._low < 0)
        gain = np.maximum(gain_by_rising, gain_by_falling)
        gain[self._tiers] = 0.0
        gaining = np.flatnonzero(gain > TOLERANCE)
        return gaining[np.argsort(-gain[gaining], kind="stable")]

    def _relieving_tiers(self) -> SomeTiers:
        """The tiers left out, by how cheaply they relieve the limits that cannot be met without.

        Those limits are the ones in HiGHS's proof of infeasibility, the Farkas ray.
        """
        _, has_ray, ray = self._highs.getDualRay()  # type: ignore[attr-defined]
        load = np.zeros(len(self._margin))
        if has_ray:
            load = self.program.value - self.program.margins(self.ids, np.abs(ray))
        relief = np.maximum(load * (self._low < 0), -load * (self._high > 0))
        cost_of_relief = np.abs(self._margin) / (relief + TOLERANCE)
        left_out = np.setdiff1d(np.arange(len(self._margin)), self._tiers)
        return left_out[np.argsort(cost_of_relief[left_out], kind="stable")]

    def _set_basis(self, basic_columns: np.ndarray, binding_rows: np.ndarray) -> None:
        """The other tiers go to their nearer bounds, and the other limits' slacks are basic."""
        status = highspy.HighsBasisStatus
        is_nearly_full = (self._high < -self._low)[self._tiers]
        by_column = [status.kUpper if is_full else status.kLower for is_full in is_nearly_full]
        by_row = [status.kBasic] * len(self.ids)
        for column, row in zip(basic_columns, binding_rows, strict=True):
            by_column[column] = status.kBasic
            by_row[row] = status.kUpper
        basis = highspy.HighsBasis()
        basis.col_status = by_column
        basis.row_status = by_row
        self._highs.setBasis(basis)

    def _run(self) -> bool:
        """Whether HiGHS solves the program on the limits and tiers that it has."""
        highs = self._highs
        status = highspy.HighsModelStatus
        for attempt in _ATTEMPTS:
            perturbation = float(attempt.perturbs_costs)
            most_pivots = attempt.pivots_per_limit * (len(self.ids) + 50)
            highs.setOptionValue("dual_simplex_cost_perturbation_multiplier", perturbation)
            highs.setOptionValue("simplex_iteration_limit", most_pivots)
            highs.run()
            if highs.getModelStatus() in (status.kOptimal, status.kInfeasible):
                break
            if attempt.perturbs_costs:
                highs.clearSolver()  # so that the next attempt starts cold
        if highs.getModelStatus() != status.kOptimal:
            return False

        solution = highs.getSolution()
        self.move = np.zeros(len(self._low))
        self.move[self._tiers] = solution.col_value
        self.shadow_price = np.maximum(-np.array(solution.row_dual, float), 0.0)
        return True
