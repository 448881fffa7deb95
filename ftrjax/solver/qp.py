"""Solve a quadratic or linear program: scale, smooth, finish exactly, check."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ftrjax.solver.dual_active_set import Found, finish
from ftrjax.solver.kkt import Factor, Vertex, factorise, held_rows, optimum
from ftrjax.solver.scaling import Scaled, scale
from ftrjax.solver.types import QP, ActiveSet, Solution
from ftrjax.status import Status

TOLERANCE = 1e-6  # on the scaled residuals, which are near 1e-15 unless limits or costs almost tie


def find_active(perturbed: QP, slots: int) -> Found:
    """The optimal active set of a scaled and perturbed problem, from a cold start."""
    from ftrjax.solver.smoothed_newton import guess_active  # warm starts need not wait for jaxopt

    guess = guess_active(perturbed, slots)
    found = finish(perturbed, guess.active, guess.multiplier, guess.refuted)
    return found._replace(steps=guess.steps + found.steps)


def solve_qp(qp: QP, *, slots: int | None = None, start: Solution | None = None) -> Solution:
    """Solve one problem. Works under `jit` and `vmap`, with implicit derivatives in both modes.

    Equal costs fill equal fractions of their ranges, and of several multipliers those with the
    lowest sum over the inequality rows stand. `slots` caps the rows held at once: fewer are
    faster, and too few end in NOT_CONVERGED. `start` skips the smoothing, and steps from the
    active set of an earlier solution. An unbounded problem ends in NOT_CONVERGED.
    """
    m, n = qp.matrix.shape
    if m == 0:
        free = jnp.full(1, jnp.inf)
        padded = qp._replace(matrix=jnp.zeros((1, n)), row_lower=-free, row_upper=free)
        return solve_qp(padded, start=start)._replace(row_dual=jnp.zeros(0))
    readable = jnp.all(jnp.array([jnp.all(~jnp.isnan(part)) for part in qp]))
    problem = scale(QP(*(jnp.where(readable, part, 0.0) for part in qp)))
    if start is None:
        found = find_active(problem.perturbed(), min(m, n, slots or m))
    else:
        found = finish(problem.perturbed(), start.active)
    status = jnp.where(readable, found.status, Status.NOT_CONVERGED)
    return checked_solution(problem, found.active, status)._replace(iterations=found.steps)


def checked_solution(
    problem: Scaled, active: ActiveSet, status: Array, response: Array | None = None
) -> Solution:
    """The Newton step on an active set. A `status` of OK stands only if the KKT conditions hold.

    `response` [n, slots] spares the factorisation at a vertex. It is that of the unscaled rows.
    """
    scaled = problem.qp
    factor: Factor | Vertex
    if response is None:
        factor = factorise(problem.perturbed(), active)
    else:
        factor = Vertex(held_rows(scaled, active), response * problem.row_unit[active.rows])
    x, y = optimum(problem, active, stop_gradient(factor))
    row_dual = jnp.zeros(len(scaled.matrix)).at[active.rows].add(y)
    gradient = scaled.curvature * x + scaled.cost + row_dual @ scaled.matrix
    bound_dual = jnp.where(active.bound_side != 0, -gradient, 0.0)
    primal = _violation(*stop_gradient((scaled, active, x)))
    wrong_sign = jnp.concatenate(
        [-active.bound_side * bound_dual * (scaled.lower < scaled.upper), -active.row_side * y]
    )
    dual = stop_gradient(jnp.maximum(jnp.max(jnp.abs(gradient + bound_dual)), jnp.max(wrong_sign)))
    eased = TOLERANCE + jnp.max(problem.ease)
    unproven = (status == Status.OK) & ~((primal < eased) & (dual < TOLERANCE))
    status = jnp.where(unproven, Status.NOT_CONVERGED, status).astype(jnp.int32)
    ok = status == Status.OK
    return Solution(
        jnp.where(ok, x * problem.x_unit, 0.0),
        jnp.where(ok, row_dual * problem.dual_unit / problem.row_unit, 0.0),
        jnp.where(ok, bound_dual * problem.dual_unit, 0.0),
        status,
        primal,
        dual,
        jnp.ones((), jnp.int32),
        active,
    )


def _violation(qp: QP, active: ActiveSet, x: Array) -> Array:
    """The most by which a bound is passed, or a held row is off its bound."""
    value = qp.matrix @ x
    gaps = [qp.lower - x, x - qp.upper, qp.row_lower - value, value - qp.row_upper]
    bound = jnp.where(active.row_side > 0, qp.row_upper[active.rows], qp.row_lower[active.rows])
    gaps.append(jnp.where(active.row_side != 0, jnp.abs(value[active.rows] - bound), 0.0))
    return jnp.max(jnp.concatenate(gaps), initial=0.0)
