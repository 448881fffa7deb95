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


def highs_cost(tables: dict) -> float | None:
    """HiGHS's cost in $/h for a model in angles and flows: inf if infeasible, None if it fails.

    Quadratic costs are closed in on by tangents, since the simplex method is the surer solver.
    """
    program = _Program()
    bus = tables["bus"][tables["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE]
    inflows: dict[float, dict[int, float]] = {number: {} for number in bus[:, idx_bus.BUS_I]}
    _add_lines(program, tables, inflows)
    curves = _add_units(program, tables, inflows)
    for number, demand in zip(inflows, bus[:, idx_bus.PD] + bus[:, idx_bus.GS], strict=True):
        program.row(inflows[number], demand, demand)
    for _ in range(100):
        program.highs.run()
        status = program.highs.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            return np.inf if status == highspy.HighsModelStatus.kInfeasible else None
        values, bound = program.highs.getSolution().col_value, program.highs.getObjectiveValue()
        gaps = [curve(values[output]) - values[cost] for curve, output, cost in curves]
        if sum(gaps) <= 1e-8 * max(abs(bound), 1):
            return bound + sum(gaps)
        for gap, (curve, output, cost) in zip(gaps, curves, strict=True):
            if gap > 0:
                program.tangent(curve, output, cost, values[output])
    return None


def _add_lines(program: _Program, tables: dict, inflows: dict) -> None:
    lines = _widened(tables["branch"], 13)
    typical = np.median(np.abs(lines[:, br.BR_X])) or 1.0
    degree = np.radians(np.asarray(tables["baseMVA"]).item()) / typical  # in the angles' unit
    angle = {number: program.column() for number in inflows}
    for line in lines:
        start, end, rating = line[br.F_BUS], line[br.T_BUS], line[br.RATE_A] or np.inf
        if not (line[br.BR_STATUS] and start in angle and end in angle):
            continue
        flow, across = program.column(-rating, rating), {angle[start]: 1.0, angle[end]: -1.0}
        reactance, shift = line[br.BR_X] * (line[br.TAP] or 1), degree * line[br.SHIFT]
        program.row(across | {flow: -reactance / typical}, shift, shift)
        low, high = line[br.ANGMIN], line[br.ANGMAX]
        if (low or high) and (low > -360 or high < 360):
            program.row(across, degree * low, degree * high)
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
