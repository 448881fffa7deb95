"""The paper's linearised sensitivities and profit cases, as pure functions.

The chain itself probes by exact redispatch, so it does not call these. They hold within one
island, while the same limits bind. Shapes: L lines, G units, D loads. `unit_factors` [L, G] and
`load_factors` [L, D] are the columns of the grid's shift factors at the units' and loads' buses.
"""

import jax.numpy as jnp

from ftrjax._jax.kinks import positive_part
from ftrjax.grid.types import Array


def flow_sensitivity(unit_factors: Array, load_factors: Array) -> Array:
    """[L, G, D] MW of flow for each MW that a unit sends to a load (1, 2)."""
    return unit_factors[:, :, None] - load_factors[:, None, :]


def expected_flow_change(sensitivity: Array, load_change: Array, weight: Array) -> Array:
    """[L, G, D] MW, if one unit alone meets `load_change` [D] MW (4).

    The loads' `weight` [D] is scaled to add up to 1 (3).
    """
    return sensitivity * load_change * weight / jnp.sum(weight)


def redispatch_change(sensitivity: Array, output_change: Array, probability: Array) -> Array:
    """[..., D] MW that a flow (6, 7) or a share (24) is expected to move by when a load does.

    `sensitivity` is [..., G, D], and `output_change` [G, D] the units' answer to each load's rise
    or fall, which has the `probability` [D].
    """
    return probability * jnp.sum(sensitivity * output_change, axis=-2)


def decision_function(
    zeta: Array,
    spread: Array,
    obligation_price: Array,
    option_price: Array,
    obligation_mw: Array,
    option_mw: Array,
) -> Array:
    """Expected profit in $/h on a positive spread, with no risk to the exposure (18)."""
    obligation_margin = (2 * zeta - 1) * spread - obligation_price
    return obligation_margin * obligation_mw + (zeta * spread - option_price) * option_mw


def slack_share_factor(flow: Array, unit_factors: Array, output: Array) -> Array:
    """[L] the share factor of a unit whose shift factors are 0 (59)."""
    return (flow - unit_factors @ output) / jnp.sum(output)


def share_factors(flow: Array, unit_factors: Array, output: Array) -> Array:
    """[L, G] each unit's share of a line for each MW of its output (22)."""
    return unit_factors + slack_share_factor(flow, unit_factors, output)[:, None]


def shares(flow: Array, unit_factors: Array, output: Array) -> Array:
    """[L, G] MW of each line's flow that are put down to each unit (19)."""
    return share_factors(flow, unit_factors, output) * output


def flow_after_step(flow: Array, sensitivity: Array, step: Array, limit: Array) -> Array:
    """[L, G, D] MW once a unit sends `step` MW to a load: moved (60), or at its `limit` (61)."""
    limit = limit[:, None, None]
    return jnp.clip(flow[:, None, None] + sensitivity * step, -limit, limit)


def slack_share_factor_after_step(
    flow: Array, unit_factors: Array, load_factors: Array, output: Array, step: Array, limit: Array
) -> Array:
    """[L, G, D] `slack_share_factor` after that step: (62, 63) within the limit, (64, 65) at it."""
    after = flow_after_step(flow, flow_sensitivity(unit_factors, load_factors), step, limit)
    sent = (unit_factors @ output)[:, None, None] + unit_factors[:, :, None] * step
    return (after - sent) / (jnp.sum(output) + step)


def share_sensitivity(
    flow: Array, unit_factors: Array, load_factors: Array, output: Array, step: Array, limit: Array
) -> Array:
    """[L, G, G, D] MW of the first unit's share for each MW that the second sends to a load (23).

    As in (21), this leaves out the change in the first unit's own output: see `own_output_term`.
    """
    before = slack_share_factor(flow, unit_factors, output)[:, None, None]
    after = slack_share_factor_after_step(flow, unit_factors, load_factors, output, step, limit)
    return ((after - before) / step)[:, None] * output[:, None, None]


def own_output_term(flow: Array, unit_factors: Array, output: Array) -> Array:
    """[L, G, G, 1] the term that (21) drops. With it, `share_sensitivity` tends to (20)."""
    return (share_factors(flow, unit_factors, output)[:, None] * jnp.eye(len(output)))[..., None]


def unhedged_cost(fcp: Array, rcp: Array, spread: Array) -> Array:
    """$/h of congestion charges on the growth that the rights do not cover (29)."""
    return positive_part(fcp - jnp.abs(rcp)) * spread


def unused_cost(fcp: Array, rcp: Array, price: Array) -> Array:
    """$/h paid for rights that a shrinking exposure leaves unused (31)."""
    return positive_part(jnp.abs(rcp) - fcp) * price


def award_range(exposure: Array, fcp: Array, rcp: Array) -> tuple[Array, Array]:
    """The least and the most MW worth holding (33). The least may be negative."""
    return exposure - jnp.abs(rcp), exposure + fcp


def hedged_profit(award_mw: Array, fcp: Array, rcp: Array, spread: Array, price: Array) -> Array:
    """$/h at a sure spread (34): (30) if the exposure tends to grow, and (32) otherwise."""
    costs = unhedged_cost(fcp, rcp, spread) + unused_cost(fcp, rcp, price)
    return award_mw * (spread - price) - costs
