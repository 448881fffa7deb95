"""The cost of a DC dispatch from MATPOWER's tables, by code that shares nothing with ftrjax."""

import contextlib
import io
import warnings

import highspy
import numpy as np
from pypower import idx_brch as br
from pypower import idx_bus, idx_gen
from pypower.api import ppoption, rundcopf


def _widened(table: np.ndarray, width: int) -> np.ndarray:
    return np.pad(table[:, :width], ((0, 0), (0, max(width - table.shape[1], 0))))


def pypower_cost(tables: dict) -> float | None:
    """PYPOWER's cost in $/h, or None where it fails."""
    case = {
        "version": "2",
        "baseMVA": float(np.asarray(tables["baseMVA"]).item()),
        "bus": _widened(tables["bus"], 13),
        "gen": _widened(tables["gen"], 21),
        "branch": _widened(tables["branch"], 13),
        "gencost": np.nan_to_num(tables["gencost"][: len(tables["gen"])]),
    }
    options = ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COMPTOL=1e-9, PDIPM_COSTTOL=1e-9)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        try:
            result = rundcopf(case, options)
        except Exception:
            return None
    return float(result["f"]) if result["success"] else None


class _Program:
    """A linear program built a column and a row at a time."""

    def __init__(self) -> None:
        self.highs = highspy.Highs()
        self.highs.silent()

    def column(self, low: float = -np.inf, high: float = np.inf, cost: float = 0.0) -> int:
        self.highs.addCol(cost, low, high, 0, [], [])
        return self.highs.getNumCol() - 1

    def row(self, terms: dict[int, float], low: float, high: float = np.inf) -> None:
        self.highs.addRow(low, high, len(terms), list(terms), list(terms.values()))

    def tangent(self, curve: np.poly1d, output: int, cost: int, at: float) -> None:
        slope = curve.deriv()(at)
        self.row({cost: 1.0, output: -slope}, curve(at) - slope * at)


def scenario_tables(tables: dict, load, available=None, factors=None, outages=()) -> dict:
    """The case as a user would edit it for one scenario."""
    bus, gen, branch, cost = (tables[key].copy() for key in ("bus", "gen", "branch", "gencost"))
    bus[:, idx_bus.PD] = load
    if available is not None:
        gen[:, idx_gen.PMAX], gen[:, idx_gen.PMIN] = (
            available,
            gen[:, idx_gen.PMIN].clip(max=available),
        )
    if factors is not None:
        is_cost = (cost[: len(gen), :1] == 2) | (np.arange(4, cost.shape[1]) % 2 == 1)
        cost[: len(gen), 4:] *= np.where(is_cost, factors[:, None], 1)
    branch[[line for line in (() if outages is None else outages) if line >= 0], br.BR_STATUS] = 0
    return tables | {"bus": bus, "gen": gen, "branch": branch, "gencost": cost}


def highs_cost(tables: dict, overload_price: float | None = None) -> float | None:
    return highs_dispatch(tables, overload_price)[0]


def highs_dispatch(tables: dict, overload_price: float | None = None, gap: float = 1e-8) -> tuple:
    """HiGHS's cost and LMPs for a model in angles and flows. The cost is inf if it is infeasible,
    and None if HiGHS fails.

    Quadratic costs are closed in on by tangents, since the simplex method is the surer solver.
    """
    program = _Program()
    bus = tables["bus"][tables["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE]
    inflows: dict[float, dict[int, float]] = {number: {} for number in bus[:, idx_bus.BUS_I]}
    _add_lines(program, tables, inflows, overload_price)
    curves = _add_units(program, tables, inflows)
    balances = program.highs.getNumRow() + np.arange(len(inflows))
    for number, demand in zip(inflows, bus[:, idx_bus.PD] + bus[:, idx_bus.GS], strict=True):
        program.row(inflows[number], demand, demand)
    for _ in range(100):
        program.highs.run()
        status = program.highs.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            return np.inf if status == highspy.HighsModelStatus.kInfeasible else None, None
        values, bound = program.highs.getSolution().col_value, program.highs.getObjectiveValue()
        gaps = [curve(values[output]) - values[cost] for curve, output, cost in curves]
        if sum(gaps) <= gap * max(abs(bound), 1):
            return bound + sum(gaps), np.array(program.highs.getSolution().row_dual)[balances]
        for own_gap, (curve, output, cost) in zip(gaps, curves, strict=True):
            if own_gap > 0:
                program.tangent(curve, output, cost, values[output])
    return None, None


def _add_lines(program: _Program, tables: dict, inflows: dict, overload_price) -> None:
    lines = _widened(tables["branch"], 13)
    typical = np.median(np.abs(lines[:, br.BR_X])) or 1.0
    degree = np.radians(np.asarray(tables["baseMVA"]).item()) / typical  # in the angles' unit
    angle = {number: program.column() for number in inflows}
    for line in lines:
        start, end, rating = line[br.F_BUS], line[br.T_BUS], line[br.RATE_A] or np.inf
        if not (line[br.BR_STATUS] and start in angle and end in angle):
            continue
        flow, across = program.column(), {angle[start]: 1.0, angle[end]: -1.0}
        over = (
            {}
            if overload_price is None
            else {program.column(0, cost=overload_price): s for s in (1, -1)}
        )
        program.row({flow: 1.0} | over, -rating, rating)
        reactance, shift = line[br.BR_X] * (line[br.TAP] or 1), degree * line[br.SHIFT]
        program.row(across | {flow: -reactance / typical}, shift, shift)
        low, high = line[br.ANGMIN], line[br.ANGMAX]
        if (low or high) and (low > -360 or high < 360):
            program.row(
                across | {k: s * reactance / typical for k, s in over.items()},
                degree * low,
                degree * high,
            )
        inflows[start][flow], inflows[end][flow] = -1.0, 1.0


def _add_units(program: _Program, tables: dict, inflows: dict) -> list[tuple[np.poly1d, int, int]]:
    """Returns each polynomial cost with the columns of its output and its cost."""
    curves = []
    for unit, row in zip(tables["gen"], tables["gencost"], strict=False):
        if unit[idx_gen.GEN_STATUS] <= 0 or unit[idx_gen.GEN_BUS] not in inflows:
            continue
        output, cost = (
            program.column(unit[idx_gen.PMIN], unit[idx_gen.PMAX]),
            program.column(cost=1),
        )
        inflows[unit[idx_gen.GEN_BUS]][output] = 1.0
        count = int(row[3])
        if row[0] == 1:
            x, y = row[4 : 4 + 2 * count].reshape(-1, 2).T
            for slope, x0, y0 in zip(np.diff(y) / np.diff(x), x, y, strict=False):
                program.row({cost: 1.0, output: -slope}, y0 - slope * x0)
        else:
            curves.append((np.poly1d(row[4 : 4 + count]), output, cost))
            program.tangent(*curves[-1], unit[idx_gen.PMIN])
    return curves
