"""Users' names as plain text: in messages, in the terminal and in spreadsheets."""

import difflib
import re
from collections.abc import Iterable
from decimal import Decimal

# Control characters, line separators and the marks that reorder text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_ODD_SPACES = str.maketrans("\xa0\u2007\u2009\u202f\u3000", " " * 5, "\u200b\u2060\ufeff")
# What a spreadsheet would evaluate, after any apostrophes; a plain number is harmless.
_FORMULA = r"(?![-+]?\d+\.?\d*(?:[eE][-+]?\d+)?\Z)(?:[\t\r\n]|\s*[=+\-@])"
_NEEDS_GUARD = re.compile(f"'*{_FORMULA}")
_GUARDED = re.compile(f"'+{_FORMULA}")
_WORD_BREAK = re.compile(r"_|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_SPREADSHEET_NUMBER = re.compile(r"\d+\.0+|\d(?:[.,]\d+)?[eE]\+\d\d?")


def printable(text: object) -> str:
    """The text with control characters spelled out, so that a terminal cannot act on them."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def plain_spaces(name: str) -> str:
    """The name as it looks: no-break and other wide spaces as plain ones, invisible ones gone."""
    return name.translate(_ODD_SPACES)


def quoted(text: object, width: int = 60) -> str:
    """A user's text for a message: printable, cut to a width, and in quotes."""
    shown = printable(text)
    return f"'{shown if len(shown) <= width else shown[: width - 3] + '...'}'"


def listing(names: Iterable[object], most: int = 12) -> str:
    """The first few names for a message, with a count of the rest."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(printable(name)[:60] for name in names[:most]) + rest


def counted(count: int, noun: str) -> str:
    """Such as "1 bus" and "2,000 buses"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def folded(name: str) -> str:
    """What is left of a name without its letter case and spacing."""
    return " ".join(plain_spaces(name).casefold().split())


def spaced(heading: str) -> str:
    """A heading as words in lower case: `GMTIntervalEnd` and `gmt_interval_end` are alike."""
    heading = _WORD_BREAK.sub(" ", heading.replace("MWh", "MWH"))
    return folded(heading)


def plain_number(name: str) -> str:
    """The name, or the whole number that a spreadsheet wrote as `101.0` or `1.01E+02`."""
    if not _SPREADSHEET_NUMBER.fullmatch(name):
        return name
    number = Decimal(name.replace(",", "."))
    if "e" not in name.lower():
        return name.partition(".")[0]  # with any leading zeros
    return str(int(number)) if number == int(number) else name


def rows_by_name(names: Iterable[str]) -> dict[str, list[int]]:
    """The places of each name that is not empty, by its `folded` form."""
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        if name:
            rows.setdefault(folded(name), []).append(row)
    return rows


def did_you_mean(word: str, choices: Iterable[str], likeness: float = 0.6) -> str:
    """A question that offers the nearest choice; empty if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower()[:100], by_lower, n=1, cutoff=likeness)
    return f"Did you mean {quoted(by_lower[nearest[0]])}?" if nearest else ""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    choices = list(dict.fromkeys(choices))
    return did_you_mean(word, choices) or f"Choose from: {listing(choices)}."


def guard(text: str) -> str:
    """The text for a CSV cell: led by an apostrophe if a spreadsheet would take it as a formula."""
    return f"'{text}" if _NEEDS_GUARD.match(text) else text


def unguard(text: str) -> str:
    """The inverse of `guard`."""
    return text[1:] if _GUARDED.match(text) else text
