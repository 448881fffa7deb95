"""The columns of bids, holdings and awards, in our words or an operator's. Shapes: R rows."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.limits import MAX_BIDS, require_count
from ftrjax.io.names import quoted
from ftrjax.io.tabular.columns import Table, key
from ftrjax.io.tabular.tables import TableSource, read_table

IS_OPTION = {"obligation": False, "obl": False, "option": True, "opt": True}
SOURCE = ("source", "source_pnode_name", "source_node", "source_location_name", "from_bus", "from")
SINK = ("sink", "sink_pnode_name", "sink_node", "sink_location_name", "to_bus", "to")
MW = ("mw", "quoted_mw", "quantity")
BID = ("bid", "BidPricePerMWH", "quoted_price", "bid_price", "price")
PRICE = ("price", "ShadowPricePerMWH")

_IS_SELL = {"buy": False, "sell": True, "b": False, "s": True, "sale": True, "": False}
_IS_SELL |= {"SelfScheduled": False}  # PJM's, for an auction revenue right taken as an FTR
_SALE_WORDS = {"sell", "sale"}
_BIDDER = (
    *("bidder", "holder", "player", "AccountHolder", "participant", "MarketParticipant"),
    *("participant_name", "customer_name", "asset_owner", "owner", "company"),
)
_TYPE = ("type", "HedgeType")
_SIDE = ("side", "BidType", "trade_type", "buy_sell", "buy/sell")
_AWARDED = ("award_mw", "cleared_mw", "award_ftr_mw")
_HEADINGS = (*_BIDDER, *SOURCE, *SINK, *_TYPE, *_SIDE, *MW, *BID)


class Rows(NamedTuple):
    """What a table says of its rights, before any grid or price is looked up."""

    frame: pd.DataFrame  # bidder, source, sink, type, mw, a price, side; then the other columns
    ends: tuple[int, int]  # the table's columns of the sources and the sinks
    is_option: np.ndarray  # [R] bool
    is_sell: np.ndarray  # [R] bool


def open_rights(source: TableSource, kind: str, stand_in: str | None = None) -> Table:
    table = read_table(source, kind, _HEADINGS, stand_in)
    require_count(len(table), MAX_BIDS, table.name, "rows", "Split it by period or class.")
    if (column := _type_and_side(table)[0]) is not None:
        table.codes(column)  # a row of totals has no type, and is named as such here
    return table


def _type_and_side(table: Table) -> tuple[int | None, int | None]:
    """In MISO's files the column `Type` says buy or sell. ISO-NE sells obligations alone."""
    side, hedge = table.find(*_SIDE), table.find("HedgeType")
    if table.find(*_TYPE) is None and table.find("award_ftr_mw") is not None:
        return None, side
    kind = table.require(*_TYPE)
    words = set(map(key, table.codes(kind, required=False)[1]))
    if hedge is not None and side is None and words <= _IS_SELL.keys() and kind != hedge:
        return hedge, kind
    return kind, side


def _is_option(table: Table) -> np.ndarray:
    kind = _type_and_side(table)[0]
    return np.zeros(len(table), bool) if kind is None else table.choice(kind, IS_OPTION)


def held_mw(table: Table) -> tuple[np.ndarray, int]:
    """[R] MW awarded or held, and their column."""
    awarded = table.find(*_AWARDED)
    column = table.require(*MW) if awarded is None else awarded
    mw = table.numbers(column)
    table.refuse(mw < 0, column, "is negative. For a sale, write 'sell' in a column `side`.")
    return mw, column


def period_prices(table: Table) -> tuple[np.ndarray, int] | None:
    """[R] $/MW for the whole period, as PJM, ISO-NE and MISO give prices; and a column of them."""
    both = table.find("award_ftr_price")
    if both is None and table.find("MarketParticipant") is not None:
        both = table.find("ClearingPrice")
    if both is not None:
        return table.numbers(both), both
    if table.find("obligation_mcp", "option_mcp") is None:
        return None
    is_option, price = _is_option(table), np.zeros(len(table))
    for rows, name in ((~is_option, "Obligation"), (is_option, "Option")):
        if rows.any():
            column = table.require(f"{name} MCP")
            price[rows] = table.select(rows).numbers(column)
    return price, column


def read_rows(table: Table, figures: dict[str, np.ndarray], used: set[int | None]) -> Rows:
    """`figures` are the MW and any price, which were read from the columns `used`."""
    bidder, (kind, side) = table.find(*_BIDDER), _type_and_side(table)
    ends = table.require(*SOURCE), table.require(*SINK)
    is_option = _is_option(table)
    is_sell = np.zeros(len(table), bool) if side is None else table.choice(side, _IS_SELL)
    used = used | {bidder, side, kind, *ends}
    rest = {
        table.headers[column]: table.text(column, required=False)
        for column in range(len(table.headers))
        if column not in used and key(table.headers[column]) not in ("awardmw", "price")
    }
    for heading, texts in rest.items():
        words = set(map(key, set(texts))) if side is None else set()
        if words & _SALE_WORDS or words - {""} == {"b", "s"}:
            raise InputError(f"{table.name}: column {quoted(heading)} marks sales. Name it `side`.")
    if bidder is None:
        table.warn_of_near_misses(["bidder"], among=rest)
        for heading in filter(
            re.compile("(?i)holder|participant|owner|customer|trader").search, rest
        ):
            warn(
                f"{table.name}: all rows count as one bidder's. If {quoted(heading)} names the"
                " bidders, call it `bidder`."
            )
    source, sink = (point_names(table, column) for column in ends)
    columns = {
        "bidder": "unnamed" if bidder is None else _bidders(table, bidder),
        "source": source,
        "sink": sink,
        "type": np.where(is_option, "option", "obligation"),
        **figures,
        "side": np.where(is_sell, "sell", "buy"),
    }
    frame = pd.DataFrame(columns | {k: v for k, v in rest.items() if k not in columns})
    return Rows(frame, ends, is_option, is_sell)


def _bidders(table: Table, column: int) -> np.ndarray:
    codes, names = table.names(column, required=False)
    return np.array(names, object)[codes]


def point_names(table: Table, column: int, *, required: bool = True) -> np.ndarray:
    """[R] a column's names, with whole numbers that a spreadsheet gave decimals restored."""
    codes, names = table.codes(column, required=required)
    return np.array([re.sub(r"^(\d+)\.0+$", r"\1", name) for name in names], object)[codes]
