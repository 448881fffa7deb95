"""The dispatch of a batch of S scenarios: from their inputs to the solver, and back to MW and $.

`opf` has the program. Loads only shift its rows' bounds, so scenarios that differ in nothing else
share one problem. Availability, cost factors and outages give each scenario a problem of its own,
which is formed only when it is solved. Outages act through line outage distribution factors (LODF)
on the intact grid's rows.

`pose` makes the parametric QP, which the caller solves. `read_dispatch` reads its solutions, with

    lmp = -(balance multipliers @ islands + line multipliers @ shift_factors)

Axes are as in `grid.types`, with the m rows of `opf`.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import choose, take, take_or_share
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.grid.opf import dispatch_problem, most_slots, scaled_shift, withdrawals
from ftrjax.grid.parallel_lines import share_shadow_prices
from ftrjax.grid.rerouting import Rerouting, reroute
from ftrjax.grid.supply import Supply, supply
from ftrjax.grid.types import Dispatch, Grid, Scenarios
from ftrjax.solver.merit_order import merit_order
from ftrjax.solver.parametric import Optima, ParametricQP
from ftrjax.solver.scaling import Scaled, scale
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status

# Where the searches for active sets begin.
#   "cached"   at the cached active sets
#   "plain"    cold, except that probes begin at their scenario's active set
#   "cold"     cold, probes included
Starts = Literal["cached", "plain", "cold"]

# A cold search has a slot for each variable, and for overloaded rows this many times the cache's.
OVERLOAD_SLOTS = 4
ROUNDING = 1e-9  # in an overload's MW, and as a share of its price


class ActiveSetCache(NamedTuple):
    """What a sampling pass learns about a grid's dispatches, to speed up later ones.

    It changes no result, except the choice among prices that are equally valid.

    Attributes:
        common: A stack of the active sets met most often, each checked before every use. A lone one
            is only a guess to start from.
        row_weight: Decides which of two limits in series has the price.
        corridor: The lines between each line's two buses, padded with -1.
        rays: Farkas certificates that sampled loads cannot be served.
        by_merit: Whether the merit order is a better guess than the first of `common`.
    """

    common: ActiveSet
    row_weight: Float[Array, " m"]
    corridor: Int[Array, "L C"]
    rays: Float[Array, "R m"] | None = None
    by_merit: Bool[Array, ""] | bool = False


class DispatchProblems(NamedTuple):
    """S scenarios, and the parametric QP that they amount to."""

    parametric: ParametricQP
    loads: Float[Array, "S B"]  # MW
    shifts: Float[Array, "S m"]  # of the rows' bounds, in the units of the scaled problem
    valid: Bool[Array, " S"]  # False where the input was unusable, and the case's own stands in
    probes_start_cold: bool  # and not from their scenario's active set
    supply: Supply
    lodf: Rerouting | None  # None if no scenario can have outages

    def after_outages(self, rows: Float[Array, "*batch m"]) -> Float[Array, "#S *batch m"]:
        """What these MW in the intact grid's rows become in each scenario."""
        if self.lodf is None:
            return rows[None]
        return jax.vmap(_rows_after_outages, in_axes=(0, None))(self.lodf, rows)


class SampledDispatches(NamedTuple):
    """The result of a sampling pass. The numbers mean nothing unless the status is OK."""

    status: Int[Array, " S"]
    active: ActiveSet  # [S]
    most_held: Int[Array, " S"]  # the slots that the search needed
    steps: Int[Array, " S"]
    ray: Float[Array, "S m"]  # where the status is INFEASIBLE, the certificate if one was sought
    flow: Float[Array, "S L"]  # MW
    lmp: Float[Array, "S B"]  # $/MWh


class _Unscaled(NamedTuple):
    """The solver's solutions in the grid's own terms."""

    segment_mw: Float[Array, "S V"]
    flow: Float[Array, "S L"]  # MW
    line_multiplier: Float[Array, "S L"]  # $/MWh; negative at a lower limit
    lmp: Float[Array, "S B"]  # $/MWh


def pose(
    grid: Grid, cache: ActiveSetCache, scenarios: Scenarios, starts: Starts, sizes: Sizes
) -> DispatchProblems:
    """The dispatch problems of `scenarios`, whose fields have one leading axis."""
    has_finite_loads = jnp.all(jnp.isfinite(scenarios.loads), axis=1)
    loads = jnp.where(has_finite_loads[:, None], scenarios.loads, grid.load)
    shifts_mw = withdrawals(grid, loads)
    offers, is_usable = supply(grid, scenarios)

    lodf = None
    if scenarios.outages is not None:
        lodf, is_sound = reroute(grid, scenarios.outages)
        shifts_mw = jax.vmap(_rows_after_outages)(lodf, shifts_mw)
        is_usable = is_usable & is_sound
    valid = has_finite_loads & is_usable

    intact = dispatch_problem(grid)
    penalty = None
    if grid.overload_price is not None:
        penalty = jnp.full(len(intact.matrix), grid.overload_price)
    shared = scale(intact, cache.row_weight, penalty)

    def own_problem(scenario: Int[Array, ""]) -> Scaled:
        own_lodf = take(lodf, scenario)
        own_grid = _with_supply(grid, offers, scenario)
        if own_lodf is None:
            qp = dispatch_problem(own_grid)._replace(matrix=intact.matrix)
            problem = scale(qp, cache.row_weight, penalty, like=shared)
            # The matrix is the shared one, which is then not scaled again for each scenario.
            return problem._replace(qp=problem.qp._replace(matrix=shared.qp.matrix))
        qp = dispatch_problem(_with_outages(own_grid, own_lodf))
        qp = qp._replace(matrix=_rows_after_outages(own_lodf, intact.matrix.T).T)
        return scale(qp, cache.row_weight, penalty, like=shared)

    beyond_loads = (scenarios.availability, scenarios.cost_factors, scenarios.outages)
    only_loads_vary = all(field is None for field in beyond_loads)
    parametric = ParametricQP(
        problem=shared,
        slots=cache.common.rows.shape[1],
        sizes=sizes,
        own_problem=None if only_loads_vary else own_problem,
        wanted=valid,
    )
    return DispatchProblems(
        parametric=_with_starts(parametric, grid, cache, starts),
        loads=loads,
        shifts=scaled_shift(shared, shifts_mw),
        valid=valid,
        probes_start_cold=starts == "cold",
        supply=offers,
        lodf=lodf,
    )


def read_dispatch(
    grid: Grid, cache: ActiveSetCache, posed: DispatchProblems, optima: Optima
) -> Dispatch:
    """Costs, outputs, flows and prices in MW and dollars, or zeros where the status is not OK."""
    solved = _unscaled(grid, posed, optima)
    status = jnp.where(posed.valid, optima.status, Status.NOT_CONVERGED).astype(jnp.int32)

    x = solved.segment_mw
    offers = posed.supply
    segment_cost = x * (offers.linear_cost + x * offers.quadratic_cost)
    is_of_unit = grid.segment_unit[:, None] == jnp.arange(len(grid.unit_bus))
    line_price = jnp.abs(solved.line_multiplier)
    dispatch = Dispatch(
        status=status,
        cost=offers.fixed_cost + jnp.sum(segment_cost, axis=1),
        output=x @ is_of_unit.astype(float),
        flow=solved.flow,
        lmp=solved.lmp,
        shadow_price=share_shadow_prices(grid, cache.corridor, solved.flow, line_price),
    )

    overload = overloads(grid, dispatch)
    if overload is not None:
        overload_cost = overload.sum(axis=1) * jnp.array(grid.overload_price)
        dispatch = dispatch._replace(cost=dispatch.cost + overload_cost)

    zeros = jax.tree.map(jnp.zeros_like, dispatch)
    return choose(status == Status.OK, dispatch, zeros)._replace(status=status)


def overloads(grid: Grid, dispatch: Dispatch) -> Float[Array, "S L"] | None:
    """MW past each limit, from NumPy arrays or from JAX's. None if the limits are hard."""
    if grid.overload_price is None:
        return None
    xp = dispatch.flow.__array_namespace__()
    excess = xp.maximum(dispatch.flow - grid.flow_max, grid.flow_min - dispatch.flow)
    # The solver eases each limit a little, so an excess counts only if it pays the full price.
    pays_full_price = dispatch.shadow_price >= grid.overload_price * (1 - ROUNDING)
    return xp.where(pays_full_price & (excess > ROUNDING), excess, 0.0)


def sample_dispatches(
    grid: Grid, cache: ActiveSetCache, sizes: Sizes, scenarios: Scenarios, *, starts: Starts
) -> SampledDispatches:
    """Search for the active set of each scenario, and tell what the search took."""
    posed = pose(grid, cache, scenarios, starts, sizes)
    found = posed.parametric.search_all(posed.shifts)
    optima = posed.parametric.solve_on(jnp.arange(len(posed.shifts)), posed.shifts, found)
    solved = _unscaled(grid, posed, optima)
    return SampledDispatches(
        status=jnp.where(posed.valid, found.status, Status.NOT_CONVERGED),
        active=found.active,
        most_held=found.most_held,
        steps=found.steps,
        ray=found.ray,
        flow=solved.flow,
        lmp=solved.lmp,
    )


def _with_starts(
    parametric: ParametricQP, grid: Grid, cache: ActiveSetCache, starts: Starts
) -> ParametricQP:
    """Give the problems as much of the cache as `starts` allows, and as holds for them.

    Certificates and critical regions hold only for the shared problem that they were found on.
    """
    is_shared = parametric.own_problem is None
    if is_shared and starts != "cold":
        parametric = parametric._replace(rays=cache.rays)

    if starts != "cached":
        ample = len(grid.segment_unit) + OVERLOAD_SLOTS * parametric.slots
        return parametric._replace(slots=min(most_slots(grid), ample))
    if is_shared and len(cache.common.rows) > 1:
        return parametric.with_regions(cache.common)
    return parametric._replace(guess=_first_guess(grid, cache, parametric.slots))


def _first_guess(grid: Grid, cache: ActiveSetCache, slots: int) -> Callable[[QP], ActiveSet]:
    """Guess by the merit order or by the commonest active set, whichever the sample favoured."""

    def guess(qp: QP) -> ActiveSet:
        cheapest_first = merit_order(qp, balances=len(grid.islands), slots=slots)
        return choose(jnp.asarray(cache.by_merit), cheapest_first, take(cache.common, 0))

    return guess


def _with_supply(grid: Grid, offers: Supply, scenario: Int[Array, ""]) -> Grid:
    """The grid with one scenario's limits and costs of the units."""
    fields = {name: take_or_share(values, scenario) for name, values in offers._asdict().items()}
    return grid._replace(**fields)


def _with_outages(grid: Grid, lodf: Rerouting) -> Grid:
    """The limits and offsets under one scenario's outages. The shift factors stay as they are.

    A line that is out has no limit. But if its loss splits the grid, it stays in the model with its
    flow held at 0, which is the balance of the part that it cuts off.
    """
    is_out = lodf.by_line(lodf.is_out)
    limit_if_out = jnp.where(lodf.by_line(lodf.splits), 0, jnp.inf)
    return grid._replace(
        flow_offset=lodf.after(jnp.asarray(grid.flow_offset)),
        flow_min=jnp.where(is_out, -limit_if_out, grid.flow_min),
        flow_max=jnp.where(is_out, limit_if_out, grid.flow_max),
    )


def _rows_after_outages(
    lodf: Rerouting, rows: Float[Array, "*batch m"]
) -> Float[Array, "*batch m"]:
    """Apply one scenario's LODF to all m rows. The balances come first, and do not change."""
    balances = rows.shape[-1] - lodf.distribution.shape[-1]
    over_all_rows = lodf._replace(
        lines=balances + lodf.lines,
        distribution=jnp.pad(lodf.distribution, ((0, 0), (balances, 0))),
    )
    return over_all_rows.after(rows)


def _unscaled(grid: Grid, posed: DispatchProblems, optima: Optima) -> _Unscaled:
    problem = posed.parametric.problem
    segments = len(grid.segment_unit)
    balances = len(grid.islands)
    x = optima.primal_dual[:, :segments]
    slot_multiplier = optima.primal_dual[:, segments:]

    scenario = jnp.arange(len(x))[:, None]
    multiplier = jnp.zeros_like(posed.shifts).at[scenario, optima.active.rows].add(slot_multiplier)
    multiplier *= problem.dual_unit / problem.row_unit
    line_multiplier = multiplier[:, balances:]

    # The shifts are those after the outages already, but the shared matrix is the intact grid's.
    mw_unit = (problem.row_unit * problem.x_unit)[balances:]
    flow_from_units = jnp.asarray(x @ problem.qp.matrix[balances:].T * mw_unit + grid.flow_offset)
    flow_to_loads = posed.shifts[:, balances:] * mw_unit

    is_in_service = jnp.bool_(True)
    on_intact_lines = line_multiplier
    if posed.lodf is not None:
        is_in_service = ~jax.vmap(Rerouting.by_line)(posed.lodf, posed.lodf.is_out)
        flow_from_units = jax.vmap(Rerouting.after)(posed.lodf, flow_from_units)
        on_intact_lines = jax.vmap(Rerouting.before)(posed.lodf, line_multiplier)

    return _Unscaled(
        segment_mw=x * problem.x_unit,
        flow=(flow_from_units - flow_to_loads) * is_in_service,
        line_multiplier=line_multiplier * is_in_service,
        lmp=-(multiplier[:, :balances] @ grid.islands + on_intact_lines @ grid.shift_factors),
    )
