"""Critical regions of a parametric QP, whose parameter is a shift of the rows' bounds.

On one active set the solution is affine in the shift, and so are the conditions for that set to
be optimal. The shifts that meet them are the set's critical region:

    answer(shift) = answer + shift[rows] @ answer_slope
    low <= condition + drift(shift) <= high

Inside it the answer is exact. Everything here is in the units of the scaled problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Float, Int, UInt32

from ftrjax._jax.fusion import FEW_ROWS, apart, fused_excesses, weighted_sum
from ftrjax._jax.hashing import hash_weight
from ftrjax._jax.masked import take_or_share
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.solver.dual_active_set import DUAL_TOLERANCE, PRIMAL_TOLERANCE, admissible
from ftrjax.solver.kkt import Factor, equations, factorise, optimum, solve_unperturbed
from ftrjax.solver.qr import Frame
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import PASSED, ActiveSet


class CriticalRegion(NamedTuple):
    """An active set, its solution, and the conditions under which it is optimal.

    There are c = n + slots + m conditions: on each variable (or its multiplier, if held), each
    slot's multiplier and each row. The methods take one region; use `vmap` for a stack.
    """

    active: ActiveSet
    frame: Float[Array, "*batch slots kkt"]  # its factors
    answer: Float[Array, "*batch kkt"]  # x and the slots' multipliers, at no shift
    answer_slope: Float[Array, "*batch slots kkt"]
    condition: Float[Array, "*batch c"]  # at no shift
    condition_slope: Float[Array, "*batch slots c"]
    low: Float[Array, "*batch c"]
    high: Float[Array, "*batch c"]

    def at(self, shift: Float[Array, " m"]) -> Float[Array, " kkt"]:
        """x and the slots' multipliers at `shift`."""
        return self.answer + self.along(shift)

    def along(self, shift: Float[Array, "*batch m"]) -> Float[Array, "*batch kkt"]:
        """How far a shift moves x and the slots' multipliers."""
        return weighted_sum(shift[..., self.active.rows], self.answer_slope)

    def drift(self, shift: Float[Array, "*batch m"]) -> Float[Array, "*batch c"]:
        """How far a shift moves each condition."""
        own = jnp.pad(shift, [(0, 0)] * (shift.ndim - 1) + [(self.answer.size, 0)])
        return weighted_sum(shift[..., self.active.rows], self.condition_slope) - own


def critical_region(
    problem: Scaled, active: ActiveSet, frame: Frame | None = None
) -> CriticalRegion:
    """The critical region of an active set. Only its answer carries a derivative."""
    qp, penalty = problem.perturbed(), stop_gradient(problem.penalty)
    active = admissible(qp, active, penalty)
    if frame is None:
        frame, dependent = factorise(qp, active)
        active = active._replace(row_side=jnp.where(dependent, 0, active.row_side))
    factor = Factor.of(qp, active, frame)
    free, used, nothing = active.bound_side == 0, active.row_side != 0, jnp.zeros_like(qp.cost)
    units = jnp.diag(used.astype(float))
    slope_x, slope_y, _ = jax.vmap(
        lambda u: solve_unperturbed(problem, active, factor, nothing, u)
    )(units)

    def conditions(
        start: Float[Array, " n"], force: Float[Array, " n"], target: Float[Array, " slots"]
    ) -> Float[Array, " c"]:
        move, y = factor.refined(qp.curvature, force, target)
        bound_dual = active.bound_side * (force - y @ factor.held)
        x = start + move
        return jnp.concatenate([jnp.where(free, x, bound_dual), active.row_side * y, qp.matrix @ x])

    # Row 0 is the point at no shift, and the others are its slopes.
    start, force, target = equations(qp, active, jnp.clip(0.0, qp.lower, qp.upper), penalty)
    first = (jnp.arange(used.size + 1) == 0)[:, None]
    condition = jax.vmap(conditions)(first * start, first * force, jnp.vstack([target, units]))

    # A held row has no condition of its own, and a passed one must stay past its bound.
    side = jnp.zeros(len(qp.matrix), jnp.int8).at[active.rows].add(active.row_side)
    signed = jnp.where(qp.lower < qp.upper, -DUAL_TOLERANCE, -jnp.inf)
    low = [
        jnp.where(free, qp.lower - PRIMAL_TOLERANCE, signed),
        jnp.full(used.size, -DUAL_TOLERANCE),
        jnp.select([side == 0, side == PASSED], [qp.row_lower, qp.row_upper], -jnp.inf)
        - PRIMAL_TOLERANCE,
    ]
    high = [
        jnp.where(free, qp.upper + PRIMAL_TOLERANCE, jnp.inf),
        jnp.full(used.size, jnp.inf) if penalty is None else penalty[active.rows] + DUAL_TOLERANCE,
        jnp.select([side == 0, side == -PASSED], [qp.row_upper, qp.row_lower], jnp.inf)
        + PRIMAL_TOLERANCE,
    ]
    return CriticalRegion(
        active,
        frame,
        jnp.concatenate(optimum(problem, active, factor)),
        jnp.hstack([slope_x, slope_y]),
        condition[0],
        condition[1:],
        jnp.concatenate(low),
        jnp.concatenate(high),
    )


def overshoots(
    regions: CriticalRegion,
    shifts: Float[Array, "S m"],
    directions: Float[Array, "#S D m"],
    steps: Float[Array, "S 2 D"],
) -> Float[Array, "S 2 D"]:
    """How far `shifts[s] + steps[s, side, d] * directions[s, d]` is outside region s, or 0.

    Region s must contain `shifts[s]`, and side 1 of `steps` must be the negative of side 0.
    """
    regions, shifts, directions, steps = stop_gradient((regions, shifts, directions, steps))
    value = regions.condition + jax.vmap(CriticalRegion.drift)(regions, shifts)
    down, up = (jnp.maximum(room, 0.0) for room in (value - regions.low, regions.high - value))

    def violation(
        step: Float[Array, "S D"],
        held: Float[Array, "S D slots"],
        slope: Float[Array, "S slots c"],
        own: Float[Array, "#S D c"],
        *room: Float[Array, "S c"],
    ) -> list[Float[Array, "S D"]]:
        move = step[..., None] * (jax.vmap(weighted_sum)(held, slope) - own)
        down, up = (r[:, None] for r in room)
        return fused_excesses([jnp.maximum(m - up, -m - down) for m in (move, -move)], 2)

    held = on_slots(directions, regions.active.rows).swapaxes(1, 2)
    own = jnp.pad(directions, ((0, 0), (0, 0), (regions.answer.shape[1], 0)))
    operands = steps[:, 0], held, regions.condition_slope, own, down, up
    if held.shape[2] <= FEW_ROWS or not Sizes.current().is_cpu:
        return jnp.stack(apart(violation, *operands), 1)

    # The moves are then written to memory, and one scenario's are enough to fill a cache.
    def of_one(s: Int[Array, ""]) -> Float[Array, "2 D"]:
        return jnp.concatenate(violation(*(take_or_share(x, s)[None] for x in operands)))

    return jax.lax.map(of_one, jnp.arange(len(steps)))


def on_slots(
    directions: Float[Array, "#S D m"], rows: Int[Array, "S slots"]
) -> Float[Array, "S slots D"]:
    """Each direction's entries in the rows of each problem's slots."""
    return directions.swapaxes(1, 2)[jnp.arange(len(directions))[:, None], rows]


def fingerprint(active: ActiveSet) -> UInt32[Array, "..."]:
    """An integer hash of each active set, whatever the order of its slots."""
    n = active.bound_side.shape[-1]
    bounds = hash_weight(jnp.arange(n)) * active.bound_side.astype(jnp.uint32)
    rows = hash_weight(n + active.rows) * active.row_side.astype(jnp.uint32)
    return jnp.sum(bounds, -1, jnp.uint32) + jnp.sum(rows, -1, jnp.uint32)
