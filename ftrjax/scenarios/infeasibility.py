"""Why a scenario cannot be served.

An island's demand may exceed its units' capacity, or fall short of their minimum outputs. If
neither holds in any island, the lines are the cause. S counts scenarios, B buses and I islands.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.grid.islands import Islands
from ftrjax.grid.limits.states import INTACT, States
from ftrjax.grid.network import build_grid
from ftrjax.grid.supply import segment_limits
from ftrjax.grid.types import Grid, Scenarios
from ftrjax.io.names import listing, quoted
from ftrjax.io.studies import StudyInput
from ftrjax.scenarios.dispatch_limits import limits_of_dispatch
from ftrjax.scenarios.least_overloads import Overload, least_overloads

CAUSES = ("capacity", "minimum output", "lines")
CAPACITY, MINIMUM_OUTPUT, LINES = range(len(CAUSES))

TOLERANCE_MW = 1e-9
UNLIMITED_MW = 1e15  # stands for an infinite limit in sums, where 0 times infinity would be NaN
MOST_LINES_NAMED = 5
MOST_BUSES_NAMED = 6


class _Balance(NamedTuple):
    """Each island's demand, and the range of what its units can supply. All are [I] MW."""

    demand: np.ndarray
    least_supply: np.ndarray
    most_supply: np.ndarray


def causes(inputs: StudyInput, scenarios: Scenarios) -> np.ndarray:
    """[S] the index in `CAUSES` for each of these scenarios, known to be infeasible."""
    grid = inputs.grid
    count = len(scenarios.loads)
    if count == 0:
        return np.zeros(0, int)
    if scenarios.availability is None:
        segment_min = grid.segment_min[None]
        segment_max = grid.segment_max[None]
    else:
        segment_min, segment_max = segment_limits(grid, scenarios.availability)

    islands = Islands(grid, scenarios.outages)
    demand = islands.totals(scenarios.loads + grid.shunt)
    least_supply = islands.totals(_sum_by_bus(grid, segment_min, count))
    most_supply = islands.totals(_sum_by_bus(grid, segment_max, count))
    lacks_capacity = (demand > most_supply + TOLERANCE_MW).any(axis=1)
    has_surplus = (demand < least_supply - TOLERANCE_MW).any(axis=1)
    return np.select([lacks_capacity, has_surplus], [CAPACITY, MINIMUM_OUTPUT], default=LINES)


def explain(inputs: StudyInput, scenario: Scenarios) -> str:
    """The cause, with its figures and a remedy, for the first scenario, which cannot be served."""
    cause = causes(inputs, scenario)[0]
    lines_out = _lines_out(scenario)
    inputs = _as_in(scenario, inputs, lines_out)
    load = np.asarray(scenario.loads[0])

    if cause == CAPACITY:
        explanation = _explain_capacity(inputs, load)
    elif cause == MINIMUM_OUTPUT:
        explanation = _explain_minimum_output(inputs, load)
    else:
        explanation = _explain_lines(inputs, load)
    if not lines_out:
        return explanation
    return f"Lines out: {listing(line + 1 for line in lines_out)}. {explanation}"


def _lines_out(scenario: Scenarios) -> list[int]:
    if scenario.outages is None:
        return []
    return [line for line in scenario.outages[0].tolist() if line >= 0]


def _as_in(scenario: Scenarios, inputs: StudyInput, lines_out: list[int]) -> StudyInput:
    """The study with the first scenario's grid: its outages and its units' availability."""
    case = inputs.case
    grid = inputs.grid
    if lines_out:
        in_service = inputs.case.lines.in_service.copy()
        in_service[lines_out] = False
        case = replace(inputs.case, lines=replace(inputs.case.lines, in_service=in_service))
        grid = build_grid(case, inputs.min_output, dense=False)
    if scenario.availability is not None:
        segment_min, segment_max = segment_limits(grid, scenario.availability)
        grid = grid._replace(segment_min=segment_min[0], segment_max=segment_max[0])
    return replace(inputs, case=case, grid=grid)


def _explain_capacity(inputs: StudyInput, load: np.ndarray) -> str:
    balance = _balance(inputs.grid, load)
    island = int(np.argmax(balance.demand - balance.most_supply))
    subject = _describe_load(inputs, balance, island)
    return (
        f"{subject} is above the {_mw(balance.most_supply[island])} of capacity in service. "
        "Check the loads and their unit, or add capacity."
    )


def _explain_minimum_output(inputs: StudyInput, load: np.ndarray) -> str:
    balance = _balance(inputs.grid, load)
    island = int(np.argmax(balance.least_supply - balance.demand))
    subject = _describe_load(inputs, balance, island)
    least_supply = balance.least_supply[island]
    if least_supply > 0 and inputs.settings["dispatch"]["min_output"] == "enforce":
        remedy = (
            'Set min_output = "ignore" under [dispatch] in a study file to let units run lower.'
        )
    else:
        remedy = "Check the negative loads and the fixed generation."
    return f"{subject} is below the {_mw(least_supply)} of the units' minimum outputs. {remedy}"


def _explain_lines(inputs: StudyInput, load: np.ndarray) -> str:
    limits = limits_of_dispatch(inputs)
    overloads = least_overloads(inputs.grid, limits, load)
    if overloads is None:
        return "The units could meet the load, but not within the line limits. Check the ratings."
    if not overloads:
        return "The load is at the very edge of what the grid can serve. Lower it slightly."
    named = overloads[:MOST_LINES_NAMED]
    clauses = [_describe_overload(inputs, limits.states, each) for each in named]
    if len(overloads) > MOST_LINES_NAMED:
        clauses.append(f"and {len(overloads) - MOST_LINES_NAMED:,} more")
    if any(overload.state != INTACT for overload in overloads):
        return (
            "The units could meet the load, but no dispatch withstands every outage. With the "
            f"least overload, {'; '.join(clauses)}. To dispatch anyway and pay for overloads, set "
            "overload_price (in $/MWh, such as 2000) under [dispatch]. Or raise these limits, or "
            "list fewer contingencies."
        )
    return (
        "The units could meet the load, but the lines cannot carry it. With the least overload, "
        f"{'; '.join(clauses)}. Raise these limits or lower the load."
    )


def _describe_load(inputs: StudyInput, balance: _Balance, island: int) -> str:
    subject = f"The load of {_mw(balance.demand[island])}"
    if len(balance.demand) == 1:
        return subject
    buses = inputs.bus_numbers[inputs.grid.islands[island] > 0]
    noun = "buses" if len(buses) > 1 else "bus"
    return f"{subject} in the island of {noun} {listing(buses, MOST_BUSES_NAMED)}"


def _describe_overload(inputs: StudyInput, states: States, overload: Overload) -> str:
    excess = _mw(overload.excess_mw)
    limit = _mw(overload.limit_mw)
    line_count = len(inputs.grid.rating)
    if overload.flow >= line_count:
        name = list(inputs.dispatch_security.interfaces)[overload.flow - line_count]
        return f"interface {quoted(name)} is {excess} over its limit of {limit}"

    name = inputs.case.describe_line(overload.flow)
    if overload.state == INTACT:
        kind = "rating" if overload.limit_mw == inputs.grid.rating[overload.flow] else "angle limit"
        return f"{name} is {excess} over its {kind} of {limit}"
    outage = f"the outage of {inputs.case.describe_line(states.first_out[overload.state])}"
    if states.names[overload.state]:
        outage = f"contingency {quoted(states.names[overload.state])}"
    return f"{name} is {excess} over its outage rating of {limit} after {outage}"


def _mw(amount: float) -> str:
    """With up to two decimals, or with two significant digits where that would show nothing."""
    if abs(amount) < 0.01:
        return f"{amount:.2g} MW"
    digits = f"{amount:,.2f}".rstrip("0").rstrip(".")
    return f"{digits} MW"


def _segment_bus(grid: Grid) -> np.ndarray:
    return np.asarray(grid.unit_bus[grid.segment_unit])


def _sum_by_bus(grid: Grid, by_segment: HostArray, scenario_count: int) -> np.ndarray:
    """[S, B] from the segments' limits, which have a row for each scenario or one for all."""
    by_bus = np.zeros((len(grid.load), scenario_count))
    np.add.at(by_bus, _segment_bus(grid), by_segment.clip(-UNLIMITED_MW, UNLIMITED_MW).T)
    return by_bus.T


def _balance(grid: Grid, load: np.ndarray) -> _Balance:
    is_in_island = grid.islands[:, _segment_bus(grid)] > 0
    return _Balance(
        demand=(load + grid.shunt) @ grid.islands.T,
        least_supply=np.where(is_in_island, grid.segment_min, 0.0).sum(axis=1),
        most_supply=np.where(is_in_island, grid.segment_max, 0.0).sum(axis=1),
    )
