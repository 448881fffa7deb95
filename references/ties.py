"""Small auctions built to tie, and their solution by SciPy and Clarabel with every row at once.

Equal reactances, equal ratings and round bids make many limits bind together. The rows come from
grids that are built afresh for each outage, with no code of the product.
"""

from typing import NamedTuple

import clarabel
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

RATING = 50.0
RING = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1)]
GRIDS = {
    "chain": RING[:-1],
    "ring": RING,
    "doubled": [*RING[:-1], (2, 3), (3, 4), (5, 4)],
    "ladder": [*RING, (2, 5)],
}
BUSES = np.arange(1, 7)


def case(links, buses=BUSES):
    """A MATPOWER case with the buses in this order, and an equal line for each link."""
    bus = [[number, 1, 10, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for number in buses]
    bus[0][1] = 3
    branch = [[start, end, 0, 0.1, 0, RATING, 0, 0, 0, 0, 1, -360, 360] for start, end in links]
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(bus, float),
        "gen": np.array([[1, 0, 0, 0, 0, 1, 100, 1, 100, 0]], float),
        "branch": np.array(branch, float),
        "gencost": np.array([[2, 0, 0, 2, 10, 0]], float),
    }


def rights(random, count, sales=0.15):
    """Round bids for obligations and options, which tend to fill limits exactly."""
    ends = np.array([random.choice(BUSES, 2, replace=False) for _ in range(count)])
    return pd.DataFrame(
        {
            "bidder": [f"B{k}" for k in range(count)],
            "source": ends[:, 0],
            "sink": ends[:, 1],
            "type": random.choice(["obligation", "option"], count, p=[0.7, 0.3]),
            "mw": random.choice([10.0, 25.0, 50.0, 100.0], count),
            "bid": random.integers(-1, 7, count).astype(float),
            "side": random.choice(["buy", "sell"], count, p=[1 - sales, sales]),
        }
    )


def signed_mw(table):
    return np.where(table.side == "sell", -table.mw, table.mw)


def directed_shift_factors(links, outages):
    """[limits, buses] for the intact grid and each group of lines out that leaves it connected."""
    rows = []
    for out in [[], *outages]:
        incidence = np.zeros((len(links), len(BUSES)))
        for line, (start, end) in enumerate(links):
            if line not in out:
                incidence[line, [start - 1, end - 1]] = 1, -1
        if np.linalg.matrix_rank(incidence) == len(BUSES) - 1:
            factors = incidence @ np.linalg.pinv(incidence.T @ incidence)
            rows += [factors, -factors]
    return np.vstack(rows)


def use(factors, table):
    flows = (factors[:, table.source - 1] - factors[:, table.sink - 1]).round(12)
    return np.where(table.type == "option", np.maximum(flows, 0), flows)


class Solution(NamedTuple):
    award_mw: np.ndarray  # positive for a sale too
    price: np.ndarray
    least_sum: float  # of any shadow prices that support the awards


def solve(factors, weights, bids, held, capacity):
    """The equal shares, and the prices of the shadow prices with the least weighted sum."""
    sign = np.sign(signed_mw(bids))
    rows = use(factors, bids) * sign
    room = np.maximum(capacity * RATING - use(factors, held) @ signed_mw(held), 0).round(9)
    value = sign * bids.bid.to_numpy()
    width = bids.mw.to_numpy()
    best = -linprog(-value, rows, room, bounds=np.c_[0 * width, width]).fun

    def lowest(cost):
        """Over the optimal duals, which are the shadow prices and then each bid's surplus."""
        feasible = -np.hstack([rows.T, np.eye(len(width))])
        return linprog(np.r_[cost, 0 * width], feasible, -value, [np.r_[room, width]], [best]).x[
            : len(room)
        ]

    shadow = lowest(weights)
    return Solution(
        award_mw=_equal_shares(rows, room, width, value - shadow @ rows, shadow > 1e-7),
        price=shadow @ use(factors, bids),
        least_sum=lowest(np.ones(len(room))).sum(),
    )


def _equal_shares(rows, room, width, margin, is_full):
    """The least sum of x**2 / width among the awards that are complementary to the prices."""
    low = np.where(margin > 1e-7, width, 0.0)
    high = np.where(margin < -1e-7, 0.0, width)
    eye = np.eye(len(width))
    matrix = sparse.csc_matrix(np.vstack([rows, -rows[is_full], eye, -eye]))
    bounds = np.r_[room, -room[is_full], high, -low] + 1e-9
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    hessian = sparse.diags(1 / width, format="csc")
    cones = [clarabel.NonnegativeConeT(len(bounds))]
    solver = clarabel.DefaultSolver(hessian, 0 * width, matrix, bounds, cones, settings)
    return np.array(solver.solve().x)
