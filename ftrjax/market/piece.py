"""A hash of the critical region, or piece, within which a market outcome is smooth."""

import math

import jax.numpy as jnp
from jaxtyping import UInt32

from ftrjax._jax.hashing import hash_weight
from ftrjax.arrays import Array
from ftrjax.market.auction import ROUNDING
from ftrjax.market.bidders import TIE, tick
from ftrjax.market.types import Equilibrium


def piece(equilibrium: Equilibrium) -> UInt32[Array, "*batch 3"]:
    """A hash [..., 3] of the discrete structure of each state, as 32-bit unsigned integers.

    It covers who bids and for which type, whether each bid is at its floor, its value or between,
    each award at its minimum, its maximum, between or scaled down, and each price at the floor,
    at the player's own bid, a tick over it, further above it or below it.
    """
    e = equilibrium
    rounding = ROUNDING * jnp.sum(e.max_mw, axis=-2, keepdims=True)
    facts = [
        e.active,
        e.is_option,
        e.bid >= e.value - TIE,
        e.bid <= e.floor + TIE,
        e.award_mw >= e.max_mw - rounding,
        e.award_mw <= e.min_mw + rounding,
        e.award_mw < e.min_mw - rounding,
        e.price <= e.floor + TIE,
        e.price > e.bid + TIE,
        e.price < e.bid - TIE,
        jnp.abs(e.price - e.bid - tick(e.bid)) <= TIE,
    ]
    code = sum(fact.astype(jnp.uint32) << bit for bit, fact in enumerate(facts))
    weights = hash_weight(~jnp.arange(math.prod(e.bid.shape[-2:]))).reshape(e.bid.shape[-2:])
    return jnp.sum(code * weights, axis=(-2, -1), dtype=jnp.uint32)
