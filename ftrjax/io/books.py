"""Bid books and holdings, in our words or in ERCOT's and PJM's. Shapes: R rows, P places."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.columns import Table, key
from ftrjax.io.limits import MAX_BIDS, require_count, require_memory
from ftrjax.io.names import listing, quoted
from ftrjax.io.places import Places
from ftrjax.io.studies import StudyInput
from ftrjax.io.tables import TableSource, read_table

ALL = "all"  # as a period or a class: take every row, mixed or not
IS_OPTION = {"obligation": False, "obl": False, "option": True, "opt": True}

_IS_SELL = {"buy": False, "sell": True, "b": False, "s": True, "sale": True, "": False}
_SALE_WORDS = {"sell", "sale"}
_BIDDER = ("bidder", "holder", "player", "AccountHolder", "participant")
_SOURCE = ("source", "source_pnode_name", "source_node", "from_bus", "from")
_SINK = ("sink", "sink_pnode_name", "sink_node", "to_bus", "to")
_TYPE = ("type", "HedgeType")
_SIDE = ("side", "BidType", "trade_type", "buy_sell", "buy/sell")
_MW = ("mw", "quoted_mw", "quantity")
_BID = ("bid", "BidPricePerMWH", "quoted_price", "bid_price", "price")
_PRICE = ("price", "ShadowPricePerMWH")
_PERIOD = ("market_name", "period", "period_type", "month", "StartDate", "EndDate")
_TIME_OF_USE = ("TimeOfUse", "class_type", "tou", "class")
_HEADINGS = (*_BIDDER, *_SOURCE, *_SINK, *_TYPE, *_SIDE, *_MW, *_BID)


@dataclass(frozen=True, eq=False)
class Rights:
    """Rights bid for or held, in the order of the table's rows."""

    name: str
    frame: pd.DataFrame  # bidder, source, sink, type, mw, bid (of a book), side; then the rest
    places: np.ndarray  # [P, B] weights of each bus or hub that the table names
    source: np.ndarray  # [R] row of `places`
    sink: np.ndarray  # [R]
    is_option: np.ndarray  # [R] bool
    is_sell: np.ndarray  # [R] bool
    mw: np.ndarray  # [R] never negative; a sale counts against a holding
    price: np.ndarray | None  # [R] $/MWh: the bid, or what a holding cost if the table says
    sha256: str


def read_bids(
    source: TableSource,
    inputs: StudyInput,
    *,
    hours: float | None = None,
    period: str | None = None,
    time_of_use: str | None = None,
) -> Rights:
    """A bid book for one auction.

    `hours` turns prices for a whole period (PJM's `quoted_price`) into $/MWh. `period` and
    `time_of_use` choose the rows of a book that mixes them; `"all"` takes every row.
    """
    table = _one_auction(read_table(source, "bids", _HEADINGS, "awards"), period, time_of_use)
    for option, wanted, names in (
        ("--period", period, _PERIOD),
        ("--time-of-use", time_of_use, _TIME_OF_USE),
    ):
        if wanted is not None and key(wanted) != ALL and table.find(*names) is None:
            message = (
                f"{option} has no effect on it, for want of a column such as {listing(names)}."
            )
            warnings.warn(f"{table.name}: {message}", InputWarning, stacklevel=2)
    bid_column = table.require(*_BID)
    bid = table.numbers(bid_column) / _hours(table, bid_column, hours)
    mw_column = table.require(*_MW)
    mw = table.numbers(mw_column)
    table.refuse(mw < 0, mw_column, "is negative. To sell, write 'sell' in a column `side`.")
    return _rights(table, inputs, mw, bid, "bid", {bid_column, mw_column})


def read_holdings(
    source: TableSource,
    inputs: StudyInput,
    *,
    period: str | None = None,
    time_of_use: str | None = None,
) -> Rights:
    """Rights already held. An `awards` table serves, through its `award_mw` and `side`."""
    table = _one_auction(read_table(source, "awards", _HEADINGS), period, time_of_use)
    awarded = table.find("award_mw", "cleared_mw")
    mw_column = table.require(*_MW) if awarded is None else awarded
    mw = table.numbers(mw_column)
    table.refuse(mw < 0, mw_column, "is negative. For a sale, write 'sell' in a column `side`.")
    paid = table.find(*_PRICE)
    price = None if paid is None else table.numbers(paid)
    return _rights(table, inputs, mw, price, "price", {mw_column, paid})


def _one_auction(table: Table, period: str | None, time_of_use: str | None) -> Table:
    require_count(len(table), MAX_BIDS, table.name, "rows", "Split it by period or class.")
    table = _select(table, _PERIOD, period, "--period", "periods")
    return _select(table, _TIME_OF_USE, time_of_use, "--time-of-use", "time-of-use classes")


def _select(
    table: Table, names: tuple[str, ...], wanted: str | None, option: str, things: str
) -> Table:
    """The rows of one period or class. Any of the columns that describe it may name it."""
    columns = [column for column in map(table.find, names) if column is not None]
    if not columns or (wanted is not None and key(wanted) == ALL):
        return table
    parts = pd.DataFrame({column: table.text(column, required=False) for column in columns})
    group = parts.map(key).groupby(columns, sort=False).ngroup().to_numpy()
    first = np.unique(group, return_index=True)[1]
    distinct = parts.iloc[first].to_numpy().tolist()
    labels = [" ".join(words) for words in distinct]
    chosen = [k for k, label in enumerate(labels) if wanted is None or key(label) == key(wanted)]
    chosen = chosen or [
        k for k, words in enumerate(distinct) if key(str(wanted)) in map(key, words)
    ]
    if len(chosen) != 1:
        cause = (
            f"it mixes {things}"
            if wanted is None
            else f"{quoted(wanted)} is not one of its {things}"
        )
        found = (
            quoted(label) if label.strip() else f"none in row {row}"
            for label, row in zip(labels, table.rows[first], strict=True)
        )
        raise InputError(
            f"{table.name}: {cause}: {listing(found)}. Choose one with {option}, or "
            f"take them together with {option} {ALL}."
        )
    return table.select(group == chosen[0])


def _hours(table: Table, bid_column: int, hours: float | None) -> np.ndarray | float:
    """What to divide the bids by to get $/MWh."""
    heading = quoted(table.headers[bid_column])
    if key(table.headers[bid_column]) != key("quoted_price"):
        if hours is not None:
            raise InputError(f"{table.name}: {heading} is in $/MWh already. Leave out --hours.")
        return 1.0
    if hours is not None:
        if not 1e-3 <= hours < np.inf:
            raise InputError(f"--hours is {hours:g}. Give the period's hours, a number above 0.")
        return hours
    column = table.find("hours")
    if column is None:
        raise InputError(
            f"{table.name}: {heading} is in $/MW for the whole period. Give the hours of the "
            "period and class with --hours, or in a column `hours`."
        )
    return table.at_least(1e-3, column)


def _rights(
    table: Table,
    inputs: StudyInput,
    mw: np.ndarray,
    price: np.ndarray | None,
    price_heading: str,
    used: set[int | None],
) -> Rights:
    bidder, side, kind = table.find(*_BIDDER), table.find(*_SIDE), table.require(*_TYPE)
    ends = table.require(*_SOURCE), table.require(*_SINK)
    is_option = table.choice(kind, IS_OPTION)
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
    names = np.stack([_place_names(table, column) for column in ends])
    places, (source, sink) = _locate(table, inputs, names, ends)
    columns = {
        "bidder": "unnamed" if bidder is None else _bidders(table, bidder),
        "source": names[0],
        "sink": names[1],
        "type": np.where(is_option, "option", "obligation"),
        "mw": mw,
        **({} if price is None else {price_heading: price}),
        "side": np.where(is_sell, "sell", "buy"),
    }
    frame = pd.DataFrame(columns | {k: v for k, v in rest.items() if k not in columns})
    return Rights(
        table.name, frame, places, source, sink, is_option, is_sell, mw, price, table.sha256
    )


def _bidders(table: Table, column: int) -> np.ndarray:
    codes, names = table.names(column, required=False)
    return np.array(names, object)[codes]


def _place_names(table: Table, column: int) -> np.ndarray:
    codes, names = table.codes(column)
    return np.array([re.sub(r"^(\d+)\.0+$", r"\1", name) for name in names], object)[codes]


def _locate(
    table: Table, inputs: StudyInput, names: np.ndarray, ends: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The weights [P, B] of the distinct names [2, R], and [2, R] each name's place among them."""
    codes, distinct = pd.factorize(names.T.ravel())
    size = len(inputs.bus_numbers)
    require_memory(16 * len(distinct) * size, f"{table.name}: its sources and sinks", "Split it.")
    lookup = Places(inputs.bus_numbers, inputs.grid, inputs.hubs)
    weights, islands = [], []
    for name, first in zip(distinct, np.unique(codes, return_index=True)[1], strict=True):
        where = table.where(first // 2, ends[first % 2])
        weights.append(lookup.weights(name, where))
        islands.append(lookup.island(weights[-1], where))
    places = codes.reshape(-1, 2).T
    source_island, sink_island = np.array(islands)[places]
    table.refuse(
        source_island != sink_island,
        ends[1],
        "is not connected to the row's source, so no power can flow between them. Remove the row.",
    )
    return np.array(weights), places
