"""From MATPOWER's tables, wherever they came from, to a checked `Case`."""

import hashlib
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ftrjax.errors import InputError, InputWarning
from ftrjax.grid.case import Buses, Case, CaseNames, Lines, Piecewise, Polynomial, Units
from ftrjax.io.cases.costs import read_cost
from ftrjax.io.cases.extras import report_extras
from ftrjax.io.cases.matlab import COLUMNS, position
from ftrjax.io.limits import MAX_BUSES, require_count
from ftrjax.io.names import listing

_LARGEST = 1e15  # no real figure is larger, and whole numbers up to it are exact
_ROW_WORDS = {"bus": "row", "gen": "generator", "branch": "line", "gencost": "generator"}


class _Matrix:
    """One of the case's tables, whose columns are taken by name and checked on the way."""

    def __init__(self, fields: Mapping[str, Any], field: str, width: int, name: str) -> None:
        self.field, self.name = field, name
        if field not in fields:
            remedy = (
                "A dispatch needs the generators' costs: add them."
                if field == "gencost"
                else "Give a complete MATPOWER case."
            )
            raise InputError(f"{name}: the case has no table mpc.{field}. {remedy}")
        try:
            values = np.atleast_2d(np.real(np.asarray(fields[field]))).astype(float)
        except (TypeError, ValueError):
            values = np.zeros((1, 0, 0))
        if values.ndim != 2:
            raise InputError(f"{name}: mpc.{field} is not a table of numbers. Give it equal rows.")
        self.values = values if values.size else np.zeros((0, width))
        if self.values.shape[1] < width:
            raise InputError(
                f"{name}: mpc.{field} has {values.shape[1]} columns and needs at least {width}: "
                f"{' '.join(COLUMNS[field].split()[:width])}. Add the missing ones."
            )

    def where(self, row: int) -> str:
        return f"{self.name}, {_ROW_WORDS[self.field]} {row + 1} in mpc.{self.field}"

    def refuse(self, bad: np.ndarray, column: str, cause: str) -> None:
        """Refuse the first row where `bad`, quoting its value in that column."""
        if bad.any():
            row = int(bad.argmax())
            value = self.values[row, position(self.field, column)]
            raise InputError(f"{self.where(row)}: {column} is {value:.15g}{cause}")

    def column(self, column: str, used: Any = True, *, unbounded: bool = False) -> np.ndarray:
        """A column, 0 where the table ends before it. Rows not `used` may hold anything."""
        if position(self.field, column) >= self.values.shape[1]:
            return np.zeros(len(self.values))
        values = self.values[:, position(self.field, column)]
        huge = np.abs(values) > _LARGEST
        bad = np.isnan(values) | (huge & (not unbounded))
        self.refuse(bad & used, column, ". Write an ordinary number.")
        return np.where(bad, 0.0, np.where(huge, np.copysign(np.inf, values), values))

    def bus_index(self, column: str, buses: Buses, verb: str) -> np.ndarray:
        numbers = self.column(column)
        order = np.argsort(buses.number)
        index = order[np.searchsorted(buses.number[order], numbers).clip(max=len(order) - 1)]
        if (unknown := buses.number[index] != numbers).any():
            row = int(unknown.argmax())
            raise InputError(
                f"{self.where(row)}: it {verb} bus {numbers[row]:.15g}, which is not in mpc.bus. "
                "Correct the number or add the bus."
            )
        return index


def case_from_tables(
    fields: Mapping[str, Any], name: str, sha256: str | None, with_costs: bool
) -> Case:
    """Check the fields `baseMVA`, `bus`, `gen`, `branch` and `gencost`, and name their columns."""
    bus = _Matrix(fields, "bus", 13, name)
    require_count(
        len(bus.values), MAX_BUSES, name, "buses", "Use a reduced equivalent of the grid."
    )
    gen, branch = _Matrix(fields, "gen", 10, name), _Matrix(fields, "branch", 11, name)
    if _is_format_1(fields.get("version"), gen.values, branch.values):
        branch.values = branch.values[:, :11]
    if not with_costs:
        fields = {**fields, "gencost": np.tile([2, 0, 0, 0], (len(gen.values), 1))}
    gencost = _Matrix(fields, "gencost", 4, name)
    base_mva = _base_mva(fields, name)
    buses = _buses(bus)
    lines, (units, unusable) = _lines(branch, buses), _units(gen, gencost, buses)
    if with_costs and not (units.in_service & (units.max_output > 0)).any():
        raise InputError(
            f"{name}: no generator in mpc.gen is in service with a PMAX above 0, so there is "
            "nothing to dispatch. Check GEN_STATUS and PMAX."
        )
    report_extras(fields, {table.field: len(table.values) for table in (bus, gen, branch)}, name)
    if sha256 is None:
        content = b"".join(table.values.tobytes() for table in (bus, gen, branch, gencost))
        sha256 = hashlib.sha256(content + repr(base_mva).encode()).hexdigest()
    names = CaseNames(
        _labels(fields, "gen_name", gen),
        # RTS-GMLC has no genfuel, and lists each unit's name, type and fuel.
        _labels(fields, "genfuel", gen) or _labels(fields, "gen_name", gen, column=2),
        _labels(fields, "branch_name", branch),
        _labels(fields, "bus_name", bus),
    )
    return Case(name, base_mva, buses, lines, units, sha256, names=names, unusable_units=unusable)


def _labels(fields: Mapping[str, Any], field: str, of: _Matrix, column: int = 0) -> tuple[str, ...]:
    """A column of texts, if the field has one for each row `of` a table."""
    try:
        cells = np.array(fields.get(field, ()), object).reshape(len(of.values), -1)[:, column]
    except (ValueError, IndexError):
        return ()
    return tuple(cell.strip() for cell in cells) if all(isinstance(c, str) for c in cells) else ()


def _is_format_1(version: Any, gen: np.ndarray, branch: np.ndarray) -> bool:
    """Whether a solve's flows follow BR_STATUS, where format 2 has its angle limits."""
    if stated := re.fullmatch(r"\W*([12])(\.0*)?\W*", str(version)):
        return stated[1] == "1"
    if gen.shape[1] >= 21 or branch.shape[1] != 17:
        return gen.shape[1] < 21 and branch.shape[1] == 15
    # Both formats can have 17 columns. The flows at a line's two ends nearly cancel.
    with np.errstate(all="ignore"):
        first, second = np.abs(branch[:, [11, 13]] + branch[:, [13, 15]]).sum(axis=0)
    return bool(first < second)


def _base_mva(fields: Mapping[str, Any], name: str) -> float:
    try:
        base = float(np.asarray(fields["baseMVA"]).item())
    except (KeyError, TypeError, ValueError):
        base = np.nan
    if not 0 < base < _LARGEST:
        raise InputError(f"{name}: mpc.baseMVA must be one positive number. It is usually 100.")
    return base


def _buses(table: _Matrix) -> Buses:
    number, kind = table.column("BUS_I"), table.column("BUS_TYPE")
    table.refuse((number < 0) | (number % 1 != 0), "BUS_I", ". Number buses 1, 2, 3 or the like.")
    repeated = np.ones(len(number), bool)
    repeated[np.unique(number, return_index=True)[1]] = False
    table.refuse(repeated, "BUS_I", ", as in an earlier row. Give each bus its own number.")
    table.refuse(~np.isin(kind, (1, 2, 3, 4)), "BUS_TYPE", ". Write 1, 2, 3, or 4 for isolated.")
    in_service = kind != 4
    if not in_service.any():
        raise InputError(f"{table.name}: mpc.bus has no bus in service. Give a complete case.")
    load, shunt = table.column("PD", in_service), table.column("GS", in_service)
    if (dropped := ~in_service & (load != 0)).any():
        warnings.warn(
            f"{table.name}: {load[dropped].sum():g} MW of load is left out, at isolated buses "
            f"(type 4): {listing(number[dropped].astype(np.int64))}.",
            InputWarning,
            stacklevel=2,
        )
    area = table.column("BUS_AREA", used=False).astype(np.int64)
    return Buses(number.astype(np.int64), in_service, load, shunt, area)


def _lines(table: _Matrix, buses: Buses) -> Lines:
    start = table.bus_index("F_BUS", buses, "starts at")
    end = table.bus_index("T_BUS", buses, "ends at")
    status = table.column("BR_STATUS")
    table.refuse(~np.isin(status, (0, 1)), "BR_STATUS", ". Write 1 for in service or 0 for out.")
    used = (status > 0) & buses.in_service[start] & buses.in_service[end]
    tap = table.column("TAP", used)
    table.refuse(used & (tap < 0), "TAP", ". Write a positive ratio, or 0 for a plain line.")
    ratings = []
    for column in ("RATE_A", "RATE_C"):
        ratings.append(table.column(column, used, unbounded=True))
        table.refuse(used & (ratings[-1] < 0), column, ". Write a limit in MW, or 0 for none.")
    rating = np.where(ratings[0] > 0, ratings[0], np.inf)
    rate_b = table.column("RATE_B", used=False, unbounded=True)  # few runs need it

    # MATPOWER's rule: two zeros, or a full turn each way, mean no limit; a lone zero is a limit.
    low, high = (table.column(column, used, unbounded=True) for column in ("ANGMIN", "ANGMAX"))
    limited = used & ((low != 0) | (high != 0)) & ((low > -360) | (high < 360))
    crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    table.refuse(limited & crossed, "ANGMIN", ", which is not below ANGMAX. Correct the pair.")
    return Lines(
        from_bus=start,
        to_bus=end,
        in_service=used,
        reactance=table.column("BR_X", used),
        tap=np.where(tap > 0, tap, 1.0),
        shift=table.column("SHIFT", used),
        rating=rating,
        outage_rating=np.where(ratings[1] > 0, ratings[1], rating),
        angle_min=np.where(limited & (low >= -360), low, -np.inf),
        angle_max=np.where(limited & (high <= 360), high, np.inf),
        rating_b=np.where(rate_b > 0, rate_b, rating),
    )


def _units(table: _Matrix, costs: _Matrix, buses: Buses) -> tuple[Units, dict[int, str]]:
    """The units, and the faults in the costs of those that are out of service."""
    bus = table.bus_index("GEN_BUS", buses, "is at")
    used = (table.column("GEN_STATUS") > 0) & buses.in_service[bus]
    low, high = (table.column(column, used, unbounded=True) for column in ("PMIN", "PMAX"))
    crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    table.refuse(used & crossed, "PMIN", ", which is above PMAX. Correct the pair.")
    if len(costs.values) not in (len(bus), 2 * len(bus)):
        raise InputError(
            f"{table.name}: mpc.gencost has {len(costs.values)} rows for {len(bus)} generators. "
            "Give one row for each, or two with the costs of reactive power last."
        )
    rows = np.where(np.abs(costs.values) > _LARGEST, np.nan, costs.values)
    cost: list[Polynomial | Piecewise] = [Polynomial()] * len(bus)
    faults = {}
    for unit in range(len(bus)):
        try:
            cost[unit] = read_cost(rows[unit], low[unit] == high[unit], costs.where(unit))
        except InputError as fault:
            if used[unit]:
                raise
            faults[unit] = str(fault)
    return Units(bus, used, low, high, tuple(cost), must_run=np.zeros(len(bus), bool)), faults
