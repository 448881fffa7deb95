"""The sampling pass: dispatch a sample of scenarios, and cache the active sets met most often.

An active set lists the constraints that hold with equality at an optimum. Most scenarios share a
few, and checking a known one is far cheaper than a search. The pass also finds how many *slots*
for binding rows a search needs, and collects Farkas rays, which prove a scenario infeasible.
"""

import functools
import itertools
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ftrjax._jax.chunks import blank, join, padded, put, row_count, take
from ftrjax._jax.compiled import compiled
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import HostArray
from ftrjax.grid.dispatch import (
    ActiveSetCache,
    SampledDispatches,
    Starts,
    most_slots,
    sample_dispatches,
)
from ftrjax.grid.types import Grid, Scenarios
from ftrjax.scenarios.executors import in_order
from ftrjax.scenarios.stages import Stage
from ftrjax.solver.types import ActiveSet
from ftrjax.status import Status

# A grid's size is the count of entries in its dispatch's matrix: lines times cost segments.
SMALL_GRID = 5_000
LARGE_GRID = 200_000

SAMPLE_SIZE = 256
BLOCK = 32  # scenarios dispatched at once, and the whole sample of a large grid
TRIAL_SIZE = 8  # scenarios on which the two first guesses are compared

FEWEST_SETS = 4
MOST_SETS = 32
MOST_RAYS = 8
RAY_DECIMALS = 9  # a ray's entries that round to 0 at this many decimals count as 0

FIRST_SLOTS = 96
FEWEST_SPARE_SLOTS = 3
SLOT_MULTIPLE = 4  # slots come in these steps, so that studies of a grid mostly share their code

log = logging.getLogger(__name__)


def sample_size(grid: Grid) -> int:
    """Large grids share few active sets, and each costs more to find."""
    return SAMPLE_SIZE if _matrix_entries(grid) < LARGE_GRID else BLOCK


def is_small(grid: Grid) -> bool:
    """Whether a few hundred dispatches take less time than optimising their code would."""
    return _matrix_entries(grid) < SMALL_GRID


def _matrix_entries(grid: Grid) -> int:
    return len(grid.flow_max) * len(grid.segment_unit)


def empty_cache(grid: Grid) -> ActiveSetCache:
    """The cache before any sample, with which every search begins at the merit order."""
    nothing_active = ActiveSet(
        bound_side=np.zeros(len(grid.segment_unit), np.int8),
        rows=np.zeros(1, np.int32),
        row_side=np.zeros(1, np.int32),
    )
    return ActiveSetCache(
        common=stacked([nothing_active], min(most_slots(grid), FIRST_SLOTS)),
        row_weight=_tie_break_weights(grid),
        corridor=corridors(grid),
        by_merit=np.array(True),
    )


def sampling_pass(
    grid: Grid, sizes: Sizes, sample: Scenarios, typical: Scenarios
) -> tuple[ActiveSetCache, SampledDispatches]:
    """The cache for scenarios like `typical`, and the dispatches of `sample`."""
    sampler = _Sampler(grid, sizes, typical)
    scenarios = join([sample, typical])
    dispatches = sampler.dispatch_with_enough_slots(scenarios)
    if sampler.cache.rays is not None:
        dispatches = sampler.learn_rays(scenarios, dispatches)

    of_sample = take(dispatches, slice(row_count(sample)))
    of_typical = take(dispatches, slice(row_count(sample), None))
    solved = np.flatnonzero(of_typical.status == Status.OK)
    active_sets = [take(of_typical.active, row) for row in solved]
    if not active_sets:
        active_sets = [sampler.first_guess]
    common = stacked(sets_to_cache(active_sets), _slots_needed(grid, dispatches))
    return sampler.cache._replace(common=common), of_sample


def index_table(lists: Sequence[Sequence[int] | HostArray]) -> HostArray:
    """Lists of indices as the rows of one array, filled up with -1."""
    longest = max((len(indices) for indices in lists), default=0)
    table = np.full((len(lists), max(longest, 1)), -1)
    for row, indices in zip(table, lists, strict=True):
        row[: len(indices)] = indices
    return table


class _Sampler:
    """Dispatches from a cache of one active set: that of a middling scenario, or a lighter one."""

    def __init__(self, grid: Grid, sizes: Sizes, typical: Scenarios) -> None:
        self.grid = grid
        self.sizes = sizes
        tuning = "brief" if is_small(grid) else "loops"
        self.functions = {
            starts: compiled(sample_dispatches, tuning, starts=starts)
            for starts in ("cached", "plain")
        }
        self.cache = empty_cache(grid)

        only_loads_vary = typical.only_loads_vary
        if only_loads_vary:  # a ray proves nothing about a scenario with other units or lines
            no_rays_yet = np.zeros((MOST_RAYS, len(self.cache.row_weight)))
            self.cache = self.cache._replace(rays=no_rays_yet)

        guess = self._find_first_guess(typical)
        if guess is None:
            return
        self.cache = self.cache._replace(
            common=stacked([guess], self.slots), by_merit=np.array(False)
        )
        if not only_loads_vary:
            self._prefer_merit_order_if_quicker(take(typical, slice(TRIAL_SIZE)))

    @property
    def slots(self) -> int:
        return self.cache.common.rows.shape[1]

    @property
    def first_guess(self) -> ActiveSet:
        return take(self.cache.common, 0)

    def dispatch(self, scenarios: Scenarios, starts: Starts = "cached") -> SampledDispatches:
        """The scenarios' dispatches. Those that are alike are solved once."""
        as_rows = np.hstack([field for field in scenarios if field is not None])
        unique = np.unique(as_rows, axis=0, return_index=True, return_inverse=True)
        _, distinct, place_among_distinct = unique
        stage = Stage(
            function=self.functions[starts],
            fixed=(self.grid, self.cache, self.sizes),
            size=BLOCK,
            filler=blank,
        )
        work = functools.partial(_dispatch_block, stage, take(scenarios, distinct))
        blocks = []
        for done, block in in_order(work, start=0, count=len(distinct), size=BLOCK):
            log.info("dispatching a sample: %d of %d", done, len(distinct))
            blocks.append(block)
        return take(join(blocks), place_among_distinct.ravel())

    def dispatch_with_enough_slots(self, scenarios: Scenarios) -> SampledDispatches:
        """As `dispatch`, but the slots are doubled until no search runs out of them."""
        dispatches = self.dispatch(scenarios)
        while self.slots < most_slots(self.grid):
            has_failed = dispatches.status == Status.NOT_CONVERGED
            out_of_slots = np.flatnonzero(has_failed & (dispatches.most_held == self.slots))
            if len(out_of_slots) == 0:
                break
            slots = min(most_slots(self.grid), 2 * self.slots)
            self.cache = self.cache._replace(common=stacked([self.first_guess], slots))
            active_sets = [take(dispatches.active, row) for row in range(row_count(dispatches))]
            widened = dispatches._replace(active=stacked(active_sets, slots))
            dispatches = put(widened, out_of_slots, self.dispatch(take(scenarios, out_of_slots)))
        return dispatches

    def learn_rays(self, scenarios: Scenarios, dispatches: SampledDispatches) -> SampledDispatches:
        """Cache the commonest Farkas rays, and dispatch the infeasible scenarios again with them.

        A scenario that a ray refutes needs no search, and so no longer counts towards the slots.
        """
        has_ray = dispatches.ray.any(axis=1)
        refuted = np.flatnonzero((dispatches.status == Status.INFEASIBLE) & has_ray)
        if len(refuted) == 0:
            self.cache = self.cache._replace(rays=None)
            return dispatches
        rays = dispatches.ray[refuted]
        rays = rays / np.abs(rays).max(axis=1, keepdims=True)
        ranking = _rank_by_frequency(rays, keys=[_sign_pattern(ray) for ray in rays])
        commonest = np.array(ranking.distinct[:MOST_RAYS])
        self.cache = self.cache._replace(rays=padded(commonest, MOST_RAYS))
        return put(dispatches, refuted, self.dispatch(take(scenarios, refuted)))

    def _find_first_guess(self, typical: Scenarios) -> ActiveSet | None:
        """The active set at the median load, or if that is not served, at a lighter one."""
        lightest_first = np.argsort(typical.loads.sum(axis=1), kind="stable")
        count = len(lightest_first)
        for rank in (count // 2, count // 8, 0):
            scenario = take(typical, [lightest_first[rank]])
            dispatch = self.dispatch_with_enough_slots(scenario)
            if dispatch.status[0] == Status.NOT_CONVERGED:
                dispatch = self.dispatch(scenario, "plain")
            if dispatch.status[0] == Status.OK:
                return take(dispatch.active, 0)
        return None

    def _prefer_merit_order_if_quicker(self, trial: Scenarios) -> None:
        """Where costs or units vary, a scenario's own merit order may be the better start."""
        from_guess = self.cache
        steps_from_guess = self.dispatch(trial).steps.sum()
        self.cache = from_guess._replace(by_merit=np.array(True))
        steps_from_merit_order = self.dispatch(trial).steps.sum()
        if steps_from_guess <= steps_from_merit_order:
            self.cache = from_guess


def _dispatch_block(stage: Stage, scenarios: Scenarios, start: int, stop: int) -> SampledDispatches:
    return stage(take(scenarios, slice(start, stop)))


class _Ranking(NamedTuple):
    distinct: list[Any]  # one thing for each key, the most frequent first
    repeated: int  # how many keys come more than once


def _rank_by_frequency(things: Sequence[Any], keys: Sequence[Hashable]) -> _Ranking:
    counts = Counter(keys)
    by_key = dict(zip(keys, things, strict=True))
    return _Ranking(
        distinct=[by_key[key] for key, _ in counts.most_common()],
        repeated=sum(count > 1 for count in counts.values()),
    )


def sets_to_cache(active_sets: list[ActiveSet]) -> list[ActiveSet]:
    """The commonest sets, repeated up to a power of two so that studies mostly share code."""
    ranking = _rank_by_frequency(active_sets, keys=[_identity(each) for each in active_sets])
    next_power_of_two = 2 ** ranking.repeated.bit_length()
    count = min(MOST_SETS, max(FEWEST_SETS, next_power_of_two))
    return list(itertools.islice(itertools.cycle(ranking.distinct), count))


def _identity(active: ActiveSet) -> Hashable:
    """A key that is equal for equal sets, whichever slots their rows are in."""
    is_used = active.row_side != 0
    held_rows = frozenset(zip(active.rows[is_used], active.row_side[is_used], strict=True))
    return active.bound_side.tobytes(), held_rows


def _sign_pattern(ray: HostArray) -> bytes:
    rounded = ray.round(RAY_DECIMALS) + 0.0  # adding 0 turns -0 into 0
    return np.sign(rounded).tobytes()


def _slots_needed(grid: Grid, dispatches: SampledDispatches) -> int:
    """A third more than any optimum of the sample holds, and more than any search held."""
    held_at_optimum = int(np.count_nonzero(dispatches.active.row_side, axis=1).max())
    held_in_search = int(dispatches.most_held.max())
    spare = max(FEWEST_SPARE_SLOTS, held_at_optimum // 3)
    needed = max(held_at_optimum + spare, held_in_search + 1)
    return min(most_slots(grid), SLOT_MULTIPLE * math.ceil(needed / SLOT_MULTIPLE))


def stacked(active_sets: list[ActiveSet], slots: int) -> ActiveSet:
    """The sets along a new first axis, each with this many slots."""
    resized = [_with_slots(active, slots) for active in active_sets]
    return ActiveSet(
        bound_side=np.stack([active.bound_side for active in resized]),
        rows=np.stack([active.rows for active in resized]),
        row_side=np.stack([active.row_side for active in resized]),
    )


def _with_slots(active: ActiveSet, slots: int) -> ActiveSet:
    """The same set, with its held rows first and in ascending order."""
    unused_last = np.where(active.row_side != 0, active.rows, np.iinfo(np.int32).max)
    order = np.argsort(unused_last)[:slots]
    at_the_end = (0, slots - len(order))
    return active._replace(
        rows=np.pad(active.rows[order], at_the_end).astype(np.int32),
        row_side=np.pad(active.row_side[order], at_the_end).astype(np.int8),
    )


def _tie_break_weights(grid: Grid) -> HostArray:
    """A weight for each island's balance and each line, which decides between limits in series.

    Any unequal weights break a tie. These scramble the norm of each line's shift factors, so they
    do not depend on the order of the case's rows.
    """
    squared_norm = np.einsum("lb,lb->l", grid.shift_factors, grid.shift_factors)
    line_weight = 1 + np.sin(100 * squared_norm) ** 2
    return np.concatenate([np.ones(len(grid.islands)), line_weight])


def corridors(grid: Grid) -> HostArray:
    """For each line, all the lines between its two buses."""
    ends_of_line = [frozenset(ends) for ends in zip(grid.line_from, grid.line_to, strict=True)]
    lines_between = defaultdict(list)
    for line, ends in enumerate(ends_of_line):
        lines_between[ends].append(line)
    return index_table([lines_between[ends] for ends in ends_of_line])
