"""Look for a player's best response in the network auction, by an evolutionary search.

As a function of one player's awards, the auction is a parametric linear program: prices are
constant within each critical region. A trial picks awards and finds their region's prices. Bidding
just over those prices then makes the operator pick the region's most profitable awards. The search
only samples the regions, so it proposes bids and certifies nothing.

Shapes: N players, G bidders who move as one, P products, C trials, J bids for each product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.market.bidders import TIE, Bidders, profit
from ftrjax.market.network.game import (
    NetworkBids,
    NetworkGame,
    products_held,
    restricted_to,
    stakes,
)
from ftrjax.market.network.mutations import TRIALS, Mutations, schedule
from ftrjax.market.network.trial import ClearedTrials, TrialVertex, awards, clear_trials
from ftrjax.market.types import Index, Scalar

# The share of value less price that a bid adds to the price. It costs a twentieth of the regret
# allowed, yet is wide enough for the solver to resolve.
MARKUP = 5e-5

_WITHHELD = 1e-5  # the share of an award that is given up to reach the adjacent critical region
_FILLED_MW = 1e-7  # an award this close to `max_mw` is won in full
_SAME_PROFIT = 1e-9  # of the stake; rounding must not pick among equally good trials
_SIMPLICITY = 1e3  # how many times that much simpler bids may cost


class Move(NamedTuple):
    """A player's new bids, as markups on prices, so that they follow the bids that set those."""

    held: Bool[Array, "*log G P"]
    markup: Float[Array, "*log G P"]  # the share of the way from the price to the value that is bid
    level: Float[Array, "*log P"]  # the bid, value or floor that prices each marginal product
    blend: Float[Array, "*log P P"]  # all prices are `level @ blend`


class Earnings(NamedTuple):
    """What the bidders who move get from each trial."""

    profit: Float[Array, " C"]  # $/h; -inf where the trial was not solved
    award_mw: Float[Array, "G P C"]
    cleared: ClearedTrials


class _Trials(NamedTuple):
    """Members of the search's population."""

    profit: Float[Array, " C"]  # $/h
    held: Bool[Array, "G P C"]
    award_mw: Float[Array, "G P C"]
    region: TrialVertex  # the critical region whose prices are marked up


class _Population(NamedTuple):
    """The state of the search between two generations."""

    best: _Trials  # the single best so far
    last: _Trials  # the whole of the last generation


def marked_up(
    own: Bidders, price: Float[Array, " *#shape"], markup: Float[Array, " *#shape"] | float
) -> Float[Array, "..."]:
    """bid = base + markup * (value - base), where base = max(price, floor); at most the value."""
    base = jnp.where(price > own.floor + TIE, price, own.floor)
    is_under_value = (base < own.value - TIE) & (markup < 1)
    return jnp.where(is_under_value, base + markup * (own.value - base), own.value)


def bids_of(move: Move, own: Bidders, rivals: NetworkBids) -> Float[Array, "G P"]:
    """The move's bids, differentiable in the player's terms and in its rivals' bids."""
    candidates = jnp.concatenate([rivals.bid, own.value, own.floor])
    is_present = jnp.concatenate([rivals.held, move.held, move.held])
    sets_level = is_present & (jnp.abs(candidates - move.level) <= 2 * TIE)

    # The drift is 0, but gives each level the mean derivative of the numbers that it equals.
    drift = jnp.sum(sets_level * (candidates - lax.stop_gradient(candidates)), axis=0)
    level = move.level + drift / jnp.maximum(jnp.sum(sets_level, axis=0), 1)
    bid = marked_up(own, level @ move.blend, move.markup)
    return jnp.where(move.held, bid, 0.0)


def earnings(
    game: NetworkGame,
    rivals: NetworkBids,
    own: Bidders,
    bid: Float[Array, "G P #C"],
    start: TrialVertex,
) -> Earnings:
    """Clear each trial's `bid` against the rivals'. `own` holds each trial's terms [G, P, C]."""
    cleared = _clear_with_rivals(game, rivals, bid, own.max_mw, start)
    award_mw = awards(bid, own.max_mw, cleared)
    price = jnp.maximum(cleared.vertex.price, own.floor)
    total = jnp.sum(profit(own, award_mw, price), axis=(0, 1))
    return Earnings(
        profit=jnp.where(cleared.is_optimal, total, -jnp.inf), award_mw=award_mw, cleared=cleared
    )


def respond(
    game: NetworkGame,
    rivals: NetworkBids,
    own: Bidders,
    held: Bool[Array, "G P"],
    award_mw: Float[Array, "G P"],
    start: TrialVertex,
) -> tuple[Move, Scalar]:
    """The best move found from the present `held` and `award_mw`, and its profit in $/h."""
    terms = jax.tree.map(lambda x: x[..., None], own)  # with an axis for the trials
    noise = _SAME_PROFIT * jnp.sum(stakes(own))

    def evolve(population: _Population, mutations: Mutations) -> tuple[_Population, None]:
        parents = jax.tree.map(
            lambda best, last: jnp.where(mutations.from_best, best, last),
            population.best,
            population.last,
        )
        children = _offspring(game, rivals, terms, parents, mutations)
        return _Population(best=_fittest(population.best, children, noise), last=children), None

    present = _Trials(
        profit=jnp.full(1, -jnp.inf),
        held=held[..., None],
        award_mw=award_mw[..., None],
        region=start,
    )
    copies = jax.tree.map(lambda x: jnp.repeat(x, TRIALS, axis=-1), present)
    paths = held.shape[1] // 2
    population, _ = lax.scan(evolve, _Population(best=present, last=copies), schedule(paths))
    best = population.best
    return _simplest_move(game, rivals, restricted_to(terms, best.held), best, _SIMPLICITY * noise)


def _clear_with_rivals(
    game: NetworkGame,
    rivals: NetworkBids,
    bid: Float[Array, "#J P #C"],
    size: Float[Array, "J P C"],
    start: TrialVertex,
) -> ClearedTrials:
    """Clear the rivals' bids together with each trial's `bid` for `size` MW."""
    trials = size.shape[-1]

    def joined(theirs: Float[Array, "N P"], ours: Float[Array, "#J P #C"]) -> Float[Array, "_ P _"]:
        theirs = jnp.broadcast_to(theirs[..., None], (*theirs.shape, trials))
        return jnp.concatenate([theirs, jnp.broadcast_to(ours, size.shape)])

    rivals_size = game.terms.max_mw * rivals.held
    return clear_trials(game, joined(rivals.bid, bid), joined(rivals_size, size), start)


def _offspring(
    game: NetworkGame, rivals: NetworkBids, terms: Bidders, parents: _Trials, mutations: Mutations
) -> _Trials:
    """Mutate each parent's types and awards, and find what the region of those awards earns."""
    paths = parents.held.shape[1] // 2
    held = products_held(terms.active, parents.held[:, paths:] ^ mutations.is_flipped)
    own = restricted_to(terms, held)

    # A path keeps its award if it changes type, less a little to step into the adjacent region.
    award_by_path = sum(jnp.split(parents.award_mw, 2, axis=1))
    inherited = jnp.tile(award_by_path, (1, 2, 1))
    inherited = jnp.maximum(inherited - _WITHHELD * (inherited + terms.spare), 0.0)
    wanted = held * jnp.where(mutations.is_redrawn, mutations.share * terms.max_mw, inherited)

    # A bid of two steps finds the region: high for the MW wanted, and the floor for the rest.
    high = marked_up(terms, parents.region.price, mutations.markup)
    bid = jnp.concatenate([high, jnp.broadcast_to(terms.floor, high.shape)])
    size = jnp.concatenate([wanted, own.max_mw - wanted])
    located = _clear_with_rivals(game, rivals, bid, size, parents.region)

    region = located.vertex
    earned = earnings(game, rivals, own, marked_up(own, region.price, MARKUP), region)
    return _Trials(
        profit=jnp.where(located.is_optimal, earned.profit, -jnp.inf),
        held=held,
        award_mw=earned.award_mw,
        region=region,
    )


def _fittest(best: _Trials, children: _Trials, noise: Scalar) -> _Trials:
    """The first of the best children if it beats `best` by more than `noise`, or else `best`."""
    winner = _first_near_best(children.profit, noise)
    is_better = children.profit[winner] > best.profit[0] + noise
    return jax.tree.map(
        lambda new, old: jnp.where(is_better, new[..., winner, None], old), children, best
    )


def _first_near_best(profits: Float[Array, " C"], slack: Scalar) -> Index:
    return jnp.argmax(profits >= jnp.max(profits) - slack)


def _simplest_move(
    game: NetworkGame, rivals: NetworkBids, own: Bidders, best: _Trials, slack: Scalar
) -> tuple[Move, Scalar]:
    """The best trial as a move, with the simplest bids that cost at most `slack` $/h.

    It prefers to bid the floor itself, and the value for what is won in full. The value leaves
    rivals no small markup to outbid, which would start a long run of tiny moves.
    """
    region = best.region
    has_rivals = len(own.value) == 1  # a cartel has none to discourage
    is_filled = (best.award_mw >= own.max_mw - _FILLED_MW) & has_rivals
    pays_floor = (region.price <= own.floor + TIE) & (own.floor > MARKUP * own.value)

    small_markups = jnp.full(is_filled.shape, MARKUP)
    with_values = jnp.where(is_filled, 1.0, small_markups)
    with_values_and_floors = jnp.where(is_filled, 1.0, small_markups * ~pays_floor)
    simplest_first = [with_values_and_floors, with_values, small_markups]

    markup = jnp.concatenate(simplest_first, axis=-1)
    repeated = jax.tree.map(lambda x: jnp.repeat(x, len(simplest_first), axis=-1), own)
    earned = earnings(game, rivals, repeated, marked_up(own, region.price, markup), region)
    chosen = _first_near_best(earned.profit, slack)

    # The marginal products' prices give the shadow prices, and those give every product's price.
    limit = region.limit[:, 0]
    is_marginal = limit >= 0
    to_shadow_prices = region.inverse[..., 0] * is_marginal * is_marginal[:, None]
    move = Move(
        held=best.held[..., 0],
        markup=markup[..., chosen],
        level=region.price[:, 0],
        blend=to_shadow_prices @ game.use[limit],
    )
    return move, earned.profit[chosen]
