"""Potentials: how far a quantity is likely to move with and against its own sign.

Let c[load, side] be the quantity's change when a load rises or falls, in the direction of the
quantity's sign and times the probability of that side. Then

    weight[load] = that load's part of all the negative c
    forward      = sum of weight * max( c, 0)
    reverse      = sum of weight * max(-c, 0)

D is the axis of the probed loads. Numbers in brackets are the paper's equations.
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Float, Int

from ftrjax._jax.fusion import fused_sums
from ftrjax._jax.kinks import positive_part
from ftrjax.arrays import Array

# "gross" counts a load's rise and its fall apart. "net" first adds them, so that they can cancel.
Netting = Literal["gross", "net"]

NEGLIGIBLE = 1e-6  # MW or $/MWh; a total under this is too small to divide by
ROUNDING_SHARE = 1e-12  # a part of a total that is under this share of it is a rounding error


class Potentials(NamedTuple):
    """The expected moves with the quantity's sign and against it, both as magnitudes."""

    forward: Float[Array, "*batch"]
    reverse: Float[Array, "*batch"]


def potentials(
    rise: Float[Array, "*batch D"],
    fall: Float[Array, "*batch D"],
    count: Int[Array, "..."],
    netting: Netting,
) -> Potentials:
    """The forward and reverse potentials (5-10, 24-28).

    Args:
        rise: The quantity's change when each load rises, in the direction of the quantity's sign
            and times the probability of a rise.
        fall: The same when each load falls.
        count: How many loads were probed. They weigh equally where no change is adverse.
        netting: Whether a load's two sides may cancel. The weights are the same either way.
    """
    adverse = positive_part(-rise) + positive_part(-fall)
    if netting == "net":
        forward = positive_part(rise + fall)
        reverse = positive_part(-rise - fall)
    else:
        forward = positive_part(rise) + positive_part(fall)
        reverse = adverse

    terms = [adverse, adverse * forward, adverse * reverse, forward, reverse]
    all_adverse, weighted_forward, weighted_reverse, all_forward, all_reverse = fused_sums(
        terms, -1
    )
    is_weighted = all_adverse > NEGLIGIBLE
    total_weight = jnp.where(is_weighted, all_adverse, jnp.maximum(count, 1))
    return Potentials(
        forward=jnp.where(is_weighted, weighted_forward, all_forward) / total_weight,
        reverse=jnp.where(is_weighted, weighted_reverse, all_reverse) / total_weight,
    )


def keep_probability(
    size: Float[Array, "*batch"], forward: Float[Array, "*batch"], reverse: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """zeta, the chance that a quantity of this size keeps its sign (11).

    zeta = 1 - reverse / (size + forward + reverse), or 1 where all three are negligible.
    """
    total = size + forward + reverse
    is_defined = total > NEGLIGIBLE
    # A limit that binds in every probe leaves a reverse potential of mere rounding. That is made
    # exactly 0, but keeps its derivative.
    zero_with_derivative = reverse - stop_gradient(reverse)
    reverse = jnp.where(reverse > ROUNDING_SHARE * total, reverse, zero_with_derivative)
    return 1 - jnp.where(is_defined, reverse, 0.0) / jnp.where(is_defined, total, 1.0)
