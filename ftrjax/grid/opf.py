"""The least-cost dispatch as a quadratic program: the DC optimal power flow, in shift-factor form.

    minimise    linear_cost @ x + quadratic_cost @ x**2      x: MW of each cost segment
    subject to  segment_min <= x <= segment_max
                islands @ injection = 0                      injection = output - load - shunt
                flow_min <= shift_factors @ injection + flow_offset <= flow_max

With an `overload_price`, a flow may exceed its limit at that cost for each MW.

The program's m = I + L rows are each island's balance, and then each line's flow. Loads appear only
as a shift of the rows' bounds, which makes it a parametric QP. Other axes are as in `grid.types`.
"""

import jax.numpy as jnp
from jaxtyping import Float, Int

from ftrjax.arrays import Array
from ftrjax.grid.types import Grid
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import QP


def dispatch_problem(grid: Grid) -> QP:
    """The dispatch with nothing withdrawn. `withdrawals` gives the shift of its rows' bounds."""
    segment_bus = jnp.asarray(grid.unit_bus)[grid.segment_unit]
    balance = jnp.zeros(len(grid.islands))
    return QP(
        curvature=2 * grid.quadratic_cost,
        cost=grid.linear_cost,
        lower=grid.segment_min,
        upper=grid.segment_max,
        matrix=row_factors(grid, segment_bus),
        row_lower=jnp.concatenate([balance, grid.flow_min - grid.flow_offset]),
        row_upper=jnp.concatenate([balance, grid.flow_max - grid.flow_offset]),
    )


def row_factors(grid: Grid, buses: Int[Array, " D"]) -> Float[Array, "m D"]:
    """What one MW injected at each of `buses` adds to each row."""
    balances = jnp.asarray(grid.islands)[:, buses]
    flows = jnp.asarray(grid.shift_factors)[:, buses]
    return jnp.vstack([balances, flows])


def withdrawals(grid: Grid, loads: Float[Array, "*batch B"]) -> Float[Array, "*batch m"]:
    """The MW that loads and shunts take from each row."""
    demand = loads + grid.shunt
    return jnp.concatenate([demand @ grid.islands.T, demand @ grid.shift_factors.T], axis=-1)


def scaled_shift(problem: Scaled, shift_mw: Float[Array, "*batch m"]) -> Float[Array, "*batch m"]:
    """A shift of the rows' bounds, in the units of the scaled problem."""
    return shift_mw / (problem.row_unit * problem.x_unit)


def most_slots(grid: Grid) -> int:
    """How many rows can be active at once.

    No more rows can bind independently than there are variables, but any number can be overloaded.
    """
    rows = len(grid.islands) + len(grid.flow_max)
    if grid.overload_price is not None:
        return rows
    return min(rows, len(grid.segment_unit))
