"""Kinks whose derivative does not depend on rounding.

A quantity that is 0 in exact arithmetic comes out slightly above or below it. The slope of
`max(x, 0)` would then be 1 or 0 by chance.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Float

from ftrjax.arrays import Array

ROUNDING = 1e-10  # a value this close to a kink counts as on it


def positive_part(x: ArrayLike) -> Float[Array, "..."]:
    """`max(x, 0)`, with slope 1/2 within rounding of 0, as a central difference sees it."""
    return _positive_part(jnp.asarray(x, float))


@jax.custom_jvp
def _positive_part(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(x <= 0, 0.0, x)


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    (x,) = primals
    (dx,) = tangents
    value = _positive_part(x)
    is_above = x > ROUNDING
    at_or_below = jnp.where(x < -ROUNDING, 0.0, dx / 2)
    return value, jnp.where(is_above, dx, at_or_below)
