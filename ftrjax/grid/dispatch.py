"""The least-cost dispatch, for a batch of S scenarios.

The variables are the cost segments. The rows are each island's balance, then each line's flow.
Loads only shift the rows' bounds, so scenarios share the pieces of one problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ftrjax.grid.types import Dispatch, Grid
from ftrjax.solver.pieces import Piece, answers_on, make_piece, nearest, search
from ftrjax.solver.scaling import Scaled, scale
from ftrjax.solver.sparse import choose, map_where
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status


class Atlas(NamedTuple):
    """What is worked out once for a grid. It affects speed, and the choice among equal prices."""

    common: ActiveSet  # [A] the active sets met most often, each checked before every use
    row_weight: Array  # [I + L] settles which of two limits in series carries their price
    corridor: Array  # [L] a line's index, the same for all that join the same two buses


class Solved(NamedTuple):
    """Scenarios dispatched, in the units of the scaled problem."""

    problem: Scaled
    known: Piece | None  # [A] the atlas's pieces; None on the plain way
    loads: Array  # [S, B] MW
    shifts: Array  # [S, I + L]
    pieces: Piece  # [S]
    answers: Array  # [S, V + slots] the segments, then the multipliers of the slots
    status: Array  # [S]


class Survey(NamedTuple):
    """A first look at some scenarios. The numbers mean nothing unless the status is OK."""

    status: Array  # [S]
    active: ActiveSet  # [S]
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


def pivot_block(problem: Scaled) -> int:
    """How many dispatches to step together: enough to share overheads, few to wait for."""
    return 32 if problem.qp.matrix.size < 1000 else 8


def solve_dispatch(grid: Grid, atlas: Atlas, loads: Array, plain: bool = False) -> Solved:
    """Find each scenario's piece: a known one, or else by exact steps from the nearest of them.

    With `plain`, each is solved cold by the smoothed Newton method, with room for any active set.
    """
    readable = jnp.all(jnp.isfinite(loads), axis=1)
    loads = jnp.where(readable[:, None], loads, grid.load)
    problem = scale(dispatch_problem(grid), atlas.row_weight)
    shifts = scaled_shift(problem, withdrawals(grid, loads))
    make_pieces = jax.vmap(lambda active: make_piece(problem, active))

    def afresh(job: tuple[Array, ActiveSet | None]) -> tuple[Piece, Array]:
        found = search(problem, *job)
        return make_pieces(found.active), found.status

    if plain:
        known = None
        pieces, status = afresh((shifts, None))
    else:
        known = make_pieces(atlas.common)
        index, holds = nearest(known, shifts)
        guesses = jax.tree.map(lambda x: x[index], known)
        new, status = map_where(afresh, ~holds, (shifts, guesses.active), pivot_block(problem))
        pieces = choose(holds, guesses, new)
    status = jnp.where(readable, status, Status.NOT_CONVERGED).astype(jnp.int32)
    return Solved(problem, known, loads, shifts, pieces, jax.vmap(Piece.at)(pieces, shifts), status)


def first_guess(grid: Grid, row_weight: Array, load: Array) -> ActiveSet:
    """The active set that the smoothed Newton method points to for `load` [B]."""
    from ftrjax.solver.smoothed import guess_active  # a cached run need not wait for jaxopt

    problem = scale(dispatch_problem(grid), row_weight)
    qp = problem.shifted(scaled_shift(problem, withdrawals(grid, load))).perturbed()
    return guess_active(qp, min(qp.matrix.shape))[0]


def survey(grid: Grid, atlas: Atlas, loads: Array) -> Survey:
    """Step from the atlas's first active set to that of each of `loads` [S, B]."""
    problem = scale(dispatch_problem(grid), atlas.row_weight)
    shifts = scaled_shift(problem, withdrawals(grid, loads))
    guesses = jax.tree.map(lambda x: jnp.repeat(x[:1], len(loads), axis=0), atlas.common)
    found = search(problem, shifts, guesses)
    answers = answers_on(problem, shifts, found.active)
    _, flow, _, lmp = _physical(grid, problem, shifts, found.active, answers)
    return Survey(found.status, found.active, flow, lmp)


def _physical(
    grid: Grid, problem: Scaled, shifts: Array, active: ActiveSet, answers: Array
) -> tuple[Array, Array, Array, Array]:
    """Segments [S, V] and flows [S, L] in MW, the lines' multipliers [S, L] and LMPs [S, B]."""
    n, islands = len(grid.segment_unit), len(grid.islands)
    dual = jnp.zeros_like(shifts).at[jnp.arange(len(shifts))[:, None], active.rows]
    dual = dual.add(answers[:, n:]) * (problem.dual_unit / problem.row_unit)
    rows = (answers[:, :n] @ problem.qp.matrix.T - shifts) * (problem.row_unit * problem.x_unit)
    lmp = -(dual[:, :islands] @ grid.islands + dual[:, islands:] @ grid.shift_factors)
    x = answers[:, :n] * problem.x_unit
    return x, rows[:, islands:] + grid.flow_offset, dual[:, islands:], lmp


def read_dispatch(grid: Grid, atlas: Atlas, solved: Solved) -> Dispatch:
    """Costs, outputs, flows and prices, in MW and dollars."""
    x, flow, dual, lmp = _physical(
        grid, solved.problem, solved.shifts, solved.pieces.active, solved.answers
    )
    result = Dispatch(
        status=solved.status,
        cost=grid.fixed_cost + x @ grid.linear_cost + x**2 @ grid.quadratic_cost,
        output=x @ (grid.segment_unit[:, None] == jnp.arange(len(grid.unit_bus))).astype(float),
        flow=flow,
        lmp=lmp,
        shadow_price=_share_price(grid, atlas.corridor, flow, jnp.abs(dual)),
    )
    ok = solved.status == Status.OK
    return choose(ok, result, jax.tree.map(jnp.zeros_like, result))._replace(status=solved.status)


def _share_price(grid: Grid, corridor: Array, flow: Array, price: Array) -> Array:
    """Give parallel lines that bind together one shadow price, with the same effect on LMPs."""
    lines, factors = jnp.arange(len(corridor)), jnp.asarray(grid.shift_factors)
    carried = jnp.abs(factors[lines, grid.line_from] - factors[lines, grid.line_to])
    binds = (price > 0) | (jnp.minimum(grid.flow_max - flow, flow - grid.flow_min) < 1e-9)
    effect, weight = (
        jnp.zeros_like(flow).at[:, corridor].add(x * carried)[:, corridor] for x in (price, binds)
    )
    return jnp.where(binds & (weight > 0), effect / jnp.where(weight > 0, weight, 1.0), price)
