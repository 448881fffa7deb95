"""The units' limits and costs in each scenario, from their availability and cost factors.

A unit's availability replaces its Pmax, and fills its cost segments from the first one on. Its cost
factor multiplies its whole cost curve. Shapes: S scenarios, G units, V cost segments.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.grid.types import Grid, Scenarios


class Supply(NamedTuple):
    """Fields of a `Grid`, for each scenario. A first axis of length 1 stands for all of them."""

    segment_min: Float[Array, "#S V"]
    segment_max: Float[Array, "#S V"]
    linear_cost: Float[Array, "#S V"]
    quadratic_cost: Float[Array, "#S V"]
    fixed_cost: Float[Array, " #S"]


def supply(grid: Grid, scenarios: Scenarios) -> tuple[Supply, Bool[Array, " #S"]]:
    """The supply, and where the input is usable. Elsewhere the case's own supply stands in."""
    offers = Supply(**{name: jnp.asarray(getattr(grid, name))[None] for name in Supply._fields})
    unit = jnp.asarray(grid.segment_unit)
    is_usable = jnp.ones(1, bool)

    available = scenarios.availability
    if available is not None:
        # A unit without a segment has no variable in the dispatch, so it can only stay at 0.
        has_segment = jnp.zeros(len(grid.unit_bus), bool).at[unit].set(True)
        least = jnp.minimum(grid.max_output, 0)
        is_valid = jnp.where(has_segment, available >= least, available == 0)
        is_usable &= jnp.all(is_valid, axis=1)
        low, high = segment_limits(grid, jnp.where(is_valid, available, grid.max_output))
        offers = offers._replace(segment_min=low, segment_max=high)

    factor = scenarios.cost_factors
    if factor is not None:
        is_valid = jnp.isfinite(factor) & (factor >= 0)
        is_usable &= jnp.all(is_valid, axis=1)
        factor = jnp.where(is_valid, factor, 1.0)
        offers = offers._replace(
            linear_cost=factor[:, unit] * offers.linear_cost,
            quadratic_cost=factor[:, unit] * offers.quadratic_cost,
            fixed_cost=offers.fixed_cost + (factor - 1) @ grid.unit_fixed_cost,
        )
    return offers, is_usable


def segment_limits(
    grid: Grid, available: Float[Array, "S G"]
) -> tuple[Float[Array, "S V"], Float[Array, "S V"]]:
    """Each segment's lowest and highest MW, from NumPy arrays or from JAX's.

    At a breakpoint, the derivative is that of a fall in availability. That is why this selects with
    `where`: `minimum` and `clip` would split the derivative between the two sides.
    """
    xp = available.__array_namespace__()
    unit = grid.segment_unit
    start = grid.segment_start
    is_first = xp.concatenate([xp.ones(1, bool), unit[1:] != unit[:-1]])
    is_last = xp.roll(is_first, -1)
    width = xp.where(is_last, xp.inf, xp.roll(start, -1) - start)

    # Only a unit's first segment can be negative, as for a unit that consumes.
    left_over = available[:, unit] - start
    high = xp.where(is_first | (left_over > 0), left_over, 0.0)
    high = xp.where(left_over > width, width, high)
    low = xp.where(high <= grid.segment_min, high, grid.segment_min)
    return low, high
