"""`equilibrium`: the market alone, on a forecast that the user brings."""

from typing import Any

from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.forecasts import ForecastInput, read_forecast
from ftrjax.io.limits import require_memory
from ftrjax.io.tabular.tables import TableSource
from ftrjax.market.types import Method, check_method
from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.executors import Cluster
from ftrjax.scenarios.runner import Progress, Runner

TABLES = ("bids", "prices", "regret")
# The memory that the summary takes for each pair of a player and a path. A pooled auction takes
# more, since it is solved with all of them at once.
SUMMARY_BYTES = 300
POOLED_SUMMARY_BYTES = 2000


@keeping_inputs
def equilibrium(
    forecast: TableSource,
    *,
    method: Method = "nash",
    pooled: bool = False,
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
    """Find and certify the path auction's equilibria in every scenario of a forecast table.

    Args:
        forecast: A table or DataFrame of `player, path, spread, zeta, exposure_mw, fcp_mw, rcp_mw`,
            and optionally `scenario, risk_aversion, reserve_price, capacity_mw`.
        method: "nash" for best responses, "joint" for the cartel, "truthful" for bids at value.
        pooled: Hold one auction, valued over all the scenarios.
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
        The tables `bids`, `prices` and `regret`, in MW, $/MWh and $/h; and a `forecast`, if pooled.

    Example:
        >>> import ftrjax, pandas
        >>> table = pandas.DataFrame(dict(player=["A", "B"], exposure_mw=[10, 5], rcp_mw=[6, 1]))
        >>> table = table.assign(path="north", spread=10, zeta=0.9, fcp_mw=1, reserve_price=1)
        >>> ftrjax.equilibrium(table).bids.award_mw[:2].round(6).tolist()
        [9.0, 6.0]
    """
    check_method(method)
    runner = Runner(progress, Cluster(client=client, workers=workers, scheduler=scheduler))
    inputs = read_forecast(forecast)
    _require_memory_for_summary(inputs, pooled)
    table_names: tuple[str, ...] = ()
    if tables or out is not None:
        table_names = ("forecast", *TABLES) if pooled else TABLES
    run = describe_run(
        "equilibrium",
        study={},
        hashes={"forecast": inputs.sha256},
        name=inputs.name,
        design="path",
        method=method,
        pooled=pooled,
    )

    with Writer(run, table_names, out, format, force, resume) as writer, runner:
        if writer.finished is not None:
            return writer.finished
        # This imports JAX, for which a mistake in the input should not have to wait.
        from ftrjax.commands.equilibrium.run import run_forecast_table

        return run_forecast_table(inputs, method, pooled, table_names, runner, writer)


def _require_memory_for_summary(inputs: ForecastInput, pooled: bool) -> None:
    """The summary has every player on every path, even if no scenario has more than a few."""
    players = len(inputs.player_names)
    paths = len(inputs.path_names)
    bytes_each = POOLED_SUMMARY_BYTES if pooled else SUMMARY_BYTES
    require_memory(
        bytes_each * players * paths,
        f"{inputs.name}: the summary of {players:,} players on {paths:,} paths",
        "Reuse names from one scenario to the next, or split the table.",
    )
