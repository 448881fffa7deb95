"""The choice among equally good awards, and among the shadow prices that support them."""

import clarabel
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import nnls

from ftrjax.grid.security import Numbers
from ftrjax.market.book.auction import TOLERANCE, Auction, ByTier
from ftrjax.market.book.simplex import Simplex

MET = 5 * TOLERANCE  # a slack or a margin under this is none
MOST_EXACT = 1500  # free directions among tied tiers; more take an interior-point method
ROUGH = 1e-3  # by how much of a tier that method may miss its share, before it is polished
POLISHING_STEPS = 8
MOST_ROUNDS = 100


def lowest_prices(simplex: Simplex, x: ByTier) -> bool:
    """Move `simplex` on from the optimum x to the lowest weighted sum of shadow prices.

    Those are the prices that remain if each limit that is met is eased in proportion to its weight,
    so they solve the program for the direction in which x would then move.
    """
    auction, screen = simplex.auction, simplex.auction.screen
    met = screen.slacks(auction.megawatts(x), MET * auction.mw_unit).numbers
    met = np.union1d(met, simplex.limits[simplex.shadow > 0])
    weight = screen.weights(met)

    def room(limits: Numbers) -> np.ndarray:
        is_met = np.isin(limits, met)
        return np.where(is_met, np.append(weight, 0)[np.searchsorted(met, limits)], np.inf)

    def violated(move: ByTier, known: Numbers) -> Numbers:
        excess = (auction.used(met, move) - weight) * ~np.isin(met, known)
        worst = np.argsort(-excess, kind="stable")[: np.sum(excess > 1e-6)]
        return screen.one_for_each_flow(met[worst])

    near = np.minimum(MET, auction.width / 4)
    simplex.change(
        np.where(x > near, -np.inf, 0), np.where(x < auction.width - near, np.inf, 0), room
    )
    return simplex.solve(violated, auction.value)


def equal_shares(
    auction: Auction, x: ByTier, limits: Numbers, shadow: Float[np.ndarray, " R"]
) -> ByTier | None:
    """Of the awards as good as x, those with the least sum of x**2 / width; None on a failure.

    Tiers that stand in for each other then fill equal fractions. Only those that bid exactly their
    price can move, and limits with a price must stay full.
    """
    tied = np.flatnonzero(np.abs(auction.margins(limits, shadow)) <= MET)
    full = limits[shadow > TOLERANCE]
    limits = np.r_[full, np.setdiff1d(limits, full)]
    directions = None
    if len(tied) - len(full) <= MOST_EXACT:
        rows = auction.matrix(full, tied) * np.sqrt(auction.width[tied])
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), TOLERANCE)
        directions = null_space(rows, TOLERANCE) if rows.size else np.eye(len(tied))
        if not directions.shape[1]:
            return x
    for _ in range(MOST_ROUNDS):
        shared = x.copy()
        if directions is None:
            shared[tied] = _by_clarabel(auction, x, tied, limits, len(full))
        else:
            shared[tied] = _by_least_distance(auction, x, tied, limits[len(full) :], directions)
        if not len(new := auction.violated(shared, limits, MET)):
            slack = auction.slack(limits, shared)
            is_sound = np.all(slack > -1e3 * MET) and np.all(slack[: len(full)] < 1e3 * MET)
            return shared if is_sound else None
        limits = np.append(limits, new)
    return None


def _by_least_distance(
    auction: Auction, x: ByTier, tied: np.ndarray, limits: Numbers, directions: np.ndarray
) -> Float[np.ndarray, " tied"]:
    """The shortest v with `rows @ v <= room`, by Lawson and Hanson's non-negative least squares."""
    root, now = np.sqrt(auction.width[tied]), x[tied]
    moves, start = root[:, None] * directions, (now / root) @ directions
    if not (length := np.linalg.norm(start)):
        return now
    rows = np.vstack([moves, -moves, auction.matrix(limits, tied) @ moves])
    slack = np.r_[auction.width[tied] - now, now, auction.slack(limits, x)]
    room = (np.maximum(slack, 0) + 0.01 * TOLERANCE + rows @ start) / length
    system = -np.column_stack([rows, room])
    system /= np.linalg.norm(system, axis=1, keepdims=True)
    target = np.r_[np.zeros(len(start)), 1.0]
    try:
        residual = system.T @ nnls(system.T, target, maxiter=20 * len(system))[0] - target
    except RuntimeError:
        return now * np.nan
    return np.clip(now + moves @ (-length * residual[:-1] / residual[-1] - start), 0, root**2)


def _by_clarabel(
    auction: Auction, x: ByTier, tied: np.ndarray, limits: Numbers, full: int
) -> Float[np.ndarray, " tied"]:
    """In the tiers' moves, as fractions, and their totals. The first `full` limits stay full."""
    width, now = auction.width[tied], x[tied] / auction.width[tied]
    totals = sparse.csr_array(auction.totals[:, tied] @ sparse.diags_array(width))
    moved = np.flatnonzero(np.diff(totals.indptr))
    each, rows = sparse.eye_array(len(tied)), auction.on_totals(limits)[:, moved]
    blocks = [
        [totals[moved], -sparse.eye_array(len(moved))],
        [None, rows],
        [each, None],
        [-each, None],
    ]
    equal = len(moved) + full
    room = np.r_[np.zeros(equal), np.maximum(auction.slack(limits[full:], x), 0), 1 - now, now]
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(len(room) - equal)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_rel, settings.tol_feas = False, 1e-12, 1e-10
    curvature, cost = (np.pad(terms, (0, len(moved))) for terms in (width, width * now))
    objective = sparse.diags_array(curvature, format="csc"), cost
    solver = clarabel.DefaultSolver(
        *objective, sparse.block_array(blocks, format="csc"), room, cones, settings
    )
    found, own = solver.solve(), slice(len(moved), len(moved) + len(limits))
    pull, slack = np.array(found.z)[own], np.array(found.s)[own]
    binds = (np.arange(len(limits)) < full) | (pull > slack)
    use = rows[binds] @ sparse.csr_array(auction.totals[:, tied])[moved]
    exact = _polished(use, width, use @ x[tied] + room[own][binds], -pull[binds])
    rough = np.clip(now + found.x[: len(tied)], 0, 1)
    return width * (exact if np.all(np.abs(exact - rough) < ROUGH) else rough)


def _polished(
    use: Float[np.ndarray, "R tied"], width: np.ndarray, target: np.ndarray, pull: np.ndarray
) -> Float[np.ndarray, " tied"]:
    """The fractions `clip(pull @ use, 0, 1)` that use the `target`, by Newton's method; or NaN."""
    for _ in range(POLISHING_STEPS):
        fraction = np.clip(pull @ use, 0, 1)
        if np.all(np.abs(missed := target - use @ (width * fraction)) < TOLERANCE):
            return fraction
        free = (fraction > 0) & (fraction < 1)
        pull = pull + np.linalg.lstsq(use[:, free] * width[free] @ use[:, free].T, missed)[0]
    return width * np.nan
