"""Numbers that look random and are the same in every run, on every device."""

import jax.numpy as jnp
from jaxtyping import Integer, UInt32

from ftrjax.arrays import Array

MULTIPLIER = 0x45D9F3B  # odd, so that multiplying by it permutes the 32-bit integers
ROUNDS = 2


def integer_hash(x: Integer[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A fixed permutation of the 32-bit unsigned integers, by an xorshift-multiply hash."""
    bits = x.astype(jnp.uint32)
    for _ in range(ROUNDS):
        bits = _fold_high_half(bits) * jnp.uint32(MULTIPLIER)
    return _fold_high_half(bits)


def hash_weight(index: Integer[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """Odd weights for a sum, so that a change in any one term always changes it."""
    return integer_hash(index + 1) | 1  # the hash of 0 is 0, so counting starts at 1


def _fold_high_half(bits: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A product carries changes only towards the high bits, and this brings them back down."""
    return bits ^ (bits >> 16)
