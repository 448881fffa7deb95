"""The command `solve`: the paper's game, played in every scenario of a study."""

from ftrjax.commands import options
from ftrjax.commands.declaration import Command
from ftrjax.commands.success import auctions_succeeded

COMMAND = Command(
    name="solve",
    help="Find and certify the auction's equilibria in every scenario.",
    parameters=(
        options.STUDY,
        *options.SCENARIOS,
        options.METHOD,
        options.POOLED,
        options.CERTIFY,
        options.TIME_LIMIT,
        options.SOLVER,
        *options.OUTPUT,
        options.RESUME,
        *options.CLUSTER,
        options.NO_CACHE,
    ),
    prepare=options.without_tables_in_memory,
    progress_unit="scenarios",
    succeeded=auctions_succeeded,
    has_report=True,
)
