"""The command `equilibrium`: the paper's game, played on a user's own forecast."""

from pathlib import Path

from ftrjax.commands import options
from ftrjax.commands.declaration import Argument, Command
from ftrjax.commands.success import auctions_succeeded

FORECAST = Argument(
    keyword="forecast",
    type=Path,
    help=(
        "A table of player, path, spread, zeta, exposure_mw, fcp_mw and rcp_mw, and optionally "
        "scenario, risk_aversion, reserve_price and capacity_mw."
    ),
)

COMMAND = Command(
    name="equilibrium",
    help="Find and certify equilibria from your own forecast table.",
    parameters=(
        FORECAST,
        options.METHOD,
        options.POOLED,
        *options.OUTPUT,
        options.RESUME,
        *options.CLUSTER,
        options.NO_CACHE,
    ),
    prepare=options.without_tables_in_memory,
    progress_unit="scenarios",
    succeeded=auctions_succeeded,
    has_report=True,
)
