"""The forecast: each path's spread and zeta, and each player's exposure and its potentials.

zeta is the chance that a path's *quantity* keeps its sign. That quantity is the flow for a path
that follows a line, and the spread for a source-to-sink path. The steps are:

1. Probe each load up and down, and observe each path's quantity and the output of players' units.
2. Turn the changes in each path's quantity into its zeta.
3. Turn the outputs into each player's exposures, and their changes into potentials.

Shapes: S scenarios, K paths, N players of up to U units each, D probed loads.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ftrjax._jax.fusion import apart
from ftrjax._jax.kinks import ROUNDING
from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.grid.dispatch import DispatchProblems
from ftrjax.grid.types import Grid
from ftrjax.risk.exposure import OverProbes, ProbeWeights, exposures, share_factors, slack_factor
from ftrjax.risk.path_factors import PathLines, path_lines, spread_factors, spreads
from ftrjax.risk.potentials import Netting, keep_probability, potentials
from ftrjax.risk.probes import FALL, RISE, Observables, Probed, probe
from ftrjax.risk.types import Forecast, Paths
from ftrjax.solver.scaling import Scaled
from ftrjax.status import Status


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
    """Dispatch and probe the scenarios, and forecast from that.

    Args:
        grid: The DC model.
        scenarios: The dispatch problems, from `grid.dispatch.pose`.
        paths: The rights on sale.
        units: Each player's units, padded with -1.
        buses: The buses that can have a positive load.
        deviation: The share of each of their loads that a probe adds or takes away, in all
            scenarios or in each.
        up_probability: The probability that each of those loads rises, likewise.
        netting: Whether a load's rise and fall may cancel in the potentials.

    Returns:
        The forecast and the probes. The forecast is all zeros where the probed status is not OK.
        On a working set, the probes' last observables are the program's variables.
    """
    lines = path_lines(grid, paths, scenarios.lodf)
    by_multiplier = spread_factors(grid, paths, scenarios)
    load = scenarios.loads[:, buses]
    is_probed = load > 0
    step = jnp.where(is_probed, deviation * load, 0.0)
    observables = _observables(grid, lines, by_multiplier, units)
    if scenarios.rows is not None:
        observables = _with_variables(observables, scenarios.parametric.problem)
    probed = probe(grid, scenarios, buses, step, observables)
    weights = ProbeWeights(
        rise=up_probability[..., None, :],
        fall=1 - up_probability[..., None, :],
        probed_loads=jnp.sum(is_probed, axis=1)[:, None],
    )

    zeta, slack_factors = _by_path(grid, scenarios, lines, buses, probed, weights, netting)
    factors = share_factors(grid, paths, lines, units)
    outputs = _unit_outputs(probed, slice(len(paths.line), len(paths.line) + units.size))
    players = exposures(factors, slack_factors, outputs, weights, netting)

    result = Forecast(
        spread=spreads(by_multiplier, scenarios.parametric.problem, probed.base),
        zeta=jnp.broadcast_to(zeta[:, None], players.exposure.shape),
        exposure=players.exposure,
        fcp=players.fcp,
        rcp=players.rcp,
    )
    is_solved = probed.base.status == Status.OK
    return choose(is_solved, result, jax.tree.map(jnp.zeros_like, result)), probed


def _observables(
    grid: Grid,
    lines: PathLines,
    by_multiplier: Float[Array, "#S K m"],
    units: Int[Array, "N U"],
) -> Observables:
    """Each path's quantity, and then the output of each player's units.

    Of a line's flow, only the part that the units cause is observed. The rest is known beforehand.
    """
    segment_bus = jnp.asarray(grid.unit_bus)[grid.segment_unit]
    return Observables(
        by_segment=lines.shift_factors[..., segment_bus],
        by_multiplier=jnp.where(lines.is_line[:, None], 0.0, by_multiplier),
        outputs=jnp.asarray(units.reshape(-1, 1) == grid.segment_unit, float),
    )


def _with_variables(observables: Observables, problem: Scaled) -> Observables:
    """Add the program's own variables in MW, from which a probe is checked against all limits."""
    variables = problem.qp.cost.size
    overloads = (0, variables - observables.outputs.shape[1])
    outputs = jnp.pad(observables.outputs, ((0, 0), overloads))
    return observables._replace(
        by_segment=jnp.pad(observables.by_segment, ((0, 0), (0, 0), overloads)),
        outputs=jnp.vstack([outputs, jnp.eye(variables)]),
    )


def _unit_outputs(probed: Probed, outputs: slice) -> OverProbes:
    base = probed.reading[:, outputs, None]
    return OverProbes(
        base=base,
        rise=base + probed.change[:, RISE, outputs],
        fall=base + probed.change[:, FALL, outputs],
    )


def _by_path(
    grid: Grid,
    scenarios: DispatchProblems,
    lines: PathLines,
    buses: Int[Array, " D"],
    probed: Probed,
    weights: ProbeWeights,
    netting: Netting,
) -> tuple[Float[Array, "S K"], OverProbes]:
    """Each path's zeta (11), and its slack factors (59) with the axis of the paths first."""
    path_count = len(lines.is_line)
    demand = scenarios.loads + grid.shunt
    flow_from_loads = lines.offset - jnp.einsum("sb,skb->sk", demand, lines.shift_factors)
    island_load = jnp.einsum("sb,skb->sk", demand, lines.island)
    quantity = probed.reading[:, :path_count] + flow_from_loads
    sign = jnp.where(quantity < -ROUNDING, -1.0, 1.0)

    def over_probes(
        step: Float[Array, "S 2 1 D"],
        observed_change: Float[Array, "S 2 K D"],
        shift_factor: Float[Array, "#S 1 K D"],
        in_island: Float[Array, "#S 1 K D"],
    ) -> tuple[Float[Array, "S K"], Float[Array, "S 2 K D"]]:
        growth = sign[:, None, :, None] * (observed_change - shift_factor * step)
        rise = weights.rise * growth[:, RISE]
        fall = weights.fall * growth[:, FALL]
        moves = potentials(rise, fall, weights.probed_loads, netting)
        zeta = keep_probability(sign * quantity, moves.forward, moves.reverse)

        new_flow_from_loads = flow_from_loads[:, None, :, None] - shift_factor * step
        new_island_load = island_load[:, None, :, None] + in_island * step
        return zeta, slack_factor(new_flow_from_loads, new_island_load)

    # Both results come from one pass over the probes, which must not fuse with these gathers.
    zeta, in_probes = apart(
        over_probes,
        probed.step[:, :, None],
        probed.change[:, :, :path_count],
        lines.shift_factors[:, None, :, buses],
        lines.island[:, None, :, buses],
    )
    return zeta, OverProbes(
        base=slack_factor(flow_from_loads, island_load).T,
        rise=in_probes[:, RISE].swapaxes(0, 1),
        fall=in_probes[:, FALL].swapaxes(0, 1),
    )
