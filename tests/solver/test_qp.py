"""`solve_qp` from end to end: against HiGHS, on ties, in derivatives and on bad input."""

import highspy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csc_array

from ftrjax import InputError
from ftrjax.solver.qp import solve_qp
from ftrjax.solver.types import QP
from ftrjax.status import Status
from tests.solver.peers import solve_by_highs, stacked

INF = np.inf
solve = jax.jit(solve_qp)
solve_many = jax.jit(jax.vmap(solve_qp))


def random_problem(rng, n, m):
    """Small whole numbers give ties, dependent rows and degenerate corners."""
    draw = rng.integers if rng.random() < 0.5 else rng.uniform
    size, price = 10.0 ** rng.integers(-2, 4, 2)

    lower = draw(-2, 2, n) * 1.0
    upper = lower + draw(0, 5, n)
    matrix = draw(-2, 3, (m, n)) * (rng.random((m, n)) < 0.7) * 1.0
    matrix[-1] = matrix[0]  # a dependent row

    # The rows' bounds lie around a feasible point, unless that is moved away.
    centre = matrix @ np.where(rng.random(n) < 0.5, lower, (lower + upper) / 2)
    centre += draw(-4, 5, m) * (rng.random() < 0.3)
    row_lower = np.where(rng.random(m) < 0.3, -INF, centre - draw(0, 3, m))
    row_upper = np.where(rng.random(m) < 0.3, INF, centre + draw(0, 3, m))
    row_lower[1] = row_upper[1] = centre[1]  # an equality

    curvature = rng.uniform(0.01, 2, n) * (rng.random(n) < rng.choice([0, 0.5, 1]))
    upper[(curvature > 0) & (rng.random(n) < 0.3)] = INF
    return QP(
        curvature=curvature * price / size,
        cost=draw(-3, 4, n) * price,
        lower=lower * size,
        upper=upper * size,
        matrix=matrix,
        row_lower=row_lower * size,
        row_upper=row_upper * size,
    )


def lowest_linear_cost(qp, cost):
    """HiGHS's minimum of cost @ x over the feasible set, or None where that is empty."""
    linear = qp._replace(curvature=np.zeros_like(cost), cost=cost, upper=np.minimum(qp.upper, 1e6))
    highs = solve_by_highs(linear)
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getInfo().objective_function_value if solved else None


@pytest.mark.parametrize(("n", "m"), [(12, 5), (6, 14)])
def test_random_problems_agree_with_highs(n, m):
    rng = np.random.default_rng(n)
    problems = [random_problem(rng, n, m) for _ in range(400)]
    solutions = jax.device_get(solve_many(stacked(problems)))
    assert set(solutions.status) == {Status.OK, Status.INFEASIBLE}
    for k, qp in enumerate(problems):
        x = solutions.x[k]
        # A feasible x is optimal exactly when it minimises its own gradient.
        gradient = qp.cost + qp.curvature * x
        best = lowest_linear_cost(qp, gradient)
        assert solutions.status[k] == (Status.INFEASIBLE if best is None else Status.OK)
        if best is not None:
            size = np.abs(x).max() + 1e-3
            price = np.abs(qp.cost).max() + 1e-3
            assert gradient @ x == pytest.approx(best, abs=1e-6 * size * price)
            assert np.all(qp.matrix @ x <= qp.row_upper + 1e-7 * size)
            assert np.all(qp.matrix @ x >= qp.row_lower - 1e-7 * size)
            imbalance = gradient + solutions.row_dual[k] @ qp.matrix + solutions.bound_dual[k]
            assert np.abs(imbalance).max() < 1e-8 * price


def sale(bids, sizes, capacity):
    """The linear program that sells `capacity` to the highest of three bids."""
    return QP(
        curvature=jnp.zeros(3),
        cost=-jnp.array(bids, float),
        lower=jnp.zeros(3),
        upper=jnp.array(sizes, float),
        matrix=jnp.ones((1, 3)),
        row_lower=jnp.array([-INF]),
        row_upper=jnp.array([capacity], float),
    )


def test_equal_costs_fill_equal_fractions():
    solution = solve(sale([5, 5, 9], [10, 30, 4], 14))
    np.testing.assert_allclose(solution.x, [2.5, 7.5, 4], atol=1e-12)
    np.testing.assert_allclose(solution.row_dual, [5], atol=1e-12)


@pytest.mark.parametrize(("capacity", "price"), [(4, 5), (14, 3), (44, 0), (100, 0), (0, 9)])
def test_the_lowest_of_several_multipliers_stands(capacity, price):
    solution = solve(sale([5, 3, 9], [10, 30, 4], capacity))
    np.testing.assert_allclose(solution.row_dual, [price], atol=1e-12)


def test_infeasible_unbounded_and_unreadable_problems_are_told_apart():
    assert solve(sale([5, 3, 9], [10, 30, 4], -1)).status == Status.INFEASIBLE
    assert solve(sale([5, 3, 9], [INF, 30, 4], INF)).status == Status.NOT_CONVERGED
    assert solve(sale([5, np.nan, 9], [10, 30, 4], 9)).status == Status.NOT_CONVERGED
    np.testing.assert_allclose(solve(sale([5, 3, 9], [INF, INF, 4], 9)).x, [5, 0, 4], atol=1e-12)


@pytest.mark.slow
def test_warm_start_and_too_few_slots():
    rng = np.random.default_rng(1)
    matrix = rng.random((5, 12))
    cost = -rng.random(12)
    qp = QP(
        curvature=np.zeros(12),
        cost=cost,
        lower=np.zeros(12),
        upper=np.ones(12),
        matrix=matrix,
        row_lower=np.full(5, -INF),
        row_upper=np.ones(5),
    )
    cold = solve(qp)
    moved = qp._replace(row_upper=rng.uniform(1, 2, 5))
    warm = solve(moved, start=cold)
    np.testing.assert_allclose(warm.x, linprog(cost, matrix, moved.row_upper, bounds=(0, 1)).x)
    assert np.count_nonzero(warm.row_dual) > 1
    assert warm.smoothed_iterations == 0 < cold.smoothed_iterations < cold.iterations
    assert jax.jit(lambda p: solve_qp(p, slots=1))(moved).status == Status.NOT_CONVERGED


@pytest.mark.slow
def test_derivatives_match_central_differences_in_both_modes():
    def outcome(t):  # two tied variables, two curved ones, an equality and a limit
        qp = QP(
            curvature=jnp.array([0, 0, 1.0, 2.0]) * t[0],
            cost=jnp.array([3, 3, 1, 0.5]) * t[1],
            lower=jnp.array([0.5, 0, 0, -INF]).at[0].mul(t[2]),
            upper=jnp.array([4, 9, INF, INF]).at[1].mul(t[3]),
            matrix=jnp.array([[1, 1, 1, 1], [0, 0, 1, 0.5]]).at[1, 3].mul(t[4]),
            row_lower=jnp.array([8, -INF]).at[0].mul(t[5]),
            row_upper=jnp.array([8, 1.5]) * t[5],
        )
        solution = solve_qp(qp)
        return jnp.concatenate([solution.x, solution.row_dual, solution.bound_dual])

    t = jnp.ones(6)
    steps = 1e-5 * jnp.eye(6)
    many = jax.jit(jax.vmap(outcome))
    expected = (many(t + steps) - many(t - steps)).T / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacfwd(outcome))(t), expected, atol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outcome))(t), expected, atol=1e-6)


def test_no_large_lapack_call_is_batched_on_the_cpu():
    """Batched calls can deadlock jaxlib's thread pool."""
    nested = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (70_000, 5, *x.shape)), sale([5, 3, 9], [1] * 3, 2)
    )
    text = jax.jit(jax.vmap(jax.vmap(solve_qp))).lower(nested).as_text()
    calls = [line for line in text.splitlines() if "@lapack_" in line]
    assert len(calls) >= 3
    assert not [call for call in calls if "70000x" in call]


TWO_UNITS = QP(
    curvature=0,
    cost=[10, 30],
    lower=np.zeros(2, int),
    upper=np.float32(60),
    matrix=[[1, 1]],
    row_lower=[100],
    row_upper=100,
)


def test_lists_integers_and_single_numbers_are_taken():
    solution = jax.jit(lambda: solve_qp(TWO_UNITS))()
    np.testing.assert_allclose([*solution.x, *solution.row_dual], [60, 40, -30], atol=1e-12)
    no_rows = TWO_UNITS._replace(matrix=np.zeros((0, 2)), row_lower=[], row_upper=[])
    assert jax.eval_shape(lambda: solve_qp(no_rows)).row_dual.shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": [1, 2, 3]}, r"QP.cost has shape \(3,\); a \(1, 2\) matrix needs \(2,\)"),
        ({"upper": [60]}, "QP.upper has shape"),
        ({"row_lower": [1, 2]}, "QP.row_lower has shape"),
        ({"matrix": [1, 1]}, "QP.matrix has shape"),
        ({"matrix": [[1, 1], [1]]}, "QP.matrix must be a dense array"),
        ({"matrix": csc_array(np.ones((1, 2)))}, "QP.matrix must be a dense array"),
        ({"lower": None}, "QP.lower must be a dense array"),
        ({"curvature": [1, -1]}, "must be convex"),
    ],
)
def test_a_malformed_problem_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        solve_qp(TWO_UNITS._replace(**change))


def test_bad_slots_and_a_start_of_another_size_are_refused():
    with pytest.raises(InputError, match="slots must be"):
        solve_qp(TWO_UNITS, slots=-1)
    with pytest.raises(InputError, match="has 2 variables"):
        solve_qp(TWO_UNITS, start=solve(sale([5, 3, 9], [10, 30, 4], 9)))
