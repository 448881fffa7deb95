"""`dispatch`: the run of `solve`, stopped after its first stage, the energy market."""

from typing import Any

from ftrjax.commands.solve.start import run_or_resume
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.study_file import Solver
from ftrjax.io.tabular.tables import TableSource
from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.executors import Cluster
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Progress, Runner

TABLES = ("scenarios", "buses", "generators", "lines", "constraints", "outages")


@keeping_inputs
def dispatch(
    study: StudySource,
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
    solver: Solver | None = None,
    tables: bool = True,
    out: FilePath | None = None,
    format: str = "parquet",
    force: bool = False,
    resume: bool = False,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Solve the energy market alone, in every scenario of a study.

    Args:
        study: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME".
        scenarios: How many load scenarios to draw. By default the study's, or else its own loads.
        seed: The seed of those draws.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        solver: "smoothed-newton" solves every dispatch by that method, from a cold start.
        tables: False keeps only the summary, in memory that does not grow with the count.
        out: A folder to write the tables to.
        format: Their file format, "parquet" or "csv".
        force: Replace the results that `out` holds.
        resume: Finish an interrupted run in `out`.
        client: A Dask client to run on.
        workers: Start a local Dask cluster of this many processes.
        scheduler: The address of a Dask cluster to join.
        progress: Called with the scenarios done and their total.

    Returns:
        The tables `scenarios`, `buses`, `generators` and `lines`, in MW, $/MWh and $/h; the limits
        with a price in `constraints`; and the lines that each scenario had out in `outages`.

    Example:
        >>> import ftrjax
        >>> lines = ftrjax.dispatch("eight-bus").lines
        >>> lines.line[lines.shadow_price > 0].tolist()
        [1, 10]
    """
    runner = Runner(progress, Cluster(client=client, workers=workers, scheduler=scheduler))
    inputs = read_study(
        study,
        scenarios=scenarios,
        seed=seed,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
        solver=solver,
        dense=False,
    )
    keeps_tables = tables or out is not None
    plan = Plan(last_stage="dispatch", tables=TABLES if keeps_tables else ())
    run = describe_run("dispatch", inputs.settings, inputs.hashes, name=inputs.name)
    writer = Writer(run, plan.tables, out=out, format=format, force=force, resume=resume)
    return run_or_resume(inputs, plan, runner, writer)
