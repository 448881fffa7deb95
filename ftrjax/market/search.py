"""The serial procedure of the paper's section 4.2: best responses in turn until nobody gains.

With one type of right, each move from truthful bids lowers the price and leaves the earlier
movers content, so one round ends the search. With a choice of type, moves can cycle.

Nearly every game settles within a few turns, which are played on cache-sized blocks of games.
The rest are gathered and played for longer, and those still uncertified are played again from other
starts. Turns are counted for each game by itself, so no result depends on the batch.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import one_kernel
from ftrjax._jax.hashing import integer_hash
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.market.auction import highest, total
from ftrjax.market.bidders import REGRET_SHARE, TIE, Bidders, held, stake
from ftrjax.market.game import PathBids, PathGame, at_value, set_up
from ftrjax.market.moves import indifference, move, widest_first
from ftrjax.market.responses import review
from ftrjax.market.types import ByGame, ByPlayer, Flag, GameMask, Index

BLOCK = 4096  # players times games in a block on a CPU
QUICK_TURNS = 4
STARTS = 32  # of one game, played side by side; also the unsettled games played at once
SAME_REGRET = 1 + 1e-6  # regrets within this ratio are equal, and the first one seen stands


class Candidate(NamedTuple):
    """A candidate for an equilibrium, with its regrets."""

    strategy: PathBids
    regret: ByPlayer  # $/h
    margin: ByGame  # $/MWh, the marginal bid


Progress = tuple[Candidate, GameMask]  # and whether each game is still unsettled


def nash(types: tuple[Bidders, ...], capacity_mw: Float[Array, "1 C"], sizes: Sizes) -> Candidate:
    """An equilibrium of each game [3, N, C], or else the bids of least regret that were seen.

    Takes the players' terms [N, C] in C auctions, without derivatives.
    """
    prices = [(terms.value, terms.floor) for terms in types]
    games = prices, held(types, types[1].active)[3:], capacity_mw
    players, columns = types[0].value.shape
    so_far = _in_blocks(games, players, columns, BLOCK if sizes.is_cpu else sizes.doubles)
    return lax.fori_loop(0, 2, lambda i, so_far: _revisit(games, so_far, i == 1), so_far)[0]


def _in_blocks(games: Any, players: int, columns: int, most: int) -> Progress:
    """Play `QUICK_TURNS` turns of every game in every state, one block at a time."""
    blocks = -(-columns // max(64, most // players))
    size = -(-columns // blocks)  # the last block may overlap the one before it

    def play_block(i: Index, so_far: Progress) -> Progress:
        block, state = jnp.divmod(i, 3)
        part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, block * size, size, 1), games)
        return jax.tree.map(
            lambda whole, new: lax.dynamic_update_slice(whole, new[None], (state, 0, block * size)),
            so_far,
            one_kernel(partial(_play_briefly, _game(part, state))),
        )

    by_player, by_game = (jnp.zeros((3, rows, columns)) for rows in (players, 1))
    strategy = PathBids(by_player, by_player.astype(bool), by_player.astype(jnp.int32))
    empty = Candidate(strategy, by_player, by_game), by_game.astype(bool)
    return lax.fori_loop(0, 3 * blocks, play_block, empty)


def _revisit(games: Any, so_far: Progress, restart: Flag) -> Progress:
    """Play the unsettled games on: `STARTS` at once, or with `restart` one from all its starts."""
    queue = jnp.cumsum(so_far[1], dtype=jnp.int32)
    column, at_once = jnp.arange(STARTS), jnp.where(restart, 1, STARTS)

    def visit(i: Index, so_far: Progress) -> Progress:
        position = jnp.minimum(1 + i * at_once + jnp.where(restart, 0, column), queue[-1])
        state, c = jnp.divmod(jnp.searchsorted(queue, position), so_far[1].shape[-1])
        game = _game(jax.tree.map(lambda x: x[:, c], games), state)
        starts = jnp.where(restart, column, 0)
        found, relative = one_kernel(lambda: _play_out(game, starts, restart))
        kept = jnp.where(restart, jnp.argmax(relative <= jnp.min(relative) * SAME_REGRET), column)
        return jax.tree.map(
            lambda old, new: old.at[state, jnp.arange(len(new))[:, None], c].set(new[:, kept]),
            so_far,
            (found, relative > 1),
        )

    return lax.fori_loop(0, -(-queue[-1] // at_once), visit, so_far)


def _game(columns: Any, state: Int[Array, " *C"]) -> PathGame:
    prices, quantities, capacity_mw = columns
    types = tuple(Bidders(value > 0, value, floor, *quantities) for value, floor in prices)
    return set_up(types, capacity_mw, state)


class _Search(NamedTuple):
    turn: Index
    strategy: PathBids
    last: ByGame  # the priority of the last mover
    found: Candidate
    relative_regret: ByGame  # 0 once settled; `_play_briefly` keeps a count of gainers here


def _opening(game: PathGame, is_option: Bool[Array, "N C"]) -> _Search:
    strategy = at_value(game, is_option)
    never = jnp.full_like(game.book.room, jnp.inf)
    return _Search(jnp.int32(0), strategy, never, Candidate(strategy, strategy.bid, never), never)


def _play_briefly(game: PathGame) -> Progress:
    """The bids after `QUICK_TURNS` turns, and whether a player still gains by moving."""
    priority = widest_first(game)

    def turn(play: _Search) -> _Search:
        seen = review(game, play.strategy)
        gainers = total(jnp.where(seen.regret > indifference(game), 1.0, 0.0))
        strategy, last = lax.cond(
            jnp.any(gainers > 0) & (play.turn + 1 < QUICK_TURNS),
            lambda: move(game, play.strategy, seen, priority, play.last),
            lambda: (play.strategy, play.last),
        )
        return _Search(
            play.turn + 1, strategy, last, Candidate(strategy, seen.regret, seen.margin), gainers
        )

    play = lax.while_loop(
        lambda play: (play.turn < QUICK_TURNS) & jnp.any(play.relative_regret > 0),
        turn,
        _opening(game, game.types[1].active),
    )
    return play.found._replace(strategy=play.strategy), play.relative_regret > 0


def _play_out(
    game: PathGame, start: Int[Array, " C"], stop_at_first: Flag
) -> tuple[Candidate, ByGame]:
    """Play about two rounds of each game. Returns the best bids seen and their relative regret.

        relative regret = max over players of regret / allowed regret

    It is at most 1 at certifiable bids. Moves can cycle, so the last bids need not be the best.
    `start` numbers each column's opening: 0 holds options and 1 obligations, widest range first;
    the others take types and order from an integer hash. With `stop_at_first` the columns are
    starts of one game, so all stop when one reaches an equilibrium.
    """
    obligation, option = game.types
    active = obligation.active | option.active
    turns = 2 * total(active) + QUICK_TURNS  # not by N, which padding would change
    allowed = REGRET_SHARE * stake(game.types) + TIE
    priority = widest_first(game)
    # The 1e-13 allows for XLA, which may compute a priority twice and round it differently.
    rank = jnp.sum(active & (priority[:, None] > priority + 1e-13), axis=1, dtype=jnp.uint32)
    draw = integer_hash(rank + start.astype(jnp.uint32) * jnp.uint32(0x9E3779B9))
    priority = jnp.where(start < 2, priority, draw.astype(float))
    wants_option = jnp.where(start < 2, start == 0, draw % 2 == 0)

    def goes_on(play: _Search) -> Flag:
        enough = stop_at_first & jnp.any(play.relative_regret == 0)
        return ~enough & jnp.any((play.turn < turns) & (play.relative_regret > 0))

    def turn(play: _Search) -> _Search:
        seen = review(game, play.strategy)
        relative = highest(seen.regret / allowed, seen.regret > indifference(game)).clip(0)
        better = (play.turn < turns) & (relative * SAME_REGRET < play.relative_regret)
        found, relative = jax.tree.map(
            partial(jnp.where, better),
            (Candidate(play.strategy, seen.regret, seen.margin), relative),
            (play.found, play.relative_regret),
        )
        strategy, last = move(game, play.strategy, seen, priority, play.last)
        return _Search(play.turn + 1, strategy, last, found, relative)

    opening = _opening(game, option.active & (wants_option | ~obligation.active))
    play = lax.while_loop(goes_on, turn, opening)
    return play.found, play.relative_regret
