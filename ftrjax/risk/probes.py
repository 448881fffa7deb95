"""Probes: the dispatch again, exactly, with one load raised or lowered.

A probe shifts its scenario's row bounds along one direction, so all of them are points of one
parametric QP. On a small grid, each is tried on every cached critical region. On a large one that
costs too much. There each is tried on its own scenario's region, and the few that leave it are
packed together and take dual active-set steps from there.

A probe's whole dispatch is never stored, but only the changes in a few linear *observables*.

Shapes: S scenarios, D probed loads, Q observables, K paths, V variables and m rows of the
dispatch. An axis of length 2 has the side: a load's rise, and then its fall.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, UInt32

from ftrjax._jax.fusion import weighted_sum
from ftrjax._jax.hashing import hash_weight
from ftrjax._jax.masked import map_where, take, take_or_share
from ftrjax.arrays import Array
from ftrjax.grid.dispatch import DispatchProblems
from ftrjax.grid.opf import scaled_shift
from ftrjax.grid.types import Grid
from ftrjax.solver.critical_regions import CriticalRegion
from ftrjax.solver.parametric import Optima, ParametricQP, WarmStart, first_point
from ftrjax.solver.point_location import Points, on_slots, overshoots
from ftrjax.solver.scaling import Scaled
from ftrjax.status import Status

SMALL = 500  # a grid is small if (variables + rows) * probed loads is less

RISE = 0
FALL = 1

Directions = Float[Array, "#S D m"]  # the shift of the rows' bounds for one more MW of each load
Steps = Float[Array, "S 2 D"]  # MW added to each load


class Observables(NamedTuple):
    """Q linear functions of a dispatch, whose segments are at x MW.

    The first K are `by_segment @ x + by_multiplier @ row multipliers`. The rest are `outputs @ x`.
    """

    by_segment: Float[Array, "#S K V"]  # for each MW of a segment
    by_multiplier: Float[Array, "#S K m"]  # for each $/MWh of a row's multiplier
    outputs: Float[Array, "outputs V"]


class Probed(NamedTuple):
    """The observables in each scenario, and their changes in each probe.

    A probe that cannot be served changes nothing.
    """

    base: Optima  # [S] the scenarios themselves; NOT_CONVERGED also where any probe is
    reading: Float[Array, "S Q"]  # in the scenario itself
    change: Float[Array, "S 2 Q D"]
    step: Steps  # 0 unless the probe was served
    infeasible: Int[Array, " S"]  # how many probes cannot be served
    piece: UInt32[Array, " S"]  # an integer hash of all the active sets, for `Outcome.piece`


class _Observer(NamedTuple):
    """The observables, transposed and in the units of the scaled problem."""

    by_segment: Float[Array, "#S V K"]
    by_multiplier: Float[Array, "#S m K"]
    outputs: Float[Array, "V outputs"]

    @classmethod
    def of(cls, observables: Observables, problem: Scaled) -> "_Observer":
        multiplier_unit = problem.dual_unit / problem.row_unit
        return cls(
            by_segment=observables.by_segment.swapaxes(1, 2) * problem.x_unit,
            by_multiplier=observables.by_multiplier.swapaxes(1, 2) * multiplier_unit[:, None],
            outputs=observables.outputs.T * problem.x_unit,
        )

    def read(
        self,
        scenario: Int[Array, ""],
        primal_dual: Float[Array, "*batch kkt"],
        rows: Int[Array, " slots"],
    ) -> Float[Array, "*batch Q"]:
        """The observables at solutions of one scenario, whose slots hold these `rows`."""
        n = len(self.outputs)
        x = primal_dual[..., :n]
        multipliers = primal_dual[..., n:]
        from_segments = x @ take_or_share(self.by_segment, scenario)
        from_prices = weighted_sum(multipliers, take_or_share(self.by_multiplier, scenario, rows))
        return jnp.concatenate([from_segments + from_prices, x @ self.outputs], axis=-1)


class _ProbeResults(NamedTuple):
    """What came of all the probes, or of J that were packed together."""

    change: Float[Array, "..."]  # [S, 2, Q, D], or [J, Q]
    status: Int[Array, "*probes"]  # [S, 2, D], or [J]
    region: UInt32[Array, "*probes"]  # the fingerprint of the probe's active set


class _PackedProbes(NamedTuple):
    """Probes that need a search."""

    flat_index: Int[Array, " J"]  # into [S, 2, D]
    step: Float[Array, " J"]


def probe(
    grid: Grid,
    scenarios: DispatchProblems,
    buses: Int[Array, " D"],
    step: Float[Array, "S D"],
    meters: Observables,
) -> Probed:
    """Move the load at each of `buses` by `step` MW up and as much down, and read the `meters`."""
    parametric = scenarios.parametric
    problem = parametric.problem
    directions = scaled_shift(problem, scenarios.rows_at(grid, buses))
    steps = jnp.where(scenarios.valid[:, None, None], jnp.stack([step, -step], axis=1), 0.0)
    observer = _Observer.of(meters, problem)

    m, n = problem.qp.matrix.shape
    is_small = (m + n) * len(buses) < SMALL and parametric.own_problem is None
    solve = _solve_each if scenarios.probes_start_cold or is_small else _follow_own_region
    base, probes = solve(scenarios, directions, steps, observer)

    is_solved = scenarios.valid & (base.status == Status.OK)
    is_made = (steps != 0) & is_solved[:, None, None]
    status = jnp.where(is_made, probes.status, Status.OK)
    is_served = is_made & (status == Status.OK)
    has_failed = ~scenarios.valid | jnp.any(status == Status.NOT_CONVERGED, axis=(1, 2))

    # Each probe has its own weight in the hash, so it changes if two probes swap their regions.
    weight = hash_weight(jnp.arange(steps[0].size).reshape(steps.shape[1:]))
    probes_hash = jnp.sum(is_served * probes.region * weight, (1, 2), jnp.uint32)
    return Probed(
        base=base._replace(status=jnp.where(has_failed, Status.NOT_CONVERGED, base.status)),
        reading=jax.vmap(observer.read)(jnp.arange(len(steps)), base.primal_dual, base.active.rows),
        change=jnp.where(is_served[:, :, None], probes.change, 0.0),
        step=jnp.where(is_served, steps, 0.0),
        infeasible=jnp.sum(status == Status.INFEASIBLE, axis=(1, 2), dtype=jnp.int32),
        piece=scenarios.fingerprint(jnp.arange(len(steps)), base.active) + probes_hash,
    )


def _solve_each(
    problems: DispatchProblems,
    directions: Directions,
    steps: Steps,
    observer: _Observer,
) -> tuple[Optima, _ProbeResults]:
    """Solve every probe as a problem of its own."""
    # A scenario's points are itself as a step of 0, then the D rises, then the D falls.
    count = len(steps)
    points = Points(
        shifts=problems.shifts,
        directions=jnp.concatenate([directions[:, :1], directions, directions], axis=1),
        steps=jnp.pad(steps.reshape(count, -1), ((0, 0), (1, 0))),
    )
    optima = problems.parametric.locate_points(points)
    read_points = jax.vmap(observer.read, in_axes=(None, 0, 0))
    reading = jax.vmap(read_points)(jnp.arange(count), optima.primal_dual, optima.active.rows)

    def by_probe(by_point: Array) -> Array:
        return by_point[:, 1:].reshape(steps.shape + by_point.shape[2:])

    probes = _ProbeResults(
        change=by_probe(reading - reading[:, :1]).swapaxes(2, 3),
        status=by_probe(optima.status),
        region=by_probe(problems.fingerprint(jnp.arange(count), optima.active)),
    )
    return first_point(optima), probes


def _follow_own_region(
    problems: DispatchProblems,
    directions: Directions,
    steps: Steps,
    observer: _Observer,
) -> tuple[Optima, _ProbeResults]:
    """Extrapolate within each scenario's critical region, and solve the probes that leave it."""
    parametric = problems.parametric
    shifts = problems.shifts
    scenarios = jnp.arange(len(steps))
    regions, status = parametric.find_regions(shifts)
    rows = regions.active.rows
    primal_dual = jax.vmap(CriticalRegion.primal_dual_at)(regions, shifts)
    base = Optima(status=status, active=regions.active, primal_dual=primal_dual)
    reading = jax.vmap(observer.read)(scenarios, primal_dual, rows)
    base_points = parametric.base_points(primal_dual)

    def search(probes: _PackedProbes) -> _ProbeResults:
        scenario, side, load = jnp.unravel_index(probes.flat_index, steps.shape)
        direction = take_or_share(directions, scenario, load)
        shift = shifts[scenario] + probes.step[:, None] * direction
        start = WarmStart.from_regions(regions, scenario)
        family = 2 * scenario + side
        found = parametric.search(scenario, shift, start, family, base_points)
        optima = parametric.solve_on(scenario, shift, found)
        new_reading = jax.vmap(observer.read)(scenario, optima.primal_dual, optima.active.rows)
        return _ProbeResults(
            change=new_reading - reading[scenario],
            status=optima.status,
            region=problems.fingerprint(scenario, optima.active),
        )

    def proved_infeasible(side: int) -> Bool[Array, "S D"]:
        points = Points(shifts=shifts, directions=directions, steps=steps[:, side])
        return parametric.proved_infeasible(points)

    overshoot = overshoots(regions, shifts, directions, steps)
    leaves_region = (overshoot != 0) & (steps != 0) & (status == Status.OK)[:, None, None]
    is_infeasible = jnp.stack([proved_infeasible(RISE), proved_infeasible(FALL)], 1)

    order, rank = _search_order(parametric, overshoot)
    queue = _PackedProbes(flat_index=order, step=steps.ravel()[order])
    needs_search = (leaves_region & ~is_infeasible).ravel()[order]
    searched = map_where(search, needs_search, queue, parametric.block)
    outside = take(searched, rank.reshape(steps.shape))

    # Within the region, the observables are affine in the shifts of the active rows.
    slope_by_slot = jax.vmap(observer.read)(scenarios, regions.primal_dual_slope, rows)
    slope_by_load = jnp.einsum("srq,srd->sqd", slope_by_slot, on_slots(directions, rows))
    change_inside = steps[:, :, None] * slope_by_load[:, None]
    own_region = problems.fingerprint(scenarios, base.active)

    return base, _ProbeResults(
        change=jnp.where(leaves_region[:, :, None], outside.change.swapaxes(2, 3), change_inside),
        status=jnp.where(is_infeasible, Status.INFEASIBLE, outside.status),
        region=jnp.where(leaves_region, outside.region, own_region[:, None, None]),
    )


def _search_order(
    parametric: ParametricQP, overshoot: Float[Array, "S 2 D"]
) -> tuple[Int[Array, " probes"], Int[Array, " probes"]]:
    """The probes' flat indices in the order of their searches, and the inverse of that order.

    Probes of one scenario and side that overshoot alike mostly end on one active set. So where each
    search begins at the end of the one before, they are sorted by their overshoot.
    """
    flat_index = jnp.arange(overshoot.size)
    if parametric.steps_together:
        return flat_index, flat_index
    order = jnp.take_along_axis(flat_index.reshape(overshoot.shape), overshoot.argsort(), 2).ravel()
    return order, flat_index.at[order].set(flat_index)
