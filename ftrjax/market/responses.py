"""Every player's exact best response on one path, equation (45), from one descent through the bids.

Between two rival bids a player's award is constant and its price does not fall, so the best bid
there is the lowest. Bidding just over the level t gets the player what the rivals above t leave,
at the price `max(floor, t)` or less. The best of these profits is the supremum of all that it can
earn: none promises too much, and they are exact at the lowest level that fills the player, at each
level where it sets the price, and at the lowest level that leaves it anything.

Shapes: N players in each of C games.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ftrjax.market.auction import BidLevel, PathBook, above_all_bids, awards, highest, next_level
from ftrjax.market.bidders import Bidders, held, profit
from ftrjax.market.game import PathBids, PathGame
from ftrjax.market.types import ByGame, ByPlayer, Flag

# Two profits are equal if they differ by less than the value of this share of the book's rounding.
_SAME_PROFIT = 1e-3


class BestResponse(NamedTuple):
    """The best that each player can do with one type of right."""

    profit: ByPlayer  # $/h; -inf where it may not hold that type
    level: ByPlayer  # $/MWh, the bid to beat; inf where bidding its value does as well


class BestResponses(NamedTuple):
    """The marginal bid at a strategy, and what each player could gain by deviating from it."""

    margin: ByGame  # $/MWh, the marginal bid
    regret: ByPlayer  # $/h, the best response's profit less the present one
    by_type: tuple[BestResponse, ...]  # with obligations, then with options


class _Descent(NamedTuple):
    """The bid level reached, and the best responses at that level or above."""

    level: BidLevel
    obligation: BestResponse
    option: BestResponse


def review(game: PathGame, strategy: PathBids) -> BestResponses:
    """Clear the auction at these bids, and find each player's best response and regret."""
    found = _descend(game, strategy.bid)
    margin = found.level.margin

    terms = held(game.types, strategy.is_option)
    award_mw = awards(game.book, strategy.bid, margin)
    present_profit = profit(terms, award_mw, _larger(terms.floor, margin))
    best_profit = _larger(found.obligation.profit, found.option.profit)
    return BestResponses(
        margin=margin,
        regret=_larger(best_profit - present_profit, 0.0),
        by_type=(found.obligation, found.option),
    )


def _descend(game: PathGame, bid: ByPlayer) -> _Descent:
    """Let every player try bidding just over each level, from the highest down."""
    book = game.book
    # No response improves below the lowest floor, or once the demand exceeds the room by more than
    # any one player could withdraw.
    lowest_floor = -jnp.maximum(
        highest(-game.obligation.floor, game.obligation.active),
        highest(-game.option.floor, game.option.active),
    )
    widest = highest(book.width, book.width >= 0)
    most_demand = book.room + book.rounding + widest

    def may_improve(descent: _Descent) -> Flag:
        level = descent.level
        return jnp.any((level.bid > lowest_floor) & (level.demand <= most_demand))

    def step_down(above: _Descent) -> _Descent:
        level = next_level(book, bid, above.level)
        # The demand above this level includes the player's own, which does not stand in its way.
        own_demand = jnp.where(bid > level.bid, book.width, 0.0)
        left = book.room - above.level.demand + own_demand
        return _Descent(
            level=level,
            obligation=_try_level(above.obligation, game.obligation, book, level.bid, left),
            option=_try_level(above.option, game.option, book, level.bid, left),
        )

    none_yet = BestResponse(profit=jnp.full_like(bid, -jnp.inf), level=jnp.full_like(bid, jnp.inf))
    start = _Descent(level=above_all_bids(book), obligation=none_yet, option=none_yet)
    return lax.while_loop(may_improve, step_down, start)


def _try_level(
    best: BestResponse, terms: Bidders, book: PathBook, level: ByGame, left: ByPlayer
) -> BestResponse:
    """The better of `best` and a bid just over `level`, where the rivals leave `left` MW."""
    price = _larger(terms.floor, level)
    is_worthwhile = price < terms.value
    available = jnp.where(left < book.width, _larger(left, 0.0), book.width)
    award_mw = book.base + jnp.where(is_worthwhile, available, 0.0)
    earned = profit(terms, award_mw, price)

    noise = _SAME_PROFIT * book.rounding * terms.value  # of two equal responses, the first stands
    is_possible = (terms.value > 0) & (left >= -book.rounding)
    is_better = is_possible & (earned > best.profit + noise)
    best_profit = jnp.where(is_better, earned, best.profit)

    # Only a player who is filled in part sets the price. Any other may as well bid its value.
    sets_price = is_worthwhile & (left < book.width - book.rounding)
    to_beat = jnp.where(sets_price, level, jnp.inf)
    best_level = jnp.where(best_profit > best.profit, to_beat, best.level)
    return BestResponse(profit=best_profit, level=best_level)


def _larger(a: ByPlayer, b: ByPlayer | ByGame | float) -> ByPlayer:
    """`maximum` without its care for NaN, which costs several instructions in the inner loop."""
    return jnp.where(a > b, a, b)
