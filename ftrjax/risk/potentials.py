"""How far a quantity is likely to move with and against its own sign, from its probes."""

from typing import Literal

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Float, Int

from ftrjax._jax.fusion import fused_sums
from ftrjax._jax.kinks import positive_part
from ftrjax.arrays import Array

Netting = Literal["gross", "net"]
NEGLIGIBLE = 1e-6


def potentials(
    rise: Float[Array, "*batch D"],
    fall: Float[Array, "*batch D"],
    count: Int[Array, "..."],
    netting: Netting,
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The forward and reverse potentials, both as magnitudes (5-10, 24-28).

    `rise` and `fall` are the quantity's changes, in the direction of its sign, when a
    load rises and when it falls, each times its probability. Loads weigh by how adverse they
    are, or equally among the `count` probed loads where none is.
    """
    forward = positive_part(rise) + positive_part(fall)
    adverse = reverse = positive_part(-rise) + positive_part(-fall)
    if netting == "net":
        forward, reverse = positive_part(rise + fall), positive_part(-rise - fall)
    terms = [adverse, adverse * forward, adverse * reverse, forward, reverse]
    total, *sums = fused_sums(terms, -1)
    weighted = total > NEGLIGIBLE
    divisor = jnp.where(weighted, total, jnp.maximum(count, 1))
    return (
        jnp.where(weighted, sums[0], sums[2]) / divisor,
        jnp.where(weighted, sums[1], sums[3]) / divisor,
    )


def keep_probability(
    size: Float[Array, "*batch"], forward: Float[Array, "*batch"], reverse: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """zeta, the chance that a quantity of this size keeps its sign (11).

    zeta = 1 - reverse / (size + forward + reverse)
    """
    whole = size + forward + reverse
    known = whole > NEGLIGIBLE
    # A limit that binds in every probe leaves a reverse potential of mere rounding. Make that
    # exactly 0, but keep its derivative.
    reverse = jnp.where(reverse > 1e-12 * whole, reverse, reverse - stop_gradient(reverse))
    return 1 - jnp.where(known, reverse, 0.0) / jnp.where(known, whole, 1.0)
