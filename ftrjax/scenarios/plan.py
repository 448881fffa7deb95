"""What is asked of a run, apart from the study itself."""

from numbers import Integral
from typing import Literal, NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.names import listing
from ftrjax.io.scenarios import Drawn
from ftrjax.io.studies import StudyInput
from ftrjax.market.design import DESIGNS
from ftrjax.market.types import Method, check_method

CERTIFIED_BY_DEFAULT = 50  # scenarios that get the exact check
SECONDS_BY_DEFAULT = 60.0


class Plan(NamedTuple):
    """How far each scenario is taken, and what is kept. The default is a `solve` without tables."""

    last_stage: Literal["dispatch", "forecast", "market"] = "market"  # for each scenario
    method: Method = "nash"
    tables: tuple[str, ...] = ()
    certify: int = 0  # how many scenarios get the exact check, where the design needs one
    time_limit: float = SECONDS_BY_DEFAULT  # for that check, in each scenario and state
    listed: int = 0  # how many scenarios there are, if a table lists them

    def is_checked(self, scenario: np.ndarray) -> np.ndarray:
        """Which of the scenarios with these numbers get the exact check."""
        if not self.listed:
            return scenario < self.certify  # the first draws are a random sample
        # A table may be in order of time, so its sample is spread evenly. A scenario is chosen
        # whenever `scenario * certify` has just passed a multiple of the count.
        return scenario * self.certify % self.listed < self.certify


def market_plan(
    inputs: StudyInput,
    method: Method,
    certify: int | Literal["all"] = CERTIFIED_BY_DEFAULT,
    time_limit: float = SECONDS_BY_DEFAULT,
    pooled: bool = False,
) -> Plan:
    """The checked plan for an auction in each scenario, or for one `pooled` auction."""
    check_method(method)
    is_count = isinstance(certify, Integral) and certify >= 0
    if certify != "all" and not is_count:
        raise InputError(f"--certify {certify}: give a number of scenarios, or all.")
    if not time_limit > 0:
        raise InputError(f"--time-limit {time_limit}: give a number of seconds above 0.")
    _warn_of_unused_settings(inputs, certify, time_limit)
    _warn_of_idle_players(inputs)

    auctions = 1 if pooled else inputs.scenario_count
    return Plan(
        last_stage="forecast" if pooled else "market",
        method=method,
        certify=auctions if certify == "all" else min(int(certify), auctions),
        time_limit=time_limit,
        listed=0 if isinstance(inputs.scenarios, Drawn) else auctions,
    )


def _warn_of_unused_settings(inputs: StudyInput, certify: int | str, time_limit: float) -> None:
    """Name each setting that was given, but that the study's design has no use for."""
    design = DESIGNS[inputs.design]
    security = inputs.security
    unused = []
    if not design.has_feasibility_test:
        if len(security.single) or security.contingencies:
            unused.append(f"{inputs.name}: auction.contingencies")
        if security.interfaces:
            unused.append(f"{inputs.name}: auction.interfaces")
        if security.ratings is not None:
            unused.append(f"{inputs.name}: auction.ratings or outage_rating")
    if not design.needs_exact_check:
        if certify != CERTIFIED_BY_DEFAULT:
            unused.append("--certify")
        if time_limit != SECONDS_BY_DEFAULT:
            unused.append("--time-limit")
    for setting in unused:
        warn(
            f"{setting} has no effect on a path auction, which has no feasibility test and "
            'certifies every scenario. For a network auction, set design = "network" under '
            "[auction]."
        )


def _warn_of_idle_players(inputs: StudyInput) -> None:
    """In the paper's game only generators have an exposure, so nobody else ever bids."""
    players = zip(inputs.player_names, inputs.ownership, strict=True)
    idle = [name for name, owns_unit in players if not owns_unit.any()]
    if idle:
        warn(f"{inputs.name}: players without generators bid only in `forward`: {listing(idle)}.")
