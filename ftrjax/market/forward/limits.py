"""The forward auction's limits, on the host: those of a grid, or rows that a user lists.

Shapes: K rights, R listed limits, n limits asked about.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ftrjax.grid import limits as grid_limits
from ftrjax.grid.limits import LimitIds, LimitRows

MOST_AT_ONCE = 64  # violated limits to report, since the worst few tend to settle the others

Holdings = Float[np.ndarray, " K"]  # MW


class Limits(Protocol):
    """Every limit of an auction, by id: `use @ holdings <= room_mw`."""

    def violated(self, holdings: Holdings, tolerance: float, known: LimitIds) -> LimitIds:
        """Some of those violated by more than `tolerance` MW and not yet `known`, worst first."""

    def rows(self, ids: LimitIds) -> LimitRows:
        """Their use, and their MW on sale."""


class ListedLimits(NamedTuple):
    """Limits that are given row by row. A limit's id is its row."""

    use: Float[np.ndarray, "R K"]
    limit_mw: Float[np.ndarray, " R"]

    def violated(self, holdings: Holdings, tolerance: float, known: LimitIds) -> LimitIds:
        slack = self.limit_mw - self.use @ holdings
        ids = np.flatnonzero(slack < -tolerance)
        return _worst_first(ids, slack[ids], known)[:MOST_AT_ONCE]

    def rows(self, ids: LimitIds) -> LimitRows:
        return LimitRows(use=self.use[ids], room_mw=self.limit_mw[ids])


class GridLimits(NamedTuple):
    """A view of a grid's `Limits`, whose products are the rights on sale."""

    grid: grid_limits.Limits

    def violated(self, holdings: Holdings, tolerance: float, known: LimitIds) -> LimitIds:
        slacks = self.grid.slacks(holdings, under=-tolerance)
        worst = _worst_first(slacks.ids, slacks.mw, known)
        return self.grid.one_for_each_flow(worst)[:MOST_AT_ONCE]

    def rows(self, ids: LimitIds) -> LimitRows:
        return self.grid.rows(ids)


def _worst_first(ids: LimitIds, slack: Float[np.ndarray, " n"], known: LimitIds) -> LimitIds:
    """The `ids` that are not `known`, by rising slack."""
    ordered = ids[np.argsort(slack, kind="stable")]
    return ordered[~np.isin(ordered, known)]
