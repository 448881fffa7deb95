"""Players move in turn until none finds a better response, in one state of one scenario."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, Shaped

from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.market.bidders import Bidders, allowed_regret
from ftrjax.market.network.game import NetworkBids, NetworkGame, only, stakes, truthful
from ftrjax.market.network.response import Move, bids_of, earnings, profit_bound, respond
from ftrjax.market.network.trial import TrialVertex, unconstrained
from ftrjax.market.types import Index, Scalar

WORTH_MOVING = 0.3  # of the regret allowed: well above what the smallest markup costs
WORTH_MOVING_LATER = 0.85  # from the later starts, so that cycles of small gains end
STARTS = 6


class Play(NamedTuple):
    """The bids after the last move, their regrets, and a log of up to M - 1 moves."""

    strategy: NetworkBids
    found: Float[Array, " N"]  # $/h, the profit of each player's best response found; or -inf
    bound: Float[Array, " N"]  # $/h, an exact bound on the profit of any bids
    regret: Float[Array, " N"]  # relative regret: the gain found, over the regret allowed
    movers: Int[Array, " M"]  # player, or -1 after the last move
    moves: Move  # stacked along a first axis of M


class _Turn(NamedTuple):
    play: Play
    vertex: TrialVertex
    turn: Index
    idle: Index  # turns since the last move
    moved: Index


def most_moves(players: int) -> int:
    return 20 + players // 2


def widest_first(game: NetworkGame) -> Int[Array, " N"]:
    """The players in order of the MW that they bid for."""
    return jnp.argsort(-jnp.sum(game.terms.max_mw * truthful(game.terms).held, axis=1))


def split(game: NetworkGame, strategy: NetworkBids, player: Index) -> tuple[Bidders, NetworkBids]:
    """A player's own terms [1, P], and the bids of its rivals."""
    own = jax.tree.map(lambda x: x[player, None], game.terms)
    return own, strategy._replace(held=_set(strategy.held, player, False))


def play(
    game: NetworkGame,
    start: NetworkBids,
    order: Int[Array, " N"],
    allowed: int,
    worth_moving: Scalar | float = WORTH_MOVING,
) -> Play:
    """Take turns in this `order` until a whole round passes with no move.

    After `allowed` moves nobody may move, so the last round always measures the regrets.
    """
    players, products = start.bid.shape
    tolerance = allowed_regret(stakes(game.terms))
    square = jnp.zeros((products, products))
    no_move = Move(start.held[:1], square[:1], square[0], square)

    def take_turn(state: _Turn) -> _Turn:
        player, strategy = order[state.turn % players], state.play.strategy
        own, rivals = split(game, strategy, player)
        held, bid = strategy.held[player, None], strategy.bid[player, None, :, None]
        with_and_without = held[..., None] & jnp.array([True, False])
        both = only(jax.tree.map(lambda x: x[..., None], own), with_and_without)
        profit, award, vertex, sales = earnings(game, rivals, both, bid, state.vertex)
        absent = jax.tree.map(lambda x: x[..., 1], (vertex, sales, jnp.isfinite(profit)))
        bound = profit_bound(game, own, *absent)
        vertex = jax.tree.map(lambda x: x[..., :1], vertex)
        vertex = choose(jnp.isfinite(profit[0]), vertex, unconstrained(products))

        enough = profit[0] + worth_moving * tolerance[player]
        move, found = lax.cond(
            bound > enough,
            lambda: respond(game, rivals, own, held, award[..., 0], vertex),
            lambda: (no_move, -jnp.inf),
        )
        moving = (found > enough) & (state.moved < allowed)
        record = state.play._replace(
            strategy=choose(moving, _moved(game, strategy, player, move), strategy),
            found=_set(state.play.found, player, found),
            bound=_set(state.play.bound, player, bound),
            regret=_set(state.play.regret, player, (found - profit[0]) / tolerance[player]),
        )
        slot = jnp.where(moving, state.moved, allowed + 1)
        movers, moves = jax.tree.map(
            lambda log, entry: log.at[slot].set(entry, mode="drop"),
            (record.movers, record.moves),
            (player, move),
        )
        return _Turn(
            record._replace(movers=movers, moves=moves),
            vertex,
            state.turn + 1,
            jnp.where(moving, 0, state.idle + 1),
            state.moved + moving,
        )

    log = jax.tree.map(lambda x: jnp.zeros((allowed + 1, *x.shape), x.dtype), no_move)
    unknown = jnp.zeros(players)
    record = Play(start, unknown, unknown, unknown, jnp.full(allowed + 1, -1, int), log)
    first = _Turn(record, unconstrained(products), *[jnp.zeros((), int)] * 3)
    return lax.while_loop(lambda state: state.idle < players, take_turn, first).play


def nash(game: NetworkGame) -> Play:
    """Play from each start until one settles, or else keep the least relative regret.

    The search has no derivative. Its logged moves are replayed on the game's own terms, which
    makes the bids differentiable within their critical region.
    """
    fixed, players = lax.stop_gradient(game), len(game.terms.value)
    widest = widest_first(fixed)
    orders = jnp.stack([jnp.roll(widest, -(k // 2))[:: (-1) ** k] for k in range(STARTS)])

    def start(terms: Bidders, number: Index) -> NetworkBids:
        return truthful(terms, wants_option=number % 3 != 2)

    def attempt(number: Index) -> Play:
        worth = jnp.where(number < 2, WORTH_MOVING, WORTH_MOVING_LATER)
        return play(fixed, start(fixed.terms, number), orders[number], most_moves(players), worth)

    def again(state: tuple[Play, Index, Index]) -> tuple[Any, ...]:
        best, best_number, number = state
        new = attempt(number)
        better = (number == 0) | (jnp.max(new.regret) < jnp.max(best.regret) - 0.01)
        return choose(better, new, best), jnp.where(better, number, best_number), number + 1

    zero = jnp.zeros((), int)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempt, zero))
    best, number, _ = lax.while_loop(
        lambda state: (state[2] == 0) | (state[2] < STARTS) & (jnp.max(state[0].regret) > 0.9),
        again,
        (blank, zero, zero),
    )

    def replay(strategy: NetworkBids, entry: tuple[Index, Move]) -> tuple[NetworkBids, None]:
        return choose(entry[0] >= 0, _moved(game, strategy, *entry), strategy), None

    strategy, _ = lax.scan(replay, start(game.terms, number), (best.movers, best.moves))
    return best._replace(strategy=strategy)


def cartel(game: NetworkGame) -> NetworkBids:
    """The bids of most total profit that the search finds, all players moving as one."""
    fixed, held = lax.stop_gradient(game), truthful(game.terms).held
    nobody = NetworkBids(jnp.zeros(held.shape), jnp.zeros_like(held))
    move, _ = respond(fixed, nobody, fixed.terms, held, nobody.bid, unconstrained(held.shape[1]))
    return NetworkBids(bids_of(move, game.terms, nobody), move.held)


def evaluate(game: NetworkGame, strategy: NetworkBids) -> Play:
    """The regrets at these bids, with nobody moving."""
    fixed = lax.stop_gradient((game, strategy))
    return play(*fixed, jnp.arange(len(strategy.bid)), 0)._replace(strategy=strategy)


def _moved(game: NetworkGame, strategy: NetworkBids, player: Index, move: Move) -> NetworkBids:
    bid = bids_of(move, *split(game, strategy, player))
    return NetworkBids(
        _set(strategy.bid, player, bid[0]), _set(strategy.held, player, move.held[0])
    )


def _set(rows: Shaped[Array, " N *row"], player: Index, new: Any) -> Shaped[Array, " N *row"]:
    return jnp.asarray(rows).at[player].set(new)
