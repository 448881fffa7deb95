"""The columns of the tables that describe an auction's grid, and what unused ones must not hold."""

import re

import numpy as np

from ftrjax.io.operators.declared import OPERATORS, is_class
from ftrjax.io.operators.layouts import extras_of, with_operators_headings
from ftrjax.io.outage_tables import LINE_HEADINGS
from ftrjax.io.tabular.columns import key
from ftrjax.io.tabular.headings import ColumnOptions, Headings, NamedTable
from ftrjax.io.tabular.tables import TableSource, read_table
from ftrjax.io.tabular.unused import (
    Check,
    Doubt,
    Unused,
    account_for,
    holds_dates,
    holds_mw,
    holds_reversals,
    misspelt,
)
from ftrjax.rights.calendars import class_key

OPENS = ("outage", "out", "open", "opn", "trip", "disconnect", "remove", "")
CLOSES = ("close", "closed", "cls", "connect", "restore")

_GROUP = ("contingency", "interface", "constraint")
_LINE = LINE_HEADINGS[1:]


def _headings(table: str, ours: dict[str, tuple[str, ...]]) -> Headings:
    names = with_operators_headings(ours, "network")
    return Headings(table=table, names=names, extras=extras_of(OPERATORS, "network"))


CONTINGENCIES = _headings(
    "contingencies", {"name": _GROUP, "line": _LINE, "device": (), "action": ()}
)
INTERFACES = _headings(
    "interfaces",
    {
        "name": _GROUP,
        "line": _LINE,
        "factor": ("weight", "coefficient"),
        "direction": (),
        "limit_mw": ("limit",),
        "reverse_limit_mw": ("reverse_limit",),
    },
)
RATINGS = _headings(
    "ratings",
    {
        "line": (*_LINE, "name"),
        "rating": ("rating_mw", "normal_rating", "limit_mw", "limit", "rate_a"),
        "outage_rating": ("outage_rating_mw", "emergency_rating_mw", "emergency_limit"),
        "class": ("tou", "class_type"),
    },
)
HUBS = _headings(
    "hubs",
    {
        "hub": ("name", "point", "settlement_point", "aggregate"),
        "bus": ("bus_number", "bus_name"),
        "factor": ("participation_factor", "weight"),
    },
)
NETWORK_TABLES = (CONTINGENCIES, INTERFACES, RATINGS, HUBS)


def open_network_table(
    source: TableSource, headings: Headings, needed: tuple[str, ...], options: ColumnOptions | None
) -> NamedTable:
    """The table with its columns named, and none left unread that could change an amount."""
    plain = read_table(source, headings.table, headings.listed)
    table = (options or ColumnOptions()).name_columns(plain, headings)
    for name in needed:
        table.need(name)
    account_for(table, _CHECKS)
    return table


def rows_by_group(table: NamedTable) -> dict[str, np.ndarray]:
    """The rows of each `name`, in the order in which the names first appear."""
    codes, names = table.names(table.need("name"))
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes))
    return dict(zip(names, np.split(order, ends[:-1]), strict=True))


def named_lines(table: NamedTable) -> list[tuple[str, str]]:
    """Each row's line as it is typed, and its place for a message."""
    column = table.need("line")
    return [(name, table.where(row, column)) for row, name in enumerate(table.text(column))]


def _directions(unused: Unused) -> Doubt | None:
    """An outage or a rating is the same whichever way its line is named."""
    if unused.table.headings is not INTERFACES or not holds_reversals(unused):
        return None
    return Doubt("holds directions", {"direction": "says which way each line counts"})


def _limits(unused: Unused) -> Doubt | None:
    about_limits = re.search(
        r"limit|rating|\brate|\bmva\b|\b(ttc|max|min|cap\w*)\b", unused.heading_words
    )
    if not holds_mw(unused) and not (about_limits and unused.is_numeric):
        return None
    if any(unused.agrees_with(name) for name in ("limit_mw", "rating", "outage_rating")):
        return None
    if unused.table.headings is INTERFACES:
        return Doubt("holds limits", {"reverse_limit_mw": "is the limit in the other direction"})
    if unused.table.headings is RATINGS:
        meanings = {"rating": "holds in the intact grid", "outage_rating": "holds after an outage"}
        lacking = {name: meanings[name] for name in meanings if name not in unused.table.named}
        return Doubt("holds ratings", lacking or meanings)
    return None


def _factors(unused: Unused) -> Doubt | None:
    table = unused.table
    if table.headings is not INTERFACES or "factor" in table.named or not unused.is_numeric:
        return None
    if re.search(r"factor|weight|coef|multipl|share|sign", unused.heading_words):
        return Doubt("may hold factors", {"factor": "weighs each line's flow"})
    return None


def _actions(unused: Unused) -> Doubt | None:
    words = set(map(key, unused.words))
    if (
        unused.table.headings is CONTINGENCIES
        and words & set(CLOSES)
        and words <= {*OPENS, *CLOSES}
    ):
        return Doubt("says that lines are closed", {"action": "is what happens to each line"})
    return None


def _groups(unused: Unused) -> Doubt | None:
    is_a_name = unused.table.headings.name_of(unused.heading) == "name"
    if not is_a_name:
        return None
    ours, _ = unused.table.codes(unused.column, required=False)
    theirs, _ = unused.table.codes(unused.table.need("name"), required=False)
    if np.array_equal(ours, theirs):
        return None
    return Doubt("groups the rows in another way", {"name": "says which rows belong together"})


def _hours(unused: Unused) -> Doubt | None:
    """The grid is the same in all hours, so rows for different ones would be added up."""
    if holds_dates(unused) and len(unused.words) > 1:
        return Doubt("holds dates, and every row is taken to hold in all hours")
    classes = {class_key(word) for word in unused.words}
    if len(classes) > 1 and unused.holds(is_class):
        readings = (
            {"class": "says when each rating holds"} if unused.table.headings is RATINGS else {}
        )
        return Doubt("holds classes, and every row is taken to hold in all hours", readings)
    return None


_CHECKS: list[Check] = [
    _directions,
    _limits,
    _factors,
    _actions,
    _groups,
    _hours,
    misspelt(["factor", "direction", "reverse_limit_mw", "rating", "outage_rating"]),
]
