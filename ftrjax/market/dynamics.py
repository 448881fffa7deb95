"""Best-response dynamics on one path: players move in turn until nobody gains.

With one type of right, each move from truthful bids lowers the price and leaves the earlier
movers content, so one round ends the play. With a choice of type, moves can cycle. Turns are
counted for each game by itself, so no result depends on the other games in the batch.

Shapes: N players in each of C games.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from ftrjax._jax.hashing import integer_hash
from ftrjax.arrays import Array
from ftrjax.market.auction import highest, total
from ftrjax.market.bidders import REGRET_SHARE, TIE, stake
from ftrjax.market.game import PathBids, PathGame, at_value
from ftrjax.market.moves import indifference, move, widest_first
from ftrjax.market.responses import review
from ftrjax.market.types import ByGame, ByPlayer, Flag, GameMask, Index, PlayerMask

QUICK_TURNS = 4  # nearly every game settles within so many
SAME_REGRET = 1 + 1e-6  # regrets within this ratio are equal, and the first one seen stands

_FIXED_STARTS = 2  # one with options and one with obligations; later starts are pseudo-random
_GOLDEN_RATIO = 0x9E3779B9  # 2**32 over the golden ratio, which spaces the starts' hash keys evenly
_SAME_PRIORITY = 1e-13  # XLA may compute a priority twice, and round it differently each time


class Candidate(NamedTuple):
    """Bids that may be an equilibrium, with their regrets."""

    strategy: PathBids
    regret: ByPlayer  # $/h
    margin: ByGame  # $/MWh, the marginal bid


class _Play(NamedTuple):
    """The state of the games between two turns."""

    turn: Index
    strategy: PathBids
    last_mover: ByGame  # its priority
    found: Candidate
    unrest: ByGame  # how far `found` is from an equilibrium: 0 once nobody gains by moving


def play_briefly(game: PathGame) -> tuple[Candidate, GameMask]:
    """The bids after at most `QUICK_TURNS` turns, and whether a player still gains by moving."""
    priority = widest_first(game)

    def goes_on(play: _Play) -> Flag:
        return (play.turn < QUICK_TURNS) & jnp.any(play.unrest > 0)

    def take_turn(play: _Play) -> _Play:
        responses = review(game, play.strategy)
        gainers = total(jnp.where(responses.regret > indifference(game), 1.0, 0.0))
        # Nobody moves in the last turn, so that the regrets belong to the bids that are returned.
        strategy, last_mover = lax.cond(
            jnp.any(gainers > 0) & (play.turn + 1 < QUICK_TURNS),
            lambda: move(game, play.strategy, responses, priority, play.last_mover),
            lambda: (play.strategy, play.last_mover),
        )
        return _Play(
            turn=play.turn + 1,
            strategy=strategy,
            last_mover=last_mover,
            found=Candidate(strategy=strategy, regret=responses.regret, margin=responses.margin),
            unrest=gainers,
        )

    play = lax.while_loop(goes_on, take_turn, _opening(game, game.option.active))
    return play.found._replace(strategy=play.strategy), play.unrest > 0


def play_out(
    game: PathGame, start: Int[Array, " C"], stop_at_first: Flag
) -> tuple[Candidate, ByGame]:
    """Play about two rounds of each game. Returns the best bids seen and their relative regret.

        relative regret = max over the players of regret / allowed regret

    It is at most 1 at certifiable bids. Moves can cycle, so the last bids need not be the best.
    `start` numbers each column's opening, as in `_start`. With `stop_at_first` the columns are
    starts of one game, so all stop when one reaches an equilibrium.
    """
    active = game.obligation.active | game.option.active
    # Active players are counted, since padding would change N and with it the result.
    most_turns = 2 * total(active) + QUICK_TURNS
    allowed = REGRET_SHARE * stake(game.types) + TIE
    priority, is_option = _start(game, active, start)

    def goes_on(play: _Play) -> Flag:
        is_done = stop_at_first & jnp.any(play.unrest == 0)
        return ~is_done & jnp.any((play.turn < most_turns) & (play.unrest > 0))

    def take_turn(play: _Play) -> _Play:
        responses = review(game, play.strategy)
        gains = responses.regret > indifference(game)
        relative_regret = highest(responses.regret / allowed, gains).clip(0)
        present = Candidate(
            strategy=play.strategy, regret=responses.regret, margin=responses.margin
        )
        is_better = (play.turn < most_turns) & (relative_regret * SAME_REGRET < play.unrest)
        strategy, last_mover = move(game, play.strategy, responses, priority, play.last_mover)
        return _Play(
            turn=play.turn + 1,
            strategy=strategy,
            last_mover=last_mover,
            found=jax.tree.map(partial(jnp.where, is_better), present, play.found),
            unrest=jnp.where(is_better, relative_regret, play.unrest),
        )

    play = lax.while_loop(goes_on, take_turn, _opening(game, is_option))
    return play.found, play.unrest


def _start(
    game: PathGame, active: PlayerMask, start: Int[Array, " C"]
) -> tuple[ByPlayer, PlayerMask]:
    """Each player's priority in the order of moves, and whether it opens with an option.

    Start 0 opens with options and start 1 with obligations, both with the widest range first. The
    others draw types and order from a hash of each player's rank, so the order of rows is
    immaterial.
    """
    priority = widest_first(game)
    is_ahead = priority[:, None] > priority + _SAME_PRIORITY
    rank = jnp.sum(active & is_ahead, axis=1, dtype=jnp.uint32)
    draw = integer_hash(rank + start.astype(jnp.uint32) * jnp.uint32(_GOLDEN_RATIO))

    is_fixed = start < _FIXED_STARTS
    wants_option = jnp.where(is_fixed, start == 0, draw % 2 == 0)
    is_option = game.option.active & (wants_option | ~game.obligation.active)
    return jnp.where(is_fixed, priority, draw.astype(float)), is_option


def _opening(game: PathGame, is_option: PlayerMask) -> _Play:
    """Everyone bids its value. The first turn replaces the regrets and the marginal bid."""
    strategy = at_value(game, is_option)
    infinite = jnp.full_like(game.book.room, jnp.inf)
    return _Play(
        turn=jnp.int32(0),
        strategy=strategy,
        last_mover=infinite,
        found=Candidate(strategy=strategy, regret=strategy.bid, margin=infinite),
        unrest=infinite,
    )
