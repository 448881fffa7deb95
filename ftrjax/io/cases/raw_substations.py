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


def read_substations(sections: Sequence[Sequence[Record]], first_number: int) -> Switching:
    """`sections` are those after the transformers. New buses count from `first_number`."""
    switching = Switching({}, {}, set(), [])
    for nodes, devices, terminals in _substations(sections):
        bus_of = {node.whole("NI"): node.whole("I") for node in nodes}
        live = {node.whole("NI") for node in nodes if node.whole("STATUS", 1, range(2))}
        closed = [device for device in devices if _is_closed(device, bus_of, live)]
        links = [each for each in closed if bus_of[each.whole("NI")] != bus_of[each.whole("NJ")]]
        joined = _sections(list(bus_of), [each for each in closed if each not in links])

        equipment: dict[int, list[Terminal]] = defaultdict(list)  # by a node of each section
        for record in terminals:
            node, terminal = _terminal(record, bus_of)
            if terminal and node in live:
                equipment[joined[node]].append(terminal)
            elif terminal:
                switching.dead.add(terminal)
        for device in links:
            for field in ("NI", "NJ"):
                node = device.whole(field)
                equipment[joined[node]].append(Terminal(bus_of[node], "line", device.where))

        number = _number_sections(equipment, bus_of, switching, first_number)
        for device in links:
            start, end = (number[joined[device.whole(field)]] for field in ("NI", "NJ"))
            switching.ties.append(_tie(device, start, end))
    return switching


def _substations(sections: Sequence[Sequence[Record]]) -> Iterator[tuple[list[Record], ...]]:
    """Each is three sections: its own record and its nodes, its devices, and its terminals."""
    for k, section in enumerate(sections):
        # Only a substation starts with a short record that has a name, and then one for a node.
        if len(section) < 2 or len(section[0].cells) > 5 or len(section[1].cells) < 3:
            continue
        if not all(record.is_whole_number(0) and record.is_text(1) for record in section[:2]):
            continue
        if len(sections) < k + 3:
            raise (
                section[0].laid_out("substation", "IS").fault("IS", "starts data that are cut off")
            )
        yield (
            [record.laid_out("substation node", _NODE) for record in section[1:]],
            [record.laid_out("substation switching device", _DEVICE) for record in sections[k + 1]],
            list(sections[k + 2]),
        )


def _is_closed(device: Record, bus_of: dict[int, int], live: set[int]) -> bool:
    for field in ("NI", "NJ"):
        if device.whole(field) not in bus_of:
            raise device.fault(field, "is not among the substation's nodes")
    is_shut = device.whole("STATUS", 1, range(3)) > 0  # 2 is stuck shut
    return is_shut and {device.whole("NI"), device.whole("NJ")} <= live


def _sections(nodes: list[int], closed: list[Record]) -> dict[int, int]:
    """For each node, the first node of its section."""
    ends = [[nodes.index(device.whole(field)) for device in closed] for field in ("NI", "NJ")]
    graph = sparse.coo_array((np.ones(len(closed)), np.array(ends, int)), (len(nodes), len(nodes)))
    labels = connected_components(graph, directed=False)[1].tolist()
    return {node: nodes[labels.index(label)] for node, label in zip(nodes, labels, strict=True)}


def _terminal(record: Record, bus_of: dict[int, int]) -> tuple[int, Terminal | None]:
    """Its node; and None for equipment that the model leaves out anyway."""
    kind = record.laid_out("terminal", "I NI TYPE").text("TYPE").upper()
    record = record.laid_out("terminal", f"I NI TYPE {_LINE_KINDS.get(kind, 'ID')}")
    node = record.whole("NI")
    if node not in bus_of:
        raise record.fault("NI", "is not among the substation's nodes")
    bus, id = record.whole("I"), record.text("ID", "1").upper()
    if kind in _LINE_KINDS:
        far_buses = frozenset(abs(record.whole(field)) for field in _LINE_KINDS[kind].split()[:-1])
        return node, Terminal(bus, "line", id, far_buses)
    return node, Terminal(bus, kind, id) if kind in _INJECTION_KINDS else None


def _number_sections(
    equipment: dict[int, list[Terminal]],
    bus_of: dict[int, int],
    switching: Switching,
    first_number: int,
) -> dict[int, int]:
    """Each section's bus. Rights likeliest mean the one where lines meet a load or a unit."""

    def claim(section: int) -> tuple[bool, bool, int]:
        lines = sum(terminal.kind == "line" for terminal in equipment[section])
        return lines > 0, lines < len(equipment[section]), lines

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
