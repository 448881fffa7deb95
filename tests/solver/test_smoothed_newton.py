"""The smoothed Newton method alone. Exact steps would mend its errors, so none are taken here."""

import highspy
import jax
import numpy as np
import pytest
from scipy.sparse import csc_array

from ftrjax.grid.dispatch import dispatch_problem, withdrawals
from ftrjax.io.studies import read_study
from ftrjax.solver.farkas import proves_infeasible
from ftrjax.solver.scaling import scale
from ftrjax.solver.smoothed_newton import SmoothedNewton, first_iterate
from ftrjax.solver.types import QP

MOST_STEPS = 14


@jax.jit
@jax.vmap
def smoothed(qp):
    """x, the rows' multipliers, the count of steps and whether infeasibility is proved."""
    problem = scale(qp)
    perturbed = problem.perturbed()
    point, state = SmoothedNewton().run(first_iterate(perturbed), perturbed)
    dual = (point.multiplier[1] - point.multiplier[0])[qp.cost.size :]
    row_dual = dual * problem.dual_unit / problem.row_unit
    return point.x * problem.x_unit, row_dual, state.iter_num, proves_infeasible(perturbed, dual)


def highs_optimum(qp):
    """x and the rows' multipliers, or None for an infeasible problem."""
    model, matrix = highspy.HighsModel(), csc_array(qp.matrix)
    lp, hessian = model.lp_, model.hessian_
    lp.num_row_, lp.num_col_ = qp.matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = qp.cost, qp.lower, qp.upper
    lp.row_lower_, lp.row_upper_ = qp.row_lower, qp.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    if qp.curvature.any():
        diagonal = csc_array(np.diag(qp.curvature))
        hessian.dim_, hessian.start_ = qp.cost.size, diagonal.indptr
        hessian.index_, hessian.value_ = diagonal.indices, diagonal.data
    highs = highspy.Highs()
    highs.silent()
    highs.passModel(model)
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return None
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return np.array(highs.getSolution().col_value), -np.array(highs.getSolution().row_dual)


def steps_to_agree(problems, unique):
    """The steps of each feasible problem. All must reach HiGHS's answer in few."""
    results = jax.device_get(smoothed(jax.tree.map(lambda *x: np.stack(x), *problems)))
    counts = []
    for qp, x, row_dual, steps, refuted in zip(problems, *results, strict=True):
        expected = highs_optimum(qp)
        assert refuted == (expected is None)
        if expected is not None:
            counts.append(steps)
            ours, best = (qp.cost @ v + qp.curvature @ v**2 / 2 for v in (x, expected[0]))
            assert ours == pytest.approx(best, rel=1e-6, abs=1e-6)
            value = np.append(x, qp.matrix @ x)
            room = 1e-7 * np.abs(value).max()
            assert np.all(value >= np.append(qp.lower, qp.row_lower) - room)
            assert np.all(value <= np.append(qp.upper, qp.row_upper) + room)
            if unique:
                np.testing.assert_allclose(x, expected[0], atol=1e-3)
                np.testing.assert_allclose(row_dual, expected[1], atol=1e-2)
    print(f"{len(counts)} feasible: median {np.median(counts)} steps, most {max(counts)}")
    assert max(counts) <= MOST_STEPS
    return counts


def random_problem(rng, n, m, curved):
    """One equality and limits on one or both sides. About one in ten is infeasible."""
    matrix, lower = rng.normal(size=(m, n)), rng.uniform(-2, 0, n)
    upper = lower + rng.uniform(1, 4, n)
    centre = matrix @ rng.uniform(lower, upper) + 100 * (rng.random() < 0.1)
    below, above = rng.uniform(0.1, 2, (2, m))
    below[rng.random(m) < 0.3] = np.inf
    below[0] = above[0] = 0
    curvature = curved * rng.uniform(0.1, 2, n)
    return QP(curvature, rng.normal(size=n), lower, upper, matrix, centre - below, centre + above)


@pytest.mark.parametrize("curved", [False, True], ids=["LP", "QP"])
@pytest.mark.parametrize(("n", "m"), [(30, 10), (10, 30)])  # the Newton system's two forms
def test_random_problems_agree_with_highs_in_few_steps(n, m, curved):
    rng = np.random.default_rng(n)
    problems = [random_problem(rng, n, m, curved) for _ in range(60)]
    steps = steps_to_agree(problems, unique=True)
    assert 45 < len(steps) < 60
    assert np.median(steps) <= 10


@pytest.mark.parametrize("name", ["24_ieee_rts", "118_ieee", "300_ieee"])
def test_dispatches_agree_with_highs_in_few_steps(name):
    grid = read_study(f"pglib:case{name}").grid
    qp = jax.device_get(jax.jit(dispatch_problem)(grid))
    loads = grid.load * np.random.default_rng(0).uniform(0.85, 1.02, (8, len(grid.load)))
    loads[-1] *= 10
    problems = [
        qp._replace(row_lower=qp.row_lower + shift, row_upper=qp.row_upper + shift)
        for shift in np.asarray(withdrawals(grid, loads))
    ]
    steps = steps_to_agree(problems, unique=False)
    assert len(steps) == 7
    assert np.median(steps) <= {"24_ieee_rts": 9, "118_ieee": 12, "300_ieee": 13}[name]
