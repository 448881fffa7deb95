"""Rights pay day-ahead prices. A heading, a column, a title or a file's name may show others."""

import re
from typing import NoReturn

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.names import counted, quoted, spaced
from ftrjax.io.tabular.columns import Table, as_text, is_text

_REAL_TIME = re.compile(
    r"real[ -]?time|(?<![a-z])(rt|rtm|rtd|rtpd|rtbm|rtl?b?mps?|rtspp|hasp|fmm|sced)(?![a-z])"
    r"|(?<![a-z\d])(5|15|five|fifteen)[ -]?min"
)
_DAY_AHEAD = re.compile(r"day[ -]?ahead|(?<![a-z])(da|dam|dam?l?b?mps?|damspp|ifm)(?![a-z])")
_ABOUT_PRICE = re.compile(r"price|lb?mp|spp|congestion|mcc")
_QUARTER_HOURS = "DeliveryInterval"  # ERCOT numbers them in its real-time files alone
_SAMPLED_ROWS = 100


def day_ahead_rows(table: Table, price_column: int | None, skip: list[int]) -> np.ndarray | None:
    """Which rows are day-ahead ones, if others are not. A table without any is refused.

    The nearest evidence stands: the heading of the prices, then a column other than those to
    `skip`, then the titles, and last the file's name.
    """
    if table.find(_QUARTER_HOURS) is not None:
        _refuse(table, f"its column {quoted(_QUARTER_HOURS)}")
    # Without a known column of prices, any heading of a price may tell.
    headings = [h for h in table.headers if _ABOUT_PRICE.search(h.lower())]
    if price_column is not None:
        headings = [table.headers[price_column]]
    if _shows_day_ahead(table, headings, "its heading"):
        return None
    for column in range(len(table.headers)):
        if column not in skip and _names_markets(table, column):
            return _rows_of_day_ahead(table, column)
    file_name = re.split(r"[/\\]", table.name.partition(", sheet ")[0])[-1]
    if not _shows_day_ahead(table, list(table.titles), "its title"):
        _shows_day_ahead(table, [file_name], "its name", " If they are not, rename the file.")
    return None


def _shows_day_ahead(table: Table, texts: list[str], place: str, remedy: str = "") -> bool:
    """Whether any of the texts says so. If they speak of real time alone, the table is refused."""
    if any(_DAY_AHEAD.search(spaced(text)) and not _says_real_time(text) for text in texts):
        return True
    for text in texts:
        if _says_real_time(text) and not _DAY_AHEAD.search(spaced(text)):
            _refuse(table, f"{place} {quoted(text)}", remedy)
    return False


def _says_real_time(text: str) -> bool:
    return bool(_REAL_TIME.search(spaced(text)))


def _names_markets(table: Table, column: int) -> bool:
    """Whether a column's first and last cells all name the day-ahead or a real-time market."""
    cells = table.columns[column]
    if not is_text(cells):
        return False
    for sample in (cells[:1], cells[:_SAMPLED_ROWS], cells[-_SAMPLED_ROWS:]):
        words = {spaced(word) for word in as_text(sample).to_pylist()}
        if not all(_REAL_TIME.search(word) or _DAY_AHEAD.search(word) for word in words):
            return False
    return True


def _rows_of_day_ahead(table: Table, column: int) -> np.ndarray | None:
    codes, words = table.codes(column, required=False)
    is_real_time = np.array([_says_real_time(word) for word in words])[codes]
    if is_real_time.all():
        _refuse(table, f"its column {quoted(table.headers[column])}")
    if not is_real_time.any():
        return None
    warn(
        f"{table.name}: left out {counted(int(is_real_time.sum()), 'row')} of real-time prices, "
        f"as {quoted(table.headers[column])} marks them."
    )
    return ~is_real_time


def _refuse(table: Table, evidence: str, remedy: str = "") -> NoReturn:
    raise InputError(
        f"{table.name}: these are real-time prices, as {evidence} shows. Rights pay day-ahead "
        f"ones: give those.{remedy}"
    )
