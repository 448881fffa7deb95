"""The runner's compiled steps, which take any number of rows.

Compiled code has fixed shapes, so a `Stage` pads its rows to a fixed count. It also retries the
rows that the usual way fails to solve.
"""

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

# Retries are rare and take far more memory for each row, so they go a few at a time.
MOST_RETRIED_AT_ONCE = 4
ROWS_PER_RETRIED_ROW = 16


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
    _fixed_by_device: dict[Any, Any] = field(default_factory=dict, init=False)
    _fallback_by_device: dict[Any, Any] = field(default_factory=dict, init=False)

    def __call__(self, rows: Any, *more: Any) -> Any:
        """The results as NumPy arrays, with the rows first."""
        fixed = _on_current_device(self.fixed, self._fixed_by_device)
        solved = self._solve(fixed, rows, more, self.size)
        if self.fallback is None:
            return solved

        status = jax.tree.leaves(solved)[0]
        failed = np.flatnonzero(status == Status.NOT_CONVERGED)
        if len(failed) == 0:
            return solved
        fallback = _on_current_device(self.fallback, self._fallback_by_device)
        retry_size = max(1, min(MOST_RETRIED_AT_ONCE, self.size // ROWS_PER_RETRIED_ROW))
        retried = self._solve(fallback, take(rows, failed), more, retry_size)
        return put(solved, failed, retried)

    def as_kernel(self, scenario: np.ndarray, rows: Any, more: tuple[Any, ...] = ()) -> Any:
        """The stage as the whole of a runner's kernel."""
        return self(rows, *more)

    def compile_meanwhile(self) -> None:
        """Compile in the background, unless this device has run the stage already."""
        device = current_device()
        if device in self._fixed_by_device:
            return

        def solve_the_filler() -> None:
            # Any error will come again in the real call, which can report it.
            with jax.default_device(device), contextlib.suppress(Exception):
                self(self.filler)

        threading.Thread(target=solve_the_filler, name="ftrjax-compile").start()

    def __getstate__(self) -> dict[str, Any]:
        """A Dask worker makes its own copies on its own devices."""
        return vars(self) | {"_fixed_by_device": {}, "_fallback_by_device": {}}

    def _solve(self, fixed: tuple[Any, ...], rows: Any, more: tuple[Any, ...], size: int) -> Any:
        count = row_count(rows)
        rows = padded(rows, size, self.filler)
        # All calls are made before any result is read, so that the device never waits for us.
        chunks = [
            self.function(*fixed, take(rows, slice(start, start + size)), *more)
            for start in range(0, count, size)
        ]
        chunks = jax.tree.map(self._with_rows_first, chunks)
        return take(join(chunks), slice(count))

    def _with_rows_first(self, result: Any) -> np.ndarray:
        return np.moveaxis(np.asarray(result), self.row_axis, 0)


def _on_current_device(tree: Any, copies: dict[Any, Any]) -> Any:
    """The tree's copy on the default device, which is made once and kept among the `copies`."""
    device = current_device()
    if device not in copies:
        copies[device] = jax.device_put(tree, device)
    return copies[device]
