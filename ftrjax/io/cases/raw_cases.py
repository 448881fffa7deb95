"""A PSS/E RAW file of version 30 to 35 as a case without costs.

Lines count through the branches, the two-winding transformers, the windings of the three-winding
ones and the switching devices. Up to the last of these, that is MATPOWER's order.
"""

from dataclasses import replace

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case, CaseNames, Tables
from ftrjax.io.cases import raw_transformers
from ftrjax.io.cases.matlab import position
from ftrjax.io.cases.matrices import case_from_tables
from ftrjax.io.cases.raw_records import RawFile, Record
from ftrjax.io.cases.raw_transformers import MORE_RATINGS, RATINGS, Line, bus_number
from ftrjax.io.names import counted

Voltages = dict[int, float]  # kV, by bus number


def case_from_raw(text: str, name: str, sha256: str) -> Case:
    file = RawFile(text, name)
    if not (base_mva := file.header.amount("SBASE", 100)):
        raise file.header.fault("SBASE", "is no base. It is usually 100")
    first = file.peek()
    if file.version >= 34 and first and not (first.cells or [""])[0].lstrip("0").isdecimal():
        list(file.section("system-wide", ""))
    buses = _buses(file)
    voltages = {number: record.amount("BASKV", 0) for number, record in buses.items()}
    load, shunt = _demands(file, buses, voltages)
    units = _units(file, voltages)
    lines, stars = _lines(file, voltages, base_mva)
    _warn_of_left_out(file, lines)

    none = [0] * len(stars)
    tables = {
        "baseMVA": base_mva,
        "version": "2",
        "bus": _table(
            "bus",
            BUS_I=[*buses, *stars],
            BUS_TYPE=[bus.whole("IDE", 1, range(1, 5)) for bus in buses.values()]
            + [1] * len(stars),
            PD=[*load.values(), *none],
            GS=[*shunt.values(), *none],
            BUS_AREA=[buses[k].whole("AREA", 1) for k in (*buses, *stars.values())],
        ),
        "gen": _table(
            "gen",
            GEN_BUS=[bus_number(unit, "I", voltages) for unit in units],
            GEN_STATUS=[unit.whole("STAT", 1, range(2)) for unit in units],
            PMAX=[unit.number("PT", 9999) for unit in units],
            PMIN=[min(unit.number("PB", -9999), unit.number("PT", 9999)) for unit in units],
        ),
        "branch": _table(
            "branch",
            **{
                column: [getattr(line, field) for line in lines]
                for column, field in _BRANCH_COLUMNS.items()
            },
        ),
    }
    names = CaseNames(
        units=tuple(f"{unit.whole('I')}-{unit.text('ID', '1')}" for unit in units),
        lines=tuple(line.name for line in lines),
        buses=(*(bus.text("NAME") for bus in buses.values()), *[""] * len(stars)),
        circuits=tuple(line.key for line in lines),
    )
    called = Tables("the bus data", "the branches, then the transformers", "the generator data")
    return replace(case_from_tables(tables, name, sha256, False), names=names, tables=called)


_BRANCH_COLUMNS = {"F_BUS": "start", "T_BUS": "end", "BR_X": "reactance", "RATE_A": "rating"}
_BRANCH_COLUMNS |= {"RATE_C": "outage_rating", "TAP": "tap", "SHIFT": "shift"}
_BRANCH_COLUMNS |= {"BR_STATUS": "in_service"}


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


def _demands(
    file: RawFile, buses: dict[int, Record], voltages: Voltages
) -> tuple[dict[int, float], dict[int, float]]:
    """MW of load and of shunts by bus. Loads that follow the voltage count at the one stored."""
    load, shunt = dict.fromkeys(buses, 0.0), {k: bus.number("GL", 0) for k, bus in buses.items()}
    for record in file.section("load", "I ID STATUS AREA ZONE PL QL IP IQ YP"):
        bus = bus_number(record, "I", voltages)
        level = buses[bus].number("VM", 1)
        mw = sum(record.number(f, 0) * level**k for k, f in enumerate(("PL", "IP", "YP")))
        load[bus] += mw * record.whole("STATUS", 1, range(2))
    for record in file.section("fixed shunt", "I ID STATUS GL") if file.version > 30 else ():
        bus = bus_number(record, "I", voltages)
        shunt[bus] += record.number("GL", 0) * record.whole("STATUS", 1, range(2))
    return load, shunt


def _units(file: RawFile, voltages: Voltages) -> list[Record]:
    node = "NREG" * (file.version >= 35)
    fields = f"I ID PG QG QT QB VS IREG {node} MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
    return list(file.section("generator", fields))


def _lines(file: RawFile, voltages: Voltages, base_mva: float) -> tuple[list[Line], dict[int, int]]:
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
    windings, first_star = [], 10 ** len(str(max(voltages))) + 1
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
    ends = bus_number(record, "I", voltages), bus_number(record, "J", voltages)
    for field in ("R", "B", "RATEB", "GI", "BI", "GJ", "BJ"):  # unused, but they show a shift
        record.number(field, 0)
    ratings = record.amount("RATEA", 0), record.amount("RATEC", 0)
    key, is_in = (
        "-".join(map(str, [*ends, record.text("CKT", "1")])),
        record.whole("STAT", 1, statuses) > 0,
    )
    return Line(*ends, record.number("X"), *ratings, is_in, key, record.text("NAME", key))


def _warn_of_left_out(file: RawFile, lines: list[Line]) -> None:
    """The later sections that would change flows. Version 30 has its shunts among them."""
    later = ["", "two-terminal DC lines", "VSC DC lines", *[""] * (1 + (file.version == 30))]
    later += ["multi-terminal DC lines", "", "", "", "", "FACTS devices"]
    left_out = [
        what for what, count in zip(later, file.later_counts(), strict=False) if what and count
    ]
    if count := sum(line.is_corrected for line in lines):
        left_out.append(f"the impedance correction of {counted(count, 'transformer winding')}")
    if left_out:
        warn(f"{file.name}: left out of the model: {'; '.join(left_out)}.")
