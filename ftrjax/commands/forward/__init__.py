"""The command `forward`: one auction, held before the scenario is known."""

from ftrjax.commands import options
from ftrjax.commands.declaration import Command, Option
from ftrjax.commands.success import scenarios_succeeded
from ftrjax.io.run_record import Run

WRT = Option(
    flag="--wrt",
    metavar="NAME",
    type=list[str],
    help=(
        "Differentiate by risk_tolerance, trader_tolerance, model_risk, capacity, or a type's "
        "tolerance or chance. Repeat for more."
    ),
)


def _found_equilibrium(run: Run) -> bool:
    summary = run["summary"]
    return summary["scenarios"]["ok"] > 0 and summary["status"] == "ok"


def _succeeded(run: Run) -> bool:
    return _found_equilibrium(run) and scenarios_succeeded(run)


COMMAND = Command(
    name="forward",
    help="Hold one auction before the scenario is known: why prices differ from payouts.",
    parameters=(
        options.STUDY,
        *options.SCENARIOS,
        *options.TERM,
        *options.COLUMNS,
        WRT,
        options.BOOTSTRAP,
        options.TIME_LIMIT,
        *options.OUTPUT,
        *options.CLUSTER,
        options.NO_CACHE,
    ),
    progress_unit="scenarios",
    succeeded=_succeeded,
    keeps_tables=_found_equilibrium,
    has_report=True,
)
