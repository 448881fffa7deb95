"""On one active set, a solution is affine in a shift of the rows' bounds.

Such a piece is accepted for a shift only where its primal and dual conditions hold, which makes
it exact. Everything here is in the units of the scaled problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ftrjax._jax.fusion import apart, fused_excesses, weighted_sum
from ftrjax._jax.hashing import hash_weight
from ftrjax.solver.dual_active_set import DUAL_TOLERANCE, PRIMAL_TOLERANCE, admissible
from ftrjax.solver.kkt import equations, factorise, optimum, respond
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import ActiveSet


class CriticalRegion(NamedTuple):
    """An active set and its solution, as a function of the shifts of its slots' rows.

    Its c = n + slots + m conditions are on each variable (or its multiplier, if held), each
    slot's multiplier and each row.
    """

    active: ActiveSet
    answer: Array  # [n + slots] x and the slots' multipliers, at no shift
    answer_slope: Array  # [slots, n + slots]
    watched: Array  # [c] at no shift
    watched_slope: Array  # [slots, c]
    low: Array  # [c]
    high: Array  # [c]

    def at(self, shift: Array) -> Array:
        """x and the slots' multipliers at `shift` [m]."""
        return self.answer + self.along(shift)

    def along(self, shift: Array) -> Array:
        """How far a shift [..., m] moves x and the slots' multipliers."""
        return weighted_sum(shift[..., self.active.rows], self.answer_slope)

    def drift(self, shift: Array) -> Array:
        """How far a shift [..., m] moves each condition."""
        own = jnp.pad(shift, [(0, 0)] * (shift.ndim - 1) + [(self.answer.size, 0)])
        return weighted_sum(shift[..., self.active.rows], self.watched_slope) - own


def make_piece(problem: Scaled, active: ActiveSet) -> CriticalRegion:
    """The piece of an active set. Only its answer carries a derivative."""
    qp = problem.perturbed()
    active = admissible(qp, active)
    factor = factorise(qp, active)
    free, used, nothing = active.bound_side == 0, active.row_side != 0, jnp.zeros_like(qp.cost)
    units = jnp.diag(used.astype(float))
    slope_x, slope_y, _ = jax.vmap(lambda u: respond(problem, active, factor, nothing, u))(units)

    def conditions(start: Array, force: Array, target: Array) -> Array:
        move, y = factor.refined(qp.curvature, force, target)
        pressure = active.bound_side * (force - y @ factor.held)
        x = start + move
        return jnp.concatenate([jnp.where(free, x, pressure), active.row_side * y, qp.matrix @ x])

    # Row 0 is the point at no shift, and the others are its slopes.
    start, force, target = equations(qp, active, jnp.clip(0.0, qp.lower, qp.upper))
    first = (jnp.arange(used.size + 1) == 0)[:, None]
    watched = jax.vmap(conditions)(first * start, first * force, jnp.vstack([target, units]))

    held = jnp.any(used[:, None] & (active.rows[:, None] == jnp.arange(len(qp.matrix))), axis=0)
    signed = jnp.where(qp.lower < qp.upper, -DUAL_TOLERANCE, -jnp.inf)
    low = [
        jnp.where(free, qp.lower - PRIMAL_TOLERANCE, signed),
        jnp.full(used.size, -DUAL_TOLERANCE),
        jnp.where(held, -jnp.inf, qp.row_lower - PRIMAL_TOLERANCE),
    ]
    high = [
        jnp.where(free, qp.upper + PRIMAL_TOLERANCE, jnp.inf),
        jnp.full(used.size, jnp.inf),
        jnp.where(held, jnp.inf, qp.row_upper + PRIMAL_TOLERANCE),
    ]
    return CriticalRegion(
        active,
        jnp.concatenate(optimum(problem, active, factor)),
        jnp.hstack([slope_x, slope_y]),
        watched[0],
        watched[1:],
        jnp.where(jnp.any(factor.dependent), jnp.inf, jnp.concatenate(low)),
        jnp.concatenate(high),
    )


def steps_inside(pieces: CriticalRegion, shifts: Array, directions: Array, steps: Array) -> Array:
    """Whether piece s, which holds `shifts[s]`, holds it plus `steps[s, side, d] * directions[d]`.

    `steps` is [S, 2, D], the second side being the negative of the first.
    """
    pieces, shifts, directions, steps = stop_gradient((pieces, shifts, directions, steps))
    value = pieces.watched + jax.vmap(CriticalRegion.drift)(pieces, shifts)
    down, up = (jnp.maximum(room, 0.0) for room in (value - pieces.low, pieces.high - value))

    def violation(step: Array, held: Array, slope: Array, own: Array, *room: Array) -> list[Array]:
        move = step[..., None] * (jax.vmap(weighted_sum)(held, slope) - own)
        down, up = (r[:, None] for r in room)
        return fused_excesses([jnp.maximum(m - up, -m - down) for m in (move, -move)], 2)

    held = directions.T[pieces.active.rows].swapaxes(1, 2)
    own = jnp.pad(directions, ((0, 0), (pieces.answer.shape[1], 0)))
    return (
        jnp.stack(apart(violation, steps[:, 0], held, pieces.watched_slope, own, down, up), 1) == 0
    )


def fingerprint(active: ActiveSet) -> Array:
    """A uint32 for each active set, whatever the order of its slots."""
    n = active.bound_side.shape[-1]
    bounds = hash_weight(jnp.arange(n)) * active.bound_side.astype(jnp.uint32)
    rows = hash_weight(n + active.rows) * active.row_side.astype(jnp.uint32)
    return jnp.sum(bounds, -1, jnp.uint32) + jnp.sum(rows, -1, jnp.uint32)
