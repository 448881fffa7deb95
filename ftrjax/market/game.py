"""The bidding game on one path, and the players' strategies in it.

Shapes: N players in each of C games.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ftrjax.arrays import Array
from ftrjax.market.auction import PathBook, open_book
from ftrjax.market.bidders import Bidders, held, tick
from ftrjax.market.types import OBLIGATION, OPTION, ByPlayer, PlayerMask

# The most ticks that a bid's derivative counts between the bid and its anchor
_MOST_TICKS = 100


class PathGame(NamedTuple):
    """The players' terms for each type of right, and the quantities that both types share."""

    types: tuple[Bidders, ...]
    book: PathBook

    @property
    def obligation(self) -> Bidders:
        return self.types[OBLIGATION]

    @property
    def option(self) -> Bidders:
        return self.types[OPTION]


class PathBids(NamedTuple):
    """Every player's bid and type of right.

    Each bid is at, or a few ticks above, some player's value or floor, which is its anchor. The
    search for the bids has no derivative, so a bid takes that of its anchor.
    """

    bid: ByPlayer
    is_option: PlayerMask
    anchor: Int[Array, "*batch N C"]  # an index, as in `own_anchor`


def set_up(
    types: tuple[Bidders, ...], capacity_mw: Float[Array, "1 C"], state: Int[Array, "..."] | int
) -> PathGame:
    """The game in `state`, an index into STATES that broadcasts against the players' terms."""
    obligation, option = types
    may_hold_obligation = obligation.active & (state != OPTION)
    may_hold_option = option.active & (state != OBLIGATION)
    takes_part = may_hold_obligation | may_hold_option

    # A player wants the same MW of both types, but the terms of an inactive type hold zeros.
    either = held(types, option.active)
    min_mw = jnp.where(takes_part, either.min_mw, 0.0)
    max_mw = jnp.where(takes_part, either.max_mw, 0.0)
    short = jnp.where(takes_part, either.short, 0.0)
    spare = jnp.where(takes_part, either.spare, 0.0)

    def in_state(terms: Bidders, may_hold: PlayerMask) -> Bidders:
        return Bidders(
            active=may_hold,
            value=jnp.where(may_hold, terms.value, 0.0),
            floor=jnp.where(may_hold, terms.floor, 0.0),
            min_mw=min_mw,
            max_mw=max_mw,
            short=short,
            spare=spare,
        )

    return PathGame(
        types=(in_state(obligation, may_hold_obligation), in_state(option, may_hold_option)),
        book=open_book(min_mw, max_mw, capacity_mw),
    )


def at_value(game: PathGame, is_option: PlayerMask) -> PathBids:
    """Everyone bids its value for the type given."""
    return PathBids(
        bid=held(game.types, is_option).value,
        is_option=is_option,
        anchor=own_anchor(is_option, is_floor=False),
    )


def own_anchor(is_option: PlayerMask, is_floor: PlayerMask | bool) -> Int[Array, "*batch N C"]:
    """The index of a player's own value or floor among the 4N anchors.

    They come in four groups of N: obligation values, obligation floors, option values and option
    floors.
    """
    players = is_option.shape[-2]
    group = 2 * is_option.astype(jnp.int32) + is_floor
    player = jnp.arange(players, dtype=jnp.int32)[:, None]
    return group * players + player


def anchored_bids(game: PathGame, strategy: PathBids) -> ByPlayer:
    """The strategy's bids, with the derivatives of their anchors."""
    groups = [game.obligation.value, game.obligation.floor, game.option.value, game.option.floor]
    return _follow_anchors(strategy.bid, jnp.concatenate(groups, axis=-2), strategy.anchor)


@jax.custom_jvp
def _follow_anchors(
    bid: ByPlayer, anchors: Float[Array, "*batch 4*N C"], index: Int[Array, "*batch N C"]
) -> ByPlayer:
    return bid


@_follow_anchors.defjvp
def _follow_anchors_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[ByPlayer, ByPlayer]:
    bid, anchors, index = primals
    _, anchors_change, _ = tangents
    anchor = jnp.take_along_axis(anchors, index, axis=-2, mode="promise_in_bounds")
    anchor_change = jnp.take_along_axis(anchors_change, index, axis=-2, mode="promise_in_bounds")

    # A tick grows with the bid that it beats, which shows in the profit of a large award.
    tick_size, tick_change = jax.jvp(tick, (anchor,), (anchor_change,))
    ticks = jnp.clip(jnp.round((bid - anchor) / tick_size), 0, _MOST_TICKS)
    return _follow_anchors(bid, anchors, index), anchor_change + ticks * tick_change
