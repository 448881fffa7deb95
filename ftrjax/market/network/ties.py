"""The rule for equal bids, applied more sharply than a solver's tolerances can.

The bids for one right on one side form a *queue*, and the equal bids in a queue form a *tier*.

Shapes: n bids.
"""

import jax.numpy as jnp
from jax import lax
from jax.ops import segment_sum
from jaxtyping import Float, Int

from ftrjax.arrays import Array
from ftrjax.market.book.tiers import EQUAL

ROUNDING = 1e-9  # of a bid's size; an award that is as near as this to its due stays as it is


def fill_in_order(
    queue: Int[Array, " n"],
    bid: Float[Array, " n"],
    size: Float[Array, " n"],
    award: Float[Array, " n"],
) -> Float[Array, " n"]:
    """Share out each queue's total `award` again: higher bids first, and equal bids pro rata.

    A queue's bids are for the same right, so no limit's use changes. Only bids that the solver
    could not tell apart move, and the derivative stays that of `award`.
    """
    order = jnp.lexsort((-lax.stop_gradient(bid), queue))
    in_order = lax.stop_gradient((queue[order], bid[order], size[order], award[order]))
    queue, bid, size, given = in_order
    due = _due(queue, bid, size, given)
    is_misplaced = jnp.abs(due - given) > ROUNDING * size
    due = jnp.where(is_misplaced, due, jnp.clip(given, 0.0, size))
    return jnp.asarray(award).at[order].add(due - given)


def _due(
    queue: Int[Array, " n"],
    bid: Float[Array, " n"],
    size: Float[Array, " n"],
    given: Float[Array, " n"],
) -> Float[Array, " n"]:
    """What the rule awards to bids that are sorted by queue, and then the best first."""
    n = queue.size
    starts_queue = (jnp.arange(n) == 0) | (queue != jnp.roll(queue, 1))
    starts_tier = starts_queue | (jnp.roll(bid, 1) - bid > EQUAL)
    queue = jnp.cumsum(starts_queue) - 1
    tier = jnp.cumsum(starts_tier) - 1

    def total(values: Float[Array, " n"], within: Int[Array, " n"]) -> Float[Array, " n"]:
        return segment_sum(values, within, n)[within]

    size_before = jnp.cumsum(size) - size
    before_tier = total(size_before * starts_tier, tier)
    before_queue = total(size_before * starts_queue, queue)
    ahead_in_queue = before_tier - before_queue
    left_for_tier = total(given, queue) - ahead_in_queue
    tier_size = total(size, tier)
    fraction = left_for_tier / jnp.where(tier_size > 0, tier_size, 1.0)
    return size * jnp.clip(fraction, 0.0, 1.0)
