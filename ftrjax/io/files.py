"""Reading a user's file: its bytes within a limit, and its text in whatever encoding."""

import codecs
import contextlib
import functools
import importlib
import os
import stat
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import ParamSpec, TypeVar

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.limits import require_memory, size_text
from ftrjax.io.names import did_you_mean, printable

FilePath = str | os.PathLike[str]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_paths_read: ContextVar[list[Path] | None] = ContextVar("paths_read", default=None)

_SMALL_FILE = 2**20  # bytes
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Each byte that UTF-8 cannot place, as `surrogateescape` leaves it, to its Windows character.
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def keeping_inputs(command: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a command note the files that it reads, so that its results never replace one."""

    @functools.wraps(command)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        token = _paths_read.set([])
        try:
            return command(*arguments, **keywords)
        finally:
            _paths_read.reset(token)

    return run


def inputs_read() -> list[Path]:
    """The files that the command under way has read so far."""
    return _paths_read.get() or []


def read_bytes(path: FilePath, limit: int) -> bytes:
    """A file's content. A pipe works too."""
    name = printable(path)
    if (paths := _paths_read.get()) is not None:
        paths.append(Path(path).absolute())
    try:
        status = os.stat(path)
        size = status.st_size
        if size <= limit:
            if size > _SMALL_FILE:
                require_memory(size, f"{name}: reading it", "Split it.")
            with Path(path).open("rb") as file:
                data = file.read() if stat.S_ISREG(status.st_mode) else file.read(limit + 1)
            size = len(data)
    except FileNotFoundError:
        raise no_such_file(path, "Check its name and folder.") from None
    except IsADirectoryError:
        raise InputError(
            f"{name}: this is a folder, where a file belongs. Name the file."
        ) from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: cannot be read ({cause}). Name a readable file.") from None
    if size > limit:
        raise InputError(
            f"{name}: the file is over the limit of {size_text(limit)} for its kind. "
            "Check that it is the right file, or split it."
        )
    if not data.strip():
        raise InputError(f"{name}: the file is empty. Check that it was saved in full.")
    return data


def no_such_file(path: FilePath, remedy: str, names: Iterable[str] = ()) -> InputError:
    """The error for a missing file, which offers a neighbour or one of `names` if it is near."""
    folder, name = os.path.split(path)
    with contextlib.suppress(OSError, ValueError):
        names = [*names, *os.listdir(folder or ".")[:10_000]]
    hint = did_you_mean(name, names, likeness=0.8) or remedy
    return InputError(f"{printable(path)}: there is no such file. {hint}")


def decode(data: bytes, name: str) -> str:
    """Text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or else Windows code page 1252."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = ""  # which is refused below
        if encoding == "utf-8":
            text = data.decode(encoding, "surrogateescape").translate(_CP1252)
    # Old programs end a file with Ctrl-Z, or pad it with zeros.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if not text or "\x00" in text:
        raise InputError(f"{name}: this is not a text file, or it is damaged. Save it as UTF-8.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def warn_of_code_page(data: bytes, name: str) -> None:
    """Warn if `decode` has to guess, for a file whose names go beyond ASCII."""
    try:
        data.decode(_encoding(data))
    except UnicodeDecodeError:
        message = (
            "is not UTF-8, and is read as Windows-1252. If names look wrong, save it as UTF-8."
        )
        warnings.warn(f"{name} {message}", InputWarning, stacklevel=2)


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of plain letters and digits.
    start = data[:400]
    if start.count(0) > len(start) // 4:
        zeros_come_second = start[1::2].count(0) > start[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
    return "utf-8"


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """An optional package, or a message that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the package {module}. Install it: pip install 'ftrjax[{extra}]'"
        ) from None
