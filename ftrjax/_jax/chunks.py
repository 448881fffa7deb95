"""Pytrees of NumPy rows."""

from typing import Any

import jax
import numpy as np


class Rows:
    """A source for the runner of rows that are in memory already."""

    def __init__(self, tree: Any) -> None:
        self.tree, self.count = tree, row_count(tree)

    def rows(self, start: int, stop: int) -> Any:
        return take(self.tree, slice(start, stop))


def take(tree: Any, index: Any) -> Any:
    """Some rows of every array."""
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def join(trees: list[Any]) -> Any:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *trees)


def put(tree: Any, rows: Any, new: Any) -> Any:
    """A copy with these rows replaced."""

    def replace(old: np.ndarray, values: np.ndarray) -> np.ndarray:
        changed = old.copy()
        changed[rows] = values
        return changed

    return jax.tree.map(replace, tree, new)


def padded(rows: Any, size: int, filler: Any = None) -> Any:
    """The rows, made up to a multiple of `size` with copies of the first.

    A `filler` takes its place: one row, or a function that makes one from the rows.
    """
    short = -row_count(rows) % size
    if not short:
        return rows
    filler = filler(rows) if callable(filler) else filler
    return join([rows, take(rows if filler is None else filler, np.zeros(short, int))])


def blank(rows: Any) -> Any:
    """One row like these, of NaN and -1. As a scenario it is unusable, and so takes no steps."""
    return jax.tree.map(lambda x: np.full_like(x[:1], np.nan if x.dtype.kind == "f" else -1), rows)


def row_count(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])
