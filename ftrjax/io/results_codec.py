"""Result tables to Parquet or CSV bytes and back, so that both formats give the same DataFrame."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ftrjax.errors import InputError
from ftrjax.io.names import guard, unguard

FORMATS = ("parquet", "csv")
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
    """A DataFrame whose names are plain text, not categories."""
    schema = pa.schema([(name, TYPES[kind]) for name, kind in _columns(table).items()])
    return table.cast(schema).to_pandas()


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
    """A table on disk: a CSV file, a Parquet file or a folder of Parquet parts."""

    path: Path
    columns: Columns

    def read(self) -> pd.DataFrame:
        return to_frame(pa.concat_tables(self._pieces(list(self.columns), None)))

    def sample(self, columns: list[str], size: int) -> Iterator[pd.DataFrame]:
        """The table piece by piece. Beyond `size` bytes on disk, only evenly spaced pieces."""
        return map(to_frame, self._pieces(columns, size))

    def _pieces(self, columns: list[str], size: int | None) -> Iterator[pa.Table]:
        with self._readable():
            if self.path.suffix == ".csv":
                yield from self._csv_pieces(columns, size)
                return
            from pyarrow import parquet

            files = sorted(self.path.glob("*.parquet")) if self.path.is_dir() else [self.path]
            if not files:
                raise FileNotFoundError("it has no parts")
            for file in files[:: _stride(sum(file.stat().st_size for file in files), size)]:
                with parquet.ParquetFile(file) as part:
                    yield part.read(columns)

    def _csv_pieces(self, columns: list[str], size: int | None) -> Iterator[pa.Table]:
        from pyarrow import csv

        types = {name: TYPES[kind] for name, kind in self.columns.items()}
        reader = csv.open_csv(
            self.path,
            parse_options=csv.ParseOptions(newlines_in_values=True),
            convert_options=csv.ConvertOptions(
                column_types=types,
                include_columns=columns,
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )
        stride, number = _stride(self.path.stat().st_size, size), -1
        for number, batch in enumerate(reader):
            if number % stride == 0:
                yield _map_text(pa.Table.from_batches([batch]), unguard)
        if number < 0:
            yield reader.schema.empty_table()

    @contextmanager
    def _readable(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyError, pa.ArrowException) as error:
            raise InputError(
                f"{self.path}: is missing or damaged ({error}). "
                "Run the command that wrote it again, with --force."
            ) from error


def _stride(stored: int, size: int | None) -> int:
    return 1 if size is None else max(1, -(-stored // size))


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
