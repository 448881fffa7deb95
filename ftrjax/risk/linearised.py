"""The paper's linearised sensitivities and profit cases, as pure functions.

A line's flow is shared among the units by generalised generation distribution factors, which are
called *share factors* here. With the shift factors A and the outputs p,

    share factor[l, g] = A[l, g] + (flow[l] - A[l] @ p) / sum(p)
    share[l, g]        = share factor[l, g] * p[g]

A study probes by exact redispatch, so it does not call these functions. They hold within one
island, while the same limits bind. Numbers in brackets are the paper's equations. FCP and RCP are
the forward and reverse potentials of an exposure. Shapes: L lines, G units, D loads.
"""

import jax.numpy as jnp
from jaxtyping import Float

from ftrjax._jax.kinks import positive_part
from ftrjax.arrays import Array

UnitFactors = Float[Array, "L G"]  # the grid's shift factors at the units' buses
LoadFactors = Float[Array, "L D"]  # and at the loads' buses
ByLine = Float[Array, " L"]  # MW
ByUnit = Float[Array, " G"]  # MW
Values = Float[Array, "..."]  # of any shapes that broadcast together


def flow_sensitivity(unit_factors: UnitFactors, load_factors: LoadFactors) -> Float[Array, "L G D"]:
    """MW of flow for each MW that a unit sends to a load (1, 2)."""
    return unit_factors[:, :, None] - load_factors[:, None, :]


def expected_flow_change(
    sensitivity: Float[Array, "L G D"], load_change: Float[Array, " D"], weight: Float[Array, " D"]
) -> Float[Array, "L G D"]:
    """MW, if one unit alone meets `load_change` MW (4).

    The loads' `weight` is scaled to add up to 1 (3).
    """
    return sensitivity * load_change * weight / jnp.sum(weight)


def redispatch_change(
    sensitivity: Float[Array, "*batch G D"],
    output_change: Float[Array, "G D"],
    probability: Float[Array, " D"],
) -> Float[Array, "*batch D"]:
    """MW that a flow (6, 7) or a share (24) is expected to move by when a load does.

    `output_change` is the units' response to each load's rise or fall, which has that
    `probability`.
    """
    return probability * jnp.sum(sensitivity * output_change, axis=-2)


def decision_function(
    zeta: Values,
    spread: Values,
    obligation_price: Values,
    option_price: Values,
    obligation_mw: Values,
    option_mw: Values,
) -> Values:
    """Expected profit in $/h on a positive spread, with no risk to the exposure (18)."""
    obligation_margin = (2 * zeta - 1) * spread - obligation_price
    option_margin = zeta * spread - option_price
    return obligation_margin * obligation_mw + option_margin * option_mw


def slack_share_factor(flow: ByLine, unit_factors: UnitFactors, output: ByUnit) -> ByLine:
    """The share factor of a unit whose shift factors are 0 (59)."""
    return (flow - unit_factors @ output) / jnp.sum(output)


def share_factors(flow: ByLine, unit_factors: UnitFactors, output: ByUnit) -> Float[Array, "L G"]:
    """Each unit's share of a line for each MW of its output (22)."""
    return unit_factors + slack_share_factor(flow, unit_factors, output)[:, None]


def shares(flow: ByLine, unit_factors: UnitFactors, output: ByUnit) -> Float[Array, "L G"]:
    """MW of each line's flow that are put down to each unit (19)."""
    return share_factors(flow, unit_factors, output) * output


def flow_after_step(
    flow: ByLine, sensitivity: Float[Array, "L G D"], step: Values, limit: ByLine
) -> Float[Array, "L G D"]:
    """MW once a unit sends `step` MW to a load: moved (60), or at its `limit` (61)."""
    limit = limit[:, None, None]
    unlimited_flow = flow[:, None, None] + sensitivity * step
    return jnp.clip(unlimited_flow, -limit, limit)


def slack_share_factor_after_step(
    flow: ByLine,
    unit_factors: UnitFactors,
    load_factors: LoadFactors,
    output: ByUnit,
    step: Values,
    limit: ByLine,
) -> Float[Array, "L G D"]:
    """`slack_share_factor` after that step: (62, 63) within the limit, (64, 65) at it."""
    sensitivity = flow_sensitivity(unit_factors, load_factors)
    new_flow = flow_after_step(flow, sensitivity, step, limit)
    flow_from_units = (unit_factors @ output)[:, None, None] + unit_factors[:, :, None] * step
    return (new_flow - flow_from_units) / (jnp.sum(output) + step)


def share_sensitivity(
    flow: ByLine,
    unit_factors: UnitFactors,
    load_factors: LoadFactors,
    output: ByUnit,
    step: Values,
    limit: ByLine,
) -> Float[Array, "L G G D"]:
    """MW of the first unit's share for each MW that the second sends to a load (23).

    As in (21), this leaves out the change in the first unit's own output: see `own_output_term`.
    """
    before = slack_share_factor(flow, unit_factors, output)[:, None, None]
    after = slack_share_factor_after_step(flow, unit_factors, load_factors, output, step, limit)
    factor_slope = (after - before) / step
    return factor_slope[:, None] * output[:, None, None]


def own_output_term(
    flow: ByLine, unit_factors: UnitFactors, output: ByUnit
) -> Float[Array, "L G G 1"]:
    """The term that (21) drops. With it, `share_sensitivity` tends to (20)."""
    is_same_unit = jnp.eye(len(output))
    own_factor = share_factors(flow, unit_factors, output)[:, None] * is_same_unit
    return own_factor[..., None]


def unhedged_cost(fcp: Values, rcp: Values, spread: Values) -> Values:
    """$/h of congestion charges on the growth that the rights do not cover (29)."""
    return positive_part(fcp - jnp.abs(rcp)) * spread


def unused_cost(fcp: Values, rcp: Values, price: Values) -> Values:
    """$/h paid for rights that a shrinking exposure leaves unused (31)."""
    return positive_part(jnp.abs(rcp) - fcp) * price


def award_range(exposure: Values, fcp: Values, rcp: Values) -> tuple[Values, Values]:
    """The least and the most MW worth holding (33). The least may be negative."""
    least = exposure - jnp.abs(rcp)
    most = exposure + fcp
    return least, most


def hedged_profit(
    award_mw: Values, fcp: Values, rcp: Values, spread: Values, price: Values
) -> Values:
    """$/h at a sure spread (34): (30) if the exposure tends to grow, and (32) otherwise."""
    costs = unhedged_cost(fcp, rcp, spread) + unused_cost(fcp, rcp, price)
    return award_mw * (spread - price) - costs
