"""Each player's exposure on each path, and its potentials over the probes.

A line's flow is shared among the units of its island by generalised generation distribution
factors (19, 22, 59):

    share[unit]  = (shift factor[unit] + slack factor) * output[unit]
    slack factor = the flow that the loads and phase shifters cause / the island's load

A player's exposure is the size of the sum of its units' shares. On a source-to-sink path it is the
player's output at the source, if that is positive.

Shapes: S scenarios, K paths, N players of up to U units each, D probed loads.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ftrjax.arrays import Array
from ftrjax.grid.types import Grid
from ftrjax.risk.path_factors import PathLines
from ftrjax.risk.potentials import Netting, potentials
from ftrjax.risk.types import Paths

NO_LOAD = 1e-9  # MW; an island with less has no shares


class ShareFactors(NamedTuple):
    """A unit's share of a path is `(own + in_island * slack factor) * output`."""

    own: Float[Array, "*K #S N U"]  # its shift factor; for a source-to-sink path, 1 at the source
    in_island: Float[Array, "*K #S N U"]  # 1 in the line's island
    counts_counterflow: Float[Array, "*K"]  # 1 where a negative share is an exposure too

    def exposure(
        self, slack_factor: Float[Array, "S D"], output: Float[Array, "S NU D"]
    ) -> Float[Array, "S N D"]:
        """Each player's exposure on one path, in each of D dispatches of each scenario."""
        _, players, units = self.own.shape
        output = output.reshape(len(output), players, units, -1)
        factor = self.own[..., None] + self.in_island[..., None] * slack_factor[:, None, None]
        share = jnp.sum(factor * output, axis=2)
        return jnp.where(share < 0, -self.counts_counterflow * share, share)


class OverProbes(NamedTuple):
    """A quantity in each scenario itself, and after each load's rise and after its fall."""

    base: Float[Array, "..."]
    rise: Float[Array, "*batch D"]
    fall: Float[Array, "*batch D"]


class ProbeWeights(NamedTuple):
    """How the probes count in the potentials."""

    rise: Float[Array, "... 1 D"]  # the probability that each load rises
    fall: Float[Array, "... 1 D"]  # and that it falls
    probed_loads: Int[Array, "S 1"]  # how many there are


class Exposures(NamedTuple):
    """The fields of a `Forecast` that concern the players' exposures, in MW."""

    exposure: Float[Array, "S N *K"]
    fcp: Float[Array, "S N *K"]
    rcp: Float[Array, "S N *K"]


def share_factors(
    grid: Grid, paths: Paths, lines: PathLines, units: Int[Array, "N U"]
) -> ShareFactors:
    """The share factors of each player's `units` on all paths."""
    bus = jnp.asarray(grid.unit_bus)[units]
    by_bus = jnp.where(lines.is_line[:, None], lines.shift_factors, paths.source > 0)
    return ShareFactors(
        own=by_bus[..., bus].swapaxes(0, 1),
        in_island=lines.island[..., bus].swapaxes(0, 1),
        counts_counterflow=jnp.where(lines.is_line, 1.0, 0.0),
    )


def slack_factor(
    flow_from_loads: Float[Array, "*shape"], island_load: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The part of the share factor that all units have in common; 0 in an island with no load."""
    has_load = jnp.abs(island_load) > NO_LOAD
    return jnp.where(has_load, flow_from_loads, 0.0) / jnp.where(has_load, island_load, 1.0)


def exposures(
    factors: ShareFactors,
    slack_factors: OverProbes,
    outputs: OverProbes,
    weights: ProbeWeights,
    netting: Netting,
) -> Exposures:
    """Each player's exposure on each path, and its forward and reverse potentials (24-28).

    Args:
        factors: The share factors of all K paths.
        slack_factors: [K, S] in the scenarios, and [K, S, D] in their probes.
        outputs: The units' MW: [S, N U, 1] in the scenarios, and [S, N U, D] in their probes.
        weights: How the probes count.
        netting: Whether a load's rise and fall may cancel.
    """

    # One path is taken at a time, and recomputed on the way back. That keeps the arrays of the
    # reverse pass in the processor's cache.
    @jax.checkpoint
    def on_one_path(path: tuple[ShareFactors, OverProbes]) -> Exposures:
        own_factors, slack = path
        base = own_factors.exposure(slack.base[:, None], outputs.base)
        rise = weights.rise * (own_factors.exposure(slack.rise, outputs.rise) - base)
        fall = weights.fall * (own_factors.exposure(slack.fall, outputs.fall) - base)
        found = potentials(rise, fall, weights.probed_loads, netting)
        return Exposures(exposure=base[..., 0], fcp=found.forward, rcp=found.reverse)

    paths_first = jax.lax.map(on_one_path, (factors, slack_factors))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, 2), paths_first)
