"""The rule for ties among awards: tiers that can stand in for each other fill equal fractions.

Of the optimal awards, those with the least `sum(x**2 / width)` stand. By complementary slackness
only the *tied* tiers can move, which bid exactly their price, and the limits with a price must
stay *full*. Splitting a bid in two changes neither that sum nor the answer.

Shapes: T tiers, n of them tied, D directions in which those can move, R limits. Amounts are in the
units of the `Program`.
"""

from typing import NamedTuple

import clarabel
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import nnls

from ftrjax.grid.limits import LimitIds, generate_rows
from ftrjax.market.book.program import MET, TOLERANCE, ByLimit, Program, SomeTiers
from ftrjax.market.book.tiers import ByTier

MOST_EXACT = 1500  # directions; more take an interior-point method
MOST_ROUNDS = 100
SOUND = 1e3 * MET  # by how much the shares may miss a limit before they count as failed
ROUGH = 1e-3  # by how much of a tier the interior-point method may miss its share
POLISHING_STEPS = 8

ByTiedTier = Float[np.ndarray, " n"]


class _Ties(NamedTuple):
    """An optimum x of the program, with the tiers that may move and the limits that may not."""

    program: Program
    x: ByTier
    tied: SomeTiers
    full: LimitIds


def equal_shares(
    program: Program, x: ByTier, ids: LimitIds, shadow_price: ByLimit
) -> ByTier | None:
    """The awards that the rule picks among those as good as x; None if rounding defeats it."""
    ties = _Ties(
        program=program,
        x=x,
        tied=np.flatnonzero(np.abs(program.margins(ids, shadow_price)) <= MET),
        full=ids[shadow_price > TOLERANCE],
    )
    directions = None
    if len(ties.tied) - len(ties.full) <= MOST_EXACT:
        directions = _free_directions(ties)
        if not directions.shape[1]:
            return x

    def solve(others: LimitIds) -> ByTier:
        shared = x.copy()
        if directions is None:
            shared[ties.tied] = _by_interior_point(ties, others)
        else:
            shared[ties.tied] = _by_least_distance(ties, others, directions)
        return shared

    def violated(shared: ByTier, others: LimitIds) -> LimitIds:
        return program.violated(shared, np.append(ties.full, others), MET)

    shared, others = generate_rows(solve, violated, np.setdiff1d(ids, ties.full), MOST_ROUNDS)
    if shared is None:
        return None
    stay_full = np.all(np.abs(program.slack(ties.full, shared)) < SOUND)
    others_hold = np.all(program.slack(others, shared) > -SOUND)
    return shared if stay_full and others_hold else None


def _free_directions(ties: _Ties) -> Float[np.ndarray, "n D"]:
    """An orthonormal basis of the moves that keep the full limits full, in `x / sqrt(width)`."""
    rows = ties.program.use(ties.full, ties.tied) * np.sqrt(ties.program.width[ties.tied])
    if not rows.size:
        return np.eye(len(ties.tied))
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), TOLERANCE)
    return null_space(rows, TOLERANCE)


def _by_least_distance(
    ties: _Ties, others: LimitIds, directions: Float[np.ndarray, "n D"]
) -> ByTiedTier:
    """The shares as the shortest vector along the `directions` that meets all bounds and limits."""
    program = ties.program
    width = program.width[ties.tied]
    now = ties.x[ties.tied]
    moves = np.sqrt(width)[:, None] * directions
    start = (now / np.sqrt(width)) @ directions
    length = np.linalg.norm(start)
    if not length:
        return now

    rows = np.vstack([moves, -moves, program.use(others, ties.tied) @ moves])
    slack = np.concatenate([width - now, now, program.slack(others, ties.x)])
    # A little more room keeps the start feasible despite rounding.
    room = np.maximum(slack, 0) + 0.01 * TOLERANCE + rows @ start
    shortest = length * _shortest_vector(rows, room / length)
    return np.clip(now + moves @ (shortest - start), 0, width)


def _shortest_vector(
    rows: Float[np.ndarray, "rows D"], room: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " D"]:
    """The shortest v with `rows @ v <= room`, or NaN on a failure.

    This is Lawson and Hanson's least-distance programming, by non-negative least squares.
    """
    system = -np.column_stack([rows, room])
    system /= np.linalg.norm(system, axis=1, keepdims=True)
    target = np.append(np.zeros(rows.shape[1]), 1.0)
    try:
        multipliers, _ = nnls(system.T, target, maxiter=20 * len(system))
    except RuntimeError:
        return np.full(rows.shape[1], np.nan)
    residual = system.T @ multipliers - target
    return -residual[:-1] / residual[-1]


def _by_interior_point(ties: _Ties, others: LimitIds) -> ByTiedTier:
    """The shares by Clarabel, and then polished on the limits that bind in its solution.

    The variables are the changes in the tiers' fractions, and then the changes in their totals.
    """
    program = ties.program
    width = program.width[ties.tied]
    fraction = ties.x[ties.tied] / width
    totals = sparse.csr_array(program.totals[:, ties.tied])
    moving = np.flatnonzero(np.diff(totals.indptr))
    totals = totals[moving]
    ids = np.append(ties.full, others)
    rows = program.use_by_totals(ids)[:, moving]
    room = np.append(np.zeros(len(ties.full)), np.maximum(program.slack(others, ties.x), 0))

    each_tier = sparse.eye_array(len(width))
    constraints = [
        [totals @ sparse.diags_array(width), -sparse.eye_array(len(moving))],
        [None, rows],
        [each_tier, None],
        [-each_tier, None],
    ]
    solution = _solve_qp(
        curvature=np.pad(width, (0, len(moving))),
        cost=np.pad(width * fraction, (0, len(moving))),
        matrix=sparse.block_array(constraints, format="csc"),
        bounds=np.concatenate([np.zeros(len(moving)), room, 1 - fraction, fraction]),
        equations=len(moving) + len(ties.full),
    )
    rough = np.clip(fraction + solution.x[: len(width)], 0, 1)

    of_limits = slice(len(moving), len(moving) + len(ids))
    multiplier = np.array(solution.z)[of_limits]
    binds = multiplier > np.array(solution.s)[of_limits]
    binds[: len(ties.full)] = True
    use = rows[binds] @ totals
    exact = _polished(use, width, use @ ties.x[ties.tied] + room[binds], -multiplier[binds])
    is_confirmed = np.all(np.abs(exact - rough) < ROUGH)
    return width * (exact if is_confirmed else rough)


def _solve_qp(
    curvature: np.ndarray,
    cost: np.ndarray,
    matrix: sparse.csc_array,
    bounds: np.ndarray,
    equations: int,
) -> "clarabel.DefaultSolution":
    """A separable QP with `matrix @ x <= bounds`, of which the first rows are `equations`."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_rel = 1e-12
    settings.tol_feas = 1e-10
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(bounds) - equations)]
    hessian = sparse.diags_array(curvature, format="csc")
    return clarabel.DefaultSolver(hessian, cost, matrix, bounds, cones, settings).solve()


def _polished(
    use: Float[np.ndarray, "R n"], width: ByTiedTier, target: ByLimit, multiplier: ByLimit
) -> ByTiedTier:
    """The fractions `clip(multiplier @ use, 0, 1)` that use the `target`; NaN if none are found.

    They are the KKT conditions on the binding limits, solved by semismooth Newton steps.
    """
    for _ in range(POLISHING_STEPS):
        fraction = np.clip(multiplier @ use, 0, 1)
        missed = target - use @ (width * fraction)
        if np.all(np.abs(missed) < TOLERANCE):
            return fraction
        is_free = (fraction > 0) & (fraction < 1)
        jacobian = (use[:, is_free] * width[is_free]) @ use[:, is_free].T
        multiplier = multiplier + np.linalg.lstsq(jacobian, missed)[0]
    return np.full(len(width), np.nan)
