"""Random bid books, HiGHS on a large one, and a check that prices support their awards."""

import time

import highspy
import numpy as np
import pandas as pd
from scipy import sparse

from ftrjax import Book, Rights
from references.network import Screen


def random_books(grid, count, bids, same_paths=False, seed=0):
    """30% options and 10% sales, between random buses, for far more MW than the grid can take."""
    random, buses = np.random.default_rng(seed), len(grid.load)
    shape = (1 if same_paths else count, bids)
    source = random.integers(buses, size=shape)
    sink = (source + random.integers(1, buses, size=shape)) % buses
    mw = np.median(grid.rating[grid.line_in_service]) * random.uniform(0.1, 1, shape)
    mw *= np.sqrt(100 / bids) * np.where(random.random(shape) < 0.1, -1, 1)
    rights = np.broadcast_arrays(source, sink, random.random(shape) < 0.3, mw, np.zeros((count, 1)))
    return Book(Rights(*rights[:4]), random.uniform(-2, 10, (count, bids)).round(2))


def support_error(books, cleared):
    """The most $/MWh by which a bid would rather have more, or less, at its price."""
    mw, margin = books.rights.mw, books.bid - cleared.price
    could_rise = cleared.award_mw < np.maximum(mw, 0) - 1e-6
    could_fall = cleared.award_mw > np.minimum(mw, 0) + 1e-6
    return max(np.max(margin * could_rise), np.max(-margin * could_fall))


def book_table(buses, count, points, option_paths, seed=0, decimals=2, mw=25.0):
    """An operator's book among some of the `buses`, in which every fifth bid is for an option.

    Bids scatter about the differences between the points' levels.
    """
    random = np.random.default_rng(seed)
    chosen, level = random.choice(buses, points, replace=False), random.normal(0, 2, points)
    source = random.integers(points, size=count)
    ends = np.array([source, (source + random.integers(1, points, size=count)) % points])
    is_option = np.arange(count) % 5 == 0
    ends[:, is_option] = ends[:, random.integers(option_paths, size=is_option.sum())]
    bid = level[ends[1]] - level[ends[0]] + random.normal(0, 2, count)
    columns = {"source": chosen[ends[0]], "sink": chosen[ends[1]]}
    columns["type"] = np.where(is_option, "option", "obligation")
    columns["mw"] = (0.1 + random.exponential(mw, count)).round(1)
    columns["bid"] = np.where(is_option, np.abs(bid), bid).round(decimals)
    return pd.DataFrame({"bidder": random.integers(100, size=count), **columns})


def highs_book(net, source, sink, is_option, mw, bid, patience=1e6):
    """The awards by HiGHS's dual simplex method, with the worst limit of each line added in rounds.

    Obligations are summed into an injection for each point and options into a variable for each
    path, so the limits' rows do not grow with the bids. The basis is kept from round to round.
    The result is None after `patience` seconds.
    """
    points, ends = np.unique([source, sink], return_inverse=True)
    ends, bids = ends.reshape(2, -1), np.arange(len(mw))
    paths, path = np.unique(ends[:, is_option], axis=1, return_inverse=True)
    ptdf, size = net.ptdf[:, points], len(points) + paths.shape[1]
    places = np.r_[*ends[:, ~is_option], len(points) + path.ravel()]
    own = np.r_[bids[~is_option], bids[~is_option], bids[is_option]]
    signs = np.repeat([1.0, -1.0, 1.0], [(~is_option).sum()] * 2 + [is_option.sum()])
    sums = sparse.hstack([-sparse.eye(size), sparse.coo_array((signs, (places, own)))]).tocsr()
    highs, free = highspy.Highs(), np.full(size, np.inf)
    highs.silent()
    highs.addVars(size + len(mw), np.r_[-free, 0 * mw], np.r_[free, mw])
    highs.changeColsCost(len(mw), size + bids, -bid)
    highs.addRows(size, *np.zeros((2, size)), sums.nnz, sums.indptr[:-1], sums.indices, sums.data)
    intact = np.hstack([ptdf, ptdf[:, paths[0]] - ptdf[:, paths[1]]])
    screen = Screen(net, intact, np.arange(size) >= len(points))
    deadline = time.monotonic() + patience
    while True:
        highs.setOptionValue("time_limit", highs.getRunTime() + max(deadline - time.monotonic(), 0))
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
            return None
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        values = np.array(highs.getSolution().col_value)
        rows, limit = screen.violated(values[:size])
        if not len(rows):
            return values[size:]
        rows = sparse.csr_array(rows)
        entries = rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        highs.addRows(len(limit), -np.inf * limit, limit, *entries)
