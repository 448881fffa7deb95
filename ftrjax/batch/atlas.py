"""Survey a sample of loads for the active sets that its dispatches share."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import jax
import numpy as np

from ftrjax.batch.compiled import compiled
from ftrjax.grid.dispatch import Atlas, Survey, first_guess, survey
from ftrjax.grid.types import Array, Grid
from ftrjax.solver.types import ActiveSet
from ftrjax.status import Status

MOST_SETS = 32
BLOCK = 32


def sample_size(grid: Grid) -> int:
    """Large grids share few active sets, and each costs more to find."""
    return 256 if _entries(grid) < 200_000 else BLOCK


def _tuning(grid: Grid) -> str:
    return "brief" if _entries(grid) < 5_000 else "solver"


def _entries(grid: Grid) -> int:
    return len(grid.flow_max) * len(grid.segment_unit)


def chart(grid: Grid, sample: Array, typical: Array) -> tuple[Atlas, Survey]:
    """The atlas for loads like `typical` [T, B], and a survey of `sample` [S, B].

    The smoothed Newton method solves the typical median, and exact steps lead from there to each.
    """
    corridor = _corridors(grid)
    # Any weights break the tie. These do not depend on the order of the case's rows.
    reach = np.einsum("lb,lb->l", grid.shift_factors, grid.shift_factors)
    row_weight: Array = np.concatenate([np.ones(len(grid.islands)), 1 + np.sin(100 * reach) ** 2])
    guess = jax.device_get(
        compiled(first_guess, _tuning(grid))(grid, row_weight, np.median(typical, axis=0))
    )
    most = len(guess.rows)

    def atlas(sets: list[ActiveSet], slots: int) -> Atlas:
        fitted = [(s.bound_side, *_fit(s.rows, s.row_side, slots)) for s in sets]
        stacked: list[Array] = [np.stack(parts) for parts in zip(*fitted, strict=True)]
        return Atlas(ActiveSet(*stacked), row_weight, corridor)

    slots = min(most, 16 * (1 + int(np.count_nonzero(guess.row_side)) // 8))
    while True:
        seen = _survey(grid, atlas([guess], slots), np.vstack([sample, typical]))
        if slots == most or not np.any(
            (seen.status == Status.NOT_CONVERGED) & (seen.most_held == slots)
        ):
            break
        slots = min(most, 2 * slots)

    solved = len(sample) + np.flatnonzero(seen.status[len(sample) :] == Status.OK)
    held = int(np.count_nonzero(seen.active.row_side, axis=1).max())
    needed = max(held + max(3, held // 3), int(seen.most_held.max()) + 1)
    sets = [ActiveSet(*(part[k] for part in seen.active)) for k in solved] or [guess]
    keys = [(s.bound_side.tobytes(), frozenset((s.rows + 1) * s.row_side) - {0}) for s in sets]
    slots = min(most, 4 * -(-needed // 4))
    counts = Counter(keys)
    ranked, repeated = [key for key, _ in counts.most_common()], sum(n > 1 for n in counts.values())
    # A power of two, so that studies of one grid mostly share their compiled code.
    size = min(MOST_SETS, max(4, 1 << repeated.bit_length()))
    by_key = dict(zip(keys, sets, strict=True))
    common = [by_key[ranked[k % len(ranked)]] for k in range(size)]
    return atlas(common, slots), jax.tree.map(lambda x: x[: len(sample)], seen)


def _corridors(grid: Grid) -> Array:
    ends = [frozenset(pair) for pair in zip(grid.line_from, grid.line_to, strict=True)]
    lines = defaultdict(list)
    for line, pair in enumerate(ends):
        lines[pair].append(line)
    return padded([lines[pair] for pair in ends])


def padded(lists: Sequence[Sequence[int] | Array]) -> Array:
    """Lists of indices as the rows of one array, filled up with -1."""
    table = np.full((len(lists), max([1, *map(len, lists)])), -1)
    for row, indices in zip(table, lists, strict=True):
        row[: len(indices)] = indices
    return table


def _fit(rows: Array, sides: Array, slots: int) -> tuple[Array, Array]:
    """The held rows in ascending order, in this many slots."""
    order = np.argsort(np.where(sides != 0, rows, np.iinfo(np.int32).max))[:slots]
    spare = (0, slots - len(order))
    return np.pad(rows[order], spare).astype(np.int32), np.pad(sides[order], spare).astype(np.int8)


def _survey(grid: Grid, atlas: Atlas, loads: Array) -> Survey:
    fixed = jax.device_put((grid, atlas))
    blocks = np.resize(loads, (-(-len(loads) // BLOCK), BLOCK, loads.shape[1]))
    results = [compiled(survey, _tuning(grid))(*fixed, block) for block in blocks]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(loads)], *results)
