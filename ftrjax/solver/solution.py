"""From an active set to a `Solution` in the original units, checked against the KKT conditions.

A point is optimal if it is feasible, if each multiplier has the sign of its side, and if

    curvature * x + cost + matrix.T @ row_dual + bound_dual = 0

The check does not trust the method that proposed the active set.
"""

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Float, Int

from ftrjax.arrays import Array
from ftrjax.solver import kkt
from ftrjax.solver.qr import Frame
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import QP, ActiveSet, Solution
from ftrjax.status import Status

TOLERANCE = 1e-6  # on the scaled residuals, which are near 1e-15 unless limits or costs almost tie


def checked_solution(
    problem: Scaled,
    active: ActiveSet,
    status: Int[Array, ""],
    response: Float[Array, "n slots"] | None = None,
    frame: Frame | None = None,
) -> Solution:
    """The solution on an active set, which counts as one step.

    Args:
        problem: The scaled problem.
        active: The proposed active set.
        status: How its search ended. OK stands only if the KKT conditions hold.
        response: At a vertex of a linear program, the inverse of the unscaled active rows on the
            free variables. It saves the factorisation.
        frame: The factors that the search ended with. They save the factorisation too.
    """
    qp = problem.qp
    factor = _factors(problem, active, response, frame)
    optimum = kkt.optimum(problem, active, stop_gradient(factor))
    x = optimum.x
    slot_dual = optimum.y
    row_dual = jnp.zeros(len(qp.matrix)).at[active.rows].add(slot_dual)
    gradient = qp.curvature * x + qp.cost + row_dual @ qp.matrix
    bound_dual = jnp.where(active.bound_side != 0, -gradient, 0.0)

    primal_residual = _primal_residual(stop_gradient(qp), active, stop_gradient(x))

    # A fixed variable is at both of its bounds, so its multiplier may have either sign.
    wrong_bound_sign = -active.bound_side * bound_dual * (qp.lower < qp.upper)
    wrong_row_sign = -active.row_side * slot_dual
    wrong_sign = jnp.max(jnp.concatenate([wrong_bound_sign, wrong_row_sign]))
    imbalance = jnp.max(jnp.abs(gradient + bound_dual))
    dual_residual = stop_gradient(jnp.maximum(imbalance, wrong_sign))

    # The active set is that of the eased rows, so an inactive row may be violated by its easing.
    is_feasible = primal_residual < TOLERANCE + jnp.max(problem.ease)
    is_optimal = is_feasible & (dual_residual < TOLERANCE)
    is_unproven = (status == Status.OK) & ~is_optimal
    status = jnp.where(is_unproven, Status.NOT_CONVERGED, status).astype(jnp.int32)

    is_ok = status == Status.OK
    return Solution(
        x=jnp.where(is_ok, x * problem.x_unit, 0.0),
        row_dual=jnp.where(is_ok, row_dual * problem.dual_unit / problem.row_unit, 0.0),
        bound_dual=jnp.where(is_ok, bound_dual * problem.dual_unit, 0.0),
        status=status,
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        iterations=jnp.ones((), jnp.int32),
        active=active,
        smoothed_iterations=jnp.zeros((), jnp.int32),
    )


def _factors(
    problem: Scaled,
    active: ActiveSet,
    response: Float[Array, "n slots"] | None,
    frame: Frame | None,
) -> kkt.Factors:
    """The factors of the KKT system, from whatever the caller already has."""
    if response is not None:
        return kkt.BasisInverse(
            active_rows=kkt.active_rows(problem.qp, active),
            inverse=response * problem.row_unit[active.rows],
        )
    qp = problem.perturbed()
    if frame is None:
        frame, _ = kkt.factorise(qp, active)
    return kkt.Factor.of(qp, active, frame)


def _primal_residual(qp: QP, active: ActiveSet, x: Float[Array, " n"]) -> Float[Array, ""]:
    """The most by which a bound is violated, or an active row is off its bound."""
    row_value = qp.matrix @ x
    off_bound = jnp.abs(row_value[active.rows] - kkt.bound_on_side(qp, active))
    violations = [
        qp.lower - x,
        x - qp.upper,
        qp.row_lower - row_value,
        row_value - qp.row_upper,
        jnp.where(active.is_used, off_bound, 0.0),
    ]
    return jnp.max(jnp.concatenate(violations), initial=0.0)
