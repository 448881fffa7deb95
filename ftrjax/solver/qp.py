"""Solve a linear or separable quadratic program, from the user's input to a checked solution.

1. `scaling` brings the problem to unit size, and perturbs it so that its answer is unique.
2. `smoothed_newton` comes near the optimum, which gives a guess of the active set.
3. `dual_active_set` goes from that guess, or from a warm start, to the exact active set.
4. `solution` solves the unperturbed problem on that set, and checks the KKT conditions.
"""

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.lax import stop_gradient
from jaxtyping import Int

from ftrjax.arrays import Array
from ftrjax.errors import InputError
from ftrjax.solver.dual_active_set import SearchResult, finish
from ftrjax.solver.scaling import Scaled, scale
from ftrjax.solver.solution import checked_solution
from ftrjax.solver.types import QP, Solution
from ftrjax.status import Status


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
        solution = solve_qp(_with_an_idle_row(qp), start=start)
        return solution._replace(row_dual=jnp.zeros(0))

    # A problem that holds a NaN is replaced by zeros, so that it cannot stall a batch.
    is_readable = jnp.all(jnp.array([jnp.all(~jnp.isnan(part)) for part in qp]))
    problem = scale(QP._make(jnp.where(is_readable, part, 0.0) for part in qp))

    if start is None:
        found, smoothed_steps = search_from_cold(problem, slots=min(m, n, slots or m))
    else:
        found = finish(problem.perturbed(), start.active)
        smoothed_steps = jnp.zeros((), jnp.int32)

    status = jnp.where(is_readable, found.status, Status.NOT_CONVERGED)
    solution = checked_solution(problem, found.active, status, frame=found.frame)
    return solution._replace(iterations=found.steps, smoothed_iterations=smoothed_steps)


def search_from_cold(problem: Scaled, slots: int) -> tuple[SearchResult, Int[Array, ""]]:
    """Find the optimal active set with no guess. Also return how many steps were smoothed."""
    # jaxopt is slow to import, and a program that only starts warm never needs it.
    from ftrjax.solver.smoothed_newton import guess_active

    qp = problem.perturbed()
    penalty = stop_gradient(problem.penalty)
    guess = guess_active(qp, slots, penalty)
    found = finish(qp, guess.active, guess.multiplier, guess.is_infeasible, penalty=penalty)
    return found._replace(steps=guess.steps + found.steps), guess.steps


def _with_an_idle_row(qp: QP) -> QP:
    """The methods need at least one row, so a problem without any gets one that cannot bind."""
    unbounded = jnp.full(1, jnp.inf)
    return qp._replace(
        matrix=jnp.zeros((1, qp.cost.size)),
        row_lower=-unbounded,
        row_upper=unbounded,
    )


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

    m, n = shape
    needed_shapes = {"matrix": (m, n), "row_lower": (m,), "row_upper": (m,)}
    for name, part in parts.items():
        needed = needed_shapes.get(name, (n,))
        if part.shape not in ((), needed):
            raise InputError(f"QP.{name} has shape {part.shape}; a {shape} matrix needs {needed}.")
        parts[name] = jnp.broadcast_to(part, needed)

    if not isinstance(parts["curvature"], Tracer) and np.min(parts["curvature"]) < 0:
        raise InputError("QP.curvature has a negative entry, but the problem must be convex.")
    return QP(**parts)
