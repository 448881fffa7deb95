"""One turn of the serial procedure: who moves next, and to which bid."""

import jax
import jax.numpy as jnp

from ftrjax.market.auction import highest, total
from ftrjax.market.bidders import TIE, held, tick
from ftrjax.market.game import PathBids, PathGame, own_anchor
from ftrjax.market.responses import Review
from ftrjax.market.types import ByGame, ByPlayer


def widest_first(game: PathGame) -> ByPlayer:
    """Each player's priority in the order of moves: the widest range of MW goes first.

    Ties go to the lower value, then the larger minimum, then the earlier row. Each tie-break's
    weight is far below the one before it, and far above rounding error.
    """
    base, width = game.book.base, game.book.width
    value = game.types[0].value + game.types[1].value
    size = (width + 1e-8 * base) / (total(base + width) + TIE)
    row = jnp.arange(base.shape[-2])[:, None]
    return size - 1e-6 * value / (highest(value, value >= 0) + TIE) - 1e-12 * row


def indifference(game: PathGame) -> ByPlayer:
    """The gain in $/h under which a player does not move: three ticks on its largest award."""
    obligation, option = game.types
    return 3 * tick(jnp.maximum(obligation.value, option.value)) * (option.max_mw + option.spare)


def move(
    game: PathGame, now: PathBids, reviewed: Review, priority: ByPlayer, last: ByGame
) -> tuple[PathBids, ByGame]:
    """One player moves to its best response: the next after priority `last` who gains by it.

    Returns the new strategy and that player's priority. Among equally good responses a player
    prefers an option, and then bidding its value.
    """
    gains = reviewed.regret > indifference(game)
    waiting = highest(priority, gains & (priority < last))
    last = jnp.where(waiting > -jnp.inf, waiting, highest(priority, gains))
    mover = priority == last

    obligation, option = reviewed.offers
    is_option = option.profit >= obligation.profit - indifference(game) / 2
    level = jnp.where(is_option, option.level, obligation.level)
    terms = held(game.types, is_option)
    target = highest(level, mover)
    over = target + tick(target)
    to_floor = level < terms.floor - TIE
    to_value = ~to_floor & ((level == jnp.inf) | (over >= terms.value))
    beaten = (now.bid == target) & (game.book.width > game.book.rounding)
    rival = jnp.max(now.anchor, axis=-2, keepdims=True, where=beaten, initial=0)
    new = PathBids(
        jnp.where(to_value, terms.value, jnp.where(to_floor, terms.floor, over)),
        is_option,
        jnp.where(to_value | to_floor, own_anchor(is_option, to_floor), rival),
    )

    # Changes of type that alter no award and no shadow price are all made in one turn.
    same_side = ((now.bid > reviewed.margin) & (terms.value > reviewed.margin + TIE)) | (
        (now.bid < reviewed.margin - TIE) & (terms.value < reviewed.margin - TIE)
    )
    neutral = gains & (level == jnp.inf) & (same_side | (game.book.width <= game.book.rounding))
    mover = jnp.where(jnp.any(mover & neutral, axis=-2, keepdims=True), neutral, mover)
    return jax.tree.map(lambda a, b: jnp.where(mover, a, b), new, now), last
