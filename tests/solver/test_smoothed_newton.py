"""The smoothed Newton method alone. Exact steps would mend its errors, so none are taken here."""

from typing import NamedTuple

import highspy
import jax
import numpy as np
import pytest

from ftrjax.grid.opf import dispatch_problem, withdrawals
from ftrjax.io.studies import read_study
from ftrjax.solver.farkas import proves_infeasible
from ftrjax.solver.scaling import scale
from ftrjax.solver.smoothed_newton import SmoothedNewton, first_iterate
from ftrjax.solver.types import QP
from tests.solver.peers import solve_by_highs, stacked

MOST_STEPS = 14


class Result(NamedTuple):
    x: np.ndarray
    row_dual: np.ndarray
    steps: np.ndarray
    is_infeasible: np.ndarray  # whether that is proved


@jax.jit
@jax.vmap
def smoothed(qp):
    problem = scale(qp)
    perturbed = problem.perturbed()
    point, state = SmoothedNewton().run(first_iterate(perturbed), perturbed)
    row_multiplier = point.net_multiplier[qp.cost.size :]
    return Result(
        x=point.x * problem.x_unit,
        row_dual=row_multiplier * problem.dual_unit / problem.row_unit,
        steps=state.iter_num,
        is_infeasible=proves_infeasible(perturbed, row_multiplier),
    )


def objective(qp, x):
    return qp.cost @ x + qp.curvature @ x**2 / 2


def assert_feasible(qp, x):
    value = np.append(x, qp.matrix @ x)
    tolerance = 1e-7 * np.abs(value).max()
    assert np.all(value >= np.append(qp.lower, qp.row_lower) - tolerance)
    assert np.all(value <= np.append(qp.upper, qp.row_upper) + tolerance)


def steps_to_agree(problems, unique):
    """The steps of each feasible problem. All must reach HiGHS's answer in few."""
    ours = jax.device_get(smoothed(stacked(problems)))
    counts = []
    for k, qp in enumerate(problems):
        highs = solve_by_highs(qp)
        is_infeasible = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        assert ours.is_infeasible[k] == is_infeasible
        if is_infeasible:
            continue

        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        best_x = np.array(highs.getSolution().col_value)
        best_row_dual = -np.array(highs.getSolution().row_dual)
        assert objective(qp, ours.x[k]) == pytest.approx(objective(qp, best_x), rel=1e-6, abs=1e-6)
        assert_feasible(qp, ours.x[k])
        if unique:
            np.testing.assert_allclose(ours.x[k], best_x, atol=1e-3)
            np.testing.assert_allclose(ours.row_dual[k], best_row_dual, atol=1e-2)
        counts.append(ours.steps[k])

    print(f"{len(counts)} feasible: median {np.median(counts)} steps, most {max(counts)}")
    assert max(counts) <= MOST_STEPS
    return counts


def random_problem(rng, n, m, curved):
    """One equality and limits on one or both sides. About one in ten is infeasible."""
    matrix = rng.normal(size=(m, n))
    lower = rng.uniform(-2, 0, n)
    upper = lower + rng.uniform(1, 4, n)
    centre = matrix @ rng.uniform(lower, upper) + 100 * (rng.random() < 0.1)
    below, above = rng.uniform(0.1, 2, (2, m))
    below[rng.random(m) < 0.3] = np.inf
    below[0] = above[0] = 0
    return QP(
        curvature=curved * rng.uniform(0.1, 2, n),
        cost=rng.normal(size=n),
        lower=lower,
        upper=upper,
        matrix=matrix,
        row_lower=centre - below,
        row_upper=centre + above,
    )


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
    loads[-1] *= 10  # more than the units can serve
    problems = [
        qp._replace(row_lower=qp.row_lower + shift, row_upper=qp.row_upper + shift)
        for shift in np.asarray(withdrawals(grid, loads))
    ]
    steps = steps_to_agree(problems, unique=False)
    assert len(steps) == 7
    assert np.median(steps) <= {"24_ieee_rts": 9, "118_ieee": 12, "300_ieee": 13}[name]
