"""The state of the dual active-set method, and the test of whether its active set is optimal.

An active set is optimal if the solution of its KKT system passes two tests:

    primal feasibility    no constraint is violated
    dual feasibility      0 <= side * multiplier <= penalty, for each active constraint

The state has a *position* for each variable's bound, and then one for each slot.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import place_of_excess
from ftrjax.arrays import Array
from ftrjax.solver.kkt import Factor, active_bounds, equations
from ftrjax.solver.qr import Frame
from ftrjax.solver.types import QP, ActiveSet, Penalty
from ftrjax.status import Status

PRIMAL_TOLERANCE = 1e-12  # under the easing of the rows, which it must resolve
DUAL_TOLERANCE = 1e-13  # under the multipliers that ties give rise to
DRIFT = 0.3  # the share of those tolerances by which updated factors may miss their equations

# Only a cycle on rounding errors outlasts the patience, and wider tolerances then end it. A search
# that takes twice as many steps is given up.
PATIENCE = 25
PATIENCE_PER_POSITION = 3
WIDENING = 1e3

# The statuses of a search under way are negative, unlike every `Status`.
RUNNING = -1
STALE = -2  # it needs new factors before it goes on

RowValues = Callable[[Float[Array, " n"]], Float[Array, " m"]] | None  # a quicker `matrix @ x`


class SearchState(NamedTuple):
    """What the method carries from one step to the next."""

    side: Int[Array, " kkt"]  # as in `ActiveSet`
    multiplier: Float[Array, " kkt"]  # magnitudes, so never negative
    rows: Int[Array, " slots"]
    frame: Frame
    is_fresh: Bool[Array, ""]  # whether the frame has had no update since it was factorised
    status: Int[Array, ""]
    steps: Int[Array, ""]
    most_slots_used: Int[Array, ""]
    ray: Float[Array, " slots"]  # the last step's try at a Farkas certificate
    ray_row: Int[Array, ""]  # one more row in that, counted from 1 and signed by its side; or 0

    @property
    def active(self) -> ActiveSet:
        slots = self.rows.size
        return ActiveSet(bound_side=self.side[:-slots], rows=self.rows, row_side=self.side[-slots:])


class Violated(NamedTuple):
    """The most violated constraint, written as `normal @ x <= bound`."""

    index_of_bound: Int[Array, ""]  # a variable's index, or n plus a row's
    row: Int[Array, ""]  # 0 for a variable's bound
    sign: Int[Array, ""]  # +1 if its value is too high, and -1 if too low
    violation: Float[Array, ""]
    normal: Float[Array, " n"]
    is_own_slot: Bool[Array, " slots"]  # where its row is listed already


class Examined(NamedTuple):
    """The solution on the present active set, and what is wrong with it."""

    y: Float[Array, " slots"]  # the slots' multipliers, with their signs
    multiplier: Float[Array, " kkt"]  # each position's, times its side
    out_of_range: Int[Array, " kkt"]  # -1 where that is under 0, and +1 where over its penalty
    worst: Violated
    rhs_size: Float[Array, ""]  # rounding errors in the rows grow with this


def examine(
    qp: QP, penalty: Penalty, row_values: RowValues, state: SearchState, factor: Factor
) -> tuple[Examined, Int[Array, ""]]:
    """Solve the KKT system of the present active set, and tell the status that follows."""
    n = qp.cost.size
    active = state.active
    system = equations(qp, active, jnp.clip(0.0, qp.lower, qp.upper), penalty)
    move = factor.refined(qp.curvature, system.dual_rhs, system.primal_rhs)
    x = system.start + move.x
    y = move.y
    row_value = qp.matrix @ x if row_values is None else row_values(x)
    value = jnp.concatenate([x, row_value])

    # At a bound, what the rows leave over of stationarity is the bound's multiplier.
    left_over = system.dual_rhs - y @ factor.active_rows
    multiplier = state.side * jnp.concatenate([left_over, y])
    worst = _most_violated(qp, active, value, has_soft_rows=penalty is not None)

    patience = PATIENCE + PATIENCE_PER_POSITION * state.side.size
    widening = jnp.where(state.steps > patience, WIDENING, 1.0)
    rhs_size = 1 + jnp.max(jnp.abs(system.primal_rhs))
    penalty_size = 0 if penalty is None else jnp.max(jnp.abs(system.dual_rhs))
    dual_size = jnp.max(jnp.abs(y)) + penalty_size
    primal_tolerance = PRIMAL_TOLERANCE * widening * rhs_size
    dual_tolerance = DUAL_TOLERANCE * widening * (1 + dual_size)

    is_too_high = multiplier > multiplier_caps(state, penalty) + dual_tolerance
    is_too_low = multiplier < -dual_tolerance
    out_of_range = droppable(qp, state) * (1 * is_too_high - 1 * is_too_low)
    is_optimal = ~jnp.any(out_of_range != 0) & (worst.violation <= primal_tolerance)

    # Updates gather rounding errors in the factors, which show as residuals of the equations.
    primal_residual = active.is_at_bound * (value[n + state.rows] - active_bounds(qp, active))
    dual_residual = (state.side[:n] == 0) * (left_over - qp.curvature * move.x)
    drift = jnp.concatenate([dual_residual / dual_tolerance, primal_residual / primal_tolerance])
    has_drifted = ~state.is_fresh & ~jnp.all(jnp.abs(drift) <= DRIFT)

    status = first_status(
        (state.steps >= 2 * patience, Status.NOT_CONVERGED),
        (has_drifted, STALE),
        (jnp.isnan(worst.violation + jnp.sum(multiplier)), Status.NOT_CONVERGED),
        (is_optimal, Status.OK),
    )
    point = Examined(
        y=y, multiplier=multiplier, out_of_range=out_of_range, worst=worst, rhs_size=rhs_size
    )
    return point, status


def multiplier_caps(state: SearchState, penalty: Penalty) -> Float[Array, " kkt"]:
    """The most that the multiplier in each position can be: a soft row's penalty, or else inf."""
    slots = state.rows.size
    by_slot = jnp.inf if penalty is None else penalty[state.rows]
    return jnp.full(state.side.size, jnp.inf).at[-slots:].set(by_slot)


def droppable(qp: QP, state: SearchState) -> Bool[Array, " kkt"]:
    """The positions at a bound that may leave it, which is all but those of fixed variables."""
    is_fixed = jnp.pad(qp.lower == qp.upper, (0, state.rows.size))
    return (jnp.abs(state.side) == 1) & ~is_fixed


def first_status(*cases: tuple[Any, int]) -> Int[Array, ""]:
    """The status of the first (condition, status) whose condition holds, or else RUNNING."""
    chosen = jnp.asarray(RUNNING, jnp.int32)
    for condition, status in reversed(cases):
        chosen = jnp.where(condition, int(status), chosen)
    return chosen


def _most_violated(
    qp: QP, active: ActiveSet, value: Float[Array, " bounded"], has_soft_rows: bool
) -> Violated:
    """The constraint that `value`, which holds the variables and then the rows, violates most."""
    n = qp.cost.size
    if has_soft_rows:
        qp = _with_exceeded_rows_reversed(qp, active)
    above = value - jnp.concatenate([qp.upper, qp.row_upper])
    below = jnp.concatenate([qp.lower, qp.row_lower]) - value
    index = place_of_excess([above, below])

    sign = jnp.where(above[index] > 0, 1, -1).astype(jnp.int8)
    row = jnp.maximum(index - n, 0).astype(jnp.int32)
    unit_vector = jnp.arange(n) == index
    return Violated(
        index_of_bound=index,
        row=row,
        sign=sign,
        violation=jnp.maximum(above[index], below[index]),
        normal=sign * jnp.where(index < n, unit_vector, qp.matrix[row]),
        is_own_slot=(index >= n) & (active.rows == row) & active.is_used,
    )


def _with_exceeded_rows_reversed(qp: QP, active: ActiveSet) -> QP:
    """A row that pays its penalty must stay beyond its bound, which so becomes the opposite one."""
    side_by_slot = jnp.where(active.is_exceeded, active.row_side, 0)
    side = jnp.zeros(qp.row_lower.size, jnp.int8).at[active.rows].add(side_by_slot)

    row_lower = jnp.where(side < 0, -jnp.inf, qp.row_lower)
    row_lower = jnp.where(side > 0, qp.row_upper, row_lower)
    row_upper = jnp.where(side > 0, jnp.inf, qp.row_upper)
    row_upper = jnp.where(side < 0, qp.row_lower, row_upper)
    return qp._replace(row_lower=row_lower, row_upper=row_upper)
