"""A pandapower network as a `Case`, read from the network's own tables."""

import hashlib
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ftrjax.errors import InputError
from ftrjax.grid.case import Buses, Case, CaseNames, Lines, Tables, Units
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
_FIXED = ("sgen", "asymmetric_sgen", "storage", "ward", "xward", "shunt")  # in every scenario
_INJECTIONS = (*UNIT_SIGNS, *_LOADS, *_FIXED)
_READ = {"bus", "line", "trafo", "trafo3w", "impedance", *_INJECTIONS}


class _Topology(NamedTuple):
    """The buses of the case, once closed switches have joined those of the network."""

    bus_index: np.ndarray  # the case's bus for each row of net.bus
    kept_rows: np.ndarray  # the row of net.bus whose number each of those buses takes
    switches: Elements  # used where a closed switch has an impedance, and so stays as a line


def case_from_network(network: Any, with_costs: bool) -> Case:
    """Read and check a network, which is not changed.

    Buses that closed switches join become one, under the lowest of their indices. The buses inside
    xwards and three-winding transformers are numbered on from the highest.
    """
    _check_tables(network)
    base_mva = _base_mva(network)
    is_live = Elements(network, "bus").used
    topology = _join_buses(network, is_live)
    injections = {kind: _connected(network, kind, is_live) for kind in _INJECTIONS}

    inner_buses = _inner_buses(injections["xward"], len(topology.kept_rows))
    numbers = _bus_numbers(network, topology.kept_rows, sum(map(len, inner_buses.values())))
    lines = read_lines(network, topology.switches, topology.bus_index, inner_buses, base_mva)

    # A load or a generator that is controllable is a unit. Any other is part of its bus's demand.
    load = np.zeros(len(numbers))
    fixed = np.zeros(len(numbers))
    for kind in (*_LOADS, *_FIXED):
        table = injections[kind]
        is_unit = table.flag("controllable", False) & (kind in UNIT_SIGNS)
        totals = load if kind in _LOADS else fixed
        np.add.at(totals, topology.bus_index[table.bus()], _demand(table.only(~is_unit)))
        injections[kind] = table.only(is_unit)
    units = read_units(network, injections, topology.bus_index, with_costs)

    buses = Buses(
        number=numbers,
        in_service=_buses_in_service((load != 0) | (fixed != 0), lines, units),
        load=load,
        shunt=fixed,
        area=np.ones_like(numbers),
    )
    return Case(
        name=NAME,
        base_mva=base_mva,
        buses=buses,
        lines=lines,
        units=units,
        sha256=_sha256(buses, lines, units, base_mva),
        tables=_TABLES,
        names=CaseNames(units=_unit_names(injections)),
    )


def _inner_buses(xwards: Elements, first: int) -> dict[str, np.ndarray]:
    """The index of the bus inside each xward and trafo3w. Those in use come first."""
    is_used = np.r_[xwards.used, Elements(xwards.network, "trafo3w").used]
    order = np.argsort(~is_used, kind="stable")
    indices = first + np.argsort(order)
    xward_count = len(xwards.used)
    return {"xward": indices[:xward_count], "trafo3w": indices[xward_count:]}


def _bus_numbers(network: Any, kept_rows: np.ndarray, inner_count: int) -> np.ndarray:
    own_numbers = network.bus.index.to_numpy(np.int64)
    inner_numbers = own_numbers.max() + 1 + np.arange(inner_count)
    numbers = np.r_[own_numbers[kept_rows], inner_numbers]
    require_count(len(numbers), MAX_BUSES, NAME, "buses", "Use a reduced equivalent of the grid.")
    return numbers


def _buses_in_service(has_demand: np.ndarray, lines: Lines, units: Units) -> np.ndarray:
    """A bus with nothing at it has no price, so it counts as out of service."""
    in_service = has_demand.copy()
    in_service[units.bus] = True
    in_service[lines.from_bus[lines.in_service]] = True
    in_service[lines.to_bus[lines.in_service]] = True
    if not in_service.any():
        raise InputError(f"{NAME}: nothing is in service at any bus. Give a complete network.")
    return in_service


def _unit_names(injections: dict[str, Elements]) -> tuple[str, ...]:
    names = []
    for kind in UNIT_SIGNS:
        table = injections[kind]
        for name in table.cells("name")[table.used]:
            names.append(name.strip() if isinstance(name, str) else "")
    return tuple(names)


def _sha256(buses: Buses, lines: Lines, units: Units, base_mva: float) -> str:
    """A network has no file, so its digest is that of what was read from it."""
    digest = hashlib.sha256()
    for value in (*astuple(buses), *astuple(lines), *astuple(units), base_mva):
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    return digest.hexdigest()


def _check_tables(network: Any) -> None:
    """Check the indices and warn of the tables that are left out."""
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


def _base_mva(network: Any) -> float:
    base_mva = float(pd.to_numeric(network.sn_mva, errors="coerce"))
    if not 0 < base_mva < np.inf:
        raise InputError(f"{NAME}: net.sn_mva must be one positive number. It is usually 1 or 100.")
    return base_mva


def _join_buses(network: Any, is_live: np.ndarray) -> _Topology:
    """Make one bus of each connected component of the closed switches that have no impedance."""
    switches = Elements(network, "switch")
    is_between_buses = switches.cells("et").isin(["b"]).to_numpy()
    switches = switches.only(switches.flag("closed", True) & is_between_buses)
    start = switches.bus()
    end = switches.bus("element")
    switches = switches.only(is_live[start] & is_live[end])
    joins = switches.used & (switches.number("z_ohm", 0) <= 0)

    edges = (start[joins], end[joins])
    graph = sparse.coo_array((np.ones(joins.sum(), bool), edges), (len(is_live), len(is_live)))
    _, component = connected_components(graph, directed=False)

    rows_by_number = np.argsort(network.bus.index.to_numpy())
    _, first_of_component = np.unique(component[rows_by_number], return_index=True)
    lowest_row = rows_by_number[first_of_component]
    kept_rows, bus_index = np.unique(lowest_row[component], return_inverse=True)
    return _Topology(bus_index=bus_index, kept_rows=kept_rows, switches=switches.only(~joins))


def _connected(network: Any, kind: str, is_live: np.ndarray) -> Elements:
    """A table without its rows at buses that are out of service."""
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
    sign = -1 if table.kind.endswith("sgen") else 1
    return power * number("scaling", 1) * sign


def _shunt_demand(shunts: Elements) -> np.ndarray:
    """A shunt draws its p_mw at each step, unless a table lists its power by step."""
    step = shunts.number("step", 1)
    is_listed = shunts.flag("step_dependency_table", False)
    power = shunts.only(~is_listed).number("p_mw") * step
    steps = Elements(shunts.network, "shunt_characteristic_table")
    for row in np.flatnonzero(shunts.used & is_listed).tolist():
        characteristic = shunts.cells("id_characteristic_table").iloc[row]
        is_of_shunt = steps.cells("id_characteristic").isin([characteristic])
        found = is_of_shunt & steps.cells("step").isin([step[row]])
        if found.sum() != 1:
            raise InputError(
                f"{shunts.where(row)}: its step needs exactly one row in net.{steps.kind}. Correct "
                "step or id_characteristic_table."
            )
        power[row] = steps.only(found.to_numpy()).number("p_mw").sum()

    # That is the power at the shunt's rated voltage, and it goes with the voltage's square.
    bus_kv = Elements(shunts.network, "bus").positive("vn_kv")[shunts.bus()]
    is_rated = shunts.cells("vn_kv").notna().to_numpy()
    rated_kv = shunts.only(is_rated).positive("vn_kv")
    return power * np.where(is_rated, bus_kv / rated_kv, 1) ** 2
