"""Clear one bid book, over all the blocks of hours that its bids cover.

Shapes: n bids, A blocks. Blocks that no bid joins are cleared apart.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from scipy.sparse.csgraph import connected_components

from ftrjax.grid.outages import Outages
from ftrjax.grid.types import Grid
from ftrjax.io.books.rights import Auction
from ftrjax.io.limits import require_memory
from ftrjax.market.network import clearing
from ftrjax.market.network.blocks import stack_blocks
from ftrjax.market.network.limits import build_test
from ftrjax.market.network.types import Book, FeasibilityTest, Rights
from ftrjax.runtime.chunks import join, take
from ftrjax.runtime.compiled import compiled
from ftrjax.status import Status

BINDS = 1e-9  # $/MWh; the shadow price from which a limit is listed

Rows = TypeVar("Rows", Book, Rights)


class Binding(NamedTuple):
    """The limits with a shadow price, as in `Clearing`."""

    block: np.ndarray
    line: np.ndarray
    direction: np.ndarray
    outage: np.ndarray
    flow_mw: np.ndarray
    limit_mw: np.ndarray
    shadow_price: np.ndarray  # $/MWh in each hour of the block


class ClearedBook(NamedTuple):
    status: Status
    award_mw: np.ndarray  # [n] negative for a sale
    price: np.ndarray  # [n] $/MWh, the mean over the right's hours
    binding: Binding


def clear_auction(auction: Auction, grid: Grid, outages: Outages, capacity: float) -> ClearedBook:
    """Maximise the sum of hours times bid times award, with a feasibility test in each block."""
    book, count, (covers, hours, _) = auction.book, len(auction.book.mw), auction.blocks
    test, rights = _as_arrays(auction, grid, outages)
    lines, points = test.shift_factors.shape
    is_bid = np.arange(len(covers)) < count
    group = connected_components(covers[is_bid].T @ covers[is_bid], directed=False)[1]
    members = [covers @ (group == k) for k in range(group.max() + 1)]
    # One length for all groups, so that they share their compiled code.
    most_bids, most_held = (max(int(np.sum(m & k)) for m in members) for k in (is_bid, ~is_bid))

    award, price, binding, status = np.zeros(count), np.zeros(count), [], Status.OK
    for k, rows in enumerate(members):
        blocks, bids = np.flatnonzero(group == k), rows[:count]
        require_memory(
            8 * len(blocks) * lines * (12 * len(blocks) * len(test.outage) + 6 * most_bids),
            f"{book.name}: {most_bids:,} bids under {len(test.outage) - 1:,} outages"
            + f", in {len(blocks)} blocks of hours," * (len(blocks) > 1),
            "List fewer lines with --contingencies.",
        )
        ways, way = np.unique(covers[np.ix_(rows, blocks)], axis=0, return_inverse=True)
        own, offset = take(rights, rows), points * way.ravel()
        own = own._replace(source=own.source + offset, sink=own.sink + offset)
        share = hours[blocks] / hours[blocks].sum()
        weight = covers[np.ix_(np.flatnonzero(bids), blocks)] @ share
        offered = Book(take(own, is_bid[rows]), np.asarray(book.price)[bids] * weight)
        held = (
            _padded(take(own, ~is_bid[rows]), most_held) if "holdings" in auction.hashes else None
        )
        found = _clear(
            stack_blocks(test, ways),
            _padded(offered, most_bids),
            capacity,
            held,
            most_bids,
            book.name,
        )
        status = max(status, Status(int(found.status)))
        award[bids], price[bids] = (
            found.award_mw[: len(weight)],
            found.price[: len(weight)] / weight,
        )
        block, line = np.divmod(found.line, lines)
        outage = np.where(found.outage < 0, -1, found.outage % lines)
        limits = (blocks[block], line, found.direction, outage, found.flow_mw, found.limit_mw)
        binding.append(
            take(Binding(*limits, found.shadow_price / share[block]), found.shadow_price > BINDS)
        )
    merged = join(binding)
    return ClearedBook(
        status, award, price, take(merged, np.lexsort((merged.outage, merged.line, merged.block)))
    )


def _as_arrays(auction: Auction, grid: Grid, outages: Outages) -> tuple[FeasibilityTest, Rights]:
    """The test between the points that the tables name, and the bids followed by the holdings."""
    tables = [auction.book] if auction.held is None else [auction.book, auction.held]
    points, index = np.unique(np.vstack([t.nodes for t in tables]), axis=0, return_inverse=True)
    rights = [
        Rights(point[table.source], point[table.sink], table.is_option, table.signed_mw)
        for table, point in zip(
            tables, np.split(index.ravel(), [len(tables[0].nodes)]), strict=False
        )
    ]
    return build_test(grid, outages, points), join(rights)


def _padded(rows: Rows, count: int) -> Rows:
    """Filled up with inert rows, so that a book of similar length needs no new compilation."""
    size = max(32, count + -count % 32)
    return jax.tree.map(lambda column: np.pad(column, (0, size - len(column))), rows)


def _clear(
    test: FeasibilityTest, book: Book, capacity: float, held: Rights | None, count: int, name: str
) -> Any:
    """As `clear_books`, but compiling the Newton solver only if the pivots leave it work.

    The working set doubles until the limits that bind fit into it.
    """
    arguments, size = (
        (test, take(book, np.newaxis), capacity, held),
        clearing.default_working_set_size(count),
    )
    # One book of ordinary size takes far longer to compile for than to clear.
    tuning = "brief" if count * len(test.rating) < 2e5 else "solver"

    def fitting(places: int) -> int:
        require_memory(
            8 * 16 * places * (count + places),
            f"{name}: the limits that {count:,} bids run into",
            "Split the book, or list fewer lines with --contingencies.",
        )
        return places

    found, tried = compiled(clearing.clear_by_pivots, tuning, places=fitting(size))(*arguments)
    while found.status[0] != Status.OK and size <= 4 * count + 128:
        start = tried.widened(fitting(size))
        found = compiled(clearing.clear_by_newton, tuning)(*arguments, start, np.ones(1, bool))
        size *= 2
    return take(found, 0)
