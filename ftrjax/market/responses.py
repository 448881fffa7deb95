"""Every player's exact best response on one path, from one walk down the bids.

Between two rival bids a player's award is constant and its price does not fall, so the best bid
there is the lowest. Bidding just over the level t gets the player what the rivals above t leave,
at the price `max(floor, t)` or less. The best of these offers is the supremum of its profit:
none promises too much, and they are exact at the lowest level that fills the player, at each
level where it sets the price, and at the lowest level that leaves it anything.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ftrjax.market.auction import PathBook, Walk, awards, descend, highest, top
from ftrjax.market.bidders import Bidders, held, profit
from ftrjax.market.game import PathBids, PathGame
from ftrjax.market.types import ByGame, ByPlayer, Flag


class Offer(NamedTuple):
    """The best that each player can do with one type of right."""

    profit: ByPlayer  # $/h; -inf where it may not hold that type
    level: ByPlayer  # the bid to beat; inf where bidding its value does as well


class Review(NamedTuple):
    """The marginal bid at a strategy, and what each player could gain by deviating."""

    margin: ByGame  # $/MWh, the marginal bid
    regret: ByPlayer  # $/h, the best offer's profit less the present one
    offers: tuple[Offer, ...]  # one for each type


def review(game: PathGame, strategy: PathBids) -> Review:
    """Clear the auction and find each player's regret."""
    (types, book), bid = game, strategy.bid
    # No offer improves below the lowest floor, or past the demand that one player can take back.
    lowest = -jnp.maximum(*(highest(-terms.floor, terms.active) for terms in types))
    reach = book.room + book.rounding + highest(book.width, book.width >= 0)

    def goes_on(carry: tuple[Walk, tuple[Offer, ...]]) -> Flag:
        walk = carry[0]
        return jnp.any((walk.level > lowest) & (walk.demand <= reach))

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
    now = held(types, strategy.is_option)
    earned = profit(now, awards(book, bid, walk.margin), _larger(now.floor, walk.margin))
    best = _larger(offers[0].profit, offers[1].profit)
    return Review(walk.margin, _larger(best - earned, 0.0), offers)


def _improve(offer: Offer, terms: Bidders, book: PathBook, level: ByGame, left: ByPlayer) -> Offer:
    """Take the offer of bidding just over `level`, with `left` MW unclaimed, if it is better."""
    price = _larger(terms.floor, level)
    worthwhile = price < terms.value
    extra = jnp.where(left < book.width, _larger(left, 0.0), book.width)
    earned = profit(terms, book.base + jnp.where(worthwhile, extra, 0.0), price)
    noise = 1e-3 * book.rounding * terms.value  # between equal offers, the first stands
    better = (terms.value > 0) & (left >= -book.rounding) & (earned > offer.profit + noise)
    best = jnp.where(better, earned, offer.profit)
    marginal = worthwhile & (left < book.width - book.rounding)
    return Offer(
        best,
        jnp.where(best > offer.profit, jnp.where(marginal, level, jnp.inf), offer.level),
    )


def _larger(a: ByPlayer, b: ByPlayer | ByGame | float) -> ByPlayer:
    """`maximum` without its care for NaN, which costs several instructions in the inner loop."""
    return jnp.where(a > b, a, b)
