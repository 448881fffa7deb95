"""Run a prepared study over all its scenarios, to its summary and its tables."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ftrjax.batch.chunks import take
from ftrjax.batch.plan import Plan
from ftrjax.batch.prepare import Prepared
from ftrjax.batch.runs import Builders, Conclusion, Progress, run_parts
from ftrjax.batch.spread import in_order, thread_count
from ftrjax.batch.stages import converged
from ftrjax.batch.study_job import NONE, StudyJob
from ftrjax.batch.summary import (
    Record,
    describe_grid,
    describe_paths,
    summarise_dispatch,
    summarise_market,
)
from ftrjax.batch.tables import Names, market_tables
from ftrjax.batch.tally import Tally, tally_market
from ftrjax.io.infeasible import CAUSES, explain
from ftrjax.io.limits import require_memory
from ftrjax.io.results import Results, Run
from ftrjax.io.results_parts import PartWriter
from ftrjax.io.studies import Drawn, StudyInput
from ftrjax.risk.pooled import Chunk, pool_chunks
from ftrjax.status import Status

KEPT_FORECAST_BYTES = 2**28  # pooling reads the forecasts twice; beyond this it solves them twice


def run_study(
    inputs: StudyInput,
    prepared: Prepared,
    plan: Plan = Plan(),  # noqa: B008 (immutable)
    run: Run | None = None,
    *,
    writer: PartWriter | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Results:
    """All that `solve` and `dispatch` do once the study is prepared.

    `run_study(inputs, prepared).run["summary"]` is the work of `ftrjax solve` without `--out`.
    """
    names = Names(list(inputs.player_names), list(prepared.path_names), plan.method)
    job = StudyJob(inputs, prepared.study, names, plan)
    if client is None:
        require_memory(
            thread_count() * job.stages.working_bytes,
            f"Solving {inputs.name}",
            "Use a machine with more memory, or a cluster of them with --scheduler.",
        )
    run = (run or {}) | {"design": inputs.design}
    run["grid"] = describe_grid(inputs.grid, inputs.bus_numbers)
    if plan.stage != "dispatch":
        paths = job.study.paths
        run["paths"] = describe_paths(names.paths, paths.source, paths.sink, inputs.bus_numbers)
    conclude = functools.partial(_conclude, job, client, progress)
    return run_parts(
        job, job.count, job.size, run, conclude, writer=writer, client=client, progress=progress
    )


def _conclude(job: StudyJob, client: Any, progress: Progress | None, tally: Tally) -> Conclusion:
    solved = int(tally["status"][Status.OK])
    summary = {"scenarios": _account(job, tally), "dispatch": summarise_dispatch(tally, solved)}
    tables: Builders = {}
    if job.plan.stage == "forecast":
        tally, tables = _pooled_auction(job, solved > 0, client, progress)
    if job.plan.stage != "dispatch":
        summary["market"] = summarise_market(tally, job.names)
    return {"summary": summary}, tables


def _account(job: StudyJob, tally: Tally) -> Record:
    """What became of every scenario."""
    _, infeasible, not_converged = (None if k == NONE else int(k) for k in tally["first_min"])
    first, drawn = None, job.inputs.scenarios
    if infeasible is not None:
        span = (infeasible, infeasible + 1)
        first = {"scenario": infeasible, "label": job.source.labels(*span)[0]}
        first["explanation"] = explain(job.inputs, job.source.loads(*span)[0])
    if isinstance(drawn, Drawn):
        source = f"drawn with seed {drawn.seed}, sigma {drawn.sigma:g}"
    else:
        own = job.count == 1 and np.array_equal(drawn.loads[0], job.source.base)
        source = "the case's own loads" if own else "from a table"
        source += f", less {drawn.skipped:,} skipped as blank" * bool(drawn.skipped)
    return {
        "count": job.count,
        "source": source,
        **{status.name.lower(): tally["status"][status] for status in Status},
        "causes": {name: n for name, n in zip(CAUSES, tally["causes"], strict=True) if n},
        "first_infeasible": first,
        "first_not_converged": not_converged,
        "infeasible_probes": tally["infeasible_probes"],
    }


def _pooled_auction(
    job: StudyJob, any_solved: bool, client: Any, progress: Progress | None
) -> tuple[Tally, Builders]:
    """The one auction, which the tables number as scenario 0."""
    doubles = 4 * job.count * len(job.names.players) * len(job.names.paths)
    kept: list[Chunk] = []

    def chunks() -> Iterator[Chunk]:
        if kept:
            yield from kept
            return
        for stop, chunk in in_order(job.forecasts, 0, job.count, job.size, client):
            if 8 * doubles <= KEPT_FORECAST_BYTES:
                kept.append(chunk)
            if progress:
                progress(stop, job.count)
            yield chunk

    market = job.stages.market(take(pool_chunks(chunks), np.newaxis))
    ok = any_solved & converged(market.equilibrium)
    market = job.certified(market, ok & (job.plan.certify > 0))
    tables = market_tables(np.zeros(1, int), ok, market, job.names)
    return tally_market(market, ok), tables if job.plan.tables else {}
