"""From MATPOWER's tables, wherever they came from, to a checked `Case`.

A row that is out of service stays in the case, and most of its values go unchecked.
"""

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Buses, Case, CaseNames, Lines, Piecewise, Polynomial, Units
from ftrjax.io.cases.costs import read_cost
from ftrjax.io.cases.extras import report_extras
from ftrjax.io.cases.matlab import BUS_TYPES, COST_MODELS, position
from ftrjax.io.cases.matrix_columns import LARGEST_NUMBER, Matrix, are_crossed
from ftrjax.io.limits import MAX_BUSES, require_count
from ftrjax.io.names import listing

# The version may come as a number, a string or an array, so it is matched in its printed form.
_STATED_VERSION = re.compile(r"\W*(?P<version>[12])(\.0*)?\W*")
# Format 2 added 11 columns to the 10 of `gen`, and two angle limits to the 11 of `branch`. A power
# flow appends four columns to `branch`, and an optimal power flow in format 1 appends six.
_GEN_WIDTH_IN_FORMAT_2 = 21
_BRANCH_WIDTH_IN_FORMAT_1 = 11
_BRANCH_WIDTH_IN_FORMAT_2 = 13
_POWER_FLOW_COLUMNS = 4

_FULL_TURN = 360  # degrees
_FUEL_COLUMN_OF_NAMES = 2  # RTS-GMLC's `gen_name` lists each unit's name, type and fuel.


def case_from_tables(
    fields: Mapping[str, Any], name: str, sha256: str | None, with_costs: bool
) -> Case:
    """Check the fields `baseMVA`, `bus`, `gen`, `branch` and `gencost`, and name their columns.

    `sha256` is that of the file. Where there is no file, the tables themselves are hashed.
    """
    bus = Matrix(fields, "bus", name)
    require_count(len(bus), MAX_BUSES, name, "buses", "Use a reduced equivalent of the grid.")
    gen = Matrix(fields, "gen", name)
    branch = Matrix(fields, "branch", name)
    if _is_format_1(fields.get("version"), gen, branch):
        # Any further columns are the results of a solve, and must not pass for angle limits.
        branch.values = branch.values[:, :_BRANCH_WIDTH_IN_FORMAT_1]
    if not with_costs:
        fields = {**fields, "gencost": _zero_costs(len(gen))}
    gencost = Matrix(fields, "gencost", name)

    base_mva = _base_mva(fields, name)
    buses = _buses(bus)
    lines = _lines(branch, buses)
    units, unusable_units = _units(gen, gencost, buses)
    if with_costs and not (units.in_service & (units.max_output > 0)).any():
        raise InputError(
            f"{name}: no generator in mpc.gen is in service with a PMAX above 0, so there is "
            "nothing to dispatch. Check GEN_STATUS and PMAX."
        )
    row_counts = {"bus": len(bus), "gen": len(gen), "branch": len(branch)}
    report_extras(fields, row_counts, name)

    if sha256 is None:
        sha256 = _hash_of_tables([bus, gen, branch, gencost], base_mva)
    return Case(
        name=name,
        base_mva=base_mva,
        buses=buses,
        lines=lines,
        units=units,
        sha256=sha256,
        names=_names(fields, row_counts),
        unusable_units=unusable_units,
    )


def _is_format_1(version: Any, gen: Matrix, branch: Matrix) -> bool:
    """Whether a solve's flows may follow BR_STATUS, where format 2 has its angle limits."""
    stated = _STATED_VERSION.fullmatch(str(version))
    if stated:
        return stated["version"] == "1"
    if gen.width >= _GEN_WIDTH_IN_FORMAT_2:
        return False
    if branch.width == _BRANCH_WIDTH_IN_FORMAT_1 + _POWER_FLOW_COLUMNS:
        return True
    if branch.width != _BRANCH_WIDTH_IN_FORMAT_2 + _POWER_FLOW_COLUMNS:
        return False
    # Both formats can have this width. The format that is right finds flows that nearly cancel.
    in_format_1 = _apparent_losses(branch, first_result=_BRANCH_WIDTH_IN_FORMAT_1)
    in_format_2 = _apparent_losses(branch, first_result=_BRANCH_WIDTH_IN_FORMAT_2)
    return in_format_1 < in_format_2


def _apparent_losses(branch: Matrix, first_result: int) -> float:
    """The lines' losses in MW, if the columns PF, QF, PT and QT start at this index."""
    results = branch.values[:, first_result : first_result + _POWER_FLOW_COLUMNS]
    into_from_end, _, into_to_end, _ = results.T
    with np.errstate(all="ignore"):
        return float(np.abs(into_from_end + into_to_end).sum())


def _zero_costs(unit_count: int) -> np.ndarray:
    """A `gencost` that gives each unit a polynomial without terms."""
    gencost = np.zeros((unit_count, position("gencost", "COST")))
    gencost[:, position("gencost", "MODEL")] = COST_MODELS["POLYNOMIAL"]
    return gencost


def _base_mva(fields: Mapping[str, Any], name: str) -> float:
    try:
        base_mva = float(np.asarray(fields["baseMVA"]).item())
    except (KeyError, TypeError, ValueError):
        base_mva = np.nan
    if not 0 < base_mva < LARGEST_NUMBER:
        raise InputError(f"{name}: mpc.baseMVA must be one positive number. It is usually 100.")
    return base_mva


def _buses(bus: Matrix) -> Buses:
    number = bus.column("BUS_I")
    bus_type = bus.column("BUS_TYPE")
    bus.refuse((number < 0) | (number % 1 != 0), "BUS_I", ". Number buses 1, 2, 3 or the like.")
    _, first_rows = np.unique(number, return_index=True)
    is_repeat = np.ones(len(bus), bool)
    is_repeat[first_rows] = False
    bus.refuse(is_repeat, "BUS_I", ", as in an earlier row. Give each bus its own number.")
    is_known_type = np.isin(bus_type, list(BUS_TYPES.values()))
    bus.refuse(~is_known_type, "BUS_TYPE", ". Write 1, 2, 3, or 4 for isolated.")

    in_service = bus_type != BUS_TYPES["NONE"]
    if not in_service.any():
        raise InputError(f"{bus.case_name}: mpc.bus has no bus in service. Give a complete case.")
    buses = Buses(
        number=number.astype(np.int64),
        in_service=in_service,
        load=bus.column("PD", in_service),
        shunt=bus.column("GS", in_service),
        area=bus.column("BUS_AREA", checked=False).astype(np.int64),
        zone=bus.column("ZONE", checked=False).astype(np.int64),
    )
    loses_load = ~in_service & (buses.load != 0)
    if loses_load.any():
        warn(
            f"{bus.case_name}: {buses.load[loses_load].sum():g} MW of load is left out, at "
            f"isolated buses (type 4): {listing(buses.number[loses_load])}."
        )
    return buses


def _lines(branch: Matrix, buses: Buses) -> Lines:
    from_bus = branch.bus_index("F_BUS", buses, "starts at")
    to_bus = branch.bus_index("T_BUS", buses, "ends at")
    status = branch.column("BR_STATUS")
    branch.refuse(~np.isin(status, (0, 1)), "BR_STATUS", ". Write 1 for in service or 0 for out.")
    in_service = (status > 0) & buses.in_service[from_bus] & buses.in_service[to_bus]

    tap = branch.column("TAP", in_service)
    branch.refuse(in_service & (tap < 0), "TAP", ". Write a positive ratio, or 0 for a plain line.")
    rate_a = _rating(branch, "RATE_A", in_service)
    rate_c = _rating(branch, "RATE_C", in_service)
    # Few runs need RATE_B, so a fault in it is no reason to refuse the case.
    rate_b = branch.column("RATE_B", checked=False, unbounded=True)
    rating = np.where(rate_a > 0, rate_a, np.inf)
    angle_min, angle_max = _angle_limits(branch, in_service)

    return Lines(
        from_bus=from_bus,
        to_bus=to_bus,
        in_service=in_service,
        reactance=branch.column("BR_X", in_service),
        tap=np.where(tap > 0, tap, 1.0),
        shift=branch.column("SHIFT", in_service),
        rating=rating,
        outage_rating=np.where(rate_c > 0, rate_c, rating),
        angle_min=angle_min,
        angle_max=angle_max,
        rating_b=np.where(rate_b > 0, rate_b, rating),
    )


def _rating(branch: Matrix, column: str, in_service: np.ndarray) -> np.ndarray:
    """A column of ratings in MW, with 0 where there is none."""
    rating = branch.column(column, in_service, unbounded=True)
    branch.refuse(in_service & (rating < 0), column, ". Write a limit in MW, or 0 for none.")
    return rating


def _angle_limits(branch: Matrix, in_service: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits in degrees, which are infinite where there is none.

    By MATPOWER's rule, two zeros or a full turn each way mean no limit, but a lone zero is a limit.
    """
    lower = branch.column("ANGMIN", in_service, unbounded=True)
    upper = branch.column("ANGMAX", in_service, unbounded=True)
    are_zero = (lower == 0) & (upper == 0)
    are_full_turns = (lower <= -_FULL_TURN) & (upper >= _FULL_TURN)
    is_limited = in_service & ~are_zero & ~are_full_turns
    cause = ", which is not below ANGMAX. Correct the pair."
    branch.refuse(is_limited & are_crossed(lower, upper), "ANGMIN", cause)

    angle_min = np.where(is_limited & (lower >= -_FULL_TURN), lower, -np.inf)
    angle_max = np.where(is_limited & (upper <= _FULL_TURN), upper, np.inf)
    return angle_min, angle_max


def _units(gen: Matrix, gencost: Matrix, buses: Buses) -> tuple[Units, dict[int, str]]:
    """The units, and the faults in the costs of those that are out of service."""
    bus = gen.bus_index("GEN_BUS", buses, "is at")
    in_service = (gen.column("GEN_STATUS") > 0) & buses.in_service[bus]
    min_output = gen.column("PMIN", in_service, unbounded=True)
    max_output = gen.column("PMAX", in_service, unbounded=True)
    cause = ", which is above PMAX. Correct the pair."
    gen.refuse(in_service & are_crossed(min_output, max_output), "PMIN", cause)

    costs, faults = _costs(gencost, in_service, is_fixed=min_output == max_output)
    units = Units(
        bus=bus,
        in_service=in_service,
        min_output=min_output,
        max_output=max_output,
        cost=tuple(costs),
        must_run=np.zeros(len(gen), bool),
    )
    return units, faults


def _costs(
    gencost: Matrix, in_service: np.ndarray, is_fixed: np.ndarray
) -> tuple[list[Polynomial | Piecewise], dict[int, str]]:
    """Each unit's cost, and by unit the faults that were not refused.

    The fault of a unit that is out of service matters only if a study puts the unit in service.
    """
    unit_count = len(in_service)
    if len(gencost) not in (unit_count, 2 * unit_count):
        raise InputError(
            f"{gencost.case_name}: mpc.gencost has {len(gencost)} rows for {unit_count} "
            "generators. Give one row for each, or two with the costs of reactive power last."
        )
    rows = np.where(np.abs(gencost.values) > LARGEST_NUMBER, np.nan, gencost.values)
    costs = []
    faults = {}
    for unit in range(unit_count):
        try:
            costs.append(read_cost(rows[unit], is_fixed[unit], gencost.where(unit)))
        except InputError as fault:
            if in_service[unit]:
                raise
            costs.append(Polynomial())
            faults[unit] = str(fault)
    return costs, faults


def _hash_of_tables(tables: Sequence[Matrix], base_mva: float) -> str:
    digest = hashlib.sha256()
    for table in tables:
        digest.update(table.values.tobytes())
    digest.update(repr(base_mva).encode())
    return digest.hexdigest()


def _names(fields: Mapping[str, Any], row_counts: Mapping[str, int]) -> CaseNames:
    unit_count = row_counts["gen"]
    fuels = _column_of_names(fields, "genfuel", unit_count)
    if not fuels:
        fuels = _column_of_names(fields, "gen_name", unit_count, _FUEL_COLUMN_OF_NAMES)
    return CaseNames(
        units=_column_of_names(fields, "gen_name", unit_count),
        fuels=fuels,
        lines=_column_of_names(fields, "branch_name", row_counts["branch"]),
        buses=_column_of_names(fields, "bus_name", row_counts["bus"]),
    )


def _column_of_names(
    fields: Mapping[str, Any], field: str, row_count: int, column: int = 0
) -> tuple[str, ...]:
    """A column of the field, if that is a table of texts with so many rows; otherwise no names."""
    try:
        table = np.array(fields.get(field, ()), object).reshape(row_count, -1)
        cells = table[:, column]
    except (ValueError, IndexError):
        return ()
    if not all(isinstance(cell, str) for cell in cells):
        return ()
    return tuple(cell.strip() for cell in cells)
