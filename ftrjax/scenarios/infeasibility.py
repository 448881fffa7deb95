"""Why a scenario cannot be served."""

from dataclasses import replace

import numpy as np

from ftrjax.grid.islands import Islands
from ftrjax.grid.network import build_grid
from ftrjax.grid.supply import segment_limits
from ftrjax.grid.types import Grid, Scenarios
from ftrjax.io.names import listing
from ftrjax.io.studies import StudyInput

CAUSES = ("capacity", "minimum output", "lines")

_TOLERANCE = 1e-9  # MW


def causes(inputs: StudyInput, scenarios: Scenarios) -> np.ndarray:
    """[S] the index in `CAUSES` for each of these scenarios, known to be infeasible."""
    grid = inputs.grid
    if not len(scenarios.loads):
        return np.zeros(0, int)
    limits = grid.segment_min[None], grid.segment_max[None]
    if scenarios.availability is not None:
        limits = segment_limits(grid, scenarios.availability)
    islands, at_bus = Islands(grid, scenarios.outages), np.zeros((2, *scenarios.loads.shape[::-1]))
    for total, limit in zip(at_bus, limits, strict=True):
        np.add.at(total, _segment_bus(grid), limit.clip(-1e15, 1e15).T)
    demand = islands.totals(scenarios.loads + grid.shunt)
    is_short = (demand > islands.totals(at_bus[1].T) + _TOLERANCE).any(axis=1)
    is_over = (demand < islands.totals(at_bus[0].T) - _TOLERANCE).any(axis=1)
    return np.where(is_short, 0, np.where(is_over, 1, 2))


def explain(inputs: StudyInput, scenario: Scenarios) -> str:
    """The cause, with its figures and a remedy, for the first scenario, which cannot be served."""
    grid, lines = inputs.grid, inputs.case.lines
    out = [] if scenario.outages is None else [k for k in scenario.outages[0].tolist() if k >= 0]
    if out:
        kept = replace(lines, in_service=lines.in_service & ~np.isin(range(len(lines.tap)), out))
        grid = build_grid(
            replace(inputs.case, lines=kept), inputs.settings["dispatch"]["min_output"]
        )
    if scenario.availability is not None:
        low, high = segment_limits(grid, scenario.availability)
        grid = grid._replace(segment_min=low[0], segment_max=high[0])
    cause = CAUSES[causes(inputs, scenario)[0]]
    outages = f"Lines out: {listing(k + 1 for k in out)}. " * bool(out)
    return outages + _explain(replace(inputs, grid=grid), np.asarray(scenario.loads[0]), cause)


def _explain(inputs: StudyInput, load: np.ndarray, cause: str) -> str:
    demand, lowest, highest = _balance(inputs.grid, load)
    if cause == "lines":
        return _explain_lines(inputs, load, demand)
    island = int(np.argmax(demand - highest if cause == "capacity" else lowest - demand))
    subject = f"The load of {_mw(demand[island])}"
    if len(demand) > 1:
        buses = inputs.bus_numbers[inputs.grid.islands[island] > 0]
        subject += f" in the island of bus{'es' * (len(buses) > 1)} {listing(buses, 6)}"
    if cause == "capacity":
        return (
            f"{subject} is above the {_mw(highest[island])} of capacity in service. "
            "Check the loads and their unit, or add capacity."
        )
    remedy = (
        'Set min_output = "ignore" under [dispatch] in a study file to let units run lower.'
        if lowest[island] > 0 and inputs.settings["dispatch"]["min_output"] == "enforce"
        else "Check the negative loads and the fixed generation."
    )
    return f"{subject} is below the {_mw(lowest[island])} of the units' minimum outputs. {remedy}"


def _mw(amount: float) -> str:
    return (
        f"{amount:,.2f}".rstrip("0").rstrip(".") + " MW"
        if abs(amount) >= 0.01
        else f"{amount:.2g} MW"
    )


def _segment_bus(grid: Grid) -> np.ndarray:
    return np.asarray(grid.unit_bus[grid.segment_unit])


def _balance(grid: Grid, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each island's demand [..., I], and its least and greatest supply [I], in MW."""
    members = grid.islands[:, _segment_bus(grid)] > 0
    lowest = np.where(members, grid.segment_min, 0.0).sum(axis=1)
    highest = np.where(members, grid.segment_max, 0.0).sum(axis=1)
    return (loads + grid.shunt) @ grid.islands.T, lowest, highest


def _explain_lines(inputs: StudyInput, load: np.ndarray, demand: np.ndarray) -> str:
    """Names the lines that stay overloaded in the dispatch of least total overload."""
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    grid = inputs.grid
    lines = np.flatnonzero(np.isfinite(grid.flow_min) | np.isfinite(grid.flow_max))
    buses, count = _segment_bus(grid), len(lines)
    fixed = (grid.flow_offset - grid.shift_factors @ (load + grid.shunt))[lines]
    relief = sparse.eye_array(count)
    matrix = sparse.block_array(
        [
            [sparse.csr_array(grid.islands[:, buses]), None, None],
            [sparse.csr_array(grid.shift_factors[np.ix_(lines, buses)]), relief, -relief],
        ]
    )
    result = milp(
        np.r_[np.zeros(len(buses)), np.ones(2 * count)],
        constraints=LinearConstraint(
            matrix,
            np.r_[demand, grid.flow_min[lines] - fixed],
            np.r_[demand, grid.flow_max[lines] - fixed],
        ),
        bounds=Bounds(
            np.r_[grid.segment_min, np.zeros(2 * count)],
            np.r_[grid.segment_max, np.full(2 * count, np.inf)],
        ),
        options={"time_limit": 20},
    )
    if not result.success:
        return "The units could meet the load, but not within the line limits. Check the ratings."
    below, above = result.x[len(buses) :].reshape(2, count)
    overload = below + above
    worst = [k for k in np.argsort(-overload, kind="stable") if overload[k] > _TOLERANCE]
    if not worst:
        return "The load is at the very edge of what the grid can serve. Lower it slightly."
    described = []
    for k in worst[:5]:
        line = int(lines[k])
        limit = float(grid.flow_max[line] if above[k] > below[k] else -grid.flow_min[line])
        kind = "rating" if limit == grid.rating[line] else "angle limit"
        name = inputs.case.describe_line(line)
        described.append(f"{name} is {_mw(overload[k])} over its {kind} of {_mw(limit)}")
    rest = f"; and {len(worst) - 5:,} more" if len(worst) > 5 else ""
    return (
        "The units could meet the load, but the lines cannot carry it. With the least overload, "
        f"{'; '.join(described)}{rest}. Raise these limits or lower the load."
    )
