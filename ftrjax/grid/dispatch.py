"""The dispatch of a batch of S scenarios: from their inputs to the solver, and back to MW and $.

`opf` has the program. Loads only shift its rows' bounds, so scenarios that differ in nothing else
share one problem. Availability, cost factors and outages give each scenario a problem of its own,
which is formed only when it is solved. Outages act through line outage distribution factors (LODF)
on the intact grid's rows.

`pose` makes the parametric QP, which the caller solves. `read_dispatch` reads its solutions, with

    lmp = -(balance multipliers @ islands + line multipliers @ shift_factors)

This program has a row for every line. `grid.secure` poses the same `DispatchProblems` on a working
set of limits instead. Axes are as in `grid.types`, with the m rows of the program.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, UInt32

from ftrjax._jax.masked import choose, take, take_or_share
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.grid.opf import dispatch_problem, most_slots, row_factors, scaled_shift, withdrawals
from ftrjax.grid.parallel_lines import share_shadow_prices
from ftrjax.grid.rerouting import Rerouting, reroute
from ftrjax.grid.supply import Supply, supply
from ftrjax.grid.types import Dispatch, Grid, Scenarios
from ftrjax.solver.critical_regions import fingerprint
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


class CheckedInputs(NamedTuple):
    """S scenarios, with the case's own values in place of any that are unusable."""

    loads: Float[Array, "S B"]  # MW
    supply: Supply
    lodf: Rerouting | None  # None if no scenario can have outages
    valid: Bool[Array, " S"]  # False where the input was unusable


class WorkingRows(NamedTuple):
    """The rows of a program on a working set, in each scenario's own grid.

    `lower <= factors @ injection + offset - overload <= upper`
    """

    factors: Float[Array, "*S m B"]
    offset: Float[Array, "*S m"]  # MW
    lower: Float[Array, "*S m"]  # MW
    upper: Float[Array, "*S m"]  # MW
    ids: Int[Array, "*S m"]  # of the limits; -1 for a balance or a vacant place
    overload: Int[Array, "*S m"]  # which of the variables after the segments; -1 for none
    weight: Float[Array, "*S m"]  # decides which of two limits in series has the price


class DispatchProblems(NamedTuple):
    """S scenarios, and the parametric QP that they amount to."""

    parametric: ParametricQP
    loads: Float[Array, "S B"]  # MW
    shifts: Float[Array, "S m"]  # of the rows' bounds, in the units of the scaled problem
    valid: Bool[Array, " S"]  # False where the input was unusable, and the case's own stands in
    probes_start_cold: bool  # and not from their scenario's active set
    supply: Supply
    lodf: Rerouting | None  # None if no scenario can have outages
    rows: WorkingRows | None = None  # None if the rows are those of `opf`

    def rows_at(self, grid: Grid, buses: Int[Array, " D"]) -> Float[Array, "#S D m"]:
        """What one MW injected at each of `buses` adds to each row."""
        if self.rows is not None:
            return self.rows.factors[:, :, buses].swapaxes(1, 2)
        return self._after_outages(row_factors(grid, buses).T)

    def rows_of(self, grid: Grid, injections: Float[Array, "K B"]) -> Float[Array, "#S K m"]:
        """What each of these patterns of injections adds to each row."""
        if self.rows is not None:
            return jnp.einsum("kb,smb->skm", injections, self.rows.factors)
        intact = jnp.hstack([injections @ grid.islands.T, injections @ grid.shift_factors.T])
        return self._after_outages(intact)

    def fingerprint(self, scenario: Int[Array, " J"], active: ActiveSet) -> UInt32[Array, "J ..."]:
        """A hash of the scenarios' active sets, whatever places a working set gave their limits."""
        if self.rows is None:
            return fingerprint(active)
        segments = self.supply.linear_cost.shape[1]
        scenario = scenario.reshape(-1, *[1] * (active.rows.ndim - 1))
        ids = take_or_share(self.rows.ids, scenario, active.rows)
        overload = take_or_share(self.rows.overload, scenario, active.rows)
        is_overloaded = (overload >= 0) & jnp.take_along_axis(
            active.is_free, segments + overload, axis=-1
        )
        by_limit = ActiveSet(
            bound_side=active.bound_side[..., :segments],
            rows=jnp.where(ids >= 0, self.shifts.shape[1] + ids, active.rows),
            row_side=active.row_side * (1 + is_overloaded),
        )
        return fingerprint(by_limit)

    def _after_outages(self, rows: Float[Array, "*batch m"]) -> Float[Array, "#S *batch m"]:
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


def checked_inputs(grid: Grid, scenarios: Scenarios) -> CheckedInputs:
    """The inputs of `scenarios`, whose fields have one leading axis."""
    has_finite_loads = jnp.all(jnp.isfinite(scenarios.loads), axis=1)
    offers, is_usable = supply(grid, scenarios)
    lodf = None
    if scenarios.outages is not None:
        lodf, is_sound = reroute(grid, scenarios.outages)
        is_usable = is_usable & is_sound
    return CheckedInputs(
        loads=jnp.where(has_finite_loads[:, None], scenarios.loads, grid.load),
        supply=offers,
        lodf=lodf,
        valid=has_finite_loads & is_usable,
    )


def pose(
    grid: Grid, cache: ActiveSetCache, scenarios: Scenarios, starts: Starts, sizes: Sizes
) -> DispatchProblems:
    """The dispatch problems of `scenarios`, whose fields have one leading axis."""
    loads, offers, lodf, valid = checked_inputs(grid, scenarios)
    shifts_mw = withdrawals(grid, loads)
    if lodf is not None:
        shifts_mw = jax.vmap(_rows_after_outages)(lodf, shifts_mw)

    intact = dispatch_problem(grid)
    penalty = None
    if grid.overload_price is not None:
        penalty = jnp.full(len(intact.matrix), grid.overload_price)
    shared = scale(intact, cache.row_weight, penalty)

    def own_problem(scenario: Int[Array, ""]) -> Scaled:
        own_lodf = take(lodf, scenario)
        own_grid = with_supply(grid, offers, scenario)
        if own_lodf is None:
            qp = dispatch_problem(own_grid)._replace(matrix=intact.matrix)
            problem = scale(qp, cache.row_weight, penalty, shared.units)
            # The matrix is the shared one, which is then not scaled again for each scenario.
            return problem._replace(qp=problem.qp._replace(matrix=shared.qp.matrix))
        qp = dispatch_problem(_with_outages(own_grid, own_lodf))
        qp = qp._replace(matrix=_rows_after_outages(own_lodf, intact.matrix.T).T)
        return scale(qp, cache.row_weight, penalty, shared.units)

    parametric = ParametricQP(
        problem=shared,
        slots=cache.common.rows.shape[1],
        sizes=sizes,
        own_problem=None if scenarios.only_loads_vary else own_problem,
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

    cost, output = generation(grid, posed.supply, solved.segment_mw)
    line_price = jnp.abs(solved.line_multiplier)
    dispatch = Dispatch(
        status=status,
        cost=cost,
        output=output,
        flow=solved.flow,
        lmp=solved.lmp,
        shadow_price=share_shadow_prices(grid, cache.corridor, solved.flow, line_price),
    )

    overload = overloads(grid, dispatch)
    if overload is not None:
        overload_cost = overload.sum(axis=1) * jnp.array(grid.overload_price)
        dispatch = dispatch._replace(cost=dispatch.cost + overload_cost)

    return zeros_unless_solved(status, dispatch)._replace(status=status)


def generation(
    grid: Grid, offers: Supply, segment_mw: Float[Array, "S V"]
) -> tuple[Float[Array, " S"], Float[Array, "S G"]]:
    """The units' total cost in $/h, and each one's output."""
    segment_cost = segment_mw * (offers.linear_cost + segment_mw * offers.quadratic_cost)
    is_of_unit = grid.segment_unit[:, None] == jnp.arange(len(grid.unit_bus))
    return offers.fixed_cost + jnp.sum(segment_cost, axis=1), segment_mw @ is_of_unit.astype(float)


def zeros_unless_solved(status: Int[Array, " S"], results: Any) -> Any:
    """Arrays by scenario, with zeros where the status is not OK."""
    return choose(status == Status.OK, results, jax.tree.map(jnp.zeros_like, results))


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


def _first_guess(grid: Grid, cache: ActiveSetCache, slots: int) -> Callable[..., ActiveSet]:
    """Guess by the merit order or by the commonest active set, whichever the sample favoured."""

    def guess(scenario: Int[Array, ""], qp: QP) -> ActiveSet:
        cheapest_first = merit_order(qp, balances=len(grid.islands), slots=slots)
        return choose(jnp.asarray(cache.by_merit), cheapest_first, take(cache.common, 0))

    return guess


def with_supply(grid: Grid, offers: Supply, scenario: Int[Array, ""]) -> Grid:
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
