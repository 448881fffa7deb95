"""One state of the network game, and its exact outcome for given bids.

Shapes: N players, K paths, R limits, and P = 2K products: each path as an obligation, then each
as an option.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Shaped

from ftrjax.arrays import Array
from ftrjax.market.bidders import Bidders, bidders, profit, stake
from ftrjax.market.network.ties import fill_in_order
from ftrjax.market.network.types import NetworkLimits
from ftrjax.market.types import Flag, Index, Number, Numbers
from ftrjax.risk.types import Forecast
from ftrjax.solver.qp import solve_qp
from ftrjax.solver.types import QP


class NetworkGame(NamedTuple):
    """The auction's limits, `use @ awards <= room`, and the players' terms."""

    use: Float[Array, "R P"]
    room: Float[Array, " R"]  # MW
    terms: Bidders  # each [N, P]; inactive for the products that the state leaves out


class NetworkBids(NamedTuple):
    """Every player's bids."""

    bid: Float[Array, "N P"]  # $/MWh
    held: Bool[Array, "N P"]  # the products bid for: at most one on each path


class Result(NamedTuple):
    """The auction's outcome, 0 where a player stays out."""

    award_mw: Float[Array, "N K"]
    price: Float[Array, "N K"]
    profit: Float[Array, "N K"]
    status: Index


def open_game(
    limits: NetworkLimits,
    forecast: Forecast,
    risk_aversion: Numbers,
    reserve_price: Numbers,
    capacity: Number,
    offered: Bool[Array, "2"],
) -> NetworkGame:
    """The game of one scenario, in which obligations and options are `offered` or not."""
    types = bidders(forecast, risk_aversion, reserve_price)
    types = tuple(only(terms, on) for terms, on in zip(types, offered, strict=True))
    terms = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *types)
    flows = limits.shift_factors
    use = jnp.hstack([flows, jnp.where(flows > 0, flows, 0.0)])
    return NetworkGame(
        use, capacity * limits.rating, terms._replace(min_mw=jnp.zeros(terms.value.shape))
    )


def only(terms: Bidders, kept: Bool[Array, "..."]) -> Bidders:
    """The terms where `kept`, and inactive elsewhere."""
    return jax.tree.map(lambda x: jnp.where(kept, x, jnp.zeros_like(x)), terms)


def by_path(values: Shaped[Array, "N P"], held: Bool[Array, "N P"]) -> Shaped[Array, "N K"]:
    """From products to paths, by the type that is held."""
    obligation, option = jnp.split(jnp.where(held, values, jnp.zeros_like(values)), 2, axis=-1)
    return obligation + option


def holding(
    active: Bool[Array, "N P *#trials"], wants_option: Bool[Array, "..."]
) -> Bool[Array, "N P *trials"]:
    """The products bid for. Where there is a choice, `wants_option` [N, K, ...] decides."""
    obligation, option = jnp.split(active, 2, axis=1)
    option &= wants_option | ~obligation
    return jnp.concatenate([obligation & ~option, option], axis=1)


def stakes(terms: Bidders) -> Float[Array, " N"]:
    """Each player's stake in $/h."""
    halves = zip(*(jnp.split(x, 2, axis=-1) for x in terms), strict=True)
    return stake(tuple(Bidders(*half) for half in halves)).sum(axis=-1)


def truthful(terms: Bidders, wants_option: Flag | bool = True) -> NetworkBids:
    """Everyone bids its value, for the type wanted where it has a choice."""
    held = holding(terms.active, jnp.asarray(wants_option))
    return NetworkBids(jnp.where(held, terms.value, 0.0), held)


def run_auction(game: NetworkGame, strategy: NetworkBids) -> Result:
    """Clear the bids with the Newton solver, by the rules for ties and for the lowest prices."""
    terms = jax.tree.map(lambda x: by_path(x, strategy.held), game.terms)
    players, paths = terms.value.shape
    product = (jnp.arange(paths) + paths * strategy.held[:, paths:]).ravel()
    use = game.use[:, product] * terms.active.ravel()
    bid, size = by_path(strategy.bid, strategy.held).ravel(), terms.max_mw.ravel()
    zero = jnp.zeros(size.shape)
    program = QP(zero, -bid, zero, size, use, jnp.full(len(use), -jnp.inf), game.room)
    solution = solve_qp(program, slots=2 * paths + 2)
    award = fill_in_order(product, bid, size, solution.x).reshape(players, paths)
    charge = (solution.row_dual @ use).reshape(players, paths)
    price = jnp.where(charge > terms.floor, charge, terms.floor)
    return Result(award, price, profit(terms, award, price), solution.status)
