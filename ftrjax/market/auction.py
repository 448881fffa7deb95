"""The operator's auction of one path, equations (41-44, 47), cleared exactly in merit order.

    maximise bid @ award,  subject to  sum(award) <= capacity,  min_mw <= award <= max_mw

Bids are filled from the highest down. They take few distinct values in practice, so stepping from
each bid level to the next is cheaper than sorting them.

Shapes: N players and C columns. Each column is an auction, or game, of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Shaped

from ftrjax.arrays import Array
from ftrjax.market.bidders import TIE
from ftrjax.market.types import ByGame, ByPlayer, Flag, PlayerMask

ROUNDING = 1e-9  # quantities within this share of the path's demand are equal


class PathBook(NamedTuple):
    """The quantities of an auction, in MW."""

    base: ByPlayer  # awarded whatever the bid: the minimum, scaled down if need be
    width: ByPlayer  # max_mw - base, which the bid competes for
    room: ByGame  # capacity - sum(base)
    rounding: ByGame  # quantities this close are equal

    @property
    def competes(self) -> PlayerMask:
        """Who asks for more than its base. Nobody else's bid affects an award or a price."""
        return self.width > self.rounding


class BidLevel(NamedTuple):
    """One step of each game's demand curve, on the way down from the highest bid."""

    bid: ByGame  # $/MWh; -inf below the lowest bid
    demand: ByGame  # MW of width that are bid for at this level or above
    margin: ByGame  # $/MWh, the marginal bid; -inf while all the demand so far fits


def total(x: Shaped[Array, "*batch N C"]) -> Shaped[Array, "*batch 1 C"]:
    """The sum over the players."""
    return jnp.sum(x, axis=-2, keepdims=True)


def highest(x: ByPlayer, where: PlayerMask) -> ByGame:
    """The largest value among the players for whom `where` holds, or -inf if there are none."""
    return jnp.max(x, axis=-2, keepdims=True, where=where, initial=-jnp.inf)


def open_book(min_mw: ByPlayer, max_mw: ByPlayer, capacity_mw: Float[Array, "1 C"]) -> PathBook:
    """Award the minimums, scaled down if they exceed the capacity, and find the MW left."""
    least_demand = total(min_mw)
    most_demand = total(max_mw)
    rounding = ROUNDING * lax.stop_gradient(most_demand)
    is_oversold = least_demand > capacity_mw + rounding

    # An infinite capacity would give NaN derivatives, and twice the demand is just as ample.
    ample = 2 * most_demand
    capacity_mw = jnp.where(capacity_mw > ample, ample, capacity_mw)

    divisor = jnp.where(is_oversold, least_demand, 1.0)  # never 0, even where it goes unused
    base = min_mw * jnp.where(is_oversold, capacity_mw / divisor, 1.0)
    room = jnp.where(is_oversold, 0.0, capacity_mw - least_demand)
    return PathBook(base=base, width=max_mw - base, room=room, rounding=rounding)


def above_all_bids(book: PathBook) -> BidLevel:
    """The level from which a descent through the bids starts."""
    zero = jnp.zeros_like(book.room)
    return BidLevel(bid=zero + jnp.inf, demand=zero, margin=zero - jnp.inf)


def next_level(book: PathBook, bid: ByPlayer, level: BidLevel) -> BidLevel:
    """Step down to the next lower bid that asks for more than its base."""
    is_lower = bid < level.bid - TIE
    next_bid = highest(bid, is_lower & book.competes)
    demand = total(jnp.where(bid >= next_bid - TIE, book.width, 0.0))
    overflows = demand > book.room + book.rounding
    # Bids only fall, so the maximum keeps the first one at which the demand overflowed.
    margin = jnp.maximum(level.margin, jnp.where(overflows, next_bid, -jnp.inf))
    return BidLevel(bid=next_bid, demand=demand, margin=margin)


def marginal_bid(book: PathBook, bid: ByPlayer) -> ByGame:
    """The highest bid that is not filled, or -inf if all are. It carries no derivative."""
    book, bid = lax.stop_gradient((book, bid))

    def is_searching(level: BidLevel) -> Flag:
        all_fit = jnp.isneginf(level.margin)
        has_bids_left = level.bid > -jnp.inf
        return jnp.any(all_fit & has_bids_left)

    def step_down(level: BidLevel) -> BidLevel:
        return next_level(book, bid, level)

    return lax.while_loop(is_searching, step_down, above_all_bids(book)).margin


def awards(book: PathBook, bid: ByPlayer, margin: ByGame) -> ByPlayer:
    """Bids above the marginal one are filled, and those equal to it share the rest pro rata."""
    is_filled = bid > margin
    is_marginal = ~is_filled & (bid >= margin - TIE)
    left = book.room - total(jnp.where(is_filled, book.width, 0.0))
    wanted = total(jnp.where(is_marginal, book.width, 0.0))

    is_shared = (left > book.rounding) & (wanted > book.rounding)
    divisor = jnp.where(is_shared, wanted, 1.0)  # never 0, even where it goes unused
    pro_rata = jnp.where(is_shared, left / divisor, 0.0)

    fraction = jnp.where(is_marginal, pro_rata, 0.0)
    fraction = jnp.where(is_filled, 1.0, fraction)
    return book.base + book.width * fraction


def clear(
    book: PathBook, bid: ByPlayer, floor: ByPlayer, margin: ByGame
) -> tuple[ByPlayer, ByPlayer]:
    """The awards in MW and the prices in $/MWh, given the `marginal_bid`. Both are differentiable.

    price = max(floor, shadow price), and the shadow price is the highest bid that is not filled.
    """
    # The shadow price equals `margin`. Reading it from the bids gives it their derivative.
    shadow_price = highest(bid, (bid <= margin) & book.competes)
    price = jnp.where(shadow_price > floor, shadow_price, floor)
    return awards(book, bid, margin), price
