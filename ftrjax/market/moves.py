"""One turn of best-response dynamics on one path: who moves next, and to which bid.

Shapes: N players in each of C games.
"""

from functools import partial

import jax
import jax.numpy as jnp

from ftrjax.market.auction import highest, total
from ftrjax.market.bidders import TIE, Bidders, held, tick
from ftrjax.market.game import PathBids, PathGame, own_anchor
from ftrjax.market.responses import BestResponses
from ftrjax.market.types import ByGame, ByPlayer, PlayerMask

# The weights of the tie-breaks in the order of moves. Each is far below the one before it, and far
# above rounding error.
_VALUE_WEIGHT = 1e-6
_BASE_WEIGHT = 1e-8
_ROW_WEIGHT = 1e-12

_TICKS_IGNORED = 3  # a real bid costs a tick more than the supremum, so such gains are illusory


def widest_first(game: PathGame) -> ByPlayer:
    """Each player's priority in the order of moves: the widest range of MW goes first.

    Ties go to the lower value, then to the larger minimum, then to the earlier row.
    """
    book = game.book
    demand = total(book.base + book.width) + TIE  # never 0
    size = (book.width + _BASE_WEIGHT * book.base) / demand
    value = game.obligation.value + game.option.value
    top_value = highest(value, value >= 0) + TIE
    row = jnp.arange(book.base.shape[-2])[:, None]
    return size - _VALUE_WEIGHT * value / top_value - _ROW_WEIGHT * row


def indifference(game: PathGame) -> ByPlayer:
    """The gain in $/h under which a player does not move: a few ticks on all that it pays for."""
    value = jnp.maximum(game.obligation.value, game.option.value)
    most_paid_for = game.option.max_mw + game.option.spare
    return _TICKS_IGNORED * tick(value) * most_paid_for


def move(
    game: PathGame,
    strategy: PathBids,
    responses: BestResponses,
    priority: ByPlayer,
    last_mover: ByGame,
) -> tuple[PathBids, ByGame]:
    """Let one player adopt its best response: the next after `last_mover` who gains by it.

    A player is known by its `priority`. Returns the new strategy and the mover's priority. Among
    equally good responses a player prefers an option, and then bidding its value.
    """
    least_gain = indifference(game)
    gains = responses.regret > least_gain
    mover = _next_mover(priority, gains, last_mover)
    is_mover = priority == mover

    obligation, option = responses.by_type
    is_option = option.profit >= obligation.profit - least_gain / 2
    level = jnp.where(is_option, option.level, obligation.level)
    terms = held(game.types, is_option)
    new_bids = _bids_over(game, strategy, terms, is_option, level, is_mover)

    # Changes of type that alter no award and no shadow price are all made in one turn.
    goes_to_value = gains & (level == jnp.inf)
    is_neutral = goes_to_value & _changes_no_award(game, strategy, terms, responses.margin)
    mover_is_neutral = jnp.any(is_mover & is_neutral, axis=-2, keepdims=True)
    moves_now = jnp.where(mover_is_neutral, is_neutral, is_mover)
    return jax.tree.map(partial(jnp.where, moves_now), new_bids, strategy), mover


def _next_mover(priority: ByPlayer, gains: PlayerMask, last_mover: ByGame) -> ByGame:
    """The priority of the next player in this round who gains, or else of the first in the next."""
    in_this_round = highest(priority, gains & (priority < last_mover))
    in_next_round = highest(priority, gains)
    return jnp.where(in_this_round > -jnp.inf, in_this_round, in_next_round)


def _bids_over(
    game: PathGame,
    strategy: PathBids,
    terms: Bidders,
    is_option: PlayerMask,
    level: ByPlayer,
    is_mover: PlayerMask,
) -> PathBids:
    """Bids a tick over `level`, but between the floor and the value.

    They hold for the mover, and for any player whose level is inf.
    """
    to_beat = highest(level, is_mover)
    outbid = to_beat + tick(to_beat)
    bids_floor = level < terms.floor - TIE
    bids_value = ~bids_floor & ((level == jnp.inf) | (outbid >= terms.value))
    bid = jnp.where(bids_floor, terms.floor, outbid)
    bid = jnp.where(bids_value, terms.value, bid)

    # A bid that beats a rival's moves with it, so it inherits that rival's anchor.
    is_beaten = (strategy.bid == to_beat) & game.book.competes
    rival_anchor = jnp.max(strategy.anchor, axis=-2, keepdims=True, where=is_beaten, initial=0)
    anchor = jnp.where(bids_value | bids_floor, own_anchor(is_option, bids_floor), rival_anchor)
    return PathBids(bid=bid, is_option=is_option, anchor=anchor)


def _changes_no_award(
    game: PathGame, strategy: PathBids, terms: Bidders, margin: ByGame
) -> PlayerMask:
    """Who could move its bid to the value in `terms` and leave every award as it is."""
    stays_above = (strategy.bid > margin) & (terms.value > margin + TIE)
    stays_below = (strategy.bid < margin - TIE) & (terms.value < margin - TIE)
    wants_only_base = game.book.width <= game.book.rounding
    return stays_above | stays_below | wants_only_base
