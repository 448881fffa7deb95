"""From dispatched scenarios to each path's spread and zeta and each player's exposure.

Shapes: S scenarios, K paths, N players of up to U units each, D probed loads.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import apart, weighted_sum
from ftrjax._jax.kinks import ROUNDING
from ftrjax._jax.masked import choose, take, take_or_share
from ftrjax.arrays import Array
from ftrjax.grid.dispatch import DispatchProblems
from ftrjax.grid.rerouting import SAME_ISLAND, Rerouting
from ftrjax.grid.types import Grid
from ftrjax.risk.potentials import Netting, keep_probability, potentials
from ftrjax.risk.probes import Meters, Probed, probe
from ftrjax.risk.types import Forecast, Paths
from ftrjax.solver.parametric import Optima
from ftrjax.solver.scaling import Scaled
from ftrjax.status import Status


class _PathFactors(NamedTuple):
    """The line that each path follows, in each scenario or in all.

    All but `is_line` are 0 for a source-to-sink path, and for a line that is out.
    """

    is_line: Bool[Array, " K"]
    factors: Float[Array, "#S K B"]  # the line's shift factors, in the path's direction
    offset: Float[Array, "#S K"]  # its flow from phase shifters
    island: Float[Array, "#S K B"]  # the buses of its island


class _ShareFactors(NamedTuple):
    """A unit's share of one path is `(own + inside * common) * output`."""

    own: Float[Array, "*K #S N U"]  # its shift factor; for a source-to-sink path, 1 at the source
    inside: Float[Array, "*K #S N U"]  # 1 in the line's island
    counterflow: Float[Array, "*K"]  # 1 where a negative share is an exposure too

    def exposure(
        self, common: Float[Array, "S D"], output: Float[Array, "S NU D"]
    ) -> Float[Array, "S N D"]:
        """Each player's exposure in each probe: the size of the sum of its units' shares."""
        output = output.reshape(len(output), *self.own.shape[1:], -1)
        factor = self.own[..., None] + self.inside[..., None] * common[:, None, None]
        share = jnp.sum(factor * output, axis=2)
        return jnp.where(share < 0, -self.counterflow * share, share)


def forecast(
    grid: Grid,
    scenarios: DispatchProblems,
    paths: Paths,
    units: Int[Array, "N U"],
    buses: Int[Array, " D"],
    deviation: Float[Array, "... D"],
    up_probability: Float[Array, "... D"],
    netting: Netting,
) -> tuple[Forecast, Probed]:
    """The forecast, which is all zeros for a scenario whose probed status is not OK.

    `units` lists each player's units, padded with -1. `buses` are those that can have
    a positive load, and `deviation` and `up_probability` are theirs, in all scenarios or in each.
    """
    geometry, count = _geometry(grid, paths, scenarios.rerouting), len(paths.line)
    spread_factors = _spread_factors(grid, paths, scenarios)
    load = scenarios.loads[:, buses]
    step = jnp.where(load > 0, deviation * load, 0.0)
    probed = probe(grid, scenarios, buses, step, _meters(grid, geometry, spread_factors, units))
    weight = (up_probability[..., None, :], 1 - up_probability[..., None, :])
    probes = jnp.sum(load > 0, axis=1)[:, None]

    # A line's flow is what the units send, which is metered, plus what the loads draw.
    demand = scenarios.loads + grid.shunt
    drawn = geometry.offset - jnp.einsum("sb,skb->sk", demand, geometry.factors)
    served = jnp.einsum("sb,skb->sk", demand, geometry.island)
    quantity = probed.reading[:, :count] + drawn
    sign = jnp.where(quantity < -ROUNDING, -1.0, 1.0)

    def by_path(
        step: Float[Array, "S 2 1 D"],
        metered: Float[Array, "S 2 K D"],
        factors: Float[Array, "#S 1 K D"],
        island: Float[Array, "#S 1 K D"],
    ) -> tuple[Float[Array, "S K"], Float[Array, "S 2 K D"]]:
        """zeta, and the part of each probe's shares that all units have in common (19, 22, 59)."""
        moves = sign[:, None, :, None] * (metered - factors * step)
        found = potentials(weight[0] * moves[:, 0], weight[1] * moves[:, 1], probes, netting)
        top, bottom = drawn[:, None, :, None], served[:, None, :, None]
        common = _ratio(top - factors * step, bottom + island * step)
        return keep_probability(sign * quantity, *found), common

    at_loads = geometry.factors[:, None, :, buses], geometry.island[:, None, :, buses]
    zeta, common = apart(by_path, probed.step[:, :, None], probed.change[:, :, :count], *at_loads)

    bus = jnp.asarray(grid.unit_bus)[units]
    own = jnp.where(geometry.is_line[:, None], geometry.factors, paths.source > 0)
    by_unit, inside = (x[..., bus].swapaxes(0, 1) for x in (own, geometry.island))
    sharing = _ShareFactors(by_unit, inside, jnp.where(geometry.is_line, 1.0, 0.0))
    output = probed.reading[:, count:, None]
    outputs = [output + probed.change[:, side, count:] for side in (0, 1)]

    # One path at a time, and recomputed on the way back: that keeps the reverse pass in cache.
    @jax.checkpoint
    def by_player(
        path: tuple[_ShareFactors, Float[Array, " S"], list[Float[Array, "S D"]]],
    ) -> tuple[Float[Array, "S N"], ...]:
        sharing, common, commons = path
        before = sharing.exposure(common[:, None], output)
        rise, fall = (
            weight[side] * (sharing.exposure(commons[side], outputs[side]) - before)
            for side in (0, 1)
        )
        return before[..., 0], *potentials(rise, fall, probes, netting)

    commons = [common[:, side].swapaxes(0, 1) for side in (0, 1)]
    found = jax.lax.map(by_player, (sharing, _ratio(drawn, served).T, commons))
    exposure, fcp, rcp = (jnp.moveaxis(x, 0, 2) for x in found)
    spread = _spread(spread_factors, scenarios.parametric.problem, probed.base)
    result = Forecast(spread, jnp.broadcast_to(zeta[:, None], fcp.shape), exposure, fcp, rcp)
    ok = probed.base.status == Status.OK
    return choose(ok, result, jax.tree.map(jnp.zeros_like, result)), probed


def _geometry(grid: Grid, paths: Paths, rerouting: Rerouting | None) -> _PathFactors:
    is_line, line = paths.line >= 0, jnp.maximum(paths.line, 0)
    start, islands = jnp.asarray(grid.line_from)[line], jnp.asarray(grid.islands)
    forward = jnp.asarray(paths.source)[jnp.arange(len(line)), start] > 0
    direction = jnp.where(forward, 1.0, -1.0) * is_line
    island = is_line[:, None] * (islands[:, start].T @ islands)

    def flows(lines: Int[Array, " lines"]) -> Float[Array, "lines terms"]:
        """Their shift factors, and then their offsets."""
        return jnp.column_stack(take((grid.shift_factors, grid.flow_offset), lines))

    def rerouted(routes: Rerouting) -> tuple[Float[Array, "K terms"], Float[Array, "K B"]]:
        mark, is_in = routes.island_mark, ~routes.by_line(routes.is_out)[line, None]
        joined = is_in & (jnp.abs(mark - mark[start, None]) < SAME_ISLAND)
        after = flows(line) + routes.distribution[:, line].T @ flows(routes.lines)
        return after * jnp.hstack([joined, is_in]), island * joined

    own, island = (
        (flows(line)[None], island[None]) if rerouting is None else jax.vmap(rerouted)(rerouting)
    )
    own *= direction[:, None]
    return _PathFactors(is_line, own[..., :-1], own[..., -1], island)


def _meters(
    grid: Grid,
    geometry: _PathFactors,
    spread_factors: Float[Array, "#S K m"],
    units: Int[Array, "N U"],
) -> Meters:
    """For each path the quantity that may reverse, then each player's units' outputs."""
    return Meters(
        geometry.factors[..., jnp.asarray(grid.unit_bus)[grid.segment_unit]],
        jnp.where(geometry.is_line[:, None], 0.0, spread_factors),
        jnp.asarray(units.reshape(-1, 1) == grid.segment_unit, float),
    )


def _spread_factors(
    grid: Grid, paths: Paths, scenarios: DispatchProblems
) -> Float[Array, "#S K m"]:
    """Each path's spread for each $/MWh of a row's multiplier."""
    transfer = paths.source - paths.sink
    rows = jnp.hstack([transfer @ grid.islands.T, transfer @ grid.shift_factors.T])
    factors = scenarios.rerouted(rows)
    return jnp.where(jnp.abs(factors) > 1e-12, factors, 0.0)


def _spread(factors: Float[Array, "#S K m"], problem: Scaled, base: Optima) -> Float[Array, "S K"]:
    """Each path's spread, $/MWh, from the multipliers of the rows that are held."""
    by_row = (factors * problem.dual_unit / problem.row_unit).swapaxes(1, 2)
    dual, members = base.answer[:, problem.qp.cost.size :], jnp.arange(len(base.answer))[:, None]
    return jax.vmap(weighted_sum)(dual, take_or_share(by_row, members, base.active.rows))


def _ratio(top: Float[Array, "*shape"], bottom: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`top / bottom`, or 0 where the island serves no load and so `bottom` is 0."""
    known = jnp.abs(bottom) > 1e-9
    return jnp.where(known, top, 0.0) / jnp.where(known, bottom, 1.0)
