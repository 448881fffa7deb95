"""`equilibrium` for analysts: the market alone, on a forecast that the user brings."""

from os import PathLike

from ftrjax.batch.runs import Progress
from ftrjax.io.forecasts import read_forecast
from ftrjax.io.limits import require_memory
from ftrjax.io.results import Results, describe_run
from ftrjax.io.results_parts import PartWriter
from ftrjax.io.tables import TableSource
from ftrjax.market.types import Method, check_method

TABLES = ("bids", "prices", "regret")


def equilibrium(
    forecast: TableSource,
    *,
    method: Method = "nash",
    pooled: bool = False,
    tables: bool = True,
    out: str | PathLike[str] | None = None,
    format: str = "parquet",
    force: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Find and certify the path auction's equilibria in every scenario of a forecast table.

    `forecast` is a file or a DataFrame with the columns `player, path, spread, zeta, exposure_mw,
    fcp_mw, rcp_mw`, and optionally `scenario, risk_aversion, reserve_price, capacity_mw`. The
    other arguments are those of `solve`.

    The result has the tables `bids`, `prices` and `regret`, and the `forecast` if it was pooled.
    """
    check_method(method)
    inputs = read_forecast(forecast)
    players, paths = len(inputs.player_names), len(inputs.path_names)
    require_memory(
        (2000 if pooled else 300) * players * paths,
        f"{inputs.name}: the summary of {players:,} players on {paths:,} paths",
        "Reuse names from one scenario to the next, or split the table.",
    )
    names = (("forecast",) * pooled + TABLES) if tables or out is not None else ()
    details = {"name": inputs.name, "design": "path", "method": method, "pooled": pooled}
    run = describe_run("equilibrium", {}, {"forecast": inputs.sha256}, **details)
    writer = None if out is None else PartWriter(out, run, names, format, force)

    from ftrjax.batch.forecast_run import run_forecast_table

    return run_forecast_table(inputs, method, pooled, names, run, writer, progress)
