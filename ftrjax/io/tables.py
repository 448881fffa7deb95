"""One reader for every kind of table, and its columns as checked arrays."""

import difflib
import hashlib
import io
import os
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ftrjax.errors import InputError, InputWarning
from ftrjax.io import sheets
from ftrjax.io.files import FilePath, decode, read_bytes
from ftrjax.io.limits import MAX_TABLE_BYTES, require_memory
from ftrjax.io.names import listing, printable, quoted, suggestion, unguard
from ftrjax.io.spellings import readings

TableSource = FilePath | pd.DataFrame

_UNIT = re.compile(r"(?<=.)[(\[](?:mwh?|(?:\$|usd|eur|€)/mwh)[)\]]$")
_UNNAMED = re.compile(r"|Unnamed: \d+|index|level_0|#")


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

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, kept: np.ndarray) -> "Table":
        """The rows where `kept` is true."""
        mask = pa.array(kept)
        return replace(self, columns=[c.filter(mask) for c in self.columns], rows=self.rows[kept])

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the table has."""
        keys = [key(header) for header in self.headers]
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

    def warn_of_near_misses(self, optional: Collection[str]) -> None:
        """Warn where an optional column is absent but another looks like a misspelling of it."""
        headers = {key(header): header for header in self.headers}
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
        if bad.any():
            row, others = int(bad.argmax()), int(bad.sum()) - 1
            cell = _as_text(self.columns[column][row : row + 1])[0].as_py()
            more = f" ({others:,} more like it)" if others else ""
            raise InputError(
                f"{self.where(row, column)}{more}: {quoted(cell) if cell else 'the cell'} {cause}"
            )

    def codes(self, column: int, *, required: bool = True) -> tuple[np.ndarray, list[str]]:
        """A column's distinct texts in order of appearance, after each row's index among them."""
        coded = _as_text(self.columns[column]).dictionary_encode()
        texts = np.array([unguard(text) for text in coded.dictionary.to_pylist()], object)
        merged, distinct = pd.factorize(texts)
        codes = merged[coded.indices.to_numpy()]
        if required:
            self.refuse((distinct == "")[codes], column, "is empty. Fill it in.")
        return codes, list(distinct)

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
        if not _is_text(cells):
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

    def at_least(self, lowest: float, column: int, default: float | None = None) -> np.ndarray:
        """As `numbers`, refusing any below `lowest`."""
        values = self.numbers(column, default)
        self.refuse(values < lowest, column, f"is too low. Write {lowest:g} or more.")
        return values

    def whole_numbers(self, column: int) -> np.ndarray:
        values = self.numbers(column)
        self.refuse(values % 1 != 0, column, "is not a whole number. Correct it.")
        return values.astype(np.int64)

    def _parse(self, column: int, empty: np.ndarray) -> np.ndarray:
        if self.separator != ";" and "," not in self._marks:
            try:
                plain = pc.if_else(empty, "nan", self.columns[column]).cast(pa.float64())
                return plain.to_numpy()
            except pa.ArrowInvalid:
                pass
        codes, distinct = self.codes(column, required=False)
        point, comma = np.array([readings(text) for text in distinct]).reshape(-1, 2)[codes].T
        needs_point, needs_comma = (
            np.isnan(comma) > np.isnan(point),
            np.isnan(point) > np.isnan(comma),
        )
        if needs_point.any() and needs_comma.any():
            odd = min(needs_comma, needs_point, key=np.count_nonzero)
            self.refuse(odd, column, "has another decimal mark than the rest. Use one throughout.")
        marks = "." * bool(needs_point.any()) + "," * bool(needs_comma.any()) or self._marks
        if not marks and self.separator == ",":
            marks = "."
        if len(marks) != 1:
            self.refuse(
                np.abs(point - comma) > 0,
                column,
                "may hold a decimal mark or a thousands separator. Write the numbers without "
                "thousands separators, and this one with more or fewer than three decimals.",
            )
        return comma if marks == "," else point

    @cached_property
    def _marks(self) -> str:
        """The decimal marks that the table's first rows leave no doubt about."""
        texts = [cells[:2000] for cells in self.columns if _is_text(cells)]
        sample = pa.chunked_array(texts, pa.large_string())
        shapes = {
            mark: rf"^[-+]?(\d*[{mark}](\d{{1,2}}|\d{{4,}})|(0|\d{{4,}}|\d+([{group}]\d{{3}})+)"
            rf"[{mark}]\d+)$"
            for mark, group in (".,", ",.")
        }
        found = {m: pc.any(pc.match_substring_regex(sample, s)).as_py() for m, s in shapes.items()}
        return "".join(mark for mark in found if found[mark])


def read_table(source: TableSource, kind: str = "table", headings: Collection[str] = ()) -> Table:
    """Read CSV, TSV, Excel, Parquet (a file or a folder of parts) or a DataFrame.

    `kind` names a DataFrame in messages, and picks the table out of a folder of results.
    `headings` are the column names to expect, which help to tell the header from titles.
    """
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, f"the {kind} DataFrame", None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A {type(source).__name__} cannot be the {kind}. Give a file or DataFrame."
        )
    path = Path(source)
    stored = (path / f"{kind}.{suffix}" for suffix in ("parquet", "csv"))
    path = next(filter(os.path.exists, stored), path)
    name = printable(path)
    files = sorted(path.glob("*.parquet")) if os.path.isdir(path) else [path]
    if not files or any(map(os.path.isdir, files)):
        raise InputError(f"{name}: this folder holds no {kind} table. Name the table's file.")
    parts = [read_bytes(file, MAX_TABLE_BYTES) for file in files]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    data, sha256 = parts[0], digest.hexdigest()
    if data.startswith(b"PAR1") or files[0].suffix.lower() == ".parquet":
        return _from_frame(_parquet_frame(parts, name), name, sha256)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{name}: .xls and compressed files are not read. Save it as .xlsx or CSV."
        )
    keys = set(map(key, headings))

    def is_heading(cell: str) -> bool:
        return key(cell) in keys

    if data.startswith(b"PK\x03\x04"):
        cells, separator = sheets.excel_cells(data, name, is_heading), ""
    else:
        require_memory(8 * len(data), name, "Split the table, or save it as Parquet.")
        cells, separator = sheets.text_cells(decode(data, name), name, is_heading)
    table = _without_empty_rows(name, [""] * len(cells), list(map(_trimmed, cells)), sha256)
    head = [
        list(row)
        for row in zip(*(c[: sheets.HEAD].to_pylist() for c in table.columns), strict=True)
    ]
    first = sheets.header_row(head, is_heading)
    table = replace(table, headers=list(map(unguard, head[first])), separator=separator)
    return _tidy(table.select(np.arange(len(table)) > first))


def _parquet_frame(parts: list[bytes], name: str) -> pd.DataFrame:
    from pyarrow import parquet

    try:
        files = [parquet.ParquetFile(io.BytesIO(part)) for part in parts]
        cells = sum(file.metadata.num_rows * file.metadata.num_columns for file in files)
        require_memory(32 * cells, name, "Split the table.")
        tables = [file.read() for file in files]
        return pa.concat_tables(tables, promote_options="permissive").to_pandas()
    except InputError:
        raise
    except Exception:  # Arrow and pandas raise errors of many kinds on a damaged file
        raise InputError(f"{name}: not a readable Parquet table. Write it again.") from None


def _from_frame(frame: pd.DataFrame, name: str, sha256: str | None) -> Table:
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    headers = [re.sub(r"^(\d+)\.0$", r"\1", str(header).strip()) for header in frame.columns]
    columns = []
    for _, column in frame.items():
        if column.dtype.kind in "iuf":
            columns.append(pa.array(column.to_numpy(float, na_value=np.nan), from_pandas=True))
        else:
            codes, distinct = pd.factorize(column.astype(str).where(column.notna(), ""))
            texts = [text.encode(errors="replace").decode() for text in distinct]
            columns.append(_trimmed(pa.array(texts, pa.large_string())).take(codes))
    if sha256 is None:
        digest = hashlib.sha256(ascii(headers).encode())
        for cells in columns:
            digest.update(pd.util.hash_array(cells.to_numpy(zero_copy_only=False)).tobytes())
        sha256 = digest.hexdigest()
    return _tidy(_without_empty_rows(name, headers, columns, sha256))


def _without_empty_rows(name: str, headers: list[str], cells: list[pa.Array], sha256: str) -> Table:
    if not cells or not (filled := np.any([_filled(column) for column in cells], axis=0)).any():
        _refuse_empty(name)
    table = Table(name, headers, cells, np.arange(1, len(filled) + 1), sha256)
    return table if filled.all() else table.select(filled)


def _tidy(table: Table) -> Table:
    """The table without its blank columns and without an index column that only numbers rows."""
    if not len(table):
        _refuse_empty(table.name)
    kept: list[int] = []
    for column, header in enumerate(table.headers):
        if _UNNAMED.fullmatch(header):
            cells = _as_text(table.columns[column])
            if not kept and pc.all(pc.utf8_is_digit(cells)).as_py():
                continue
            if not _filled(cells).any():
                continue
            if kept and not header:
                table.refuse(
                    _filled(cells),
                    column,
                    f"stands in column {column + 1}, which has no heading. Name the column, or "
                    "put quotation marks round cells that hold the separator.",
                )
        kept.append(column)
    return replace(
        table, headers=[table.headers[k] for k in kept], columns=[table.columns[k] for k in kept]
    )


def _refuse_empty(name: str) -> NoReturn:
    raise InputError(f"{name}: the table has no rows of data. Give a header with rows below it.")


def _is_text(cells: pa.Array) -> bool:
    return pa.types.is_large_string(cells.type)


def _as_text(cells: pa.Array) -> pa.Array:
    if _is_text(cells):
        return cells
    try:
        cells = cells.cast(pa.int64())
    except pa.ArrowInvalid:
        pass
    return cells.cast(pa.large_string()).fill_null("")


def _trimmed(cells: pa.Array) -> pa.Array:
    return pc.utf8_trim(cells, " \t\n\r\xa0\u202f\u3000\u200b\ufeff")


def _filled(cells: pa.Array) -> np.ndarray:
    filled = pc.not_equal(cells, "") if _is_text(cells) else cells.is_valid()
    return filled.to_numpy(zero_copy_only=False)
