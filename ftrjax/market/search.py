"""Search many one-path games for equilibria, by the serial procedure of the paper's section 4.2.

A batch runs as long as its slowest game, so the games are played in three passes:

1. Every game gets a few turns, in blocks that fit the processor's cache. Nearly all settle.
2. The unsettled games are gathered, and played for longer.
3. Each game that is still uncertified is played from many other starts.

Shapes: N players in each of C auctions. Each auction is a game in each of the 3 states.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, Shaped

from ftrjax._jax.fusion import one_kernel
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.market.bidders import Bidders, held
from ftrjax.market.dynamics import SAME_REGRET, Candidate, play_briefly, play_out
from ftrjax.market.game import PathBids, PathGame, set_up
from ftrjax.market.types import STATES, Flag, GameMask, Index

BLOCK = 4096  # players times games in a block on a CPU
LEAST_BLOCK = 64  # games in a block, however many players there are
STARTS = 32  # of one game, played side by side; also how many unsettled games are played at once


class _Auctions(NamedTuple):
    """The players' terms with nothing stored twice, since each block copies its part of them."""

    obligation_value: Float[Array, "N C"]
    obligation_floor: Float[Array, "N C"]
    option_value: Float[Array, "N C"]
    option_floor: Float[Array, "N C"]
    min_mw: Float[Array, "N C"]
    max_mw: Float[Array, "N C"]
    short: Float[Array, "N C"]
    spare: Float[Array, "N C"]
    capacity_mw: Float[Array, "1 C"]

    def game(self, state: Int[Array, " *C"]) -> PathGame:
        """The games in one `state`, or in a state for each column."""

        def terms(value: Float[Array, "N _"], floor: Float[Array, "N _"]) -> Bidders:
            return Bidders(
                active=value > 0,
                value=value,
                floor=floor,
                min_mw=self.min_mw,
                max_mw=self.max_mw,
                short=self.short,
                spare=self.spare,
            )

        obligation = terms(self.obligation_value, self.obligation_floor)
        option = terms(self.option_value, self.option_floor)
        return set_up((obligation, option), self.capacity_mw, state)


class _Progress(NamedTuple):
    """The best bids so far in each game."""

    found: Candidate
    is_unsettled: GameMask


def nash(
    types: tuple[Bidders, ...], capacity_mw: Float[Array, "1 C"], sizes: Sizes | None = None
) -> Candidate:
    """An equilibrium of each game [3, N, C], or else the bids of least regret that were seen.

    Takes the players' terms [N, C] in C auctions, without derivatives. `sizes` changes no result,
    and by default suits the current device.
    """
    sizes = sizes or Sizes.current()
    obligation, option = types
    either = held(types, option.active)
    auctions = _Auctions(
        obligation_value=obligation.value,
        obligation_floor=obligation.floor,
        option_value=option.value,
        option_floor=option.floor,
        min_mw=either.min_mw,
        max_mw=either.max_mw,
        short=either.short,
        spare=either.spare,
        capacity_mw=capacity_mw,
    )
    auctions = jax.tree.map(jnp.asarray, auctions)  # loops cannot index NumPy's arrays
    progress = _play_in_blocks(auctions, BLOCK if sizes.is_cpu else sizes.doubles)

    # The second and third passes are two rounds of one loop, so that their code is compiled once.
    def later_pass(index: Index, progress: _Progress) -> _Progress:
        return _replay_unsettled(auctions, progress, restart=index == 1)

    return lax.fori_loop(0, 2, later_pass, progress).found


def _play_in_blocks(auctions: _Auctions, block_entries: int) -> _Progress:
    """Play a few turns of every game, in blocks of about `block_entries` players times games."""
    players, columns = auctions.max_mw.shape
    blocks = math.ceil(columns / max(LEAST_BLOCK, block_entries // players))
    size = math.ceil(columns / blocks)  # the last block may overlap the one before it

    def play_block(index: Index, progress: _Progress) -> _Progress:
        block, state = jnp.divmod(index, len(STATES))
        first = block * size

        def cut_out(whole: Float[Array, "rows C"]) -> Float[Array, "rows size"]:
            return lax.dynamic_slice_in_dim(whole, first, size, axis=1)

        def put_back(
            whole: Shaped[Array, "3 rows C"], part: Shaped[Array, "rows size"]
        ) -> Shaped[Array, "3 rows C"]:
            return lax.dynamic_update_slice(whole, part[None], (state, 0, first))

        game = jax.tree.map(cut_out, auctions).game(state)
        found, is_unsettled = one_kernel(partial(play_briefly, game))
        return jax.tree.map(put_back, progress, _Progress(found=found, is_unsettled=is_unsettled))

    return lax.fori_loop(0, len(STATES) * blocks, play_block, _no_progress(players, columns))


def _no_progress(players: int, columns: int) -> _Progress:
    """Zeros, for the blocks to fill in."""
    by_player = jnp.zeros((len(STATES), players, columns))
    by_game = jnp.zeros((len(STATES), 1, columns))
    strategy = PathBids(
        bid=by_player, is_option=by_player.astype(bool), anchor=by_player.astype(jnp.int32)
    )
    found = Candidate(strategy=strategy, regret=by_player, margin=by_game)
    return _Progress(found=found, is_unsettled=by_game.astype(bool))


def _replay_unsettled(auctions: _Auctions, progress: _Progress, restart: Flag) -> _Progress:
    """Play the unsettled games for longer, in `STARTS` lanes side by side.

    Each lane has a game of its own. With `restart`, all have the same game and different starts.
    """
    columns = progress.is_unsettled.shape[-1]
    running_count = jnp.cumsum(progress.is_unsettled, dtype=jnp.int32)
    unsettled = running_count[-1]
    lane = jnp.arange(STARTS)
    games_at_once = jnp.where(restart, 1, STARTS)

    def play_batch(batch: Index, progress: _Progress) -> _Progress:
        # A lane's game is the nth unsettled one, from 1. Spare lanes repeat the last game.
        nth = 1 + batch * games_at_once + jnp.where(restart, 0, lane)
        nth = jnp.minimum(nth, unsettled)
        state, column = jnp.divmod(jnp.searchsorted(running_count, nth), columns)
        game = jax.tree.map(lambda x: x[:, column], auctions).game(state)

        start = jnp.where(restart, lane, 0)
        found, relative_regret = one_kernel(partial(play_out, game, start, restart))
        best_start = jnp.argmax(relative_regret <= jnp.min(relative_regret) * SAME_REGRET)
        kept_lane = jnp.where(restart, best_start, lane)

        def put_back(
            whole: Shaped[Array, "3 rows C"], lanes: Shaped[Array, "rows lanes"]
        ) -> Shaped[Array, "3 rows C"]:
            row = jnp.arange(len(lanes))[:, None]
            return jnp.asarray(whole).at[state, row, column].set(lanes[:, kept_lane])

        played = _Progress(found=found, is_unsettled=relative_regret > 1)
        return jax.tree.map(put_back, progress, played)

    batches = -(-unsettled // games_at_once)  # rounded up
    return lax.fori_loop(0, batches, play_batch, progress)
