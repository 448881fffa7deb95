"""The one loop over scenarios. It knows no grid and no auction.

    source.rows(start, stop) -> kernel(scenario, rows) -> reducer(scenario, rows, solved) -> Part

A *source* gives the input rows of consecutive scenarios. A *kernel* solves a chunk of them, by
compiled `Stage`s. A *reducer* turns the chunk into totals and tables. All three must be picklable
to run on a cluster.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ftrjax.results.accumulators import Totals, merge
from ftrjax.results.writer import Writer
from ftrjax.scenarios.executors import Cluster, in_order

Progress = Callable[[int, int], None]  # told the scenarios done and their total


class Source(Protocol):
    """The inputs of `count` scenarios, as a pytree of arrays with a row for each."""

    @property
    def count(self) -> int: ...

    def rows(self, start: int, stop: int) -> Any: ...


class Part(NamedTuple):
    """What a reducer makes of a chunk."""

    totals: Totals  # merged with those of the other chunks
    tables: Mapping[str, Any] = {}  # by name, a function that builds the rows for the writer
    kept: Any = None  # handed back as it is


class Reduced(NamedTuple):
    """What a whole run comes to."""

    totals: Totals
    kept: list[Any]  # from each chunk, in order


Kernel = Callable[[np.ndarray, Any], Any]  # takes the scenarios' numbers and their rows
Reducer = Callable[[np.ndarray, Any, Any], Part]  # takes those, and what the kernel made of them


class Runner:
    """Runs on this process's threads, or on a Dask cluster while it is entered with `with`."""

    def __init__(self, progress: Progress | None = None, cluster: Cluster | None = None) -> None:
        self.progress = progress or (lambda done, total: None)
        self.cluster = cluster or Cluster()
        self.client = None
        self._connection = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self.client = self._connection.enter_context(self.cluster.connect())
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.close()

    def run(
        self,
        source: Source,
        kernel: Kernel,
        reducer: Reducer,
        chunk: int,
        writer: Writer | None = None,
    ) -> Reduced:
        """Solve and reduce every scenario, `chunk` at a time, going on from where `writer` stopped.

        Parts are merged in order, so no result depends on who worked on which.
        """
        start = writer.done if writer else 0
        totals = writer.totals if writer else {}
        encoder = writer.begin_parts() if writer else None
        work = functools.partial(_solve_and_reduce, source, kernel, reducer, encoder)

        kept = []
        self.progress(start, source.count)
        parts = in_order(work, start, source.count, chunk, self.client)
        with contextlib.closing(parts):  # after an error, this cancels the chunks under way
            for stop, part in parts:
                totals = merge(totals, part.totals)
                if part.kept is not None:
                    kept.append(part.kept)
                if writer:
                    writer.add(stop, part.tables, totals)
                self.progress(stop, source.count)
        return Reduced(totals=totals, kept=kept)


def _solve_and_reduce(
    source: Source, kernel: Kernel, reducer: Reducer, encoder: Any, start: int, stop: int
) -> Part:
    """All of one chunk's work. Its tables are encoded here too, so that the writer only writes."""
    scenario = np.arange(start, stop)
    rows = source.rows(start, stop)
    solved = kernel(scenario, rows)
    part = reducer(scenario, rows, solved)
    if encoder is None:
        return part
    return part._replace(tables=encoder(part.tables, header=start == 0))


def keep_solved(scenario: np.ndarray, rows: Any, solved: Any) -> Part:
    """The reducer that hands back the kernel's results as they are."""
    return Part(totals={}, kept=solved)
