"""The command `settle`: what rights pay over the scenarios of a study."""

from pathlib import Path

from ftrjax.commands import options
from ftrjax.commands.declaration import Argument, Command
from ftrjax.commands.success import scenarios_succeeded

AWARDS = Argument(
    keyword="awards",
    type=Path,
    help="The awards of `clear`, or a table like them with mw and price.",
)

COMMAND = Command(
    name="settle",
    help="Work out what rights pay over the scenarios, and whether the rent covers it.",
    parameters=(
        options.STUDY,
        AWARDS,
        *options.SCENARIOS,
        *options.HOURS,
        *options.COLUMNS,
        *options.OUTPUT,
        *options.CLUSTER,
        options.NO_CACHE,
    ),
    progress_unit="scenarios",
    succeeded=scenarios_succeeded,
)
