"""What is asked of a run, apart from the study itself."""

from numbers import Integral
from typing import Literal, NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.names import listing
from ftrjax.io.scenarios import Drawn
from ftrjax.io.studies import StudyInput
from ftrjax.market.types import Method, check_method

CERTIFIED_BY_DEFAULT = 50
SECONDS_BY_DEFAULT = 60.0


class Plan(NamedTuple):
    """The default is what `ftrjax solve` does without `--out`."""

    last_stage: Literal["dispatch", "forecast", "market"] = "market"  # for each scenario
    method: Method = "nash"
    tables: tuple[str, ...] = ()
    certify: int = 0  # under the network design, how many scenarios get the exact check
    time_limit: float = SECONDS_BY_DEFAULT  # for that check, in each scenario and state
    listed: int = 0  # how many scenarios there are, if a table lists them

    def is_checked(self, scenario: np.ndarray) -> np.ndarray:
        """The first draws are a random sample. Listed scenarios may be in order of time."""
        return (scenario * self.certify % self.listed if self.listed else scenario) < self.certify


def market_plan(
    inputs: StudyInput,
    method: Method,
    certify: int | Literal["all"] = CERTIFIED_BY_DEFAULT,
    time_limit: float = SECONDS_BY_DEFAULT,
    pooled: bool = False,
) -> Plan:
    """The checked plan for an auction in each scenario, or for one `pooled` auction."""
    check_method(method)
    if certify != "all" and not (isinstance(certify, Integral) and certify >= 0):
        raise InputError(f"--certify {certify}: give a number of scenarios, or all.")
    if not time_limit > 0:
        raise InputError(f"--time-limit {time_limit}: give a number of seconds above 0.")
    security = inputs.security
    given = {
        f"{inputs.name}: auction.contingencies": len(security.single) or security.contingencies,
        f"{inputs.name}: auction.interfaces": security.interfaces,
        f"{inputs.name}: auction.ratings or outage_rating": security.ratings is not None,
        "--certify": certify != CERTIFIED_BY_DEFAULT,
        "--time-limit": time_limit != SECONDS_BY_DEFAULT,
    }
    for name in (name for name in given if given[name] and inputs.design == "path"):
        warn(
            f"{name} has no effect on a path auction, which has no feasibility test and certifies "
            'every scenario. For a network auction, set design = "network" under [auction].'
        )
    if idle := [
        n for n, own in zip(inputs.player_names, inputs.ownership, strict=True) if not own.any()
    ]:
        warn(f"{inputs.name}: players without generators bid only in `forward`: {listing(idle)}.")
    count = 1 if pooled else inputs.scenario_count
    sample = count if certify == "all" else min(int(certify), count)
    listed = 0 if isinstance(inputs.scenarios, Drawn) else count
    return Plan("forecast" if pooled else "market", method, (), sample, time_limit, listed)
