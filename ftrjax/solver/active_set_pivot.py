"""One pivot of the dual active-set method: drop a constraint, add one, or swap two.

The most violated constraint gets a multiplier that grows from 0, while the active constraints stay
at their bounds. The violation and the other multipliers are linear in it. The step ends at the
first of three events:

    full step       the violation is gone, and the constraint becomes active
    partial step    another multiplier reaches 0 or its penalty, and the two constraints swap
    crossing        its own multiplier reaches its penalty, and the soft row changes sides

If none ever comes, the direction of the multipliers is a Farkas certificate of infeasibility.

A guess or a swap can leave multipliers out of their range. The pivot is then a *repair*: it moves
from the last multipliers that were in range toward the new ones, and drops the first constraint
whose multiplier reaches the end of its range. All cases are worked out together, for `vmap`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.solver import qr
from ftrjax.solver.active_set_state import (
    RUNNING,
    STALE,
    Examined,
    SearchState,
    Violated,
    droppable,
    first_status,
    multiplier_caps,
)
from ftrjax.solver.farkas import ROUNDING, least_violation
from ftrjax.solver.kkt import Factor, active_bounds
from ftrjax.solver.types import EXCEEDED, QP, Penalty
from ftrjax.status import Status

# Added to each multiplier's room in the ratio test. Of several that are at the end of their range
# already, the one that moves fastest then leaves, which is the most stable pivot.
LEAST_ROOM = 1e-18

Flag = Bool[Array, ""]


class _Direction(NamedTuple):
    """What follows from each unit by which the violated constraint's multiplier grows."""

    y_fall: Float[Array, " slots"]  # the fall in the slots' signed multipliers
    multiplier_fall: Float[Array, " kkt"]  # the fall in each position's magnitude
    full_step: Float[Array, ""]  # the growth that ends the violation; inf if none does
    own_cap: Float[Array, ""] | float  # the most that it can grow: its penalty, or inf


class _Step(NamedTuple):
    """The result of the ratio test. The multipliers move to `start - length * fall`."""

    is_repair: Flag
    start: Float[Array, " kkt"]
    fall: Float[Array, " kkt"]
    length: Float[Array, ""]
    cap: Float[Array, " kkt"]  # the most that each multiplier can be
    rises: Bool[Array, " kkt"]  # which of them move toward that
    is_partial: Flag  # whether a constraint leaves
    leaving: qr.Position  # which one, if so


class _Exchange(NamedTuple):
    """The change in the active set."""

    side: Int[Array, " kkt"]  # after the change
    entering: qr.Position
    is_entering: Bool[Array, " kkt"]
    is_crossing: Flag  # whether a soft row changes sides without stopping at its bound
    is_returning: Flag  # whether the violated constraint is an exceeded row that fell back inside
    has_vacant_slot: Flag


def pivot(
    qp: QP, penalty: Penalty, state: SearchState, factor: Factor, point: Examined
) -> SearchState:
    """Change the active set, or find that no step can help. A search that has ended stays as is."""
    n = qp.cost.size
    worst = point.worst
    direction = _direction(qp, penalty, state, factor, point)
    step = _ratio_test(qp, penalty, state, point, direction)
    exchange = _exchange(state, worst, direction, step)

    # The frame is kept out of both selections, since a copy of it would cost as much as its update.
    judged = _end_if_stuck(qp, state, factor, point, direction, step, exchange)
    judged = choose(state.status == RUNNING, judged, state)._replace(frame=state.frame)
    goes_on = judged.status == RUNNING

    frame, is_dependent = _updated_frame(
        qp,
        factor,
        leaving=jnp.where(goes_on & step.is_partial, step.leaving, qr.NOWHERE),
        entering=jnp.where(goes_on & ~exchange.is_crossing, exchange.entering, qr.NOWHERE),
        row=worst.sign * worst.normal,
    )

    # A returning row's multiplier comes down from its penalty, where any other goes up from 0.
    own_multiplier = jnp.where(exchange.is_returning, direction.own_cap - step.length, step.length)
    other_multipliers = step.start - step.length * step.fall
    moved = judged._replace(
        side=exchange.side,
        multiplier=jnp.where(exchange.is_entering, own_multiplier, other_multipliers),
        rows=jnp.where(exchange.is_entering[n:], worst.row, state.rows),
        is_fresh=jnp.zeros((), bool),
        status=jnp.where(is_dependent, STALE, judged.status),
    )
    return choose(goes_on, moved, judged)._replace(frame=frame)


def _direction(
    qp: QP, penalty: Penalty, state: SearchState, factor: Factor, point: Examined
) -> _Direction:
    worst = point.worst
    fall = factor.solve(worst.normal, jnp.zeros_like(point.y))
    bound_dual_fall = worst.normal - fall.y @ factor.active_rows
    multiplier_fall = state.side * jnp.concatenate([bound_dual_fall, fall.y])

    # If the normal lies in the span of the active constraints, x cannot move to meet it.
    violation_fall = jnp.sum(qp.curvature * fall.x**2)
    is_in_span = violation_fall <= (ROUNDING * jnp.max(factor.weight)) ** 2
    full_step = jnp.where(is_in_span, jnp.inf, worst.violation / violation_fall)

    own_cap: Float[Array, ""] | float = jnp.inf
    if penalty is not None:
        own_cap = jnp.where(worst.index_of_bound < qp.cost.size, jnp.inf, penalty[worst.row])
    return _Direction(
        y_fall=fall.y, multiplier_fall=multiplier_fall, full_step=full_step, own_cap=own_cap
    )


def _ratio_test(
    qp: QP, penalty: Penalty, state: SearchState, point: Examined, direction: _Direction
) -> _Step:
    """Find the first multiplier to reach 0 or its penalty, and whether that ends the step."""
    is_repair = jnp.any(point.out_of_range != 0)
    cap = multiplier_caps(state, penalty)
    start = jnp.clip(jnp.where(is_repair, state.multiplier, point.multiplier), 0.0, cap)
    fall = jnp.where(is_repair, start - point.multiplier, direction.multiplier_fall)

    may_leave = droppable(qp, state)
    falls_in_step = may_leave & (direction.multiplier_fall > ROUNDING)
    rises_in_step = may_leave & (direction.multiplier_fall < -ROUNDING)
    falls = jnp.where(is_repair, point.out_of_range < 0, falls_in_step)
    rises = jnp.where(is_repair, point.out_of_range > 0, rises_in_step)

    room = jnp.where(falls, start, cap - start) + LEAST_ROOM
    ratio = jnp.where(falls | rises, room / jnp.abs(fall), jnp.inf)
    leaving = jnp.argmin(ratio)

    longest = jnp.minimum(direction.full_step, direction.own_cap)
    partial_step = ratio[leaving]
    is_partial = is_repair | (partial_step < longest)
    return _Step(
        is_repair=is_repair,
        start=start,
        fall=fall,
        length=jnp.where(is_partial, partial_step, longest),
        cap=cap,
        rises=rises,
        is_partial=is_partial,
        leaving=leaving,
    )


def _exchange(state: SearchState, worst: Violated, direction: _Direction, step: _Step) -> _Exchange:
    """Take the leaving constraint out of the active set, and give the violated one a position."""
    n = worst.normal.size
    position = jnp.arange(state.side.size)

    # A constraint whose multiplier fell to 0 is dropped. One that rose to its penalty is exceeded.
    is_leaving = step.is_partial & (position == step.leaving)
    side = jnp.where(is_leaving, EXCEEDED * state.side * step.rises, state.side)

    # An exceeded row returns in its own slot, and any other row takes the first vacant one.
    is_vacant = (side == 0) & (position >= n)
    is_returning = jnp.any(worst.is_own_slot & (jnp.abs(state.side[n:]) == EXCEEDED))
    slot = jnp.where(is_returning, n + jnp.argmax(worst.is_own_slot), jnp.argmax(is_vacant))
    entering = jnp.where(worst.index_of_bound < n, worst.index_of_bound, slot)
    entering = jnp.where(step.is_repair, qr.NOWHERE, entering)
    is_entering = position == entering

    # A returning row violates the reverse of its real bound, hence the change of sign. If it
    # crosses, it ends inside its bounds and is dropped.
    is_crossing = ~step.is_partial & (direction.own_cap < direction.full_step)
    side_if_returning = -1 * ~is_crossing
    side_if_new = jnp.where(is_crossing, EXCEEDED, 1)
    own_side = worst.sign * jnp.where(is_returning, side_if_returning, side_if_new)
    return _Exchange(
        side=jnp.where(is_entering, own_side, side).astype(jnp.int8),
        entering=entering,
        is_entering=is_entering,
        is_crossing=is_crossing,
        is_returning=is_returning,
        has_vacant_slot=jnp.any(is_vacant),
    )


def _end_if_stuck(
    qp: QP,
    state: SearchState,
    factor: Factor,
    point: Examined,
    direction: _Direction,
    step: _Step,
    exchange: _Exchange,
) -> SearchState:
    """The state with a try at a certificate, and with its last status if it cannot go on."""
    n = qp.cost.size
    worst = point.worst
    row_side = state.side[n:]
    is_row = worst.index_of_bound >= n

    # If the most violated constraint is an active one, all the others are met to rounding.
    is_active_already = jnp.any(worst.is_own_slot & (row_side == worst.sign))
    is_stuck = jnp.isinf(step.length) | is_active_already

    # If no step reduces the violation, the multipliers' direction is a Farkas certificate. The
    # multipliers themselves often become one some steps earlier, so they are tried until then.
    ray = jnp.where(is_stuck, -direction.y_fall, point.y)
    is_hard = jnp.isinf(step.cap[n:])
    ray = jnp.where((row_side * ray > 0) & is_hard, ray, 0.0)
    includes_worst = is_stuck & is_row & jnp.isinf(direction.own_cap)
    is_infeasible = _is_certificate(qp, state, factor, ray, worst, includes_worst)

    is_rounding = worst.violation <= ROUNDING * point.rhs_size
    is_out_of_slots = is_row & ~exchange.has_vacant_slot & ~exchange.is_returning
    status = first_status(
        (step.is_repair, RUNNING),
        (is_stuck & ~state.is_fresh & ~is_infeasible, STALE),
        (is_stuck & is_rounding, Status.OK),
        (is_infeasible, Status.INFEASIBLE),
        (is_stuck | is_out_of_slots, Status.NOT_CONVERGED),
    )
    ray_row = includes_worst * worst.sign * (worst.row + 1)
    return state._replace(status=status, ray=ray, ray_row=ray_row)


def _is_certificate(
    qp: QP,
    state: SearchState,
    factor: Factor,
    ray: Float[Array, " slots"],
    worst: Violated,
    includes_worst: Flag,
) -> Flag:
    """Whether no x can meet the sum of the active rows by `ray`, and of the worst if included."""
    worst_bound = jnp.where(worst.sign > 0, qp.row_upper[worst.row], -qp.row_lower[worst.row])
    bound = jnp.sum(ray * active_bounds(qp, state.active))
    bound += jnp.where(includes_worst, worst_bound, 0.0)
    row = ray @ factor.active_rows + includes_worst * worst.normal
    ray_size = jnp.sum(jnp.abs(ray)) + includes_worst
    return least_violation(qp, row, bound, ray_size) > 0


def _updated_frame(
    qp: QP, factor: Factor, leaving: qr.Position, entering: qr.Position, row: Float[Array, " n"]
) -> tuple[qr.Frame, Flag]:
    """The frame after one constraint leaves and one enters, and whether that one is dependent."""
    n = qp.cost.size
    is_freed = jnp.arange(n) == leaving
    weight = jnp.where(is_freed, lax.rsqrt(qp.curvature), factor.weight)
    variable = jnp.clip(leaving, 0, n - 1)  # if a row leaves, the column goes unused
    column = weight[variable] * factor.active_rows[:, variable]
    frame = qr.drop_constraint(factor.frame, leaving, column)
    return qr.add_constraint(frame, entering, row, weight)
