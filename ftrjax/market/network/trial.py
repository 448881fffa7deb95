"""Clear many trial sets of bids at once, for the search.

All bids for a product act as one falling demand curve, so the auction has only P variables. Dual
simplex steps from a nearby optimum solve it in a few pivots. Arrays have the C trials last, where
the processor works on them side by side; J counts the bids for each product.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int, Shaped

from ftrjax.arrays import Array
from ftrjax.market.bidders import TIE
from ftrjax.market.network.game import NetworkGame
from ftrjax.market.types import Index

PIVOT = 1e-8  # the smallest entry to pivot on
MET = 1e-10  # violation, as a share of all MW bid for, under which a limit is met


class TrialVertex(NamedTuple):
    """A simplex basis for each trial: P equations that fix the MW sold, and supporting prices.

    Slot p holds a binding limit while a bid sets the price of product p. Otherwise it says that
    just the bids above `cut[p]` are filled.
    """

    inverse: Float[Array, " P P *C"]  # MW of each product for each MW on a slot's right-hand side
    limit: Int[Array, " P *C"]  # the limit in each slot, or -1
    shadow: Float[Array, " P *C"]  # its shadow price
    price: Float[Array, " P *C"]  # use times shadow price
    cut: Float[Array, " P *C"]  # the marginal bid, or a price with the same bids above as `price`


class Sales(NamedTuple):
    """MW of each product in each trial."""

    sold: Float[Array, " P *C"]
    above: Float[Array, " P *C"]  # bid for above the cut
    upto: Float[Array, " P *C"]  # bid for at the cut or above


def unconstrained(products: int) -> TrialVertex:
    """The vertex [..., 1] at which no limit binds."""
    zero = jnp.zeros((products, 1))
    return TrialVertex(jnp.eye(products)[..., None], jnp.full(zero.shape, -1), zero, zero, zero)


def clear_trials(
    game: NetworkGame, bid: Float[Array, "J P C"], size: Float[Array, "J P C"], start: TrialVertex
) -> tuple[TrialVertex, Sales, Bool[Array, " C"]]:
    """Clear each trial's bids for `size` MW from `start`. Also returns which trials are optimal."""
    bid = jnp.where(size > 0, bid, -jnp.inf)
    trials, met = size.shape[-1], MET * jnp.sum(size, axis=(0, 1))
    start = start._replace(cut=start.price)
    start = TrialVertex(*(jnp.broadcast_to(x, (*x.shape[:-1], trials)) for x in start))

    def inspect(vertex: TrialVertex) -> tuple[Sales, Float[Array, "constraints C"]]:
        free = vertex.limit >= 0
        above = jnp.sum(jnp.where(bid > vertex.cut + TIE, size, 0.0), axis=0)
        upto = jnp.sum(jnp.where(bid > vertex.cut - TIE, size, 0.0), axis=0)
        sold = jnp.sum(vertex.inverse * jnp.where(free, game.room[vertex.limit], above), axis=1)
        off_curve = jnp.where(free, jnp.maximum(sold - upto, above - sold), 0.0)
        overload = game.use @ sold - game.room[:, None]
        return Sales(sold, above, upto), jnp.concatenate([off_curve, overload])

    def step(state: tuple[TrialVertex, Sales, Bool[Array, " C"], Index]) -> tuple[Any, ...]:
        vertex, _, _, count = state
        sales, violation = inspect(vertex)
        running = jnp.max(violation, axis=0) > met
        moved, possible = _pivot(game, bid, vertex, sales, jnp.argmax(violation, axis=0))
        vertex = TrialVertex(
            *(jnp.where(running & possible, *x) for x in zip(moved, vertex, strict=True))
        )
        return vertex, sales, running, jnp.where(jnp.any(running & possible), count + 1, max_pivots)

    max_pivots = 20 + 4 * bid.shape[1] * (bid.shape[0] + 2)
    first = (start, Sales(*[start.price] * 3), jnp.ones(trials, bool), jnp.zeros((), int))
    vertex, sales, running, _ = lax.while_loop(lambda state: state[3] < max_pivots, step, first)
    return vertex, sales, ~running & jnp.all(jnp.isfinite(sales.sold), axis=0)


def awards(
    bid: Float[Array, "J P #C"], size: Float[Array, "J P C"], vertex: TrialVertex, sales: Sales
) -> Float[Array, "J P C"]:
    """The MW awarded to some of the bids: in full above the cut, and pro rata at it."""
    width = sales.upto - sales.above
    share = jnp.clip((sales.sold - sales.above) / jnp.where(width > 0, width, 1.0), 0.0, 1.0)
    return size * jnp.where(bid > vertex.cut + TIE, 1.0, share * (bid > vertex.cut - TIE))


def _pivot(
    game: NetworkGame,
    bid: Float[Array, "J P C"],
    vertex: TrialVertex,
    sales: Sales,
    entering: Int[Array, " C"],
) -> tuple[TrialVertex, Bool[Array, " C"]]:
    """Bring in a product that is off its demand curve (`entering` < P) or a violated limit."""
    inverse, limit, shadow, price, cut = vertex
    products = len(price)
    slots, free = jnp.arange(products)[:, None], limit >= 0
    is_product, enters = entering < products, slots == entering
    sign = jnp.where(sales.sold > sales.upto, 1.0, -1.0)
    normal = jnp.where(is_product, enters * sign, game.use.T[:, entering - products])
    weight = jnp.sum(normal[:, None] * inverse, axis=0)

    # Prices move until one meets the next bid, or until a shadow price falls to 0.
    cut = jnp.where(enters & (sign > 0), cut - 2 * TIE, cut)
    rate = jnp.where(enters, -sign, jnp.where(free, 0.0, weight))
    filled = bid > cut + TIE
    higher = jnp.min(jnp.where(filled, bid, jnp.inf), axis=0)
    level = jnp.where(rate > 0, higher, jnp.max(jnp.where(filled, -jnp.inf, bid), axis=0))
    gap = jnp.concatenate([(level - price) * jnp.sign(rate), shadow])
    speed = jnp.concatenate([jnp.abs(rate), jnp.where(free, weight, 0.0)])
    ratio = jnp.where(speed > PIVOT, (jnp.maximum(gap, 0.0) + 1e-14) / speed, jnp.inf)
    leaving, length = jnp.argmin(ratio, axis=0), jnp.min(ratio, axis=0)
    meets, leaves = slots == leaving, slots == leaving % products
    price = jnp.where(meets, level, price + length * rate)
    cut = jnp.where(meets, level, cut)
    shadow = jnp.where(free, shadow - length * weight, 0.0)

    def exchange(
        old: Shaped[Array, "*rows P C"], new: Shaped[Array, "..."]
    ) -> Shaped[Array, "*rows P C"]:
        """A product enters its own slot, whose limit moves on to the slot that was left."""
        displaced = jnp.sum(old * enters, axis=-2, keepdims=True)
        return jnp.where(enters, new, jnp.where(leaves, jnp.where(is_product, displaced, new), old))

    column = jnp.sum(inverse * leaves, axis=1, keepdims=True) / jnp.sum(weight * leaves, axis=0)
    exchanged = TrialVertex(
        exchange(inverse - column * weight, column * jnp.where(enters, sign, 1.0)),
        exchange(limit, jnp.where(is_product, -1, entering - products)),
        exchange(shadow, jnp.where(is_product, 0.0, length)),
        price,
        cut,
    )
    next_bid = is_product & (leaving == entering)  # the same product only moves on to another bid
    stays = TrialVertex(inverse, limit, shadow, price, cut)
    moved = TrialVertex(*(jnp.where(next_bid, *x) for x in zip(stays, exchanged, strict=True)))
    return moved, jnp.isfinite(length)
