"""The bidding game on one path, and the players' strategies in it. Shapes are as in `auction`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array
from ftrjax.market.auction import PathBook, open_book
from ftrjax.market.bidders import Bidders, held, tick
from ftrjax.market.types import ByPlayer


class PathGame(NamedTuple):
    """The players' terms for each type of right, and the quantities that both types share."""

    types: tuple[Bidders, ...]
    book: PathBook


class PathBids(NamedTuple):
    """Every player's bid and type of right.

    Each bid is a few ticks above some player's value or floor, its anchor. The search has no
    derivative, so a bid takes that of its anchor.
    """

    bid: ByPlayer
    is_option: Bool[Array, "*batch N C"]
    anchor: Int[Array, "*batch N C"]  # index, as in `own_anchor`


def set_up(
    types: tuple[Bidders, ...], capacity_mw: Float[Array, "1 C"], state: Int[Array, "..."] | int
) -> PathGame:
    """The game in `state`, an index into STATES that broadcasts against the players' terms."""
    may = [types[0].active & (state != 1), types[1].active & (state != 0)]
    quantities = [jnp.where(may[0] | may[1], x, 0.0) for x in held(types, types[1].active)[3:]]
    min_mw, max_mw, _, _ = quantities
    offered = tuple(
        Bidders(ok, jnp.where(ok, terms.value, 0.0), jnp.where(ok, terms.floor, 0.0), *quantities)
        for ok, terms in zip(may, types, strict=True)
    )
    return PathGame(offered, open_book(min_mw, max_mw, capacity_mw))


def at_value(game: PathGame, is_option: Bool[Array, "*batch N C"]) -> PathBids:
    """Everyone bids its value for the type given."""
    return PathBids(held(game.types, is_option).value, is_option, own_anchor(is_option, False))


def own_anchor(
    is_option: Bool[Array, "*batch N C"], is_floor: Bool[Array, "*batch N C"] | bool
) -> Int[Array, "*batch N C"]:
    """The index of a player's own value or floor among the 4N anchors.

    Their order is obligation values, obligation floors, option values, option floors.
    """
    players = is_option.shape[-2]
    kind = 2 * is_option.astype(jnp.int32) + is_floor
    return kind * players + jnp.arange(players, dtype=jnp.int32)[:, None]


def anchored_bids(game: PathGame, strategy: PathBids) -> ByPlayer:
    """The strategy's bids, with the derivatives of their anchors."""
    anchors = [x for terms in game.types for x in (terms.value, terms.floor)]
    return _follow(strategy.bid, jnp.concatenate(anchors, axis=-2), strategy.anchor)


@jax.custom_jvp
def _follow(
    bid: ByPlayer, anchors: Float[Array, "*batch 4*N C"], anchor: Int[Array, "*batch N C"]
) -> ByPlayer:
    return bid


@_follow.defjvp
def _follow_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[ByPlayer, ByPlayer]:
    anchor, moves = (
        jnp.take_along_axis(x[1], primals[2], axis=-2, mode="promise_in_bounds")
        for x in (primals, tangents)
    )
    # A tick grows with the bid that it beats, which shows in the profit of a large award.
    size, growth = jax.jvp(tick, (anchor,), (moves,))
    ticks = jnp.clip(jnp.round((primals[0] - anchor) / size), 0, 100)
    return _follow(*primals), moves + ticks * growth
