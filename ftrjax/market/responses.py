"""Every player's exact best response on one path, from one walk down the bids.

Between two rival bids a player's award is constant and its price does not fall, so the best bid
there is the lowest. Bidding just over the level t leaves the player what the rivals above t do
not take, at the price `max(floor, t)` or less. The best of these offers is the supremum of its
profit: the offer is exact at the lowest level that still fills the player, at each level where
it is marginal, and at the lowest level that leaves it anything, and no bid does better than
those. Shapes are as in `auction`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ftrjax.market.auction import Book, Walk, awards, descend, highest, top
from ftrjax.market.bidders import Bidders, held, profit


class Offer(NamedTuple):
    """The best that each player can do with one type of right, [N, ...]."""

    profit: Array  # $/h; -inf where it may not hold that type
    level: Array  # the bid to beat; inf where bidding its value does as well


class Review(NamedTuple):
    """What a set of bids leads to."""

    margin: Array  # [...] the marginal bid
    regret: Array  # [N, ...] $/h
    offers: tuple[Offer, ...]  # one for each type


def review(types: tuple[Bidders, ...], book: Book, bid: Array, is_option: Array) -> Review:
    """Clear the auction and find each player's regret, given the `types` open to it."""
    reach = book.room + book.rounding + highest(book.width, book.width >= 0)

    def goes_on(carry: tuple[Walk, tuple[Offer, ...]]) -> Array:
        walk = carry[0]  # beyond `reach`, no single player's retreat can lower the price further
        return jnp.any((walk.level > -jnp.inf) & (walk.demand <= reach))

    def step(carry: tuple[Walk, tuple[Offer, ...]]) -> tuple[Walk, tuple[Offer, ...]]:
        above, offers = carry
        walk = descend(book, bid, above)
        left = book.room - above.demand + jnp.where(bid > walk.level, book.width, 0.0)
        return walk, tuple(
            _improve(offer, terms, book, walk.level, left)
            for offer, terms in zip(offers, types, strict=True)
        )

    nothing = Offer(jnp.full_like(bid, -jnp.inf), jnp.full_like(bid, jnp.inf))
    walk, offers = lax.while_loop(goes_on, step, (top(book), (nothing,) * len(types)))
    now = held(types, is_option)
    earned = profit(now, awards(book, bid, walk.margin), jnp.maximum(now.floor, walk.margin))
    best = jnp.maximum(offers[0].profit, offers[-1].profit)
    return Review(walk.margin, jnp.where(now.active, jnp.maximum(best - earned, 0.0), 0.0), offers)


def _improve(offer: Offer, terms: Bidders, book: Book, level: Array, left: Array) -> Offer:
    """Take the offer of bidding just over `level`, with `left` MW unclaimed, if it is better."""
    price = jnp.maximum(terms.floor, level)
    worthwhile = price < terms.value
    extra = jnp.where(worthwhile, jnp.clip(left, 0.0, book.width), 0.0)
    earned = profit(terms, book.base + extra, price)
    better = terms.active & (left >= -book.rounding) & (earned > offer.profit)
    marginal = worthwhile & (left < book.width - book.rounding)
    return Offer(
        jnp.where(better, earned, offer.profit),
        jnp.where(better, jnp.where(marginal, level, jnp.inf), offer.level),
    )
