"""One shadow price for parallel lines that bind together.

The flows on lines between the same two buses are in a fixed ratio. If several of them reach their
limits together, their rows are dependent, and the solver puts the whole price on one of them. Each
is given the same price here, with the same effect on the LMPs:

    price = sum(price[line] * share[line]) / sum(share[line])          over those that bind

A line's share is the part of a transfer between the two buses that it carries. Shapes: S scenarios,
L lines, at most C lines in parallel.
"""

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array
from ftrjax.grid.shift_factors import parallel_shares
from ftrjax.grid.types import Grid

AT_LIMIT = 1e-9  # MW; a line this near to its limit binds, even without a price
OVERLOADED = 1e-6  # MW past its limit


def share_shadow_prices(
    grid: Grid, corridor: Int[Array, "L C"], flow: Float[Array, "S L"], price: Float[Array, "S L"]
) -> Float[Array, "S L"]:
    """The shared prices. `corridor` lists the lines parallel to each, padded with -1."""
    share = parallel_shares(grid)
    headroom = jnp.minimum(grid.flow_max - flow, flow - grid.flow_min)
    binds = (price > 0) | (headroom < AT_LIMIT)
    if grid.overload_price is not None:
        # An overloaded line keeps the price of overloads.
        overload = jnp.maximum(flow - grid.flow_max, grid.flow_min - flow)
        binds &= overload < OVERLOADED

    def corridor_sum(values: Float[Array, "S L"] | Bool[Array, "S L"]) -> Float[Array, "S L"]:
        weighted = values * share
        return jnp.asarray(sum(weighted[:, other] * (other >= 0) for other in corridor.T))

    effect = corridor_sum(price * binds)
    binding_share = corridor_sum(binds)
    has_share = binding_share > 0
    return jnp.where(binds & has_share, effect / jnp.where(has_share, binding_share, 1.0), price)
