"""The units of a pandapower network, with their costs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Piecewise, Polynomial, Units
from ftrjax.io.cases.costs import MIN_SEGMENT_MW, piecewise, polynomial
from ftrjax.io.cases.matrix_columns import are_crossed
from ftrjax.io.cases.pandapower_tables import NAME, Elements

# The tables in the order that numbers the units, each with the output for 1 MW of its p_mw.
UNIT_SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}
_TERMS = ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")  # the highest power first

Key = tuple[str, Any]  # a unit's table, and its index there


class _Outputs(NamedTuple):
    """The range of output of each unit in one table."""

    bus: np.ndarray  # the case's bus index
    lowest: np.ndarray  # MW
    highest: np.ndarray
    is_fixed: np.ndarray


def read_units(
    network: Any, tables: Mapping[str, Elements], bus_index: np.ndarray, with_costs: bool
) -> Units:
    """A unit for each used row of `tables`. `bus_index` is the case's bus by row of `net.bus`."""
    by_table = []
    keys: list[Key] = []
    for kind in UNIT_SIGNS:
        table = tables[kind]
        by_table.append(_outputs(table, bus_index, with_costs))
        keys += [(kind, index) for index in table.frame.index[table.used]]
    outputs = _Outputs._make(np.concatenate(parts) for parts in zip(*by_table, strict=True))
    costs = _costs(network, set(keys)) if with_costs else {}
    if with_costs and not (outputs.highest > 0).any():
        raise InputError(
            f"{NAME}: no unit is in service with a max_p_mw above 0, so there is nothing to "
            "dispatch. Check in_service and max_p_mw in net.ext_grid and net.gen."
        )
    return Units(
        bus=outputs.bus.astype(np.int64),
        in_service=np.ones(len(keys), bool),
        min_output=outputs.lowest,
        max_output=outputs.highest,
        cost=tuple(costs.get(key, Polynomial()) for key in keys),
        must_run=outputs.is_fixed,
    )


def _outputs(table: Elements, bus_index: np.ndarray, with_costs: bool) -> _Outputs:
    """A gen that is not controllable must run at its p_mw. Any other unit has its own limits."""
    is_fixed = table.used & ~table.flag("controllable", True) & (table.kind == "gen")
    fixed = table.only(is_fixed)
    free = table.only(~is_fixed)
    # Each of the two gives 0 in the rows of the other.
    fixed_mw = fixed.number("p_mw") * fixed.number("scaling", 1)
    min_p = free.number("min_p_mw", -np.inf, unbounded=True) + fixed_mw
    max_p = free.number("max_p_mw", np.inf, unbounded=True) + fixed_mw
    cause = ", which is above max_p_mw. Correct the pair."
    free.refuse(are_crossed(min_p, max_p), "min_p_mw", cause)
    if with_costs and table.kind != "ext_grid":
        for column in ("min_p_mw", "max_p_mw"):
            is_blank = free.used & free.cells(column).isna().to_numpy()
            free.warn(is_blank, f"{column} is not set, so the power has no limit on that side.")

    # What a load draws is negative output. Subtracting it from 0 avoids a limit of -0.0.
    is_source = UNIT_SIGNS[table.kind] > 0
    lowest = min_p if is_source else 0 - max_p
    highest = max_p if is_source else 0 - min_p
    return _Outputs(
        bus=bus_index[table.bus()][table.used],
        lowest=lowest[table.used],
        highest=highest[table.used],
        is_fixed=is_fixed[table.used],
    )


def _costs(network: Any, units: set[Key]) -> dict[Key, Polynomial | Piecewise]:
    """The costs as functions of output."""
    poly = Elements(network, "poly_cost")
    pwl = Elements(network, "pwl_cost")
    if poly.frame.empty and pwl.frame.empty:
        raise InputError(f"{NAME} has no costs. Add them with create_poly_cost or create_pwl_cost.")
    is_of_active_power = (pwl.cells("power_type") != "q").to_numpy(bool, na_value=True)
    pwl = pwl.only(is_of_active_power)

    # The cost of an element that is out of service is left out without a warning.
    idle: set[Key] = set()
    for kind in {*poly.cells("et"), *pwl.cells("et")}:
        elements = Elements(network, kind)
        idle.update((kind, index) for index in elements.frame.index[~elements.used])

    costs: dict[Key, Polynomial | Piecewise] = {}
    for table in (poly, pwl):
        keys = list(zip(table.cells("et"), table.cells("element"), strict=True))
        stray = np.array([key not in units and key not in idle for key in keys], bool)
        table.warn(table.used & stray, "left out, as the cost of no controllable unit in service.")
        table = table.only(np.array([key in units for key in keys], bool))
        terms = np.array([table.number(term, 0) for term in _TERMS])
        for row in np.flatnonzero(table.used).tolist():
            key = keys[row]
            kind, index = key
            where = f"{table.where(row)}, for {kind} {index}"
            if key in costs:
                raise InputError(
                    f"{where}: the unit has a cost already. Keep one row for it in net.poly_cost "
                    "or net.pwl_cost."
                )
            sign = UNIT_SIGNS[kind]
            if table.kind == "poly_cost":
                costs[key] = polynomial(terms[:, row] * [1, sign, 1], where)
            else:
                cost = _ranges(table.cells("points").iloc[row], where)
                costs[key] = cost if sign > 0 else _mirrored(cost)
    return costs


def _mirrored(cost: Piecewise) -> Piecewise:
    """The cost as a function of -p. Its lines are reversed, so that their slopes still ascend."""
    return Piecewise(
        intercepts=tuple(reversed(cost.intercepts)),
        slopes=tuple(-slope for slope in reversed(cost.slopes)),
    )


def _ranges(points: Any, where: str) -> Piecewise:
    """The cost of ranges `[from, to, slope]`. The first one's line passes through zero."""
    try:
        ranges = np.array(points, float).reshape(len(points), 3)
        start, end, slope = ranges.T
        valid = (
            np.isfinite(ranges).all()
            and (start <= end).all()
            and end[-1] - start[0] > MIN_SEGMENT_MW
        )
    except (TypeError, ValueError, IndexError):
        valid = False
    if not valid or not np.allclose(start[1:], end[:-1], rtol=1e-12):
        raise InputError(
            f"{where}: the points are not rising ranges that meet. Write them like "
            "[[0, 50, 20], [50, 80, 35]]: from MW, to MW, cost per MWh."
        )
    output = np.r_[start[0], end]
    cost = np.cumsum(np.r_[start[0] * slope[0], (end - start) * slope])
    return piecewise(np.column_stack([output, cost]), where)
