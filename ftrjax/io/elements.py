"""Units, fuels and lines by the names that users give them: a row from 1, or the case's own."""

import re
from collections.abc import Sequence

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.io.names import did_you_mean, folded, listing, plain_number, quoted, rows_by_name

_NUMBER = r"[ _#-]*(\d{1,9})(?:\.0+)?"
_UNIT = re.compile(rf"(?:g|gen|generator|unit)?{_NUMBER}")
_LINE = re.compile(rf"(?:l|line|branch)?{_NUMBER}")
_CIRCUIT = re.compile(r"(?P<buses>(?:\d{1,15}-){2,3})(?P<id>.+)")
_IN_MW = re.compile(r"[ _]*[(\[]mw[)\]]$|[ _]mw$")

Circuit = tuple[frozenset[int], str]  # its buses and its ID


class Elements:
    """Finds a case's units and lines by name. `where` starts the message if a name is refused."""

    def __init__(self, case: Case) -> None:
        self.case = case
        names = case.names
        self._units = rows_by_name(names.units)
        self._fuels = rows_by_name(names.fuels)
        self._lines = rows_by_name(names.lines)
        self._remarks = rows_by_name(names.line_remarks)
        # A circuit is the same whichever of its buses is named first.
        self._circuits: dict[Circuit, list[int]] = {}
        for line, circuit in enumerate(names.circuits):
            self._circuits.setdefault(_circuit(circuit), []).append(line)

    def units_named(self, name: str) -> list[int]:
        """The indices of the units that go by this name. A name comes before a row."""
        word = folded(name)
        if word not in self._units:  # A heading may add the unit of measure, as in `G1 (MW)`.
            word = _IN_MW.sub("", word)
        return self._units.get(word) or _by_row(_UNIT, word, len(self.case.units.bus))

    def units_burning(self, fuel: str) -> list[int]:
        return self._fuels.get(folded(fuel), [])

    def unit(self, name: str, where: str, or_fuel: bool = False) -> int:
        """A unit's index. `or_fuel` says that a fuel would have served too."""
        case = self.case
        found = self.units_named(name)
        if found:
            return _only(found, name, where, "generators", "G")
        names = list(case.names.units)
        ways = f"G1 to G{len(case.units.bus)}, by the rows of {case.tables.units}"
        if any(names):
            ways += f"; or a name such as {quoted(names[0])}"
        if or_fuel:
            names += case.names.fuels
            fuels = listing(dict.fromkeys(filter(None, case.names.fuels)))
            ways += f"; or a fuel: {fuels}" if fuels else ". The case has no fuels (mpc.genfuel)"
        raise InputError(
            f"{where}: {case.name} has no unit {quoted(name)}. Write {ways}. "
            f"{did_you_mean(name, names, 0.8)}".strip()
        )

    def line(self, name: object, where: str) -> int:
        """A line's index."""
        return _only(self._lines_named(name, where), name, where, "lines", "L")

    def circuit(self, name: object, where: str) -> list[int]:
        """As `line`, but a transformer of three windings gives them all."""
        return self._one_circuit(self._lines_named(name, where), name, where)

    def between(self, buses: Sequence[int], circuit: str, where: str) -> list[int]:
        """As `circuit`, by its buses' numbers and its ID. A case without IDs goes by the buses."""
        case = self.case
        name = "-".join(map(str, [*buses, circuit]))
        if case.names.circuits:
            found = self._circuits.get(_circuit(name), [])
        elif len(buses) == 2:
            starts = case.buses.number[case.lines.from_bus]
            ends = case.buses.number[case.lines.to_bus]
            found = np.flatnonzero(np.isin(starts, buses) & np.isin(ends, buses)).tolist()
        else:
            found = []  # Such a case has no transformers of three windings.
        if not found:
            raise InputError(
                f"{where}: {case.name} has no circuit {quoted(circuit)} between the buses "
                f"{listing(buses)}. Check that the file is for this case."
            )
        return self._one_circuit(found, name, where)

    def directed_line(self, name: object, where: str) -> tuple[int, int]:
        """A line's index, and -1 if the name has its buses the other way round, or else 1."""
        line = self.line(name, where)
        if line not in self._circuits.get(_circuit(str(name)), []):
            return line, 1
        typed_buses, _ = split_circuit(str(name))
        own_buses, _ = split_circuit(self.case.names.circuits[line])
        is_own_name = folded(str(name)) == folded(self.case.names.lines[line])
        sign = 1 if is_own_name or typed_buses == own_buses else -1
        return line, sign

    def _one_circuit(self, found: list[int], name: object, where: str) -> list[int]:
        if self._are_windings(found):
            return found
        return [_only(found, name, where, "lines", "L")]

    def _are_windings(self, lines: list[int]) -> bool:
        """Whether the lines are the three windings of one transformer."""
        if len(lines) != 3 or not self.case.names.circuits:
            return False
        circuits = {self.case.names.circuits[line] for line in lines}
        if len(circuits) != 1:
            return False
        buses, _ = split_circuit(circuits.pop())
        return len(buses) == 3

    def _lines_named(self, name: object, where: str) -> list[int]:
        """A name or a circuit comes before a row, and a row before a remark."""
        case = self.case
        word = folded(str(name))
        count = len(case.lines.from_bus)
        by_name = self._lines.get(word) or self._lines.get(plain_number(word), [])
        by_circuit = self._circuits.get(_circuit(word), [])
        named_lines = sorted({*by_name, *by_circuit})
        found = named_lines or _by_row(_LINE, word, count) or self._remarks.get(word, [])
        if found:
            return found
        examples = dict.fromkeys(filter(None, case.names.lines[:1] + case.names.circuits[:1]))
        named = f", or a name such as {' or '.join(map(quoted, examples))}" if examples else ""
        raise InputError(
            f"{where}: there is no line {name if word.isdecimal() else quoted(name)}. Give a row "
            f"of {case.tables.lines}, 1 to {count}{named}."
        )


def split_circuit(name: str) -> tuple[list[int], str]:
    """The buses and the ID in a name such as `101-205-1`. Any other name has no buses."""
    match = _CIRCUIT.fullmatch(name)
    if not match:
        return [], name
    return [int(bus) for bus in match["buses"].rstrip("-").split("-")], match["id"]


def _circuit(name: str) -> Circuit:
    buses, circuit_id = split_circuit(name)
    return frozenset(buses), folded(circuit_id)


def _by_row(pattern: re.Pattern[str], word: str, count: int) -> list[int]:
    """The index that a word such as `G3` gives, in a list that is empty if there is none."""
    match = pattern.fullmatch(plain_number(word))
    if not match:
        return []
    row = int(match[1])
    return [row - 1] if 1 <= row <= count else []


def _only(found: list[int], name: object, where: str, things: str, letter: str) -> int:
    if len(found) > 1:
        raise InputError(
            f"{where}: {len(found)} {things} are named {quoted(name)}. Give each by its row: "
            f"{listing(f'{letter}{row + 1}' for row in found)}."
        )
    return found[0]
