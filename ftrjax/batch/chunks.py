"""Pytrees of NumPy rows, and how to pass any number of them through a stage of fixed shape."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ftrjax.grid.types import Array


def take(tree: Any, index: Any) -> Any:
    """Some rows of every array."""
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def join(trees: list[Any]) -> Any:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *trees)


def put(tree: Any, rows: Array, new: Any) -> Any:
    """A copy with these rows replaced."""

    def replace(old: Array, values: Array) -> Array:
        changed = old.copy()
        changed[rows] = values
        return changed

    return jax.tree.map(replace, tree, new)


def padded(rows: Any, size: int, filler: Any = None) -> Any:
    """The rows, made up to a multiple of `size` with copies of `filler` [1] or of the first."""
    short = -_count(rows) % size
    if not short:
        return rows
    return join([rows, take(rows if filler is None else filler, np.zeros(short, int))])


def in_chunks(stage: Callable[[Any], Any], rows: Any, size: int, filler: Any = None) -> Any:
    """`stage(rows)`, for `size` rows at a time."""
    count, rows = _count(rows), padded(rows, size, filler)
    chunks = [stage(take(rows, slice(k, k + size))) for k in range(0, count, size)]
    return take(join(chunks), slice(count))


def _count(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])
