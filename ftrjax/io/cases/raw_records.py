"""A PSS/E RAW file as sections of records, whose fields are taken by name and checked."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from ftrjax.errors import InputError, warn
from ftrjax.io.names import quoted

VERSIONS = range(30, 36)

# Within a name an apostrophe is doubled, or is told from the name's end by the letter after it.
_TOKEN = re.compile(r"""\s*('(?:[^']|''|'(?=[A-Za-z]))*'|"[^"]*"|[^\s,/'"]+|(?=,))\s*,?""")
_STATED = re.compile(r"(?i)PSS\W*(?:(?:tm|r)\W*)?E\W*(\d\d)(?!\d)|rawd(\d\d)")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?")
_LARGEST = 1e15


class LineRatings(NamedTuple):
    """MVA; 0 for none."""

    a: float
    b: float
    c: float


class Record(NamedTuple):
    """One line of the file. A field that is blank or past its end takes its default."""

    where: str
    cells: list[str]  # texts keep their quotation marks
    comment: str
    fields: tuple[str, ...] = ()

    def laid_out(self, kind: str, fields: str) -> "Record":
        """The record as one of this `kind`, with these names for its first fields."""
        return self._replace(where=f"{self.where} ({kind})", fields=tuple(fields.split()))

    def cell(self, field: str) -> str:
        place = self.fields.index(field) if field in self.fields else len(self.cells)
        return self.cells[place] if place < len(self.cells) else ""

    def text(self, field: str, default: str = "") -> str:
        cell = self.cell(field)
        if cell.startswith(("'", '"')):
            cell = cell[1:-1].replace("''", "'")
        return " ".join(cell.split()) or default

    def is_text(self, place: int) -> bool:
        """By its place, for a record whose kind is not known yet."""
        return place < len(self.cells) and self.cells[place].startswith(("'", '"'))

    def is_whole_number(self, place: int) -> bool:
        return place < len(self.cells) and self.cells[place].isdecimal()

    def name_in_comment(self) -> tuple[str, bool]:
        """The comment's text, and whether brackets mark it as a name, as in `/*[NORTH_1]*/`."""
        if bracketed := re.findall(r"\[([^\]]*)\]", self.comment):
            return " ".join(bracketed[-1].split()), True
        return " ".join(self.comment.strip("/* '\"").split()), False

    def ratings(self) -> LineRatings:
        return LineRatings(*(self.amount(field, 0) for field in ("RATEA", "RATEB", "RATEC")))

    def refuse_if_of_earlier_version(self) -> None:
        """From version 34 a line has a name and 12 ratings, and its status comes after those.

        An older record would lose its first rating to the name, and its status to the ratings.
        """
        if "RATE12" not in self.fields:
            return
        has_number_for_name = _NUMBER.fullmatch(self.cell("NAME")) is not None
        if has_number_for_name or (
            self.cell("RATE5") and len(self.cells) <= self.fields.index("RATE12")
        ):
            raise InputError(
                f"{self.where}: the record is too short for the version in the file's first line, "
                "in which a line has a name and 12 ratings. If the records are of version 33, "
                "write 33 there."
            )

    def number(self, field: str, default: float | None = None) -> float:
        cell = self.cell(field)
        if not cell and default is not None:
            return default
        value = float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else math.nan
        if not abs(value) < _LARGEST:
            raise self.fault(field, "is not a number")
        return value

    def whole(self, field: str, default: int | None = None, among: range | None = None) -> int:
        value = self.number(field, default)
        if value % 1 or (among is not None and int(value) not in among):
            allowed = f" from {among[0]} to {among[-1]}" if among else ""
            raise self.fault(field, f"is not a whole number{allowed}")
        return int(value)

    def amount(self, field: str, default: float | None = None) -> float:
        if (value := self.number(field, default)) < 0:
            raise self.fault(field, "is negative")
        return value

    def fault(self, field: str, cause: str) -> InputError:
        cell = self.cell(field).strip("'\"")
        return InputError(
            f"{self.where}: {field} {f'({quoted(cell)}) {cause}' if cell else 'is missing'}. "
            "Correct it, or check that the first line gives the file's true version."
        )


class RawFile:
    """Reads on from section to section."""

    def __init__(self, text: str, name: str) -> None:
        self.name, lines = name, enumerate(text.split("\n"), 1)
        kept = [(k, line) for k, line in lines if not line.lstrip().startswith("@!")]
        while kept and not kept[0][1].strip():
            kept.pop(0)
        if not kept:
            raise InputError(f"{name}: the file holds only comments. Give a complete RAW file.")
        self.header = self._record(*kept[0]).laid_out("the header", "IC SBASE REV")
        self._lines = [(k, line) for k, line in kept[3:] if line.strip()]  # two titles come first
        self._next, self._has_quit, self.last_comment = 0, False, ""
        if self.header.whole("IC", 0, range(2)):
            warn(
                f"{name}: IC is 1, which marks changes to another case. It is read as a whole case."
            )
        self.version = self._version()

    def peek(self) -> Record | None:
        is_left = not self._has_quit and self._next < len(self._lines)
        return self._record(*self._lines[self._next]) if is_left else None

    def take(self, kind: str) -> Record:
        if (record := self.peek()) is None:
            raise InputError(f"{self.name}: the file ends among its {kind} data. Save it again.")
        self._next += 1
        return record

    def section(self, kind: str, fields: str) -> Iterator[Record]:
        """The records up to the next line of 0. A line of Q leaves all later sections empty."""
        while not self._has_quit:
            record = self.take(kind)
            self._has_quit = record.cells[:1] in (["Q"], ["q"])
            if self._has_quit or record.cells[:1] == ["0"]:
                self.last_comment = record.comment.upper()
                if any(cell.strip("0.") for cell in record.cells[1:]):
                    raise InputError(f"{record.where}: a {kind} record starts with 0. Correct it.")
                return
            if record.cells:
                yield record.laid_out(kind, fields)

    def later_sections(self) -> list[list[Record]]:
        """The records of each section that is left. One that cannot be parsed has no cells."""
        sections: list[list[Record]] = [[]]
        for number, line in [] if self._has_quit else self._lines[self._next :]:
            if re.match(r"\s*(0\s*,?\s*(/|$)|[Qq]\s*(/|$))", line):
                sections.append([])
                if line.lstrip()[0] in "Qq":
                    break
            elif not line.lstrip().startswith("/"):
                try:
                    sections[-1].append(self._record(number, line))
                except InputError:
                    sections[-1].append(Record(f"{self.name}, line {number}", [], ""))
        return sections if sections[-1] else sections[:-1]

    def _record(self, number: int, line: str) -> Record:
        where, cells, end = f"{self.name}, line {number}", [], 0
        while match := _TOKEN.match(line, end):
            cells.append(match[1])
            end = match.end()
        if (rest := line[end:].strip())[:1] not in ("", "/"):
            raise InputError(f"{where}: a quotation mark is not closed. Correct the line.")
        return Record(where, cells, rest)

    def _version(self) -> int:
        """Before version 31 the header has no field for it, so a comment or the buses must tell."""
        stated, bus = _STATED.search(self.header.comment), self.peek()
        version = self.header.whole("REV", 0) or (int(stated[1] or stated[2]) if stated else 0)
        if not version and bus and len(bus.cells) == 11:
            version = 30 * all(cell.isdecimal() for cell in bus.cells[6:8] + bus.cells[10:])
        if version not in VERSIONS:
            cause = f"is of version {version}" if version else "does not say its version"
            raise InputError(
                f"{self.name}: the file {cause}, and RAW versions 30 to 35 are read. "
                + ("Save it as one of those." if version else "Start it like: 0, 100.0, 33")
            )
        return version
