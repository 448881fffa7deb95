"""Columns that nothing reads, but that could change an amount. They stop the run.

Each kind of table has its own checks. A check looks at one unused column, and gives a `Doubt` or
None. What several kinds look for is here.
"""

import difflib
import functools
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from ftrjax.errors import InputError
from ftrjax.io.names import quoted, spaced
from ftrjax.io.tabular.columns import BLANKS, as_text, key
from ftrjax.io.tabular.dates import read_date
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.io.tabular.spellings import is_number, readings

_DIRECTIONS = {
    **dict.fromkeys(("", "+", "fromto", "ft", "forward", "positive"), 1),
    **dict.fromkeys(("-", "tofrom", "tf", "reverse", "reversed", "backward", "negative"), -1),
}

_SAMPLED_ROWS = 5000
_MOST_WORDS = 200
_LIKENESS = 0.8  # difflib's ratio, from which a heading nearly matches another
_NOTES = re.compile(r"\b(notes?|comments?|remarks?|memo|description)\b")
_ABOUT_TIME = re.compile(
    r"date|\b(start|begin|end|stop|from|to|until|till|through|thru|first|last|expir\w*|maturity"
    r"|day|month|year|term|period|deliver\w*|valid|effective)s?\b"
)
_ABOUT_MW = re.compile(
    r"(?<![/a-z])(?<!per )(?<!/ )[mkg]ws?(?![a-z])|megawatts?\b|[a-z]{3}mw\b(?<!permw)"
    r"|\b(quantity|qty|volume)\b"
)


class Doubt(NamedTuple):
    finding: str  # completes "The column ...", as in "holds dates"
    # The names that it may be read as, each with when that is right, as in "is the last day"
    readings: Mapping[str, str] = {}


class Unused:
    """An unused column, as the checks see it."""

    def __init__(self, table: NamedTable, column: int) -> None:
        self.table = table
        self.column = column
        self.heading = table.headers[column]
        self.heading_words = spaced(self.heading)

    @functools.cached_property
    def words(self) -> list[str]:
        """Some of its distinct cells from all over the table, without the blanks."""
        cells = self.table.columns[self.column]
        if len(cells) > _SAMPLED_ROWS and self._starts_with_numbers():
            cells = cells[:_SAMPLED_ROWS]  # a long column of prices is slow to go through
        distinct = as_text(pc.unique(cells))[:_MOST_WORDS].to_pylist()
        return [word for word in distinct if word.lower() not in BLANKS]

    @property
    def is_numeric(self) -> bool:
        return self.holds(is_number)

    @property
    def is_notes(self) -> bool:
        return bool(_NOTES.search(self.heading_words))

    def holds(self, is_of_kind: Callable[[str], object]) -> bool:
        """Whether at least half of its distinct cells are of a kind.

        Notes may say anything here and there, so there every row must be.
        """
        count = sum(bool(is_of_kind(word)) for word in self.words)
        if self.is_notes:
            return count == len(self.words) and not self.table.is_blank(self.column).any()
        return count > 0 and 2 * count >= len(self.words)

    def agrees_with(self, name: str, meaning: Callable[[str], object] = key) -> bool:
        """Whether each row means the same here as in the column that is read as `name`.

        A table without that column counts as having blanks in it.
        """
        ours = self._meanings(self.column, meaning)
        if (column := self.table.get(name)) is None:
            return bool(np.all(ours == meaning("")))
        return np.array_equal(ours, self._meanings(column, meaning))

    def _meanings(self, column: int, meaning: Callable[[str], object]) -> np.ndarray:
        codes, words = self.table.codes(column, required=False)
        return np.array([meaning(word) for word in words], object)[codes]

    def _starts_with_numbers(self) -> bool:
        first = as_text(self.table.columns[self.column][:20]).to_pylist()
        return all(map(is_number, first))


Check = Callable[[Unused], Doubt | None]


def account_for(
    table: NamedTable,
    checks: Sequence[Check],
    skip: Collection[int] = (),
    used: Collection[int] = (),
) -> None:
    """Refuse the table if a check doubts an unused column, and else record how it was read.

    The columns to `skip` are known to be harmless, and those `used` are read without a name.
    """
    extras = set(map(key, table.headings.extras))
    columns = sorted(set(table.unused()) - set(used))
    faults = []
    for column in columns:
        if column in skip or table.keys[column] in extras:
            continue
        unused = Unused(table, column)
        doubts = (check(unused) for check in checks)
        if unused.words and (doubt := next(filter(None, doubts), None)):
            faults.append(_explained(unused, doubt))
    if faults:
        raise InputError("\n".join(faults))
    table.options.record(table, columns)


def _explained(unused: Unused, doubt: Doubt) -> str:
    table = unused.table
    sentences = [
        f"{table.name}: column {quoted(unused.heading)} {doubt.finding}. It is not read, and "
        "could change the amounts."
    ]
    for name, condition in doubt.readings.items():
        remedy = table.options.how_to_read(name, unused.heading, table.headings)
        sentences.append(f"If it {condition}, {remedy}.")
    remedy = table.options.how_to_ignore(unused.heading, table.headings)
    sentences.append(f"If it does not matter, {remedy}.")
    return " ".join(sentences)


def is_about_time(unused: Unused) -> bool:
    return bool(_ABOUT_TIME.search(unused.heading_words))


def holds_dates(unused: Unused) -> bool:
    """An ID such as 46054 is a spreadsheet's date as well, so numbers need a telling heading."""
    if unused.is_numeric and not is_about_time(unused):
        is_id = re.search(r"(id|no|nr|number|ref|code|key)\b", unused.heading_words)
        if is_id or any(len(word) != len("20260131") for word in unused.words):
            return False
    return unused.holds(lambda word: read_date(word) or read_date(word, day_first=True))


def holds_mw(unused: Unused) -> bool:
    return unused.is_numeric and bool(_ABOUT_MW.search(unused.heading_words))


def direction_of(word: str) -> int | None:
    """1 for the way that a line is named, -1 for the other, and None for no direction."""
    if is_number(word):
        return next((sign for sign in (1, -1) if sign in readings(word)), None)
    letters = re.sub("[^a-z]", "", word.lower())
    return _DIRECTIONS.get(letters or word)


def holds_reversals(unused: Unused) -> bool:
    """Whether it holds directions, some of them the reverse one."""
    signs = [direction_of(word) for word in unused.words]
    return -1 in signs and None not in signs


def nearly_named(unused: Unused, names: Iterable[str]) -> str | None:
    """The first of `names` that has a heading which this column's nearly matches."""
    others = unused.table.headings.names
    for name in names:
        if name in others and _is_near(key(unused.heading), (name, *others[name])):
            return name
    return None


def misspelt(names: Sequence[str]) -> Check:
    """The check for a heading that nearly matches one of `names`, which the table lacks."""

    def check(unused: Unused) -> Doubt | None:
        lacking = [name for name in names if unused.table.get(name) is None]
        if name := nearly_named(unused, lacking):
            return Doubt(f"is headed much like `{name}`", {name: "means that"})
        return None

    return check


@functools.lru_cache(maxsize=4096)  # a folder of prices has the same headings in each file
def _is_near(heading: str, known: tuple[str, ...]) -> bool:
    # Short headings such as `to` and `tou` are near too many words.
    keys = [each for each in map(key, known) if len(each) > 3]
    if any(sorted(heading) == sorted(each) for each in keys):  # letters typed in the wrong order
        return True
    return bool(difflib.get_close_matches(heading, keys, n=1, cutoff=_LIKENESS))
