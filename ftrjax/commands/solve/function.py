"""`solve`: the dispatch, the forecast and the auction's equilibria, in every scenario."""

from typing import Any, Literal

from ftrjax.commands.solve.start import run_or_resume
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.study_file import Solver
from ftrjax.io.tabular.tables import TableSource
from ftrjax.market.types import Method
from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from ftrjax.results.tables import MARKET_TABLES
from ftrjax.results.writer import Writer
from ftrjax.scenarios.executors import Cluster
from ftrjax.scenarios.plan import CERTIFIED_BY_DEFAULT, SECONDS_BY_DEFAULT, market_plan
from ftrjax.scenarios.runner import Progress, Runner

TABLES = ("scenarios", "buses", *MARKET_TABLES)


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
    runner = Runner(progress, Cluster(client=client, workers=workers, scheduler=scheduler))
    inputs = read_study(
        study,
        scenarios=scenarios,
        seed=seed,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
        solver=solver,
    )
    plan = market_plan(inputs, method, certify=certify, time_limit=time_limit, pooled=pooled)
    if tables or out is not None:
        plan = plan._replace(tables=TABLES)

    run = describe_run(
        "solve", inputs.settings, inputs.hashes, name=inputs.name, method=method, pooled=pooled
    )
    if inputs.design == "network":  # The path design checks every scenario, with no time limit.
        run |= {"certify": plan.certify, "time_limit": time_limit}
    writer = Writer(run, plan.tables, out=out, format=format, force=force, resume=resume)
    return run_or_resume(inputs, plan, runner, writer)
