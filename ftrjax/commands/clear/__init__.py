"""The command `clear`: one bid book, cleared against the limits of a grid."""

from pathlib import Path

from ftrjax.commands import options
from ftrjax.commands.declaration import Argument, Command, Option
from ftrjax.io.run_record import Run

CASE = Argument(
    keyword="case",
    type=str,
    help="A MATPOWER or PSS/E RAW case, a study file, eight-bus, or pglib:NAME.",
)
BIDS = Argument(
    keyword="bids",
    type=Path,
    help="A table of bidder, source, sink, type, mw, bid and maybe side.",
)
# Several of these name their default in the help alone, since a study file's value comes first.
LIMITS = (
    Option(
        flag="--capacity",
        metavar="F",
        type=float,
        help="The share of each rating on sale. [default: 1]",
    ),
    Option(
        flag="--contingencies",
        metavar="LINES|FILE",
        type=str,
        help="Outages to withstand: none, n-1, lines such as 3,7,12, or a table, .con or .m file.",
    ),
    Option(
        flag="--outage-rating",
        metavar="a|b|c",
        type=str,
        help="The case's rating that holds after an outage. [default: c]",
    ),
    Option(
        flag="--ratings",
        metavar="FILE",
        type=Path,
        help="The monitored lines: line, rating, outage_rating.",
    ),
    Option(
        flag="--interfaces",
        metavar="FILE",
        type=Path,
        help="Limits on sums of flows: name, line, factor, limit_mw.",
    ),
)
HUBS = Option(
    flag="--hubs",
    metavar="FILE",
    type=Path,
    help="Sources and sinks that are not buses: hub, bus, factor.",
)
HOLDINGS = Option(flag="--holdings", metavar="FILE", type=Path, help="The rights sold earlier.")


def _cleared(run: Run) -> bool:
    return run["summary"]["status"] == "ok"


COMMAND = Command(
    name="clear",
    help="Clear a bid book against the grid: awards, prices, binding limits and revenue.",
    parameters=(
        CASE,
        BIDS,
        *LIMITS,
        HUBS,
        HOLDINGS,
        *options.HOURS,
        *options.COLUMNS,
        *options.OUTPUT,
        options.NO_CACHE,
    ),
    succeeded=_cleared,
    keeps_tables=_cleared,
    has_report=True,
)
