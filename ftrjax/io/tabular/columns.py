"""A table's columns, found by name and taken as checked arrays."""

import contextlib
import difflib
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.names import folded, listing, plain_spaces, quoted, suggestion, unguard
from ftrjax.io.tabular.spellings import readings

SUM = re.compile(r"(?:grand |sub)?totals?:?|sum:?|summe:?", re.IGNORECASE)
SUMMARY = re.compile(rf"{SUM.pattern}|(?:average|mean|max(?:imum)?|min(?:imum)?):?", re.IGNORECASE)
BLANKS = ["", "-", "--", "n/a", "#n/a", "na", "nan", "null"]
_UNIT = re.compile(r"(?<=.)[(\[](?:mwh?|(?:\$|usd|eur|€)/mwhr?)[)\]]$")
_SAMPLED_ROWS = 2000  # in which the decimal mark is looked for


@lru_cache(maxsize=2**14)
def key(word: str) -> str:
    """A heading or keyword without its letter case, spacing or a usual unit in brackets."""
    return _UNIT.sub("", re.sub(r"[\s_\-\u200b]+", "", word.casefold()))


@dataclass(frozen=True, eq=False)
class Table:
    """A table's cells as they were typed. Columns are addressed by position; see `find`."""

    name: str  # the file or other source, as messages should name it
    headers: list[str]
    columns: list[pa.Array]  # text without outer spaces, or numbers where the source has types
    rows: np.ndarray  # each row's number in the source, from 1
    sha256: str
    separator: str = ""  # of a text file
    titles: tuple[str, ...] = ()  # the lines above the header, and a sheet's name

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def keys(self) -> list[str]:
        return [key(header) for header in self.headers]

    def select(self, kept: np.ndarray) -> Self:
        """The rows where `kept` is true."""
        mask = pa.array(kept)
        return replace(self, columns=[c.filter(mask) for c in self.columns], rows=self.rows[kept])

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the table has."""
        keys = self.keys
        for name in names:
            if keys.count(key(name)) > 1:
                raise InputError(f"{self.name}: two columns are named {quoted(name)}. Remove one.")
            if key(name) in keys:
                return keys.index(key(name))
        return None

    def require(self, *names: str) -> int:
        """As `find`, for a column that must be there."""
        column = self.find(*names)
        if column is None:
            raise InputError(
                f"{self.name}: there is no column {quoted(names[0])}. The columns are: "
                f"{listing(self.headers)}. Add it, or rename the column that holds it."
            )
        return column

    def warn_of_near_misses(self, optional: Collection[str], among: Iterable[str]) -> None:
        """Warn where an optional column is absent but one `among` the headers looks like it."""
        headers = {key(header): header for header in among}
        for name in optional:
            near = difflib.get_close_matches(key(name), headers, n=1, cutoff=0.7)
            if near and key(name) not in headers:
                message = f"column {quoted(headers[near[0]])} is not used. Did you mean '{name}'?"
                warnings.warn(f"{self.name}: {message}", InputWarning, stacklevel=2)

    def where(self, row: int, column: int | None = None) -> str:
        place = f"{self.name}, row {self.rows[row]}"
        return place if column is None else f"{place}, column {quoted(self.headers[column])}"

    def refuse(self, bad: np.ndarray, column: int, cause: str) -> None:
        """Refuse the first row where `bad`. The cause continues a sentence about its cell."""
        if not bad.any():
            return
        row = int(bad.argmax())
        others = int(bad.sum()) - 1
        more = f" ({others:,} more like it)" if others else ""
        cell = self._cell_text(row, column)
        fault = f"{quoted(cell) if cell else 'the cell'} {cause}"

        cells = (self._cell_text(row, each) for each in range(len(self.columns)))
        first_cell = next(filter(None, cells), "")
        if SUMMARY.fullmatch(first_cell) and "summary" not in cause:
            fault = (
                f"this looks like a total row ({quoted(first_cell)}). If it is, delete it; "
                f"if not, {fault}"
            )
        raise InputError(f"{self.where(row, column)}{more}: {fault}")

    def codes(self, column: int, *, required: bool = True) -> tuple[np.ndarray, list[str]]:
        """A column's distinct texts in order of appearance, after each row's index among them."""
        coded = as_text(self.columns[column]).dictionary_encode()
        texts = np.array([unguard(text) for text in coded.dictionary.to_pylist()], object)
        merged, distinct = pd.factorize(texts)
        codes = merged[coded.indices.to_numpy()]
        if required:
            self.refuse((distinct == "")[codes], column, "is empty. Fill it in.")
        return codes, list(distinct)

    def names(self, column: int, *, required: bool = True) -> tuple[np.ndarray, list[str]]:
        """As `codes`, for names. Those that look the same are one; near twins draw a warning."""
        codes, typed = self.codes(column, required=required)
        merged, names = pd.factorize(np.array(list(map(plain_spaces, typed)), object))
        codes = merged[codes]
        first_spellings: dict[str, str] = {}
        for code, name in enumerate(names):
            twin = first_spellings.setdefault(folded(name), name)
            if twin != name:
                warnings.warn(
                    f"{self.where(int(np.argmax(codes == code)), column)}: {quoted(name)} counts "
                    f"as another name than {quoted(twin)}. If they are one, spell them alike.",
                    InputWarning,
                    stacklevel=2,
                )
                break
        return codes, list(names)

    def text(self, column: int, *, required: bool = True) -> np.ndarray:
        """A column as an array of strings."""
        codes, distinct = self.codes(column, required=required)
        return np.array(distinct, object)[codes]

    def choice(self, column: int, meanings: Mapping[str, Any]) -> np.ndarray:
        """A column of keywords, each replaced by its meaning."""
        codes, words = self.codes(column, required="" not in meanings)
        known = {key(word): meaning for word, meaning in meanings.items()}
        for code, word in enumerate(words):
            if key(word) not in known:
                hint = suggestion(word, filter(None, meanings))
                self.refuse(codes == code, column, f"is not a known word. {hint}")
        return np.array([known[key(word)] for word in words])[codes]

    def numbers(self, column: int, default: float | None = None) -> np.ndarray:
        """A column of finite numbers. Empty cells are refused unless there is a default."""
        cells = self.columns[column]
        if not is_text(cells):
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            empty = np.isnan(values)
        else:
            empty = pc.equal(cells, "").to_numpy(zero_copy_only=False)
            values = self._parse(column, empty)
        if default is None:
            self.refuse(empty, column, "is empty. Fill in a number, or delete the row.")
        self.refuse(
            ~empty & ~(np.abs(values) < 1e15), column, "is not a usable number. Correct it."
        )
        return np.where(empty, 0.0 if default is None else default, values)

    def numbers_or_nan(self, column: int) -> np.ndarray:
        """As `numbers`, with NaN for the cells that are blank."""
        is_blank = self.is_blank(column)
        if not is_blank.any():
            return self.numbers(column)
        values = np.full(len(self), np.nan)
        if not is_blank.all():
            values[~is_blank] = self.select(~is_blank).numbers(column)
        return values

    def is_blank(self, column: int) -> np.ndarray:
        """Which cells are empty, or hold a word such as N/A."""
        cells = self.columns[column]
        if not is_text(cells):
            return cells.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        blanks = pa.array(BLANKS, pa.large_string())
        return pc.is_in(pc.utf8_lower(cells), blanks).to_numpy(zero_copy_only=False)

    def at_least(self, lowest: float, column: int, default: float | None = None) -> np.ndarray:
        """As `numbers`, refusing any below `lowest`."""
        values = self.numbers(column, default)
        self.refuse(values < lowest, column, f"is too low. Write {lowest:g} or more.")
        return values

    def whole_numbers(self, column: int) -> np.ndarray:
        values = self.numbers(column)
        self.refuse(values % 1 != 0, column, "is not a whole number. Correct it.")
        return values.astype(np.int64)

    def _cell_text(self, row: int, column: int) -> str:
        return as_text(self.columns[column][row : row + 1])[0].as_py()

    def _parse(self, column: int, empty: np.ndarray) -> np.ndarray:
        """A column of text as numbers. Arrow is quick, but reads only plain ones with a point."""
        if self.separator != ";" and "," not in self._decimal_marks:
            with contextlib.suppress(pa.ArrowInvalid):
                plain = pc.if_else(empty, "nan", self.columns[column]).cast(pa.float64())
                return plain.to_numpy()
        codes, distinct = self.codes(column, required=False)
        both_readings = np.array([readings(text) for text in distinct]).reshape(-1, 2)
        with_point, with_comma = both_readings[codes].T
        mark = self._decimal_mark(column, with_point, with_comma)
        return with_comma if mark == "," else with_point

    def _decimal_mark(self, column: int, with_point: np.ndarray, with_comma: np.ndarray) -> str:
        """The column's own cells decide, or else the rest of the table, or else the separator."""
        needs_point = np.isnan(with_comma) & ~np.isnan(with_point)
        needs_comma = np.isnan(with_point) & ~np.isnan(with_comma)
        if needs_point.any() and needs_comma.any():
            odd = min(needs_comma, needs_point, key=np.count_nonzero)
            self.refuse(odd, column, "has another decimal mark than the rest. Use one throughout.")
        if needs_point.any():
            return "."
        if needs_comma.any():
            return ","
        if len(self._decimal_marks) == 1:
            return self._decimal_marks
        if not self._decimal_marks and self.separator == ",":
            return "."
        # Nothing tells, which does no harm if both marks give the same numbers.
        self.refuse(
            np.abs(with_point - with_comma) > 0,
            column,
            "may hold a decimal mark or a thousands separator. Write the numbers without "
            "thousands separators, and this one with more or fewer than three decimals.",
        )
        return "."

    @cached_property
    def _decimal_marks(self) -> str:
        """The decimal marks that the table's first rows leave no doubt about."""
        texts = [cells[:_SAMPLED_ROWS] for cells in self.columns if is_text(cells)]
        sample = pa.chunked_array(texts, pa.large_string())
        marks = ""
        for mark, thousands in ((".", ","), (",", ".")):
            matches = pc.match_substring_regex(sample, _surely_decimal(mark, thousands))
            if pc.any(matches).as_py():
                marks += mark
        return marks


def _surely_decimal(mark: str, thousands: str) -> str:
    """The pattern of the numbers in which `mark` cannot be a thousands separator."""
    not_three_decimals = rf"\d*[{mark}](\d{{1,2}}|\d{{4,}})"  # 1.5, 1.2345
    no_leading_group = rf"(0|\d{{4,}}|\d+([{thousands}]\d{{3}})+)[{mark}]\d+"  # 0.125, 1,000.125
    return rf"^[-+]?({not_three_decimals}|{no_leading_group})$"


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_large_string(cells.type)


def as_text(cells: pa.Array) -> pa.Array:
    """The cells as text. A column of whole numbers has no decimals, even if its type is float."""
    if is_text(cells):
        return cells
    with contextlib.suppress(pa.ArrowInvalid):
        cells = cells.cast(pa.int64())
    return cells.cast(pa.large_string()).fill_null("")
