"""The forward auction's limits, on the host: those of a grid, or rows that a user lists.

Shapes: K rights, R listed limits, n limits asked about.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float

from ftrjax.grid import limits as grid_limits
from ftrjax.grid.limits import LimitIds, LimitRows
from ftrjax.market.forward.types import ForwardMarket

MOST_AT_ONCE = 64  # violated limits to report, since the worst few tend to settle the others

Holdings = Float[np.ndarray, " K"]  # MW


@runtime_checkable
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
    """A view of a grid's `Limits`. Its first `rights` products are on sale, and any others held."""

    grid: grid_limits.Limits
    rights: int

    def violated(self, holdings: Holdings, tolerance: float, known: LimitIds) -> LimitIds:
        by_product = np.pad(holdings, (0, self.grid.products.size - self.rights))
        if self.grid.flows.near is not None:  # a large grid may have too many violated to list
            return self.grid.violated(by_product, tolerance, known)[:MOST_AT_ONCE]
        slacks = self.grid.slacks(by_product, under=-tolerance)
        worst = _worst_first(slacks.ids, slacks.mw, known)
        return self.grid.one_for_each_flow(worst)[:MOST_AT_ONCE]

    def rows(self, ids: LimitIds) -> LimitRows:
        use = self.grid.use(ids, np.arange(self.rights))
        return LimitRows(use=use, room_mw=self.grid.room(ids))

    def posed(self, market: ForwardMarket, ids: LimitIds, size: int) -> ForwardMarket:
        """The market with these limits, and then with empty rows up to `size`."""
        padding = (0, size - len(ids))
        held_use = None
        if self.grid.held_mw.any():
            held_use = np.pad(self.grid.used_mw(ids, self.grid.held_mw), padding)
        return market._replace(
            use=np.pad(self.rows(ids).use, [padding, (0, 0)]),
            limit_mw=np.pad(self.grid.ratings(ids), padding, constant_values=np.inf),
            held_use=held_use,
        )


def _worst_first(ids: LimitIds, slack: Float[np.ndarray, " n"], known: LimitIds) -> LimitIds:
    """The `ids` that are not `known`, by rising slack."""
    ordered = ids[np.argsort(slack, kind="stable")]
    return ordered[~np.isin(ordered, known)]
