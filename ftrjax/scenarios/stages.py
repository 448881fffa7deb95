"""The runner's compiled steps, which take any number of rows: padding, and the retry."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from ftrjax._jax.chunks import join, padded, put, row_count, take
from ftrjax._jax.sizes import current_device
from ftrjax.status import Status

RETRIED_AT_ONCE = 4


@dataclass(eq=False)
class Stage:
    """`function(*fixed, rows, *more)`, always on `size` rows, so that it is compiled once.

    With a `fallback`, the first array of the result is a status for each row. Rows that end
    NOT_CONVERGED are then solved again with the fallback in place of `fixed`.
    """

    function: Callable[..., Any]
    fixed: tuple[Any, ...]  # NumPy pytrees, which are copied to each device once
    size: int
    filler: Any = None  # what to pad with, which should be quick to solve; see `padded`
    fallback: tuple[Any, ...] | None = None
    row_axis: int = 0  # where the function's results have their rows
    _on_device: dict[Any, Any] = field(default_factory=dict, init=False)

    def __call__(self, rows: Any, *more: Any) -> Any:
        """The results as NumPy arrays, with the rows first."""
        solved = self._solve(rows, more, self.size, is_retry=False)
        if self.fallback is None:
            return solved
        failed = np.flatnonzero(jax.tree.leaves(solved)[0] == Status.NOT_CONVERGED)
        if not len(failed):
            return solved
        size = max(1, min(RETRIED_AT_ONCE, self.size // 16))
        return put(solved, failed, self._solve(take(rows, failed), more, size, is_retry=True))

    def as_kernel(self, scenario: np.ndarray, rows: Any, more: tuple[Any, ...] = ()) -> Any:
        """The stage as the whole of a runner's kernel."""
        return self(rows, *more)

    def compile_meanwhile(self) -> None:
        """Compile in the background, unless this device has run the stage already."""

        def rehearse(device: Any) -> None:
            with jax.default_device(device), contextlib.suppress(Exception):  # a real call reports
                self(self.filler)

        if (current_device(), False) not in self._on_device:
            threading.Thread(
                target=rehearse, args=[current_device()], name="ftrjax-compile"
            ).start()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_on_device": {}}

    def _solve(self, rows: Any, more: tuple[Any, ...], size: int, is_retry: bool) -> Any:
        key = (current_device(), is_retry)
        if key not in self._on_device:
            self._on_device[key] = jax.device_put(self.fallback if is_retry else self.fixed, key[0])
        count, rows = row_count(rows), padded(rows, size, self.filler)
        chunks = [
            self.function(*self._on_device[key], take(rows, slice(k, k + size)), *more)
            for k in range(0, count, size)
        ]
        chunks = jax.tree.map(lambda x: np.moveaxis(np.asarray(x), self.row_axis, 0), chunks)
        return take(join(chunks), slice(count))
