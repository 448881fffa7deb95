"""Text files and Excel sheets as cells, and where the header lies among them."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable
from itertools import islice, product
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ftrjax.errors import InputError
from ftrjax.io.files import import_extra
from ftrjax.io.limits import MAX_TABLE_BYTES, require_count, require_memory
from ftrjax.io.tabular.spellings import is_number

HEAD = 100  # rows in which the separator and the header are looked for
_HEAD_CHARACTERS = 2**22  # the most that those rows may take
_SEPARATORS = "\t;|,"  # The comma comes last, since numbers and names hold commas too.
_CELL_BYTES = 80  # a cell held as a Python string

IsHeading = Callable[[str], bool]


def text_cells(text: str, name: str, is_heading: IsHeading) -> tuple[list[pa.Array], str]:
    """The columns of a delimited file, one cell for each row of it, and the separator."""
    if declared := re.match(r'"?sep=([,;|:\t])"?\n', text):  # Excel's way to state it
        separator = declared[1]
        text = text[declared.end() - 1 :]  # The line's end stays, so that rows keep their numbers.
    else:
        head = text[:_HEAD_CHARACTERS].split("\n", HEAD)[:HEAD]
        lines = [line for line in head if line.strip()]
        uncommented = [line for line in lines if not line.startswith("#")]
        separator = _separator(uncommented or lines, is_heading)
    if separator == " ":  # Any run of spaces parts two cells.
        separator = "\t"
        unindented = re.sub("(?m)^ +", "", text)
        text = re.sub(" +", "\t", unindented)
    if '" ' in text:  # The strict reader refuses spaces after a closing quotation mark.
        text = re.sub(f'" +(?={re.escape(separator)}|\n)', '"', text)
    lines_read = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader = csv.reader(lines_read, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        rows = list(islice(reader, HEAD))
        if len(rows) == HEAD and (columns := _even_columns(text, separator, len(rows[0]))):
            return columns, separator
        require_memory(_CELL_BYTES * text.count(separator), name, "Save it as Parquet.")
        return _columns([*rows, *reader], name), separator
    except csv.Error as error:
        raise InputError(
            f"{name}, near row {reader.line_num}: the cells cannot be told apart ({error}). "
            "Look for a stray or unclosed quotation mark."
        ) from None


def _separator(lines: list[str], is_heading: IsHeading) -> str:
    """The separator, by the surest evidence that the first lines give."""
    # It cuts some line into known headings.
    for line, separator in product(lines[:20], _SEPARATORS):
        cells = line.split(separator)[:50]
        if sum(is_heading(cell.strip(' "')) for cell in cells) >= 3:
            return separator

    # It is no comma, and most lines have it outside their quotation marks.
    unquoted = [re.sub('"[^"]*"', "x", line) for line in lines] or [""]
    counts = {separator: sum(separator in line for line in unquoted) for separator in _SEPARATORS}
    for separator, count in counts.items():
        if separator != "," and 2 * count > len(unquoted):
            return separator

    # In a lone column of numbers under a heading, any commas belong to the numbers.
    is_one_column = any(
        "," not in line and is_heading(line) and all(map(is_number, unquoted[k + 1 :]))
        for k, line in enumerate(unquoted[:-1])
    )
    if is_one_column:
        return "\t"
    if any(counts.values()):
        return max(counts, key=counts.__getitem__)
    word_counts = {len(line.split()) for line in lines}
    are_even_words = len(word_counts) == 1 and min(word_counts) > 1
    return " " if are_even_words else ","


def _even_columns(text: str, separator: str, width: int) -> list[pa.Array]:
    """The quick way, for a file whose rows all have one length; no columns for any other."""
    if not width or f'{separator} "' in text or text.count('"') % 2:
        return []
    names = [str(k) for k in range(width)]
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(text.encode()),
            arrow_csv.ReadOptions(column_names=names, block_size=2**24),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return []
    return [column.combine_chunks() for column in table.columns]


def _columns(rows: list[list[str]], name: str) -> list[pa.Array]:
    width = max(map(len, rows), default=0)
    require_memory(24 * width * len(rows), name, "Check that its rows have equal lengths.")
    padded = (row + [""] * (width - len(row)) for row in rows)
    return [pa.array(column, pa.large_string()) for column in zip(*padded, strict=True)]


def excel_cells(data: bytes, name: str, is_heading: IsHeading) -> dict[str, list[pa.Array] | None]:
    """By the title of each sheet with any content, its columns.

    They are None for a sheet without a known heading, if another sheet has one.
    """
    openpyxl = import_extra("openpyxl", "excel", f"{name}: reading Excel")
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        require_count(unpacked, MAX_TABLE_BYTES, name, "unpacked bytes", "Save it as Parquet.")
        require_memory(4 * unpacked, name, "Save it as Parquet.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {s.title: _sheet_rows(s) for s in book if s.sheet_state == "visible"}
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl raises errors of many kinds on a damaged file
        raise InputError(
            f"{name}: not a readable Excel workbook. Save it as .xlsx, or unpack it if it is an "
            "archive."
        ) from None
    filled = [title for title, rows in sheets.items() if any(rows)]
    known = [title for title in filled if _has_heading(sheets[title], is_heading)]
    wanted = known or filled
    return {title: _columns(sheets[title], name) if title in wanted else None for title in filled}


def _has_heading(rows: list[list[str]], is_heading: IsHeading) -> bool:
    return any(is_heading(cell) for row in rows[:HEAD] for cell in row)


def _sheet_rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = []
    for values in sheet.iter_rows(values_only=True):
        last = max((k for k, value in enumerate(values) if value is not None), default=-1)
        rows.append([_cell_text(value) for value in values[: last + 1]])
    return rows


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds" if value.second else "minutes")
    if isinstance(value, datetime.timedelta):  # how a sheet keeps the time 24:00
        hours, minutes = divmod(round(value.total_seconds() / 60), 60)
        return f"{hours:02}:{minutes:02}"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)


def header_row(head: list[tuple[str, ...]], is_heading: IsHeading) -> int:
    """Which of the first rows is the header; those above it are titles. No row is empty."""
    # It has three known headings, or two and nothing else.
    for k, row in enumerate(head):
        known = sum(map(is_heading, row))
        if known >= 3 or known == sum(map(bool, row)) == 2:
            return k

    # Or else it is the first row to span the columns that the fuller rows use.
    filled = np.array([[bool(cell) for cell in row] for row in head])
    counts = filled.sum(axis=1)
    fuller_rows = filled[2 * counts > counts.max()]
    used_columns = np.flatnonzero(fuller_rows.mean(axis=0) >= 0.5)
    if len(used_columns) > 1:
        headed_columns = used_columns[1:]  # The first may be an index, which has no heading.
        spans = 2 * filled[:, headed_columns].sum(axis=1) >= len(used_columns)
        is_comment = np.array([row[0].startswith("# ") for row in head])
        return int((spans & ~is_comment).argmax())

    # In a lone column, it is the row above the first number.
    has_number = [any(map(is_number, row)) for row in head]
    first_number = has_number.index(True) if any(has_number) else 0
    return max(first_number - 1, 0)
