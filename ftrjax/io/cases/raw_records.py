"""A PSS/E RAW file as sections of records, whose fields are taken by name and checked."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from ftrjax.errors import InputError, warn
from ftrjax.io.cases.matrix_columns import LARGEST_NUMBER
from ftrjax.io.names import quoted

VERSIONS = range(30, 36)

# Within a name an apostrophe is doubled, or is told from the name's end by the letter after it.
_TOKEN = re.compile(r"""\s*('(?:[^']|''|'(?=[A-Za-z]))*'|"[^"]*"|[^\s,/'"]+|(?=,))\s*,?""")
_STATED = re.compile(r"(?i)PSS\W*(?:(?:tm|r)\W*)?E\W*(\d\d)(?!\d)|rawd(\d\d)")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?")
_SECTION_END = re.compile(r"\s*(0\s*,?\s*(/|$)|[Qq]\s*(/|$))")
_HEAD_LINES = 3  # the header and two titles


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
        return LineRatings(
            a=self.amount("RATEA", 0), b=self.amount("RATEB", 0), c=self.amount("RATEC", 0)
        )

    def refuse_if_of_earlier_version(self) -> None:
        """From version 34 a line has a name and 12 ratings, and its status comes after those.

        An older record would lose its first rating to the name, and its status to the ratings.
        """
        if "RATE12" not in self.fields:
            return
        has_number_for_name = _NUMBER.fullmatch(self.cell("NAME")) is not None
        ends_among_ratings = self.cell("RATE5") and len(self.cells) <= self.fields.index("RATE12")
        if has_number_for_name or ends_among_ratings:
            raise InputError(
                f"{self.where}: the record is too short for the version in the file's first line, "
                "in which a line has a name and 12 ratings. If the records are of version 33, "
                "write 33 there."
            )

    def number(self, field: str, default: float | None = None) -> float:
        cell = self.cell(field)
        if not cell and default is not None:
            return default
        # Fortran may write an exponent with a D.
        value = float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else math.nan
        if not abs(value) < LARGEST_NUMBER:
            raise self.fault(field, "is not a number")
        return value

    def whole(self, field: str, default: int | None = None, among: range | None = None) -> int:
        value = self.number(field, default)
        if value % 1 or (among is not None and int(value) not in among):
            allowed = f" from {among[0]} to {among[-1]}" if among else ""
            raise self.fault(field, f"is not a whole number{allowed}")
        return int(value)

    def amount(self, field: str, default: float | None = None) -> float:
        """A number that cannot be negative."""
        value = self.number(field, default)
        if value < 0:
            raise self.fault(field, "is negative")
        return value

    def fault(self, field: str, cause: str) -> InputError:
        cell = self.cell(field).strip("'\"")
        fault = f"({quoted(cell)}) {cause}" if cell else "is missing"
        return InputError(
            f"{self.where}: {field} {fault}. "
            "Correct it, or check that the first line gives the file's true version."
        )


class RawFile:
    """Reads on from section to section."""

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        numbered = enumerate(text.split("\n"), 1)
        lines = [(number, line) for number, line in numbered if not line.lstrip().startswith("@!")]
        while lines and not lines[0][1].strip():
            lines.pop(0)
        if not lines:
            raise InputError(f"{name}: the file holds only comments. Give a complete RAW file.")
        self.header = self._record(*lines[0]).laid_out("the header", "IC SBASE REV")
        self.last_comment = ""  # on the line that ended the last section, in capitals
        self._lines = [(number, line) for number, line in lines[_HEAD_LINES:] if line.strip()]
        self._next = 0
        self._has_quit = False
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
        if self._has_quit:
            return []
        sections: list[list[Record]] = [[]]
        for number, line in self._lines[self._next :]:
            if _SECTION_END.match(line):
                sections.append([])
                if line.lstrip()[0] in "Qq":
                    break
            elif not line.lstrip().startswith("/"):
                try:
                    sections[-1].append(self._record(number, line))
                except InputError:
                    where = f"{self.name}, line {number}"
                    sections[-1].append(Record(where=where, cells=[], comment=""))
        return sections if sections[-1] else sections[:-1]

    def _record(self, number: int, line: str) -> Record:
        where = f"{self.name}, line {number}"
        cells = []
        end = 0
        while match := _TOKEN.match(line, end):
            cells.append(match[1])
            end = match.end()
        comment = line[end:].strip()
        if comment and not comment.startswith("/"):
            raise InputError(f"{where}: a quotation mark is not closed. Correct the line.")
        return Record(where=where, cells=cells, comment=comment)

    def _version(self) -> int:
        """Before version 31 the header has no field for it, so a comment or the buses must tell."""
        first_bus = self.peek()
        version = self.header.whole("REV", 0)
        if not version and (stated := _STATED.search(self.header.comment)):
            version = int(stated[1] or stated[2])
        if not version and first_bus and _is_bus_of_version_30(first_bus):
            version = 30
        if version not in VERSIONS:
            cause = f"is of version {version}" if version else "does not say its version"
            raise InputError(
                f"{self.name}: the file {cause}, and RAW versions 30 to 35 are read. "
                + ("Save it as one of those." if version else "Start it like: 0, 100.0, 33")
            )
        return version


def _is_bus_of_version_30(record: Record) -> bool:
    """Such a record has just these fields, with whole numbers where others have a voltage."""
    bus = record.laid_out("bus", "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER")
    if len(bus.cells) != len(bus.fields):
        return False
    return all(bus.cell(field).isdecimal() for field in ("AREA", "ZONE", "OWNER"))
