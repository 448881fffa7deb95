"""Find the limits that holdings violate, on the host, without forming every limit's row.

Shapes: L lines, C outages (the first is the intact grid), P paths, K rights.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from ftrjax.market.network.limits import NOISE
from ftrjax.market.network.types import FeasibilityTest

MOST_AT_ONCE = 64
_BLOCK = 8192  # limits whose rows are in memory at once

Numbers = Int[np.ndarray, " n"]  # of limits
Holdings = Float[np.ndarray, " K"]  # MW


def on_sale(rating: Float[np.ndarray, "*limits"], capacity: float) -> Float[np.ndarray, "*limits"]:
    """That share of each rating. No limit stays no limit, even at a share of 0."""
    return np.where(
        np.isfinite(rating), capacity * np.where(np.isfinite(rating), rating, 0), np.inf
    )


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
    """The feasibility test of rights whose points are P paths: obligations, then perhaps options.

    A limit's number is its place in [2 directions, L, C].
    """

    def __init__(self, test: FeasibilityTest, capacity: float, with_options: bool) -> None:
        self.factors, self.outage, self.distribution, self.rating = (np.asarray(x) for x in test)
        self.limit_mw = on_sale(self.rating, capacity)
        self.with_options = with_options

    def places(self, numbers: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """Each limit's direction, +1 or -1, its line, and its place among the outages."""
        reverse, line, outage = np.unravel_index(numbers, (2, *self.limit_mw.shape))
        return 1 - 2 * reverse, line, outage

    def ratings(self, numbers: Numbers) -> Float[np.ndarray, " n"]:
        return self.rating[self.places(numbers)[1:]]

    def rows(self, numbers: Numbers) -> tuple[Float[np.ndarray, "n K"], Float[np.ndarray, " n"]]:
        direction, line, c = self.places(numbers)
        flows = self.factors[line] + self.distribution[line, c, None] * self.factors[self.outage[c]]
        flows = np.where(np.abs(flows) < NOISE, 0.0, direction[:, None] * flows)
        use = np.hstack([flows, np.maximum(flows, 0)]) if self.with_options else flows
        return use, self.limit_mw[line, c]

    def violated(self, holdings: Holdings, tolerance: float, known: Numbers) -> Numbers:
        """At most one for each line and direction, since its other outages are near twins.

        An option's use is (flow + |flow|) / 2, and the triangle inequality bounds |flow| after an
        outage. Only limits that the bound leaves in doubt are worked out.
        """
        paths = self.factors.shape[1]
        half = holdings[paths:] / 2 if self.with_options else np.zeros(paths)
        net, gross = self.factors @ (holdings[:paths] + half), np.abs(self.factors) @ half.clip(0)
        net = net[:, None] + self.distribution * net[self.outage]
        spare = self.limit_mw - gross[:, None] - np.abs(self.distribution) * gross[self.outage]
        doubtful = np.setdiff1d(np.flatnonzero(np.stack([net, -net]) > spare + tolerance), known)
        blocks = map(self.rows, np.array_split(doubtful, 1 + len(doubtful) // _BLOCK))
        excess = np.concatenate([use @ holdings - limit for use, limit in blocks])
        over = doubtful[np.argsort(-excess, kind="stable")[: np.sum(excess > tolerance)]]
        first = np.unique(over // self.limit_mw.shape[1], return_index=True)[1]
        return over[np.sort(first)[:MOST_AT_ONCE]]
