"""The dual active-set method of Goldfarb and Idnani: from a guess to the optimal active set.

The problem is a scaled, strictly convex `QP`. The method keeps an active set whose rows are
independent and whose multipliers have the right signs. Each step solves the KKT system of that
set, and moves toward meeting the most violated constraint. So the dual objective rises, until no
constraint is violated or a violated one proves the problem infeasible.

It differs from the textbook in three ways.

- It starts from any guess. While some multiplier is out of its range, steps only drop constraints.
- A soft row's multiplier also stays under its penalty. Once it gets there, the row may exceed its
  bound, until the solution would fall back inside.
- Each step updates the factors, and they are made afresh only when a solution misses its equations.

This module holds the loop. `active_set_state` examines an active set, and `active_set_pivot`
changes it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import anywhere
from ftrjax.arrays import Array
from ftrjax.solver import qr
from ftrjax.solver.active_set_pivot import pivot
from ftrjax.solver.active_set_state import RUNNING, STALE, RowValues, SearchState, examine
from ftrjax.solver.kkt import Factor, bound_on_side
from ftrjax.solver.types import QP, ActiveSet, Penalty
from ftrjax.status import Status


class SearchResult(NamedTuple):
    """How a search ended, and its active set, which is empty unless the status is OK."""

    active: ActiveSet
    frame: Float[Array, "*batch slots kkt"]  # the QR factors on that set
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    most_held: Int[Array, "*batch"]  # the most slots in use at once; a certificate can take many
    ray: Float[Array, "*batch m"]  # the Farkas certificate, if the steps ended with one


def finish(
    qp: QP,
    guess: ActiveSet,
    multiplier: Float[Array, " kkt"] | None = None,
    is_infeasible: Bool[Array, ""] | bool = False,
    *,
    frame: qr.Frame | None = None,
    penalty: Penalty = None,
    row_values: RowValues = None,
) -> SearchResult:
    """Find the optimal active set of a scaled, strictly convex problem.

    Args:
        qp: The problem.
        guess: The active set to start from. With too few slots, the search ends NOT_CONVERGED.
        multiplier: The magnitudes of the guess's multipliers, if they are known.
        is_infeasible: Whether the problem is already proved infeasible. It then takes no steps.
        frame: The guess's factors, if they are known.
        penalty: The penalties of soft rows.
        row_values: A quicker way to work out `qp.matrix @ x`, if there is one.
    """
    guess = admissible(qp, guess, penalty)
    state = _first_state(qp, guess, multiplier, is_infeasible, frame)

    def any_running(state: SearchState) -> Bool[Array, ""]:
        return anywhere(state.status == RUNNING)

    def any_unfinished(state: SearchState) -> Bool[Array, ""]:
        return anywhere(state.status < 0)

    def step(state: SearchState) -> SearchState:
        return _step(qp, penalty, row_values, state)

    def factorise_and_step(state: SearchState) -> SearchState:
        return lax.while_loop(any_running, step, _refactorised(qp, state))

    state = lax.while_loop(any_unfinished, factorise_and_step, state)
    return _result(qp, state)


def admissible(qp: QP, guess: ActiveSet, penalty: Penalty = None) -> ActiveSet:
    """The guess with each fixed variable at a bound, no infinite bound and no hard row exceeded."""
    bound = jnp.where(guess.bound_side > 0, qp.upper, qp.lower)
    bound_side = jnp.where(qp.lower == qp.upper, -1, guess.bound_side * jnp.isfinite(bound))

    is_soft = False if penalty is None else jnp.isfinite(penalty[guess.rows])
    row_side = jnp.where(is_soft, guess.row_side, jnp.sign(guess.row_side))
    row_side = row_side * jnp.isfinite(bound_on_side(qp, guess))
    return ActiveSet(
        bound_side=bound_side.astype(jnp.int8),
        rows=guess.rows.astype(jnp.int32),
        row_side=row_side.astype(jnp.int8),
    )


def _first_state(
    qp: QP,
    guess: ActiveSet,
    multiplier: Float[Array, " kkt"] | None,
    is_infeasible: Bool[Array, ""] | bool,
    frame: qr.Frame | None,
) -> SearchState:
    slots = guess.rows.size
    side = jnp.concatenate([guess.bound_side, guess.row_side])
    bounds_cross = jnp.any(qp.lower > qp.upper) | jnp.any(qp.row_lower > qp.row_upper)
    under_way = STALE if frame is None else RUNNING
    status = jnp.where(bounds_cross | is_infeasible, Status.INFEASIBLE, under_way)
    return SearchState(
        side=side,
        multiplier=jnp.zeros(side.size) if multiplier is None else multiplier,
        rows=guess.rows,
        frame=jnp.zeros((slots, side.size)) if frame is None else frame,
        is_fresh=jnp.zeros((), bool),
        status=status.astype(jnp.int32),
        steps=jnp.zeros((), jnp.int32),
        most_slots_used=jnp.zeros((), jnp.int32),
        ray=jnp.zeros(slots),
        ray_row=jnp.zeros((), jnp.int32),
    )


def _refactorised(qp: QP, state: SearchState) -> SearchState:
    """Give a stale search new factors, and drop the rows that depend on the others."""
    is_stale = state.status == STALE
    active = state.active
    factor = Factor.of(qp, active, frame=jnp.where(is_stale, 0.0, state.frame))
    frame, is_dependent = qr.add_rows(
        factor.frame, factor.active_rows, factor.weight, wanted=is_stale & active.is_at_bound
    )
    is_dropped = jnp.pad(is_dependent, (qp.cost.size, 0))
    return state._replace(
        side=jnp.where(is_dropped, 0, state.side),
        frame=frame,
        is_fresh=is_stale,
        status=jnp.where(is_stale, RUNNING, state.status),
    )


def _step(qp: QP, penalty: Penalty, row_values: RowValues, state: SearchState) -> SearchState:
    """Solve on the active set, then stop or change it.

    Under `vmap`, a search that has ended stays as it is while the others go on.
    """
    factor = Factor.of(qp, state.active, state.frame)
    point, status = examine(qp, penalty, row_values, state, factor)
    was_running = state.status == RUNNING
    slots_used = jnp.sum(state.active.is_used, dtype=jnp.int32)
    state = state._replace(
        status=jnp.where(was_running, status, state.status),
        steps=state.steps + was_running,
        most_slots_used=jnp.maximum(state.most_slots_used, slots_used),
    )

    def change(state: SearchState) -> SearchState:
        # The frame is read from the branch's own operand, so that it is passed in only once.
        return pivot(qp, penalty, state, factor._replace(frame=state.frame), point)

    def stop(state: SearchState) -> SearchState:
        return state

    return lax.cond(anywhere(state.status == RUNNING), change, stop, state)


def _result(qp: QP, state: SearchState) -> SearchResult:
    is_ok = state.status == Status.OK
    active = state._replace(side=jnp.where(is_ok, state.side, 0)).active

    # The certificate is kept by slot, with one more row that has no slot. Spread it over the rows.
    is_extra_row = jnp.arange(len(qp.matrix)) == jnp.abs(state.ray_row) - 1
    ray = jnp.where(is_extra_row, jnp.sign(state.ray_row), 0.0)
    return SearchResult(
        active=active,
        frame=jnp.where(is_ok, state.frame, 0.0),
        status=state.status,
        steps=state.steps,
        most_held=state.most_slots_used,
        ray=ray.at[state.rows].add(state.ray),
    )
