"""The command `backtest`: what published awards paid at published day-ahead prices."""

from pathlib import Path

from ftrjax.commands import options
from ftrjax.commands.declaration import Argument, Command, Option
from ftrjax.io.run_record import Run

AWARDS = Argument(
    keyword="awards", type=Path, help="An operator's auction results, or the awards of `clear`."
)
PRICES = Argument(
    keyword="prices",
    type=list[Path],
    help="Hourly day-ahead prices: files, folders or ZIP archives.",
)
AUCTION_PERIOD = Option(
    flag="--period",
    metavar="NAME",
    type=str,
    help="The auction's month or year, such as 2026-01, for rows that do not say.",
)


def priced_any_right(run: Run) -> bool:
    """Whether some right has prices for at least one of its hours."""
    summary = run["summary"]
    return summary["unpriced"] < summary["rights"]


COMMAND = Command(
    name="backtest",
    help="Settle published awards at published day-ahead prices: cost, payout and profit.",
    parameters=(AWARDS, PRICES, options.MARKET, AUCTION_PERIOD, *options.COLUMNS, *options.OUTPUT),
    succeeded=priced_any_right,
    has_report=True,
)
