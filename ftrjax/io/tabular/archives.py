"""The tables in a ZIP archive."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath

from ftrjax.errors import InputError
from ftrjax.io.limits import MAX_TABLE_BYTES, require_count, require_memory

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".zip")


def is_table_file(path: PurePath) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith((".", "~$"))


def is_archive(name: str) -> bool:
    """By its name, since an Excel workbook is a ZIP archive too."""
    return name.lower().endswith(".zip")


class Archive:
    """`name` is what messages call it."""

    def __init__(self, data: bytes, name: str) -> None:
        self.name = name
        with self._refusing_damage():
            self._zip = zipfile.ZipFile(io.BytesIO(data))
        self.members = [each for each in self._zip.namelist() if is_table_file(PurePath(each))]
        if not self.members:
            raise InputError(f"{name}: this archive holds no CSV, Excel or Parquet file.")

    def read(self, member: str) -> bytes:
        size = self._zip.getinfo(member).file_size
        require_count(size, MAX_TABLE_BYTES, self.name, "unpacked bytes", "Split it.")
        require_memory(2 * size, f"{self.name}: unpacking it", "Split it into smaller files.")
        with self._refusing_damage():
            return self._zip.read(member)

    @contextmanager
    def _refusing_damage(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # zipfile raises errors of many kinds on a damaged archive
            if "encrypted" in str(error):
                raise InputError(f"{self.name}: it needs a password. Unpack it.") from None
            raise InputError(
                f"{self.name}: not a readable ZIP archive. Download it again."
            ) from None
