"""Clear one bid book, over all the blocks of hours that its bids cover.

Shapes: n bids, A blocks. Blocks that no bid joins are cleared apart.
"""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ftrjax.errors import warn
from ftrjax.grid.security import GridTest, Numbers, build_grid_test
from ftrjax.io.books.rights import Auction
from ftrjax.io.limits import require_memory
from ftrjax.io.studies import StudyInput
from ftrjax.market.book.clearing import clear_tiers
from ftrjax.market.book.products import Products, Tiers
from ftrjax.market.book.screening import Screen
from ftrjax.status import Status

BINDS = 1e-9  # $/MWh; the shadow price from which a limit is listed

log = logging.getLogger(__name__)


class Binding(NamedTuple):
    """The limits with a shadow price."""

    block: np.ndarray
    numbers: Numbers  # in the `GridTest`
    flow_mw: np.ndarray  # the use by the awards and the rights held before
    limit_mw: np.ndarray
    shadow_price: np.ndarray  # $/MWh in each hour of the block


class ClearedBook(NamedTuple):
    status: Status
    award_mw: np.ndarray  # [n] negative for a sale
    price: np.ndarray  # [n] $/MWh, the mean over the right's hours
    binding: Binding
    test: GridTest


def clear_auction(auction: Auction, inputs: StudyInput, capacity: float) -> ClearedBook:
    """Maximise the sum of hours times bid times award, with a feasibility test in each block."""
    book, count, (covers, hours, _) = auction.book, len(auction.book.mw), auction.blocks
    test, rights, mw = _as_arrays(auction, inputs)
    joined = np.unique(covers[:count], axis=0)
    group = connected_components(joined.T @ joined, directed=False)[1]

    award, price, binding, status = np.zeros(count), np.zeros(count), [], Status.OK
    for k in range(group.max() + 1):
        blocks = np.flatnonzero(group == k)
        rows = np.flatnonzero(covers[:, blocks].any(axis=1))
        bids, share = rows[rows < count], hours[blocks] / hours[blocks].sum()
        products, product = _products(rights[rows], covers[np.ix_(rows, blocks)])
        _require_room(book.name, test, products, len(bids))
        own, weight = product[: len(bids)], products.covers @ share
        held = np.bincount(product[len(bids) :], mw[rows[len(bids) :]], len(weight))
        screen, live = Screen(test, products, held, capacity), mw[bids] != 0
        bid = np.asarray(book.price)[bids] * weight[own]
        tiers, tier = Tiers.of(own[live], mw[bids[live]], bid[live])

        found = clear_tiers(screen, tiers)
        status = status if found.is_solved else Status.NOT_CONVERGED
        if found.is_solved and not found.ties_are_settled:
            warn(
                f"{book.name}: the awards are optimal and the prices support them, but rounding "
                "kept the rule for ties from choosing among equally good ones."
            )
        award[bids[live]] = mw[bids[live]] * (found.filled / tiers.mw)[tier]
        price[bids] = (found.price / weight)[own]
        limits, shadow = (x[found.shadow_price > BINDS] for x in (found.limits, found.shadow_price))
        before, added = screen.use(limits, held, np.bincount(own, award[bids], len(weight)))
        block, numbers = np.divmod(limits, screen.size)
        amounts = before + added, before + screen.room(limits), shadow / share[block]
        binding.append(Binding(blocks[block], numbers, *amounts))
    merged = Binding(*map(np.concatenate, zip(*binding, strict=True)))
    direction, flow, state = test.places(merged.numbers)
    order = np.lexsort((-direction, state, flow, merged.block))
    return ClearedBook(status, award, price, Binding(*(x[order] for x in merged)), test)


def _as_arrays(auction: Auction, inputs: StudyInput) -> tuple[GridTest, np.ndarray, np.ndarray]:
    """The test between the points that the tables name; and for the bids, then the holdings, rows
    of source, sink and whether each is an option, and their signed MW."""
    tables = [auction.book] if auction.held is None else [auction.book, auction.held]
    nodes, security = np.vstack([table.nodes for table in tables]), inputs.security
    index = pd.factorize(np.array([weights.tobytes() for weights in nodes], object))[0]
    points = nodes[np.unique(index, return_index=True)[1]]
    outages = len(security.single) + sum(map(len, security.contingencies.values()))
    require_memory(
        8 * len(inputs.grid.rating) * (4 * outages + 3 * len(points)),
        f"{auction.book.name}: {len(points):,} points under {outages:,} outages",
        "List fewer lines with --contingencies.",
    )
    log.info("working out the outages")
    rights = [
        np.column_stack([point[table.source], point[table.sink], table.is_option])
        for table, point in zip(tables, np.split(index, [len(tables[0].nodes)]), strict=False)
    ]
    test = build_grid_test(inputs.grid, security, points, inputs.case)
    return test, np.vstack(rights), np.concatenate([table.signed_mw for table in tables])


def _products(rights: np.ndarray, covers: np.ndarray) -> tuple[Products, np.ndarray]:
    """The distinct ones, in an order that the rows' does not change; and each row's."""
    keys = pd.DataFrame(np.column_stack([rights, np.packbits(covers, axis=1)]))
    product = keys.groupby(list(keys)).ngroup().to_numpy()
    first = np.unique(product, return_index=True)[1]
    source, sink, is_option = rights[first].T
    return Products(source, sink, is_option > 0, covers[first]), product


def _require_room(name: str, test: GridTest, products: Products, bids: int) -> None:
    """Up to about half of the lines come into the program of each block."""
    flows, points = test.factors.shape
    blocks, options = products.covers.shape[1], int(products.is_option.sum())
    limits = min(blocks * flows // 2, 2 * bids)
    require_memory(
        8 * limits * (4 * (blocks * points + options) + 6 * limits) + 500 * bids,
        f"{name}: {bids:,} bids, with options on {options:,} paths"
        + f" and in {blocks} blocks of hours that they join," * (blocks > 1),
        "Clear fewer months at a time, or use a machine with more memory.",
    )
