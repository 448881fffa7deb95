"""Dispatch again with one load raised or lowered, exactly, for S scenarios and D loads.

A probe is a rank-one step from its scenario. On a small grid, each is tried on every known piece.
On a large one that costs too much, so each is tried on its scenario's own piece, and the few
that leave it are packed together and solved by themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ftrjax._jax.fusion import weighted_sum
from ftrjax._jax.hashing import hash_weight
from ftrjax._jax.masked import map_where, take
from ftrjax.grid.dispatch import Scenarios, row_factors, scaled_shift
from ftrjax.grid.types import Grid
from ftrjax.solver.critical_regions import CriticalRegion, fingerprint, steps_inside
from ftrjax.solver.parametric import Located, ParametricQP
from ftrjax.status import Status

SMALL = 500  # conditions times loads


class Meters(NamedTuple):
    """Q linear readings of a dispatch: `output @ x + price @ row multipliers`."""

    output: Array  # [Q, V] for each MW of a segment
    price: Array  # [the first few of Q, I + L] for each $/MWh of a row's multiplier


class Probed(NamedTuple):
    """Side 0 raises a load and side 1 lowers it. A probe that is not served changes nothing."""

    base: Located  # [S] the scenarios themselves; NOT_CONVERGED also where any probe is
    reading: Array  # [S, Q] in the scenario itself
    change: Array  # [S, 2, Q, D]
    step: Array  # [S, 2, D] MW added to the load; 0 unless served
    infeasible: Array  # [S] how many probes cannot be served
    piece: Array  # [S] a fingerprint of all the active sets


class _Probes(NamedTuple):
    change: Array  # [S, 2, Q, D]
    status: Array  # [S, 2, D]
    piece: Array  # [S, 2, D]


Reader = Callable[[Array, Array], Array]  # one answer [..., V + slots] and its rows, to [..., Q]


def probe(grid: Grid, scenarios: Scenarios, buses: Array, step: Array, meters: Meters) -> Probed:
    """Move the load at each of `buses` [D] by `step` [S, D] MW up, and as much down."""
    family, problem = scenarios.family, scenarios.family.problem
    m, n = problem.qp.matrix.shape
    directions = scaled_shift(problem, row_factors(grid, buses).T)
    steps = jnp.stack([step, -step], axis=1)
    by_output = meters.output.T * problem.x_unit
    by_price = meters.price.T * (problem.dual_unit / problem.row_unit)[:, None]

    def read(answer: Array, rows: Array) -> Array:
        priced = weighted_sum(answer[..., n:], by_price[rows])
        padding = [(0, 0)] * (answer.ndim - 1) + [(0, len(meters.output) - len(meters.price))]
        return answer[..., :n] @ by_output + jnp.pad(priced, padding)

    way = _on_known_pieces if scenarios.cold or (m + n) * len(buses) < SMALL else _on_own_piece
    base, probes = way(family, scenarios.shifts, directions, steps, read)

    made = (steps != 0) & (scenarios.sound & (base.status == Status.OK))[:, None, None]
    status = jnp.where(made, probes.status, Status.OK)
    served = made & (status == Status.OK)
    failed = ~scenarios.sound | jnp.any(status == Status.NOT_CONVERGED, axis=(1, 2))
    place = hash_weight(jnp.arange(steps[0].size).reshape(steps.shape[1:]))
    return Probed(
        base._replace(status=jnp.where(failed, Status.NOT_CONVERGED, base.status)),
        jax.vmap(read)(base.answer, base.active.rows),
        jnp.where(served[:, :, None], probes.change, 0.0),
        jnp.where(served, steps, 0.0),
        jnp.sum(status == Status.INFEASIBLE, axis=(1, 2), dtype=jnp.int32),
        fingerprint(base.active) + jnp.sum(served * probes.piece * place, (1, 2), jnp.uint32),
    )


def _on_known_pieces(
    family: ParametricQP, shifts: Array, directions: Array, steps: Array, read: Reader
) -> tuple[Located, _Probes]:
    """The scenario goes with its probes, as a step of zero."""
    points = family.locate_around(
        shifts,
        jnp.vstack([directions[:1], directions, directions]),
        jnp.pad(steps.reshape(len(steps), -1), ((0, 0), (1, 0))),
    )
    reading = jax.vmap(jax.vmap(read))(points.answer, points.active.rows)
    change, status, piece = (
        x[:, 1:].reshape(steps.shape + x.shape[2:])
        for x in (reading - reading[:, :1], points.status, fingerprint(points.active))
    )
    return jax.tree.map(lambda x: x[:, 0], points), _Probes(change.swapaxes(2, 3), status, piece)


def _on_own_piece(
    family: ParametricQP, shifts: Array, directions: Array, steps: Array, read: Reader
) -> tuple[Located, _Probes]:
    pieces, status = family.find_pieces(shifts)
    base = Located(status, pieces.active, jax.vmap(CriticalRegion.at)(pieces, shifts))
    reading, rows = jax.vmap(read)(base.answer, base.active.rows), base.active.rows
    inside = steps_inside(pieces, shifts, directions, steps)
    leaves = ~inside & (steps != 0) & (status == Status.OK)[:, None, None]

    def elsewhere(job: tuple[Array, Array]) -> _Probes:
        s, _, d = jnp.unravel_index(job[0], steps.shape)
        point = family.locate(shifts[s] + job[1][:, None] * directions[d], take(base.active, s))
        change = jax.vmap(read)(point.answer, point.active.rows) - reading[s]
        return _Probes(change, point.status, fingerprint(point.active))

    jobs = jnp.arange(steps.size), steps.ravel()
    far = map_where(elsewhere, leaves.ravel(), jobs, max(-(-steps.size // 64), family.block))
    far = jax.tree.map(lambda x: x.reshape(steps.shape + x.shape[1:]), far)
    slope = jax.vmap(read)(pieces.answer_slope, rows)
    slope = jnp.einsum("srq,srd->sqd", slope, directions.T[rows])
    near = steps[:, :, None] * slope[:, None]
    return base, _Probes(
        jnp.where(leaves[:, :, None], far.change.swapaxes(2, 3), near),
        far.status,
        jnp.where(leaves, far.piece, fingerprint(base.active)[:, None, None]),
    )
