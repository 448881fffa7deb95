"""The command `settle`: what rights are likely to pay, by a study's scenarios or prices."""

from pathlib import Path

from ftrjax.commands import options
from ftrjax.commands.declaration import Argument, Command
from ftrjax.commands.success import scenarios_succeeded
from ftrjax.io.run_record import Run

AWARDS = Argument(
    keyword="awards",
    type=Path,
    help="The awards of `clear`, the positions of `forward`, or a table with mw and price.",
)


def _succeeded(run: Run) -> bool:
    """A study of prices has no scenarios, and fails only by an error."""
    return "scenarios" not in run["summary"] or scenarios_succeeded(run)


COMMAND = Command(
    name="settle",
    help="Value rights on scenarios or on past prices: their cost, payout and risk.",
    parameters=(
        options.STUDY_OR_PRICES,
        AWARDS,
        *options.SCENARIOS,
        *options.HOURS,
        options.HOLDINGS_OF_TERM,
        options.HISTORY,
        options.BOOTSTRAP,
        *options.COLUMNS,
        *options.OUTPUT,
        *options.CLUSTER,
        options.NO_CACHE,
    ),
    progress_unit="scenarios",
    succeeded=_succeeded,
    has_report=True,
)
