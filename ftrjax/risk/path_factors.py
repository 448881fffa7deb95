"""Each path's flow and spread as linear functions of a dispatch.

    flow   = shift_factors @ injection + offset          for a path that follows a line
    spread = spread_factors @ row multipliers            for every path

Both depend on a scenario only through its outages. Without any, an axis `#S` has length 1.
Shapes: S scenarios, K paths, B buses, m rows of the dispatch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import weighted_sum
from ftrjax._jax.masked import take, take_or_share
from ftrjax.arrays import Array
from ftrjax.grid.dispatch import DispatchProblems
from ftrjax.grid.rerouting import SAME_ISLAND, Rerouting
from ftrjax.grid.shift_factors import rows_at
from ftrjax.grid.types import Grid
from ftrjax.risk.types import Paths
from ftrjax.solver.parametric import Optima
from ftrjax.solver.scaling import Scaled

NOISE = 1e-12  # a spread factor under this is a rounding error, and must not make a spread


class PathLines(NamedTuple):
    """The line that each path follows, in each scenario or in all.

    All but `is_line` are 0 for a source-to-sink path, and for a line that is out.
    """

    is_line: Bool[Array, " K"]
    shift_factors: Float[Array, "#S K B"]  # in the path's direction
    offset: Float[Array, "#S K"]  # the flow that phase shifters drive, MW
    island: Float[Array, "#S K B"]  # 1 at the buses of the line's island


def path_lines(grid: Grid, paths: Paths, lodf: Rerouting | None) -> PathLines:
    """The paths' lines, under each scenario's line outage distribution factors if it has any."""
    is_line = paths.line >= 0
    line = jnp.maximum(paths.line, 0)
    from_bus = jnp.asarray(grid.line_from)[line]
    runs_forward = jnp.asarray(paths.source)[jnp.arange(len(line)), from_bus] > 0
    direction = jnp.where(runs_forward, 1.0, -1.0) * is_line
    islands = jnp.asarray(grid.islands)
    intact_island = is_line[:, None] * (islands[:, from_bus].T @ islands)

    def flow_terms(lines: Int[Array, " lines"]) -> Float[Array, "lines terms"]:
        """The shift factors with the offset as a last column, since outages act on both alike."""
        return jnp.column_stack([rows_at(grid, lines), take(grid.flow_offset, lines)])

    def after_outages(lodf: Rerouting) -> tuple[Float[Array, "K terms"], Float[Array, "K B"]]:
        is_in_service = ~lodf.by_line(lodf.is_out)[line, None]
        mark = lodf.island_mark
        is_connected = is_in_service & (jnp.abs(mark - mark[from_bus, None]) < SAME_ISLAND)
        terms = flow_terms(line) + lodf.distribution[:, line].T @ flow_terms(lodf.lines)
        return terms * jnp.hstack([is_connected, is_in_service]), intact_island * is_connected

    if lodf is None:
        terms = flow_terms(line)[None]
        island = intact_island[None]
    else:
        terms, island = jax.vmap(after_outages)(lodf)
    terms *= direction[:, None]
    return PathLines(
        is_line=is_line, shift_factors=terms[..., :-1], offset=terms[..., -1], island=island
    )


def spread_factors(grid: Grid, paths: Paths, scenarios: DispatchProblems) -> Float[Array, "#S K m"]:
    """Each path's spread for each $/MWh of a row's multiplier.

    That is what one MW sent from the path's source to its sink adds to the row.
    """
    factors = scenarios.rows_of(grid, paths.source - paths.sink)
    return jnp.where(jnp.abs(factors) > NOISE, factors, 0.0)


def spreads(
    factors: Float[Array, "#S K m"], problem: Scaled, optima: Optima
) -> Float[Array, "S K"]:
    """Each path's spread in $/MWh, from its `spread_factors` and the active rows' multipliers."""
    by_row = (factors * problem.dual_unit / problem.row_unit).swapaxes(1, 2)
    multipliers = optima.primal_dual[:, problem.qp.cost.size :]
    scenario = jnp.arange(len(multipliers))[:, None]
    by_slot = take_or_share(by_row, scenario, optima.active.rows)
    return jax.vmap(weighted_sum)(multipliers, by_slot)
