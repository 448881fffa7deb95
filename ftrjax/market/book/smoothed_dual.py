"""Newton's method on the shadow prices of a book whose tiers fill gradually.

A tier's fraction filled rises from 0 to 1 as its margin, `value - price`, rises from 0 to `ramp`.
That is the optimum of

    maximise    sum(width * (value * x - ramp * x**2 / 2))
    subject to  rows @ totals @ (width * x) <= room,  0 <= x <= 1

so the tiers drop out, and the dual is a convex function of the R shadow prices alone. Each price
times its limit's slack is held at a small number, which keeps both positive. `totals` [Z, n] is
sparse and `rows` [R, Z] dense, so a step costs a few products of R by Z matrices.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import cho_solve

MOST_STEPS = 100
LEAST_LEFT = 0.02  # the share of a price or a slack that one step must leave

ByLimit = Float[np.ndarray, " R"]
ByTier = Float[np.ndarray, " n"]


class SmoothedDual(NamedTuple):
    value: ByTier
    width: ByTier
    totals: sparse.csc_array  # only its first `coupled` rows have tiers in common
    coupled: int
    rows: Float[np.ndarray, "R Z"]
    room: ByLimit
    ramp: float

    def filled(self, shadow: ByLimit) -> ByTier:
        return self._fractions(self._margins(shadow)) * self.width

    def slack(self, filled: ByTier) -> ByLimit:
        return self.room - self.rows @ (self.totals @ filled)

    def solve(self, shadow: ByLimit, product: float, tolerance: float) -> ByLimit:
        """From positive prices to those that times their slacks are `product`.

        It ends when no slack is off by more than `tolerance` of its room, or when steps gain no more.
        """
        margin, slack = self._margins(shadow), None
        for _ in range(MOST_STEPS):
            actual = self.slack(self._fractions(margin) * self.width)
            slack = np.maximum(np.abs(actual), product / shadow) if slack is None else slack
            target = max(product, 0.1 * float(np.mean(slack * shadow)))
            allowed = tolerance * (1 + np.abs(self.room))
            if target == product and np.all(np.abs(actual - slack) < allowed + slack / 2):
                break
            try:
                # Not SciPy's, whose pool of threads would fight with that of the products.
                factor = np.linalg.cholesky(self._hessian(margin, slack / shadow)).T, False
            except np.linalg.LinAlgError:
                break
            step = cho_solve(factor, target / shadow - actual, check_finite=False)
            if (found := self._line_search(shadow, margin, step, target)) is None:
                break
            slack = np.maximum((target - slack * step) / shadow, LEAST_LEFT * slack)
            shadow, margin = found
        return shadow

    def _margins(self, shadow: ByLimit) -> ByTier:
        return self.value - (shadow @ self.rows) @ self.totals

    def _fractions(self, margin: ByTier) -> ByTier:
        return np.clip(margin / self.ramp, 0, 1)

    def _hessian(self, margin: ByTier, diagonal: ByLimit) -> Float[np.ndarray, "R R"]:
        """Only tiers on their ramp respond to a price."""
        on_ramp = np.flatnonzero((margin > 0) & (margin < self.ramp))
        totals = self.totals[:, on_ramp] @ sparse.diags_array(
            np.sqrt(self.width[on_ramp] / self.ramp)
        )
        inner, joint = totals @ totals.T, self.rows[:, : self.coupled]
        apart = self.coupled + np.flatnonzero(inner.diagonal()[self.coupled :])
        separate = self.rows[:, apart] * np.sqrt(inner.diagonal()[apart])
        matrix = joint @ inner[: self.coupled, : self.coupled].toarray() @ joint.T
        matrix += separate @ separate.T
        own = np.diag_indices(len(matrix))  # a little more keeps dependent rows solvable
        matrix[own] += diagonal + 1e-12 * matrix[own]
        return matrix

    def _line_search(
        self, shadow: ByLimit, margin: ByTier, step: ByLimit, target: float
    ) -> tuple[ByLimit, ByTier] | None:
        """The first of ever shorter steps that lowers the dual, with its margins."""
        before = self._fractions(margin)
        for length in 0.5 ** np.arange(40):
            new = np.maximum(shadow + length * step, LEAST_LEFT * shadow)
            change = -((new - shadow) @ self.rows) @ self.totals
            after = self._fractions(margin + change)
            surplus = after * change + (after - before) * (
                margin - self.ramp * (after + before) / 2
            )
            barrier = target * np.log1p((new - shadow) / shadow).sum()
            if self.room @ (new - shadow) + self.width @ surplus - barrier < 0:
                return new, margin + change
        return None
