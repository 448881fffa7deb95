"""The command `calibrate`: a study's parameters, fitted to observed clearing prices."""

from pathlib import Path

from ftrjax.commands import options
from ftrjax.commands.declaration import Argument, Command, Option
from ftrjax.errors import InputError
from ftrjax.io.run_record import Run


def _search_ranges(texts: list[str] | None) -> dict[str, tuple[float, float]]:
    """The lowest and highest value of each parameter, from texts such as "risk_aversion=0:3"."""
    ranges = {}
    for text in texts or []:
        refusal = InputError(f"--bounds {text}: write it like risk_aversion=0:3.")
        name, _, span = text.rpartition("=")
        if not name:
            raise refusal
        low, _, high = span.partition(":")
        try:
            ranges[name.strip()] = (float(low), float(high))
        except ValueError:
            raise refusal from None
    return ranges


def _fitted_any_price(run: Run) -> bool:
    return run["summary"]["used"] > 0


OBSERVED = Argument(
    keyword="observed",
    type=Path,
    help="Past auctions' prices, for tolerances; else a table of scenario, state, path, price.",
)
FIT = Option(
    flag="--fit",
    metavar="NAME",
    type=list[str],
    required=True,
    help=(
        "For `forward`: trader_tolerance, risk_tolerance[PLAYER], risk_tolerance (each player's) "
        f"or common_tolerance (one for all). For `solve`: {options.PARAMETER_NAMES_HELP}"
    ),
)
BOUNDS = Option(
    flag="--bounds",
    metavar="NAME=LOW:HIGH",
    type=list[str],
    convert=_search_ranges,
    help="Search this range. Repeat for more.",
)
STARTS = Option(flag="--starts", metavar="N", type=int, default=4, help="How many starts to try.")
PERIOD = Option(
    flag="--period",
    metavar="NAME",
    type=str,
    help="The period of prices that name none. Other periods' prices are left out.",
)
HOURS = Option(
    flag="--hours",
    metavar="H",
    type=float,
    help="The period's hours, where prices are for all of it.",
)

COMMAND = Command(
    name="calibrate",
    help="Fit risk tolerances or other parameters to observed clearing prices.",
    parameters=(
        options.STUDY,
        OBSERVED,
        FIT,
        BOUNDS,
        STARTS,
        *options.SCENARIOS,
        options.METHOD,
        PERIOD,
        HOURS,
        options.MARKET,
        options.HOLDINGS_OF_TERM,
        options.HISTORY,
        *options.COLUMNS,
        *options.OUTPUT,
        options.NO_CACHE,
    ),
    progress_unit="starts",
    succeeded=_fitted_any_price,
)
