"""The units' limits and costs in S scenarios, from their availability and cost factors."""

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
    own = Supply(*(jnp.asarray(getattr(grid, name))[None] for name in Supply._fields))
    unit, usable = jnp.asarray(grid.segment_unit), jnp.ones(1, bool)
    if (available := scenarios.availability) is not None:
        has_segment = jnp.zeros(len(grid.unit_bus), bool).at[unit].set(True)
        fits = jnp.where(has_segment, available >= jnp.minimum(grid.max_output, 0), available == 0)
        usable &= jnp.all(fits, axis=1)
        low, high = segment_limits(grid, jnp.where(fits, available, grid.max_output))
        own = own._replace(segment_min=low, segment_max=high)
    if (factor := scenarios.cost_factors) is not None:
        fits = jnp.isfinite(factor) & (factor >= 0)
        usable, factor = usable & jnp.all(fits, axis=1), jnp.where(fits, factor, 1.0)
        own = own._replace(
            linear_cost=factor[:, unit] * own.linear_cost,
            quadratic_cost=factor[:, unit] * own.quadratic_cost,
            fixed_cost=own.fixed_cost + (factor - 1) @ grid.unit_fixed_cost,
        )
    return own, usable


def segment_limits(
    grid: Grid, available: Float[Array, "S G"]
) -> tuple[Float[Array, "S V"], Float[Array, "S V"]]:
    """Each segment's lowest and highest MW, from NumPy arrays or from JAX's.

    At a breakpoint, the derivative is that of a fall in availability.
    """
    xp, unit, start = available.__array_namespace__(), grid.segment_unit, grid.segment_start
    is_first = xp.concatenate([xp.ones(1, bool), unit[1:] != unit[:-1]])
    width = xp.where(xp.roll(is_first, -1), xp.inf, xp.roll(start, -1) - start)
    left = available[:, unit] - start
    high = xp.where(left > width, width, xp.where(is_first | (left > 0), left, 0.0))
    return xp.where(high <= grid.segment_min, high, grid.segment_min), high
