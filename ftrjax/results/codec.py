"""Result tables to Parquet or CSV bytes and back, so that both formats give the same DataFrame."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ftrjax.errors import InputError
from ftrjax.io.names import guard, unguard

STRETCHES = 50  # of a CSV file, in a sample
TYPES = {"text": pa.string(), "integer": pa.int64(), "number": pa.float64(), "boolean": pa.bool_()}

Columns = dict[str, str]  # a column's name, and its key in TYPES


class Encoded(NamedTuple):
    """Some rows of a table, ready for the disk."""

    data: bytes
    columns: Columns


def from_frame(frame: pd.DataFrame) -> pa.Table:
    """A DataFrame's columns as the types in TYPES. Anything else becomes text."""
    kinds = {"b": pa.bool_(), "i": pa.int64(), "u": pa.int64(), "f": pa.float64()}
    columns = {}
    for name, column in frame.items():
        kind = kinds.get(column.dtype.kind)
        values = column if kind else column.astype("string")
        columns[str(name)] = pa.array(values, kind or pa.string(), from_pandas=True)
    return pa.table(columns)


def to_frame(table: pa.Table) -> pd.DataFrame:
    """A DataFrame whose names are plain text, not categories, and whose integers stay so."""
    schema = pa.schema([(name, TYPES[kind]) for name, kind in _columns(table).items()])
    frame = table.cast(schema).to_pandas()
    gaps = (name for name in frame if table[name].type == pa.int64() and table[name].null_count)
    return frame.astype(nullable) if (nullable := dict.fromkeys(gaps, "Int64")) else frame


def encode(table: pa.Table, format: str, header: bool = True) -> Encoded:
    """One whole Parquet file, or CSV lines at full precision whose text is safe in spreadsheets."""
    sink, columns = pa.BufferOutputStream(), _columns(table)
    if format == "parquet":
        from pyarrow import parquet

        parquet.write_table(
            table,
            sink,
            compression="zstd",
            use_dictionary=[name for name, kind in columns.items() if kind == "text"],
            write_statistics=["scenario"],
            store_schema=False,
        )
    else:
        from pyarrow import csv

        options = csv.WriteOptions(include_header=header)
        csv.write_csv(_map_text(table, guard), sink, options)
    return Encoded(sink.getvalue().to_pybytes(), columns)


class StoredTable(NamedTuple):
    """A table on disk: a CSV file, a Parquet file or a folder of parts. Call it to read it."""

    path: Path
    columns: Columns

    def __call__(self) -> pd.DataFrame:
        return self.read(list(self.columns))

    def read(self, columns: list[str], rows: int | None = None) -> pd.DataFrame:
        """The table, or evenly spaced stretches of it with about `rows` rows in all."""
        with self._readable():
            read = self._read_csv if self.path.suffix == ".csv" else self._read_parquet
            return to_frame(read(columns, rows))

    def _read_parquet(self, columns: list[str], rows: int | None) -> pa.Table:
        from pyarrow import parquet

        files = sorted(self.path.glob("*.parquet")) if self.path.is_dir() else [self.path]
        if not files:
            raise FileNotFoundError("it has no parts")
        if rows is not None:
            fullest = max(files, key=lambda file: file.stat().st_size)
            total = len(files) * parquet.read_metadata(fullest).num_rows
            files = files[:: max(1, -(-total // rows))]
        return pa.concat_tables(parquet.ParquetFile(file).read(columns) for file in files)

    def _read_csv(self, columns: list[str], rows: int | None) -> pa.Table:
        from pyarrow import csv

        parse = functools.partial(
            csv.read_csv,
            read_options=csv.ReadOptions(column_names=list(self.columns), skip_rows_after_names=1),
            parse_options=csv.ParseOptions(newlines_in_values=True),
            convert_options=csv.ConvertOptions(
                column_types={name: TYPES[kind] for name, kind in self.columns.items()},
                include_columns=columns,
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )
        size, pieces = self.path.stat().st_size, []
        with self.path.open("rb") as file:
            opening = file.read(2**16)
            wanted = size if rows is None else rows * len(opening) // (opening.count(b"\n") + 1)
            if wanted < size:
                for start in np.linspace(0, size, STRETCHES, endpoint=False, dtype=int):
                    file.seek(start)  # the broken first line is skipped as a header would be
                    stretch = file.read(wanted // STRETCHES) + file.readline()
                    with suppress(pa.ArrowInvalid):  # it began inside a quoted line break
                        pieces.append(parse(pa.BufferReader(stretch)))
        return _map_text(pa.concat_tables(pieces or [parse(self.path)]), unguard)

    @contextmanager
    def _readable(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyError, pa.ArrowException) as error:
            raise InputError(
                f"{self.path}: is missing or damaged ({error}). "
                "Run the command that wrote it again, with --force."
            ) from error


def _columns(table: pa.Table) -> Columns:
    kinds = {value: key for key, value in TYPES.items()}
    return {field.name: kinds.get(field.type, "text") for field in table.schema}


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
