"""Many problems that differ only by a shift of their rows' bounds.

On one active set the solution is affine in that shift. Such a piece is accepted for a shift
only where its primal and dual conditions hold, which makes it exact. Everything here is in the
units of the scaled problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ftrjax.solver.exact import DUAL_TOLERANCE, PRIMAL_TOLERANCE, Found, admissible, finish
from ftrjax.solver.fused import fused_sums, weighted_sum
from ftrjax.solver.kkt import equations, factorise, optimum, respond
from ftrjax.solver.qp import find_active
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.sparse import choose, map_where
from ftrjax.solver.types import ActiveSet
from ftrjax.status import Status


class Piece(NamedTuple):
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
        return self.answer + weighted_sum(shift[self.active.rows], self.answer_slope)

    def room(self, shift: Array) -> tuple[Array, Array]:
        """How far each condition may fall and rise at `shift`; negative where it fails."""
        own = jnp.pad(shift, (self.answer.size, 0))
        value = self.watched + weighted_sum(shift[self.active.rows], self.watched_slope) - own
        return value - self.low, self.high - value


def make_piece(problem: Scaled, active: ActiveSet) -> Piece:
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
    return Piece(
        active,
        jnp.concatenate(optimum(problem, active, factor)),
        jnp.hstack([slope_x, slope_y]),
        watched[0],
        watched[1:],
        jnp.where(jnp.any(factor.dependent), jnp.inf, jnp.concatenate(low)),
        jnp.concatenate(high),
    )


def nearest(known: Piece, shifts: Array) -> tuple[Array, Array]:
    """For each shift [count, m], the known piece that it violates least, and whether it holds."""

    def worst(piece: Piece, shift: Array) -> Array:
        return jnp.minimum(*piece.room(shift))

    room = jax.vmap(jax.vmap(worst, (0, None)), (None, 0))(*stop_gradient((known, shifts)))
    shortfall = fused_sums([jnp.maximum(-room, 0.0)], axis=2)[0]
    return jnp.argmin(shortfall, axis=1), jnp.any(shortfall == 0, axis=1)


def search(problem: Scaled, shifts: Array, guesses: ActiveSet | None) -> Found:
    """The active set for each shift [count, m], by exact steps from `guesses`, or else cold."""
    problem, shifts = stop_gradient((problem, shifts))
    if guesses is None:
        slots = min(problem.qp.matrix.shape)
        return jax.vmap(lambda s: find_active(problem.shifted(s).perturbed(), slots))(shifts)
    return jax.vmap(lambda s, g: finish(problem.shifted(s).perturbed(), g))(shifts, guesses)


def search_thoroughly(problem: Scaled, shifts: Array, guesses: ActiveSet) -> Found:
    """`search` from guesses with a full set of slots, and again cold where that is unsettled."""
    warm = search(problem, shifts, guesses)
    failed = warm.status == Status.NOT_CONVERGED
    cold = map_where(lambda s: search(problem, s, None), failed, stop_gradient(shifts), 1)
    return choose(failed, cold, warm)


def answers_on(problem: Scaled, shifts: Array, active: ActiveSet) -> Array:
    """[count, n + slots] x and the slots' multipliers, for each shift on its own active set."""
    qp = problem.perturbed()

    def answer(shift: Array, active: ActiveSet) -> Array:
        return jnp.concatenate(optimum(problem.shifted(shift), active, factorise(qp, active)))

    return jax.vmap(answer)(shifts, active)


def steps_inside(piece: Piece, shift: Array, directions: Array, steps: Array) -> Array:
    """Whether `shift + steps[side, d] * directions[d]` stays in the piece that holds `shift`.

    `directions` is [count, m]. `steps` is [2, count]: one step forward, and one back.
    """
    piece, shift, directions, steps = stop_gradient((piece, shift, directions, steps))
    down, up = (1 / jnp.maximum(room, DUAL_TOLERANCE) for room in piece.room(shift))
    slope = weighted_sum(directions[:, piece.active.rows], piece.watched_slope)
    slope -= jnp.pad(directions, ((0, 0), (piece.answer.size, 0)))
    used_up = lax.reduce(
        (jnp.maximum(slope * up, -slope * down), jnp.maximum(-slope * up, slope * down)),
        (0.0, 0.0),
        lambda a, b: (jnp.maximum(a[0], b[0]), jnp.maximum(a[1], b[1])),
        (1,),
    )
    return jnp.abs(steps) * jnp.stack(used_up) <= 1


def fingerprint(active: ActiveSet) -> Array:
    """A uint32 for each active set, whatever the order of its slots."""
    n = active.bound_side.shape[-1]
    bounds = scramble(jnp.arange(n)) * active.bound_side.astype(jnp.uint32)
    rows = scramble(n + active.rows) * active.row_side.astype(jnp.uint32)
    return jnp.sum(bounds, -1, jnp.uint32) + jnp.sum(rows, -1, jnp.uint32)


def scramble(number: Array) -> Array:
    """An odd uint32 that bears no simple relation to `number`."""
    mixed = (number.astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B1)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA77)
    return (mixed ^ (mixed >> 13)) | 1
