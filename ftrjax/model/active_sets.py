"""The sampling pass: dispatch a sample of loads, and cache the active sets met most often."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import jax
import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.grid.dispatch import ActiveSetCache, SampledDispatches, first_guess, sample_dispatches
from ftrjax.grid.types import Grid
from ftrjax.runtime.chunks import padded, put, take
from ftrjax.runtime.compiled import compiled
from ftrjax.runtime.stages import Stage
from ftrjax.solver.types import ActiveSet
from ftrjax.status import Status

MOST_SETS = 32
MOST_RAYS = 8
BLOCK = 32


def sample_size(grid: Grid) -> int:
    """Large grids share few active sets, and each costs more to find."""
    return 256 if _entries(grid) < 200_000 else BLOCK


def _tuning(grid: Grid) -> str:
    return "brief" if _entries(grid) < 5_000 else "solver"


def _entries(grid: Grid) -> int:
    return len(grid.flow_max) * len(grid.segment_unit)


def sampling_pass(
    grid: Grid, sample: HostArray, typical: HostArray
) -> tuple[ActiveSetCache, SampledDispatches]:
    """The cache for loads like `typical` [T, B], and the dispatches of `sample` [S, B]."""
    cache, seen = _dispatch_sample(grid, np.vstack([sample, typical]), np.median(typical, axis=0))
    solved = len(sample) + np.flatnonzero(seen.status[len(sample) :] == Status.OK)
    held = int(np.count_nonzero(seen.active.row_side, axis=1).max())
    needed = max(held + max(3, held // 3), int(seen.most_held.max()) + 1)
    sets = [take(seen.active, k) for k in solved] or [take(cache.common, 0)]
    keys = [(s.bound_side.tobytes(), frozenset((s.rows + 1) * s.row_side) - {0}) for s in sets]
    counts = Counter(keys)
    ranked, repeated = [key for key, _ in counts.most_common()], sum(n > 1 for n in counts.values())
    # A power of two, so that studies of one grid mostly share their compiled code.
    size = min(MOST_SETS, max(4, 1 << repeated.bit_length()))
    by_key = dict(zip(keys, sets, strict=True))
    common = [by_key[ranked[k % len(ranked)]] for k in range(size)]
    slots = min(_most_slots(grid), 4 * -(-needed // 4))
    return cache._replace(common=_stacked(common, slots)), take(seen, slice(len(sample)))


def _dispatch_sample(
    grid: Grid, loads: HostArray, median: HostArray
) -> tuple[ActiveSetCache, SampledDispatches]:
    """The dispatches of `loads`, and the cache of one active set that it was made with.

    The smoothed Newton method solves the `median`, and exact steps lead from there to each load.
    """
    corridor, most = _corridors(grid), _most_slots(grid)
    # Any weights break the tie. These do not depend on the order of the case's rows.
    reach = np.einsum("lb,lb->l", grid.shift_factors, grid.shift_factors)
    row_weight: HostArray = np.concatenate(
        [np.ones(len(grid.islands)), 1 + np.sin(100 * reach) ** 2]
    )
    rays: list[HostArray] = []

    def smoothed(loads: HostArray) -> tuple[ActiveSet, bool]:
        """The guess for the lightest load, and whether that is refuted, by a ray that is kept."""
        load = loads[np.argmin(loads.sum(axis=1))]
        guess, ray = jax.device_get(compiled(first_guess, _tuning(grid))(grid, row_weight, load))
        rays.extend([ray] * bool(ray.any()))
        return guess, bool(ray.any())

    def cache() -> ActiveSetCache:
        proofs = padded(np.array(rays[:MOST_RAYS]), MOST_RAYS) if rays else None
        return ActiveSetCache(_stacked([guess], slots), row_weight, corridor, proofs)

    guess, is_refuted = smoothed(median[None])
    if is_refuted:  # the active set of an infeasible load is no guide
        guess, is_refuted = smoothed(loads)
    slots = min(most, 16 * (1 + (not is_refuted) * int(np.count_nonzero(guess.row_side)) // 8))
    seen = _dispatch_all(grid, cache(), loads)
    # A search that ran out of slots was on its way to a proof, or else it needs more of them.
    while np.any(full := (seen.status == Status.NOT_CONVERGED) & (seen.most_held == slots)):
        nearer, refuted = smoothed(loads[full])
        if refuted and len(rays) <= MOST_RAYS:
            seen = put(seen, full, _dispatch_all(grid, cache(), loads[full]))
        elif slots < most:
            if is_refuted and not refuted:
                guess, is_refuted = nearer, False
            slots = min(most, 2 * slots)
            seen = _dispatch_all(grid, cache(), loads)
        else:
            break
    return cache(), seen


def _most_slots(grid: Grid) -> int:
    return min(len(grid.islands) + len(grid.flow_max), len(grid.segment_unit))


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


def _dispatch_all(grid: Grid, cache: ActiveSetCache, loads: HostArray) -> SampledDispatches:
    stage = Stage(compiled(sample_dispatches, _tuning(grid)), (grid, cache), BLOCK)
    distinct, index = np.unique(loads, axis=0, return_inverse=True)
    return take(stage(distinct), index.ravel())
