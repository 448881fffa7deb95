"""Clear one bid book, over all the blocks of hours that its bids cover.

The operator maximises the sum of hours times bid times award, with a feasibility test in each
block. Blocks that no bid joins are cleared apart, as *groups*.

A row of 0 MW takes no part: it joins and splits no blocks, and puts no right at a tap. It is only
priced afterwards. Points, products and blocks are put in an order that does not depend on that of
the rows.

Shapes: n rows (the bids, then the holdings), A blocks, P points, B buses, R limits.
"""

import logging
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ftrjax.errors import warn
from ftrjax.grid.limits import Limits, Products
from ftrjax.io.books.on_grid import AuctionInput
from ftrjax.io.limits import require_memory
from ftrjax.io.security.memory import require_memory_for_limits
from ftrjax.io.studies import StudyInput
from ftrjax.market.book.clearing import clear_tiers
from ftrjax.market.book.tiers import merge_bids
from ftrjax.results.constraints import Binding
from ftrjax.status import Status

BINDS = 1e-9  # $/MWh; the shadow price from which a limit is listed
BYTES_OF_A_BID = 500  # in the arrays of the methods that clear it

log = logging.getLogger(__name__)


class ClearedBook(NamedTuple):
    status: Status
    award_mw: np.ndarray  # of each bid, negative for a sale
    price: np.ndarray  # of each bid in $/MWh, the mean over the right's hours
    binding: Binding
    limits: Limits


class _Rows(NamedTuple):
    """The bids and then the holdings."""

    paths: Products  # the distinct paths and types, as products of a single block
    path: np.ndarray  # [n] each row's index among those
    covers: np.ndarray  # [n, A] bool
    mw: np.ndarray  # [n] negative for a sale
    is_bid: np.ndarray  # [n] bool


class _Group(NamedTuple):
    """Blocks that bids join. Those with the same rights are *merged*, as their tests are one."""

    rows: np.ndarray  # the rows with any MW that cover any of the blocks
    blocks: np.ndarray  # the blocks' indices
    merged: np.ndarray  # for each of those, the index of its merged block
    covers: np.ndarray  # [rows, merged blocks] bool
    hours: np.ndarray  # [merged blocks]


def clear_auction(auction: AuctionInput, inputs: StudyInput, capacity: float) -> ClearedBook:
    """The awards of most value and their prices. Numbers mean nothing unless the status is OK."""
    points, rows = _read_rows(auction)
    limits = _grid_limits(auction.book.name, inputs, points, rows).on(rows.paths, capacity)

    status = Status.OK
    award_mw = np.zeros(len(auction.book.mw))
    by_group = [Binding.none()]
    for group in _groups(rows, auction.blocks.hours):
        cleared = _clear_group(auction, limits, rows, group)
        if cleared is None:
            status = Status.NOT_CONVERGED
            continue
        group_award_mw, group_binding = cleared
        award_mw += group_award_mw
        by_group.append(group_binding)

    priced = Binding._make(np.concatenate(column) for column in zip(*by_group, strict=True))
    return ClearedBook(
        status=status,
        award_mw=award_mw,
        price=_bid_prices(limits, rows, auction.blocks.hours, priced),
        binding=_in_table_order(limits, priced.take(priced.shadow_price > BINDS)),
        limits=limits,
    )


def _read_rows(auction: AuctionInput) -> tuple[sparse.csr_array, _Rows]:
    """The points [P, B] that the tables name, and the rows between them."""
    tables = [auction.book] if auction.held is None else [auction.book, auction.held]
    nodes = sparse.vstack([sparse.csr_array(table.points.weights) for table in tables])
    by_row = [np.split(entries, nodes.indptr[1:-1]) for entries in (nodes.indices, nodes.data)]
    first_node, point_of_node = _distinct([_as_bytes(rows) for rows in by_row])

    sources = []
    sinks = []
    offset = 0
    for table in tables:
        sources.append(point_of_node[offset + table.source])
        sinks.append(point_of_node[offset + table.sink])
        offset += len(table.points.names)
    source = np.concatenate(sources)
    sink = np.concatenate(sinks)
    is_option = np.concatenate([table.is_option for table in tables])

    first, path = _distinct([source, sink, is_option])
    paths = Products(
        source=source[first],
        sink=sink[first],
        is_option=is_option[first],
        covers=np.ones((len(first), 1), bool),
    )
    rows = _Rows(
        paths=paths,
        path=path,
        covers=np.vstack([auction.blocks.covered_by(table) for table in tables]),
        mw=np.concatenate([table.signed_mw for table in tables]),
        is_bid=np.arange(len(path)) < len(auction.book.mw),
    )
    return nodes[first_node], rows


def _as_bytes(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Each array as one value, by which they can be told apart and sorted."""
    return np.array([array.tobytes() for array in arrays], object)


def _distinct(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct set of values, in sorted order; and each row's set."""
    table = pd.DataFrame(dict(enumerate(columns)))
    index = table.groupby(list(table), sort=True).ngroup().to_numpy()
    _, first = np.unique(index, return_index=True)
    return first, index


def _grid_limits(name: str, inputs: StudyInput, points: sparse.csr_array, rows: _Rows) -> Limits:
    security = inputs.security
    option_paths = int(rows.paths.is_option.sum())
    require_memory_for_limits(name, inputs, points.shape[0], option_paths)
    log.info("working out the outages")
    paths_in_use = rows.path[rows.mw != 0]
    has_rights = np.zeros(points.shape[0], bool)
    has_rights[rows.paths.source[paths_in_use]] = True
    has_rights[rows.paths.sink[paths_in_use]] = True
    return Limits.of_grid(inputs.grid, security, points, inputs.case, has_rights=has_rights)


def _groups(rows: _Rows, hours: np.ndarray) -> list[_Group]:
    """The sets of blocks that can be cleared apart. A block without a bid is in none."""
    has_mw = rows.mw != 0
    bid_covers = rows.covers[has_mw & rows.is_bid]
    first, _ = _distinct(_packed_columns(bid_covers))
    terms = bid_covers[first]
    _, label = connected_components(terms.T @ terms, directed=False)

    groups = []
    for each in np.unique(label[terms.any(axis=0)]):
        blocks = np.flatnonzero(label == each)
        own_rows = np.flatnonzero(has_mw & rows.covers[:, blocks].any(axis=1))
        groups.append(_merge_blocks(own_rows, blocks, rows.covers[np.ix_(own_rows, blocks)], hours))
    return groups


def _merge_blocks(
    rows: np.ndarray, blocks: np.ndarray, covers: np.ndarray, hours: np.ndarray
) -> _Group:
    """The group of these `blocks`, of which `covers` has a column for each.

    A block's index enters its limits' tie weights. So the merged blocks are put in order of their
    hours, and then of the calendar, which no row of 0 MW changes.
    """
    merged, _ = pd.factorize(_as_bytes(covers.T))
    _, first = np.unique(merged, return_index=True)
    merged_hours = np.bincount(merged, hours[blocks])
    order = np.argsort(merged_hours, kind="stable")
    rank = np.argsort(order)
    return _Group(
        rows=rows,
        blocks=blocks,
        merged=rank[merged],
        covers=covers[:, first[order]],
        hours=merged_hours[order],
    )


def _packed_columns(covers: np.ndarray) -> list[np.ndarray]:
    """Eight blocks to a column, which makes them quick to sort by."""
    return list(np.packbits(covers, axis=1).T)


def _clear_group(
    auction: AuctionInput, on_paths: Limits, rows: _Rows, group: _Group
) -> tuple[np.ndarray, Binding] | None:
    """Every bid's award, which is 0 outside the group, and the limits priced. None on a failure."""
    path = rows.path[group.rows]
    first, product = _distinct([path, *_packed_columns(group.covers)])
    products = rows.paths.take(path[first])._replace(covers=group.covers[first])

    is_bid = rows.is_bid[group.rows]
    bids = group.rows[is_bid]
    holdings = group.rows[~is_bid]
    held_mw = np.bincount(product[~is_bid], rows.mw[holdings], products.size)
    limits = on_paths.on(products, on_paths.capacity, held_mw)
    make_room = partial(_require_memory_to_clear, auction.book.name, limits, len(bids))
    make_room(0, BYTES_OF_A_BID * len(bids))

    # Values are means over the group's hours, so a bid counts for its share of them.
    share = group.hours / group.hours.sum()
    bid_product = product[is_bid]
    value = np.asarray(auction.book.price)[bids] * (products.covers @ share)[bid_product]
    tiers, tier = merge_bids(bid_product, rows.mw[bids], value)
    cleared = clear_tiers(limits, tiers, make_room)
    if cleared is None:
        return None
    if not cleared.ties_are_settled:
        warn(
            f"{auction.book.name}: the awards are optimal and the prices support them, but "
            "rounding kept the rule for ties from choosing among equally good ones."
        )

    award_mw = np.zeros(len(auction.book.mw))
    award_mw[bids] = rows.mw[bids] * (cleared.filled_mw / tiers.mw)[tier]
    is_priced = cleared.shadow_price > 0
    ids = cleared.ids[is_priced]
    merged_block = limits.locate(ids).block
    held_use = limits.used_mw(ids, held_mw)
    awarded_use = limits.used_mw(ids, np.bincount(bid_product, award_mw[bids], products.size))
    binding = Binding(
        block=merged_block,
        ids=limits.in_first_block(ids),
        flow_mw=held_use + awarded_use,
        limit_mw=held_use + limits.room(ids),
        shadow_price=cleared.shadow_price[is_priced] / share[merged_block],
    )
    # A limit of a merged block binds in each of its parts, at the same price for an hour.
    limit, part = np.nonzero(merged_block[:, None] == group.merged)
    return award_mw, binding.take(limit)._replace(block=group.blocks[part])


def _bid_prices(on_paths: Limits, rows: _Rows, hours: np.ndarray, priced: Binding) -> np.ndarray:
    """Each bid's price: the mean over its hours of its path's price in each block."""
    covers = rows.covers[rows.is_bid]
    path = rows.path[rows.is_bid]
    own_hours = covers @ hours
    price = np.zeros(len(path))
    for block in np.unique(priced.block):
        in_block = priced.take(priced.block == block)
        by_path = on_paths.prices(in_block.ids, in_block.shadow_price)
        bids = np.flatnonzero(covers[:, block])
        price[bids] += by_path[path[bids]] * (hours[block] / own_hours[bids])
    return price


def _in_table_order(limits: Limits, binding: Binding) -> Binding:
    """By block, then by line or interface, then by outage, and forward before reverse."""
    location = limits.locate(binding.ids)
    order = np.lexsort((-location.direction, location.state, location.flow, binding.block))
    return binding.take(order)


def _require_memory_to_clear(
    name: str, limits: Limits, bids: int, working_set: int, bytes_needed: int
) -> None:
    """How many limits a book needs shows only as it clears, so each step asks for its memory."""
    blocks = limits.products.block_count
    options = int(limits.products.is_option.sum())
    what = f"{name}: {bids:,} bids, with options on {options:,} paths"
    remedy = "List fewer contingencies, or use a machine with more memory."
    if blocks > 1:
        what += f" and in {blocks} blocks of hours that they join"
        remedy = "Clear fewer months at a time, or use a machine with more memory."
    if working_set:
        what += f", and the {working_set:,} limits that they come near"
    require_memory(bytes_needed, f"{what},", remedy)
