"""Look for a player's best response, and bound what any response can earn.

As a function of one player's awards, the auction is a parametric linear program: prices are
constant within each critical region. A trial picks awards and finds their region's prices. Bidding
just over those prices then makes the operator pick the region's most profitable awards. An
evolutionary search samples the regions, so it proposes bids and certifies nothing.

Shapes: G bidders who move as one, P products, C trials, J bids for each product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Shaped

from ftrjax.arrays import Array
from ftrjax.market.bidders import TIE, Bidders, profit
from ftrjax.market.network.game import NetworkBids, NetworkGame, holding, only, stakes
from ftrjax.market.network.trial import Sales, TrialVertex, awards, clear_trials
from ftrjax.market.types import Flag, Scalar

MARKUP = 5e-5  # of value less price: a twentieth of the regret allowed, yet the solver resolves it
TRIALS = 32
GENERATIONS = 8
_WITHHELD = 1e-5  # share of an award given up, to reach the adjacent critical region
_SLACK_MW = 1e-7  # by which a strict inequality must hold


class Move(NamedTuple):
    """A player's new bids, as markups on prices, so that they follow the bids setting those."""

    held: Bool[Array, "*log G P"]
    markup: Float[Array, "*log G P"]  # share of the way from the price to the value that is bid
    level: Float[Array, "*log P"]  # the bid, value or floor that prices each marginal product
    blend: Float[Array, "*log P P"]  # all prices are `level @ blend`


class _Trials(NamedTuple):
    profit: Float[Array, " C"]
    held: Bool[Array, "G P C"]
    award: Float[Array, "G P C"]
    region: TrialVertex


def bids_of(move: Move, own: Bidders, rivals: NetworkBids) -> Float[Array, "G P"]:
    """The move's bids, differentiable in the player's terms and in its rivals' bids."""
    levels = jnp.concatenate([rivals.bid, own.value, own.floor])
    sets = jnp.concatenate([rivals.held, move.held, move.held])
    sets &= jnp.abs(levels - move.level) <= 2 * TIE
    drift = jnp.sum(sets * (levels - lax.stop_gradient(levels)), axis=0)
    price = (move.level + drift / jnp.maximum(jnp.sum(sets, axis=0), 1)) @ move.blend
    return jnp.where(move.held, marked_up(own, price, move.markup), 0.0)


def marked_up(
    own: Bidders, price: Float[Array, " *#shape"], markup: Float[Array, " *#shape"] | float
) -> Float[Array, "..."]:
    """bid = base + markup * (value - base), where base = max(price, floor); at most the value."""
    price = jnp.where(price > own.floor + TIE, price, own.floor)
    return jnp.where(
        (price < own.value - TIE) & (markup < 1), price + markup * (own.value - price), own.value
    )


def try_bids(
    game: NetworkGame,
    rivals: NetworkBids,
    bid: Float[Array, "#J P #C"],
    size: Float[Array, "J P C"],
    start: TrialVertex,
) -> tuple[TrialVertex, Sales, Bool[Array, " C"]]:
    """Clear the rivals' bids together with each trial's `bid` for `size` MW."""

    def beside(theirs: Float[Array, "N P"], ours: Float[Array, "#J P #C"]) -> Float[Array, "_ P _"]:
        theirs = jnp.broadcast_to(theirs[..., None], (*theirs.shape, size.shape[-1]))
        return jnp.concatenate([theirs, jnp.broadcast_to(ours, size.shape)])

    demand = game.terms.max_mw * rivals.held
    return clear_trials(game, beside(rivals.bid, bid), beside(demand, size), start)


def earnings(
    game: NetworkGame,
    rivals: NetworkBids,
    own: Bidders,
    bid: Float[Array, "G P #C"],
    start: TrialVertex,
) -> tuple[Float[Array, " C"], Float[Array, "G P C"], TrialVertex, Sales]:
    """Each trial's profit in $/h, or -inf if it failed, with its awards and its clearing."""
    vertex, sales, solved = try_bids(game, rivals, bid, own.max_mw, start)
    award = awards(bid, own.max_mw, vertex, sales)
    total = jnp.sum(profit(own, award, jnp.maximum(vertex.price, own.floor)), axis=(0, 1))
    return jnp.where(solved, total, -jnp.inf), award, vertex, sales


def respond(
    game: NetworkGame,
    rivals: NetworkBids,
    own: Bidders,
    held: Bool[Array, "G P"],
    award: Float[Array, "G P"],
    start: TrialVertex,
) -> tuple[Move, Scalar]:
    """The best move found from the present `held` and `award`, and its profit in $/h."""
    paths = held.shape[1] // 2
    terms = jax.tree.map(lambda x: x[..., None], own)

    def attempt(
        held: Bool[Array, "G P C"],
        wanted: Float[Array, "G P C"],
        top: Float[Array, "G P C"],
        start: TrialVertex,
    ) -> _Trials:
        mine = only(terms, held)
        size = jnp.concatenate([wanted, mine.max_mw - wanted])
        bid = jnp.concatenate([top, jnp.broadcast_to(terms.floor, top.shape)])
        region, _, solved = try_bids(game, rivals, bid, size, start)
        total, award, _, _ = earnings(
            game, rivals, mine, marked_up(mine, region.price, MARKUP), region
        )
        return _Trials(jnp.where(solved, total, -jnp.inf), held, award, region)

    def generation(state: tuple[_Trials, _Trials], plan: tuple) -> tuple[tuple, None]:
        """Mutate the best trial so far, or move each of the last ones to an adjacent region."""
        best, last = state
        from_best, redrawn, share, markup, flipped = plan
        parent = jax.tree.map(lambda b, x: jnp.where(from_best, b, x), best, last)
        held = holding(terms.active, parent.held[:, paths:] ^ flipped)
        kept = jnp.tile(sum(jnp.split(parent.award, 2, axis=1)), (1, 2, 1))
        kept = jnp.maximum(kept - _WITHHELD * (kept + terms.spare), 0.0)
        wanted = held * jnp.where(redrawn, share * terms.max_mw, kept)
        last = attempt(held, wanted, marked_up(terms, parent.region.price, markup), parent.region)
        winner = jnp.argmax(last.profit >= jnp.max(last.profit) - gain)
        better = last.profit[winner] > best.profit[0] + gain
        best = jax.tree.map(lambda x, b: jnp.where(better, x[..., winner, None], b), last, best)
        return (best, last), None

    gain = 1e-9 * jnp.sum(stakes(own))  # rounding must not pick among equally good trials
    best = _Trials(jnp.full(1, -jnp.inf), held[..., None], award[..., None], start)
    last = jax.tree.map(lambda x: jnp.repeat(x, TRIALS, axis=-1), best)
    (best, _), _ = lax.scan(generation, (best, last), _plans(paths))
    return _simplest_move(game, rivals, only(terms, best.held), best, 1e3 * gain)


def _simplest_move(
    game: NetworkGame, rivals: NetworkBids, mine: Bidders, best: _Trials, slack: Scalar
) -> tuple[Move, Scalar]:
    """The best trial as a move, with the simplest bids that cost at most `slack` $/h.

    It prefers to bid the floor itself, and the value for what is won in full. The value leaves
    rivals no small markup to outbid, which would start a long run of tiny moves.
    """
    region = best.region
    full = (best.award >= mine.max_mw - _SLACK_MW) & (len(mine.value) == 1)
    at_floor = (region.price <= mine.floor + TIE) & (mine.floor > MARKUP * mine.value)
    plain = jnp.full(full.shape, MARKUP)
    markups = [jnp.where(full, 1.0, plain * ~at_floor), jnp.where(full, 1.0, plain), plain]
    markup = jnp.concatenate(markups, axis=-1)
    three = jax.tree.map(lambda x: jnp.repeat(x, 3, axis=-1), mine)
    total = earnings(game, rivals, three, marked_up(mine, region.price, markup), region)[0]
    pick = jnp.argmax(total >= jnp.max(total) - slack)
    free = region.limit[:, 0] >= 0
    blend = (region.inverse[..., 0] * free * free[:, None]) @ game.use[region.limit[:, 0]]
    return Move(best.held[..., 0], markup[..., pick], region.price[:, 0], blend), total[pick]


def _plans(paths: int) -> tuple[Shaped[Array, "generations ..."], ...]:
    """The mutations of each generation: whether of the best trial, and of awards, bids and types.

    The first generation tries all or nothing on each path. In later ones that start from the best
    trial, half the trials outbid the present prices by ever more. That reaches the thin regions at
    the edge of what the grid can carry, which random awards miss. The seed is fixed.
    """
    random, shape = np.random.default_rng(0), (GENERATIONS, paths, TRIALS)
    from_best = np.arange(GENERATIONS) % 2 == 0
    redrawn = random.random(shape) < min(0.5, 2.5 / paths)
    share = np.clip(2 * random.random(shape) - 0.5, 0, 1)
    flipped = random.random(shape) < min(0.5, 1.5 / paths)
    corners = min(2**paths, TRIALS)
    redrawn[0], flipped[0, :, :corners] = True, False
    digit = np.arange(paths)[:, None] % int(np.log2(TRIALS))
    share[0, :, :corners] = (np.arange(corners) >> digit) & 1
    redrawn[1:, :, 0] = flipped[1:, :, 0] = False
    redrawn[~from_best] = flipped[~from_best] = False
    markup, outbid = np.ones(shape), np.s_[2::2, :, TRIALS // 2 :]
    markup[outbid] = np.geomspace(1e-3, 1, TRIALS // 2, endpoint=False)
    redrawn[outbid], share[outbid], flipped[outbid] = True, 1.0, False
    return from_best, *(np.tile(x, (1, 2, 1)) for x in (redrawn, share, markup)), flipped


def profit_bound(
    game: NetworkGame, own: Bidders, vertex: TrialVertex, sales: Sales, solved: Flag
) -> Scalar:
    """An exact upper bound on a player's profit in $/h, from the auction cleared without it.

    No price is under the floor, which gives one bound. If that auction's vertex stays strictly
    feasible whatever the player is awarded, it is a price taker, which gives a tighter one.
    `vertex` and `sales` have no axis of trials here.
    """
    free, most = vertex.limit >= 0, own.max_mw[0]
    identity = jnp.eye(free.size)
    normals = jnp.where(free[:, None], game.use[vertex.limit], identity)
    valid = (
        solved
        & (jnp.max(jnp.abs(normals @ vertex.inverse - identity)) < 1e-9)
        & jnp.allclose(vertex.shadow @ normals, vertex.price, rtol=1e-9, atol=TIE)
        & jnp.all(vertex.shadow > -TIE)
    )
    extra = vertex.inverse * ~free  # MW sold for each MW awarded to the player
    theirs = extra - identity
    stays_marginal = (sales.sold + jnp.minimum(theirs, 0) @ most > sales.above + _SLACK_MW) & (
        sales.sold + jnp.maximum(theirs, 0) @ most < sales.upto - _SLACK_MW
    )
    stays_slack = (
        game.use @ sales.sold + jnp.maximum(game.use @ extra, 0) @ most < game.room - _SLACK_MW
    )
    binds = jnp.any(jnp.arange(game.room.size)[:, None] == vertex.limit, axis=1)
    takes_prices = valid & jnp.all(stays_marginal | ~free) & jnp.all(stays_slack | binds)
    price = jnp.where(takes_prices, jnp.maximum(vertex.price, own.floor), own.floor)
    each = jnp.where(own.active, profit(own, most * (own.value > price), price), -jnp.inf)
    by_path = jnp.maximum(*jnp.split(each, 2, axis=-1))
    return jnp.sum(jnp.where(jnp.isneginf(by_path), 0.0, by_path))
