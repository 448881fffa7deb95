"""Clearing random bid books under N-1 outages: accuracy and time beside HiGHS, on one core.

    python -m benchmarks.clearing

HiGHS adds violated limits and keeps its basis from round to round. Where the books share their
paths and differ only in their bids, it also keeps its rows and basis from book to book. Its time
includes the search for violated limits in NumPy.
"""

import os

import jax
import numpy as np
import pandas as pd

from benchmarks.common import timed
from ftrjax.grid.network import build_grid
from ftrjax.grid.security import Security
from ftrjax.io.cases.sources import read_case
from ftrjax.market.network.clearing import clear_books
from ftrjax.market.network.limits import build_test
from references import network as reference
from references.books import random_books, support_error

# Case, books, bids in each, and whether the books share their paths.
RUNS = (
    ("case39_epri", 1000, 100, False),
    ("case118_ieee", 1000, 100, False),
    ("case118_ieee", 1000, 100, True),
    ("case39_epri", 1, 2000, False),
    ("case118_ieee", 1, 2000, False),
    ("case500_goc", 1, 2000, False),
)
TURNS = 3
CHECKED_IN_FULL = 20  # books in which every limit is worked out


def measure(runs=RUNS):
    """A row for each run. Times are milliseconds for each book, the median of a few turns each."""
    if hasattr(os, "sched_setaffinity"):  # HiGHS's simplex method uses one core, so both get one
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rows = []
    for name, count, bids, same_paths in runs:
        case = read_case(f"pglib:{name}")
        grid, net = build_grid(case), reference.network(case, n_minus_1=True)
        test = build_test(grid, Security(np.arange(len(grid.rating))), case=case)
        books = random_books(grid, count, bids, same_paths)
        compiling, run = timed(clear_books.lower(test, books).compile)
        turns = []
        for _ in range(TURNS):
            ours, cleared = timed(_ftrjax, run, test, books)
            theirs, (best, inside) = timed(_highs, net, books, same_paths)
            turns.append((ours, theirs, inside))
        ours, theirs, inside = np.median(turns, axis=0)
        objective = np.sum(books.bid * cleared.award_mw, axis=1)
        overloads = [
            reference.worst_overload(net, *(x[k] for x in books.rights[:3]), cleared.award_mw[k])
            for k in range(min(count, CHECKED_IN_FULL))
        ]
        rows.append(
            {
                "grid": name,
                "books": count,
                "bids in each": bids,
                "books share their paths": "yes" if same_paths else "no",
                "solved": int(np.sum(cleared.status == 0)),
                "limits that bind": np.sum(cleared.shadow_price > 1e-9) / count,
                "worst relative gap in bid value": np.max(np.abs(objective / best - 1)),
                "worst overload, MW": max(0.0, *overloads),
                "worst error of a price against its bid": support_error(books, cleared),
                "compilation, s": compiling,
                "ftrjax, ms": 1e3 * ours / count,
                "HiGHS, ms": 1e3 * theirs / count,
                "of that inside HiGHS, ms": 1e3 * inside / count,
                "times as fast": theirs / ours,
            }
        )
    return pd.DataFrame(rows)


def _ftrjax(run, test, books):
    return jax.device_get(run(test, books))


def _highs(net, books, same_paths):
    """The objectives, and the seconds inside HiGHS."""
    best, inside, auction = [], 0.0, None
    for k, bid in enumerate(books.bid):
        if auction is None or not same_paths:
            auction = reference.HighsAuction(net, *(x[k] for x in books.rights))
        auction.seconds = 0.0
        best.append(bid @ auction.clear(bid))
        inside += auction.seconds
    return np.array(best), inside


if __name__ == "__main__":
    print(measure().to_string(index=False, float_format="{:.3g}".format))
