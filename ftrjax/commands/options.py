"""The arguments and options that several commands share. The others are in a command's folder."""

from pathlib import Path

from ftrjax.commands.declaration import Argument, Keywords, Option

STUDY = Argument(
    keyword="study",
    type=str,
    help="A study file, a MATPOWER case, eight-bus, wind-farm, or pglib:NAME.",
)

STUDY_OR_PRICES = Argument(
    keyword="study",
    type=str,
    help="A study file, a case, eight-bus or pglib:NAME; or a table or folder of hourly prices.",
)

# Which scenarios to run.

SCENARIOS = (
    Option(flag="--scenarios", metavar="N", type=int, help="Draw N scenarios."),
    Option(flag="--seed", metavar="S", type=int, help="Seed of the draws."),
    Option(
        flag="--loads", metavar="FILE", type=Path, help="Read the scenarios' loads from a table."
    ),
    Option(
        flag="--profile",
        metavar="COLUMN",
        type=str,
        help="Scale every load by this column of --loads, or by their total.",
    ),
    Option(flag="--skip-blank", type=bool, help="Skip the hours of --loads that have blank cells."),
)

# How to solve them.


def _count_or_word(text: str) -> int | str:
    """Any word is passed on, since the function's own check explains what is allowed."""
    return int(text) if text.isdecimal() else text


METHOD = Option(
    flag="--method",
    type=str,
    choices=("nash", "joint", "truthful"),
    default="nash",
    help="nash: best responses. joint: the players' cartel. truthful: all bid their value.",
)
POOLED = Option(flag="--pooled", type=bool, help="Hold one auction, valued over all the scenarios.")
CERTIFY = Option(
    flag="--certify",
    metavar="N|all",
    type=str,
    default="50",
    convert=_count_or_word,
    help="Network design: how many scenarios get the exact check.",
)
TIME_LIMIT = Option(
    flag="--time-limit",
    metavar="SECONDS",
    type=float,
    default=60.0,
    help="Time for the exact check of one auction.",
)
SOLVER = Option(
    flag="--solver",
    metavar="NAME",
    type=str,
    help="active-set, or smoothed-newton for every dispatch.",
)

# The help of the options that name a study's parameters.
PARAMETER_NAMES_HELP = (
    "deviation, up_probability, reserve_price, capacity, risk_aversion or load; or one member, "
    "such as risk_aversion[G2]. Repeat for more."
)

# How to read a table of rights.

MARKET = Option(
    flag="--market",
    metavar="NAME",
    type=str,
    help="Whose calendar applies: ercot, pjm, isone, miso, nyiso, spp or caiso.",
)
HOURS = (
    Option(
        flag="--hours",
        metavar="H",
        type=float,
        help="The period's hours, where prices are for all of it.",
    ),
    Option(
        flag="--period",
        metavar="NAME",
        type=str,
        help="The period meant: its name, a date, or all.",
    ),
    Option(
        flag="--time-of-use",
        metavar="NAME",
        type=str,
        help="The class meant, such as OnPeak, or all.",
    ),
    MARKET,
)
HOLDINGS_OF_TERM = Option(
    flag="--holdings",
    metavar="FILE",
    type=Path,
    help="Rights already held, which count against their holders' charges.",
)
HISTORY = Option(
    flag="--history",
    metavar="FIRST..LAST",
    type=str,
    help="The days that stand for the period, such as 2024-01-01..2026-03-31.",
)
TERM = (
    Option(flag="--period", metavar="NAME", type=str, help="The period on sale, such as 2026-07."),
    MARKET,
    HOLDINGS_OF_TERM,
    HISTORY,
)
BOOTSTRAP = Option(
    flag="--bootstrap",
    metavar="N",
    type=int,
    default=0,
    help="Take standard errors from N resamples: of runs of days, if the hours have dates.",
)
COLUMNS = (
    Option(
        flag="--column",
        metavar="NAME=HEADING",
        type=list[str],
        help="Read the column HEADING as NAME, such as 'class=Peak Type'. Repeat for more.",
    ),
    Option(
        flag="--ignore-column",
        metavar="HEADING",
        type=list[str],
        help="Leave this column unread. Repeat for more.",
    ),
)

# Where the tables go.

OUTPUT = (
    Option(flag="--out", metavar="DIR", type=Path, help="Write the tables to this folder."),
    Option(
        flag="--format",
        type=str,
        choices=("parquet", "csv"),
        default="parquet",
        help="The tables' file format.",
    ),
    Option(flag="--force", type=bool, help="Replace the results that DIR holds."),
)
RESUME = Option(flag="--resume", type=bool, help="Finish an interrupted run in DIR.")


def without_tables_in_memory(keywords: Keywords) -> Keywords:
    """A summary needs no rows, and without them a long run's memory does not grow."""
    return keywords | {"tables": False}


# Where the work is done.

CLUSTER = (
    Option(
        flag="--workers", metavar="N", type=int, help="Run on a local Dask cluster of N processes."
    ),
    Option(
        flag="--scheduler", metavar="ADDRESS", type=str, help="Run on an existing Dask cluster."
    ),
)
# The command line acts on this option itself, so no function receives it.
NO_CACHE = Option(flag="--no-cache", type=bool, help="Neither read nor store compiled code.")
