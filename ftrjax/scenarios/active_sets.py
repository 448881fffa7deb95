"""The sampling pass: dispatch a sample of scenarios, and cache the active sets met most often."""

import functools
import logging
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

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

MOST_SETS = 32
MOST_RAYS = 8
BLOCK = 32
FIRST_SLOTS = 96
RACED = 8  # scenarios on which the two guesses are compared

log = logging.getLogger(__name__)


def sample_size(grid: Grid) -> int:
    """Large grids share few active sets, and each costs more to find."""
    return 256 if _entries(grid) < 200_000 else BLOCK


def is_small(grid: Grid) -> bool:
    """Whether a few hundred dispatches take less time than optimising their code would."""
    return _entries(grid) < 5_000


def _entries(grid: Grid) -> int:
    return len(grid.flow_max) * len(grid.segment_unit)


def empty_cache(grid: Grid) -> ActiveSetCache:
    """The cache before any sample, with which every search begins at the merit order."""
    # Any weights break the tie. These do not depend on the order of the case's rows.
    reach = np.einsum("lb,lb->l", grid.shift_factors, grid.shift_factors)
    weight = np.concatenate([np.ones(len(grid.islands)), 1 + np.sin(100 * reach) ** 2])
    nothing = ActiveSet(np.zeros(len(grid.segment_unit), np.int8), *np.zeros((2, 1), np.int32))
    common = _stacked([nothing], min(most_slots(grid), FIRST_SLOTS))
    return ActiveSetCache(common, weight, _corridors(grid), by_merit=np.array(True))


def sampling_pass(
    grid: Grid, sizes: Sizes, sample: Scenarios, typical: Scenarios
) -> tuple[ActiveSetCache, SampledDispatches]:
    """The cache for scenarios like `typical`, and the dispatches of `sample`."""
    sampler, count = _Sampler(grid, sizes, typical), row_count(sample)
    seen = sampler.dispatch_with_room(join([sample, typical]))
    if sampler.cache.rays is not None:
        seen = sampler.learn_rays(join([sample, typical]), seen)
    cache, solved = sampler.cache, count + np.flatnonzero(seen.status[count:] == Status.OK)
    held = int(np.count_nonzero(seen.active.row_side, axis=1).max())
    needed = max(held + max(3, held // 3), int(seen.most_held.max()) + 1)
    sets = [take(seen.active, k) for k in solved] or [take(cache.common, 0)]
    keys = [
        (s.bound_side.tobytes(), frozenset(zip(s.rows[used], s.row_side[used], strict=True)))
        for s, used in ((s, s.row_side != 0) for s in sets)
    ]
    ranked, repeated = _commonest(sets, keys)
    # A power of two, so that studies of one grid mostly share their compiled code.
    size = min(MOST_SETS, max(4, 1 << repeated.bit_length()))
    common = [ranked[k % len(ranked)] for k in range(size)]
    slots = min(most_slots(grid), 4 * -(-needed // 4))
    return cache._replace(common=_stacked(common, slots)), take(seen, slice(count))


def _commonest(things: Sequence[Any], keys: Sequence[Hashable]) -> tuple[list[Any], int]:
    """One thing for each key, the most frequent first; and how many keys come more than once."""
    counts, by_key = Counter(keys), dict(zip(keys, things, strict=True))
    return [by_key[key] for key, _ in counts.most_common()], sum(n > 1 for n in counts.values())


class _Sampler:
    """Dispatches from a cache of one active set: that of a middling scenario, or a lighter one."""

    def __init__(self, grid: Grid, sizes: Sizes, typical: Scenarios) -> None:
        self.grid, self.sizes, tuning = grid, sizes, "brief" if is_small(grid) else "loops"
        self.functions = {
            starts: compiled(sample_dispatches, tuning, starts=starts)
            for starts in ("cached", "plain")
        }
        self.cache, varies = empty_cache(grid), any(x is not None for x in typical[1:])
        if not varies:
            self.cache = self.cache._replace(rays=np.zeros((MOST_RAYS, len(self.cache.row_weight))))
        order = np.argsort(typical.loads.sum(axis=1), kind="stable")
        for row in order[[len(order) // 2, len(order) // 8, 0]]:
            first = self.dispatch_with_room(take(typical, [row]))
            if first.status[0] == Status.NOT_CONVERGED:
                first = self.dispatch(take(typical, [row]), "plain")
            if first.status[0] == Status.OK:
                self._start_from(take(first.active, 0), take(typical, slice(RACED * varies)))
                break

    def dispatch(self, scenarios: Scenarios, starts: Starts = "cached") -> SampledDispatches:
        flat = np.hstack([x for x in scenarios if x is not None])
        _, distinct, index = np.unique(flat, axis=0, return_index=True, return_inverse=True)
        stage = Stage(self.functions[starts], (self.grid, self.cache, self.sizes), BLOCK, blank)
        parts = []
        work = functools.partial(_dispatch_some, stage, take(scenarios, distinct))
        for done, part in in_order(work, 0, len(distinct), BLOCK):
            log.info("dispatching a sample: %d of %d", done, len(distinct))
            parts.append(part)
        return take(join(parts), index.ravel())

    def dispatch_with_room(self, scenarios: Scenarios) -> SampledDispatches:
        """The slots are doubled until no search runs out of them."""
        seen = self.dispatch(scenarios)
        while (slots := self.cache.common.rows.shape[1]) < most_slots(self.grid):
            full = np.flatnonzero((seen.status == Status.NOT_CONVERGED) & (seen.most_held == slots))
            if not len(full):
                break
            slots = min(most_slots(self.grid), 2 * slots)
            self.cache = self.cache._replace(common=_stacked([take(self.cache.common, 0)], slots))
            wider = _stacked([take(seen.active, k) for k in range(len(seen.status))], slots)
            seen = put(seen._replace(active=wider), full, self.dispatch(take(scenarios, full)))
        return seen

    def learn_rays(self, scenarios: Scenarios, seen: SampledDispatches) -> SampledDispatches:
        """Keep the commonest proofs of infeasibility, and see how many slots they spare."""
        unserved = np.flatnonzero((seen.status == Status.INFEASIBLE) & seen.ray.any(axis=1))
        if not len(unserved):
            self.cache = self.cache._replace(rays=None)
            return seen
        rays = seen.ray[unserved] / np.abs(seen.ray[unserved]).max(axis=1, keepdims=True)
        ranked, _ = _commonest(rays, [np.sign(ray.round(9) + 0.0).tobytes() for ray in rays])
        self.cache = self.cache._replace(rays=padded(np.array(ranked[:MOST_RAYS]), MOST_RAYS))
        return put(seen, unserved, self.dispatch(take(scenarios, unserved)))

    def _start_from(self, active: ActiveSet, trial: Scenarios) -> None:
        """Use this guess, unless the merit order takes fewer steps on the `trial` scenarios."""
        by_merit = self.cache._replace(common=_stacked([active], self.cache.common.rows.shape[1]))
        caches, steps = [by_merit._replace(by_merit=np.array(False)), by_merit], []
        for self.cache in caches:
            steps.append(int(self.dispatch(trial).steps.sum()) if row_count(trial) else 0)
        self.cache = caches[int(np.argmin(steps))]


def _dispatch_some(stage: Stage, scenarios: Scenarios, start: int, stop: int) -> SampledDispatches:
    return stage(take(scenarios, slice(start, stop)))


def _stacked(sets: list[ActiveSet], slots: int) -> ActiveSet:
    fitted = [(s.bound_side, *_fit(s.rows, s.row_side, slots)) for s in sets]
    stacked: list[HostArray] = [np.stack(parts) for parts in zip(*fitted, strict=True)]
    return ActiveSet(*stacked)


def _corridors(grid: Grid) -> HostArray:
    ends = [frozenset(pair) for pair in zip(grid.line_from, grid.line_to, strict=True)]
    lines = defaultdict(list)
    for line, pair in enumerate(ends):
        lines[pair].append(line)
    return index_table([lines[pair] for pair in ends])


def index_table(lists: Sequence[Sequence[int] | HostArray]) -> HostArray:
    """Lists of indices as the rows of one array, filled up with -1."""
    table = np.full((len(lists), max([1, *map(len, lists)])), -1)
    for row, indices in zip(table, lists, strict=True):
        row[: len(indices)] = indices
    return table


def _fit(rows: HostArray, sides: HostArray, slots: int) -> tuple[HostArray, HostArray]:
    """The held rows in ascending order, in this many slots."""
    order = np.argsort(np.where(sides != 0, rows, np.iinfo(np.int32).max))[:slots]
    spare = (0, slots - len(order))
    return np.pad(rows[order], spare).astype(np.int32), np.pad(sides[order], spare).astype(np.int8)
