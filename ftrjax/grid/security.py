"""What an auction's feasibility test covers: the outages that it withstands, and its interfaces.

Shapes: L lines, I interfaces, M = L + I monitored flows, P points, C states (the intact grid, then
each outage), K lines out in all those states together. A limit's *number* is its place in
[2 directions, M, C].
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ftrjax.grid.case import Case
from ftrjax.grid.outages import joint_outage, outage_factors
from ftrjax.grid.types import Grid

NOISE = 1e-11  # a use under this is rounding, and must not shut a right out of a full line

Numbers = Int[np.ndarray, " n"]  # of limits


class Interface(NamedTuple):
    """A limit on a weighted sum of the intact grid's flows."""

    lines: Int[np.ndarray, " k"]
    factors: Float[np.ndarray, " k"]
    limit_mw: float
    reverse_limit_mw: float


class Ratings(NamedTuple):
    """The MW that an auction holds each line to; inf for none."""

    intact: Float[np.ndarray, " L"]
    after_outage: Float[np.ndarray, " L"]


@dataclass(frozen=True)
class Security:
    """As the study or the command gives it. Lines are indices."""

    single: Int[np.ndarray, " outages"] = field(default_factory=lambda: np.zeros(0, int))
    contingencies: Mapping[str, Int[np.ndarray, " k"]] = field(default_factory=dict)
    interfaces: Mapping[str, Interface] = field(default_factory=dict)
    ratings: Ratings | None = None  # in place of the grid's own

    def ratings_of(self, grid: Grid) -> Ratings:
        if self.ratings is None:
            return Ratings(np.asarray(grid.rating), np.asarray(grid.outage_rating))
        return Ratings(*(np.where(grid.line_in_service, each, np.inf) for each in self.ratings))


@dataclass(frozen=True, eq=False)
class GridTest:
    """Every limit on rights between P points, on the host and in factored form.

    In state c, a flow is the intact grid's plus `distribution[:, k] * flow[tripped[k]]` for each k
    that `members[c]` lists.
    """

    factors: Float[np.ndarray, "M P"]
    tripped: Int[np.ndarray, " K"]
    distribution: Float[np.ndarray, "M K"]
    members: sparse.csr_array  # [C, K]
    rating: Float[np.ndarray, "2 M"]  # MW in the intact grid, forward and in reverse; inf for none
    outage_rating: Float[np.ndarray, " M"]
    names: tuple[str, ...]  # [C] of the contingencies that have one
    interfaces: tuple[str, ...]  # [I]
    skipped: list[int | str]  # outages that would split the grid: a line from 1, or a name

    @property
    def shape(self) -> tuple[int, int, int]:
        return 2, len(self.factors), len(self.names)

    @property
    def first_out(self) -> Int[np.ndarray, " C"]:
        """The first line that each state has out, or -1."""
        return np.r_[-1, self.tripped[self.members.indptr[1:-1]]]

    def places(self, numbers: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """Each limit's direction, +1 or -1, its monitored flow and its state."""
        reverse, flow, state = np.unravel_index(numbers, self.shape)
        return 1 - 2 * reverse, flow, state

    def ratings(self, numbers: Numbers) -> Float[np.ndarray, " n"]:
        reverse, flow, state = np.unravel_index(numbers, self.shape)
        return np.where(state == 0, self.rating[reverse, flow], self.outage_rating[flow])

    def rows(self, numbers: Numbers) -> Float[np.ndarray, "n P"]:
        """The limits' directed shift factors."""
        rows = self.weights(numbers) @ self.factors
        rows[np.abs(rows) < NOISE] = 0.0
        return rows

    def weights(self, numbers: Numbers) -> sparse.csr_array:
        """[n, M] each limit's directed flow, as a sum of the intact grid's."""
        direction, flow, state = self.places(numbers)
        limit, k = self.members[state].nonzero()
        values = np.r_[direction, direction[limit] * self.distribution[flow[limit], k]]
        places = np.r_[np.arange(len(flow)), limit], np.r_[flow, self.tripped[k]]
        return sparse.csr_array((values, places), (len(flow), len(self.factors)))

    def moved(
        self, flows: Float[np.ndarray, " M"], onto: slice = slice(None), at_most: bool = False
    ) -> Float[np.ndarray, "onto C"]:
        """What each state adds to the intact `flows`, or `at_most` to flows of that size."""
        moved = self.distribution[onto] * flows[self.tripped]
        moved = np.abs(moved, out=moved) if at_most else moved
        if len(self.tripped) >= len(self.names):
            moved = np.add.reduceat(moved, self.members.indptr[1:-1], axis=1)
        return np.concatenate([np.zeros((len(moved), 1)), moved], axis=1)

    def all_ratings(self, onto: slice = slice(None)) -> Float[np.ndarray, "2 onto C"]:
        after = np.repeat(self.outage_rating[None, onto, None], len(self.names), axis=2)
        ratings = np.concatenate([after, after])
        ratings[..., 0] = self.rating[:, onto]
        return ratings


def build_grid_test(
    grid: Grid, security: Security, points: Float[np.ndarray, "P B"], case: Case | None = None
) -> GridTest:
    """The test for rights between `points`, which are rows of weights by bus.

    `case` is needed only for the outage of a line without reactance.
    """
    single = outage_factors(grid, security.single, case)
    tripped, columns = [single.line], [single.distribution]
    names, skipped = [""] * (1 + len(single.line)), (single.skipped + 1).tolist()
    has_rights = np.count_nonzero(points, axis=0) > 0
    for name, lines in security.contingencies.items():
        if (found := joint_outage(grid, lines, has_rights, case)) is None:
            skipped.append(name)
        elif len(found.line):
            tripped.append(found.line)
            columns.append(found.distribution)
            names.append(name)
    counts = np.r_[0, np.ones(len(single.line), int), [len(each) for each in tripped[1:]]].astype(
        int
    )
    total = int(counts.sum())
    members = sparse.csr_array(
        (np.ones(total), np.arange(total), np.r_[0, np.cumsum(counts)]), (len(counts), total)
    )
    interfaces, factors = security.interfaces.values(), np.asarray(grid.shift_factors) @ points.T
    limits = np.array([each[2:] for each in interfaces], float).reshape(-1, 2).T
    ratings = security.ratings_of(grid)
    return GridTest(
        factors=np.vstack([factors, *(each.factors @ factors[each.lines] for each in interfaces)]),
        tripped=np.concatenate(tripped),
        distribution=np.pad(np.hstack(columns), [(0, len(interfaces)), (0, 0)]),
        members=members,
        rating=np.hstack([np.tile(ratings.intact, (2, 1)), limits]),
        outage_rating=np.r_[ratings.after_outage, np.full(len(interfaces), np.inf)],
        names=tuple(names),
        interfaces=tuple(security.interfaces),
        skipped=skipped,
    )


def on_sale(rating: Float[np.ndarray, "*limits"], capacity: float) -> Float[np.ndarray, "*limits"]:
    """That share of each rating. No limit stays no limit, even at a share of 0."""
    return capacity * rating if capacity else np.where(np.isfinite(rating), 0.0, np.inf)
