"""The command `dispatch`: the energy market alone, in every scenario of a study."""

from ftrjax.commands import options
from ftrjax.commands.declaration import Command
from ftrjax.commands.success import scenarios_succeeded

COMMAND = Command(
    name="dispatch",
    help="Solve the energy market alone: outputs, flows and bus prices.",
    parameters=(
        options.STUDY,
        *options.SCENARIOS,
        options.SOLVER,
        *options.OUTPUT,
        options.RESUME,
        *options.CLUSTER,
        options.NO_CACHE,
    ),
    prepare=options.without_tables_in_memory,
    progress_unit="scenarios",
    succeeded=scenarios_succeeded,
    has_report=True,
)
