"""Pytrees of NumPy arrays, handled as tables whose rows lie along each array's first axis."""

from typing import Any

import jax
import numpy as np


class Rows:
    """A source for the runner of rows that are in memory already."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree
        self.count = row_count(tree)

    def rows(self, start: int, stop: int) -> Any:
        return take(self.tree, slice(start, stop))


def row_count(rows: Any) -> int:
    first_array = jax.tree.leaves(rows)[0]
    return len(first_array)


def take(tree: Any, index: Any) -> Any:
    """The rows `index` of every array."""
    return jax.tree.map(lambda array: np.asarray(array)[index], tree)


def join(trees: list[Any]) -> Any:
    """The rows of all the trees, one after another."""
    if len(trees) == 1:
        return trees[0]  # spares a copy
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


def put(tree: Any, rows: Any, new: Any) -> Any:
    """A copy of the tree, in which these `rows` are replaced by those of `new`.

    Where the new rows are wider, the others are filled up with zeros.
    """

    def replace(old: np.ndarray, values: np.ndarray) -> np.ndarray:
        more = np.subtract(values.shape[1:], old.shape[1:]).tolist()
        changed = np.pad(old, [(0, 0), *((0, width) for width in more)])
        changed[rows] = values
        return changed

    return jax.tree.map(replace, tree, new)


def padded(rows: Any, size: int, filler: Any = None) -> Any:
    """The rows, made up to a multiple of `size` with copies of the `filler`.

    That is one row, or a function that makes one from the rows. By default it is the first row.
    """
    missing = -row_count(rows) % size
    if missing == 0:
        return rows
    if filler is None:
        filler = rows
    elif callable(filler):
        filler = filler(rows)
    copies = take(filler, np.zeros(missing, int))
    return join([rows, copies])


def blank(rows: Any) -> Any:
    """One row like these, of NaN and -1. As a scenario it is unusable, and so takes no steps."""

    def blank_like(array: np.ndarray) -> np.ndarray:
        unusable = np.nan if array.dtype.kind == "f" else -1
        return np.full_like(array[:1], unusable)

    return jax.tree.map(blank_like, rows)
