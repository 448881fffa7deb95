"""One operator-sized book under N-1: `ftrjax.clear`, whole, beside HiGHS with row generation.

    python -m benchmarks books

Each runs in a process of its own. HiGHS is given its shift factors and outage factors ready made.
"""

import numpy as np
import pandas as pd

import ftrjax
from benchmarks.common import isolated, peak_megabytes, timed
from ftrjax.io.cases.sources import read_case
from references import network as reference
from references.books import book_table, highs_book

# The case, the bids, the points, and the paths on which options are bid for.
RUNS = (
    ("eight-bus", 1_000_000, 8, 40),
    ("pglib:case500_goc", 40_000, 200, 400),
    ("pglib:case2000_goc", 300_000, 500, 1000),
)
SEED = 7
PATIENCE = 300  # seconds for HiGHS


def measure():
    rows = []
    for run in RUNS:
        ours, value = isolated(_ours, *run)
        seconds, best = isolated(_highs, *run)
        theirs = {
            "HiGHS, seconds": f"over {PATIENCE}" if np.isnan(best) else seconds,
            "relative gap in bid value": abs(value / best - 1),
        }
        rows.append({"grid": run[0].removeprefix("pglib:"), "bids": run[1]} | ours | theirs)
    return pd.DataFrame(rows)


def _book(source, *sizes):
    """The case, the book, and its sources, sinks and types as the references take them."""
    case = read_case(source)
    table = book_table(case.buses.number[case.buses.in_service], *sizes, seed=SEED)
    bus = pd.Index(case.buses.number).get_indexer
    return case, table, (bus(table.source), bus(table.sink), (table.type == "option").to_numpy())


def _ours(source, *sizes):
    table = _book(source, *sizes)[1]
    seconds, results = timed(lambda: ftrjax.clear(source, table, contingencies="n-1"))
    row = {
        "points": sizes[1],
        "limits that bind": len(results.constraints),
        "ftrjax, seconds": seconds,
        "ftrjax, peak MB": peak_megabytes(),
    }
    return row, results.awards.award_mw @ table.bid


def _highs(source, *sizes):
    case, table, rights = _book(source, *sizes)
    terms = reference.network(case, True), *rights, table.mw.to_numpy(), table.bid.to_numpy()
    seconds, award = timed(highs_book, *terms, PATIENCE)
    return seconds, np.nan if award is None else award @ table.bid
