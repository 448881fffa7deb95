"""Bids and holdings, with their points on a study's grid.

Shapes: R rows, P points.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.books.chosen_rows import choose_bids, choose_holdings
from ftrjax.io.books.columns import open_rights
from ftrjax.io.books.held import open_holdings
from ftrjax.io.books.period_prices import needs_hours, per_mwh
from ftrjax.io.books.rows import price_column, read_rights, with_price
from ftrjax.io.books.selection import Selection
from ftrjax.io.books.terms import Terms
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.studies import StudyInput
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import TableSource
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
    if (held_table := open_holdings(holdings, columns)) is not None:
        tables["holdings"] = held_table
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
            held = located_rights(overlap.held, inputs)
    else:
        blocks = cut_into_blocks(offered.distinct, selection.operator)

    bid = _bids_per_mwh(offered.table, selection, hours)
    selection.warn_if_calendar_matters(offered.table, blocks, hours)
    return AuctionInput(
        book=with_price(located_rights(offered, inputs), bid, "bid"),
        held=held,
        blocks=blocks,
        has_dates=selection.has_known_hours(offered.table),
        left_out=left_out,
        hashes={kind: table.sha256 for kind, table in tables.items()},
    )


def _bids_per_mwh(table: NamedTable, selection: Selection, hours: float | None) -> np.ndarray:
    column = price_column(table)
    as_quoted = table.numbers(table.need("bid") if column is None else column)
    bid = per_mwh(as_quoted, selection.priced_terms(table), selection.market.likely, hours)
    if np.isnan(bid).any():
        raise InputError(needs_hours(table))
    return bid


def located_rights(terms: Terms, inputs: StudyInput) -> RightsTable:
    """The rights of the terms' table, with the buses of each point."""
    table = terms.table
    rights = terms.given_to(read_rights(table))
    names = rights.points.names.tolist()
    nodes = PricingNodes(inputs.case, inputs.grid, inputs.hubs, inputs.load_hubs)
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
