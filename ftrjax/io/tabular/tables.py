"""One reader for every kind of table."""

import hashlib
import io
import itertools
import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NoReturn, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ftrjax.errors import InputError
from ftrjax.io.files import FilePath, decode, read_bytes, warn_of_code_page
from ftrjax.io.limits import MAX_TABLE_BYTES, require_memory
from ftrjax.io.names import listing, printable, unguard
from ftrjax.io.run_record import FORMATS, RUN_FILE, finished_run
from ftrjax.io.tabular import sheets
from ftrjax.io.tabular.columns import Table, as_text, is_text, key

TableSource: TypeAlias = FilePath | pd.DataFrame

_SPACES = " \t\n\r\xa0\u202f\u3000\u200b\ufeff"
_UNITS = re.compile(r"[(\[]?(?:MWh?|(?:\$|USD|EUR|€) ?/ ?MWh)[)\]]?", re.IGNORECASE)
_UNNAMED = re.compile(r"|Unnamed: \d+|index|level_0|#")


def read_table(
    source: TableSource,
    kind: str = "table",
    headings: Collection[str] = (),
    stand_in: str | None = None,
) -> Table:
    """Read CSV, TSV, Excel, Parquet (a file or a folder of parts) or a DataFrame.

    `kind` names a DataFrame in messages, and picks the table out of a folder of results, where
    `stand_in` names another that serves as well. `headings` are the column names to expect, which
    help to tell the header from titles.
    """
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, f"the {kind} DataFrame", None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A {type(source).__name__} cannot be the {kind}. Give a file or DataFrame."
        )
    path = _table_at(Path(source), [kind, stand_in] if stand_in else [kind])
    name = printable(path)
    if path.suffix.lower() in (".m", ".mat", ".toml"):
        raise InputError(
            f"{name}: this is a case or a study, where a table (CSV, Excel or Parquet) belongs. "
            "Check the command's arguments with --help."
        )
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
    table = _below_header(_without_empty_rows(name, [""] * len(cells), cells, sha256), is_heading)
    if separator and not all(pc.all(pc.string_is_ascii(c)).as_py() for c in table.columns):
        warn_of_code_page(data, name)
    return _tidy(replace(table, separator=separator))


def _table_at(path: Path, kinds: list[str]) -> Path:
    """The file or folder of parts that a path stands for."""
    run = finished_run(path) if os.path.isfile(path / RUN_FILE) else None
    for kind, suffix in itertools.product(kinds, [run["format"], *FORMATS] if run else FORMATS):
        if os.path.exists(stored := path / f"{kind}.{suffix}"):
            return stored
    if run:
        raise InputError(
            f"{printable(path)}: these results of `{printable(run['command'])}` have no "
            f"{kinds[0]} table, only {listing(run['tables'])}. Name another folder, or a file."
        )
    return path


def _below_header(table: Table, is_heading: sheets.IsHeading) -> Table:
    head = list(zip(*(cells[: sheets.HEAD].to_pylist() for cells in table.columns), strict=True))
    first = sheets.header_row(head, is_heading)
    named = replace(table, headers=list(map(unguard, head[first])))
    below = [cell for row in head[first + 1 : first + 2] for cell in row if cell.strip("-")]
    has_units = bool(below) and all(map(_UNITS.fullmatch, below))
    return named.select(np.arange(len(table)) > first + has_units)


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
            columns.append(pa.array(texts, pa.large_string()).take(codes))
    if sha256 is None:
        digest = hashlib.sha256(ascii(headers).encode())
        for cells in columns:
            digest.update(pd.util.hash_array(cells.to_numpy(zero_copy_only=False)).tobytes())
        sha256 = digest.hexdigest()
    return _tidy(_without_empty_rows(name, headers, columns, sha256))


def _without_empty_rows(name: str, headers: list[str], cells: list[pa.Array], sha256: str) -> Table:
    cells = [pc.utf8_trim(column, _SPACES) if is_text(column) else column for column in cells]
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
            cells = as_text(table.columns[column])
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


def _filled(cells: pa.Array) -> np.ndarray:
    filled = pc.not_equal(cells, "") if is_text(cells) else cells.is_valid()
    return filled.to_numpy(zero_copy_only=False)
