"""Run a job part by part, and gather its tables in memory or in a folder. Knows no grid."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ftrjax.batch.spread import in_order
from ftrjax.batch.tally import Tally, merge
from ftrjax.io.results import Results, Run, open_results
from ftrjax.io.results_codec import Encoded, encode, to_frame
from ftrjax.io.results_folder import plain
from ftrjax.io.results_parts import PartWriter

Builders = Mapping[str, Callable[[], pa.Table]]  # by table name; nothing is built until called
Progress = Callable[[int, int], None]  # told the scenarios done and their total


class Part(NamedTuple):
    """What a job makes of some consecutive scenarios."""

    tally: Tally
    tables: Builders


Job = Callable[[int, int], Part]  # from start and stop; must be picklable to run on a cluster
Conclusion = tuple[Run, Builders]  # additions to the run's record, and tables of the whole run


def run_parts(
    job: Job,
    count: int,
    size: int,
    run: Run,
    conclude: Callable[[Tally], Conclusion],
    *,
    writer: PartWriter | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Results:
    """Run `job` on `count` scenarios, `size` at a time, and `conclude` from their merged tally.

    Parts are merged in order, so no result depends on who worked on which.
    """
    work = functools.partial(_encoded_part, job, writer.format) if writer else job
    progress = progress or (lambda done, total: None)
    kept: list[Builders] = []
    with writer.open() if writer else contextlib.nullcontext():
        start = writer.done if writer else 0
        tally = {key: np.array(x) for key, x in writer.state.items()} if writer and start else {}
        progress(start, count)
        with contextlib.closing(in_order(work, start, count, size, client)) as parts:
            for stop, (part_tally, tables) in parts:
                tally = merge(tally, part_tally)
                if writer:
                    writer.add(stop, tables, {key: x.tolist() for key, x in tally.items()})
                elif tables:
                    kept.append(tables)
                progress(stop, count)
        details, last = conclude(tally)
        run = plain(run | details)
        if writer:
            writer.finish(run, _encode(last, writer.format, header=True))
            return open_results(writer.path)
    builders: dict[str, list[Callable[[], pa.Table]]] = {}
    for tables in [*kept, last]:
        for name, build in tables.items():
            builders.setdefault(name, []).append(build)
    return Results({name: functools.partial(_frame, each) for name, each in builders.items()}, run)


def _encoded_part(job: Job, format: str, start: int, stop: int) -> tuple[Tally, dict[str, Encoded]]:
    tally, tables = job(start, stop)
    return tally, _encode(tables, format, header=start == 0)


def _encode(tables: Builders, format: str, header: bool) -> dict[str, Encoded]:
    return {name: encode(build(), format, header) for name, build in tables.items()}


def _frame(builders: Sequence[Callable[[], pa.Table]]) -> pd.DataFrame:
    return to_frame(pa.concat_tables(build() for build in builders))
