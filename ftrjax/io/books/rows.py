"""What the rows of bids, holdings and awards say of their rights. Shapes: R rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ftrjax.errors import warn
from ftrjax.io.books.columns import has_period_price
from ftrjax.io.books.words import IS_OPTION, IS_SELL
from ftrjax.io.names import counted, plain_number, quoted
from ftrjax.io.tabular.columns import key
from ftrjax.io.tabular.headings import IGNORED, NamedTable
from ftrjax.io.tabular.zones import split_zone
from ftrjax.rights.table import Points, RightsTable

UNNAMED = "unnamed"  # the bidder of a table that names none

# The columns that `RightsTable.frame` holds under our names
_REWRITTEN = (
    "bidder",
    "source",
    "sink",
    "type",
    "side",
    "mw",
    "award_mw",
    "bid",
    "period_bid",
    "price",
)
_NAMES_HOLDERS = re.compile("(?i)holder|participant|owner|customer|trader")


def read_rights(table: NamedTable) -> RightsTable:
    """The rights, as yet without their prices and their terms, which need a calendar."""
    signed_mw = _mw(table)
    mw = np.abs(signed_mw)
    is_option = _is_option(table)
    side = table.get("side")
    is_sell = signed_mw < 0 if side is None else table.choice(side, IS_SELL)
    columns = {
        "bidder": _bidders(table),
        "source": _point_names(table, "source"),
        "sink": _point_names(table, "sink"),
        "type": np.where(is_option, "option", "obligation"),
        "mw": mw,
        "side": np.where(is_sell, "sell", "buy"),
    }
    frame = pd.DataFrame(columns | _other_columns(table, list(columns)))

    # Row by row, so that the points come in the order in which the table first names them.
    names = np.column_stack([columns["source"], columns["sink"]])
    ids = np.column_stack([_point_ids(table, "source_id"), _point_ids(table, "sink_id")])
    point, distinct = pd.MultiIndex.from_arrays([names.ravel(), ids.ravel()]).factorize()
    source, sink = point.reshape(-1, 2).T
    return RightsTable(
        name=table.name,
        frame=frame,
        points=Points(
            names=distinct.get_level_values(0).to_numpy(object),
            ids=distinct.get_level_values(1).to_numpy(object),
        ),
        source=source,
        sink=sink,
        is_option=is_option,
        is_sell=is_sell,
        mw=mw,
        term=np.zeros(len(table), int),
    )


def with_price(rights: RightsTable, price: np.ndarray, heading: str) -> RightsTable:
    """The rights with a price [R] in $/MWh, which results show beside their MW."""
    frame = rights.frame.drop(columns=[name for name in rights.frame if key(name) == heading])
    frame.insert(list(frame).index("mw") + 1, heading, price)
    return replace(rights, frame=frame, price=price)


def price_column(table: NamedTable) -> int | None:
    """A column of its bids, or of the prices paid."""
    names = ("bid", "period_bid", "price", "period_price", "obligation_price", "option_price")
    return next((table.named[name] for name in names if name in table.named), None)


def read_prices_paid(table: NamedTable) -> np.ndarray | None:
    """[R] in the table's own unit, or None if it has none. A blank is NaN, with a warning."""
    if (column := price_column(table)) is None:
        return None
    if "obligation_price" in table.named or "option_price" in table.named:
        is_option = _is_option(table)
        price = np.zeros(len(table))
        for rows, name in ((~is_option, "obligation_price"), (is_option, "option_price")):
            if rows.any():
                price[rows] = table.select(rows).numbers_or_nan(table.need(name))
    else:
        price = table.numbers_or_nan(column)
    if (is_blank := np.isnan(price)).any():
        warn(
            f"{table.where(int(is_blank.argmax()))}: the price is blank in "
            f"{counted(int(is_blank.sum()), 'row')}, whose cost and profit are left empty. For a "
            "right that cost nothing, write 0."
        )
    return price


def note_price_unit(table: NamedTable, hours_from: str = "") -> None:
    """`hours_from` says which hours a price for the whole period was spread over."""
    if has_period_price(table):
        table.notes["price"] = f"$/MW for the whole period, spread over {hours_from}"
    elif price_column(table) is not None:
        table.notes["price"] = "$/MWh"


def _mw(table: NamedTable) -> np.ndarray:
    """[R] MW bid for, awarded or held. Only the positions of `forward` give a sale by its sign."""
    if table.headings.name_of("mw") is None:  # a kind of table whose MW do not matter
        return np.zeros(len(table))
    column = table.need("award_mw" if "award_mw" in table.named else "mw")
    mw = table.numbers(column)
    if table.headers[column] != "award_mw" or "side" in table.named:
        table.refuse(mw < 0, column, "is negative. For a sale, write 'sell' in a column `side`.")
    if table.headers[column] == "award_mw" and "chance" in table.headers:
        warn(
            f"{table.name}: has a row for each type of a player, so each counts for its `chance` of"
            " its MW. For one type alone, keep its rows and drop that column."
        )
        return mw * table.numbers(list(table.headers).index("chance"))
    return mw


def _point_names(table: NamedTable, name: str, required: bool = True) -> np.ndarray:
    """[R] a column's names, with whole numbers that a spreadsheet rewrote restored."""
    codes, names = table.codes(table.need(name), required=required)
    return np.array([plain_number(each) for each in names], object)[codes]


def _point_ids(table: NamedTable, name: str) -> np.ndarray:
    if name not in table.named:
        return np.full(len(table), "", object)
    return _point_names(table, name, required=False)


def _is_option(table: NamedTable) -> np.ndarray:
    column = table.get("type")
    return np.zeros(len(table), bool) if column is None else table.choice(column, IS_OPTION)


def _bidders(table: NamedTable) -> np.ndarray | str:
    if (column := table.get("bidder")) is not None:
        codes, names = table.names(column, required=False)
        return np.array(names, object)[codes]
    if table.headings.table == "auctions":  # who bought does not matter to a price
        return UNNAMED
    for heading in (table.headers[column] for column in table.unused()):
        if _NAMES_HOLDERS.search(heading):
            warn(
                f"{table.name}: all rows count as one bidder's. If {quoted(heading)} names the "
                f"bidders, {table.options.how_to_read('bidder', heading, table.headings)}."
            )
    return UNNAMED


def _other_columns(table: NamedTable, ours: list[str]) -> dict[str, np.ndarray]:
    """The columns to carry on, headed so that the next command reads them as this one did."""
    rewritten = {table.get(name) for name in _REWRITTEN}
    chosen = {table.named[name]: name for name in table.chosen if name in table.named}
    outdated = {"award_mw", "price", *ours}
    others = {}
    for column, heading in enumerate(table.headers):
        if column in rewritten:
            continue
        if column in chosen:
            _, zone = split_zone(heading)
            is_date = chosen[column] in table.headings.with_zone
            heading = f"{chosen[column]} ({zone})" if zone and is_date else chosen[column]
        elif column in table.ignored:
            heading = IGNORED + heading.removeprefix(IGNORED)
        elif key(heading) in map(key, outdated):
            continue
        others[heading] = table.text(column, required=False)
    return others
