"""Random bid books, and a check that prices support their awards."""

import numpy as np

from ftrjax import Book, Rights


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
