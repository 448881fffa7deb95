"""A hash of the critical region, or piece, within which a market's outcome is smooth.

Shapes: N players and K paths, in each of the 3 states.
"""

import jax.numpy as jnp
from jaxtyping import UInt32

from ftrjax._jax.hashing import hash_weight
from ftrjax.arrays import Array
from ftrjax.market.auction import ROUNDING
from ftrjax.market.bidders import TIE, tick
from ftrjax.market.types import Equilibrium


def piece(equilibrium: Equilibrium) -> UInt32[Array, "*batch 3"]:
    """A hash of the discrete structure of each state.

    It covers who bids and for which type, and which bounds each bid, award and price is at.
    """
    bid = equilibrium.bid
    award_mw = equilibrium.award_mw
    price = equilibrium.price
    rounding = ROUNDING * jnp.sum(equilibrium.max_mw, axis=-2, keepdims=True)
    facts = [
        equilibrium.active,
        equilibrium.is_option,
        bid >= equilibrium.value - TIE,
        bid <= equilibrium.floor + TIE,
        award_mw >= equilibrium.max_mw - rounding,
        award_mw <= equilibrium.min_mw + rounding,
        award_mw < equilibrium.min_mw - rounding,  # the minimums were scaled down
        price <= equilibrium.floor + TIE,
        price > bid + TIE,
        price < bid - TIE,
        jnp.abs(price - bid - tick(bid)) <= TIE,  # a rival beats this bid by a tick
    ]
    bits = sum(fact.astype(jnp.uint32) << place for place, fact in enumerate(facts))

    # The keys are negative, to differ from those of the dispatch's hash, which is added to this.
    players, paths = bid.shape[-2:]
    weights = hash_weight(~jnp.arange(players * paths)).reshape(players, paths)
    return jnp.sum(bits * weights, axis=(-2, -1), dtype=jnp.uint32)
