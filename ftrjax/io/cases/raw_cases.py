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

_TABLES = Tables(
    buses="the bus data", lines="the branches, then the transformers", units="the generator data"
)
_TABLE_WIDTH = 13  # enough for the columns that MATPOWER requires of any table


class _Demand(NamedTuple):
    terminal: Terminal
    mw: float


def case_from_raw(text: str, name: str, sha256: str) -> Case:
    file = RawFile(text, name)
    base_mva = file.header.amount("SBASE", 100)
    if not base_mva:
        raise file.header.fault("SBASE", "is no base. It is usually 100")
    _skip_system_wide_data(file)
    buses = _buses(file)
    voltages = {number: record.amount("BASKV", 0) for number, record in buses.items()}
    loads, shunts = _demands(file, buses, voltages)
    units = _units(file)
    # New buses start after the next power of ten, where they stand out from the file's own.
    first_new_bus = 10 ** len(str(max(buses))) + 1
    lines, stars = _lines(file, voltages, base_mva, first_new_bus)
    later = file.later_sections()
    _warn_of_left_out(file, later, lines)

    substation_data = later if file.version >= 34 else []
    switching = read_substations(substation_data, first_new_bus + len(stars))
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
        "gen": _gen_table(units, unit_terminals, switching),
        "branch": _branch_table(lines),
    }
    names = CaseNames(
        units=tuple(f"{unit.whole('I')}-{unit.text('ID', '1')}" for unit in units),
        lines=tuple(line.name for line in lines),
        buses=tuple(buses[number].text("NAME") if number in buses else "" for number in origin),
        circuits=tuple(line.key for line in lines),
        line_remarks=tuple(line.remark for line in lines),
    )
    case = case_from_tables(tables, name, sha256, with_costs=False)
    return replace(case, names=names, tables=_TABLES)


def _skip_system_wide_data(file: RawFile) -> None:
    """From version 34 they may come first. Their records start with a word, and a bus's do not."""
    record = file.peek()
    if file.version < 34 or record is None:
        return
    first_cell = record.cells[0] if record.cells else ""
    if not first_cell.lstrip("0").isdecimal():  # A lone 0 ends the section, which is then empty.
        list(file.section("system-wide", ""))


def _gen_table(units: list[Record], terminals: list[Terminal], switching: Switching) -> np.ndarray:
    return _table(
        "gen",
        GEN_BUS=[switching.moved.get(terminal, terminal.bus) for terminal in terminals],
        GEN_STATUS=[
            unit.whole("STAT", 1, range(2)) and terminal not in switching.dead
            for unit, terminal in zip(units, terminals, strict=True)
        ],
        PMAX=[unit.number("PT", 9999) for unit in units],
        PMIN=[min(unit.number("PB", -9999), unit.number("PT", 9999)) for unit in units],
    )


def _branch_table(lines: list[Line]) -> np.ndarray:
    return _table(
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
    )


def _table(field: str, **columns: list) -> np.ndarray:
    """One of MATPOWER's tables, with zeros in the other columns."""
    row_count = max(map(len, columns.values()))
    table = np.zeros((row_count, _TABLE_WIDTH))
    for column, values in columns.items():
        table[:, position(field, column)] = values
    return table


def _buses(file: RawFile) -> dict[int, Record]:
    rest = "GL BL AREA ZONE VM" if file.version == 30 else "AREA ZONE OWNER VM"
    buses: dict[int, Record] = {}
    for record in file.section("bus", f"I NAME BASKV IDE {rest}"):
        number = record.whole("I", among=range(1, 10**9))
        if number in buses:
            raise record.fault("I", "is the number of an earlier bus too")
        buses[number] = record
    if not buses:
        raise InputError(f"{file.name}: has no buses after its header and two lines of titles.")
    return buses


def _terminal(record: Record, kind: str, voltages: Voltages) -> Terminal:
    bus = bus_number(record, "I", voltages)
    return Terminal(bus=bus, kind=kind, id=record.text("ID", "1").upper())


def _demands(
    file: RawFile, buses: dict[int, Record], voltages: Voltages
) -> tuple[list[_Demand], list[_Demand]]:
    """The loads and the shunts. Loads that follow the voltage count at the one stored."""
    loads = []
    for record in file.section("load", "I ID STATUS AREA ZONE PL QL IP IQ YP"):
        terminal = _terminal(record, "L", voltages)
        voltage = buses[terminal.bus].number("VM", 1)
        # This is the ZIP model: parts of constant power, current and admittance.
        parts = (
            record.number("PL", 0),
            record.number("IP", 0) * voltage,
            record.number("YP", 0) * voltage**2,
        )
        loads.append(_Demand(terminal, sum(parts) * record.whole("STATUS", 1, range(2))))

    # Version 30 keeps a bus's shunt in the bus's own record.
    shunts = [
        _Demand(Terminal(bus=number, kind="F", id=""), record.number("GL", 0))
        for number, record in buses.items()
    ]
    if file.version > 30:
        for record in file.section("fixed shunt", "I ID STATUS GL"):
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
    node = "NREG" if file.version >= 35 else ""
    fields = f"I ID PG QG QT QB VS IREG {node} MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
    return list(file.section("generator", fields))


def _lines(
    file: RawFile, voltages: Voltages, base_mva: float, first_star: int
) -> tuple[list[Line], dict[int, int]]:
    """The lines; and for each star point's new number, the bus of its first winding."""
    ratings = f"NAME {RATINGS} {MORE_RATINGS}" if file.version >= 34 else RATINGS
    records = file.section("branch", f"I J CKT R X B {ratings} GI BI GJ BJ STAT")
    branches = [_plain_line(record, voltages, range(2)) for record in records]
    switches = []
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
            star_point = first_star + len(stars)
            windings += [line._replace(end=star_point) for line in own]
            stars[star_point] = own[0].start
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
    third, fourth = record.cells[2:4]  # a device's CKT and X, or a transformer's K and CKT
    return not third.isdecimal() or "." in fourth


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
    return Terminal(bus=bus, kind="line", id=circuit.upper(), far_buses=frozenset(buses) - {bus})


def _switched(line: Line, switching: Switching) -> Line:
    """The line with each end at the section of its bus that it is switched to."""
    if not switching.moved and not switching.dead:
        return line
    start = _line_terminal(line, line.start)
    end = _line_terminal(line, line.end)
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
        for terminal in affected:
            if terminal in known:
                continue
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
