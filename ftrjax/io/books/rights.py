"""Bid books and holdings on a grid. Shapes: R rows, P points, A blocks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.books.hours import Blocks, Term, Terms, cut_into_blocks
from ftrjax.io.books.rows import BID, MW, PRICE, held_mw, open_rights, period_prices, read_rows
from ftrjax.io.books.selection import Selection
from ftrjax.io.limits import require_memory
from ftrjax.io.names import counted, listing, quoted
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.studies import StudyInput
from ftrjax.io.tabular.columns import Table, key
from ftrjax.io.tabular.tables import TableSource


@dataclass(frozen=True, eq=False)
class RightsTable:
    """Rights bid for or held, in the order of the table's rows."""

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
    tables = {"bids": open_rights(bids, "bids", "awards")}
    if holdings is not None:
        tables["holdings"] = open_rights(holdings, "awards")
    selection = Selection(list(tables.values()), period, time_of_use, market)
    offered = selection.bids(selection.terms(tables["bids"]))
    table, held, index = offered.table, None, offered.index
    blocks = cut_into_blocks(offered.distinct, selection.market)
    if holdings is not None:
        earlier, blocks = selection.holdings(selection.terms(tables["holdings"]), offered.distinct)
        if len(earlier.table):
            held = _holdings(earlier.table, inputs, None)
            index = np.r_[index, len(offered.distinct) + earlier.index]

    bid_column, mw_column = table.require(*BID), table.require(*MW)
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
    """Rights held. An `awards` table serves, through its `award_mw` and `side`."""
    table = open_rights(source, "awards")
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


def _holdings(table: Table, inputs: StudyInput, price: np.ndarray | None) -> RightsTable:
    mw, mw_column = held_mw(table)
    return _rights(table, inputs, mw, price, "price", {mw_column, table.find(*PRICE)})


def _prices_paid(held: Terms, selection: Selection, hours: float | None) -> np.ndarray | None:
    """[R] $/MWh, NaN if the hours are unknown. MISO and PJM give $/MW for the whole period."""
    table = held.table
    if (paid := table.find(*PRICE)) is not None:
        _refuse_hours(table, paid, hours)
        return table.numbers(paid)
    if (quoted_whole := period_prices(table)) is None:
        unused = ", and --hours has no effect" * (hours is not None)
        warn(f"{table.name}: has no column `price`, so profits are those of free rights{unused}.")
        return None
    price, paid = quoted_whole
    price = price / _period_hours(table, selection, hours)
    if np.isnan(price).any():
        warn(f"{_needs_hours(table, paid)} Until then, costs and profits are left empty.")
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
    figures = {"mw": mw} | ({} if price is None else {price_heading: price})
    frame, ends, is_option, is_sell = read_rows(table, figures, used)
    nodes, (source, sink) = _locate(table, inputs, frame[["source", "sink"]].to_numpy().T, ends)
    return RightsTable(
        table.name, frame, nodes, source, sink, is_option, is_sell, mw, price, table.sha256
    )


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
