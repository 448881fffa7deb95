"""Result tables to Parquet or CSV bytes and back, so that both formats give the same DataFrame.

CSV has no types, so run.json keeps each column's *kind*, which is a key of `TYPES`. Arrow's modules
for the two formats are imported when they are used, since most runs need at most one.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ftrjax.errors import InputError
from ftrjax.io.names import guard, unguard

TYPES = {"text": pa.string(), "integer": pa.int64(), "number": pa.float64(), "boolean": pa.bool_()}
_KIND_OF_TYPE = {arrow_type: kind for kind, arrow_type in TYPES.items()}
_TYPE_OF_NUMPY_KIND = {"b": pa.bool_(), "i": pa.int64(), "u": pa.int64(), "f": pa.float64()}

STRETCHES = 50  # evenly spaced runs of lines that make up the sample of a CSV file
OPENING_BYTES = 2**16  # of a CSV file, from which the length of its lines is estimated

Columns = dict[str, str]  # each column's kind, by its name


class Encoded(NamedTuple):
    """Some rows of a table, ready for the disk."""

    data: bytes
    columns: Columns


def from_frame(frame: pd.DataFrame) -> pa.Table:
    """A DataFrame's columns as the types in TYPES. Anything else becomes text."""
    columns = {}
    for name, column in frame.items():
        arrow_type = _TYPE_OF_NUMPY_KIND.get(column.dtype.kind, pa.string())
        if arrow_type == pa.string():
            column = column.astype("string")
        columns[str(name)] = pa.array(column, arrow_type, from_pandas=True)
    return pa.table(columns)


def to_frame(table: pa.Table) -> pd.DataFrame:
    """A DataFrame whose names are plain text, not categories, and whose integers stay so."""
    columns = _columns(table)
    frame = table.cast(pa.schema(_arrow_types(columns))).to_pandas()
    # pandas has turned each column of integers that has empty cells into floats.
    nullable = {
        name: "Int64"
        for name, kind in columns.items()
        if kind == "integer" and table[name].null_count
    }
    return frame.astype(nullable) if nullable else frame


def encode(table: pa.Table, format: str, header: bool = True) -> Encoded:
    """One whole Parquet file, or CSV lines at full precision whose text is safe in spreadsheets."""
    sink = pa.BufferOutputStream()
    columns = _columns(table)
    if format == "parquet":
        from pyarrow import parquet

        parquet.write_table(
            table,
            sink,
            compression="zstd",
            use_dictionary=[name for name, kind in columns.items() if kind == "text"],
            write_statistics=["scenario"],
            store_schema=False,  # so that other programs read coded text as plain text
        )
    else:
        from pyarrow import csv

        csv.write_csv(_map_text(table, guard), sink, csv.WriteOptions(include_header=header))
    return Encoded(data=sink.getvalue().to_pybytes(), columns=columns)


class StoredTable(NamedTuple):
    """A table on disk: a CSV file, a Parquet file or a folder of parts. Call it to read it."""

    path: Path
    columns: Columns

    def __call__(self) -> pd.DataFrame:
        return self.read(list(self.columns))

    def read(self, columns: list[str], rows: int | None = None) -> pd.DataFrame:
        """The table, or evenly spaced stretches of it with about `rows` rows in all."""
        read_table = self._read_csv if self.path.suffix == ".csv" else self._read_parquet
        try:
            return to_frame(read_table(columns, rows))
        except (OSError, KeyError, pa.ArrowException) as error:
            raise InputError(
                f"{self.path}: is missing or damaged ({error}). "
                "Run the command that wrote it again, with --force."
            ) from error

    def _read_parquet(self, columns: list[str], rows: int | None) -> pa.Table:
        from pyarrow import parquet

        parts = sorted(self.path.glob("*.parquet")) if self.path.is_dir() else [self.path]
        if not parts:
            raise FileNotFoundError("it has no parts")
        if rows is not None:
            fullest = max(parts, key=lambda part: part.stat().st_size)
            estimated_rows = len(parts) * parquet.read_metadata(fullest).num_rows
            stride = max(1, math.ceil(estimated_rows / rows))
            parts = parts[::stride]
        return pa.concat_tables(parquet.ParquetFile(part).read(columns) for part in parts)

    def _read_csv(self, columns: list[str], rows: int | None) -> pa.Table:
        stretches = [] if rows is None else _sample_stretches(self.path, rows)
        pieces = []
        for stretch in stretches:
            with suppress(pa.ArrowInvalid):  # it began inside a quoted line break
                pieces.append(self._parse_csv(pa.BufferReader(stretch), columns))
        if not pieces:
            pieces = [self._parse_csv(self.path, columns)]
        return _map_text(pa.concat_tables(pieces), unguard)

    def _parse_csv(self, source: Path | pa.BufferReader, columns: list[str]) -> pa.Table:
        """The first line is skipped: it is the header, or the broken start of a stretch."""
        from pyarrow import csv

        return csv.read_csv(
            source,
            read_options=csv.ReadOptions(column_names=list(self.columns), skip_rows_after_names=1),
            parse_options=csv.ParseOptions(newlines_in_values=True),
            convert_options=csv.ConvertOptions(
                column_types=_arrow_types(self.columns),
                include_columns=columns,
                # Only a bare empty cell is missing, so a name such as NA or "" stays a name.
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )


def _sample_stretches(path: Path, rows: int) -> list[bytes]:
    """Stretches of a CSV file with about `rows` lines in all, or none if the file has no more."""
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        opening = file.read(OPENING_BYTES)
        opening_lines = opening.count(b"\n") + 1
        wanted_bytes = rows * len(opening) // opening_lines
        if wanted_bytes >= file_bytes:
            return []
        stretches = []
        for start in np.linspace(0, file_bytes, STRETCHES, endpoint=False, dtype=int):
            file.seek(start)
            stretch = file.read(wanted_bytes // STRETCHES)
            rest_of_line = file.readline()
            stretches.append(stretch + rest_of_line)
    return stretches


def _columns(table: pa.Table) -> Columns:
    return {field.name: _KIND_OF_TYPE.get(field.type, "text") for field in table.schema}


def _arrow_types(columns: Columns) -> dict[str, pa.DataType]:
    return {name: TYPES[kind] for name, kind in columns.items()}


def _map_text(table: pa.Table, change: Callable[[str], str]) -> pa.Table:
    """Apply `change` to each distinct text, and to the columns' names."""
    columns = {}
    for name, kind in _columns(table).items():
        column = table[name]
        if kind == "text":
            coded = column.combine_chunks().dictionary_encode()
            texts = np.array([change(text) for text in coded.dictionary.to_pylist()], object)
            column = pa.array(texts, pa.string()).take(coded.indices)
        columns[change(name)] = column
    return pa.table(columns)
