"""The units of a pandapower network, with their costs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Piecewise, Polynomial, Units
from ftrjax.io.cases.costs import piecewise, polynomial
from ftrjax.io.cases.pandapower_tables import NAME, Elements

# The tables in the order that numbers the units, each with the output for 1 MW of its p_mw.
UNIT_SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}
_TERMS = ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")


def read_units(
    network: Any, tables: Mapping[str, Elements], node: np.ndarray, with_costs: bool
) -> Units:
    """A unit for each used row of `tables`. A gen that is not controllable must run at its p_mw."""
    blocks, keys = [], []
    for kind, sign in UNIT_SIGNS.items():
        table = tables[kind]
        is_unit = table.used
        is_fixed = is_unit & ~table.flag("controllable", True) & (kind == "gen")
        output = table.only(is_fixed).number("p_mw") * table.only(is_fixed).number("scaling", 1)
        free = table.only(~is_fixed)
        low = free.number("min_p_mw", -np.inf, unbounded=True) + output
        high = free.number("max_p_mw", np.inf, unbounded=True) + output
        crossed = (low > high) | (low == np.inf) | (high == -np.inf)
        free.refuse(crossed, "min_p_mw", ", which is above max_p_mw. Correct the pair.")
        if with_costs and kind != "ext_grid":
            for column in ("min_p_mw", "max_p_mw"):
                blank = free.used & free.cells(column).isna().to_numpy()
                free.warn(blank, f"{column} is not set, so the power has no limit on that side.")
        low, high = (low, high) if sign > 0 else (0 - high, 0 - low)
        blocks.append(np.array([node[table.bus()], low, high, is_fixed])[:, is_unit])
        keys += [(kind, index) for index in table.frame.index[is_unit]]
    bus, low, high, must_run = np.hstack(blocks)
    costs = _costs(network, set(keys)) if with_costs else {}
    if with_costs and not (high > 0).any():
        raise InputError(
            f"{NAME}: no unit is in service with a max_p_mw above 0, so there is nothing to "
            "dispatch. Check in_service and max_p_mw in net.ext_grid and net.gen."
        )
    cost = tuple(costs.get(key, Polynomial()) for key in keys)
    return Units(bus.astype(np.int64), np.ones(len(bus), bool), low, high, cost, must_run > 0)


def _costs(network: Any, units: set[tuple[str, Any]]) -> dict[Any, Polynomial | Piecewise]:
    """The costs as functions of output, by table and index."""
    poly, pwl = Elements(network, "poly_cost"), Elements(network, "pwl_cost")
    if poly.frame.empty and pwl.frame.empty:
        raise InputError(f"{NAME} has no costs. Add them with create_poly_cost or create_pwl_cost.")
    pwl = pwl.only((pwl.cells("power_type") != "q").to_numpy(bool, na_value=True))
    idle = {
        (kind, index)
        for kind in {*poly.cells("et"), *pwl.cells("et")}
        for table in [Elements(network, kind)]
        for index in table.frame.index[~table.used]
    }
    costs: dict[Any, Polynomial | Piecewise] = {}
    for table in (poly, pwl):
        keys = list(zip(table.cells("et"), table.cells("element"), strict=True))
        stray = np.array([key not in units and key not in idle for key in keys], bool)
        table.warn(table.used & stray, "left out, as the cost of no controllable unit in service.")
        table = table.only(np.array([key in units for key in keys], bool))
        terms = np.array([table.number(term, 0) for term in _TERMS])
        for row in np.flatnonzero(table.used).tolist():
            kind, index = key = keys[row]
            where, sign = f"{table.where(row)}, for {kind} {index}", UNIT_SIGNS[kind]
            if key in costs:
                raise InputError(
                    f"{where}: the unit has a cost already. Keep one row for it in net.poly_cost "
                    "or net.pwl_cost."
                )
            if table.kind == "poly_cost":
                costs[key] = polynomial(terms[:, row] * [1, sign, 1], where)
            else:
                cost = _ranges(table.cells("points").iloc[row], where)
                slopes = tuple(sign * slope for slope in cost.slopes)
                costs[key] = Piecewise(cost.intercepts[::sign], slopes[::sign])
    return costs


def _ranges(points: Any, where: str) -> Piecewise:
    """The cost of ranges `[from, to, slope]`. The first one's line passes through zero."""
    try:
        start, end, slope = ranges = np.array(points, float).reshape(len(points), 3).T
        valid = np.isfinite(ranges).all() and (start <= end).all() and end[-1] - start[0] > 1e-12
    except (TypeError, ValueError, IndexError):
        valid = False
    if not valid or not np.allclose(start[1:], end[:-1], rtol=1e-12):
        raise InputError(
            f"{where}: the points are not rising ranges that meet. Write them like "
            "[[0, 50, 20], [50, 80, 35]]: from MW, to MW, cost per MWh."
        )
    cost = np.cumsum(np.r_[start[0] * slope[0], (end - start) * slope])
    return piecewise(np.column_stack([np.r_[start[0], end], cost]), where)
