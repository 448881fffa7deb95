"""What the rows of bids, holdings and awards say of their rights. Shapes: R rows."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import warn
from ftrjax.io.books.columns import has_period_price
from ftrjax.io.books.words import IS_OPTION, IS_SELL
from ftrjax.io.names import counted, plain_number, quoted
from ftrjax.io.tabular.columns import Table, key
from ftrjax.io.tabular.headings import IGNORED, NamedTable
from ftrjax.io.tabular.zones import split_zone

# The columns that `Rows.frame` holds under our names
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


class Rows(NamedTuple):
    """What a table says of its rights, before any grid or price is looked up."""

    frame: pd.DataFrame  # bidder, source, sink, type, mw, a price, side; then the other columns
    is_option: np.ndarray  # [R] bool
    is_sell: np.ndarray  # [R] bool


def read_rows(table: NamedTable, figures: dict[str, np.ndarray]) -> Rows:
    """`figures` are the MW and any price, by the heading that they are to have."""
    is_option = _is_option(table)
    side = table.get("side")
    is_sell = np.zeros(len(table), bool) if side is None else table.choice(side, IS_SELL)
    columns = {
        "bidder": _bidders(table),
        "source": point_names(table, table.need("source")),
        "sink": point_names(table, table.need("sink")),
        "type": np.where(is_option, "option", "obligation"),
        **figures,
        "side": np.where(is_sell, "sell", "buy"),
    }
    frame = pd.DataFrame(columns | _other_columns(table, list(columns)))
    return Rows(frame, is_option, is_sell)


def read_mw(table: NamedTable) -> np.ndarray:
    """[R] MW bid for, awarded or held."""
    column = table.need("award_mw" if "award_mw" in table.named else "mw")
    mw = table.numbers(column)
    table.refuse(mw < 0, column, "is negative. For a sale, write 'sell' in a column `side`.")
    return mw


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


def point_names(table: Table, column: int, *, required: bool = True) -> np.ndarray:
    """[R] a column's names, with whole numbers that a spreadsheet rewrote restored."""
    codes, names = table.codes(column, required=required)
    return np.array([plain_number(name) for name in names], object)[codes]


def _is_option(table: NamedTable) -> np.ndarray:
    column = table.get("type")
    return np.zeros(len(table), bool) if column is None else table.choice(column, IS_OPTION)


def _bidders(table: NamedTable) -> np.ndarray | str:
    if (column := table.get("bidder")) is not None:
        codes, names = table.names(column, required=False)
        return np.array(names, object)[codes]
    for heading in (table.headers[column] for column in table.unused()):
        if _NAMES_HOLDERS.search(heading):
            warn(
                f"{table.name}: all rows count as one bidder's. If {quoted(heading)} names the "
                f"bidders, {table.options.how_to_read('bidder', heading, table.headings)}."
            )
    return "unnamed"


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
