"""What is asked of a run, apart from the study itself."""

from numbers import Integral
from typing import Literal, NamedTuple

from ftrjax.batch.tables import MARKET_TABLES
from ftrjax.errors import InputError, warn
from ftrjax.io.studies import StudyInput
from ftrjax.market.types import Method, check_method

CERTIFIED_BY_DEFAULT = 50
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


def warn_of_network_options(
    inputs: StudyInput, certify: int | str = CERTIFIED_BY_DEFAULT, time_limit: float = 60.0
) -> None:
    given = {
        f"{inputs.name}: auction.contingencies": len(inputs.outages) > 0,
        "--certify": certify != CERTIFIED_BY_DEFAULT,
        "--time-limit": time_limit != 60.0,
    }
    for name in (name for name in given if given[name] and inputs.design == "path"):
        warn(
            f"{name} has no effect on a path auction, which has no feasibility test and certifies "
            'every scenario. For a network auction, set design = "network" under [auction].'
        )


def market_plan(
    count: int, method: Method, certify: int | Literal["all"] = 0, time_limit: float = 60.0
) -> Plan:
    """The checked plan for `count` auctions."""
    check_method(method)
    if certify != "all" and not (isinstance(certify, Integral) and certify >= 0):
        raise InputError(f"--certify {certify}: give a number of scenarios, or all.")
    if not time_limit > 0:
        raise InputError(f"--time-limit {time_limit}: give a number of seconds above 0.")
    sample = count if certify == "all" else min(int(certify), count)
    return Plan("market", method, (), sample, time_limit)
