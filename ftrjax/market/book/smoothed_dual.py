"""Newton's method on the shadow prices of a book whose tiers fill gradually.

As a tier's margin m, its value less its price, passes through 0, the fraction filled rises as

    (1 + m / hypot(m, smoothing)) / 2

So the tiers drop out, and the dual is a smooth convex function of the shadow prices alone. A
logarithmic barrier holds each price times its limit's slack at a small number, which keeps both
positive. A step costs one pass over the tiers and a few products of dense R by Z matrices.

Shapes: T tiers, Z totals, R limits. Amounts are in the units of the `Program`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import cho_solve

from ftrjax.grid.limits import LimitIds
from ftrjax.market.book.program import ByLimit, Program
from ftrjax.market.book.tiers import ByTier

MOST_STEPS = 40
BARRIER = 0.02  # the product of each price and its slack at the end, in smoothings
CENTERING = 0.1  # until then, a step aims at this share of the present mean product
LEAST_LEFT = 0.02  # the share of a price or a slack that one step must leave
STEP_LENGTHS = 0.4 ** np.arange(25)  # those that the line search tries
DENSE_ENOUGH = 0.05  # the share of nonzeros from which a matrix multiplies faster as an array
ROWS_AT_ONCE = 128
EVERY_TIER = slice(None)


class SmoothedDual(NamedTuple):
    """The dual of a `program` on a working set of limits."""

    program: Program
    rows: Float[np.ndarray, "R Z"]
    room: ByLimit
    smoothing: float

    @classmethod
    def of(cls, program: Program, ids: LimitIds, smoothing: float) -> "SmoothedDual":
        # A Newton step has three arrays of the size of the rows, and three of that of its matrix.
        program.make_room(len(ids), 3 * len(ids) * (program.totals.shape[0] + len(ids)))
        rows = program.use_by_totals(ids)
        return cls(program=program, rows=rows, room=program.room(ids), smoothing=smoothing)

    def margins(self, shadow_price: ByLimit) -> ByTier:
        return self.program.value - (shadow_price @ self.rows) @ self.program.totals

    def filled(self, margin: ByTier) -> ByTier:
        return self.program.width * (1 + margin / self._hypot(margin)) / 2

    def slack(self, x: ByTier) -> ByLimit:
        return self.room - self.rows @ (self.program.totals @ x)

    def solve(self, shadow_price: ByLimit) -> ByLimit:
        """From positive prices to nearly optimal ones, or as far as the steps gain.

        As in a primal-dual method, the slacks are variables of their own. They stay positive, and
        come to agree with the true slacks, which may be negative on the way.
        """
        last_barrier = BARRIER * self.smoothing
        margin = self.margins(shadow_price)
        true_slack = self.slack(self.filled(margin))
        slack = np.maximum(np.abs(true_slack), last_barrier / shadow_price)
        for _ in range(MOST_STEPS):
            barrier = max(last_barrier, CENTERING * float(np.mean(slack * shadow_price)))
            slacks_agree = np.all(np.abs(true_slack - slack) < self.smoothing + slack / 2)
            if barrier == last_barrier and slacks_agree:
                break
            try:
                solve = self.newton_solver(
                    EVERY_TIER, self._fill_slope(margin), slack / shadow_price
                )
            except np.linalg.LinAlgError:
                break
            step = solve(barrier / shadow_price - true_slack)
            found = self._line_search(shadow_price, margin, step, barrier)
            if found is None:
                break
            slack = np.maximum((barrier - slack * step) / shadow_price, LEAST_LEFT * slack)
            shadow_price, margin = found
            true_slack = self.slack(self.filled(margin))
        return shadow_price

    def newton_solver(
        self, tiers: np.ndarray | slice, fill_slope: np.ndarray, diagonal: ByLimit
    ) -> Callable[[ByLimit], ByLimit]:
        """A solver of the normal equations for a change in the shadow prices, by Cholesky's method.

        Their matrix is `use @ diag(fill_slope) @ use.T + diag(diagonal)`, where `fill_slope` is how
        fast each of the `tiers` fills as its margin rises.
        """
        program = self.program
        by_product = np.bincount(
            program.tiers.product[tiers], fill_slope, program.limits.products.size
        )
        moving = np.flatnonzero(by_product > 1e-16 * by_product.max())
        weighted = program.product_totals[:, moving] @ sparse.diags_array(
            np.sqrt(by_product[moving])
        )
        by_totals = weighted @ weighted.T

        # The injections have products in common, but each option is a total by itself.
        injections = slice(program.injection_count)
        between_points = by_totals[injections, injections]
        if between_points.nnz > DENSE_ENOUGH * program.injection_count**2:
            between_points = between_points.toarray()
        own_slope = by_totals.diagonal()
        options = injections.stop + np.flatnonzero(own_slope[injections.stop :] > 0)
        option_rows = self.rows.take(options, axis=1)
        option_rows *= np.sqrt(own_slope[options])
        matrix = option_rows @ option_rows.T

        # Cholesky's method reads only the lower triangle, which is half of the work.
        injection_rows = self.rows[:, injections]
        for first in range(0, len(matrix), ROWS_AT_ONCE):
            some = slice(first, first + ROWS_AT_ONCE)
            weighted_rows = between_points @ injection_rows[some].T
            matrix[first:, some] += injection_rows[first:] @ weighted_rows

        # A little more on the diagonal keeps dependent rows solvable.
        on_diagonal = np.diag_indices(len(matrix))
        matrix[on_diagonal] += diagonal + 1e-12 * matrix[on_diagonal]
        # NumPy factorises, since SciPy's pool of threads would compete with that of the products.
        upper = np.linalg.cholesky(matrix).T
        return lambda right: cho_solve((upper, False), right, check_finite=False)

    def _hypot(self, margin: ByTier) -> ByTier:
        """As `np.hypot`, which is several times slower."""
        return np.sqrt(margin * margin + self.smoothing**2)

    def _fill_slope(self, margin: ByTier) -> ByTier:
        """The derivative of `filled`."""
        hypot = self._hypot(margin)
        return self.program.width * self.smoothing**2 / (2 * hypot * hypot * hypot)

    def _objective(self, shadow_price: ByLimit, margin: ByTier, barrier: float) -> float:
        surplus = self.program.width @ (margin + self._hypot(margin)) / 2
        return self.room @ shadow_price + surplus - barrier * np.log(shadow_price).sum()

    def _line_search(
        self, shadow_price: ByLimit, margin: ByTier, step: ByLimit, barrier: float
    ) -> tuple[ByLimit, ByTier] | None:
        """Backtrack to the first step that lowers the objective. Gives its prices and margins."""
        before = self._objective(shadow_price, margin, barrier)
        for length in STEP_LENGTHS:
            tried = np.maximum(shadow_price + length * step, LEAST_LEFT * shadow_price)
            tried_margin = self.margins(tried)
            if self._objective(tried, tried_margin, barrier) < before:
                return tried, tried_margin
        return None
