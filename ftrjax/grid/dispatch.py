"""The least-cost dispatch, for a batch of S scenarios.

The variables are the cost segments. The rows are each island's balance, then each line's flow.
Loads only shift the rows' bounds, so scenarios share the pieces of one problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ftrjax._jax.masked import choose
from ftrjax.grid.types import Dispatch, Grid
from ftrjax.solver.parametric import Located, ParametricQP, solve_on, step_from
from ftrjax.solver.scaling import Scaled, scale
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status


class ActiveSetCache(NamedTuple):
    """What is worked out once for a grid. It affects speed, and the choice among equal prices."""

    common: ActiveSet  # [A] the active sets met most often, each checked before every use
    row_weight: Array  # [I + L] settles which of two limits in series carries their price
    corridor: Array  # [L, C] the lines that join the same two buses as each, padded with -1
    rays: Array | None = None  # [R, I + L] proofs that loads in the sample cannot be served


class Scenarios(NamedTuple):
    """Loads, and the problems that they pose."""

    family: ParametricQP
    loads: Array  # [S, B] MW
    shifts: Array  # [S, I + L], scaled
    sound: Array  # [S] False where the loads were unusable, and the case's own stand in
    cold: bool  # whether probes too must start cold, and not from their scenario's active set


class SampledDispatches(NamedTuple):
    """A first look at some scenarios. The numbers mean nothing unless the status is OK."""

    status: Array  # [S]
    active: ActiveSet  # [S]
    most_held: Array  # [S] the slots that the search needed
    flow: Array  # [S, L] MW
    lmp: Array  # [S, B] $/MWh


def dispatch_problem(grid: Grid) -> QP:
    """The dispatch with nothing withdrawn. `withdrawals` gives the shift of its rows' bounds."""
    bus = jnp.asarray(grid.unit_bus)[grid.segment_unit]
    balance = jnp.zeros(len(grid.islands))
    return QP(
        curvature=2 * grid.quadratic_cost,
        cost=grid.linear_cost,
        lower=grid.segment_min,
        upper=grid.segment_max,
        matrix=row_factors(grid, bus),
        row_lower=jnp.concatenate([balance, grid.flow_min - grid.flow_offset]),
        row_upper=jnp.concatenate([balance, grid.flow_max - grid.flow_offset]),
    )


def row_factors(grid: Grid, buses: Array) -> Array:
    """[I + L, buses] what one MW at each of `buses` adds to each row."""
    return jnp.vstack([jnp.asarray(rows)[:, buses] for rows in (grid.islands, grid.shift_factors)])


def withdrawals(grid: Grid, loads: Array) -> Array:
    """[..., I + L] MW that loads [..., B] and shunts take from each row."""
    demand = loads + grid.shunt
    return jnp.concatenate([demand @ grid.islands.T, demand @ grid.shift_factors.T], axis=-1)


def scaled_shift(problem: Scaled, shift_mw: Array) -> Array:
    """A shift [..., I + L] in the units of the scaled problem."""
    return shift_mw / (problem.row_unit * problem.x_unit)


def pose(grid: Grid, atlas: ActiveSetCache, loads: Array, plain: bool, cold: bool) -> Scenarios:
    """The dispatch problems of `loads` [S, B]. With `plain`, the atlas's active sets go unused."""
    sound = jnp.all(jnp.isfinite(loads), axis=1)
    loads = jnp.where(sound[:, None], loads, grid.load)
    problem = scale(dispatch_problem(grid), atlas.row_weight)
    family = ParametricQP.of(problem, None if plain or cold else atlas.common, atlas.rays)
    return Scenarios(family, loads, scaled_shift(problem, withdrawals(grid, loads)), sound, cold)


def first_guess(grid: Grid, row_weight: Array, load: Array) -> tuple[ActiveSet, Array]:
    """The active set that the smoothed Newton method points to for `load` [B].

    With it comes a ray [I + L] that proves the load cannot be served, or zeros.
    """
    from ftrjax.solver.smoothed_newton import guess_active  # a cached run need not wait for jaxopt

    problem = scale(dispatch_problem(grid), row_weight)
    qp = problem.shifted(scaled_shift(problem, withdrawals(grid, load))).perturbed()
    guess = guess_active(qp, min(qp.matrix.shape))
    return guess.active, jnp.where(guess.refuted, guess.ray / jnp.max(jnp.abs(guess.ray)), 0.0)


def sample_dispatches(grid: Grid, atlas: ActiveSetCache, loads: Array) -> SampledDispatches:
    """Step from the atlas's first active set to that of each of `loads` [S, B]."""
    problem = scale(dispatch_problem(grid), atlas.row_weight)
    shifts = scaled_shift(problem, withdrawals(grid, loads))
    guesses = jax.tree.map(lambda x: jnp.repeat(x[:1], len(loads), axis=0), atlas.common)
    found = step_from(problem, shifts, guesses, atlas.rays)
    located = solve_on(problem, shifts, found)
    _, flow, _, lmp = _physical(grid, problem, shifts, located)
    return SampledDispatches(found.status, found.active, found.most_held, flow, lmp)


def _physical(
    grid: Grid, problem: Scaled, shifts: Array, located: Located
) -> tuple[Array, Array, Array, Array]:
    """Segments [S, V] and flows [S, L] in MW, the lines' multipliers [S, L] and LMPs [S, B]."""
    n, islands, (_, active, answers) = len(grid.segment_unit), len(grid.islands), located
    slots = jnp.zeros_like(shifts).at[jnp.arange(len(shifts))[:, None], active.rows]
    dual = slots.add(answers[:, n:]) * (problem.dual_unit / problem.row_unit)
    rows = (answers[:, :n] @ problem.qp.matrix.T - shifts) * (problem.row_unit * problem.x_unit)
    lmp = -(dual[:, :islands] @ grid.islands + dual[:, islands:] @ grid.shift_factors)
    x = answers[:, :n] * problem.x_unit
    return x, rows[:, islands:] + grid.flow_offset, dual[:, islands:], lmp


def read_dispatch(
    grid: Grid, atlas: ActiveSetCache, scenarios: Scenarios, located: Located
) -> Dispatch:
    """Costs, outputs, flows and prices, in MW and dollars."""
    x, flow, dual, lmp = _physical(grid, scenarios.family.problem, scenarios.shifts, located)
    status = jnp.where(scenarios.sound, located.status, Status.NOT_CONVERGED).astype(jnp.int32)
    result = Dispatch(
        status=status,
        cost=grid.fixed_cost + x @ grid.linear_cost + x**2 @ grid.quadratic_cost,
        output=x @ (grid.segment_unit[:, None] == jnp.arange(len(grid.unit_bus))).astype(float),
        flow=flow,
        lmp=lmp,
        shadow_price=_share_price(grid, atlas.corridor, flow, jnp.abs(dual)),
    )
    ok = status == Status.OK
    return choose(ok, result, jax.tree.map(jnp.zeros_like, result))._replace(status=status)


def _share_price(grid: Grid, corridor: Array, flow: Array, price: Array) -> Array:
    """Give parallel lines that bind together one shadow price, with the same effect on LMPs."""
    lines, factors = jnp.arange(len(corridor)), jnp.asarray(grid.shift_factors)
    carried = jnp.abs(factors[lines, grid.line_from] - factors[lines, grid.line_to])
    binds = (price > 0) | (jnp.minimum(grid.flow_max - flow, flow - grid.flow_min) < 1e-9)
    effect, weight = (
        sum((x * carried)[:, other] * (other >= 0) for other in corridor.T) for x in (price, binds)
    )
    return jnp.where(binds & (weight > 0), effect / jnp.where(weight > 0, weight, 1.0), price)
