"""Numbers that look random and are the same in every run, on every device."""

import jax.numpy as jnp
from jaxtyping import Integer, UInt32

from ftrjax.arrays import Array


def integer_hash(x: Integer[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A fixed permutation of the 32-bit unsigned integers."""
    x = x.astype(jnp.uint32)
    for _ in range(2):
        x = (x ^ (x >> 16)) * jnp.uint32(0x45D9F3B)
    return x ^ (x >> 16)


def hash_weight(index: Integer[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """Odd weights for a sum, so that a change in any one term always changes it."""
    return integer_hash(index + 1) | 1
