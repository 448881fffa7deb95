"""Find the limits that holdings violate, on the host, without forming every limit's row.

Shapes: P paths, K rights.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ftrjax.grid.security import GridTest, Numbers, on_sale

MOST_AT_ONCE = 64
_BLOCK = 8192  # limits whose rows are in memory at once

Holdings = Float[np.ndarray, " K"]  # MW


class Limits(Protocol):
    """Every limit of an auction, by number: `use @ holdings <= limit_mw`."""

    def violated(self, holdings: Holdings, tolerance: float, known: Numbers) -> Numbers:
        """Some of those violated by more than `tolerance` MW and not yet `known`, worst first."""

    def rows(self, numbers: Numbers) -> tuple[Float[np.ndarray, "n K"], Float[np.ndarray, " n"]]:
        """Their use, and their MW on sale."""


class ListedLimits(NamedTuple):
    use: Float[np.ndarray, "R K"]
    limit_mw: Float[np.ndarray, " R"]

    def violated(self, holdings: Holdings, tolerance: float, known: Numbers) -> Numbers:
        excess = self.use @ holdings - self.limit_mw
        excess[known] = 0.0
        over = np.flatnonzero(excess > tolerance)
        return over[np.argsort(-excess[over], kind="stable")[:MOST_AT_ONCE]]

    def rows(self, numbers: Numbers) -> tuple[Float[np.ndarray, "n K"], Float[np.ndarray, " n"]]:
        return self.use[numbers], self.limit_mw[numbers]


class GridLimits:
    """The limits on rights whose points are P paths: obligations, then perhaps options."""

    def __init__(self, test: GridTest, capacity: float, with_options: bool) -> None:
        self.test, self.with_options = test, with_options
        self.limit_mw = on_sale(test.all_ratings(), capacity)

    def rows(self, numbers: Numbers) -> tuple[Float[np.ndarray, "n K"], Float[np.ndarray, " n"]]:
        flows = self.test.rows(numbers)
        use = np.hstack([flows, np.maximum(flows, 0)]) if self.with_options else flows
        return use, self.limit_mw.ravel()[numbers]

    def violated(self, holdings: Holdings, tolerance: float, known: Numbers) -> Numbers:
        """At most one for each line and direction, since its other outages are near twins.

        An option's use is (flow + |flow|) / 2, and the triangle inequality bounds |flow| after an
        outage. Only limits that the bound leaves in doubt are worked out.
        """
        test, paths = self.test, self.test.factors.shape[1]
        half = holdings[paths:] / 2 if self.with_options else np.zeros(paths)
        net, gross = test.factors @ (holdings[:paths] + half), np.abs(test.factors) @ half.clip(0)
        net = net[:, None] + test.moved(net)
        spare = self.limit_mw - gross[:, None] - test.moved(gross, at_most=True)
        doubtful = np.setdiff1d(np.flatnonzero(np.stack([net, -net]) > spare + tolerance), known)
        blocks = map(self.rows, np.array_split(doubtful, 1 + len(doubtful) // _BLOCK))
        excess = np.concatenate([use @ holdings - limit for use, limit in blocks])
        over = doubtful[np.argsort(-excess, kind="stable")[: np.sum(excess > tolerance)]]
        first = np.unique(over // test.shape[2], return_index=True)[1]
        return over[np.sort(first)[:MOST_AT_ONCE]]
