"""`solve` and `dispatch` for analysts: check all input, then run the study to its tables."""

from os import PathLike
from typing import Any, Literal

from ftrjax.batch.plan import (
    CERTIFIED_BY_DEFAULT,
    DISPATCH_TABLES,
    SOLVE_TABLES,
    Plan,
    market_plan,
    warn_of_network_options,
)
from ftrjax.batch.runs import Progress
from ftrjax.batch.spread import Cluster
from ftrjax.errors import InputError
from ftrjax.io.limits import require_memory
from ftrjax.io.results import Results, Run, describe_run, open_results
from ftrjax.io.results_parts import PartWriter
from ftrjax.io.studies import StudyInput, read_study
from ftrjax.market.types import Method


def solve(
    study: Any,
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: Any = None,
    profile: str | None = None,
    skip_blank: bool = False,
    method: Method = "nash",
    pooled: bool = False,
    certify: int | Literal["all"] = CERTIFIED_BY_DEFAULT,
    time_limit: float = 60.0,
    tables: bool = True,
    out: str | PathLike[str] | None = None,
    format: str = "parquet",
    force: bool = False,
    resume: bool = False,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Find and certify the auction's equilibria in every scenario of a study.

    `study` is a study file, a case, "eight-bus", "pglib:NAME" or a dictionary, and `loads` a
    table or a DataFrame. The other arguments are the options of `ftrjax solve`, and also:

    - `tables=False` keeps only `.run["summary"]`, in memory that does not grow with the count;
    - `client` is a Dask client to run on;
    - `progress(done, total)` is called as scenarios finish.

    The result has the tables `scenarios`, `buses`, `forecast`, `bids`, `prices` and `regret`.
    """
    cluster = Cluster(client, workers, scheduler)
    inputs = read_study(
        study, scenarios=scenarios, seed=seed, loads=loads, profile=profile, skip_blank=skip_blank
    )
    plan = market_plan(
        1 if pooled else inputs.scenario_count, method, certify, time_limit
    )._replace(
        stage="forecast" if pooled else "market",
        tables=SOLVE_TABLES if tables or out is not None else (),
    )
    warn_of_network_options(inputs, certify, time_limit)
    details: Run = {"method": method, "pooled": pooled}
    if inputs.design == "network":
        details |= {"certify": plan.certify, "time_limit": time_limit}
    run = describe_run("solve", inputs.settings, inputs.hashes, name=inputs.name, **details)
    return _run(
        inputs, plan, run, _writer(out, run, plan, format, force, resume), cluster, progress
    )


def dispatch(
    study: Any,
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: Any = None,
    profile: str | None = None,
    skip_blank: bool = False,
    tables: bool = True,
    out: str | PathLike[str] | None = None,
    format: str = "parquet",
    force: bool = False,
    resume: bool = False,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Solve the energy market alone. The arguments are those of `solve`.

    The result has the tables `scenarios`, `buses`, `generators` and `lines`.
    """
    cluster = Cluster(client, workers, scheduler)
    inputs = read_study(
        study, scenarios=scenarios, seed=seed, loads=loads, profile=profile, skip_blank=skip_blank
    )
    plan = Plan("dispatch", tables=DISPATCH_TABLES if tables or out is not None else ())
    run = describe_run("dispatch", inputs.settings, inputs.hashes, name=inputs.name)
    return _run(
        inputs, plan, run, _writer(out, run, plan, format, force, resume), cluster, progress
    )


def _writer(
    out: str | PathLike[str] | None, run: Run, plan: Plan, format: str, force: bool, resume: bool
) -> PartWriter | None:
    if out is None and resume:
        raise InputError("--resume needs --out DIR, the folder of the run to finish.")
    return None if out is None else PartWriter(out, run, plan.tables, format, force, resume)


def _run(
    inputs: StudyInput,
    plan: Plan,
    run: Run,
    writer: PartWriter | None,
    cluster: Cluster,
    progress: Progress | None,
) -> Results:
    if writer and writer.finished:
        return open_results(writer.path)
    if plan.tables and not writer:
        require_memory(
            inputs.scenario_count * _table_bytes(inputs, plan),
            f"The tables of {inputs.scenario_count:,} scenarios",
            "Pass out= to write them to a folder, or tables=False for the summary alone.",
        )
    with cluster.connect() as client:
        from ftrjax.batch.prepare import prepare
        from ftrjax.batch.study_run import run_study

        prepared = prepare(inputs, with_paths=plan.stage != "dispatch")
        return run_study(
            inputs, prepared, plan, run, writer=writer, client=client, progress=progress
        )


def _table_bytes(inputs: StudyInput, plan: Plan) -> int:
    """Roughly what one scenario takes, as arrays and again while DataFrames are made of them."""
    lines, buses = inputs.grid.shift_factors.shape
    numbers = 4 * (buses + lines + len(inputs.grid.unit_bus))
    if plan.stage == "market":
        numbers += (3 * 13 + 8) * len(inputs.player_names) * (len(inputs.paths) or 5)
    return 3 * 8 * numbers
