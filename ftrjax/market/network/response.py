"""Look for a player's best response, and bound what any response can earn.

A player's own awards split into cells, in each of which prices stay the same. A trial names an
award and finds its cell's prices. Bidding those prices, each raised by a sliver of the margin over
it, then makes the operator pick the cell's most profitable awards. The search samples cells, so
it proposes bids and certifies nothing. Shapes: G bidders who move as one, C trials.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ftrjax.grid.types import Array
from ftrjax.market.bidders import TIE, Bidders, profit
from ftrjax.market.network.game import NetworkGame, NetworkStrategy, holding, only, stakes
from ftrjax.market.network.trial import Sales, TrialVertex, awards, clear_trials

SLIVER = 5e-5  # of the margin: costs a twentieth of the regret allowed, and the solver resolves it
TRIALS = 32
GENERATIONS = 8
_WITHHELD = 1e-5  # share of an award given up, to look into the cell next door
_STRICTLY = 1e-7  # MW


class Move(NamedTuple):
    """New bids, in terms of the bids that they rest on, so that they can move with those."""

    held: Array  # [G, P]
    markup: Array  # [G, P] share of the way from the price to the value that is bid
    level: Array  # [P] the bid, value or floor that sets the price of each marginal product
    blend: Array  # [P, P] all prices are `level @ blend`


class _Trials(NamedTuple):
    profit: Array  # [C]
    held: Array  # [G, P, C]
    award: Array  # [G, P, C]
    cell: TrialVertex


def bids_of(move: Move, own: Bidders, rivals: NetworkStrategy) -> Array:
    """The move's bids [G, P], differentiable in the player's terms and in its rivals' bids."""
    levels = jnp.concatenate([rivals.bid, own.value, own.floor])
    sets = jnp.concatenate([rivals.held, move.held, move.held])
    sets &= jnp.abs(levels - move.level) <= 2 * TIE
    drift = jnp.sum(sets * (levels - lax.stop_gradient(levels)), axis=0)
    price = (move.level + drift / jnp.maximum(jnp.sum(sets, axis=0), 1)) @ move.blend
    return jnp.where(move.held, marked_up(own, price, move.markup), 0.0)


def marked_up(own: Bidders, price: Array, markup: Array | float) -> Array:
    """The bid that lies `markup` of the way from the price, or the floor, to the value."""
    price = jnp.where(price > own.floor + TIE, price, own.floor)
    return jnp.where(
        (price < own.value - TIE) & (markup < 1), price + markup * (own.value - price), own.value
    )


def try_bids(
    game: NetworkGame, rivals: NetworkStrategy, bid: Array, size: Array, start: TrialVertex
) -> tuple[TrialVertex, Sales, Array]:
    """`clear_trials` for the rivals' bids together with some more, [..., P, C]."""

    def beside(theirs: Array, ours: Array) -> Array:
        theirs = jnp.broadcast_to(theirs[..., None], (*theirs.shape, size.shape[-1]))
        return jnp.concatenate([theirs, jnp.broadcast_to(ours, size.shape)])

    demand = game.terms.max_mw * rivals.held
    return clear_trials(game, beside(rivals.bid, bid), beside(demand, size), start)


def earnings(
    game: NetworkGame, rivals: NetworkStrategy, own: Bidders, bid: Array, start: TrialVertex
) -> tuple[Array, Array, TrialVertex, Sales]:
    """Profit [C], -inf where a trial failed, and awards, for terms and bids [G, P, C]."""
    vertex, sales, solved = try_bids(game, rivals, bid, own.max_mw, start)
    award = awards(bid, own.max_mw, vertex, sales)
    total = jnp.sum(profit(own, award, jnp.maximum(vertex.price, own.floor)), axis=(0, 1))
    return jnp.where(solved, total, -jnp.inf), award, vertex, sales


def respond(
    game: NetworkGame,
    rivals: NetworkStrategy,
    own: Bidders,
    held: Array,
    award: Array,
    start: TrialVertex,
) -> tuple[Move, Array]:
    """The best move found from the present `held` and `award` [G, P], and its profit."""
    paths = held.shape[1] // 2
    terms = jax.tree.map(lambda x: x[..., None], own)

    def attempt(held: Array, wanted: Array, top: Array, start: TrialVertex) -> _Trials:
        mine = only(terms, held)
        size = jnp.concatenate([wanted, mine.max_mw - wanted])
        bid = jnp.concatenate([top, jnp.broadcast_to(terms.floor, top.shape)])
        cell, _, solved = try_bids(game, rivals, bid, size, start)
        total, award, _, _ = earnings(game, rivals, mine, marked_up(mine, cell.price, SLIVER), cell)
        return _Trials(jnp.where(solved, total, -jnp.inf), held, award, cell)

    def generation(state: tuple[_Trials, _Trials], plan: tuple) -> tuple[tuple, None]:
        """Vary the best trial so far, or else let each of the last ones try the cell next door."""
        best, last = state
        fresh, redrawn, share, markup, flipped = plan
        parent = jax.tree.map(lambda b, x: jnp.where(fresh, b, x), best, last)
        held = holding(terms.active, parent.held[:, paths:] ^ flipped)
        kept = jnp.tile(sum(jnp.split(parent.award, 2, axis=1)), (1, 2, 1))
        kept = jnp.maximum(kept - _WITHHELD * (kept + terms.spare), 0.0)
        wanted = held * jnp.where(redrawn, share * terms.max_mw, kept)
        last = attempt(held, wanted, marked_up(terms, parent.cell.price, markup), parent.cell)
        winner = jnp.argmax(last.profit >= jnp.max(last.profit) - gain)
        better = last.profit[winner] > best.profit[0] + gain
        best = jax.tree.map(lambda x, b: jnp.where(better, x[..., winner, None], b), last, best)
        return (best, last), None

    gain = 1e-9 * jnp.sum(stakes(own))  # rounding must not pick among equally good trials
    best = _Trials(jnp.full(1, -jnp.inf), held[..., None], award[..., None], start)
    last = jax.tree.map(lambda x: jnp.repeat(x, TRIALS, axis=-1), best)
    (best, _), _ = lax.scan(generation, (best, last), _plans(paths))
    return _plainest(game, rivals, only(terms, best.held), best, 1e3 * gain)


def _plainest(
    game: NetworkGame, rivals: NetworkStrategy, mine: Bidders, best: _Trials, slack: Array
) -> tuple[Move, Array]:
    """Where it costs nothing, bid the floor itself, and the value for what is won in full.

    The second leaves rivals no sliver to outbid, which would start a war of small steps.
    """
    cell = best.cell
    full = (best.award >= mine.max_mw - _STRICTLY) & (len(mine.value) == 1)
    at_floor = (cell.price <= mine.floor + TIE) & (mine.floor > SLIVER * mine.value)
    plain = jnp.full(full.shape, SLIVER)
    markups = [jnp.where(full, 1.0, plain * ~at_floor), jnp.where(full, 1.0, plain), plain]
    markup = jnp.concatenate(markups, axis=-1)
    three = jax.tree.map(lambda x: jnp.repeat(x, 3, axis=-1), mine)
    total = earnings(game, rivals, three, marked_up(mine, cell.price, markup), cell)[0]
    pick = jnp.argmax(total >= jnp.max(total) - slack)
    free = cell.limit[:, 0] >= 0
    blend = (cell.inverse[..., 0] * free * free[:, None]) @ game.use[cell.limit[:, 0]]
    return Move(best.held[..., 0], markup[..., pick], cell.price[:, 0], blend), total[pick]


def _plans(paths: int) -> tuple[np.ndarray, ...]:
    """For each generation: whether it is fresh, and the awards, bids and types that it tries.

    The first tries the corners of all or nothing on each path. In later fresh ones, half the trials
    outbid the present prices by ever more. That reaches the thin cells along the edge of what the
    grid can carry, which drawn awards miss. The draws are the same every time.
    """
    random, shape = np.random.default_rng(0), (GENERATIONS, paths, TRIALS)
    fresh = np.arange(GENERATIONS) % 2 == 0
    redrawn = random.random(shape) < min(0.5, 2.5 / paths)
    share = np.clip(2 * random.random(shape) - 0.5, 0, 1)
    flipped = random.random(shape) < min(0.5, 1.5 / paths)
    corners = min(2**paths, TRIALS)
    redrawn[0], flipped[0, :, :corners] = True, False
    digit = np.arange(paths)[:, None] % int(np.log2(TRIALS))
    share[0, :, :corners] = (np.arange(corners) >> digit) & 1
    redrawn[1:, :, 0] = flipped[1:, :, 0] = False
    redrawn[~fresh] = flipped[~fresh] = False
    markup, outbid = np.ones(shape), np.s_[2::2, :, TRIALS // 2 :]
    markup[outbid] = np.geomspace(1e-3, 1, TRIALS // 2, endpoint=False)
    redrawn[outbid], share[outbid], flipped[outbid] = True, 1.0, False
    return fresh, *(np.tile(x, (1, 2, 1)) for x in (redrawn, share, markup)), flipped


def profit_ceiling(
    game: NetworkGame, own: Bidders, vertex: TrialVertex, sales: Sales, solved: Array
) -> Array:
    """An exact bound on a player's profit, from the auction without it. No trial axis here.

    No price is ever under the floor. And if that auction's vertex stays strictly feasible whatever
    the player is awarded, no bid of the player's can change a price.
    """
    free, most = vertex.limit >= 0, own.max_mw[0]
    identity = jnp.eye(free.size)
    normals = jnp.where(free[:, None], game.use[vertex.limit], identity)
    sound = (
        solved
        & (jnp.max(jnp.abs(normals @ vertex.inverse - identity)) < 1e-9)
        & jnp.allclose(vertex.shadow @ normals, vertex.price, rtol=1e-9, atol=TIE)
        & jnp.all(vertex.shadow > -TIE)
    )
    extra = vertex.inverse * ~free  # MW sold for each MW awarded to the player
    theirs = extra - identity
    stays_marginal = (sales.sold + jnp.minimum(theirs, 0) @ most > sales.above + _STRICTLY) & (
        sales.sold + jnp.maximum(theirs, 0) @ most < sales.upto - _STRICTLY
    )
    stays_slack = (
        game.use @ sales.sold + jnp.maximum(game.use @ extra, 0) @ most < game.room - _STRICTLY
    )
    binds = jnp.any(jnp.arange(game.room.size)[:, None] == vertex.limit, axis=1)
    takes_prices = sound & jnp.all(stays_marginal | ~free) & jnp.all(stays_slack | binds)
    price = jnp.where(takes_prices, jnp.maximum(vertex.price, own.floor), own.floor)
    each = jnp.where(own.active, profit(own, most * (own.value > price), price), -jnp.inf)
    by_path = jnp.maximum(*jnp.split(each, 2, axis=-1))
    return jnp.sum(jnp.where(jnp.isneginf(by_path), 0.0, by_path))
