"""Drop the limits that others imply, on the host.

Among limits `row @ x <= 1` on `x >= 0`, a row is redundant if a mix of the others *covers* it. By
duality that is so when the optimum of this linear program is at most 1:

    minimise  sum(weights),  subject to  weights @ other rows >= row,  weights >= 0

Shapes: V variables.
"""

from typing import NamedTuple

import highspy
import numpy as np
from jaxtyping import Bool, Float, Int

from ftrjax.grid.limits.products import NOISE

_SAME = 1e-9  # the relative difference under which one limit stands for another
_UNBOUNDED = 1e30  # finite, so that a coefficient of 0 times it is 0


class _Cover(NamedTuple):
    total_weight: float  # inf if no mix of the rows covers
    weights: Float[np.ndarray, " kept"]


class RedundancyFilter:
    """Takes rows in batches, and keeps those that the rows kept so far do not imply."""

    def __init__(self, variables: int) -> None:
        self._variables = np.arange(variables, dtype=np.int32)
        self._kept = np.zeros((0, variables))
        self._most = np.full(variables, _UNBOUNDED)  # that each variable can be, within those rows
        self._unit = 0.0  # the first batch's largest entry, which brings HiGHS's numbers near 1
        self._highs = highspy.Highs()
        self._highs.silent()
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("primal_feasibility_tolerance", _SAME)
        self._highs.setOptionValue("dual_feasibility_tolerance", _SAME)
        lower = np.zeros(variables)
        upper = np.full(variables, np.inf)
        self._highs.addRows(variables, lower, upper, 0, [], [], [])

    def add(self, rows: Float[np.ndarray, "rows V"]) -> Int[np.ndarray, " kept"]:
        """Keep the `rows` that are not implied, and return their indices."""
        if not self._unit:
            self._unit = np.abs(rows).max(initial=0.0)
        if self._unit:
            rows = rows / self._unit

        positive = np.maximum(rows, 0)
        waiting = np.flatnonzero(positive @ self._most > 1)
        waiting = waiting[np.argsort(-positive[waiting].sum(axis=1), kind="stable")]
        kept = []
        while waiting.size:
            index = waiting[0]
            waiting = waiting[1:]
            cover = self._least_cover(rows[index])
            if cover.total_weight > 1 + _SAME:
                kept.append(index)
                self._keep(rows[index])
                weight = 1.0
                covered = rows[index]
            else:
                weight = cover.total_weight
                covered = cover.weights @ self._kept
            # The same mix proves similar rows redundant, if the spare weight covers what is left.
            left = np.maximum(rows[waiting] - covered - NOISE, 0) @ self._most
            waiting = waiting[weight + left > 1 + _SAME]

        if kept:
            bounds = [self._least_cover(row).total_weight for row in np.eye(self._variables.size)]
            self._most = np.minimum(bounds, _UNBOUNDED)
        return np.array(kept, int)

    def needed(self) -> Bool[np.ndarray, " kept"]:
        """Which of the rows that were kept are not implied by those that came later."""
        is_needed = np.ones(len(self._kept), bool)
        for index, row in enumerate(self._kept):
            self._highs.changeColBounds(index, 0.0, 0.0)
            is_needed[index] = self._least_cover(row).total_weight > 1 + _SAME
            if is_needed[index]:
                self._highs.changeColBounds(index, 0.0, np.inf)
        return is_needed

    def _keep(self, row: Float[np.ndarray, " V"]) -> None:
        self._kept = np.vstack([self._kept, row])
        self._highs.addCol(1.0, 0.0, np.inf, self._variables.size, self._variables, row)

    def _least_cover(self, row: Float[np.ndarray, " V"]) -> _Cover:
        for variable, least in enumerate(row):
            self._highs.changeRowBounds(variable, least, np.inf)
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return _Cover(total_weight=np.inf, weights=np.zeros(0))
        weights = np.array(self._highs.getSolution().col_value)
        return _Cover(total_weight=weights.sum(), weights=weights)
