"""The least-cost dispatch (DC optimal power flow), for a batch of S scenarios.

    minimise    linear_cost @ x + quadratic_cost @ x**2      x: MW of each cost segment
    subject to  segment_min <= x <= segment_max
                islands @ injection = 0                      injection = output - load - shunt
                flow_min <= shift_factors @ injection + flow_offset <= flow_max

With an `overload_price`, a flow may pass its limit at that cost for each MW.

Its m = I + L rows are each island's balance, then each line's flow. Loads only shift the rows'
bounds. Availability, cost factors and outages give each scenario a problem of its own, which is
formed only when it is solved. Other axes are as in `grid.types`.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import choose, take, take_or_share
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.grid.rerouting import Rerouting, reroute
from ftrjax.grid.supply import Supply, supply
from ftrjax.grid.types import Dispatch, Grid, Scenarios
from ftrjax.solver.merit_order import merit_order
from ftrjax.solver.parametric import Optima, ParametricQP
from ftrjax.solver.scaling import Scaled, scale
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status

# Where searches begin: at the cached active sets, or cold. Under "plain" the probes still begin at
# their scenario's active set.
Starts = Literal["cached", "plain", "cold"]


class ActiveSetCache(NamedTuple):
    """What a sampling pass learns about a grid's dispatches, to speed up later ones.

    It changes no result, except the choice among prices that are equally valid.
    """

    # [A] the active sets met most often, each checked before every use. A lone one is only a guess.
    common: ActiveSet
    row_weight: Float[Array, " m"]  # decides which of two limits in series has the price
    corridor: Int[Array, "L C"]  # the lines between each line's two buses, padded with -1
    rays: Float[Array, "R m"] | None = None  # proofs that sampled loads cannot be served
    # Whether the merit order is a better guess than the first of `common`
    by_merit: Bool[Array, ""] | bool = False


class DispatchProblems(NamedTuple):
    """S scenarios, and the parametric QP that they amount to."""

    parametric: ParametricQP
    loads: Float[Array, "S B"]  # MW
    shifts: Float[Array, "S m"]  # scaled
    valid: Bool[Array, " S"]  # False where the input was unusable, and the case's own stands in
    cold: bool  # whether probes too must start cold, and not from their scenario's active set
    supply: Supply
    rerouting: Rerouting | None

    def rerouted(self, rows: Float[Array, "*batch m"]) -> Float[Array, "#S *batch m"]:
        """What these MW in the whole grid's rows become in each scenario."""
        if self.rerouting is None:
            return rows[None]
        return jax.vmap(_after, (0, None))(self.rerouting, rows)


class SampledDispatches(NamedTuple):
    """The result of a sampling pass. The numbers mean nothing unless the status is OK."""

    status: Int[Array, " S"]
    active: ActiveSet  # [S]
    most_held: Int[Array, " S"]  # the slots that the search needed
    steps: Int[Array, " S"]
    ray: Float[Array, "S m"]  # where the status is INFEASIBLE, the proof if one was sought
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


def most_slots(grid: Grid) -> int:
    """How many rows can bind at once. Any number of them can be overloaded."""
    rows = len(grid.islands) + len(grid.flow_max)
    return min(rows, len(grid.segment_unit)) if grid.overload_price is None else rows


def pose(
    grid: Grid, cache: ActiveSetCache, scenarios: Scenarios, starts: Starts, sizes: Sizes
) -> DispatchProblems:
    """The dispatch problems of `scenarios`, whose fields have one leading axis."""
    valid = jnp.all(jnp.isfinite(scenarios.loads), axis=1)
    loads = jnp.where(valid[:, None], scenarios.loads, grid.load)
    offers, usable = supply(grid, scenarios)
    shifts, rerouting = withdrawals(grid, loads), None
    if scenarios.outages is not None:
        rerouting, is_sound = reroute(grid, scenarios.outages)
        shifts, usable = jax.vmap(_after)(rerouting, shifts), usable & is_sound
    qp, penalty = dispatch_problem(grid), None
    if grid.overload_price is not None:
        penalty = jnp.full(len(qp.matrix), grid.overload_price)
    shared = scale(qp, cache.row_weight, penalty)

    def own(s: Int[Array, ""]) -> Scaled:
        fields = {name: take_or_share(x, s) for name, x in offers._asdict().items()}
        routes = take(rerouting, s)
        changed = dispatch_problem(_without_lines(grid._replace(**fields), routes))
        matrix = qp.matrix if routes is None else _after(routes, qp.matrix.T).T
        found = scale(changed._replace(matrix=matrix), cache.row_weight, penalty, like=shared)
        return found if routes else found._replace(qp=found.qp._replace(matrix=shared.qp.matrix))

    def guess(qp: QP) -> ActiveSet:
        cheapest = merit_order(qp, len(grid.islands), slots)
        return choose(jnp.asarray(cache.by_merit), cheapest, take(cache.common, 0))

    varies, slots = any(x is not None for x in scenarios[1:]), cache.common.rows.shape[1]
    parametric = ParametricQP(shared, slots, sizes, wanted=valid & usable)
    if varies:
        parametric = parametric._replace(own=own)
    elif starts != "cold":
        parametric = parametric._replace(rays=cache.rays)
    if starts in ("plain", "cold"):
        room = min(most_slots(grid), len(grid.segment_unit) + 4 * slots)
        parametric = parametric._replace(slots=room)
    elif varies or len(cache.common.rows) == 1:
        parametric = parametric._replace(guess=guess)
    else:
        parametric = parametric.knowing(cache.common)
    shifts = scaled_shift(shared, shifts)
    return DispatchProblems(
        parametric, loads, shifts, valid & usable, starts == "cold", offers, rerouting
    )


def _after(routes: Rerouting, rows: Float[Array, "*batch m"]) -> Float[Array, "*batch m"]:
    islands = rows.shape[-1] - routes.distribution.shape[-1]
    whole = routes._replace(
        lines=islands + routes.lines,
        distribution=jnp.pad(routes.distribution, ((0, 0), (islands, 0))),
    )
    return whole.after(rows)


def _without_lines(grid: Grid, routes: Rerouting | None) -> Grid:
    """The limits and offsets under one scenario's outages. The shift factors stay as they are."""
    if routes is None:
        return grid
    is_out, limit = (
        routes.by_line(routes.is_out),
        jnp.where(routes.by_line(routes.splits), 0, jnp.inf),
    )
    return grid._replace(
        flow_offset=routes.after(jnp.asarray(grid.flow_offset)),
        flow_min=jnp.where(is_out, -limit, grid.flow_min),
        flow_max=jnp.where(is_out, limit, grid.flow_max),
    )


def sample_dispatches(
    grid: Grid, cache: ActiveSetCache, sizes: Sizes, scenarios: Scenarios, *, starts: Starts
) -> SampledDispatches:
    """Search for the active set of each scenario, and tell what it took."""
    posed, members = pose(grid, cache, scenarios, starts, sizes), jnp.arange(len(scenarios.loads))
    found = posed.parametric.search_all(posed.shifts)
    optima = posed.parametric.solve_on(members, posed.shifts, found)
    _, flow, _, lmp = _physical(grid, posed, optima)
    status = jnp.where(posed.valid, found.status, Status.NOT_CONVERGED)
    effort = found.most_held, found.steps, found.ray
    return SampledDispatches(status, found.active, *effort, flow, lmp)


def _physical(
    grid: Grid, posed: DispatchProblems, optima: Optima
) -> tuple[Float[Array, "S V"], Float[Array, "S L"], Float[Array, "S L"], Float[Array, "S B"]]:
    """Segments and flows in MW, then the lines' multipliers and the LMPs in $/MWh."""
    n, islands, (_, active, answers) = len(grid.segment_unit), len(grid.islands), optima
    problem, shifts, routes = posed.parametric.problem, posed.shifts, posed.rerouting
    slots = jnp.zeros_like(shifts).at[jnp.arange(len(shifts))[:, None], active.rows]
    dual = slots.add(answers[:, n:]) * (problem.dual_unit / problem.row_unit)
    unit = (problem.row_unit * problem.x_unit)[islands:]
    flow = answers[:, :n] @ problem.qp.matrix[islands:].T * unit + grid.flow_offset
    drawn, price = shifts[:, islands:] * unit, dual[:, islands:]
    is_in, weights, sent = jnp.bool_(True), jnp.asarray(price), jnp.asarray(flow)
    if routes is not None:
        is_in = ~jax.vmap(Rerouting.by_line)(routes, routes.is_out)
        sent = jax.vmap(Rerouting.after)(routes, sent)
        weights = jax.vmap(Rerouting.before)(routes, weights)
    lmp = -(dual[:, :islands] @ grid.islands + weights @ grid.shift_factors)
    return answers[:, :n] * problem.x_unit, (sent - drawn) * is_in, price * is_in, lmp


def overloads(grid: Grid, dispatch: Dispatch) -> Float[Array, "S L"] | None:
    """MW past each limit, from NumPy arrays or from JAX's. None if the limits are hard."""
    if grid.overload_price is None:
        return None
    xp = dispatch.flow.__array_namespace__()
    excess = xp.maximum(dispatch.flow - grid.flow_max, grid.flow_min - dispatch.flow)
    is_priced = dispatch.shadow_price >= grid.overload_price * (1 - 1e-9)
    return xp.where(is_priced & (excess > 1e-9), excess, 0.0)


def read_dispatch(
    grid: Grid, cache: ActiveSetCache, posed: DispatchProblems, optima: Optima
) -> Dispatch:
    """Costs, outputs, flows and prices, in MW and dollars."""
    x, flow, dual, lmp = _physical(grid, posed, optima)
    status = jnp.where(posed.valid, optima.status, Status.NOT_CONVERGED).astype(jnp.int32)
    offers, shadow_price = posed.supply, _share_price(grid, cache.corridor, flow, jnp.abs(dual))
    cost = offers.fixed_cost + jnp.sum(x * (offers.linear_cost + x * offers.quadratic_cost), axis=1)
    output = x @ (grid.segment_unit[:, None] == jnp.arange(len(grid.unit_bus))).astype(float)
    result = Dispatch(status, cost, output, flow, lmp, shadow_price)
    if (overload := overloads(grid, result)) is not None:
        result = result._replace(cost=cost + overload.sum(axis=1) * jnp.array(grid.overload_price))
    ok = status == Status.OK
    return choose(ok, result, jax.tree.map(jnp.zeros_like, result))._replace(status=status)


def _share_price(
    grid: Grid, corridor: Int[Array, "L C"], flow: Float[Array, "S L"], price: Float[Array, "S L"]
) -> Float[Array, "S L"]:
    """Give parallel lines that bind together one shadow price, with the same effect on LMPs."""
    lines, factors = jnp.arange(len(corridor)), jnp.asarray(grid.shift_factors)
    carried = jnp.abs(factors[lines, grid.line_from] - factors[lines, grid.line_to])
    binds = (price > 0) | (jnp.minimum(grid.flow_max - flow, flow - grid.flow_min) < 1e-9)
    if grid.overload_price is not None:  # an overloaded line keeps the price of overloads
        binds &= jnp.maximum(flow - grid.flow_max, grid.flow_min - flow) < 1e-6
    effect, weight = (
        sum((x * carried)[:, other] * (other >= 0) for other in corridor.T)
        for x in (price * binds, binds)
    )
    return jnp.where(binds & (weight > 0), effect / jnp.where(weight > 0, weight, 1.0), price)
