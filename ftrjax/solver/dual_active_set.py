"""Newton steps at zero smoothing: from a guess of the active set to the exact one.

A dual active-set method in the manner of Goldfarb and Idnani. Multipliers keep their signs and
the held rows stay independent, so the dual objective rises until no limit is violated, or until
a violated limit proves the problem infeasible. Limits enter only when they are violated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.solver.farkas import ROUNDING, unreachable
from ftrjax.solver.kkt import equations, factorise
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status

PRIMAL_TOLERANCE = 1e-12  # under the easing of the rows, which it must resolve
DUAL_TOLERANCE = 1e-13  # under the multipliers that ties give rise to
RUNNING = -1


class SearchResult(NamedTuple):
    """How a search ended, and its active set, which is empty unless the status is OK."""

    active: ActiveSet
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    # most rows held at once; a proof of infeasibility can take many
    most_held: Int[Array, "*batch"]


class _SearchState(NamedTuple):
    """The working active set: a position for each variable's bound, then one for each slot."""

    side: Int[Array, " kkt"]
    multiplier: Float[Array, " kkt"]  # not negative
    rows: Int[Array, " slots"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    most_held: Int[Array, ""]


def admissible(qp: QP, guess: ActiveSet) -> ActiveSet:
    """The guess with every fixed variable held, and no infinite bound."""
    bound = jnp.where(guess.bound_side > 0, qp.upper, qp.lower)
    limit = jnp.where(guess.row_side > 0, qp.row_upper[guess.rows], qp.row_lower[guess.rows])
    bound_side = jnp.where(qp.lower == qp.upper, -1, guess.bound_side * jnp.isfinite(bound))
    row_side = guess.row_side * jnp.isfinite(limit)
    return ActiveSet(
        bound_side.astype(jnp.int8), guess.rows.astype(jnp.int32), row_side.astype(jnp.int8)
    )


def finish(
    qp: QP,
    guess: ActiveSet,
    multiplier: Float[Array, " kkt"] | None = None,
    refuted: Bool[Array, ""] | bool = False,
) -> SearchResult:
    """The optimal active set of a scaled, strictly convex problem.

    `multiplier` holds the magnitudes of the guess's multipliers, where they are known.
    A problem already `refuted` takes no steps. Too few slots end in NOT_CONVERGED.
    """
    n = qp.cost.size
    guess = admissible(qp, guess)
    side = jnp.concatenate([guess.bound_side, guess.row_side])
    crossed = jnp.any(qp.lower > qp.upper) | jnp.any(qp.row_lower > qp.row_upper)
    state = _SearchState(
        side,
        jnp.zeros(side.size) if multiplier is None else multiplier,
        guess.rows,
        jnp.where(crossed | refuted, Status.INFEASIBLE, RUNNING).astype(jnp.int32),
        jnp.zeros((), jnp.int32),
        jnp.zeros((), jnp.int32),
    )
    state = lax.while_loop(
        lambda s: (s.status == RUNNING) & (s.steps < 50 + 6 * side.size),
        lambda s: _step(qp, s),
        state,
    )
    status = jnp.where(state.status == RUNNING, Status.NOT_CONVERGED, state.status)
    side = jnp.where(status == Status.OK, state.side, 0)
    active = ActiveSet(side[:n], state.rows, side[n:])
    return SearchResult(active, status.astype(jnp.int32), state.steps, state.most_held)


def _step(qp: QP, state: _SearchState) -> _SearchState:
    """Solve on the active set, then drop one constraint, add one, swap two or stop."""
    n, side = qp.cost.size, state.side
    active = ActiveSet(side[:n], state.rows, side[n:])
    factor = factorise(qp, active)
    start, force, target = equations(qp, active, jnp.clip(0.0, qp.lower, qp.upper))
    move, y = factor.refined(qp.curvature, force, target)
    x = start + move
    wanted = side * jnp.concatenate([force - y @ factor.held, y])
    movable = (side != 0) & jnp.concatenate([qp.lower < qp.upper, jnp.ones(y.size, bool)])
    # Only a cycle on rounding errors lasts this long, and a wider tolerance ends it.
    widen = jnp.where(state.steps > 25 + 3 * side.size, 1e3, 1.0)
    wrong_sign = movable & (wanted < -DUAL_TOLERANCE * widen * (1 + jnp.max(jnp.abs(y))))
    releasing = jnp.any(wrong_sign)

    # The most violated limit. For each unit that its multiplier grows, the violation falls by
    # `gain` and the other multipliers by `push`.
    value = jnp.concatenate([x, qp.matrix @ x])
    above = value - jnp.concatenate([qp.upper, qp.row_upper])
    below = jnp.concatenate([qp.lower, qp.row_lower]) - value
    worst = jnp.argmax(jnp.maximum(above, below))
    violation = jnp.maximum(above, below)[worst]
    sign = jnp.where(above[worst] > below[worst], 1, -1).astype(jnp.int8)
    row = jnp.maximum(worst - n, 0).astype(jnp.int32)
    normal = sign * jnp.where(worst < n, jnp.arange(n) == worst, qp.matrix[row])
    dx, dy = factor.solve(normal, jnp.zeros_like(y))
    push = side * jnp.concatenate([normal - dy @ factor.held, dy])
    gain = jnp.sum(qp.curvature * dx**2)
    spanned = gain <= (ROUNDING * jnp.max(factor.weight)) ** 2
    full_step = jnp.where(spanned, jnp.inf, violation / gain)

    # The ratio test finds the first multiplier to reach 0, whose constraint is dropped. The move is
    # toward the `wanted` multipliers if any has the wrong sign, and otherwise along `push`.
    now = jnp.where(releasing, state.multiplier, jnp.maximum(wanted, 0.0))
    fall = jnp.where(releasing, now - wanted, push)
    blocks = jnp.where(releasing, wrong_sign, movable & (push > ROUNDING))
    ratio = jnp.where(blocks, (now + 1e-18) / fall, jnp.inf)
    leaving = jnp.argmin(ratio)
    blocked = releasing | (ratio[leaving] < full_step)
    length = jnp.where(blocked, ratio[leaving], full_step)
    positions = jnp.arange(side.size)
    kept = jnp.where(blocked & (positions == leaving), 0, side)
    vacant = (kept == 0) & (positions >= n)
    position = jnp.where(worst < n, worst, jnp.argmax(vacant))
    enters = ~releasing & (positions == position)
    moved = state._replace(
        side=jnp.where(enters, sign, kept),
        multiplier=jnp.where(enters, length, jnp.maximum(now - length * fall, 0.0)),
        rows=jnp.where(enters[n:], row, state.rows),
    )

    size = 1 + jnp.max(jnp.abs(target))
    met = violation <= PRIMAL_TOLERANCE * widen * size
    # The worst limit being a held one means that all the others are met to rounding.
    is_held = (worst >= n) & jnp.any((active.row_side == sign) & (state.rows == row))
    stuck = jnp.isinf(length) | is_held
    small = violation <= ROUNDING * size
    # If no step reduces the violation, the multipliers' direction is a Farkas ray. The multipliers
    # themselves often become one some steps earlier, so they are tried until then.
    ray = jnp.where(stuck, -dy, y)
    ray = jnp.where(active.row_side * ray > 0, ray, 0.0)
    entering = stuck & (worst >= n)
    limit = jnp.where(sign > 0, qp.row_upper[row], -qp.row_lower[row])
    infeasible = unreachable(
        qp,
        ray @ factor.held + entering * normal,
        ray @ (target + factor.held @ start) + jnp.where(entering, limit, 0.0),
        jnp.sum(jnp.abs(ray)) + entering,
    )
    endings = [  # the first that holds decides
        (jnp.isnan(violation + jnp.sum(wanted)), Status.NOT_CONVERGED),
        (jnp.any(factor.dependent) | releasing, RUNNING),
        (met | (stuck & small), Status.OK),
        (infeasible, Status.INFEASIBLE),
        (stuck | ((worst >= n) & ~jnp.any(vacant)), Status.NOT_CONVERGED),
    ]
    status = jnp.asarray(RUNNING, jnp.int32)
    for reached, ending in reversed(endings):
        status = jnp.where(reached, int(ending), status)
    dependent = jnp.concatenate([jnp.zeros(n, bool), factor.dependent])
    stays = (status != RUNNING) | jnp.any(dependent)
    result = choose(stays, state._replace(side=jnp.where(dependent, 0, side)), moved)
    most_held = jnp.maximum(state.most_held, jnp.sum(active.row_side != 0, dtype=jnp.int32))
    return result._replace(status=status, steps=state.steps + 1, most_held=most_held)
