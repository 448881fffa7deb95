"""The command `bid`: from a study or a price history to a bid file."""

from pathlib import Path

from ftrjax.commands import options
from ftrjax.commands.declaration import Command, Option
from ftrjax.commands.success import scenarios_succeeded
from ftrjax.io.run_record import Run

DEFAULT_STEPS = 10

PLAYER = Option(
    flag="--player", metavar="NAME", type=str, required=True, help="The player who bids."
)
BUDGET = Option(
    flag="--budget",
    metavar="USD",
    type=float,
    help="The most that the bids may cost: dollars for the term, or $/h without one.",
)
AUCTION_PRICES = Option(
    flag="--auction-prices",
    metavar="FILE",
    type=list[Path],
    help="The prices of past auctions, as this one's possible prices. Repeat for more.",
)
STEPS = Option(
    flag="--steps",
    metavar="N",
    type=int,
    default=DEFAULT_STEPS,
    help="The most steps in each curve.",
)


def _has_advice(run: Run) -> bool:
    return run["summary"]["status"] == "ok"


def _succeeded(run: Run) -> bool:
    return _has_advice(run) and ("scenarios" not in run["summary"] or scenarios_succeeded(run))


COMMAND = Command(
    name="bid",
    help="Write one player's bids: which rights, how many MW, and at what price.",
    parameters=(
        options.STUDY,
        PLAYER,
        BUDGET,
        AUCTION_PRICES,
        STEPS,
        *options.TERM,
        *options.SCENARIOS,
        *options.COLUMNS,
        *options.OUTPUT,
        *options.CLUSTER,
        options.NO_CACHE,
    ),
    progress_unit="scenarios",
    succeeded=_succeeded,
    keeps_tables=_has_advice,
    has_report=True,
)
