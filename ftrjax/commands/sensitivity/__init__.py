"""The command `sensitivity`: the derivatives of prices and profits by a study's parameters."""

from ftrjax.commands import options
from ftrjax.commands.declaration import Command, Keywords, Option
from ftrjax.commands.success import solved_without_failure
from ftrjax.errors import warn
from ftrjax.io.run_record import Run

WRT = Option(
    flag="--wrt", metavar="NAME", type=list[str], required=True, help=options.PARAMETER_NAMES_HELP
)
PER_SCENARIO = Option(
    flag="--per-scenario", type=bool, help="Write each scenario's derivatives, not means."
)
STEP = Option(
    flag="--step",
    metavar="FACTOR",
    type=float,
    default=1.0,
    help="Multiply the finite steps and widths by this.",
)


def _warn_if_rows_are_lost(keywords: Keywords) -> Keywords:
    """Python callers get the rows in memory, so only the command line has to warn."""
    if keywords["per_scenario"] and keywords["out"] is None:
        warn("--per-scenario has no effect without --out DIR.")
    return keywords


def _succeeded(run: Run) -> bool:
    return solved_without_failure(run["summary"]["status"])


COMMAND = Command(
    name="sensitivity",
    help="Rank what moves prices and profits most.",
    parameters=(
        options.STUDY,
        WRT,
        PER_SCENARIO,
        STEP,
        *options.SCENARIOS,
        options.METHOD,
        options.CERTIFY,
        options.TIME_LIMIT,
        *options.OUTPUT,
        *options.CLUSTER,
        options.NO_CACHE,
    ),
    prepare=_warn_if_rows_are_lost,
    progress_unit="scenarios",
    succeeded=_succeeded,
    has_report=True,
)
