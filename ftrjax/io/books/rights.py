"""Bid books and holdings on a grid. Shapes: R rows, P points, A blocks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.books.blocks import Blocks, cut_into_blocks
from ftrjax.io.books.columns import open_rights
from ftrjax.io.books.period_prices import needs_hours, per_mwh
from ftrjax.io.books.rows import price_column, read_mw, read_prices_paid, read_rows
from ftrjax.io.books.selection import Selection
from ftrjax.io.books.terms import Term
from ftrjax.io.limits import require_memory
from ftrjax.io.names import counted, listing
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.studies import StudyInput
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import EmptyTable, TableSource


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
    columns: ColumnOptions | None = None,
) -> Auction:
    """A bid book and the holdings that overlap it. The keywords are the options of `clear`."""
    columns = columns or ColumnOptions()
    tables = {"bids": open_rights(bids, "bids", columns)}
    if holdings is not None:
        try:
            tables["holdings"] = open_rights(holdings, "holdings", columns)
        except EmptyTable as empty:
            warn(f"{empty.name}: has no rows, so no rights are held.")
    selection = Selection(list(tables.values()), period, time_of_use, market)
    offered = selection.bids(selection.terms(tables["bids"]))
    table = offered.table

    held = None
    row_terms = offered.index  # each row's place among the terms that the blocks were cut for
    blocks = cut_into_blocks(offered.distinct, selection.operator)
    if "holdings" in tables:
        earlier, blocks = selection.holdings(selection.terms(tables["holdings"]), offered.distinct)
        if len(earlier.table):
            held = _rights(earlier.table, inputs, None, "price")
            row_terms = np.r_[row_terms, len(offered.distinct) + earlier.index]

    bid_column = price_column(table)
    quoted_bid = table.numbers(table.need("bid") if bid_column is None else bid_column)
    bid = per_mwh(quoted_bid, selection.terms_with_class(table), selection.market.likely, hours)
    if np.isnan(bid).any():
        raise InputError(needs_hours(table))
    selection.warn_if_calendar_matters(table, blocks, hours)
    return Auction(
        book=_rights(table, inputs, bid, "bid"),
        held=held,
        blocks=blocks._replace(covers=blocks.covers[row_terms]),
        has_dates=selection.has_known_hours(table),
        left_out=selection.left_out,
        hashes={kind: each.sha256 for kind, each in tables.items()},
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
    columns: ColumnOptions | None = None,
) -> Portfolio:
    """Rights held. An `awards` table serves, through its `award_mw` and `side`."""
    table = open_rights(source, "awards", columns or ColumnOptions())
    selection = Selection([table], period, time_of_use, market)
    held, blocks = selection.holdings(selection.terms(table), [Term()])
    if not len(held.table):
        raise InputError(
            f"{table.name}: no row covers those hours. Check --period and --time-of-use."
        )
    rights = _rights(held.table, inputs, _prices_paid(held.table, selection, hours), "price")
    selection.warn_if_calendar_matters(table, blocks, hours)
    share = (blocks.covers[1:] @ blocks.hours / blocks.hours.sum())[held.index]
    if partial := int(np.sum(share < 1)):
        warn(
            f"{table.name}: {counted(partial, 'row')} for only some of the hours chosen. Each"
            " counts for its share of them, an ordinary year's if it has no dates, which keeps the"
            " means but blurs the risk. Choose a narrower --period or --time-of-use."
        )
    rights = replace(rights, mw=rights.mw * share)
    return Portfolio(rights, listing(filter(None, blocks.names), 4), selection.left_out["holdings"])


def _prices_paid(table: NamedTable, selection: Selection, hours: float | None) -> np.ndarray | None:
    """[R] $/MWh; NaN where it is blank, or for a period whose hours are unknown."""
    quoted_price = read_prices_paid(table)
    if quoted_price is None:
        unused = "" if hours is None else ", and --hours has no effect"
        warn(f"{table.name}: has no column `price`, so profits are those of free rights{unused}.")
        return None
    price = per_mwh(quoted_price, selection.terms_with_class(table), selection.market.likely, hours)
    if (np.isnan(price) & ~np.isnan(quoted_price)).any():
        warn(f"{needs_hours(table)} Until then, costs and profits are left empty.")
    return price


def _rights(
    table: NamedTable, inputs: StudyInput, price: np.ndarray | None, price_heading: str
) -> RightsTable:
    mw = read_mw(table)
    figures = {"mw": mw} if price is None else {"mw": mw, price_heading: price}
    rows = read_rows(table, figures)
    nodes, (source, sink) = _locate(table, inputs, rows.frame[["source", "sink"]].to_numpy().T)
    return RightsTable(
        name=table.name,
        frame=rows.frame,
        nodes=nodes,
        source=source,
        sink=sink,
        is_option=rows.is_option,
        is_sell=rows.is_sell,
        mw=mw,
        price=price,
        sha256=table.sha256,
    )


def _locate(
    table: NamedTable, inputs: StudyInput, names: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights [P, B] of the distinct names [2, R], and [2, R] each name's place among them."""
    ends = table.need("source"), table.need("sink")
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
