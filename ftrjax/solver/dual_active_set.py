"""Newton steps at zero smoothing: from a guess of the active set to the exact one.

A dual active-set method in the manner of Goldfarb and Idnani. Multipliers keep their signs and
the held rows stay independent, so the dual objective rises until no limit is violated, or until
a violated limit proves the problem infeasible. Limits enter only when they are violated.

A soft row's multiplier also stays under its penalty. Once it is there, the row is let past its
bound, until the solution would fall back inside.

Each step updates the factors. They are made afresh only when a solution misses its equations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import place_of_excess
from ftrjax._jax.masked import anywhere, choose
from ftrjax.arrays import Array
from ftrjax.solver import qr
from ftrjax.solver.farkas import ROUNDING, out_of_reach
from ftrjax.solver.kkt import Factor, equations
from ftrjax.solver.types import PASSED, QP, ActiveSet, Penalty
from ftrjax.status import Status

PRIMAL_TOLERANCE = 1e-12  # under the easing of the rows, which it must resolve
DUAL_TOLERANCE = 1e-13  # under the multipliers that ties give rise to
DRIFT = 0.3  # the share of those tolerances by which updated factors may miss their equations
RUNNING, STALE = -1, -2  # statuses of a search under way; a stale one needs new factors

RowValues = Callable[[Float[Array, " n"]], Float[Array, " m"]] | None  # a quicker `matrix @ x`


class SearchResult(NamedTuple):
    """How a search ended, and its active set, which is empty unless the status is OK."""

    active: ActiveSet
    frame: Float[Array, "*batch slots kkt"]  # the factors on that set
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    # most slots used at once; a proof of infeasibility can take many
    most_held: Int[Array, "*batch"]
    ray: Float[Array, "*batch m"]  # that proof, if the steps ended with one


class _SearchState(NamedTuple):
    """The working active set: a position for each variable's bound, then one for each slot."""

    side: Int[Array, " kkt"]
    multiplier: Float[Array, " kkt"]  # not negative
    rows: Int[Array, " slots"]
    frame: qr.Frame
    is_fresh: Bool[Array, ""]  # whether the frame has had no update
    status: Int[Array, ""]
    steps: Int[Array, ""]
    most_held: Int[Array, ""]
    ray: Float[Array, " slots"]  # the last step's try at a proof of infeasibility
    ray_row: Int[Array, ""]  # one more row in it, from 1 and signed; or 0

    @property
    def active(self) -> ActiveSet:
        return ActiveSet(self.side[: -self.rows.size], self.rows, self.side[-self.rows.size :])


class _Limit(NamedTuple):
    """The most violated limit, `normal @ x <= bound`."""

    place: Int[Array, ""]  # a variable's index, or n plus a row's
    row: Int[Array, ""]
    sign: Int[Array, ""]  # +1 if its value is too high
    violation: Float[Array, ""]
    normal: Float[Array, " n"]
    own_slot: Bool[Array, " slots"]  # where the row is listed already


class _Point(NamedTuple):
    """The solution on the working set, and what is wrong with it."""

    y: Float[Array, " slots"]
    wanted: Float[Array, " kkt"]  # the multipliers that it calls for
    out_of_range: Int[Array, " kkt"]  # -1 where one is under 0, and +1 where over its penalty
    worst: _Limit
    size: Float[Array, ""]  # of the right-hand side, which rounding errors grow with


def admissible(qp: QP, guess: ActiveSet, penalty: Penalty = None) -> ActiveSet:
    """The guess with every fixed variable held, no infinite bound and no hard row passed."""
    bound = jnp.where(guess.bound_side > 0, qp.upper, qp.lower)
    limit = jnp.where(guess.row_side > 0, qp.row_upper[guess.rows], qp.row_lower[guess.rows])
    bound_side = jnp.where(qp.lower == qp.upper, -1, guess.bound_side * jnp.isfinite(bound))
    is_soft = False if penalty is None else jnp.isfinite(penalty[guess.rows])
    row_side = jnp.where(is_soft, guess.row_side, jnp.sign(guess.row_side)) * jnp.isfinite(limit)
    return ActiveSet(
        bound_side.astype(jnp.int8), guess.rows.astype(jnp.int32), row_side.astype(jnp.int8)
    )


def finish(
    qp: QP,
    guess: ActiveSet,
    multiplier: Float[Array, " kkt"] | None = None,
    refuted: Bool[Array, ""] | bool = False,
    *,
    frame: qr.Frame | None = None,
    penalty: Penalty = None,
    row_values: RowValues = None,
) -> SearchResult:
    """The optimal active set of a scaled, strictly convex problem.

    `multiplier` holds the magnitudes of the guess's multipliers and `frame` its factors, where
    they are known. A problem already `refuted` takes no steps. Too few slots end in NOT_CONVERGED.
    """
    guess = admissible(qp, guess, penalty)
    side = jnp.concatenate([guess.bound_side, guess.row_side])
    crossed = jnp.any(qp.lower > qp.upper) | jnp.any(qp.row_lower > qp.row_upper)
    status = jnp.where(crossed | refuted, Status.INFEASIBLE, STALE if frame is None else RUNNING)
    state = _SearchState(
        side,
        jnp.zeros(side.size) if multiplier is None else multiplier,
        guess.rows,
        jnp.zeros((guess.rows.size, side.size)) if frame is None else frame,
        jnp.zeros((), bool),
        status.astype(jnp.int32),
        jnp.zeros((), jnp.int32),
        jnp.zeros((), jnp.int32),
        jnp.zeros(guess.rows.size),
        jnp.zeros((), jnp.int32),
    )

    def step_until_stale(state: _SearchState) -> _SearchState:
        return lax.while_loop(
            lambda s: anywhere(s.status == RUNNING),
            lambda s: _step(qp, penalty, row_values, s),
            _refactorised(qp, state),
        )

    state = lax.while_loop(lambda s: anywhere(s.status < 0), step_until_stale, state)
    ok = state.status == Status.OK
    active = state._replace(side=jnp.where(ok, state.side, 0)).active
    frame = jnp.where(ok, state.frame, 0.0)
    is_last = jnp.arange(len(qp.matrix)) == jnp.abs(state.ray_row) - 1
    ray = jnp.where(is_last, jnp.sign(state.ray_row), 0.0).at[state.rows].add(state.ray)
    return SearchResult(active, frame, state.status, state.steps, state.most_held, ray)


def _refactorised(qp: QP, state: _SearchState) -> _SearchState:
    """A stale search with new factors, and without the rows that depend on the others."""
    is_stale, active = state.status == STALE, state.active
    held, weight, frame = Factor.of(qp, active, jnp.where(is_stale, 0.0, state.frame))
    frame, dependent = qr.hold_rows(frame, held, weight, is_stale & (jnp.abs(active.row_side) == 1))
    return state._replace(
        side=jnp.where(jnp.pad(dependent, (weight.size, 0)), 0, state.side),
        frame=frame,
        is_fresh=is_stale,
        status=jnp.where(is_stale, RUNNING, state.status),
    )


def _most_violated(
    qp: QP, active: ActiveSet, value: Float[Array, " bounded"], is_soft: bool
) -> _Limit:
    """`value` holds the variables and then the rows. A passed row must stay past its bound."""
    n, low, high = qp.cost.size, qp.row_lower, qp.row_upper
    if is_soft:
        passed = jnp.where(jnp.abs(active.row_side) == PASSED, active.row_side, 0)
        passed = jnp.zeros(low.size, jnp.int8).at[active.rows].add(passed)
        low, high = (
            jnp.where(passed > 0, high, jnp.where(passed < 0, -jnp.inf, low)),
            jnp.where(passed < 0, low, jnp.where(passed > 0, jnp.inf, high)),
        )
    above = value - jnp.concatenate([qp.upper, high])
    below = jnp.concatenate([qp.lower, low]) - value
    index = place_of_excess([above, below])
    sign = jnp.where(above[index] > 0, 1, -1).astype(jnp.int8)
    row = jnp.maximum(index - n, 0).astype(jnp.int32)
    normal = sign * jnp.where(index < n, jnp.arange(n) == index, qp.matrix[row])
    own_slot = (index >= n) & (active.rows == row) & (active.row_side != 0)
    return _Limit(index, row, sign, jnp.maximum(above[index], below[index]), normal, own_slot)


def _step(qp: QP, penalty: Penalty, row_values: RowValues, state: _SearchState) -> _SearchState:
    """Solve on the working set, then stop or change it.

    Under `vmap`, a search that has ended stays as it is while the others go on.
    """
    factor = Factor.of(qp, state.active, state.frame)
    point, status = _examine(qp, penalty, row_values, state, factor)
    was_running, held = (
        state.status == RUNNING,
        jnp.sum(state.active.row_side != 0, dtype=jnp.int32),
    )
    state = state._replace(
        status=jnp.where(was_running, status, state.status),
        steps=state.steps + was_running,
        most_held=jnp.maximum(state.most_held, held),
    )
    return lax.cond(
        anywhere(state.status == RUNNING),
        lambda state: _pivot(qp, penalty, state, factor._replace(frame=state.frame), point),
        lambda state: state,
        state,
    )


def _ceilings(state: _SearchState, penalty: Penalty) -> Float[Array, " kkt"]:
    """The most that the multiplier in each position can be."""
    by_slot = jnp.inf if penalty is None else penalty[state.rows]
    return jnp.full(state.side.size, jnp.inf).at[-state.rows.size :].set(by_slot)


def _movable(qp: QP, state: _SearchState) -> Bool[Array, " kkt"]:
    """The held constraints that may be dropped, which is all but the fixed variables."""
    is_fixed = jnp.pad(qp.lower == qp.upper, (0, state.rows.size))
    return (jnp.abs(state.side) == 1) & ~is_fixed


def _slot_bounds(qp: QP, active: ActiveSet) -> Float[Array, " slots"]:
    bounds = jnp.where(active.row_side > 0, qp.row_upper[active.rows], qp.row_lower[active.rows])
    return jnp.where(active.row_side != 0, bounds, 0.0)


def _first_that_holds(*endings: tuple[Any, int]) -> Int[Array, ""]:
    status = jnp.asarray(RUNNING, jnp.int32)
    for reached, ending in reversed(endings):
        status = jnp.where(reached, int(ending), status)
    return status


def _examine(
    qp: QP, penalty: Penalty, row_values: RowValues, state: _SearchState, factor: Factor
) -> tuple[_Point, Int[Array, ""]]:
    """The solution on the working set, and the status that follows from it."""
    n, active, side = qp.cost.size, state.active, state.side
    start, force, target = equations(qp, active, jnp.clip(0.0, qp.lower, qp.upper), penalty)
    move, y = factor.refined(qp.curvature, force, target)
    x = start + move
    value = jnp.concatenate([x, row_values(x) if row_values else qp.matrix @ x])
    unbalanced = force - y @ factor.held
    wanted = side * jnp.concatenate([unbalanced, y])
    worst = _most_violated(qp, active, value, penalty is not None)

    # Only a cycle on rounding errors lasts this long, and a wider tolerance ends it.
    widen = jnp.where(state.steps > 25 + 3 * side.size, 1e3, 1.0)
    size = 1 + jnp.max(jnp.abs(target))
    largest = jnp.max(jnp.abs(y)) + (0 if penalty is None else jnp.max(jnp.abs(force)))
    primal_tolerance = PRIMAL_TOLERANCE * widen * size
    dual_tolerance = DUAL_TOLERANCE * widen * (1 + largest)
    too_high = wanted > _ceilings(state, penalty) + dual_tolerance
    out_of_range = _movable(qp, state) * (1 * too_high - 1 * (wanted < -dual_tolerance))
    off_bound = (jnp.abs(active.row_side) == 1) * (value[n + state.rows] - _slot_bounds(qp, active))
    off_balance = (side[:n] == 0) * (unbalanced - qp.curvature * move)
    missed = jnp.concatenate([off_balance / dual_tolerance, off_bound / primal_tolerance])
    status = _first_that_holds(
        (state.steps >= 50 + 6 * side.size, Status.NOT_CONVERGED),
        (~state.is_fresh & ~jnp.all(jnp.abs(missed) <= DRIFT), STALE),
        (jnp.isnan(worst.violation + jnp.sum(wanted)), Status.NOT_CONVERGED),
        (~jnp.any(out_of_range != 0) & (worst.violation <= primal_tolerance), Status.OK),
    )
    return _Point(y, wanted, out_of_range, worst, size), status


def _pivot(
    qp: QP, penalty: Penalty, state: _SearchState, factor: Factor, point: _Point
) -> _SearchState:
    """Drop one constraint, add one or swap two; or find that no step can help."""
    n, side, worst = qp.cost.size, state.side, point.worst
    positions, releasing = jnp.arange(side.size), jnp.any(point.out_of_range != 0)

    # For each unit that the worst limit's multiplier grows, its violation falls by `gain` and the
    # other multipliers by `push`.
    dx, dy = factor.solve(worst.normal, jnp.zeros_like(point.y))
    push = side * jnp.concatenate([worst.normal - dy @ factor.held, dy])
    gain = jnp.sum(qp.curvature * dx**2)
    spanned = gain <= (ROUNDING * jnp.max(factor.weight)) ** 2
    full_step = jnp.where(spanned, jnp.inf, worst.violation / gain)
    span = jnp.inf if penalty is None else jnp.where(worst.place < n, jnp.inf, penalty[worst.row])

    # The ratio test finds the first multiplier to reach 0 or its penalty, whose constraint is
    # dropped. The move is toward the wanted multipliers if any is out of its range, and otherwise
    # along `push`.
    ceiling, movable = _ceilings(state, penalty), _movable(qp, state)
    now = jnp.clip(jnp.where(releasing, state.multiplier, point.wanted), 0.0, ceiling)
    fall = jnp.where(releasing, now - point.wanted, push)
    falls = jnp.where(releasing, point.out_of_range < 0, movable & (push > ROUNDING))
    rises = jnp.where(releasing, point.out_of_range > 0, movable & (push < -ROUNDING))
    room = jnp.where(falls, now, ceiling - now) + 1e-18
    ratio = jnp.where(falls | rises, room / jnp.abs(fall), jnp.inf)
    leaving = jnp.argmin(ratio)
    blocked = releasing | (ratio[leaving] < jnp.minimum(full_step, span))
    length = jnp.where(blocked, ratio[leaving], jnp.minimum(full_step, span))
    kept = jnp.where(blocked & (positions == leaving), PASSED * side * rises, side)

    # A passed row comes back in its own slot. A soft row whose multiplier spans its whole range
    # goes from inside its bound to past it, or back, without being held.
    vacant = (kept == 0) & (positions >= n)
    comes_back = jnp.any(worst.own_slot & (jnp.abs(side[n:]) == PASSED))
    slot = jnp.where(comes_back, n + jnp.argmax(worst.own_slot), jnp.argmax(vacant))
    entering = jnp.where(releasing, -1, jnp.where(worst.place < n, worst.place, slot))
    crosses, enters = ~blocked & (span < full_step), positions == entering
    new_side = worst.sign * jnp.where(comes_back, -1 * ~crosses, jnp.where(crosses, PASSED, 1))

    # The worst limit being a held one means that all the others are met to rounding.
    stuck = jnp.isinf(length) | jnp.any(worst.own_slot & (side[n:] == worst.sign))
    # If no step reduces the violation, the multipliers' direction is a Farkas ray. The multipliers
    # themselves often become one some steps earlier, so they are tried until then.
    ray = jnp.where(stuck, -dy, point.y)
    ray = jnp.where((side[n:] * ray > 0) & jnp.isinf(ceiling[n:]), ray, 0.0)
    joins = stuck & (worst.place >= n) & jnp.isinf(span)
    infeasible = _is_proof(qp, state.active, factor, ray, worst, joins)
    status = _first_that_holds(
        (releasing, RUNNING),
        (stuck & ~state.is_fresh & ~infeasible, STALE),
        (stuck & (worst.violation <= ROUNDING * point.size), Status.OK),
        (infeasible, Status.INFEASIBLE),
        (stuck | ((worst.place >= n) & ~jnp.any(vacant) & ~comes_back), Status.NOT_CONVERGED),
    )
    tried = state._replace(status=status, ray=ray, ray_row=joins * worst.sign * (worst.row + 1))
    tried = choose(state.status == RUNNING, tried, state)._replace(frame=state.frame)
    moves = tried.status == RUNNING
    frame, dependent = _updated(
        qp,
        factor,
        jnp.where(moves & blocked, leaving, -1),
        jnp.where(moves & ~crosses, entering, -1),
        worst.sign * worst.normal,
    )
    multiplier = jnp.where(
        enters, jnp.where(comes_back, span - length, length), now - length * fall
    )
    moved = tried._replace(
        side=jnp.where(enters, new_side, kept).astype(jnp.int8),
        multiplier=multiplier,
        rows=jnp.where(enters[n:], worst.row, state.rows),
        is_fresh=jnp.zeros((), bool),
        status=jnp.where(dependent, STALE, tried.status),
    )
    return choose(moves, moved, tried)._replace(frame=frame)


def _is_proof(
    qp: QP,
    active: ActiveSet,
    factor: Factor,
    ray: Float[Array, " slots"],
    worst: _Limit,
    joins: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Whether the held rows by `ray`, and the `worst` limit if it `joins` them, cannot be met."""
    own_bound = jnp.where(worst.sign > 0, qp.row_upper[worst.row], -qp.row_lower[worst.row])
    limit = jnp.sum(ray * _slot_bounds(qp, active)) + jnp.where(joins, own_bound, 0.0)
    row = ray @ factor.held + joins * worst.normal
    return out_of_reach(qp, row, limit, jnp.sum(jnp.abs(ray)) + joins) > 0


def _updated(
    qp: QP, factor: Factor, leaving: qr.Position, entering: qr.Position, row: Float[Array, " n"]
) -> tuple[qr.Frame, Bool[Array, ""]]:
    """The frame after one constraint leaves and one enters, and whether that one is dependent."""
    n = qp.cost.size
    weight = jnp.where(jnp.arange(n) == leaving, lax.rsqrt(qp.curvature), factor.weight)
    variable = jnp.clip(leaving, 0, n - 1)
    frame = qr.release(factor.frame, leaving, weight[variable] * factor.held[:, variable])
    return qr.hold(frame, entering, row, weight)
