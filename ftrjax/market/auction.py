"""The auction of one path, cleared exactly by walking down its distinct bids: (41-44, 47).

    maximise bid @ award,  subject to  sum(award) <= capacity,  min_mw <= award <= max_mw

Shapes: N players and C columns, each column an auction, or game, of its own. Bids take few
distinct values in practice, which makes the walk cheaper than a sort.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Shaped

from ftrjax.arrays import Array
from ftrjax.market.bidders import TIE
from ftrjax.market.types import ByGame, ByPlayer

ROUNDING = 1e-9  # quantities within this share of the path's demand are equal


class PathBook(NamedTuple):
    """The quantities of an auction, in MW."""

    base: ByPlayer  # awarded whatever the bid: the minimum, scaled down if need be
    width: ByPlayer  # max_mw - base, which the bid competes for
    room: ByGame  # capacity - sum(base)
    rounding: ByGame  # quantities this close are equal


class Walk(NamedTuple):
    """A position on the way down the bids of each game."""

    level: ByGame  # $/MWh, the bid reached; -inf below the last
    demand: ByGame  # MW of width bid at this level or above
    margin: ByGame  # $/MWh, the first level that did not fit; -inf while all do


def open_book(min_mw: ByPlayer, max_mw: ByPlayer, capacity_mw: Float[Array, "1 C"]) -> PathBook:
    """Award the minimums, scaled down if they exceed the capacity, and find the MW left."""
    least, most = total(min_mw), total(max_mw)
    rounding = ROUNDING * lax.stop_gradient(most)
    oversold = least > capacity_mw + rounding
    capacity_mw = jnp.where(capacity_mw > 2 * most, 2 * most, capacity_mw)  # it may be infinite
    base = min_mw * jnp.where(oversold, capacity_mw / jnp.where(oversold, least, 1.0), 1.0)
    return PathBook(base, max_mw - base, jnp.where(oversold, 0.0, capacity_mw - least), rounding)


def total(x: Shaped[Array, "*batch N C"]) -> Shaped[Array, "*batch 1 C"]:
    """The sum over players."""
    return jnp.sum(x, axis=-2, keepdims=True)


def highest(x: ByPlayer, where: Bool[Array, "*batch N C"]) -> ByGame:
    """The largest over the players `where` holds, or -inf."""
    return jnp.max(x, axis=-2, keepdims=True, where=where, initial=-jnp.inf)


def top(book: PathBook) -> Walk:
    """The position above every bid."""
    zero = jnp.zeros_like(book.room)
    return Walk(zero + jnp.inf, zero, zero - jnp.inf)


def descend(book: PathBook, bid: ByPlayer, walk: Walk) -> Walk:
    """Step down to the next lower bid that asks for more than its minimum."""
    level = highest(bid, (bid < walk.level - TIE) & (book.width > book.rounding))
    demand = total(jnp.where(bid >= level - TIE, book.width, 0.0))
    overflows = demand > book.room + book.rounding
    return Walk(level, demand, jnp.maximum(walk.margin, jnp.where(overflows, level, -jnp.inf)))


def marginal_bid(book: PathBook, bid: ByPlayer) -> ByGame:
    """The highest bid that is not filled, or -inf. It carries no derivative."""
    book, bid = lax.stop_gradient((book, bid))
    return lax.while_loop(
        lambda walk: jnp.any(jnp.isneginf(walk.margin) & (walk.level > -jnp.inf)),
        lambda walk: descend(book, bid, walk),
        top(book),
    ).margin


def awards(book: PathBook, bid: ByPlayer, margin: ByGame) -> ByPlayer:
    """Bids above the marginal one are filled, and those equal to it share what is left."""
    above = bid > margin
    tied = ~above & (bid >= margin - TIE)
    left = book.room - total(jnp.where(above, book.width, 0.0))
    wanted = total(jnp.where(tied, book.width, 0.0))
    shared = (left > book.rounding) & (wanted > book.rounding)
    fraction = jnp.where(shared, left / jnp.where(shared, wanted, 1.0), 0.0)
    return book.base + book.width * jnp.where(above, 1.0, jnp.where(tied, fraction, 0.0))


def clear(
    book: PathBook, bid: ByPlayer, floor: ByPlayer, margin: ByGame
) -> tuple[ByPlayer, ByPlayer]:
    """Awards in MW and prices in $/MWh, differentiable, given the `marginal_bid`.

    price = max(floor, shadow price), and the shadow price is the highest bid that is not filled.
    """
    sets_price = (bid <= margin) & (book.width > book.rounding)
    shadow_price = highest(bid, sets_price)
    return awards(book, bid, margin), jnp.where(shadow_price > floor, shadow_price, floor)
