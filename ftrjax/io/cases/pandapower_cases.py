"""A pandapower network as a `Case`, read from the network's own tables."""

import hashlib
from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ftrjax.errors import InputError
from ftrjax.grid.case import Buses, Case, CaseNames, Tables
from ftrjax.io.cases.pandapower_lines import read_lines
from ftrjax.io.cases.pandapower_tables import NAME, Elements
from ftrjax.io.cases.pandapower_units import UNIT_SIGNS, read_units
from ftrjax.io.limits import MAX_BUSES, require_count

_TABLES = Tables(
    buses="the index of net.bus",
    lines="net.line followed by net.trafo",
    units="the units in service (net.ext_grid, net.gen, then the other controllable ones)",
)
_LOADS = ("load", "asymmetric_load", "motor")
_FIXED = ("sgen", "asymmetric_sgen", "storage", "ward", "xward", "shunt")
_READ = {"bus", "line", "trafo", "trafo3w", "impedance", *UNIT_SIGNS, *_LOADS, *_FIXED}


def case_from_network(network: Any, with_costs: bool) -> Case:
    """Read and check a network, which is not changed.

    Buses that closed switches join become one, under the lowest of their indices. The buses inside
    xwards and three-winding transformers are numbered on from the highest.
    """
    base = _check(network)
    buses = Elements(network, "bus")
    switch, node, kept = _join_buses(network, buses.used)
    at_bus = {
        kind: _connected(network, kind, buses.used) for kind in (*UNIT_SIGNS, *_LOADS, *_FIXED)
    }
    is_inner_used = np.r_[at_bus["xward"].used, Elements(network, "trafo3w").used]
    inner = len(kept) + np.argsort(np.argsort(~is_inner_used, kind="stable"))
    index = buses.frame.index.to_numpy(np.int64)
    number = np.r_[index[kept], index.max() + 1 + np.arange(len(inner))]
    require_count(len(number), MAX_BUSES, NAME, "buses", "Use a reduced equivalent of the grid.")
    by_kind = dict(zip(("xward", "trafo3w"), np.split(inner, [len(network.xward)]), strict=True))
    lines = read_lines(network, switch, node, by_kind, base)

    load, fixed = np.zeros((2, len(number)))
    for kind in (*_LOADS, *_FIXED):
        table = at_bus[kind]
        is_unit = table.flag("controllable", False) & (kind in UNIT_SIGNS)
        np.add.at(
            load if kind in _LOADS else fixed, node[table.bus()], _demand(table.only(~is_unit))
        )
        at_bus[kind] = table.only(is_unit)
    units = read_units(network, at_bus, node, with_costs)

    in_service = (load != 0) | (fixed != 0)  # a bus with nothing at it has no price
    for rows in (units.bus, lines.from_bus[lines.in_service], lines.to_bus[lines.in_service]):
        in_service[rows] = True
    if not in_service.any():
        raise InputError(f"{NAME}: nothing is in service at any bus. Give a complete network.")
    parts = Buses(number, in_service, load, fixed, np.ones_like(number)), lines, units
    columns = [column for part in parts for column in astuple(part)]
    content = [c.tobytes() if isinstance(c, np.ndarray) else repr(c).encode() for c in columns]
    sha256 = hashlib.sha256(b"".join(content) + repr(base).encode()).hexdigest()
    names = [name for kind in UNIT_SIGNS for name in at_bus[kind].cells("name")[at_bus[kind].used]]
    unit_names = tuple(name.strip() if isinstance(name, str) else "" for name in names)
    return Case(NAME, base, *parts, sha256, _TABLES, CaseNames(unit_names))


def _check(network: Any) -> float:
    """Check the indices and warn of the tables that are left out. Returns the base in MVA."""
    for kind, frame in network.items():
        if not isinstance(frame, pd.DataFrame) or kind.startswith(("_", "res_")):
            continue
        if kind in _READ and not frame.index.is_unique:
            where = Elements(network, kind).where(int(frame.index.duplicated().argmax()))
            raise InputError(f"{where}: two rows have this index. Give each its own.")
        if kind not in _READ and "in_service" in frame:
            things = "DC lines are" if kind == "dcline" else "these elements are"
            table = Elements(network, kind)
            table.warn(table.used, f"{things} left out, since the model does not have them.")
    index = network.bus.index
    if index.empty or not pd.api.types.is_integer_dtype(index) or index.min() < 0:
        raise InputError(f"{NAME}: net.bus needs rows whose indices are whole numbers from 0.")
    if not 0 < (base := float(pd.to_numeric(network.sn_mva, errors="coerce"))) < np.inf:
        raise InputError(f"{NAME}: net.sn_mva must be one positive number. It is usually 1 or 100.")
    return base


def _join_buses(network: Any, is_live: np.ndarray) -> tuple[Elements, np.ndarray, np.ndarray]:
    """The switches that are branches, each bus's place in the case, and the buses that stay."""
    switch = Elements(network, "switch")
    switch = switch.only(switch.flag("closed", True) & switch.cells("et").isin(["b"]).to_numpy())
    start, end = switch.bus(), switch.bus("element")
    switch = switch.only(is_live[start] & is_live[end])
    joins = switch.used & (switch.number("z_ohm", 0) <= 0)
    links = sparse.coo_array((joins[joins], (start[joins], end[joins])), (len(is_live),) * 2)
    group = connected_components(links, directed=False)[1]
    order = np.argsort(network.bus.index.to_numpy())
    lowest = order[np.unique(group[order], return_index=True)[1]]
    kept, node = np.unique(lowest[group], return_inverse=True)
    return switch.only(~joins), node, kept


def _connected(network: Any, kind: str, is_live: np.ndarray) -> Elements:
    table = Elements(network, kind)
    is_connected = is_live[table.bus()]
    table.warn(table.used & ~is_connected, "left out, at a bus that is out of service.")
    return table.only(is_connected)


def _demand(table: Elements) -> np.ndarray:
    """The MW that each used row draws at nominal voltage."""
    number = table.number
    if table.kind.endswith("ward"):
        return number("ps_mw") + number("pz_mw")
    if table.kind == "shunt":
        return _shunt_demand(table)
    if table.kind == "motor":
        power = number("pn_mech_mw") * number("loading_percent", 100)
        power /= table.positive("efficiency_percent", 100)
    elif table.kind.startswith("asymmetric"):
        power = number("p_a_mw") + number("p_b_mw") + number("p_c_mw")
    else:
        power = number("p_mw")
    return power * number("scaling", 1) * (-1 if table.kind.endswith("sgen") else 1)


def _shunt_demand(table: Elements) -> np.ndarray:
    step, is_listed = table.number("step", 1), table.flag("step_dependency_table", False)
    power = table.only(~is_listed).number("p_mw") * step
    steps = Elements(table.network, "shunt_characteristic_table")
    for row in np.flatnonzero(table.used & is_listed).tolist():
        curve = table.cells("id_characteristic_table").iloc[row]
        found = steps.cells("id_characteristic").isin([curve]) & steps.cells("step").isin(
            [step[row]]
        )
        if found.sum() != 1:
            raise InputError(
                f"{table.where(row)}: its step needs exactly one row in net.{steps.kind}. Correct "
                "step or id_characteristic_table."
            )
        power[row] = steps.only(found.to_numpy()).number("p_mw").sum()
    kv = Elements(table.network, "bus").positive("vn_kv")[table.bus()]
    is_rated = table.cells("vn_kv").notna().to_numpy()
    return power * np.where(is_rated, kv / table.only(is_rated).positive("vn_kv"), 1) ** 2
