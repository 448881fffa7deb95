"""The substation data of a RAW file, whose open switching devices may split a bus.

A bus is a set of nodes, which switching devices join, and each line, load and unit has a terminal
at one node. The nodes that closed devices connect are a *section* of the bus. One section keeps the
bus's number, and each other that holds equipment becomes a new bus.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ftrjax.io.cases.raw_records import Record
from ftrjax.io.cases.raw_transformers import Line

_NODE = "NI NAME I STATUS"
_DEVICE = "NI NJ CKT NAME TYPE STATUS NSTAT X RATEA RATEB RATEC"
_LINE_KINDS = {"B": "J ID", "2": "J ID", "3": "J K ID"}  # the fields after a terminal's TYPE
_INJECTION_KINDS = ("L", "F", "M")  # loads, fixed shunts and machines


class Terminal(NamedTuple):
    """Where one piece of equipment meets a bus."""

    bus: int
    kind: str  # "line", or one of `_INJECTION_KINDS`
    id: str
    far_buses: frozenset[int] = frozenset()  # a line's other ends


class Switching(NamedTuple):
    """What the substations change."""

    moved: dict[Terminal, int]  # to this new bus
    new_buses: dict[int, int]  # by its number, the bus that each was a part of
    dead: set[Terminal]  # at a node that is out of service
    ties: list[Line]  # closed devices between two buses


class _Substation(NamedTuple):
    nodes: list[Record]
    devices: list[Record]
    terminals: list[Record]


def read_substations(sections: Sequence[Sequence[Record]], first_number: int) -> Switching:
    """`sections` are those after the transformers. New buses count from `first_number`."""
    switching = Switching(moved={}, new_buses={}, dead=set(), ties=[])
    for substation in _substations(sections):
        _add_substation(substation, switching, first_number)
    return switching


def _add_substation(substation: _Substation, switching: Switching, first_number: int) -> None:
    """Add to `switching` what one substation changes."""
    bus_of = {node.whole("NI"): node.whole("I") for node in substation.nodes}
    live = {node.whole("NI") for node in substation.nodes if node.whole("STATUS", 1, range(2))}
    ties = []
    within_buses = []
    for device in substation.devices:
        if not _is_closed(device, bus_of, live):
            continue
        if bus_of[device.whole("NI")] == bus_of[device.whole("NJ")]:
            within_buses.append(device)
        else:
            ties.append(device)
    section_of = _sections(list(bus_of), within_buses)

    equipment: dict[int, list[Terminal]] = defaultdict(list)  # by section
    for record in substation.terminals:
        node, terminal = _terminal(record, bus_of)
        if terminal and node in live:
            equipment[section_of[node]].append(terminal)
        elif terminal:
            switching.dead.add(terminal)
    for device in ties:  # A tie becomes a line, so the sections at its ends hold equipment.
        for node in (device.whole("NI"), device.whole("NJ")):
            terminal = Terminal(bus=bus_of[node], kind="line", id=device.where)
            equipment[section_of[node]].append(terminal)

    bus_of_section = _number_sections(equipment, bus_of, switching, first_number)
    for device in ties:
        start = bus_of_section[section_of[device.whole("NI")]]
        end = bus_of_section[section_of[device.whole("NJ")]]
        switching.ties.append(_tie(device, start, end))


def _substations(sections: Sequence[Sequence[Record]]) -> Iterator[_Substation]:
    """Each is three sections: its own record and its nodes, its devices, and its terminals."""
    for start, section in enumerate(sections):
        if not _starts_substation(section):
            continue
        own_record, *nodes = section
        if len(sections) < start + 3:
            raise own_record.laid_out("substation", "IS").fault(
                "IS", "starts data that are cut off"
            )
        devices, terminals = sections[start + 1 : start + 3]
        yield _Substation(
            nodes=[record.laid_out("substation node", _NODE) for record in nodes],
            devices=[record.laid_out("substation switching device", _DEVICE) for record in devices],
            terminals=list(terminals),
        )


def _starts_substation(section: Sequence[Record]) -> bool:
    """Only a substation starts with a short record that has a name, and then one for a node."""
    if len(section) < 2:
        return False
    own_record, node = section[:2]
    if len(own_record.cells) > 5 or len(node.cells) < 3:
        return False
    return all(record.is_whole_number(0) and record.is_text(1) for record in (own_record, node))


def _is_closed(device: Record, bus_of: dict[int, int], live: set[int]) -> bool:
    for field in ("NI", "NJ"):
        if device.whole(field) not in bus_of:
            raise device.fault(field, "is not among the substation's nodes")
    is_shut = device.whole("STATUS", 1, range(3)) > 0  # 2 is stuck shut
    return is_shut and {device.whole("NI"), device.whole("NJ")} <= live


def _sections(nodes: list[int], closed: list[Record]) -> dict[int, int]:
    """For each node, the first node of its section."""
    starts = [nodes.index(device.whole("NI")) for device in closed]
    ends = [nodes.index(device.whole("NJ")) for device in closed]
    edges = np.array([starts, ends], int)
    graph = sparse.coo_array((np.ones(len(closed)), edges), (len(nodes), len(nodes)))
    _, components = connected_components(graph, directed=False)
    labels = components.tolist()
    return {node: nodes[labels.index(label)] for node, label in zip(nodes, labels, strict=True)}


def _terminal(record: Record, bus_of: dict[int, int]) -> tuple[int, Terminal | None]:
    """Its node; and None for equipment that the model leaves out anyway."""
    kind = record.laid_out("terminal", "I NI TYPE").text("TYPE").upper()
    record = record.laid_out("terminal", f"I NI TYPE {_LINE_KINDS.get(kind, 'ID')}")
    node = record.whole("NI")
    if node not in bus_of:
        raise record.fault("NI", "is not among the substation's nodes")
    bus = record.whole("I")
    equipment_id = record.text("ID", "1").upper()
    if kind in _LINE_KINDS:
        *bus_fields, _ = _LINE_KINDS[kind].split()
        far_buses = frozenset(abs(record.whole(field)) for field in bus_fields)
        return node, Terminal(bus=bus, kind="line", id=equipment_id, far_buses=far_buses)
    if kind in _INJECTION_KINDS:
        return node, Terminal(bus=bus, kind=kind, id=equipment_id)
    return node, None


def _number_sections(
    equipment: dict[int, list[Terminal]],
    bus_of: dict[int, int],
    switching: Switching,
    first_number: int,
) -> dict[int, int]:
    """Each section's bus. New buses, and the equipment that moves to them, go into `switching`.

    A right at a split bus most likely means the section where lines meet a load or a unit, so that
    one has the first claim to the bus's number.
    """

    def claim(section: int) -> tuple[bool, bool, int]:
        line_count = sum(terminal.kind == "line" for terminal in equipment[section])
        has_injection = line_count < len(equipment[section])
        return line_count > 0, has_injection, line_count

    number: dict[int, int] = {}
    for section in sorted(equipment, key=claim, reverse=True):
        bus = bus_of[section]
        if bus in number.values():
            new_bus = first_number + len(switching.new_buses)
            switching.new_buses[new_bus] = bus
            switching.moved.update(dict.fromkeys(equipment[section], new_bus))
            bus = new_bus
        number[section] = bus
    return number


def _tie(device: Record, start: int, end: int) -> Line:
    circuit = f"{start}-{end}-{device.text('CKT', '1')}"
    return Line(
        start=start,
        end=end,
        reactance=device.number("X", 0),
        ratings=device.ratings(),
        in_service=True,
        key=circuit,
        name=device.text("NAME", circuit),
    )
