"""Dispatch again with one load raised or lowered, exactly, for S scenarios and D loads.

Most probes stay in their scenario's piece, where they are a rank-one step. The rest are packed
together and tried on the known pieces, and what those leave takes exact Newton steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ftrjax.grid.dispatch import Solved, pivot_block, row_factors, scaled_shift
from ftrjax.grid.types import Grid
from ftrjax.solver.fused import weighted_sum
from ftrjax.solver.pieces import (
    Piece,
    answers_on,
    fingerprint,
    nearest,
    scramble,
    search,
    search_thoroughly,
    steps_inside,
)
from ftrjax.solver.sparse import choose, map_where
from ftrjax.solver.types import ActiveSet
from ftrjax.status import Status


class Meters(NamedTuple):
    """Q linear readings of a dispatch: `output @ x + price @ row multipliers`."""

    output: Array  # [Q, V] for each MW of a segment
    price: Array  # [Q, I + L] for each $/MWh of a row's multiplier


class Probed(NamedTuple):
    """Side 0 raises a load and side 1 lowers it. A probe that is not served changes nothing."""

    reading: Array  # [S, Q] in the scenario itself
    change: Array  # [2, S, Q, D]
    step: Array  # [2, S, D] MW added to the load; 0 unless served
    infeasible: Array  # [S] how many probes cannot be served
    status: Array  # [S] NOT_CONVERGED where the scenario or any of its probes is
    piece: Array  # [S] a fingerprint of all the active sets


class _Point(NamedTuple):
    reading: Array
    status: Array
    piece: Array


def probe(grid: Grid, solved: Solved, buses: Array, step: Array, meters: Meters) -> Probed:
    """Move the load at each of `buses` [D] by `step` [S, D] MW up, and as much down."""
    problem, pieces = solved.problem, solved.pieces
    n, (scenarios, loads) = problem.qp.cost.size, step.shape
    directions = scaled_shift(problem, row_factors(grid, buses).T)
    steps = jnp.stack([step, -step]) * (solved.status == Status.OK)[:, None]
    by_output = meters.output.T * problem.x_unit
    by_price = meters.price.T * (problem.dual_unit / problem.row_unit)[:, None]

    def read(answer: Array, rows: Array) -> Array:
        return answer[..., :n] @ by_output + weighted_sum(answer[..., n:], by_price[rows])

    def read_piece(piece: Piece) -> Piece:
        """The piece with readings in place of its answer."""
        return piece._replace(
            answer=read(piece.answer, piece.active.rows),
            answer_slope=read(piece.answer_slope, piece.active.rows),
        )

    def afresh(job: tuple[Array, ActiveSet]) -> _Point:
        plain = solved.known is None
        found = search_thoroughly(problem, *job) if plain else search(problem, *job)
        readings = jax.vmap(read)(answers_on(problem, job[0], found.active), found.active.rows)
        return _Point(readings, found.status, fingerprint(found.active))

    def elsewhere(job: tuple[Array, Array]) -> _Point:
        scenario, load = jnp.divmod(job[0] % (scenarios * loads), loads)
        shifts = solved.shifts[scenario] + job[1][:, None] * directions[load]
        guesses = jax.tree.map(lambda x: x[scenario], pieces.active)
        if solved.known is None:
            return afresh((shifts, guesses))
        index, holds = nearest(solved.known, shifts)
        chosen = jax.tree.map(lambda x: x[index], known)
        new = map_where(afresh, ~holds, (shifts, guesses), pivot_block(problem))
        readings = jax.vmap(Piece.at)(chosen, shifts)
        return choose(holds, _Point(readings, new.status, known_prints[index]), new)

    metered = jax.vmap(read_piece)(pieces)
    reading = jax.vmap(Piece.at)(metered, solved.shifts)
    if solved.known is None:
        leaves, block = steps != 0, pivot_block(problem)
    else:
        known, known_prints = jax.vmap(read_piece)(solved.known), fingerprint(solved.known.active)
        inside = jax.vmap(steps_inside, (0, 0, None, 1), 1)(
            pieces, solved.shifts, directions, steps
        )
        leaves, block = ~inside & (steps != 0), max(steps.size // 64, pivot_block(problem))
    far = map_where(elsewhere, leaves.ravel(), (jnp.arange(steps.size), steps.ravel()), block)
    far = jax.tree.map(lambda x: x.reshape(steps.shape + x.shape[1:]), far)

    served = far.status == Status.OK
    steps = jnp.where(served, steps, 0.0)
    slope = jax.vmap(lambda p: weighted_sum(p.answer_slope.T, directions.T[p.active.rows]))(metered)
    jump = jnp.swapaxes(far.reading - reading[:, None], 2, 3)
    change = jnp.where((leaves & served)[:, :, None], jump, steps[:, :, None] * slope)

    own = fingerprint(pieces.active)
    place = scramble(jnp.arange(2 * loads).reshape(2, 1, loads))
    moved = jnp.where(leaves, (far.piece - own[:, None]) * place, 0)
    unsettled = jnp.any(far.status == Status.NOT_CONVERGED, axis=(0, 2))
    return Probed(
        reading,
        change,
        steps,
        jnp.sum(far.status == Status.INFEASIBLE, axis=(0, 2), dtype=jnp.int32),
        jnp.where(unsettled, Status.NOT_CONVERGED, solved.status).astype(jnp.int32),
        own + jnp.sum(moved, axis=(0, 2), dtype=jnp.uint32),
    )
