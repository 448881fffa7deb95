"""One reader for every kind of table."""

import hashlib
import io
import itertools
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ftrjax.errors import InputError, warn
from ftrjax.io.files import FilePath, decode, read_bytes, warn_of_code_page
from ftrjax.io.limits import (
    MAX_TABLE_BYTES,
    is_lack_of_memory,
    refusing_lack_of_memory,
    require_memory,
)
from ftrjax.io.names import listing, printable, quoted, unguard
from ftrjax.io.run_record import FORMATS, RUN_FILE, finished_run
from ftrjax.io.tabular import sheets
from ftrjax.io.tabular.archives import Archive, is_archive, is_table_file
from ftrjax.io.tabular.columns import Table, as_text, is_text, key

TableSource: TypeAlias = FilePath | pd.DataFrame

_SPACES = " \t\n\r\xa0\u202f\u3000\u200b\ufeff"
_UNITS = re.compile(r"[(\[]?(?:MWh?|(?:\$|USD|EUR|€) ?/ ?MWh)[)\]]?", re.IGNORECASE)
_UNNAMED = re.compile(r"|Unnamed: \d+|index|level_0|#")
_SPLIT_IT = "Split the table, or save it as Parquet."


class EmptyTable(InputError):
    """A table with no row below its header."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"{name}: the table has no rows of data. Give a header with rows below it."
        )
        self.name = name


def read_table(
    source: TableSource,
    kind: str = "table",
    headings: Collection[str] = (),
    stand_ins: Collection[str] = (),
    file_names: Collection[str] = (),
) -> Table:
    """Read CSV, TSV, Excel, Parquet (a file or a folder of parts), a ZIP of one or a DataFrame.

    `kind` names a DataFrame in messages, and picks the table out of a folder of results, where
    `stand_ins` name others that serve as well. `headings` are the column names to expect, which
    help to tell the header from titles. `file_names` are words that tell the table from the other
    files of an archive.
    """
    if isinstance(source, pd.DataFrame):
        return _with_rows(table_of_frame(source, f"the {kind} DataFrame", None))
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A {type(source).__name__} cannot be the {kind}. Give a file or DataFrame."
        )
    path = _table_at(Path(source), [kind, *stand_ins])
    name = printable(path)
    if path.suffix.lower() in (".m", ".mat", ".toml", ".raw"):
        raise InputError(
            f"{name}: this is a case or a study, where a table (CSV, Excel or Parquet) belongs. "
            "Check the command's arguments with --help."
        )
    with refusing_lack_of_memory(name, _SPLIT_IT):
        if os.path.isdir(path):
            return _with_rows(_from_parts(path, kind))
        if any(is_archive(each.name) and os.path.isfile(each) for each in (path, *path.parents)):
            return _from_archive(path, headings, file_names or [kind])
        return _first_sheet(read_bytes(path, MAX_TABLE_BYTES), name, headings)


def read_tables(source: TableSource, kind: str, headings: Collection[str]) -> Iterator[Table]:
    """As `read_table`, for every file of a folder or a ZIP archive and every sheet of a book.

    Some may have a header and no rows, as a workbook's sheets for the months to come do.
    """
    if not isinstance(source, str | os.PathLike):
        yield read_table(source, kind, headings)
    elif os.path.isdir(source):
        files = [path for path in sorted(Path(source).rglob("*")) if is_table_file(path)]
        if not files:
            raise InputError(f"{printable(source)}: this folder holds no table of {kind}.")
        for path in files:
            yield from read_tables(path, kind, headings)
    else:
        name = printable(source)
        with refusing_lack_of_memory(name, _SPLIT_IT):
            yield from _unpacked(read_bytes(source, MAX_TABLE_BYTES), name, headings)


def _with_rows(table: Table) -> Table:
    if not len(table):
        raise EmptyTable(table.name)
    return table


def _from_parts(folder: Path, kind: str) -> Table:
    name = printable(folder)
    files = sorted(folder.glob("*.parquet"))
    if not files or any(map(os.path.isdir, files)):
        raise InputError(f"{name}: this folder holds no {kind} table. Name the table's file.")
    parts = [read_bytes(file, MAX_TABLE_BYTES) for file in files]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return table_of_frame(_parquet_frame(parts, name), name, digest.hexdigest())


def _from_archive(path: Path, headings: Collection[str], file_names: Collection[str]) -> Table:
    """The one table that is meant. A path such as `results.zip/awards.csv` names it outright."""
    file = next(each for each in (path, *path.parents) if os.path.isfile(each))
    archive = Archive(read_bytes(file, MAX_TABLE_BYTES), printable(file))

    def read(member: str) -> Table:
        return _first_sheet(archive.read(member), f"{archive.name}/{printable(member)}", headings)

    if path != file:
        meant = [each for each in archive.members if each == path.relative_to(file).as_posix()]
    elif len(archive.members) == 1:
        meant = archive.members
    else:
        meant = _members_meant(archive.members, read, headings, file_names)
        if len(meant) == 1:
            warn(f"{archive.name}: of its files, only {quoted(meant[0])} is read.")
    if len(meant) != 1:
        choices = meant or archive.members
        raise InputError(
            f"{printable(path)}: one table is needed, and the archive holds {listing(choices)}. "
            f"Name one as {archive.name}/{printable(choices[0])}, or join their rows in one file."
        )
    return read(meant[0])


def _members_meant(
    members: list[str],
    read: Callable[[str], Table],
    headings: Collection[str],
    file_names: Collection[str],
) -> list[str]:
    """Those that may be the table: by their headings, or failing that by their names."""
    known = set(map(key, headings))
    layouts = {}
    for member in members:
        try:
            with warnings.catch_warnings(action="ignore"):
                layouts[member] = known.intersection(read(member).keys)
        except EmptyTable:
            continue
    most = max(map(len, layouts.values()), default=0)
    fitting = [member for member, layout in layouts.items() if 2 * len(layout) > most]
    named = [each for each in fitting if any(key(word) in key(each) for word in file_names)]
    # A file with the very same headings is more of the same table, whatever its name.
    layouts_named = [layouts[member] for member in named]
    return [member for member in fitting if layouts[member] in layouts_named] or fitting


def _unpacked(data: bytes, name: str, headings: Collection[str], depth: int = 0) -> Iterator[Table]:
    if not is_archive(name):
        tables, titles = _sheets(data, name, headings)
        if len(tables) < len(titles):
            warn(f"{name}: only sheet {listing(map(quoted, tables))} is read.")
        yield from tables.values()
    elif depth > 1:  # ERCOT's downloads are archives of archives
        raise InputError(f"{name}: the archives are nested too deeply. Unpack them.")
    else:
        archive = Archive(data, name)
        for member in archive.members:
            inner = f"{name}/{printable(member)}"
            yield from _unpacked(archive.read(member), inner, headings, depth + 1)


def _first_sheet(data: bytes, name: str, headings: Collection[str]) -> Table:
    """A file's table: of a workbook, the first sheet that has rows."""
    if is_archive(name):
        raise InputError(f"{name}: the archives are nested too deeply. Unpack them.")
    tables, titles = _sheets(data, name, headings, first_only=True)
    with_rows = [title for title, table in tables.items() if len(table)]
    if not with_rows:
        raise EmptyTable(name)
    if len(tables) < len(titles):
        warn(f"{name}: only sheet {quoted(with_rows[0])} is read.")
    return tables[with_rows[0]]


def _sheets(
    data: bytes, name: str, headings: Collection[str], first_only: bool = False
) -> tuple[dict[str, Table], list[str]]:
    """A file's tables by the title of their sheet, and the titles of all sheets with content.

    With `first_only`, the sheets after the first with rows are left unread.
    """
    sha256 = hashlib.sha256(data).hexdigest()
    if data.startswith(b"PAR1") or name.lower().endswith(".parquet"):
        return {"": table_of_frame(_parquet_frame([data], name), name, sha256)}, [""]
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{name}: .xls and compressed files are not read. Save it as .xlsx or CSV."
        )
    keys = set(map(key, headings))

    def is_heading(cell: str) -> bool:
        return key(cell) in keys

    if not data.startswith(b"PK\x03\x04"):
        require_memory(8 * len(data), name, _SPLIT_IT)
        columns, separator = sheets.text_cells(decode(data, name), name, is_heading)
        table = _from_cells(columns, name, sha256, is_heading)
        are_ascii = (pc.all(pc.string_is_ascii(cells)).as_py() for cells in table.columns)
        if len(table) and not all(are_ascii):
            warn_of_code_page(data, name)
        return {"": replace(table, separator=separator)}, [""]

    book = sheets.excel_cells(data, name, is_heading)
    tables: dict[str, Table] = {}
    for title, cells in book.items():
        if cells is None:
            continue
        place = name if len(book) == 1 else f"{name}, sheet {quoted(title)}"
        is_surplus = first_only and any(map(len, tables.values()))
        if is_surplus and len(cells[0]) > 1:
            continue
        table = _from_cells(cells, place, sha256, is_heading)
        tables[title] = replace(table, titles=(*table.titles, title))
    return tables, list(book)


def _from_cells(
    cells: list[pa.Array], name: str, sha256: str, is_heading: sheets.IsHeading
) -> Table:
    table = _without_empty_rows(name, [""] * len(cells), cells, sha256)
    if len(table):
        table = _below_header(_without_records(table), is_heading)
    return _tidy(table)


def _without_records(table: Table) -> Table:
    """ISO-NE leads each row with its kind: C a comment, H the header, D data and T the end."""
    if len(table.columns) < 2 or table.columns[0][0].as_py() not in ("C", "H"):
        return table
    kinds = table.text(0, required=False)
    if not {"H"} < set(kinds) <= {"C", "H", "D", "T"}:
        return table
    table = replace(table, headers=table.headers[1:], columns=table.columns[1:])
    comments = table.select(kinds == "C")
    table = replace(table, titles=_lines(_first_rows(comments)))
    is_header = np.arange(len(kinds)) == np.argmax(kinds == "H")
    return table.select(is_header | (kinds == "D"))


def _first_rows(table: Table) -> list[tuple[str, ...]]:
    return list(zip(*(cells[: sheets.HEAD].to_pylist() for cells in table.columns), strict=True))


def _lines(rows: list[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(" ".join(filter(None, row)) for row in rows)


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
    head = _first_rows(table)
    first = sheets.header_row(head, is_heading)
    titles = (*table.titles, *_lines(head[:first]))
    named = replace(table, headers=list(map(unguard, head[first])), titles=titles)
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
    except Exception as error:  # Arrow and pandas raise errors of many kinds on a damaged file
        if isinstance(error, InputError) or is_lack_of_memory(error):
            raise
        raise InputError(f"{name}: not a readable Parquet table. Write it again.") from None


def table_of_frame(frame: pd.DataFrame, name: str, sha256: str | None) -> Table:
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
    filled = np.any([_filled(column) for column in cells], axis=0) if cells else np.zeros(0, bool)
    rows = np.arange(1, len(filled) + 1)
    table = Table(name=name, headers=headers, columns=cells, rows=rows, sha256=sha256)
    return table if filled.all() else table.select(filled)


def _tidy(table: Table) -> Table:
    """The table without its blank columns and without an index column that only numbers rows."""
    if not len(table):
        return table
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


def _filled(cells: pa.Array) -> np.ndarray:
    filled = pc.not_equal(cells, "") if is_text(cells) else cells.is_valid()
    return filled.to_numpy(zero_copy_only=False)
