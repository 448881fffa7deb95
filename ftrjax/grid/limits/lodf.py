"""The line outage distribution factors (LODF) of the monitored flows, stored or worked out.

A large grid under N-1 has hundreds of millions of them. But an outage moves flow mostly onto the
lines *near* it, so only those factors are kept, with a bound for each flow on all the others. One
solve gives a flow's whole row when that bound is not enough.

Shapes: B buses, L lines, M monitored flows, C states, K lines out in all the states together,
N pairs of a flow and a state that is near it, n entries.
"""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ftrjax.grid.case import Case
from ftrjax.grid.limits.row_cache import RowCache
from ftrjax.grid.limits.states import States
from ftrjax.grid.outages import (
    LINES_AT_ONCE,
    NOISE,
    Distribution,
    joint_outage,
    single_outages,
    transfers_across,
)
from ftrjax.grid.progress import log_progress
from ftrjax.grid.ptdf import flows_of, host_factors
from ftrjax.grid.types import Grid

MOST_STORED = 2**22  # factors, beyond which screening by the near ones is quicker
MOST_CACHED = 2**24  # factors in the rows that have been worked out
MOST_NEAR = 2**23  # pairs; the share that makes one near rises until they are no more
NEAR = 0.02  # the share of a flow's rating that an outage at its usual MW must move to be near
_ROWS_AT_ONCE = 64
_USUALLY_NEAR = 300  # flows for each outage
_BYTES_OF_A_PAIR = 80  # with the arrays of a search

Indices = Int[np.ndarray, " n"]

log = logging.getLogger(__name__)


class NearOutages(NamedTuple):
    """The states near each flow, and a bound on what the others do to it.

    While no line that goes out carries more than r times its `usual_mw`, no other state moves more
    than `r * far_mw` onto a flow.
    """

    flow: Int[np.ndarray, " N"]
    state: Int[np.ndarray, " N"]
    lodf: sparse.csr_array  # [N, K]
    far_mw: Float[np.ndarray, " M"]
    usual_mw: Float[np.ndarray, " K"]


class StoredLodf:
    """All the factors, in an array."""

    near = None

    def __init__(self, lodf: Float[np.ndarray, "M K"]) -> None:
        self._lodf = lodf

    def rows(self, flows: Indices | slice) -> Float[np.ndarray, "n K"]:
        return self._lodf[flows]

    def columns(self, outages: Indices) -> Float[np.ndarray, "M n"]:
        return self._lodf[:, outages]

    def entries(self, flow: Indices, outage: Indices) -> Float[np.ndarray, " n"]:
        return self._lodf[flow, outage]


class SparseLodf:
    """The same answers from the near factors and the shift factors.

    Args:
        grid: The intact grid.
        near: The factors that are kept. They include those of the lines that are themselves out.
        injections: [B, K] those whose flows in the intact grid are the columns of the LODF.
        without_detour: The column [L] of each outage that has no such injections.
    """

    def __init__(
        self,
        grid: Grid,
        near: NearOutages,
        injections: sparse.csc_array,
        without_detour: dict[int, Float[np.ndarray, " L"]],
    ) -> None:
        self.near = near
        self._factors = host_factors(grid.shift_factors)
        self._injections = injections
        self._without_detour = without_detour
        self._shape = len(near.far_mw), len(near.usual_mw)
        self._lines = sparse.eye_array(len(near.far_mw), len(grid.rating), format="csr")

        by_pair = near.lodf.tocoo()
        places = near.flow[by_pair.row], by_pair.col
        self._kept = sparse.csr_array((by_pair.data, places), shape=self._shape)
        self._rows = RowCache(self._solve_rows, self._shape, MOST_CACHED)

    def rows(self, flows: Indices | slice) -> Float[np.ndarray, "n K"]:
        return self._rows[np.arange(self._shape[0])[flows]]

    def columns(self, outages: Indices) -> Float[np.ndarray, "M n"]:
        by_line = flows_of(self._factors, self._injections[:, outages])
        for place, outage in enumerate(outages.tolist()):
            if outage in self._without_detour:
                by_line[:, place] = self._without_detour[outage]
        return _overlaid(self._lines @ by_line, self._kept[:, outages])

    def entries(self, flow: Indices, outage: Indices) -> Float[np.ndarray, " n"]:
        if not len(flow):
            return np.zeros(0)
        values = np.asarray(self._kept[flow, outage]).ravel()
        far = np.flatnonzero((values == 0) & (self.near.far_mw[flow] > 0))
        flows, row = np.unique(flow[far], return_inverse=True)
        for first in range(0, len(flows), _ROWS_AT_ONCE):
            is_now = (first <= row) & (row < first + _ROWS_AT_ONCE)
            rows = self.rows(flows[first : first + _ROWS_AT_ONCE])
            values[far[is_now]] = rows[row[is_now] - first, outage[far[is_now]]]
        return values

    def _solve_rows(self, flows: Indices) -> Float[np.ndarray, "n K"]:
        rows = np.zeros((len(flows), self._shape[1]))
        moved = np.flatnonzero(self.near.far_mw[flows] > 0)  # a radial line needs no solve
        for first in range(0, len(moved), _ROWS_AT_ONCE):
            some = moved[first : first + _ROWS_AT_ONCE]
            rows[some] = (self._lines[flows[some]] @ self._factors) @ self._injections
        for outage, column in self._without_detour.items():
            rows[moved, outage] = column[flows[moved]]
        return _overlaid(rows, self._kept[flows])


def lodf_of(
    grid: Grid, states: States, outage_rating: Float[np.ndarray, " M"], case: Case | None
) -> StoredLodf | SparseLodf:
    """The factors of the `states`. Flows beyond the lines are interfaces, whose factors are 0."""
    flow_count = len(outage_rating)
    if flow_count * len(states.tripped) > MOST_STORED:
        return _sparse_lodf(grid, states, outage_rating, case)
    lodf = np.zeros((flow_count, len(states.tripped)))
    for batch in _batches(grid, states, case):
        lodf[: len(grid.rating), batch.outages] = batch.distribution.lodf
    return StoredLodf(lodf)


def lodf_bytes(flow_count: int, outages: int, ties: int) -> int:
    """About the most memory that the factors take, if `ties` of the outages have no reactance."""
    count = flow_count * outages
    if count <= MOST_STORED:
        return 8 * count
    near = min(_USUALLY_NEAR * outages, MOST_NEAR)
    return _BYTES_OF_A_PAIR * near + 8 * (min(count, MOST_CACHED) + flow_count * ties)


class _Batch(NamedTuple):
    """Some states with one line out each, or else one state with several."""

    states: range
    outages: slice  # their places in `States.tripped`
    distribution: Distribution


def _batches(grid: Grid, states: States, case: Case | None) -> Iterator[_Batch]:
    state = 1
    while state < len(states):
        first = states.starts[state]
        is_single = states.lines_out[state : state + LINES_AT_ONCE] == 1
        if is_single[0]:
            count = len(is_single) if is_single.all() else int(is_single.argmin())
            outages = slice(first, first + count)
            distribution = single_outages(grid, states.tripped[outages], case)
        else:
            count = 1
            outages = slice(first, first + states.lines_out[state])
            distribution = joint_outage(grid, states.tripped[outages], case)
        yield _Batch(states=range(state, state + count), outages=outages, distribution=distribution)
        state += count


def _sparse_lodf(
    grid: Grid, states: States, outage_rating: Float[np.ndarray, " M"], case: Case | None
) -> SparseLodf:
    line_count = len(grid.rating)
    usual_mw = usual_flows(grid, outage_rating[:line_count])[states.tripped]
    far_mw = np.zeros(len(outage_rating))
    parts = []
    inverse_detours = []
    without_detour = {}
    for batch in _batches(grid, states, case):
        log_progress(log, "outages", done=batch.states[0] - 1, total=len(states) - 1)
        part = _near_part(batch, states, outage_rating[:line_count], usual_mw)
        far_mw[:line_count] = np.maximum(far_mw[:line_count], part.far_mw)
        parts.append(part._replace(far_mw=far_mw))
        lodf, inverse_detour = batch.distribution
        inverse_detours.append(inverse_detour)
        for column in np.flatnonzero(abs(inverse_detour).sum(axis=0) == 0):
            without_detour[int(batch.outages.start + column)] = lodf[:, column].copy()

    near = NearOutages(
        flow=np.concatenate([part.flow for part in parts]),
        state=np.concatenate([part.state for part in parts]),
        lodf=sparse.vstack([part.lodf for part in parts], format="csr"),
        far_mw=far_mw,
        usual_mw=usual_mw,
    )
    injections = transfers_across(grid, states.tripped) @ sparse.block_diag(inverse_detours)
    return SparseLodf(grid, near, sparse.csc_array(injections), without_detour)


def usual_flows(grid: Grid, outage_rating: Float[np.ndarray, " L"]) -> Float[np.ndarray, " L"]:
    """About the most that each line carries. A poor guess costs time, and never misses a limit."""
    rating = np.minimum(outage_rating, grid.rating)
    is_rated = np.isfinite(rating) & (rating > 0)
    of_a_large_line = np.quantile(rating[is_rated], 0.9) if is_rated.any() else 1.0
    return np.where(is_rated, rating, of_a_large_line)


def _near_part(
    batch: _Batch,
    states: States,
    rating: Float[np.ndarray, " L"],
    usual_mw: Float[np.ndarray, " K"],
) -> NearOutages:
    """The near pairs of one batch, and the bound on its others."""
    lodf = batch.distribution.lodf
    lines_each = lodf.shape[1] // len(batch.states)
    by_state = lodf.reshape(len(lodf), len(batch.states), lines_each)
    moved_mw = np.abs(lodf) * usual_mw[batch.outages]
    if lines_each > 1:
        moved_mw = moved_mw.sum(axis=1, keepdims=True)

    is_near = _moves_much(moved_mw, rating, most=MOST_NEAR * len(batch.states) // len(states))
    own_state = np.arange(lodf.shape[1]) // lines_each
    is_near[states.tripped[batch.outages], own_state] = True

    flow, state = np.nonzero(is_near)
    moved_mw[flow, state] = 0.0
    outage = batch.outages.start + lines_each * state[:, None] + np.arange(lines_each)
    starts = lines_each * np.arange(len(flow) + 1)
    entries = (
        by_state[flow, state].ravel(),
        outage.ravel().astype(np.int32),
        starts.astype(np.int32),
    )
    return NearOutages(
        flow=flow.astype(np.int32),
        state=(batch.states[0] + state).astype(np.int32),
        lodf=sparse.csr_array(entries, shape=(len(flow), len(usual_mw))),
        far_mw=moved_mw.max(axis=1),
        usual_mw=usual_mw,
    )


def _moves_much(
    moved_mw: Float[np.ndarray, "L some"], rating: Float[np.ndarray, " L"], most: int
) -> np.ndarray:
    """Where over the share NEAR of a rating is moved; but only the `most` largest shares."""
    is_much = moved_mw > NEAR * rating[:, None]
    if np.count_nonzero(is_much) <= most:
        return is_much
    share = moved_mw / np.maximum(rating, NOISE)[:, None]
    return share > np.partition(share, -most - 1, axis=None)[-most - 1]


def _overlaid(solved: np.ndarray, kept: sparse.csr_array) -> np.ndarray:
    """Factors from solves without their rounding, and with those `kept` in their place."""
    solved[np.abs(solved) < NOISE] = 0.0
    known = kept.tocoo()
    solved[known.row, known.col] = known.data
    return solved
