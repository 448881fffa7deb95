"""Bid books and holdings, in our words or an operator's. Shapes: R rows, P points, A blocks."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.books.hours import Blocks, Term, Terms, cut_into_blocks
from ftrjax.io.books.selection import Selection
from ftrjax.io.limits import MAX_BIDS, require_count, require_memory
from ftrjax.io.names import counted, listing, quoted
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.studies import StudyInput
from ftrjax.io.tabular.columns import Table, key
from ftrjax.io.tabular.tables import TableSource, read_table

IS_OPTION = {"obligation": False, "obl": False, "option": True, "opt": True}

_IS_SELL = {"buy": False, "sell": True, "b": False, "s": True, "sale": True, "": False}
_SALE_WORDS = {"sell", "sale"}
_BIDDER = (
    *("bidder", "holder", "player", "AccountHolder", "participant", "MarketParticipant"),
    *("participant_name", "customer_name", "asset_owner", "owner", "company"),
)
_SOURCE = ("source", "source_pnode_name", "source_node", "from_bus", "from")
_SINK = ("sink", "sink_pnode_name", "sink_node", "to_bus", "to")
_TYPE = ("type", "HedgeType")
_SIDE = ("side", "BidType", "trade_type", "buy_sell", "buy/sell")
_MW = ("mw", "quoted_mw", "quantity")
_BID = ("bid", "BidPricePerMWH", "quoted_price", "bid_price", "price")
_PRICE = ("price", "ShadowPricePerMWH")
_HEADINGS = (*_BIDDER, *_SOURCE, *_SINK, *_TYPE, *_SIDE, *_MW, *_BID)


@dataclass(frozen=True, eq=False)
class RightsTable:
    """RightsTable bid for or held, in the order of the table's rows."""

    name: str
    frame: pd.DataFrame  # bidder, source, sink, type, mw, bid (of a book), side; then the rest
    nodes: np.ndarray  # [P, B] weights of each bus or hub that the table names
    source: np.ndarray  # [R] row of `nodes`
    sink: np.ndarray  # [R]
    is_option: np.ndarray  # [R] bool
    is_sell: np.ndarray  # [R] bool
    mw: np.ndarray  # [R] never negative; a sale counts against a holding
    price: np.ndarray | None  # [R] $/MWh: the bid, or what a holding cost if the table says
    sha256: str

    @property
    def signed_mw(self) -> np.ndarray:
        return np.where(self.is_sell, -self.mw, self.mw)


class Auction(NamedTuple):
    """The bids to clear, and the earlier rights that cover any of their hours."""

    book: RightsTable
    held: RightsTable | None
    blocks: Blocks  # with a row of `covers` for each bid, then for each holding
    has_dates: bool  # whether the blocks' hours are the calendar's own
    left_out: dict[str, int]  # rows of "bids" and of "holdings" that are for other hours
    hashes: dict[str, str]


def read_auction(
    bids: TableSource,
    holdings: TableSource | None,
    inputs: StudyInput,
    *,
    hours: float | None = None,
    period: str | None = None,
    time_of_use: str | None = None,
    market: str | None = None,
) -> Auction:
    """A bid book and the holdings that overlap it. The keywords are the options of `clear`."""
    tables = {"bids": _open(bids, "bids", "awards")}
    if holdings is not None:
        tables["holdings"] = _open(holdings, "awards")
    selection = Selection(list(tables.values()), period, time_of_use, market)
    offered = selection.bids(selection.terms(tables["bids"]))
    table, held, index = offered.table, None, offered.index
    blocks = cut_into_blocks(offered.distinct, selection.market)
    if holdings is not None:
        earlier, blocks = selection.holdings(selection.terms(tables["holdings"]), offered.distinct)
        if len(earlier.table):
            held = _holdings(earlier.table, inputs, None)
            index = np.r_[index, len(offered.distinct) + earlier.index]

    bid_column, mw_column = table.require(*_BID), table.require(*_MW)
    bid, mw = table.numbers(bid_column), table.numbers(mw_column)
    table.refuse(mw < 0, mw_column, "is negative. To sell, write 'sell' in a column `side`.")
    if key(table.headers[bid_column]) == key("quoted_price"):
        bid = bid / _period_hours(table, selection, hours)
        if np.isnan(bid).any():
            raise InputError(_needs_hours(table, bid_column))
    else:
        _refuse_hours(table, bid_column, hours)
    return Auction(
        _rights(table, inputs, mw, bid, "bid", {bid_column, mw_column}),
        held,
        blocks._replace(covers=blocks.covers[index]),
        not np.isnan(selection.hours(offered)).any(),
        selection.left_out,
        {kind: each.sha256 for kind, each in tables.items()},
    )


class Portfolio(NamedTuple):
    """The rights that cover the hours to be settled."""

    rights: RightsTable  # each one's MW is its mean over those hours
    hours: str  # their name, if the table has periods or classes
    left_out: int  # rows that are for other hours


def read_portfolio(
    source: TableSource,
    inputs: StudyInput,
    *,
    hours: float | None = None,
    period: str | None = None,
    time_of_use: str | None = None,
    market: str | None = None,
) -> Portfolio:
    """RightsTable held. An `awards` table serves, through its `award_mw` and `side`."""
    table = _open(source, "awards")
    selection = Selection([table], period, time_of_use, market)
    held, blocks = selection.holdings(selection.terms(table), [Term()])
    if not len(held.table):
        raise InputError(
            f"{table.name}: no row covers those hours. Check --period and --time-of-use."
        )
    rights = _holdings(held.table, inputs, _prices_paid(held, selection, hours))
    share = (blocks.covers[1:] @ blocks.hours / blocks.hours.sum())[held.index]
    if partial := int(np.sum(share < 1)):
        warn(
            f"{table.name}: {counted(partial, 'row')} for only some of the hours chosen. Each"
            " counts for its share of them, an ordinary year's if it has no dates, which keeps the"
            " means but blurs the risk. Choose a narrower --period or --time-of-use."
        )
    rights = replace(rights, mw=rights.mw * share)
    return Portfolio(rights, listing(filter(None, blocks.names), 4), selection.left_out["holdings"])


def _open(source: TableSource, kind: str, stand_in: str | None = None) -> Table:
    table = read_table(source, kind, _HEADINGS, stand_in)
    require_count(len(table), MAX_BIDS, table.name, "rows", "Split it by period or class.")
    table.codes(_type_and_side(table)[0])  # a row of totals has no type, and is named as such here
    return table


def _type_and_side(table: Table) -> tuple[int, int | None]:
    """In MISO's files, the column `Type` says buy or sell."""
    kind, side, hedge = table.require(*_TYPE), table.find(*_SIDE), table.find("HedgeType")
    words = set(map(key, table.codes(kind, required=False)[1]))
    if hedge is not None and side is None and words <= _IS_SELL.keys() and kind != hedge:
        return hedge, kind
    return kind, side


def _holdings(table: Table, inputs: StudyInput, price: np.ndarray | None) -> RightsTable:
    awarded = table.find("award_mw", "cleared_mw")
    mw_column = table.require(*_MW) if awarded is None else awarded
    mw = table.numbers(mw_column)
    table.refuse(mw < 0, mw_column, "is negative. For a sale, write 'sell' in a column `side`.")
    return _rights(table, inputs, mw, price, "price", {mw_column, table.find(*_PRICE)})


def _prices_paid(held: Terms, selection: Selection, hours: float | None) -> np.ndarray | None:
    """[R] $/MWh, NaN if the hours are unknown. MISO and PJM give $/MW for the whole period."""
    table = held.table
    if (paid := table.find(*_PRICE)) is not None:
        _refuse_hours(table, paid, hours)
        return table.numbers(paid)
    is_miso = table.find("MarketParticipant") is not None
    both = table.find("ClearingPrice") if is_miso else None
    columns = [
        table.find(name) if both is None else both for name in ("obligation_mcp", "option_mcp")
    ]
    if columns == [None, None]:
        unused = ", and --hours has no effect" * (hours is not None)
        warn(f"{table.name}: has no column `price`, so profits are those of free rights{unused}.")
        return None
    is_option, price = table.choice(_type_and_side(table)[0], IS_OPTION), np.zeros(len(table))
    for rows, column, name in zip(
        (~is_option, is_option), columns, ("Obligation", "Option"), strict=True
    ):
        if rows.any():
            paid = table.require(f"{name} MCP") if column is None else column
            price[rows] = table.select(rows).numbers(paid)
    price = price / _period_hours(table, selection, hours)
    if np.isnan(price).any():
        warn(f"{_needs_hours(table, paid or 0)} Until then, costs and profits are left empty.")
    return price


def _period_hours(table: Table, selection: Selection, hours: float | None) -> np.ndarray | float:
    """What turns prices for a whole period into $/MWh: the option, a column, or the calendar."""
    terms = selection.terms(table)
    if hours is None:
        column = table.find("hours")
        return selection.hours(terms) if column is None else table.at_least(1e-3, column)
    if not 1e-3 <= hours < np.inf:
        raise InputError(f"--hours is {hours:g}. Give the period's hours, a number above 0.")
    covers = cut_into_blocks(terms.distinct, selection.market).covers
    if not covers.all():
        names = listing(dict.fromkeys(term.name for term in terms.distinct), 6)
        warn(
            f"{table.name}: --hours {hours:g} is taken for all of {names}. If their hours differ, "
            "give a column `hours`, or a StartDate and an EndDate."
        )
    return hours


def _needs_hours(table: Table, column: int) -> str:
    return (
        f"{table.name}: {quoted(table.headers[column])} is in $/MW for the whole period. Give the "
        "hours of the period and class with --hours or in a column `hours`, or give each row a "
        "class, a StartDate and an EndDate."
    )


def _refuse_hours(table: Table, column: int, hours: float | None) -> None:
    if hours is not None:
        heading = quoted(table.headers[column])
        raise InputError(f"{table.name}: {heading} is in $/MWh already. Leave out --hours.")


def _rights(
    table: Table,
    inputs: StudyInput,
    mw: np.ndarray,
    price: np.ndarray | None,
    price_heading: str,
    used: set[int | None],
) -> RightsTable:
    bidder, (kind, side) = table.find(*_BIDDER), _type_and_side(table)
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
        for heading in filter(
            re.compile("(?i)holder|participant|owner|customer|trader").search, rest
        ):
            warn(
                f"{table.name}: all rows count as one bidder's. If {quoted(heading)} names the"
                " bidders, call it `bidder`."
            )
    names = np.stack([_place_names(table, column) for column in ends])
    nodes, (source, sink) = _locate(table, inputs, names, ends)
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
    return RightsTable(
        table.name, frame, nodes, source, sink, is_option, is_sell, mw, price, table.sha256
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
    lookup = PricingNodes(inputs.case, inputs.grid, inputs.hubs)
    firsts = np.unique(codes, return_index=True)[1]
    wheres = [table.where(first // 2, ends[first % 2]) for first in firsts]
    weights = lookup.all_weights(list(distinct), wheres)
    islands = [lookup.island(each, where) for each, where in zip(weights, wheres, strict=True)]
    nodes = codes.reshape(-1, 2).T
    source_island, sink_island = np.array(islands)[nodes]
    table.refuse(
        source_island != sink_island,
        ends[1],
        "is not connected to the row's source, so no power can flow between them. Remove the row.",
    )
    return np.array(weights), nodes
