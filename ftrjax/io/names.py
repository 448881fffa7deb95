"""Users' names as plain text: how they are compared, and how messages and files show them."""

import difflib
import os
import re
from collections.abc import Hashable, Iterable
from decimal import Decimal
from pathlib import Path

from ftrjax.errors import InputError

# The most characters of one name that a message shows.
_NAME_WIDTH = 60
# difflib takes quadratic time, so only this many characters of a word are compared.
_COMPARED_WIDTH = 100

# Control characters, line separators, the marks that reorder text, and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

_WIDE_SPACES = "\xa0\u2007\u2009\u202f\u3000"
_INVISIBLE_SPACES = "\u200b\u2060\ufeff"
_TO_PLAIN_SPACES = str.maketrans(_WIDE_SPACES, " " * len(_WIDE_SPACES), _INVISIBLE_SPACES)

# A spreadsheet evaluates a cell that starts with one of these characters. A signed number starts
# with one too, but is harmless.
_PLAIN_NUMBER = r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?\Z"
_FORMULA = rf"(?!{_PLAIN_NUMBER})(?:[\t\r\n]|\s*[=+\-@])"
# A formula behind apostrophes of its own gets one more, so that `unguard` restores it exactly.
_NEEDS_GUARD = re.compile(f"'*{_FORMULA}")
_GUARDED = re.compile(f"'+{_FORMULA}")

_WORD_BREAK = re.compile(
    r"""
    _                               # gmt_interval
    | (?<=[a-z])(?=[A-Z])           # IntervalEnd
    | (?<=[A-Z])(?=[A-Z][a-z]{2})   # GMTInterval
    """,
    re.VERBOSE,
)
_SPREADSHEET_NUMBER = re.compile(r"\d+\.0+|\d(?:[.,]\d+)?[eE]\+\d\d?")


def plain_spaces(name: str) -> str:
    """The name as it looks: no-break and other wide spaces as plain ones, invisible ones gone."""
    return name.translate(_TO_PLAIN_SPACES)


def folded(name: str) -> str:
    """The name in lower case and with single spaces, which is the form in which names compare."""
    words = plain_spaces(name).casefold().split()
    return " ".join(words)


def spaced(heading: str) -> str:
    """A heading as words in lower case: `GMTIntervalEnd` and `gmt_interval_end` are alike."""
    # In capitals the unit MWh is one word whatever follows it.
    heading = heading.replace("MWh", "MWH")
    return folded(_WORD_BREAK.sub(" ", heading))


def plain_number(name: str) -> str:
    """The name, or the whole number that a spreadsheet wrote as `101.0` or `1.01E+02`."""
    if not _SPREADSHEET_NUMBER.fullmatch(name):
        return name
    if "e" not in name.lower():
        digits, _, _ = name.partition(".")
        return digits  # Leading zeros stay, since they may be part of a name.
    number = Decimal(name.replace(",", "."))
    return str(int(number)) if number == int(number) else name


def rows_by_name(names: Iterable[str]) -> dict[str, list[int]]:
    """The places of each name that is not empty, by its `folded` form."""
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        if name:
            rows.setdefault(folded(name), []).append(row)
    return rows


def refuse_repeats(names: Iterable[Hashable], cause: str, remedy: str) -> None:
    """Refuse the first name or number that comes twice. It completes the sentence `cause`."""
    seen = set()
    for name in names:
        if name in seen:
            shown = quoted(name) if isinstance(name, str) else name
            raise InputError(f"{cause} {shown}. {remedy}")
        seen.add(name)


def printable(text: object) -> str:
    """The text with control characters spelled out, so that a terminal cannot act on them."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0]).strip("'"), str(text))


def quoted(text: object, width: int = _NAME_WIDTH) -> str:
    """A user's text for a message: printable, cut to a width, and in quotes."""
    shown = printable(text)
    if len(shown) > width:
        shown = shown[: width - len("...")] + "..."
    return f"'{shown}'"


def listing(names: Iterable[object], most: int = 12) -> str:
    """The first few names for a message, with a count of the rest."""
    names = list(names)
    shown = ", ".join(printable(name)[:_NAME_WIDTH] for name in names[:most])
    if len(names) > most:
        return f"{shown} and {len(names) - most:,} more"
    return shown


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 bus" or "2,000 buses"."""
    if count == 1:
        return f"{count:,} {noun}"
    ending = "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{ending}"


def did_you_mean(word: str, choices: Iterable[str], likeness: float = 0.6) -> str:
    """A question that offers the nearest choice; empty if none is near.

    `likeness` is the least similarity that counts as near, from 0 to 1, as difflib measures it.
    """
    by_lower_case = {choice.lower(): choice for choice in choices}
    compared = word.lower()[:_COMPARED_WIDTH]
    nearest = difflib.get_close_matches(compared, by_lower_case, n=1, cutoff=likeness)
    if not nearest:
        return ""
    return f"Did you mean {quoted(by_lower_case[nearest[0]])}?"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    distinct = list(dict.fromkeys(choices))
    return did_you_mean(word, distinct) or f"Choose from: {listing(distinct)}."


def table_name(source: object) -> str:
    """What the record of a run calls a table: its file's name without the folder, if it has one."""
    return Path(source).name if isinstance(source, str | os.PathLike) else "DataFrame"


def guard(text: str) -> str:
    """The text for a CSV cell: led by an apostrophe if a spreadsheet would take it as a formula."""
    return f"'{text}" if _NEEDS_GUARD.match(text) else text


def unguard(text: str) -> str:
    """The inverse of `guard`."""
    return text[1:] if _GUARDED.match(text) else text
