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


OBSERVED = Argument(keyword="observed", type=Path, help="A table: scenario, state, path, price.")
FIT = Option(
    flag="--fit", metavar="NAME", type=list[str], required=True, help=options.PARAMETER_NAMES_HELP
)
BOUNDS = Option(
    flag="--bounds",
    metavar="NAME=LOW:HIGH",
    type=list[str],
    convert=_search_ranges,
    help="Search this range. Repeat for more.",
)
STARTS = Option(flag="--starts", metavar="N", type=int, default=4, help="How many starts to try.")

COMMAND = Command(
    name="calibrate",
    help="Fit parameters to observed clearing prices.",
    parameters=(
        options.STUDY,
        OBSERVED,
        FIT,
        BOUNDS,
        STARTS,
        *options.SCENARIOS,
        options.METHOD,
        *options.OUTPUT,
        options.NO_CACHE,
    ),
    progress_unit="starts",
    succeeded=_fitted_any_price,
)
