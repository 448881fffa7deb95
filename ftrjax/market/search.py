"""The serial procedure of the paper's section 4.2: best responses in turn until nobody gains.

With one type of right, each move from truthful bids lowers the price and leaves the earlier
movers content, so one round ends the search. With a choice of type, moves can cycle.

Nearly every game settles within a few turns, which are played on cache-sized blocks of them.
The rest are gathered and played out, from several starts if need be.
Every limit is counted by game, so no result depends on the batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ftrjax.market.auction import highest, total
from ftrjax.market.bidders import REGRET_SHARE, TIE, Bidders, held, stake
from ftrjax.market.game import Game, Strategy, at_value, set_up
from ftrjax.market.moves import indifference, move, widest_first
from ftrjax.market.responses import review

BLOCK = 4096  # players times games in a block
QUICK_TURNS = 4
STARTS = 16


class Found(NamedTuple):
    """A strategy and its review."""

    strategy: Strategy
    regret: Array  # by player, $/h
    margin: Array  # by game: the marginal bid


def nash(types: tuple[Bidders, ...], capacity_mw: Array) -> Found:
    """An equilibrium of each game [S, 3, N, K], or else the bids of least regret that were seen.

    Takes the players' terms [S, N, K] and the capacity [S, 1, K], without derivatives.
    """
    scenarios, players, paths = types[0].value.shape
    blocks = -(-scenarios // max(1, max(64, BLOCK // players) // paths))
    size = -(-scenarios // blocks)  # the last block may overlap the one before it
    prices = [(terms.value, terms.floor) for terms in types]
    games = prices, held(types, types[1].active)[3:], capacity_mw

    def play_block(i: Array, so_far: tuple[Found, Array]) -> tuple[Found, Array]:
        def side_by_side(x: Array) -> Array:
            block = lax.dynamic_slice_in_dim(x, i * size, size)
            return block.swapaxes(0, 1).reshape(-1, size * paths)

        def put(whole: Array, part: Array) -> Array:
            part = jnp.moveaxis(part.reshape(3, -1, size, paths), 2, 0)
            return lax.dynamic_update_slice_in_dim(whole, part, i * size, 0)

        columns = jax.tree.map(side_by_side, games)
        played = lax.map(lambda state: _play_briefly(_game(*columns, state)), jnp.arange(3))
        return jax.tree.map(put, so_far, played)

    by_player, by_game = (jnp.zeros((scenarios, 3, rows, paths)) for rows in (players, 1))
    strategy = Strategy(by_player, by_player.astype(bool), by_player.astype(jnp.int32))
    empty = Found(strategy, by_player, by_game), by_game.astype(bool)
    found, unsettled = lax.fori_loop(0, blocks, play_block, empty)
    queue = jnp.cumsum(unsettled, dtype=jnp.int32)
    width = min(queue.size, max(4, BLOCK // (16 * players)))

    def play_stragglers(i: Array, found: Found) -> Found:
        places = jnp.minimum(1 + i * width + jnp.arange(width, dtype=jnp.int32), queue[-1])
        s, state, k = jnp.unravel_index(jnp.searchsorted(queue, places), (scenarios, 3, paths))
        played = _play_out(_game(*jax.tree.map(lambda x: x[s, :, k].T, games), state))
        return jax.tree.map(lambda old, new: old.at[s, state, :, k].set(new.T), found, played)

    return lax.fori_loop(0, -(-queue[-1] // width), play_stragglers, found)


def _game(prices: Any, quantities: Any, capacity_mw: Array, state: Array) -> Game:
    types = tuple(Bidders(value > 0, value, floor, *quantities) for value, floor in prices)
    return set_up(types, capacity_mw, state)


class _Play(NamedTuple):
    turn: Array
    strategy: Strategy
    last: Array  # by game: the priority of the last mover
    found: Found
    unrest: Array  # by game: the largest regret in `found` over what is allowed; 0 once settled


def _opening(game: Game) -> _Play:
    strategy = at_value(game, game.types[1].active)
    never = jnp.full_like(game.book.room, jnp.inf)
    return _Play(jnp.int32(0), strategy, never, Found(strategy, strategy.bid, never), never)


def _play_briefly(game: Game) -> tuple[Found, Array]:
    """What a few turns lead to, and whether each game is still unsettled."""
    priority = widest_first(game)

    def turn(play: _Play) -> _Play:
        seen = review(game, play.strategy)
        unrest = total(jnp.where(seen.regret > indifference(game), 1.0, 0.0))
        strategy, last = lax.cond(
            jnp.any(unrest > 0) & (play.turn + 1 < QUICK_TURNS),
            lambda: move(game, play.strategy, seen, priority, play.last),
            lambda: (play.strategy, play.last),
        )
        return _Play(
            play.turn + 1, strategy, last, Found(strategy, seen.regret, seen.margin), unrest
        )

    play = lax.while_loop(
        lambda play: (play.turn < QUICK_TURNS) & jnp.any(play.unrest > 0), turn, _opening(game)
    )
    return play.found._replace(strategy=play.strategy), play.unrest > 0


def _play_out(game: Game) -> Found:
    """Play for longer. While nothing certifiable is seen, try other types and other orders."""
    obligation, option = game.types
    turns = 2 * game.book.base.shape[0] + 4
    priority = widest_first(game)
    # The margin is for XLA, which may compute a priority twice and round it differently.
    rank = jnp.sum(priority[:, None] > priority + 1e-13, axis=1, dtype=jnp.uint32)
    allowed = REGRET_SHARE * stake(game.types) + TIE

    def attempt(carry: tuple[Array, _Play]) -> tuple[Array, _Play]:
        start, play = carry
        draw = _scramble(rank + start * jnp.uint32(0x9E3779B9))
        wants_option = jnp.where(start < 2, start == 0, draw % 2 == 0)
        order = jnp.where(start < 2, priority, draw.astype(float))
        is_open = play.unrest > 1

        def turn(play: _Play) -> _Play:
            seen = review(game, play.strategy)
            unrest = highest(seen.regret / allowed, seen.regret > indifference(game)).clip(0)
            keep = is_open & (unrest < play.unrest * (1 - 1e-6))  # of equals, the first seen
            found, unrest = jax.tree.map(
                lambda new, old: jnp.where(keep, new, old),
                (Found(play.strategy, seen.regret, seen.margin), unrest),
                (play.found, play.unrest),
            )
            return _Play(
                play.turn + 1, *move(game, play.strategy, seen, order, play.last), found, unrest
            )

        strategy = at_value(game, option.active & (wants_option | ~obligation.active))
        play = _opening(game)._replace(strategy=strategy, found=play.found, unrest=play.unrest)
        return start + 1, lax.while_loop(
            lambda play: (play.turn < turns) & jnp.any(is_open & (play.unrest > 0)), turn, play
        )

    _, play = lax.while_loop(
        lambda carry: (carry[0] < STARTS) & jnp.any(carry[1].unrest > 1),
        attempt,
        (jnp.uint32(0), _opening(game)),
    )
    return play.found


def _scramble(x: Array) -> Array:
    """A fixed pseudo-random permutation of the 32-bit integers."""
    for _ in range(2):
        x = (x ^ (x >> 16)) * jnp.uint32(0x45D9F3B)
    return x ^ (x >> 16)
