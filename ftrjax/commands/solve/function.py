"""`solve` and `dispatch`: a study's scenarios, as far as the auction or the energy market."""

from typing import Any, Literal

from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.limits import require_memory
from ftrjax.io.studies import StudyInput, StudySource, read_study
from ftrjax.io.study_file import Solver
from ftrjax.io.tabular.tables import TableSource
from ftrjax.market.types import Method
from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from ftrjax.results.tables import MARKET_TABLES
from ftrjax.results.writer import Writer
from ftrjax.scenarios.executors import Cluster
from ftrjax.scenarios.plan import CERTIFIED_BY_DEFAULT, SECONDS_BY_DEFAULT, Plan, market_plan
from ftrjax.scenarios.runner import Progress, Runner

SOLVE_TABLES = ("scenarios", "buses", *MARKET_TABLES)
DISPATCH_TABLES = ("scenarios", "buses", "generators", "lines")


@keeping_inputs
def solve(
    study: StudySource,
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
    method: Method = "nash",
    pooled: bool = False,
    certify: int | Literal["all"] = CERTIFIED_BY_DEFAULT,
    time_limit: float = SECONDS_BY_DEFAULT,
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
    """Find and certify the auction's equilibria in every scenario of a study.

    Args:
        study: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME".
        scenarios: How many load scenarios to draw. By default the study's, or else its own loads.
        seed: The seed of those draws.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        method: "nash" for best responses, "joint" for the cartel, "truthful" for bids at value.
        pooled: Hold one auction, valued over all the scenarios.
        certify: Under the network design, how many scenarios get the exact check, or "all".
        time_limit: Seconds for that check, in each scenario and state.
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
        The tables `scenarios`, `buses`, `forecast`, `bids`, `prices` and `regret`, in MW, $/MWh and
        $/h, and their means in `.run["summary"]`.

    Example:
        >>> import ftrjax
        >>> results = ftrjax.solve("eight-bus")
        >>> print(results.prices.spread[0].round(2), results.regret.certified.all())
        84.03 True
    """
    runner = Runner(progress, Cluster(client, workers, scheduler))
    inputs = read_study(
        study,
        scenarios=scenarios,
        seed=seed,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
        solver=solver,
    )
    plan = market_plan(inputs, method, certify, time_limit, pooled)
    plan = plan._replace(tables=SOLVE_TABLES if tables or out is not None else ())
    run = describe_run(
        "solve", inputs.settings, inputs.hashes, name=inputs.name, method=method, pooled=pooled
    )
    if inputs.design == "network":
        run |= {"certify": plan.certify, "time_limit": time_limit}
    return _run(inputs, plan, runner, Writer(run, plan.tables, out, format, force, resume))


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
        The tables `scenarios`, `buses`, `generators` and `lines`, in MW, $/MWh and $/h.

    Example:
        >>> import ftrjax
        >>> lines = ftrjax.dispatch("eight-bus").lines
        >>> lines.line[lines.shadow_price > 0].tolist()
        [1, 10]
    """
    runner = Runner(progress, Cluster(client, workers, scheduler))
    inputs = read_study(
        study,
        scenarios=scenarios,
        seed=seed,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
        solver=solver,
    )
    plan = Plan("dispatch", tables=DISPATCH_TABLES if tables or out is not None else ())
    run = describe_run("dispatch", inputs.settings, inputs.hashes, name=inputs.name)
    return _run(inputs, plan, runner, Writer(run, plan.tables, out, format, force, resume))


def _run(inputs: StudyInput, plan: Plan, runner: Runner, writer: Writer) -> Results:
    if plan.tables and not writer.folder:
        require_memory(
            inputs.scenario_count * _table_bytes(inputs, plan),
            f"The tables of {inputs.scenario_count:,} scenarios",
            "Pass out= to write them to a folder, or tables=False for the summary alone.",
        )
    with writer:
        if writer.finished:
            return writer.finished
        with runner:
            from ftrjax.commands.solve.run import model_for, run_study

            return run_study(inputs, model_for(inputs, plan), plan, runner, writer)


def _table_bytes(inputs: StudyInput, plan: Plan) -> int:
    """Roughly what one scenario takes, as arrays and again while DataFrames are made of them."""
    lines, buses = inputs.grid.shift_factors.shape
    numbers = 4 * (buses + lines + len(inputs.grid.unit_bus))
    if plan.last_stage == "market":
        numbers += (3 * 13 + 8) * len(inputs.player_names) * (len(inputs.paths) or 5)
    return 3 * 8 * numbers
