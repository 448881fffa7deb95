"""The inputs of `clear` and `settle`: bids and holdings, with their points on a study's grid.

Shapes: R rows, P points.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.books.chosen_rows import choose_bids, choose_holdings
from ftrjax.io.books.columns import open_rights
from ftrjax.io.books.hour_options import ALL_HOURS
from ftrjax.io.books.period_prices import needs_hours, per_mwh
from ftrjax.io.books.rows import price_column, read_prices_paid, read_rights, with_price
from ftrjax.io.books.selection import Selection
from ftrjax.io.books.terms import Terms
from ftrjax.io.names import counted, listing
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.studies import StudyInput
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import EmptyTable, TableSource
from ftrjax.rights.blocks import Blocks, cut_into_blocks
from ftrjax.rights.table import RightsTable


class AuctionInput(NamedTuple):
    """The bids to clear, and the earlier rights that cover any of their hours."""

    book: RightsTable
    held: RightsTable | None
    blocks: Blocks
    has_dates: bool  # whether the blocks' hours are the calendar's own
    left_out: dict[str, int]  # rows of "bids" and of "holdings" that are for other hours
    hashes: dict[str, str]


class SettlementInput(NamedTuple):
    """The rights that cover the hours to be settled."""

    rights: RightsTable  # each one's MW is its mean over those hours
    hours: str  # their name, if the table has periods or classes
    left_out: int  # rows that are for other hours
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
) -> AuctionInput:
    """A bid book and the holdings that overlap it. The keywords are the options of `clear`."""
    columns = columns or ColumnOptions()
    tables = {"bids": open_rights(bids, "bids", columns)}
    if holdings is not None:
        try:
            tables["holdings"] = open_rights(holdings, "holdings", columns)
        except EmptyTable as empty:
            warn(f"{empty.name}: has no rows, so no rights are held.")
    selection = Selection(list(tables.values()), period, time_of_use, market)
    offered = choose_bids(tables["bids"], selection)
    left_out = {"bids": len(tables["bids"]) - len(offered.table)}

    held = None
    if "holdings" in tables:
        overlap = choose_holdings(tables["holdings"], offered.distinct, selection)
        offered = replace(offered, distinct=overlap.on_sale)
        blocks = overlap.blocks
        left_out["holdings"] = len(tables["holdings"]) - len(overlap.held.table)
        if len(overlap.held.table):
            held = _located_rights(overlap.held, inputs)
    else:
        blocks = cut_into_blocks(offered.distinct, selection.operator)

    bid = _bids_per_mwh(offered.table, selection, hours)
    selection.warn_if_calendar_matters(offered.table, blocks, hours)
    return AuctionInput(
        book=with_price(_located_rights(offered, inputs), bid, "bid"),
        held=held,
        blocks=blocks,
        has_dates=selection.has_known_hours(offered.table),
        left_out=left_out,
        hashes={kind: table.sha256 for kind, table in tables.items()},
    )


def read_settlement(
    source: TableSource,
    inputs: StudyInput,
    *,
    hours: float | None = None,
    period: str | None = None,
    time_of_use: str | None = None,
    market: str | None = None,
    columns: ColumnOptions | None = None,
) -> SettlementInput:
    """Rights held. An `awards` table serves, through its `award_mw` and `side`."""
    table = open_rights(source, "awards", columns or ColumnOptions())
    selection = Selection([table], period, time_of_use, market)
    overlap = choose_holdings(table, [ALL_HOURS], selection)
    held = overlap.held
    blocks = overlap.blocks
    if not len(held.table):
        raise InputError(
            f"{table.name}: no row covers those hours. Check --period and --time-of-use."
        )
    price = _costs_per_mwh(held.table, selection, hours)
    rights = _located_rights(held, inputs)
    if price is not None:
        rights = with_price(rights, price, "price")
    selection.warn_if_calendar_matters(table, blocks, hours)

    share = blocks.covered_by(rights) @ blocks.hours / blocks.hours.sum()
    if partial := int(np.sum(share < 1)):
        warn(
            f"{table.name}: {counted(partial, 'row')} for only some of the hours chosen. Each"
            " counts for its share of them, an ordinary year's if it has no dates, which keeps the"
            " means but blurs the risk. Choose a narrower --period or --time-of-use."
        )
    return SettlementInput(
        rights=replace(rights, mw=rights.mw * share),
        hours=listing(filter(None, blocks.names), 4),
        left_out=len(table) - len(held.table),
        hashes={"awards": table.sha256},
    )


def _bids_per_mwh(table: NamedTable, selection: Selection, hours: float | None) -> np.ndarray:
    column = price_column(table)
    as_quoted = table.numbers(table.need("bid") if column is None else column)
    bid = per_mwh(as_quoted, selection.priced_terms(table), selection.market.likely, hours)
    if np.isnan(bid).any():
        raise InputError(needs_hours(table))
    return bid


def _costs_per_mwh(
    table: NamedTable, selection: Selection, hours: float | None
) -> np.ndarray | None:
    """[R] NaN where the price is blank, or is for a period whose hours are unknown."""
    as_quoted = read_prices_paid(table)
    if as_quoted is None:
        unused = "" if hours is None else ", and --hours has no effect"
        warn(f"{table.name}: has no column `price`, so profits are those of free rights{unused}.")
        return None
    price = per_mwh(as_quoted, selection.priced_terms(table), selection.market.likely, hours)
    if (np.isnan(price) & ~np.isnan(as_quoted)).any():
        warn(f"{needs_hours(table)} Until then, costs and profits are left empty.")
    return price


def _located_rights(terms: Terms, inputs: StudyInput) -> RightsTable:
    """The rights of the terms' table, with the buses of each point."""
    table = terms.table
    rights = terms.given_to(read_rights(table))
    names = rights.points.names.tolist()
    nodes = PricingNodes(inputs.case, inputs.grid, inputs.hubs)
    places = _first_mentions(rights, table)
    weights = nodes.all_weights(names, places)
    buses = np.split(weights.indices, weights.indptr[1:-1])
    island = np.array(list(map(nodes.island_of_buses, buses, places)))
    table.refuse(
        island[rights.source] != island[rights.sink],
        table.need("sink"),
        "is not connected to the row's source, so no power can flow between them. Remove the row.",
    )
    return replace(rights, points=replace(rights.points, weights=weights))


def _first_mentions(rights: RightsTable, table: NamedTable) -> list[str]:
    """[P] the cell in which the table first names each point, for messages."""
    ends = np.column_stack([rights.source, rights.sink])
    _, first = np.unique(ends, return_index=True)
    rows, end = np.unravel_index(first, ends.shape)
    columns = np.where(end == 0, table.need("source"), table.need("sink"))
    return list(map(table.where, rows, columns))
