"""Critical regions of a parametric QP, whose parameter is a shift of the rows' bounds.

On one active set the solution is affine in the shift, and so are the conditions for that set to
be optimal. The shifts that meet the conditions form a polyhedron, the set's *critical region*:

    primal_dual(shift) = primal_dual + shift[rows] @ primal_dual_slope
    low <= condition + condition_change(shift) <= high

Inside it the solution is exact, and takes no search. Everything here is in the units of the scaled
problem. The axis c has the n + slots + m conditions: one on each variable (or on its multiplier, if
it is at a bound), one on each slot's multiplier, and one on each row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Float, UInt32

from ftrjax._jax.fusion import weighted_sum
from ftrjax._jax.hashing import hash_weight
from ftrjax.arrays import Array
from ftrjax.solver.active_set_state import DUAL_TOLERANCE, PRIMAL_TOLERANCE
from ftrjax.solver.dual_active_set import admissible
from ftrjax.solver.kkt import (
    Factor,
    KKTSolution,
    equations,
    factorise,
    optimum,
    solve_unperturbed,
)
from ftrjax.solver.qr import Frame
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import EXCEEDED, QP, ActiveSet, Penalty


class CriticalRegion(NamedTuple):
    """An active set, its solution, and the conditions under which it is optimal.

    Slopes are by the shift of each slot's row. The methods take one region; use `vmap` for a stack.
    """

    active: ActiveSet
    frame: Float[Array, "*batch slots kkt"]  # its QR factors
    primal_dual: Float[Array, "*batch kkt"]  # x and the slots' multipliers, at no shift
    primal_dual_slope: Float[Array, "*batch slots kkt"]
    condition: Float[Array, "*batch c"]  # at no shift
    condition_slope: Float[Array, "*batch slots c"]
    low: Float[Array, "*batch c"]
    high: Float[Array, "*batch c"]

    def primal_dual_at(self, shift: Float[Array, " m"]) -> Float[Array, " kkt"]:
        """x and the slots' multipliers at `shift`."""
        return self.primal_dual + self.primal_dual_change(shift)

    def primal_dual_change(self, shift: Float[Array, "*batch m"]) -> Float[Array, "*batch kkt"]:
        """How far a shift moves x and the slots' multipliers."""
        return weighted_sum(shift[..., self.active.rows], self.primal_dual_slope)

    def condition_change(self, shift: Float[Array, "*batch m"]) -> Float[Array, "*batch c"]:
        """How far a shift moves each condition."""
        # A row's bounds move with its own shift, which is as if its value moved the other way.
        batch_padding = [(0, 0)] * (shift.ndim - 1)
        own_shift = jnp.pad(shift, [*batch_padding, (self.primal_dual.size, 0)])
        return weighted_sum(shift[..., self.active.rows], self.condition_slope) - own_shift


def critical_region(
    problem: Scaled, active: ActiveSet, frame: Frame | None = None
) -> CriticalRegion:
    """The critical region of an active set, whose factors are `frame` if they are known.

    The conditions are the perturbed problem's, since it decides the active set. The solution is
    the unperturbed problem's, and it alone carries a derivative.
    """
    qp = problem.perturbed()
    penalty = stop_gradient(problem.penalty)
    active = admissible(qp, active, penalty)
    if frame is None:
        frame, is_dependent = factorise(qp, active)
        active = active._replace(row_side=jnp.where(is_dependent, 0, active.row_side))
    factor = Factor.of(qp, active, frame)

    no_cost = jnp.zeros_like(qp.cost)

    def response_to(shift: Float[Array, " slots"]) -> KKTSolution:
        response, _ = solve_unperturbed(problem, active, factor, no_cost, shift)
        return response

    unit_shifts = jnp.diag(active.is_used.astype(float))
    slope = jax.vmap(response_to)(unit_shifts)
    conditions = _conditions(qp, penalty, active, factor, unit_shifts)
    low, high = _condition_bounds(qp, penalty, active)
    return CriticalRegion(
        active=active,
        frame=frame,
        primal_dual=optimum(problem, active, factor).stacked(),
        primal_dual_slope=jnp.hstack([slope.x, slope.y]),
        condition=conditions[0],
        condition_slope=conditions[1:],
        low=low,
        high=high,
    )


def fingerprint(active: ActiveSet) -> UInt32[Array, "..."]:
    """An integer hash that names each active set's region, whatever the order of its slots."""
    n = active.bound_side.shape[-1]
    by_variable = hash_weight(jnp.arange(n)) * active.bound_side.astype(jnp.uint32)
    by_slot = hash_weight(n + active.rows) * active.row_side.astype(jnp.uint32)
    return jnp.sum(by_variable, -1, jnp.uint32) + jnp.sum(by_slot, -1, jnp.uint32)


def _conditions(
    qp: QP,
    penalty: Penalty,
    active: ActiveSet,
    factor: Factor,
    unit_shifts: Float[Array, "slots slots"],
) -> Float[Array, "solves c"]:
    """The conditions at no shift, and then their slope for each slot, from one batch of solves."""

    def solve(
        start: Float[Array, " n"], dual_rhs: Float[Array, " n"], primal_rhs: Float[Array, " slots"]
    ) -> Float[Array, " c"]:
        move = factor.refined(qp.curvature, dual_rhs, primal_rhs)
        x = start + move.x
        bound_multiplier = active.bound_side * (dual_rhs - move.y @ factor.active_rows)
        by_variable = jnp.where(active.is_free, x, bound_multiplier)
        return jnp.concatenate([by_variable, active.row_side * move.y, qp.matrix @ x])

    system = equations(qp, active, jnp.clip(0.0, qp.lower, qp.upper), penalty)
    is_first = (jnp.arange(len(unit_shifts) + 1) == 0)[:, None]
    return jax.vmap(solve)(
        is_first * system.start,
        is_first * system.dual_rhs,
        jnp.vstack([system.primal_rhs, unit_shifts]),
    )


def _condition_bounds(
    qp: QP, penalty: Penalty, active: ActiveSet
) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
    """The lowest and highest value of each condition, with the tolerances of the exact search."""
    slots = active.rows.size

    # A fixed variable's multiplier may have either sign.
    is_free = active.is_free
    least_multiplier = jnp.where(qp.lower < qp.upper, -DUAL_TOLERANCE, -jnp.inf)
    variable_low = jnp.where(is_free, qp.lower - PRIMAL_TOLERANCE, least_multiplier)
    variable_high = jnp.where(is_free, qp.upper + PRIMAL_TOLERANCE, jnp.inf)

    slot_low = jnp.full(slots, -DUAL_TOLERANCE)
    if penalty is None:
        slot_high = jnp.full(slots, jnp.inf)
    else:
        slot_high = jnp.asarray(penalty[active.rows] + DUAL_TOLERANCE)

    # A row at its bound has no condition of its own, and an exceeded one must stay beyond it.
    side = jnp.zeros(len(qp.matrix), jnp.int8).at[active.rows].add(active.row_side)
    row_low = jnp.select([side == 0, side == EXCEEDED], [qp.row_lower, qp.row_upper], -jnp.inf)
    row_high = jnp.select([side == 0, side == -EXCEEDED], [qp.row_upper, qp.row_lower], jnp.inf)

    low = jnp.concatenate([variable_low, slot_low, row_low - PRIMAL_TOLERANCE])
    high = jnp.concatenate([variable_high, slot_high, row_high + PRIMAL_TOLERANCE])
    return low, high
