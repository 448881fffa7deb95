"""PSS/E's contingency description files, `.con`:

CONTINGENCY 'North tie'
 OPEN BRANCH FROM BUS 101 TO BUS 205 CIRCUIT 1
END
"""

import re
from collections.abc import Iterator

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.io.elements import Elements
from ftrjax.io.names import quoted
from ftrjax.io.security.outage_list import OutageList

_BEFORE_COMMENT = re.compile(r"""(?:'[^']*'|"[^"]*"|[^/!])*""")
_IS_COMMENT = re.compile(r"(?i)com\b|#|@!|rem\b")
_START = re.compile(r"(?i)contingency\b\s*(.*)")
_OUT = r"(?:open|trip|disconnect)"
_LINE_OUT = re.compile(
    rf"(?i){_OUT} (?P<kind>branch|line|transformer|threewinding)"
    r" (?:(?:from|at) )?bus (?P<start>\d+) to bus (?P<end>\d+)(?: to bus (?P<third>\d+))?"
    r"(?: (?:circuit|ckt) (?P<circuit>.+))?"
)
_BUS_OUT = re.compile(rf"(?i){_OUT} bus (\d+)")
_INJECTION = re.compile(
    r"(?i)(?:remove|add|trip|disconnect) (?:unit|machine|load|shunt|swshunt)\b.*"
    r"|(?:set|change|alter|modify|increase|raise|decrease|reduce) bus \S+ (?:gen|load|shunt).*"
    r"|move \S+ \w+ (?:gen|load|shunt).*"
)


def read_con_file(text: str, name: str, case: Case) -> OutageList:
    elements = Elements(case)
    outages = OutageList()
    names: set[str] = set()
    current = None  # the contingency whose events are being read
    for number, statement in _statements(text):
        where = f"{name}, line {number}"
        if start := _START.fullmatch(statement):
            if current is not None:
                raise InputError(f"{where}: the contingency {quoted(current)} has no END. Add it.")
            current = start[1].strip("'\" ") or f"line {number}"
            if current in names:  # two blocks are two outages, whatever they are called
                current = f"{current} (line {number})"
            names.add(current)
        elif statement.lower() == "end":
            current = None
        elif statement.lower() == "busnumbers":
            continue
        elif current is None:
            raise InputError(
                f"{where}: {quoted(statement)} is not read. List each outage between CONTINGENCY "
                "and END, with buses by number. For every single line, use --contingencies n-1."
            )
        elif _INJECTION.fullmatch(statement):
            outages.add_injection(current)
        else:
            outages.add_lines(current, _lines_out(statement, where, elements))
    if current is not None:
        raise InputError(
            f"{name}: it ends within the contingency {quoted(current)}. Save it again."
        )
    if not names:
        raise InputError(f"{name}: it has no CONTINGENCY. Give a PSS/E contingency file.")
    return outages


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each line's number, and its words without any comment."""
    for number, line in enumerate(text.split("\n"), 1):
        code = _BEFORE_COMMENT.match(line)
        statement = " ".join(code[0].split()) if code else ""
        if statement and not _IS_COMMENT.match(statement):
            yield number, statement


def _lines_out(statement: str, where: str, elements: Elements) -> list[int]:
    case = elements.case
    if bus_out := _BUS_OUT.fullmatch(statement):
        is_bus = case.buses.number == int(bus_out[1])
        if not is_bus.any():
            raise InputError(f"{where}: {case.name} has no bus {bus_out[1]}. Correct the number.")
        return np.flatnonzero(is_bus[case.lines.from_bus] | is_bus[case.lines.to_bus]).tolist()
    if not (line_out := _LINE_OUT.fullmatch(statement)):
        raise InputError(
            f"{where}: {quoted(statement, 100)} is not read. Only outages are, as in OPEN BRANCH "
            "FROM BUS 101 TO BUS 205 CIRCUIT 1, or DISCONNECT BUS 101."
        )
    buses = [int(bus) for bus in line_out.group("start", "end", "third") if bus]
    circuit = (line_out["circuit"] or "1").strip("'\" ")
    lines = elements.between(buses, circuit, where)
    if line_out["kind"].lower() == "threewinding":  # only the winding at the first bus
        return [line for line in lines if case.buses.number[case.lines.from_bus[line]] == buses[0]]
    return lines
