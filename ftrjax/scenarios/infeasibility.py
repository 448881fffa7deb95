"""Why a scenario cannot be served.

An island's demand may exceed its units' capacity, or fall short of their minimum outputs. If
neither holds in any island, the lines are the cause. S counts scenarios, B buses and I islands.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.grid.islands import Islands
from ftrjax.grid.network import build_grid
from ftrjax.grid.supply import segment_limits
from ftrjax.grid.types import Grid, Scenarios
from ftrjax.io.names import listing
from ftrjax.io.studies import StudyInput

CAUSES = ("capacity", "minimum output", "lines")
CAPACITY, MINIMUM_OUTPUT, LINES = range(len(CAUSES))

TOLERANCE_MW = 1e-9
UNLIMITED_MW = 1e15  # stands for an infinite limit in sums, where 0 times infinity would be NaN
SOLVER_SECONDS = 20  # after which an explanation does without the names of the lines
MOST_LINES_NAMED = 5
MOST_BUSES_NAMED = 6


class _Balance(NamedTuple):
    """Each island's demand, and the range of what its units can supply. All are [I] MW."""

    demand: np.ndarray
    least_supply: np.ndarray
    most_supply: np.ndarray


class _Overload(NamedTuple):
    line: int
    excess_mw: float
    limit_mw: float  # in the direction of the flow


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
    inputs = replace(inputs, grid=_grid_in(scenario, inputs, lines_out))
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


def _grid_in(scenario: Scenarios, inputs: StudyInput, lines_out: list[int]) -> Grid:
    """The grid as it is in the first scenario, with its outages and its units' availability."""
    grid = inputs.grid
    if lines_out:
        in_service = inputs.case.lines.in_service.copy()
        in_service[lines_out] = False
        case = replace(inputs.case, lines=replace(inputs.case.lines, in_service=in_service))
        grid = build_grid(case, inputs.settings["dispatch"]["min_output"])
    if scenario.availability is not None:
        segment_min, segment_max = segment_limits(grid, scenario.availability)
        grid = grid._replace(segment_min=segment_min[0], segment_max=segment_max[0])
    return grid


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
    overloads = _least_overloads(inputs.grid, load)
    if overloads is None:
        return "The units could meet the load, but not within the line limits. Check the ratings."
    if not overloads:
        return "The load is at the very edge of what the grid can serve. Lower it slightly."
    clauses = [_describe_overload(inputs, each) for each in overloads[:MOST_LINES_NAMED]]
    if len(overloads) > MOST_LINES_NAMED:
        clauses.append(f"and {len(overloads) - MOST_LINES_NAMED:,} more")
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


def _describe_overload(inputs: StudyInput, overload: _Overload) -> str:
    name = inputs.case.describe_line(overload.line)
    kind = "rating" if overload.limit_mw == inputs.grid.rating[overload.line] else "angle limit"
    return f"{name} is {_mw(overload.excess_mw)} over its {kind} of {_mw(overload.limit_mw)}"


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


def _least_overloads(grid: Grid, load: np.ndarray) -> list[_Overload] | None:
    """The overloads in the dispatch that has the least in total, the worst first.

    This is the elastic form of the dispatch's linear program. None means that it was not solved.

        minimise    sum(below + above)  over output, below >= 0 and above >= 0
        subject to  each island's output = its demand
                    flow_min <= flow + below - above <= flow_max
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and seldom needed

    lines = np.flatnonzero(np.isfinite(grid.flow_min) | np.isfinite(grid.flow_max))
    buses = _segment_bus(grid)
    demand = _balance(grid, load).demand
    flow_of_load = (grid.flow_offset - grid.shift_factors @ (load + grid.shunt))[lines]

    balance_rows = sparse.csr_array(grid.islands[:, buses])
    flow_rows = sparse.csr_array(grid.shift_factors[np.ix_(lines, buses)])
    slack = sparse.eye_array(len(lines))
    constraints = LinearConstraint(
        sparse.block_array([[balance_rows, None, None], [flow_rows, slack, -slack]]),
        lb=np.concatenate([demand, grid.flow_min[lines] - flow_of_load]),
        ub=np.concatenate([demand, grid.flow_max[lines] - flow_of_load]),
    )
    slack_count = 2 * len(lines)
    bounds = Bounds(
        lb=np.concatenate([grid.segment_min, np.zeros(slack_count)]),
        ub=np.concatenate([grid.segment_max, np.full(slack_count, np.inf)]),
    )
    cost = np.concatenate([np.zeros(len(buses)), np.ones(slack_count)])
    options = {"time_limit": SOLVER_SECONDS}
    result = milp(cost, constraints=constraints, bounds=bounds, options=options)
    if not result.success:
        return None

    below, above = result.x[len(buses) :].reshape(2, len(lines))
    excess = below + above
    limit = np.where(above > below, grid.flow_max[lines], -grid.flow_min[lines])
    worst_first = np.argsort(-excess, kind="stable")
    return [
        _Overload(line=int(lines[k]), excess_mw=float(excess[k]), limit_mw=float(limit[k]))
        for k in worst_first
        if excess[k] > TOLERANCE_MW
    ]
