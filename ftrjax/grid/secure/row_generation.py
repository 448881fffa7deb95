"""Row generation in JAX: solve on a working set, check all limits, add the violated, and repeat.

Where only loads vary, all scenarios are first dispatched on the cached working set. They then share
one program and its critical regions, and most pass the check. Any other scenario, and any with
probes, gets a working set of its own. That begins as the cached one and has vacant places for more.
If they run out, the scenario ends NOT_CONVERGED, as it does when a search runs out of slots.

The loop has no derivative of its own. The limits that were left out are slack, so the derivative is
that of the last program.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from ftrjax._jax.derivatives import with_derivative_at_result
from ftrjax._jax.masked import anywhere, choose, map_where, run_if, take
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.grid.dispatch import DispatchProblems, Starts, checked_inputs, zeros_unless_solved
from ftrjax.grid.rerouting import Rerouting
from ftrjax.grid.secure.check import Points, excesses, in_parts, worst_limits
from ftrjax.grid.secure.problem import injections, pose, read_dispatch, scaling_units
from ftrjax.grid.secure.topology import Topology
from ftrjax.grid.secure.types import Constraints, DispatchLimits, Room, WorkingSetCache
from ftrjax.grid.secure.working_set import (
    active_in_room,
    has_overloads_for,
    ids_in_room,
    resized,
    usable_room,
    with_limits,
)
from ftrjax.grid.types import Dispatch, Grid, Scenarios
from ftrjax.solver.merit_order import merit_order
from ftrjax.solver.parametric import Optima
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status

# A limit may be passed by this share of a typical unit's range, well above the solver's easing.
TOLERANCE = 1e-7
LEAST_TOLERANCE_MW = 1e-6

POINTS_AT_ONCE = 128  # that are checked together
FEWEST_ADDED = 8  # limits in a round, if so many are violated
PLACES_FOR_EACH_ADDED = 16  # with more places, more are added in a round
LARGEST_BLOCK = 16  # of scenarios that generate their rows side by side on a CPU
LARGEST_GPU_BLOCK = 1024


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setting:
    """All that the scenarios' secure dispatches have in common."""

    grid: Grid
    limits: DispatchLimits
    cache: WorkingSetCache
    sizes: Sizes
    starts: Starts = field(metadata={"static": True})

    def room(self, wanted: Room, scenarios: Scenarios) -> Room:
        own_outages = 0 if scenarios.outages is None else scenarios.outages.shape[1]
        return usable_room(self.grid, self.limits, wanted, own_outages)


class Probes(NamedTuple):
    """Dispatches with one load moved, as changes in MW. They are 0 for a probe that failed."""

    change: Float[Array, "*S probes n"]  # in the variables
    step: Float[Array, "*S probes"]  # added to the load
    bus: Int[Array, "*S probes"]


class Solved(NamedTuple):
    """What a `Solve` finds on given working sets."""

    optima: Optima
    probes: Probes | None = None  # which must pass the check too
    extra: Any = None  # arrays by scenario, which are handed on


# It takes the programs and its own arrays by scenario. As a `jax.tree_util.Partial`, it may hold
# further arrays, and has a derivative by those too.
Solve = Callable[[DispatchProblems, Any], Solved]


class Secured(NamedTuple):
    """Dispatches that passed the check. The rest means nothing where the status is not OK."""

    dispatch: Dispatch
    constraints: Constraints
    extra: Any


class _Start(NamedTuple):
    """Where each scenario's next round begins."""

    ids: Int[Array, "S m"]
    active: ActiveSet
    by_merit: Bool[Array, " S"]  # and not at that active set


class _Jobs(NamedTuple):
    scenarios: Scenarios
    own: Any  # for the `Solve`
    start: _Start


class _Attempt(NamedTuple):
    """The results on given working sets, and what it takes to check them."""

    secured: Secured  # if they pass
    active: ActiveSet
    lodf: Rerouting | None
    points: Points  # [S, 1]
    probes: Probes | None


class _Round(NamedTuple):
    secured: Secured
    start: _Start  # of the next round
    is_pending: Bool[Array, " S"]


def dispatch_securely(setting: Setting, scenarios: Scenarios) -> Secured:
    """The dispatch of `scenarios`, whose fields have one leading axis."""
    solve = jax.tree_util.Partial(_locate)
    if setting.starts != "cached" or not scenarios.only_loads_vary:
        return generate_rows(setting, scenarios, solve)

    shared, active, is_settled = _on_shared_working_set(setting, scenarios)
    jobs = _first_jobs(setting, scenarios, own=None)
    has_solution = shared.dispatch.status == Status.OK
    active = active_in_room(setting.grid, active, setting.room(setting.cache.own, scenarios))
    from_solution = _Start(ids=jobs.start.ids, active=active, by_merit=~has_solution)
    jobs = jobs._replace(start=choose(has_solution, from_solution, jobs.start))
    own = _in_blocks(setting, solve, jobs, ~is_settled, points=1)

    # The scenarios' own programs have more slots.
    widened = jax.tree.map(_as_wide_as, shared, own)
    return choose(is_settled, widened, own)


def generate_rows(
    setting: Setting, scenarios: Scenarios, solve: Solve, own: Any = None, probes: int = 0
) -> Secured:
    """`solve` each scenario on a working set of its own, until it and its `probes` are secure."""
    jobs = _first_jobs(setting, scenarios, own)
    return _in_blocks(setting, solve, jobs, jnp.ones(len(scenarios.loads), bool), 1 + probes)


def _locate(posed: DispatchProblems, own: None) -> Solved:
    return Solved(optima=posed.parametric.locate(posed.shifts))


def _as_wide_as(values: Array, other: Array) -> Array:
    return values if values.ndim == 1 else resized(values, other.shape[-1], 0)


def _tolerance(grid: Grid) -> Float[Array, ""]:
    return jnp.maximum(TOLERANCE * scaling_units(grid, row_count=1).x, LEAST_TOLERANCE_MW)


# One working set for all.


def _on_shared_working_set(
    setting: Setting, scenarios: Scenarios
) -> tuple[Secured, ActiveSet, Bool[Array, " S"]]:
    """The dispatches, their active sets, and the scenarios that need nothing more."""
    grid = setting.grid
    cache = setting.cache
    room = setting.room(cache.shared, scenarios)
    ids = ids_in_room(cache.watched, room)
    inputs = checked_inputs(grid, scenarios)
    posed = pose(grid, setting.limits, cache.corridor, inputs, ids[None], room, setting.sizes)
    parametric = posed.parametric.with_regions(active_in_room(grid, cache.common, room))
    optima = parametric._replace(chain=_chain(posed)).locate(posed.shifts)
    optima = optima._replace(status=jnp.where(posed.valid, optima.status, Status.NOT_CONVERGED))

    topology = Topology.of(grid, setting.limits, None)
    points = _points(topology, _variables_mw(posed, optima), posed.loads, optima.status)

    def check(part: Points) -> Float[Array, " P"]:
        return excesses(*stop_gradient((topology, ids, part, _tolerance(grid)))).by_point

    excess = lax.map(check, in_parts(points, POINTS_AT_ONCE))
    is_secure = (optima.status == Status.OK) & (excess.ravel()[: len(posed.loads)] == 0)
    dispatch, constraints = read_dispatch(
        grid, setting.limits, cache.corridor, posed, optima, points.flows
    )
    is_settled = is_secure | (optima.status == Status.INFEASIBLE)
    return Secured(dispatch, constraints, extra=None), optima.active, is_settled


def _chain(posed: DispatchProblems) -> Int[Array, " S"]:
    """An order in which each scenario is like the last: as given for hours, or else by load."""
    shifts = stop_gradient(posed.shifts)
    given = jnp.arange(len(shifts))
    by_load = jnp.argsort(stop_gradient(posed.loads).sum(axis=1))

    def distance(order: Int[Array, " S"]) -> Float[Array, ""]:
        return jnp.sum(jnp.abs(jnp.diff(shifts[order], axis=0)))

    return jnp.where(distance(given) <= distance(by_load), given, by_load)


# A working set for each.


def _first_jobs(setting: Setting, scenarios: Scenarios, own: Any) -> _Jobs:
    cache = setting.cache
    room = setting.room(cache.own, scenarios)
    start = _Start(
        ids=ids_in_room(cache.watched, room),
        active=active_in_room(setting.grid, take(cache.common, 0), room),
        by_merit=jnp.asarray(cache.by_merit),
    )
    count = len(scenarios.loads)
    for_each = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), start)
    return _Jobs(scenarios=scenarios, own=own, start=for_each)


def _in_blocks(
    setting: Setting, solve: Solve, jobs: _Jobs, wanted: Bool[Array, " S"], points: int
) -> Secured:
    """Generate the rows of the `wanted` jobs, a block at a time. The others end NOT_CONVERGED."""
    grid = setting.grid
    places = jobs.start.ids.shape[1]
    doubles = (places + points) * (len(grid.load) + jobs.start.active.bound_side.shape[1])
    # A scenario with many probes fills the blocks of the searches by itself.
    on_cpu = max(LARGEST_BLOCK**2 // max(points, LARGEST_BLOCK), 1)
    block = setting.sizes.fitting(4 * doubles, on_cpu, LARGEST_GPU_BLOCK)

    def secure(jobs: _Jobs) -> Secured:
        return with_derivative_at_result(_until_secure, _last_round_again, (setting, solve, jobs))

    wanted &= jnp.all(jnp.isfinite(jobs.scenarios.loads), axis=1)
    return _failed_unless(wanted, map_where(secure, wanted, jobs, block))


def _until_secure(arguments: tuple[Setting, Solve, _Jobs]) -> tuple[Secured, _Start]:
    """The block's results, and the working sets and active sets that they were found on."""
    setting, solve, jobs = arguments

    @jax.jit
    def next_round(start: _Start, is_pending: Bool[Array, " S"]) -> _Round:
        return _round(setting, solve, jobs._replace(start=start), is_pending)

    def go_on(last: _Round) -> _Round:
        return choose(last.is_pending, next_round(last.start, last.is_pending), last)

    everyone = jnp.ones(len(jobs.start.ids), bool)
    shapes = next_round.eval_shape(jobs.start, everyone).secured
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    first = _Round(secured=nothing, start=jobs.start, is_pending=everyone)
    last = lax.while_loop(lambda last: anywhere(jnp.any(last.is_pending)), go_on, first)
    return last.secured, last.start


def _last_round_again(
    arguments: tuple[Setting, Solve, _Jobs], secured: Secured, start: _Start
) -> Secured:
    """The results of `_until_secure`, by steps that have a derivative."""
    setting, solve, jobs = arguments
    is_ok = secured.dispatch.status == Status.OK
    again = _attempt(setting, solve, jobs._replace(start=start), is_ok)
    return choose(is_ok, again.secured, secured)


def _round(setting: Setting, solve: Solve, jobs: _Jobs, wanted: Bool[Array, " S"]) -> _Round:
    attempt = _attempt(setting, solve, jobs, wanted)
    secured = attempt.secured
    is_solved = secured.dispatch.status == Status.OK
    room = setting.room(setting.cache.own, jobs.scenarios)
    ids = jobs.start.ids

    check = jax.vmap(functools.partial(_check_and_add, setting))
    is_violated, more_ids = check(attempt.lodf, ids, attempt.points, attempt.probes)
    is_violated &= is_solved
    has_room = jnp.any(more_ids != ids, axis=1)
    if setting.grid.overload_price is not None:
        has_room &= jax.vmap(has_overloads_for, (None, 0, None))(setting.limits, more_ids, room)

    is_pending = is_violated & has_room
    start = _Start(
        ids=choose(is_pending, more_ids, ids),
        active=attempt.active,
        by_merit=jnp.zeros(len(ids), bool),
    )
    return _Round(secured=_failed_unless(~is_violated, secured), start=start, is_pending=is_pending)


def _attempt(setting: Setting, solve: Solve, jobs: _Jobs, wanted: Bool[Array, " S"]) -> _Attempt:
    """Solve the jobs on their working sets as they are."""
    grid = setting.grid
    corridor = setting.cache.corridor
    room = setting.room(setting.cache.own, jobs.scenarios)
    inputs = checked_inputs(grid, jobs.scenarios)
    inputs = inputs._replace(valid=inputs.valid & wanted)
    posed = pose(grid, setting.limits, corridor, inputs, jobs.start.ids, room, setting.sizes)
    posed = _with_starts(setting, posed, jobs.start)
    solved = solve(posed, jobs.own)
    status = jnp.where(posed.valid, solved.optima.status, Status.NOT_CONVERGED)
    optima = solved.optima._replace(status=status)

    def points_and_splits(lodf: Rerouting | None, *by_point: Array) -> tuple[Points, Array]:
        topology = Topology.of(grid, setting.limits, lodf)
        return _points(topology, *by_point), jnp.sum(topology.splits, dtype=jnp.int32)

    as_one_point = (x[:, None] for x in (_variables_mw(posed, optima), posed.loads, status))
    points, splits = jax.vmap(points_and_splits)(posed.lodf, *as_one_point)
    flows = points.flows[:, 0]
    dispatch, constraints = read_dispatch(grid, setting.limits, corridor, posed, optima, flows)
    return _Attempt(
        secured=Secured(dispatch, constraints._replace(splits=splits), extra=solved.extra),
        active=optima.active,
        lodf=posed.lodf,
        points=points,
        probes=solved.probes,
    )


def _with_starts(setting: Setting, posed: DispatchProblems, start: _Start) -> DispatchProblems:
    if setting.starts != "cached":
        return posed._replace(probes_start_cold=setting.starts == "cold")
    grid = setting.grid
    segments = slice(len(grid.segment_unit))

    def guess(scenario: Int[Array, ""], qp: QP) -> ActiveSet:
        without_overloads = qp._replace(
            curvature=qp.curvature[segments],
            cost=qp.cost[segments],
            lower=qp.lower[segments],
            upper=qp.upper[segments],
            matrix=qp.matrix[:, segments],
        )
        cheapest_first = merit_order(without_overloads, len(grid.islands), posed.parametric.slots)
        bound_side = resized(cheapest_first.bound_side, qp.cost.size, -1)
        cheapest_first = cheapest_first._replace(bound_side=bound_side)
        return choose(start.by_merit[scenario], cheapest_first, take(start.active, scenario))

    return posed._replace(parametric=posed.parametric._replace(guess=guess))


def _check_and_add(
    setting: Setting,
    lodf: Rerouting | None,
    ids: Int[Array, " m"],
    base: Points,
    probes: Probes | None,
) -> tuple[Bool[Array, ""], Int[Array, " m"]]:
    """Whether a scenario or its probes violate limits, and its working set with the worst added."""
    grid = setting.grid
    topology = Topology.of(grid, setting.limits, lodf)
    tolerance = _tolerance(grid)
    most = min(max(FEWEST_ADDED, len(ids) // PLACES_FOR_EACH_ADDED), 2 * setting.limits.flow_count)

    def check(more_ids: Int[Array, " m"], points: Points) -> tuple[Array, Bool[Array, ""]]:
        found = excesses(topology, ids, points, tolerance)
        is_violated = jnp.any(found.by_point != 0)

        def add_the_worst() -> Int[Array, " m"]:
            return with_limits(more_ids, worst_limits(topology, points, found, tolerance, most))

        return jnp.where(is_violated, run_if(is_violated, add_the_worst), more_ids), is_violated

    def check_probes(more_ids: Int[Array, " m"], part: Probes) -> tuple[Array, Bool[Array, ""]]:
        more_load = part.step[:, None] * (part.bus[:, None] == jnp.arange(len(grid.load)))
        segment_mw, overloads = jnp.split(part.change, [len(grid.segment_unit)], axis=1)
        flows = topology.flow_changes(injections(grid, segment_mw, more_load))
        return check(more_ids, Points(base.flows + flows, base.overloads + overloads))

    if probes is None:
        more_ids, is_violated = check(ids, base)
    else:
        # The scenario itself comes first, as a probe with a step of 0.
        probes = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x[:1]), x]), probes)
        more_ids, is_violated = lax.scan(check_probes, ids, in_parts(probes, POINTS_AT_ONCE))
    return jnp.any(is_violated), more_ids


def _variables_mw(posed: DispatchProblems, optima: Optima) -> Float[Array, "S n"]:
    problem = posed.parametric.problem
    return optima.primal_dual[:, : problem.qp.cost.size] * problem.x_unit


def _points(
    topology: Topology,
    variables_mw: Float[Array, "P n"],
    loads: Float[Array, "P B"],
    status: Int[Array, " P"],
) -> Points:
    """The flows and overloads of some solutions."""
    grid = topology.grid
    segment_mw, overloads = jnp.split(variables_mw, [len(grid.segment_unit)], axis=1)
    flows = topology.flows(injections(grid, segment_mw, loads + grid.shunt))
    return zeros_unless_solved(status, Points(flows=flows, overloads=overloads))


def _failed_unless(is_sound: Bool[Array, " S"], secured: Secured) -> Secured:
    status = jnp.where(is_sound, secured.dispatch.status, Status.NOT_CONVERGED).astype(jnp.int32)
    return secured._replace(dispatch=secured.dispatch._replace(status=status))
