"""The serial procedure of the paper's section 4.2: best responses in turn until none gains.

Arrays are [N, games]. With one type of right, each move from truthful bids lowers the price and
leaves earlier movers content, so one round ends the search. With a choice of type, moves can
cycle, and those few games are tried again from other starts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ftrjax.market.auction import Book, highest, total
from ftrjax.market.bidders import TIE, Bidders, allowed_regret, held, stake, tick
from ftrjax.market.responses import Review, review
from ftrjax.solver.sparse import map_where

BLOCK = 4096  # players times games searched at once, to stay in the processor's cache
QUICK_TURNS = 4  # of a game with a choice, before it counts as a straggler
STARTS = 16


class Game(NamedTuple):
    types: tuple[Bidders, ...]  # one type of right, or obligations and options
    book: Book


class Strategy(NamedTuple):
    """Bids, each within a few ticks of an entry of `anchors`."""

    bid: Array
    is_option: Array  # meaningless where there is one type
    anchor: Array  # row of `anchors`


class Found(NamedTuple):
    strategy: Strategy
    regret: Array  # [N, games] $/h
    margin: Array  # [games] the marginal bid


class _Play(NamedTuple):
    strategy: Strategy
    last: Array  # [games] the priority of the last mover
    found: Found
    unrest: Array  # [games] of `found`: the largest regret over the allowed; 0 once settled
    turns: Array


def anchors(types: tuple[Bidders, ...]) -> Array:
    """The numbers that a bid may follow: each type's values, then its floors."""
    return jnp.concatenate([x for terms in types for x in (terms.value, terms.floor)])


def truthful(game: Game) -> Found:
    """Everyone bids its value, for an option where it can choose."""

    def judge(game: Game) -> Found:
        strategy = _at_value(game.types, game.types[-1].active)
        seen = review(*game, strategy.bid, strategy.is_option)
        return Found(strategy, seen.regret, seen.margin)

    return _in_blocks(judge, game)


def nash(game: Game) -> Found:
    """An equilibrium of each game, or else the bids of least regret that were seen."""
    players = game.book.base.shape[0]
    turns = players + 2 if len(game.types) == 1 else QUICK_TURNS

    def first_try(game: Game) -> tuple[Found, Array]:
        play = _play(game, _priority(game), _begin(game), turns)
        return play.found, play.unrest

    found, unrest = _in_blocks(first_try, game)
    if len(game.types) == 1:
        return found
    again = map_where(
        lambda rows: _flip(_persist(_flip(rows))),
        unrest > 0,
        _flip(game),
        max(4, BLOCK // (16 * players)),
    )
    return jax.tree.map(lambda new, old: jnp.where(unrest > 0, new, old), _flip(again), found)


def _persist(game: Game) -> Found:
    """Play on for longer, and then from other types and in other orders."""
    obligation, option = game.types
    players = game.book.base.shape[0]
    priority = _priority(game)
    rank = total((priority[:, None] > priority[None]).astype(jnp.uint32))

    def attempt(carry: tuple[Array, _Play]) -> tuple[Array, _Play]:
        start, play = carry
        draw = _scramble(rank + start * jnp.uint32(0x9E3779B9))
        wants_option = jnp.select([start == 0, start == 1], [True, False], draw % 2 == 0)
        is_option = option.active & (wants_option | ~obligation.active)
        play = play._replace(
            strategy=_at_value(game.types, is_option),
            last=jnp.full_like(play.last, jnp.inf),
            turns=jnp.zeros_like(play.turns),
        )
        order = jnp.where(start < 2, priority, draw.astype(float))
        return start + 1, _play(game, order, play, 2 * players + 4)

    return lax.while_loop(
        lambda carry: (carry[0] < STARTS) & jnp.any(carry[1].unrest > 0),
        attempt,
        (jnp.uint32(0), _begin(game)),
    )[1].found


def _begin(game: Game) -> _Play:
    strategy = _at_value(game.types, game.types[-1].active)
    never = jnp.full_like(game.book.room, jnp.inf)
    found = Found(strategy, jnp.full_like(strategy.bid, jnp.inf), -never)
    return _Play(strategy, never, found, never, jnp.int32(0))


def _play(game: Game, priority: Array, play: _Play, turns: int) -> _Play:
    """Review the bids and let one player move, up to `turns` times."""
    allowed = allowed_regret(stake(game.types))

    def turn(play: _Play) -> _Play:
        strategy = play.strategy
        seen = review(*game, strategy.bid, strategy.is_option)
        gains = seen.regret > _indifference(game.types)
        unrest = jnp.maximum(highest(seen.regret / allowed, gains), 0.0)
        keep = unrest < play.unrest * (1 - 1e-6)
        found = Found(strategy, seen.regret, seen.margin)
        found = jax.tree.map(lambda new, old: jnp.where(keep, new, old), found, play.found)
        waiting = highest(priority, gains & (priority < play.last))
        last = jnp.where(waiting > -jnp.inf, waiting, highest(priority, gains))
        strategy = _move(game, strategy, seen, gains, priority == last)
        return _Play(strategy, last, found, jnp.where(keep, unrest, play.unrest), play.turns + 1)

    return lax.while_loop(lambda p: (p.turns < turns) & jnp.any(p.unrest > 0), turn, play)


def _move(game: Game, now: Strategy, seen: Review, gains: Array, mover: Array) -> Strategy:
    """The `mover` takes its best response."""
    first, last = seen.offers[0], seen.offers[-1]
    is_option = last.profit >= first.profit - _indifference(game.types) / 2
    level = jnp.where(is_option, last.level, first.level)
    terms, at_value = held(game.types, is_option), _at_value(game.types, is_option)
    target = highest(level, mover)
    rival = highest(now.anchor, now.bid == target).clip(0).astype(jnp.int32)
    over = target + tick(target)
    to_floor = level < terms.floor - TIE
    to_value = ~to_floor & (jnp.isposinf(level) | (over >= terms.value))
    new = Strategy(
        jnp.where(to_value, terms.value, jnp.where(to_floor, terms.floor, over)),
        is_option,
        jnp.where(
            to_value, at_value.anchor, jnp.where(to_floor, at_value.anchor + len(level), rival)
        ),
    )
    if len(game.types) > 1:
        # Changes of type that alter no award and no shadow price are made all at once.
        side = [jnp.sign(bid - seen.margin) for bid in (now.bid, terms.value)]
        unseen = (game.book.width <= game.book.rounding) | (side[0] * side[1] > 0)
        quiet = gains & jnp.isposinf(level) & unseen
        mover = jnp.where(highest(1.0, mover & quiet) > 0, quiet, mover)
    return jax.tree.map(lambda a, b: jnp.where(mover, a, b), new, now)


def _at_value(types: tuple[Bidders, ...], is_option: Array) -> Strategy:
    players = len(is_option)
    row = jnp.arange(players, dtype=jnp.int32)[:, None]
    anchor = jnp.where(is_option, row + 2 * players * (len(types) - 1), row)
    return Strategy(held(types, is_option).value, is_option, anchor)


def _indifference(types: tuple[Bidders, ...]) -> Array:
    """A gain of a few ticks on the whole award is no reason to move."""
    first, last = (3 * tick(t.value) * (t.max_mw + t.spare) for t in (types[0], types[-1]))
    return jnp.maximum(first, last)


def _priority(game: Game) -> Array:
    """Widest range first. Among equal ranges size decides, then value, and only then the row.

    Each term is far below the one before it and far above rounding noise.
    """
    base, width = game.book.base, game.book.width
    value = game.types[0].value + game.types[-1].value
    size = (width + 1e-6 * base) / (total(base + width) + TIE)
    row = jnp.arange(len(base))[:, None]
    return size + 1e-8 * value / (highest(value, value >= 0) + TIE) - 1e-12 * row


def _scramble(x: Array) -> Array:
    """A fixed pseudo-random permutation of 32-bit integers."""
    for _ in range(2):
        x = (x ^ (x >> 16)) * jnp.uint32(0x45D9F3B)
    return x ^ (x >> 16)


def _flip(tree: Any) -> Any:
    return jax.tree.map(jnp.transpose, tree)


def _in_blocks(f: Callable[[Game], Any], game: Game) -> Any:
    """`f(game)`, a block of games at a time. The last block may overlap the one before it."""
    players, games = game.book.base.shape
    blocks = -(-games // max(16, BLOCK // players))
    if blocks <= 1:
        return f(game)
    size = -(-games // blocks)

    def block(first: Array) -> Game:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size, -1), game)

    def fill(i: Array, out: Any) -> Any:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, i * size, -1),
            out,
            f(block(i * size)),
        )

    shapes = jax.eval_shape(f, game)
    return lax.fori_loop(
        0, blocks, fill, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    )
