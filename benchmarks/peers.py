"""Other solvers on the dispatch, each used as its authors advise for a run of similar problems.

Each takes a grid and loads [n, B], and returns the seconds that the solves took and their costs,
NaN where one failed. Setting up, compiling and working out the bounds are not timed.
"""

import time

import daqp
import highspy
import jax
import numpy as np
from scipy.sparse import csc_array

from ftrjax.grid.dispatch import dispatch_problem, withdrawals

RIDGE = 1e-6


def _problems(grid, loads):
    """The QP without its unlimited rows, and each dispatch's row bounds [n, m]."""
    qp, shift = jax.device_get((dispatch_problem(grid), withdrawals(grid, loads)))
    kept = np.isfinite(qp.row_lower) | np.isfinite(qp.row_upper)
    qp = jax.tree.map(np.array, qp._replace(matrix=qp.matrix[kept]))
    return qp, (qp.row_lower + shift)[:, kept], (qp.row_upper + shift)[:, kept]


def _costs(grid, x):
    return grid.fixed_cost + x @ grid.linear_cost + x**2 @ grid.quadratic_cost


def warm_daqp(grid, loads):
    """One workspace, with only the bounds updated.

    DAQP needs positive curvature. A ridge of 1e-6 on linear costs is faster than its proximal
    iterations, and the benchmarks show what that does to the costs.
    """
    qp, lower, upper = _problems(grid, loads)
    n = len(qp.cost)
    lower, upper = (
        np.ascontiguousarray(np.hstack([np.tile(own, (len(loads), 1)), rows]).clip(-1e30, 1e30))
        for own, rows in ((qp.lower, lower), (qp.upper, upper))
    )
    sense = np.zeros(lower.shape[1], np.int32)
    sense[n : n + len(grid.islands)] = 5  # equality
    model, x = daqp.Model(), np.full((len(loads), n), np.nan)
    model.setup(
        np.diag(np.maximum(qp.curvature, RIDGE)), qp.cost, qp.matrix, upper[0], lower[0], sense
    )
    model.solve()
    began = time.perf_counter()
    for k in range(len(loads)):
        model.update(bupper=upper[k], blower=lower[k])
        solution, _, flag, _ = model.solve()
        if flag > 0:
            x[k] = solution
    return time.perf_counter() - began, _costs(grid, x)


def highs_model(qp, lower, upper):
    """The QP with these bounds on its rows."""
    (m, n), matrix, highs = qp.matrix.shape, csc_array(qp.matrix), highspy.Highs()
    highs.silent()
    highs.setOptionValue("time_limit", 60.0)
    highs.addRows(m, lower, upper, 0, [], [], [])
    highs.addCols(
        n, qp.cost, qp.lower, qp.upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )
    if qp.curvature.any():
        highs.passHessian(n, n, 1, np.arange(n + 1), np.arange(n), qp.curvature)
    return highs


def warm_highs(grid, loads):
    """One model, which keeps its basis while the row bounds change."""
    qp, lower, upper = _problems(grid, loads)
    (m, n), highs = qp.matrix.shape, highs_model(qp, lower[0], upper[0])
    x = np.full((len(loads), n), np.nan)
    highs.run()
    rows, began = np.arange(m, dtype=np.int32), time.perf_counter()
    for k in range(len(loads)):
        highs.changeRowsBounds(m, rows, lower[k], upper[k])
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            x[k] = highs.getSolution().col_value
    return time.perf_counter() - began, _costs(grid, x)


def batched_qpax(grid, loads):
    """Under `jit` and `vmap`, scaled to units of 100 MW and of the mean cost."""
    import qpax

    qp, lower, upper = _problems(grid, loads)
    islands, price, eye = len(grid.islands), np.abs(qp.cost).mean(), np.eye(len(qp.cost))
    lines = qp.matrix[islands:]
    own = np.tile(np.concatenate([qp.upper, -qp.lower]), (len(loads), 1))
    limits = np.hstack([own, upper[:, islands:], -lower[:, islands:]]) / 100
    finite = np.isfinite(limits[0])
    fixed = np.diag(qp.curvature * 100 / price), qp.cost / price, qp.matrix[:islands]
    inequalities = np.vstack([eye, -eye, lines, -lines])[finite]
    solve = jax.jit(jax.vmap(lambda b, h: qpax.solve_qp(*fixed, b, inequalities, h, max_iter=60)))
    arguments = upper[:, :islands] / 100, limits[:, finite]
    solve = solve.lower(*arguments).compile()
    began = time.perf_counter()
    x, *_, converged, _ = jax.device_get(solve(*arguments))
    return time.perf_counter() - began, np.where(converged, _costs(grid, 100 * x), np.nan)
