"""What is asked of a run, apart from the study itself."""

from typing import Literal, NamedTuple

from ftrjax.batch.tables import MARKET_TABLES
from ftrjax.market.types import Method

SOLVE_TABLES = ("scenarios", "buses", *MARKET_TABLES)
DISPATCH_TABLES = ("scenarios", "buses", "generators", "lines")

Stage = Literal["dispatch", "forecast", "market"]


class Plan(NamedTuple):
    """The default is what `ftrjax solve` does without `--out`."""

    stage: Stage = "market"  # how far each scenario goes; after "forecast", one pooled auction
    method: Method = "nash"
    tables: tuple[str, ...] = ()
    certify: int = 0  # under the network design, how many scenarios get the exact check
    time_limit: float = 60.0  # seconds for that check, in each scenario and state
