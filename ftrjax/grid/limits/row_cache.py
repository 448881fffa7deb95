"""Rows of a matrix that is too large to store, worked out on demand and kept while they fit."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

_NOT_KEPT = -1


class RowCache:
    """`cache[indices]` gives `work_out(indices)`. The rows unused for longest make way."""

    def __init__(
        self,
        work_out: Callable[[np.ndarray], np.ndarray],
        shape: tuple[int, int],
        most_doubles: int,
    ) -> None:
        row_count, width = shape
        capacity = min(row_count, max(most_doubles // max(width, 1), 1))
        self._arguments = work_out, shape, most_doubles
        self._work_out = work_out
        self._rows = np.empty((capacity, width))  # takes memory only as it is written
        self._slot = np.full(row_count, _NOT_KEPT)
        self._last_use = np.zeros(capacity, int)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A copy starts empty."""
        return RowCache, self._arguments

    def __getitem__(self, indices: np.ndarray) -> np.ndarray:
        wanted = np.unique(indices)
        if len(wanted) > len(self._rows):
            return self._work_out(indices)
        with self._lock:
            self._keep(wanted)
            return self._rows[self._slot[indices]]

    def _keep(self, wanted: np.ndarray) -> None:
        now = self._last_use.max(initial=0) + 1
        is_kept = self._slot[wanted] != _NOT_KEPT
        self._last_use[self._slot[wanted[is_kept]]] = now
        missing = wanted[~is_kept]
        if not len(missing):
            return
        slots = np.argsort(self._last_use, kind="stable")[: len(missing)]
        self._slot[np.isin(self._slot, slots)] = _NOT_KEPT
        self._rows[slots] = self._work_out(missing)
        self._slot[missing] = slots
        self._last_use[slots] = now
