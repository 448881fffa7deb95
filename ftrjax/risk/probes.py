"""Probes: the dispatch again with one load raised or lowered, exactly, for S scenarios and D loads.

A probe shifts its scenario's row bounds along one direction. On a small grid, each is tried on
every cached critical region. On a large one that costs too much, so each is tried on its
scenario's own region, and the few that leave it are packed together and step on from there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, UInt32

from ftrjax._jax.fusion import weighted_sum
from ftrjax._jax.hashing import hash_weight
from ftrjax._jax.masked import map_where, take, take_or_share
from ftrjax.arrays import Array
from ftrjax.grid.dispatch import DispatchProblems, row_factors, scaled_shift
from ftrjax.grid.types import Grid
from ftrjax.solver.critical_regions import CriticalRegion, fingerprint, on_slots, overshoots
from ftrjax.solver.parametric import Optima, ParametricQP, Shifts, Start
from ftrjax.status import Status

SMALL = 500  # a grid is small if (variables + rows) * probed loads is less


class Meters(NamedTuple):
    """Q linear readings of a dispatch: `sent @ x + price @ row multipliers`, then `output @ x`."""

    sent: Float[Array, "#S K V"]  # for each MW of a segment
    price: Float[Array, "#S K m"]  # for each $/MWh of a row's multiplier
    output: Float[Array, "outputs V"]


class Probed(NamedTuple):
    """The meters' readings in each scenario, and their changes in each probe.

    Side 0 raises a load and side 1 lowers it. A probe that cannot be served changes nothing.
    """

    base: Optima  # [S] the scenarios themselves; NOT_CONVERGED also where any probe is
    reading: Float[Array, "S Q"]  # in the scenario itself
    change: Float[Array, "S 2 Q D"]
    step: Float[Array, "S 2 D"]  # MW added to the load; 0 unless served
    infeasible: Int[Array, " S"]  # how many probes cannot be served
    piece: UInt32[Array, " S"]  # an integer hash of all the active sets, for `Outcome.piece`


class _ProbeResults(NamedTuple):
    change: Float[Array, "..."]  # [S, 2, Q, D], or [J, Q] for J probes packed together
    status: Int[Array, "*probes"]  # [S, 2, D], or [J]
    region: UInt32[Array, "*probes"]  # the fingerprint of the probe's active set


Directions = Float[Array, "#S D m"]  # the shift for one more MW of each load
Steps = Float[Array, "S 2 D"]  # MW added to each load, up and then down
Reader = Callable[
    ..., Float[Array, "... Q"]
]  # the readings, from a scenario, an answer and its rows


def probe(
    grid: Grid,
    scenarios: DispatchProblems,
    buses: Int[Array, " D"],
    step: Float[Array, "S D"],
    meters: Meters,
) -> Probed:
    """Move the load at each of `buses` by `step` MW up, and as much down."""
    parametric, problem = scenarios.parametric, scenarios.parametric.problem
    m, n = problem.qp.matrix.shape
    directions = scaled_shift(problem, scenarios.rerouted(row_factors(grid, buses).T))
    steps = jnp.where(scenarios.valid[:, None, None], jnp.stack([step, -step], axis=1), 0.0)
    by_sent, by_output = (
        meters.sent.swapaxes(1, 2) * problem.x_unit,
        meters.output.T * problem.x_unit,
    )
    by_price = meters.price.swapaxes(1, 2) * (problem.dual_unit / problem.row_unit)[:, None]

    def read(
        s: Int[Array, ""], answer: Float[Array, "*batch kkt"], rows: Int[Array, " slots"]
    ) -> Float[Array, "*batch Q"]:
        x, priced = answer[..., :n], weighted_sum(answer[..., n:], take_or_share(by_price, s, rows))
        return jnp.concatenate([x @ take_or_share(by_sent, s) + priced, x @ by_output], axis=-1)

    is_small = (m + n) * len(buses) < SMALL and parametric.own is None
    solve = _solve_each if scenarios.cold or is_small else _follow_own_region
    base, probes = solve(parametric, scenarios.shifts, directions, steps, read)

    made = (steps != 0) & (scenarios.valid & (base.status == Status.OK))[:, None, None]
    status = jnp.where(made, probes.status, Status.OK)
    served = made & (status == Status.OK)
    failed = ~scenarios.valid | jnp.any(status == Status.NOT_CONVERGED, axis=(1, 2))
    place = hash_weight(jnp.arange(steps[0].size).reshape(steps.shape[1:]))
    return Probed(
        base._replace(status=jnp.where(failed, Status.NOT_CONVERGED, base.status)),
        jax.vmap(read)(jnp.arange(len(steps)), base.answer, base.active.rows),
        jnp.where(served[:, :, None], probes.change, 0.0),
        jnp.where(served, steps, 0.0),
        jnp.sum(status == Status.INFEASIBLE, axis=(1, 2), dtype=jnp.int32),
        fingerprint(base.active) + jnp.sum(served * probes.region * place, (1, 2), jnp.uint32),
    )


def _solve_each(
    parametric: ParametricQP, shifts: Shifts, directions: Directions, steps: Steps, read: Reader
) -> tuple[Optima, _ProbeResults]:
    """Solve every probe as a problem of its own, and the scenario with them as a step of 0."""
    points = parametric.locate_around(
        shifts,
        jnp.concatenate([directions[:, :1], directions, directions], axis=1),
        jnp.pad(steps.reshape(len(steps), -1), ((0, 0), (1, 0))),
    )
    members = jnp.arange(len(steps))
    reading = jax.vmap(jax.vmap(read, (None, 0, 0)))(members, points.answer, points.active.rows)
    change, status, region = (
        x[:, 1:].reshape(steps.shape + x.shape[2:])
        for x in (reading - reading[:, :1], points.status, fingerprint(points.active))
    )
    base = jax.tree.map(lambda x: x[:, 0], points)
    return base, _ProbeResults(change.swapaxes(2, 3), status, region)


def _follow_own_region(
    parametric: ParametricQP, shifts: Shifts, directions: Directions, steps: Steps, read: Reader
) -> tuple[Optima, _ProbeResults]:
    """Extrapolate within each scenario's critical region, and solve the probes that leave it."""
    regions, status = parametric.find_regions(shifts)
    base = Optima(status, regions.active, jax.vmap(CriticalRegion.at)(regions, shifts))
    members, rows = jnp.arange(len(steps)), base.active.rows
    reading = jax.vmap(read)(members, base.answer, rows)
    overshoot = overshoots(regions, shifts, directions, steps)
    leaves = (overshoot != 0) & (steps != 0) & (status == Status.OK)[:, None, None]
    refuted = jnp.stack([parametric.refuted(shifts, directions, steps[:, k]) for k in (0, 1)], 1)
    anchor = parametric.anchor(base.answer)

    def elsewhere(job: tuple[Int[Array, " J"], Float[Array, " J"]]) -> _ProbeResults:
        s, side, d = jnp.unravel_index(job[0], steps.shape)
        shift = shifts[s] + job[1][:, None] * take_or_share(directions, s, d)
        start = take(Start(regions.active, regions.frame), s)
        found = parametric.search(s, shift, start, 2 * s + side, anchor)
        point = parametric.solve_on(s, shift, found)
        change = jax.vmap(read)(s, point.answer, point.active.rows) - reading[s]
        return _ProbeResults(change, point.status, fingerprint(point.active))

    # Probes that overshoot alike mostly end on one active set, so they are solved in that order.
    order = place = jnp.arange(steps.size)
    if not parametric.steps_together:
        order = jnp.take_along_axis(order.reshape(steps.shape), overshoot.argsort(), 2).ravel()
        place = place.at[order].set(place)
    jobs, need = (order, steps.ravel()[order]), (leaves & ~refuted).ravel()[order]
    far = take(map_where(elsewhere, need, jobs, parametric.block), place.reshape(steps.shape))
    slope = jax.vmap(read)(members, regions.answer_slope, rows)
    slope = jnp.einsum("srq,srd->sqd", slope, on_slots(directions, rows))
    near = steps[:, :, None] * slope[:, None]
    return base, _ProbeResults(
        jnp.where(leaves[:, :, None], far.change.swapaxes(2, 3), near),
        jnp.where(refuted, Status.INFEASIBLE, far.status),
        jnp.where(leaves, far.region, fingerprint(base.active)[:, None, None]),
    )
