"""The least-cost dispatch (DC optimal power flow), for a batch of S scenarios.

    minimise    linear_cost @ x + quadratic_cost @ x**2      x: MW of each cost segment
    subject to  segment_min <= x <= segment_max
                islands @ injection = 0                      injection = output - load - shunt
                flow_min <= shift_factors @ injection + flow_offset <= flow_max

Its m = I + L rows are each island's balance, then each line's flow. Loads only shift the rows'
bounds, so all scenarios are one parametric QP. Other axes are as in `grid.types`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.grid.types import Dispatch, Grid
from ftrjax.solver.parametric import Optima, ParametricQP, solve_on, step_from
from ftrjax.solver.scaling import Scaled, scale
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status


class ActiveSetCache(NamedTuple):
    """What a sampling pass learns about a grid's dispatches, to speed up later ones.

    It changes no result, except the choice among prices that are equally valid.
    """

    common: ActiveSet  # [A] the active sets met most often, each checked before every use
    row_weight: Float[Array, " m"]  # decides which of two limits in series has the price
    corridor: Int[Array, "L C"]  # the lines between each line's two buses, padded with -1
    rays: Float[Array, "R m"] | None = None  # proofs that sampled loads cannot be served


class DispatchProblems(NamedTuple):
    """The loads of S scenarios, and the shifts of one parametric QP that they amount to."""

    parametric: ParametricQP
    loads: Float[Array, "S B"]  # MW
    shifts: Float[Array, "S m"]  # scaled
    valid: Bool[Array, " S"]  # False where the loads were unusable, and the case's own stand in
    cold: bool  # whether probes too must start cold, and not from their scenario's active set


class SampledDispatches(NamedTuple):
    """The result of a sampling pass. The numbers mean nothing unless the status is OK."""

    status: Int[Array, " S"]
    active: ActiveSet  # [S]
    most_held: Int[Array, " S"]  # the slots that the search needed
    flow: Float[Array, "S L"]  # MW
    lmp: Float[Array, "S B"]  # $/MWh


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


def row_factors(grid: Grid, buses: Int[Array, " D"]) -> Float[Array, "m D"]:
    """What one MW at each of `buses` adds to each row."""
    return jnp.vstack([jnp.asarray(rows)[:, buses] for rows in (grid.islands, grid.shift_factors)])


def withdrawals(grid: Grid, loads: Float[Array, "*batch B"]) -> Float[Array, "*batch m"]:
    """The MW that loads and shunts take from each row."""
    demand = loads + grid.shunt
    return jnp.concatenate([demand @ grid.islands.T, demand @ grid.shift_factors.T], axis=-1)


def scaled_shift(problem: Scaled, shift_mw: Float[Array, "*batch m"]) -> Float[Array, "*batch m"]:
    """A shift in the units of the scaled problem."""
    return shift_mw / (problem.row_unit * problem.x_unit)


def pose(
    grid: Grid, cache: ActiveSetCache, loads: Float[Array, "S B"], plain: bool, cold: bool
) -> DispatchProblems:
    """The dispatch problems of `loads`.

    With `plain` the cached active sets go unused. With `cold`, so do all other warm starts.
    """
    valid = jnp.all(jnp.isfinite(loads), axis=1)
    loads = jnp.where(valid[:, None], loads, grid.load)
    problem = scale(dispatch_problem(grid), cache.row_weight)
    parametric = ParametricQP.of(problem, None if plain or cold else cache.common, cache.rays)
    return DispatchProblems(
        parametric, loads, scaled_shift(problem, withdrawals(grid, loads)), valid, cold
    )


def first_guess(
    grid: Grid, row_weight: Float[Array, " m"], load: Float[Array, " B"]
) -> tuple[ActiveSet, Float[Array, " m"]]:
    """The active set that the smoothed Newton method points to for `load`.

    With it comes a Farkas ray that proves the load cannot be served, or zeros.
    """
    from ftrjax.solver.smoothed_newton import guess_active  # a cached run need not wait for jaxopt

    problem = scale(dispatch_problem(grid), row_weight)
    qp = problem.shifted(scaled_shift(problem, withdrawals(grid, load))).perturbed()
    guess = guess_active(qp, min(qp.matrix.shape))
    return guess.active, jnp.where(guess.refuted, guess.ray / jnp.max(jnp.abs(guess.ray)), 0.0)


def sample_dispatches(
    grid: Grid, cache: ActiveSetCache, loads: Float[Array, "S B"]
) -> SampledDispatches:
    """Step from the cache's first active set to that of each of `loads`."""
    problem = scale(dispatch_problem(grid), cache.row_weight)
    shifts = scaled_shift(problem, withdrawals(grid, loads))
    guesses = jax.tree.map(lambda x: jnp.repeat(x[:1], len(loads), axis=0), cache.common)
    found = step_from(problem, shifts, guesses, cache.rays)
    optima = solve_on(problem, shifts, found)
    _, flow, _, lmp = _physical(grid, problem, shifts, optima)
    return SampledDispatches(found.status, found.active, found.most_held, flow, lmp)


def _physical(
    grid: Grid, problem: Scaled, shifts: Float[Array, "S m"], optima: Optima
) -> tuple[Float[Array, "S V"], Float[Array, "S L"], Float[Array, "S L"], Float[Array, "S B"]]:
    """Segments and flows in MW, then the lines' multipliers and the LMPs in $/MWh."""
    n, islands, (_, active, answers) = len(grid.segment_unit), len(grid.islands), optima
    slots = jnp.zeros_like(shifts).at[jnp.arange(len(shifts))[:, None], active.rows]
    dual = slots.add(answers[:, n:]) * (problem.dual_unit / problem.row_unit)
    rows = (answers[:, :n] @ problem.qp.matrix.T - shifts) * (problem.row_unit * problem.x_unit)
    lmp = -(dual[:, :islands] @ grid.islands + dual[:, islands:] @ grid.shift_factors)
    x = answers[:, :n] * problem.x_unit
    return x, rows[:, islands:] + grid.flow_offset, dual[:, islands:], lmp


def read_dispatch(
    grid: Grid, cache: ActiveSetCache, scenarios: DispatchProblems, optima: Optima
) -> Dispatch:
    """Costs, outputs, flows and prices, in MW and dollars."""
    x, flow, dual, lmp = _physical(grid, scenarios.parametric.problem, scenarios.shifts, optima)
    status = jnp.where(scenarios.valid, optima.status, Status.NOT_CONVERGED).astype(jnp.int32)
    result = Dispatch(
        status=status,
        cost=grid.fixed_cost + x @ grid.linear_cost + x**2 @ grid.quadratic_cost,
        output=x @ (grid.segment_unit[:, None] == jnp.arange(len(grid.unit_bus))).astype(float),
        flow=flow,
        lmp=lmp,
        shadow_price=_share_price(grid, cache.corridor, flow, jnp.abs(dual)),
    )
    ok = status == Status.OK
    return choose(ok, result, jax.tree.map(jnp.zeros_like, result))._replace(status=status)


def _share_price(
    grid: Grid, corridor: Int[Array, "L C"], flow: Float[Array, "S L"], price: Float[Array, "S L"]
) -> Float[Array, "S L"]:
    """Give parallel lines that bind together one shadow price, with the same effect on LMPs."""
    lines, factors = jnp.arange(len(corridor)), jnp.asarray(grid.shift_factors)
    carried = jnp.abs(factors[lines, grid.line_from] - factors[lines, grid.line_to])
    binds = (price > 0) | (jnp.minimum(grid.flow_max - flow, flow - grid.flow_min) < 1e-9)
    effect, weight = (
        sum((x * carried)[:, other] * (other >= 0) for other in corridor.T) for x in (price, binds)
    )
    return jnp.where(binds & (weight > 0), effect / jnp.where(weight > 0, weight, 1.0), price)
