"""Solve a quadratic or linear program: scale, smooth, finish exactly, check."""

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.lax import stop_gradient
from jaxtyping import Float, Int

from ftrjax.arrays import Array
from ftrjax.errors import InputError
from ftrjax.solver.dual_active_set import SearchResult, finish
from ftrjax.solver.kkt import Factor, Vertex, factorise, held_rows, optimum
from ftrjax.solver.qr import Frame
from ftrjax.solver.scaling import Scaled, scale
from ftrjax.solver.types import QP, ActiveSet, Solution
from ftrjax.status import Status

TOLERANCE = 1e-6  # on the scaled residuals, which are near 1e-15 unless limits or costs almost tie


def find_active(problem: Scaled, slots: int) -> tuple[SearchResult, Int[Array, ""]]:
    """The optimal active set from a cold start, and the smoothed steps taken."""
    from ftrjax.solver.smoothed_newton import guess_active  # warm starts need not wait for jaxopt

    qp, penalty = problem.perturbed(), stop_gradient(problem.penalty)
    guess = guess_active(qp, slots, penalty)
    found = finish(qp, guess.active, guess.multiplier, guess.refuted, penalty=penalty)
    return found._replace(steps=guess.steps + found.steps), guess.steps


def solve_qp(qp: QP, *, slots: int | None = None, start: Solution | None = None) -> Solution:
    """Solve a linear or separable quadratic program by the smoothed Newton method.

    Smoothed steps find the active set, and exact steps confirm it. Equal costs fill equal
    fractions of their ranges, and of several multipliers those with the lowest sum over the
    inequality rows stand. Works under `jit` and `vmap`, with implicit derivatives in both modes.

    Args:
        qp: One problem. Use `vmap` for a batch.
        slots: The most rows that can be held at once; by default as many as can be needed. Fewer
            are faster, and too few end in NOT_CONVERGED. Static under `jit`.
        start: The solution of a similar problem. Exact steps then begin from its active set, with
            its slots, and there is no smoothing.

    Returns:
        A `Solution`. Read its status: a problem that is unbounded or holds a NaN is NOT_CONVERGED.

    Raises:
        InputError: The shapes do not fit, or a curvature that is not being traced is negative.

    Example:
        Two units of 60 MW, at 10 and 30 $/MWh, serve 100 MW. The dearer one sets the price.

        >>> import jax
        >>> from ftrjax import QP, Status, solve_qp
        >>> qp = QP(0, [10, 30], 0, 60, matrix=[[1, 1]], row_lower=100, row_upper=100)
        >>> solution = jax.jit(solve_qp)(qp)
        >>> print(solution.status == Status.OK, solution.x.round(6), -solution.row_dual.round(6))
        True [60. 40.] [30.]
    """
    qp = _as_arrays(qp)
    m, n = qp.matrix.shape
    if slots is not None and (not isinstance(slots, int | np.integer) or slots < 0):
        raise InputError(f"slots must be a count of rows, and static under jit, but is {slots}.")
    if start is not None and start.x.shape != (n,):
        raise InputError(f"start.x has shape {start.x.shape}, but the problem has {n} variables.")
    if m == 0:
        free = jnp.full(1, jnp.inf)
        padded = qp._replace(matrix=jnp.zeros((1, n)), row_lower=-free, row_upper=free)
        return solve_qp(padded, start=start)._replace(row_dual=jnp.zeros(0))
    readable = jnp.all(jnp.array([jnp.all(~jnp.isnan(part)) for part in qp]))
    problem = scale(QP(*(jnp.where(readable, part, 0.0) for part in qp)))
    if start is None:
        found, smoothed = find_active(problem, min(m, n, slots or m))
    else:
        found, smoothed = finish(problem.perturbed(), start.active), jnp.zeros((), jnp.int32)
    status = jnp.where(readable, found.status, Status.NOT_CONVERGED)
    solution = checked_solution(problem, found.active, status, frame=found.frame)
    return solution._replace(iterations=found.steps, smoothed_iterations=smoothed)


def _as_arrays(qp: QP) -> QP:
    """A user's problem as float arrays of the shapes that its matrix calls for."""
    parts = {}
    for name, part in qp._asdict().items():
        try:
            parts[name] = jnp.asarray(part, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"QP.{name} must be a dense array of numbers: {error}") from None
    shape = parts["matrix"].shape
    if len(shape) != 2 or shape[1] == 0:
        raise InputError(f"QP.matrix has shape {shape}, but needs (rows, variables > 0).")
    for name, part in parts.items():
        need = shape if name == "matrix" else shape[:1] if name.startswith("row") else shape[1:]
        if part.shape not in ((), need):
            raise InputError(f"QP.{name} has shape {part.shape}; a {shape} matrix needs {need}.")
        parts[name] = jnp.broadcast_to(part, need)
    if not isinstance(parts["curvature"], Tracer) and np.min(parts["curvature"]) < 0:
        raise InputError("QP.curvature has a negative entry, but the problem must be convex.")
    return QP(**parts)


def checked_solution(
    problem: Scaled,
    active: ActiveSet,
    status: Int[Array, ""],
    response: Float[Array, "n slots"] | None = None,
    frame: Frame | None = None,
) -> Solution:
    """The solution on an active set. A `status` of OK stands only if the KKT conditions hold.

    To save the factorisation, pass the search's `frame`; or at a vertex of a linear program,
    `Vertex.response` for the unscaled rows.
    """
    scaled = problem.qp
    factor: Factor | Vertex
    if response is None:
        qp = problem.perturbed()
        factor = Factor.of(qp, active, factorise(qp, active)[0] if frame is None else frame)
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
        jnp.zeros((), jnp.int32),
    )


def _violation(qp: QP, active: ActiveSet, x: Float[Array, " n"]) -> Float[Array, ""]:
    """The most by which a bound is passed, or a held row is off its bound."""
    value = qp.matrix @ x
    gaps = [qp.lower - x, x - qp.upper, qp.row_lower - value, value - qp.row_upper]
    bound = jnp.where(active.row_side > 0, qp.row_upper[active.rows], qp.row_lower[active.rows])
    gaps.append(jnp.where(active.row_side != 0, jnp.abs(value[active.rows] - bound), 0.0))
    return jnp.max(jnp.concatenate(gaps), initial=0.0)
