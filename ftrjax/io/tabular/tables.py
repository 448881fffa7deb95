"""One reader for every kind of table."""

import hashlib
import io
import itertools
import os
import re
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path, PurePath
from typing import NoReturn, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ftrjax.errors import InputError
from ftrjax.io.files import FilePath, decode, read_bytes, warn_of_code_page
from ftrjax.io.limits import MAX_TABLE_BYTES, require_count, require_memory
from ftrjax.io.names import listing, printable, unguard
from ftrjax.io.run_record import FORMATS, RUN_FILE, finished_run
from ftrjax.io.tabular import sheets
from ftrjax.io.tabular.columns import Table, as_text, is_text, key

TableSource: TypeAlias = FilePath | pd.DataFrame

_SPACES = " \t\n\r\xa0\u202f\u3000\u200b\ufeff"
_UNITS = re.compile(r"[(\[]?(?:MWh?|(?:\$|USD|EUR|€) ?/ ?MWh)[)\]]?", re.IGNORECASE)
_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".zip")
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
    return next(_from_bytes(data, name, sha256, headings, all_sheets=False))


def read_tables(source: TableSource, kind: str, headings: Collection[str]) -> Iterator[Table]:
    """As `read_table`, for every file of a folder or a ZIP archive and every sheet of a book."""
    if not isinstance(source, str | os.PathLike):
        yield read_table(source, kind, headings)
    elif os.path.isdir(source):
        files = [path for path in sorted(Path(source).rglob("*")) if _is_table_file(path)]
        if not files:
            raise InputError(f"{printable(source)}: this folder holds no table of {kind}.")
        for path in files:
            yield from read_tables(path, kind, headings)
    else:
        yield from _unpacked(read_bytes(source, MAX_TABLE_BYTES), printable(source), headings)


def _is_table_file(path: PurePath) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith((".", "~$"))


def _unpacked(data: bytes, name: str, headings: Collection[str], depth: int = 0) -> Iterator[Table]:
    sha256 = hashlib.sha256(data).hexdigest()
    if data.startswith(b"PAR1"):
        yield _from_frame(_parquet_frame([data], name), name, sha256)
    elif not name.lower().endswith(".zip"):
        yield from _from_bytes(data, name, sha256, headings, all_sheets=True)
    elif depth > 1:  # ERCOT's downloads are archives of archives
        raise InputError(f"{name}: the archives are nested too deeply. Unpack them.")
    else:
        for member, content in _members(data, name):
            yield from _unpacked(content, f"{name}/{printable(member)}", headings, depth + 1)


def _members(data: bytes, name: str) -> Iterator[tuple[str, bytes]]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        files = [each for each in archive.infolist() if _is_table_file(PurePath(each.filename))]
        if not files:
            raise InputError(f"{name}: this archive holds no CSV, Excel or Parquet file.")
        for each in files:
            require_count(each.file_size, MAX_TABLE_BYTES, name, "unpacked bytes", "Split it.")
            yield each.filename, archive.read(each)
    except InputError:
        raise
    except Exception:  # zipfile raises errors of many kinds on a damaged archive
        raise InputError(f"{name}: not a readable ZIP archive. Download it again.") from None


def _from_bytes(
    data: bytes, name: str, sha256: str, headings: Collection[str], all_sheets: bool
) -> Iterator[Table]:
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{name}: .xls and compressed files are not read. Save it as .xlsx or CSV."
        )
    keys = set(map(key, headings))

    def is_heading(cell: str) -> bool:
        return key(cell) in keys

    if data.startswith(b"PK\x03\x04"):
        found, separator = sheets.excel_cells(data, name, is_heading, all_sheets), ""
    else:
        require_memory(8 * len(data), name, "Split the table, or save it as Parquet.")
        cells, separator = sheets.text_cells(decode(data, name), name, is_heading)
        found = {name: cells}
    for title, cells in found.items():
        table = _without_records(_without_empty_rows(title, [""] * len(cells), cells, sha256))
        table = _below_header(table, is_heading)
        if separator and not all(pc.all(pc.string_is_ascii(c)).as_py() for c in table.columns):
            warn_of_code_page(data, name)
        yield _tidy(replace(table, separator=separator))


def _without_records(table: Table) -> Table:
    """ISO-NE leads each row with its kind: C a comment, H the header, D data and T the end."""
    if len(table.columns) < 2 or table.columns[0][0].as_py() not in ("C", "H"):
        return table
    kinds = table.text(0, required=False)
    if not {"H", "D"} <= set(kinds) <= {"C", "H", "D", "T"}:
        return table
    kept = (kinds == "D") | (np.arange(len(kinds)) == np.argmax(kinds == "H"))
    return replace(table, headers=table.headers[1:], columns=table.columns[1:]).select(kept)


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
