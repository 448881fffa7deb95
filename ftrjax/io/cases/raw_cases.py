"""A PSS/E RAW file of version 30 to 35 as a case without costs.

Lines count through the branches, the two-winding transformers, the windings of the three-winding
ones and the switching devices. Up to the last of these, that is MATPOWER's order.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case, CaseNames, Tables
from ftrjax.io.cases import raw_transformers
from ftrjax.io.cases.matlab import position
from ftrjax.io.cases.matrices import case_from_tables
from ftrjax.io.cases.raw_later_sections import equipment_left_out
from ftrjax.io.cases.raw_records import RawFile, Record
from ftrjax.io.cases.raw_substations import Switching, Terminal, read_substations
from ftrjax.io.cases.raw_transformers import MORE_RATINGS, RATINGS, Line, bus_number, line_names
from ftrjax.io.elements import split_circuit
from ftrjax.io.names import counted, listing

Voltages = dict[int, float]  # kV, by bus number


class _Demand(NamedTuple):
    terminal: Terminal
    mw: float


def case_from_raw(text: str, name: str, sha256: str) -> Case:
    file = RawFile(text, name)
    if not (base_mva := file.header.amount("SBASE", 100)):
        raise file.header.fault("SBASE", "is no base. It is usually 100")
    first = file.peek()
    if file.version >= 34 and first and not (first.cells or [""])[0].lstrip("0").isdecimal():
        list(file.section("system-wide", ""))
    buses = _buses(file)
    voltages = {number: record.amount("BASKV", 0) for number, record in buses.items()}
    loads, shunts = _demands(file, buses, voltages)
    units = _units(file)
    first_new_bus = 10 ** len(str(max(buses))) + 1
    lines, stars = _lines(file, voltages, base_mva, first_new_bus)
    later = file.later_sections()
    _warn_of_left_out(file, later, lines)

    switching = read_substations(later if file.version >= 34 else [], first_new_bus + len(stars))
    unit_terminals = [_terminal(unit, "M", voltages) for unit in units]
    _check_switching(file, switching, buses, lines)
    lines = [_switched(line, switching) for line in lines] + switching.ties
    # For each bus of the case, the file's bus that it stands at
    origin = {number: number for number in buses} | stars | switching.new_buses

    tables = {
        "baseMVA": base_mva,
        "version": "2",
        "bus": _table(
            "bus",
            BUS_I=list(origin),
            BUS_TYPE=[
                1 if number in stars else buses[origin[number]].whole("IDE", 1, range(1, 5))
                for number in origin
            ],
            PD=_by_bus(loads, origin, switching),
            GS=_by_bus(shunts, origin, switching),
            BUS_AREA=[buses[number].whole("AREA", 1) for number in origin.values()],
        ),
        "gen": _table(
            "gen",
            GEN_BUS=[switching.moved.get(each, each.bus) for each in unit_terminals],
            GEN_STATUS=[
                unit.whole("STAT", 1, range(2)) and terminal not in switching.dead
                for unit, terminal in zip(units, unit_terminals, strict=True)
            ],
            PMAX=[unit.number("PT", 9999) for unit in units],
            PMIN=[min(unit.number("PB", -9999), unit.number("PT", 9999)) for unit in units],
        ),
        "branch": _table(
            "branch",
            F_BUS=[line.start for line in lines],
            T_BUS=[line.end for line in lines],
            BR_X=[line.reactance for line in lines],
            RATE_A=[line.ratings.a for line in lines],
            RATE_B=[line.ratings.b for line in lines],
            RATE_C=[line.ratings.c for line in lines],
            TAP=[line.tap for line in lines],
            SHIFT=[line.shift for line in lines],
            BR_STATUS=[line.in_service for line in lines],
        ),
    }
    names = CaseNames(
        units=tuple(f"{unit.whole('I')}-{unit.text('ID', '1')}" for unit in units),
        lines=tuple(line.name for line in lines),
        buses=tuple(buses[number].text("NAME") if number in buses else "" for number in origin),
        circuits=tuple(line.key for line in lines),
        line_remarks=tuple(line.remark for line in lines),
    )
    called = Tables("the bus data", "the branches, then the transformers", "the generator data")
    return replace(case_from_tables(tables, name, sha256, False), names=names, tables=called)


def _table(field: str, **columns: list) -> np.ndarray:
    """One of MATPOWER's tables, with zeros in the other columns."""
    table = np.zeros((len(next(iter(columns.values()))), 13))
    for column, values in columns.items():
        table[:, position(field, column)] = values
    return table


def _buses(file: RawFile) -> dict[int, Record]:
    rest = "GL BL AREA ZONE VM" if file.version == 30 else "AREA ZONE OWNER VM"
    buses: dict[int, Record] = {}
    for record in file.section("bus", f"I NAME BASKV IDE {rest}"):
        if buses.setdefault(record.whole("I", among=range(1, 10**9)), record) is not record:
            raise record.fault("I", "is the number of an earlier bus too")
    if not buses:
        raise InputError(f"{file.name}: has no buses after its header and two lines of titles.")
    return buses


def _terminal(record: Record, kind: str, voltages: Voltages) -> Terminal:
    return Terminal(bus_number(record, "I", voltages), kind, record.text("ID", "1").upper())


def _demands(
    file: RawFile, buses: dict[int, Record], voltages: Voltages
) -> tuple[list[_Demand], list[_Demand]]:
    """The loads and the shunts. Loads that follow the voltage count at the one stored."""
    loads = []
    for record in file.section("load", "I ID STATUS AREA ZONE PL QL IP IQ YP"):
        terminal = _terminal(record, "L", voltages)
        level = buses[terminal.bus].number("VM", 1)
        mw = sum(record.number(f, 0) * level**k for k, f in enumerate(("PL", "IP", "YP")))
        loads.append(_Demand(terminal, mw * record.whole("STATUS", 1, range(2))))
    # Version 30 keeps a bus's shunt in the bus's own record.
    shunts = [_Demand(Terminal(k, "F", ""), bus.number("GL", 0)) for k, bus in buses.items()]
    for record in file.section("fixed shunt", "I ID STATUS GL") if file.version > 30 else ():
        mw = record.number("GL", 0) * record.whole("STATUS", 1, range(2))
        shunts.append(_Demand(_terminal(record, "F", voltages), mw))
    return loads, shunts


def _by_bus(demands: list[_Demand], numbers: Iterable[int], switching: Switching) -> list[float]:
    totals = dict.fromkeys(numbers, 0.0)
    for terminal, mw in demands:
        if terminal not in switching.dead:
            totals[switching.moved.get(terminal, terminal.bus)] += mw
    return list(totals.values())


def _units(file: RawFile) -> list[Record]:
    node = "NREG" * (file.version >= 35)
    fields = f"I ID PG QG QT QB VS IREG {node} MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
    return list(file.section("generator", fields))


def _lines(
    file: RawFile, voltages: Voltages, base_mva: float, first_star: int
) -> tuple[list[Line], dict[int, int]]:
    """The lines; and for each star point's new number, the bus of its first winding."""
    ratings = f"NAME {RATINGS} {MORE_RATINGS}" if file.version >= 34 else RATINGS
    records = file.section("branch", f"I J CKT R X B {ratings} GI BI GJ BJ STAT")
    branches, switches = [_plain_line(record, voltages, range(2)) for record in records], []
    if file.version >= 34 and _switches_follow(file):
        fields = f"I J CKT X {RATINGS} {MORE_RATINGS} STAT NSTAT MET STYPE NAME"
        records = file.section("switching device", fields)
        statuses = range(3)  # 2 is stuck shut
        switches = [_plain_line(record, voltages, statuses) for record in records]
    stars: dict[int, int] = {}
    windings = []
    for record in file.section("transformer", raw_transformers.FIELDS):
        own = raw_transformers.read_transformer(file, record, voltages, base_mva)
        if len(own) == 1:
            branches += own
        else:
            windings += [line._replace(end=first_star + len(stars)) for line in own]
            stars[first_star + len(stars)] = own[0].start
    if not branches + windings + switches:
        raise InputError(f"{file.name}: has no branch and no transformer. Give a complete case.")
    return branches + windings + switches, stars


def _switches_follow(file: RawFile) -> bool:
    """Some programs leave that section out. A transformer's record has a bus K, or 0, third."""
    record = file.peek()
    if record is None or "BEGIN TRANSFORMER" in file.last_comment:
        return False
    if "SWITCH" in file.last_comment or len(record.cells) < 4:
        return "END OF TRANSFORMER" not in record.comment.upper()
    return not record.cells[2].isdecimal() or "." in record.cells[3]


def _plain_line(record: Record, voltages: Voltages, statuses: range) -> Line:
    start = bus_number(record, "I", voltages)
    end = bus_number(record, "J", voltages)
    record.refuse_if_of_earlier_version()
    for field in ("R", "B", "GI", "BI", "GJ", "BJ"):  # unused, but they show a shift
        record.number(field, 0)
    key = f"{start}-{end}-{record.text('CKT', '1')}"
    name, remark = line_names(record, key)
    return Line(
        start=start,
        end=end,
        reactance=record.number("X"),
        ratings=record.ratings(),
        in_service=record.whole("STAT", 1, statuses) > 0,
        key=key,
        name=name,
        remark=remark,
    )


def _line_terminal(line: Line, bus: int) -> Terminal:
    buses, circuit = split_circuit(line.key)
    return Terminal(bus, "line", circuit.upper(), frozenset(buses) - {bus})


def _switched(line: Line, switching: Switching) -> Line:
    """The line with each end at the section of its bus that it is switched to."""
    if not switching.moved and not switching.dead:
        return line
    start, end = _line_terminal(line, line.start), _line_terminal(line, line.end)
    return line._replace(
        start=switching.moved.get(start, line.start),
        end=switching.moved.get(end, line.end),
        in_service=line.in_service and switching.dead.isdisjoint((start, end)),
    )


def _check_switching(
    file: RawFile, switching: Switching, buses: dict[int, Record], lines: list[Line]
) -> None:
    """An open device must not go unnoticed, nor one whose line cannot be found."""
    split = list(dict.fromkeys(switching.new_buses.values()))
    if unknown := [bus for bus in split if bus not in buses]:
        raise InputError(
            f"{file.name}: a substation's node is at bus {unknown[0]}, and there is no such bus."
        )
    affected = [each for each in (*switching.moved, *switching.dead) if each.far_buses]
    if affected:
        known = {_line_terminal(line, bus) for line in lines for bus in (line.start, line.end)}
        for terminal in (each for each in affected if each not in known):
            raise InputError(
                f"{file.name}: a substation has a terminal for the line from bus {terminal.bus} to "
                f"{listing(sorted(terminal.far_buses))}, circuit {terminal.id}, and there is no "
                "such line. Correct either."
            )
    if split:
        warn(
            f"{file.name}: open switching devices split {counted(len(split), 'bus')}: "
            f"{listing(split)}. The parts that are cut off are numbered from "
            f"{min(switching.new_buses)}."
        )


def _warn_of_left_out(file: RawFile, later: Sequence[Sequence[Record]], lines: list[Line]) -> None:
    left_out = equipment_left_out(later, file.version)
    if count := sum(line.is_corrected for line in lines):
        left_out.append(f"the impedance correction of {counted(count, 'transformer winding')}")
    if left_out:
        warn(f"{file.name}: left out of the model: {'; '.join(left_out)}.")
