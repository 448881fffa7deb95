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
_CELL_BYTES = 80  # a cell held as a Python string

IsHeading = Callable[[str], bool]


def text_cells(text: str, name: str, is_heading: IsHeading) -> tuple[list[pa.Array], str]:
    """The columns of a delimited file, one cell for each row of it, and the separator."""
    if declared := re.match(r'"?sep=([,;|:\t])"?\n', text):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        lines = [line for line in text[: 2**22].split("\n", HEAD)[:HEAD] if line.strip()]
        separator = _separator([line for line in lines if line[0] != "#"] or lines, is_heading)
    if separator == " ":
        separator, text = "\t", re.sub(" +", "\t", re.sub("(?m)^ +", "", text))
    if '" ' in text:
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
    for line, separator in product(lines[:20], "\t;|,"):
        if sum(is_heading(cell.strip(' "')) for cell in line.split(separator)[:50]) >= 3:
            return separator
    bare = [re.sub('"[^"]*"', "x", line) for line in lines] or [""]
    for separator in "\t;|":
        if 2 * sum(separator in line for line in bare) > len(bare):
            return separator
    counts = {separator: sum(separator in line for line in bare) for separator in "\t;|,"}
    is_one_column = any(
        "," not in line and is_heading(line) and all(map(is_number, bare[k + 1 :]))
        for k, line in enumerate(bare[:-1])
    )
    if is_one_column:
        return "\t"
    if any(counts.values()):
        return max(counts, key=counts.__getitem__)
    widths = {len(line.split()) for line in lines}
    return " " if len(widths) == 1 and min(widths) > 1 else ","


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
    known = [t for t in filled if any(is_heading(c) for row in sheets[t][:HEAD] for c in row)]
    wanted = known or filled
    return {title: _columns(sheets[title], name) if title in wanted else None for title in filled}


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
    for k, row in enumerate(head):
        known = sum(map(is_heading, row))
        if known >= 3 or known == sum(map(bool, row)) == 2:
            return k
    filled = np.array([[bool(cell) for cell in row] for row in head])
    counts = filled.sum(axis=1)
    busy = np.flatnonzero(filled[2 * counts > counts.max()].mean(axis=0) >= 0.5)
    if len(busy) > 1:
        spans = 2 * filled[:, busy[1:]].sum(axis=1) >= len(busy)  # an index has no heading
        spans &= [not row[0].startswith("# ") for row in head]
        return int(spans.argmax())
    is_data = [any(map(is_number, row)) for row in head]
    first = is_data.index(True) if True in is_data else 0
    return max(first - 1, 0)
