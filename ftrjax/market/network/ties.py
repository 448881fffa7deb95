"""The rule for equal bids, applied more sharply than a solver's tolerances can."""

import jax.numpy as jnp
from jax import lax
from jax.ops import segment_sum
from jaxtyping import Float, Int

from ftrjax.arrays import Array

EQUAL = 1e-9  # $/MWh


def fill_in_order(
    group: Int[Array, " n"],
    bid: Float[Array, " n"],
    size: Float[Array, " n"],
    award: Float[Array, " n"],
) -> Float[Array, " n"]:
    """Share out each group's total `award` again: higher bids first, equal bids pro rata.

    A group's bids are for the same right, so no limit's use changes. Only bids that the solver
    could not tell apart move, and the derivative stays that of `award`.
    """
    n = group.size
    order = jnp.lexsort((-lax.stop_gradient(bid), group))
    group, bid, size, given = lax.stop_gradient(
        (group[order], bid[order], size[order], award[order])
    )
    first = jnp.arange(n) == 0
    starts_group = first | (group != jnp.roll(group, 1))
    starts_tier = starts_group | (jnp.roll(bid, 1) - bid > EQUAL)
    group, tier = jnp.cumsum(starts_group) - 1, jnp.cumsum(starts_tier) - 1
    before = jnp.cumsum(size) - size
    ahead = (
        segment_sum(before * starts_tier, tier, n)[tier]
        - segment_sum(before * starts_group, group, n)[group]
    )
    left, width = segment_sum(given, group, n)[group] - ahead, segment_sum(size, tier, n)[tier]
    due = size * jnp.clip(left / jnp.where(width > 0, width, 1.0), 0.0, 1.0)
    due = jnp.where(jnp.abs(due - given) > 1e-9 * size, due, jnp.clip(given, 0.0, size))
    return jnp.asarray(award).at[order].add(due - given)
