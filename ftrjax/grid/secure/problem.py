"""The dispatch on a working set as a quadratic program, and its solution in MW and dollars.

    minimise    linear_cost @ x + quadratic_cost @ x**2 + overload_price * sum(overload)
    subject to  segment_min <= x <= segment_max,  overload >= 0
                islands @ injection = 0
                directed flow - overload[its line and direction] <= rating      for each limit
                flow = 0                                for each own outage that splits the grid

The rows are in that order, R = I + m + k of them. Hard limits have no overloads. As in `grid.opf`,
loads only shift the rows' bounds. Scenarios that differ in nothing else and have one working set
share one program, and an axis `#S` then has length 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ftrjax._jax.masked import take_or_share
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.grid.dispatch import (
    CheckedInputs,
    DispatchProblems,
    WorkingRows,
    generation,
    with_supply,
)
from ftrjax.grid.opf import scaled_shift
from ftrjax.grid.parallel_lines import share_shadow_prices
from ftrjax.grid.rerouting import Rerouting
from ftrjax.grid.secure.topology import Location, Topology
from ftrjax.grid.secure.types import NO_LIMIT, Constraints, DispatchLimits, Room
from ftrjax.grid.secure.working_set import overload_variables
from ftrjax.grid.types import Dispatch, Grid
from ftrjax.solver.parametric import Optima, ParametricQP
from ftrjax.solver.scaling import Scaled, Units, scale
from ftrjax.solver.types import QP

LATER_CIRCUIT = 0.1  # added to the weight of each further line between two buses
NO_OVERLOAD = 1e-9  # MW; less is rounding


def pose(
    grid: Grid,
    limits: DispatchLimits,
    corridor: Int[Array, "L parallel"],
    inputs: CheckedInputs,
    ids: Int[Array, "#S m"],
    room: Room,
    sizes: Sizes,
) -> DispatchProblems:
    """The scenarios' programs on these working sets, with nothing yet to start a search from."""

    def rows_of(ids: Int[Array, " m"], lodf: Rerouting | None) -> WorkingRows:
        return _working_rows(Topology.of(grid, limits, lodf), corridor, ids, room)

    rows = jax.vmap(rows_of)(ids, inputs.lodf)
    units = scaling_units(grid, row_count=rows.factors.shape[1])

    matrices = _matrices(grid, rows, room)

    def program_of(scenario: Int[Array, ""]) -> Scaled:
        own_rows, matrix = jax.tree.map(lambda x: take_or_share(x, scenario), (rows, matrices))
        return _program(with_supply(grid, inputs.supply, scenario), own_rows, matrix, units)

    is_shared = all(len(field) == 1 for field in (ids, *inputs.supply))
    parametric = ParametricQP(
        problem=program_of(jnp.zeros((), int)),
        slots=room.slots,
        sizes=sizes,
        own_problem=None if is_shared else program_of,
        wanted=inputs.valid,
    )
    withdrawn = _products(inputs.loads + grid.shunt, rows.factors.swapaxes(1, 2))
    return DispatchProblems(
        parametric=parametric,
        loads=inputs.loads,
        shifts=scaled_shift(parametric.problem, withdrawn),
        valid=inputs.valid,
        probes_start_cold=False,
        supply=inputs.supply,
        lodf=inputs.lodf,
        rows=rows,
    )


def injections(
    grid: Grid, segment_mw: Float[Array, "P V"], demand: Float[Array, "P B"]
) -> Float[Array, "P B"]:
    """The net MW into each bus."""
    segment_bus = jnp.asarray(grid.unit_bus)[grid.segment_unit]
    generated = jnp.zeros((len(grid.load), len(segment_mw))).at[segment_bus].add(segment_mw.T)
    return generated.T - demand


def read_dispatch(
    grid: Grid,
    limits: DispatchLimits,
    corridor: Int[Array, "L parallel"],
    posed: DispatchProblems,
    optima: Optima,
    flow: Float[Array, "S M"],
) -> tuple[Dispatch, Constraints]:
    """The solutions in MW and dollars, given their flows. They mean nothing unless they are OK."""
    assert posed.rows is not None
    problem = posed.parametric.problem
    variables = problem.qp.cost.size
    x = optima.primal_dual[:, :variables] * problem.x_unit
    segment_mw, overload = jnp.split(x, [len(grid.segment_unit)], axis=1)
    slot_multiplier = optima.primal_dual[:, variables:] * problem.dual_unit

    rows = posed.rows
    is_in_slot = optima.active.rows[:, :, None] == jnp.arange(rows.ids.shape[1])
    multiplier = jnp.einsum("sk,skr->sr", slot_multiplier, 1.0 * is_in_slot)
    constraints = _constraints(rows, optima, slot_multiplier, overload)

    # Products with this matrix take the place of scatters, which are slow on a CPU.
    flow_of_row = jnp.where(rows.ids == NO_LIMIT, -1, Location.of(limits, rows.ids).flow)
    is_of_flow = 1.0 * (flow_of_row[..., None] == jnp.arange(limits.flow_count))
    by_flow = _products(jnp.abs(multiplier), is_of_flow)

    cost, output = generation(grid, posed.supply, segment_mw)
    if grid.overload_price is not None:
        cost += grid.overload_price * overload.sum(axis=1)
        overload_mw = _products(_overloads_by_row(rows, overload), is_of_flow)
        constraints = constraints._replace(overload_mw=overload_mw)

    lines = slice(len(grid.rating))
    shadow_price: Array = by_flow[:, lines]
    if limits.has_only_lines:
        shadow_price = share_shadow_prices(grid, corridor, flow, shadow_price)
    dispatch = Dispatch(
        status=optima.status.astype(jnp.int32),
        cost=cost,
        output=output,
        flow=flow[:, lines],
        lmp=-_products(multiplier, rows.factors),
        shadow_price=shadow_price,
    )
    return dispatch, constraints


def _working_rows(
    topology: Topology, corridor: Int[Array, "L parallel"], ids: Int[Array, " m"], room: Room
) -> WorkingRows:
    """One scenario's rows. A limit that it does not have gets a row that cannot bind."""
    at = Location.of(topology.limits, ids)
    flows = topology.rows(at)
    rating = jnp.where(ids == NO_LIMIT, jnp.inf, topology.ratings(at))
    variable = overload_variables(topology.limits, ids)
    of_limits = WorkingRows(
        factors=at.direction[:, None] * flows.factors,
        offset=at.direction * flows.offset,
        lower=jnp.full(len(ids), -jnp.inf),
        upper=rating,
        ids=ids,
        overload=jnp.where(variable < room.overloads, variable, -1),
        weight=_tie_break_weights(flows.factors, at.flow, corridor),
    )
    islands = topology.grid.islands
    parts = [_equalities(islands, jnp.zeros(len(islands)), jnp.ones(len(islands), bool)), of_limits]
    if topology.own is not None:
        parts.append(_equalities(*topology.cuts(), topology.own.lodf.splits))
    return jax.tree.map(lambda *fields: jnp.concatenate(fields), *parts)


def _equalities(
    factors: Float[Array, "n B"], offset: Float[Array, " n"], holds: Array
) -> WorkingRows:
    """Rows that must be 0 where `holds`."""
    slack = jnp.where(holds, 0.0, jnp.inf)
    return WorkingRows(
        factors=factors,
        offset=offset,
        lower=-slack,
        upper=slack,
        ids=jnp.full(len(offset), NO_LIMIT),
        overload=jnp.full(len(offset), -1),
        weight=jnp.ones(len(offset)),
    )


def _tie_break_weights(
    factors: Float[Array, "m B"], flow: Int[Array, " m"], corridor: Int[Array, "L parallel"]
) -> Float[Array, " m"]:
    """Of limits that bind as one, that of the least weight has the price.

    The weights scramble the norm of each limit's shift factors, so they do not depend on the order
    of the case's rows. Only equal circuits go by that order.
    """
    parallel = jnp.asarray(corridor).at[flow].get(mode="fill", fill_value=-1)
    earlier_circuits = jnp.sum((parallel >= 0) & (parallel < flow[:, None]), axis=1)
    return 1 + jnp.sin(100 * jnp.sum(factors**2, axis=1)) ** 2 + LATER_CIRCUIT * earlier_circuits


def scaling_units(grid: Grid, row_count: int) -> Units:
    """The scaling, which the case's own units and costs decide.

    Shift factors and overloads have entries near 1 as they are, so the rows are left in MW.
    """
    of_supply = QP(
        curvature=2 * grid.quadratic_cost,
        cost=grid.linear_cost,
        lower=grid.segment_min,
        upper=grid.segment_max,
        matrix=jnp.ones((1, len(grid.segment_unit))),
        row_lower=jnp.zeros(1),
        row_upper=jnp.zeros(1),
    )
    return scale(of_supply).units._replace(row=jnp.ones(row_count))


def _matrices(grid: Grid, rows: WorkingRows, room: Room) -> Float[Array, "#S R n"]:
    segment_bus = jnp.asarray(grid.unit_bus)[grid.segment_unit]
    is_own_overload = rows.overload[..., None] == jnp.arange(room.overloads)
    return jnp.concatenate([rows.factors[..., segment_bus], -1.0 * is_own_overload], axis=2)


def _program(grid: Grid, rows: WorkingRows, matrix: Float[Array, "R n"], units: Units) -> Scaled:
    """One scenario's program with nothing withdrawn."""
    segments = len(grid.segment_unit)
    overloads = matrix.shape[1] - segments

    def with_overloads(by_segment: Float[Array, " V"], value: Any) -> Array:
        if overloads == 0:
            return by_segment
        return jnp.concatenate([by_segment, jnp.full(overloads, value)])

    qp = QP(
        curvature=with_overloads(2 * grid.quadratic_cost, 0.0),
        cost=with_overloads(grid.linear_cost, grid.overload_price),
        lower=with_overloads(grid.segment_min, 0.0),
        upper=with_overloads(grid.segment_max, units.x),
        matrix=matrix,
        row_lower=rows.lower - rows.offset,
        row_upper=rows.upper - rows.offset,
    )
    # An overload has no upper bound. It is scaled as if it had a typical one, so that the curvature
    # which breaks its ties is like a unit's.
    problem = scale(qp, rows.weight, unit=units)
    upper = with_overloads(problem.qp.upper[:segments], jnp.inf)
    return problem._replace(qp=problem.qp._replace(upper=upper, matrix=matrix))


def _constraints(
    rows: WorkingRows,
    optima: Optima,
    slot_multiplier: Float[Array, "S slots"],
    overload: Float[Array, "S E"],
) -> Constraints:
    scenario = jnp.arange(len(overload))[:, None]

    def by_slot(by_row: Array) -> Array:
        return take_or_share(by_row, scenario, optima.active.rows)

    is_limit = optima.active.is_used & (by_slot(rows.ids) != NO_LIMIT)
    limit_mw = jnp.where(is_limit, by_slot(rows.upper), 0.0)
    own_overload = jnp.pad(overload, ((0, 0), (0, 1)))[scenario, by_slot(rows.overload)]
    return Constraints(
        ids=jnp.where(is_limit, by_slot(rows.ids), 0),
        shadow_price=jnp.where(is_limit, jnp.abs(slot_multiplier), 0.0),
        flow_mw=jnp.where(is_limit, limit_mw + own_overload, 0.0),
        limit_mw=limit_mw,
        overload_mw=None,
        splits=jnp.zeros(len(overload), jnp.int32),
    )


def _overloads_by_row(rows: WorkingRows, overload: Float[Array, "S E"]) -> Float[Array, "S R"]:
    """Each overload in the first of its rows, and 0 in the others."""
    before = jnp.pad(rows.overload[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    is_first = rows.overload > jax.lax.cummax(before, axis=1)
    by_row = overload[jnp.arange(len(overload))[:, None], rows.overload]
    return jnp.where(is_first & (by_row > NO_OVERLOAD), by_row, 0.0)


def _products(
    vectors: Float[Array, "S a"], matrices: Float[Array, "#S a b"]
) -> Float[Array, "S b"]:
    """Each scenario's vector times its matrix."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return jnp.einsum("sa,sab->sb", vectors, matrices)
