"""Units, fuels and lines by the names that users give them: a row from 1, or the case's own."""

import re

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.io.names import did_you_mean, folded, listing, quoted, rows_by_name

_NUMBER = r"[ _#-]*(\d{1,9})(?:\.0+)?"
_UNIT = re.compile(rf"(?:g|gen|generator|unit)?{_NUMBER}")
_LINE = re.compile(rf"(?:l|line|branch)?{_NUMBER}")
_IN_MW = re.compile(r"[ _]*[(\[]mw[)\]]$|[ _]mw$")


class Elements:
    """`where` starts the message if a name is refused."""

    def __init__(self, case: Case) -> None:
        self.case, names = case, case.names
        self._units, self._fuels, self._lines = map(
            rows_by_name, (names.units, names.fuels, names.lines)
        )
        self._circuits = rows_by_name(names.circuits)

    def units_named(self, name: str) -> list[int]:
        """The indices of the units that go by this name. A name comes before a row."""
        word = folded(name) if folded(name) in self._units else _IN_MW.sub("", folded(name))
        return self._units.get(word) or _by_row(_UNIT, word, len(self.case.units.bus))

    def units_burning(self, fuel: str) -> list[int]:
        return self._fuels.get(folded(fuel), [])

    def unit(self, name: str, where: str, or_fuel: bool = False) -> int:
        """A unit's index. `or_fuel` says that a fuel would have served too."""
        case, found = self.case, self.units_named(name)
        if found:
            return _only(found, name, where, "generators", "G")
        names = [*case.names.units, *case.names.fuels * or_fuel]
        ways = f"G1 to G{len(case.units.bus)}, by the rows of {case.tables.units}"
        ways += f"; or a name such as {quoted(names[0])}" if any(case.names.units) else ""
        if or_fuel:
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
        found, circuits = self._lines_named(name, where), self.case.names.circuits
        is_one = circuits and len({circuits[line] for line in found}) == 1
        return found if is_one else [_only(found, name, where, "lines", "L")]

    def directed_line(self, name: object, where: str) -> tuple[int, int]:
        """A line's index, and -1 if the name has its buses the other way round, or else 1."""
        word = folded(str(name))
        is_reversed = _reversed(word) in self._circuits and word not in self._circuits
        return self.line(name, where), -1 if is_reversed else 1

    def _lines_named(self, name: object, where: str) -> list[int]:
        case, word, count = self.case, folded(str(name)), len(self.case.lines.from_bus)
        found = self._lines.get(word) or self._circuits.get(word)
        if found := found or self._circuits.get(_reversed(word)) or _by_row(_LINE, word, count):
            return found
        examples = dict.fromkeys(filter(None, case.names.lines[:1] + case.names.circuits[:1]))
        named = f", or a name such as {' or '.join(map(quoted, examples))}" if examples else ""
        raise InputError(
            f"{where}: there is no line {name if word.isdecimal() else quoted(name)}. Give a row "
            f"of {case.tables.lines}, 1 to {count}{named}."
        )


def _reversed(circuit: str) -> str:
    return re.sub(r"^(\d+)-(\d+)(-[^-]+)$", r"\2-\1\3", circuit)


def _by_row(pattern: re.Pattern[str], word: str, count: int) -> list[int]:
    match = pattern.fullmatch(word)
    return [int(match[1]) - 1] if match and 1 <= int(match[1]) <= count else []


def _only(found: list[int], name: object, where: str, things: str, letter: str) -> int:
    if len(found) > 1:
        raise InputError(
            f"{where}: {len(found)} {things} are named {quoted(name)}. Give each by its row: "
            f"{listing(f'{letter}{row + 1}' for row in found)}."
        )
    return found[0]
