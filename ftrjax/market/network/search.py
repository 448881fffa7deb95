"""Best-response dynamics in the network auction, for one state of one scenario.

Players move in turn until none finds a better response. The search has no derivative. It logs its
moves, and replaying them on the game's own terms makes the bids differentiable within their
critical region.

Shapes: N players, P products, and M entries in the log of moves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, Shaped

from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.market.bidders import Bidders, allowed_regret
from ftrjax.market.network.bound import profit_bound
from ftrjax.market.network.game import NetworkBids, NetworkGame, restricted_to, stakes, truthful
from ftrjax.market.network.response import Move, bids_of, earnings, respond
from ftrjax.market.network.trial import TrialVertex, unconstrained
from ftrjax.market.types import Flag, Index, Scalar

STARTS = 6
EARLY_STARTS = 2

# These four are shares of the regret that a player is allowed.
WORTH_MOVING = 0.3  # the least gain for which it moves: well above what the smallest markup costs
WORTH_MOVING_LATER = 0.85  # the same after the early starts, so that cycles of small gains end
SETTLED = 0.9  # with no more regret than this, no other start is tried
CLEARLY_BETTER = 0.01  # by which a later start must beat an earlier one

NOBODY = -1  # in the log, after the last move


class Play(NamedTuple):
    """The bids after the last move, their regrets, and a log of up to M - 1 moves."""

    strategy: NetworkBids
    found: Float[Array, " N"]  # $/h, the profit of each player's best response found; or -inf
    bound: Float[Array, " N"]  # $/h, an exact bound on the profit of any bids
    relative_regret: Float[Array, " N"]  # the gain found, over the regret allowed
    movers: Int[Array, " M"]  # a player, or `NOBODY`
    moves: Move  # stacked along a first axis of M


class _Turn(NamedTuple):
    """The state of the play between two turns."""

    play: Play
    vertex: TrialVertex  # of the last auction, from which the next one starts
    turn: Index
    idle_turns: Index  # since the last move
    moves_made: Index


class _Position(NamedTuple):
    """Where one player stands at the present bids."""

    profit: Scalar  # $/h; -inf if the auction was not solved
    award_mw: Float[Array, "1 P"]
    bound: Scalar  # $/h, on the profit of any bids
    vertex: TrialVertex


class _Restarts(NamedTuple):
    """The state of the loop over the starts."""

    best: Play
    best_start: Index
    next_start: Index


def most_moves(players: int) -> int:
    """After so many moves, a play is taken to cycle."""
    return 20 + players // 2


def widest_first(game: NetworkGame) -> Int[Array, " N"]:
    """The players in falling order of the MW that they bid for."""
    demand = jnp.sum(game.terms.max_mw * truthful(game.terms).held, axis=1)
    return jnp.argsort(-demand)


def nash(game: NetworkGame) -> Play:
    """Play from each start until one settles, or else keep the least relative regret."""
    fixed = lax.stop_gradient(game)
    players = len(game.terms.value)
    orders = _orders_of_moves(fixed)

    def play_from(start: Index) -> Play:
        worth_moving = jnp.where(start < EARLY_STARTS, WORTH_MOVING, WORTH_MOVING_LATER)
        opening = _opening(fixed.terms, start)
        return play(fixed, opening, orders[start], most_moves(players), worth_moving)

    def needs_another(so_far: _Restarts) -> Flag:
        is_unsettled = jnp.max(so_far.best.relative_regret) > SETTLED
        return (so_far.next_start == 0) | ((so_far.next_start < STARTS) & is_unsettled)

    def try_next(so_far: _Restarts) -> _Restarts:
        start = so_far.next_start
        played = play_from(start)
        to_beat = jnp.max(so_far.best.relative_regret) - CLEARLY_BETTER
        is_better = (start == 0) | (jnp.max(played.relative_regret) < to_beat)
        return _Restarts(
            best=choose(is_better, played, so_far.best),
            best_start=jnp.where(is_better, start, so_far.best_start),
            next_start=start + 1,
        )

    # The first start is played inside the loop too, so that the play is compiled once.
    zero = jnp.zeros((), int)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(play_from, zero))
    first = _Restarts(best=blank, best_start=zero, next_start=zero)
    last = lax.while_loop(needs_another, try_next, first)

    strategy = _replay(game, _opening(game.terms, last.best_start), last.best)
    return last.best._replace(strategy=strategy)


def cartel(game: NetworkGame) -> NetworkBids:
    """The bids of most total profit that the search finds, with all players moving as one."""
    fixed = lax.stop_gradient(game)
    held = truthful(game.terms).held
    zeros = jnp.zeros(held.shape)
    no_rivals = NetworkBids(bid=zeros, held=jnp.zeros_like(held))
    start = unconstrained(products=held.shape[1])
    move, _ = respond(fixed, no_rivals, fixed.terms, held, award_mw=zeros, start=start)
    return NetworkBids(bid=bids_of(move, game.terms, no_rivals), held=move.held)


def evaluate(game: NetworkGame, strategy: NetworkBids) -> Play:
    """The regrets at these bids, with nobody moving."""
    order = jnp.arange(len(strategy.bid))
    played = play(lax.stop_gradient(game), lax.stop_gradient(strategy), order, moves_allowed=0)
    return played._replace(strategy=strategy)


def play(
    game: NetworkGame,
    start: NetworkBids,
    order: Int[Array, " N"],
    moves_allowed: int,
    worth_moving: Scalar | float = WORTH_MOVING,
) -> Play:
    """Take turns in this `order` until a whole round passes with no move.

    After `moves_allowed` moves nobody may move, so the last round always measures the regrets.
    """
    players, products = start.bid.shape
    allowed = allowed_regret(stakes(game.terms))
    square = jnp.zeros((products, products))
    no_move = Move(held=start.held[:1], markup=square[:1], level=square[0], blend=square)

    def take_turn(state: _Turn) -> _Turn:
        player = order[state.turn % players]
        before = state.play
        own, rivals = _own_and_rivals(game, before.strategy, player)
        held = before.strategy.held[player, None]
        position = _position(game, before.strategy, player, state.vertex)

        # The search is skipped where the bound shows that it could not find enough.
        enough = position.profit + worth_moving * allowed[player]
        move, found = lax.cond(
            position.bound > enough,
            lambda: respond(game, rivals, own, held, position.award_mw, position.vertex),
            lambda: (no_move, -jnp.inf),
        )
        moves = (found > enough) & (state.moves_made < moves_allowed)
        relative_regret = (found - position.profit) / allowed[player]

        def logged(log: Shaped[Array, "..."], entry: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
            """Without a move, the entry goes past the end of the log and is dropped."""
            place = jnp.where(moves, state.moves_made, moves_allowed + 1)
            return jnp.asarray(log).at[place].set(entry, mode="drop")

        after = Play(
            strategy=choose(moves, _moved(game, before.strategy, player, move), before.strategy),
            found=_with_row(before.found, player, found),
            bound=_with_row(before.bound, player, position.bound),
            relative_regret=_with_row(before.relative_regret, player, relative_regret),
            movers=logged(before.movers, player),
            moves=jax.tree.map(logged, before.moves, move),
        )
        return _Turn(
            play=after,
            vertex=position.vertex,
            turn=state.turn + 1,
            idle_turns=jnp.where(moves, 0, state.idle_turns + 1),
            moves_made=state.moves_made + moves,
        )

    first = _first_turn(start, no_move, log_entries=moves_allowed + 1)
    return lax.while_loop(lambda state: state.idle_turns < players, take_turn, first).play


def _first_turn(start: NetworkBids, no_move: Move, log_entries: int) -> _Turn:
    """The state before anyone has had a turn, with an empty log."""
    players, products = start.bid.shape
    unknown = jnp.zeros(players)
    opening = Play(
        strategy=start,
        found=unknown,
        bound=unknown,
        relative_regret=unknown,
        movers=jnp.full(log_entries, NOBODY, int),
        moves=jax.tree.map(lambda x: jnp.zeros((log_entries, *x.shape), x.dtype), no_move),
    )
    zero = jnp.zeros((), int)
    return _Turn(
        play=opening, vertex=unconstrained(products), turn=zero, idle_turns=zero, moves_made=zero
    )


def _position(
    game: NetworkGame, strategy: NetworkBids, player: Index, start: TrialVertex
) -> _Position:
    """Clear two trials: with the player, for its profit, and without it, for its bound."""
    own, rivals = _own_and_rivals(game, strategy, player)
    takes_part = strategy.held[player, None][..., None] & jnp.array([True, False])
    terms = restricted_to(jax.tree.map(lambda x: x[..., None], own), takes_part)
    earned = earnings(game, rivals, terms, strategy.bid[player, None, :, None], start)

    cleared = earned.cleared._replace(is_optimal=jnp.isfinite(earned.profit))
    without = jax.tree.map(lambda x: x[..., 1], cleared)
    profit = earned.profit[0]
    vertex = jax.tree.map(lambda x: x[..., :1], cleared.vertex)
    products = strategy.bid.shape[1]
    return _Position(
        profit=profit,
        award_mw=earned.award_mw[..., 0],
        bound=profit_bound(game, own, without),
        # The vertex of a failed auction would spoil those that start from it.
        vertex=choose(jnp.isfinite(profit), vertex, unconstrained(products)),
    )


def _orders_of_moves(game: NetworkGame) -> Int[Array, "starts N"]:
    """The order for each start: widest first, and its reverse, rotated by one for each pair."""
    widest = widest_first(game)
    orders = []
    for start in range(STARTS):
        rotated = jnp.roll(widest, -(start // 2))
        orders.append(rotated[::-1] if start % 2 else rotated)
    return jnp.stack(orders)


def _opening(terms: Bidders, start: Index) -> NetworkBids:
    """Truthful bids: for obligations in every third start, and otherwise for options."""
    return truthful(terms, wants_option=start % 3 != 2)


def _replay(game: NetworkGame, opening: NetworkBids, played: Play) -> NetworkBids:
    """Make the logged moves again, this time with derivatives."""

    def make(strategy: NetworkBids, entry: tuple[Index, Move]) -> tuple[NetworkBids, None]:
        mover, move = entry
        return choose(mover >= 0, _moved(game, strategy, mover, move), strategy), None

    strategy, _ = lax.scan(make, opening, (played.movers, played.moves))
    return strategy


def _own_and_rivals(
    game: NetworkGame, strategy: NetworkBids, player: Index
) -> tuple[Bidders, NetworkBids]:
    """A player's own terms [1, P], and the bids of its rivals."""
    own = jax.tree.map(lambda x: x[player, None], game.terms)
    return own, strategy._replace(held=_with_row(strategy.held, player, False))


def _moved(game: NetworkGame, strategy: NetworkBids, player: Index, move: Move) -> NetworkBids:
    """Everyone's bids after the player's move."""
    own, rivals = _own_and_rivals(game, strategy, player)
    return NetworkBids(
        bid=_with_row(strategy.bid, player, bids_of(move, own, rivals)[0]),
        held=_with_row(strategy.held, player, move.held[0]),
    )


def _with_row(rows: Shaped[Array, " N *row"], player: Index, new: Any) -> Shaped[Array, " N *row"]:
    return jnp.asarray(rows).at[player].set(new)
