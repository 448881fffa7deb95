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
from ftrjax.market.types import OBLIGATION, OPTION, Flag, Index, Number, Numbers
from ftrjax.risk.types import Forecast
from ftrjax.solver.qp import solve_qp
from ftrjax.solver.types import QP

_SPARE_SLOTS = 2  # for binding limits, beyond the one for each product that a vertex can need


class NetworkGame(NamedTuple):
    """The auction's limits, `use @ awards <= room`, and the players' terms."""

    use: Float[Array, "R P"]
    room: Float[Array, " R"]  # MW
    terms: Bidders  # each [N, P]; inactive for the products that the state leaves out


class NetworkBids(NamedTuple):
    """Every player's bids."""

    bid: Float[Array, "N P"]  # $/MWh
    held: Bool[Array, "N P"]  # the products bid for: at most one on each path


class ClearedBids(NamedTuple):
    """What the auction gives each player on each path, or 0 where the player stays out."""

    award_mw: Float[Array, "N K"]
    price: Float[Array, "N K"]  # $/MWh
    profit: Float[Array, "N K"]  # $/h
    status: Index


def open_game(
    limits: NetworkLimits,
    forecast: Forecast,
    risk_aversion: Numbers,
    reserve_price: Numbers,
    capacity: Number,
    offered: Bool[Array, "2"],
) -> NetworkGame:
    """The game of one scenario, in which obligations and options are each `offered` or not."""
    obligation, option = bidders(forecast, risk_aversion, reserve_price)
    offers_obligations, offers_options = offered
    terms = jax.tree.map(
        lambda first, second: jnp.concatenate([first, second], axis=-1),
        restricted_to(obligation, offers_obligations),
        restricted_to(option, offers_options),
    )
    # An option need not be exercised, so its counterflow frees no room.
    flows = limits.shift_factors
    option_flows = jnp.where(flows > 0, flows, 0.0)
    return NetworkGame(
        use=jnp.hstack([flows, option_flows]),
        room=capacity * limits.rating,
        terms=terms._replace(min_mw=jnp.zeros(terms.value.shape)),  # the grid guarantees no award
    )


def restricted_to(terms: Bidders, kept: Bool[Array, "..."]) -> Bidders:
    """The terms where `kept` holds, and inactive ones elsewhere."""
    return jax.tree.map(lambda x: jnp.where(kept, x, jnp.zeros_like(x)), terms)


def by_path(values: Shaped[Array, "N P"], held: Bool[Array, "N P"]) -> Shaped[Array, "N K"]:
    """From products to paths: on each path, the value for the type that is held."""
    held_values = jnp.where(held, values, jnp.zeros_like(values))
    obligation, option = jnp.split(held_values, 2, axis=-1)
    return obligation + option


def products_held(
    active: Bool[Array, "N P *#trials"], wants_option: Bool[Array, "..."]
) -> Bool[Array, "N P *trials"]:
    """The products bid for. Where there is a choice, `wants_option` [N, K, ...] decides."""
    may_hold_obligation, may_hold_option = jnp.split(active, 2, axis=1)
    holds_option = may_hold_option & (wants_option | ~may_hold_obligation)
    holds_obligation = may_hold_obligation & ~holds_option
    return jnp.concatenate([holds_obligation, holds_option], axis=1)


def stakes(terms: Bidders) -> Float[Array, " N"]:
    """Each player's stake in $/h."""
    obligation = jax.tree.map(lambda x: jnp.split(x, 2, axis=-1)[OBLIGATION], terms)
    option = jax.tree.map(lambda x: jnp.split(x, 2, axis=-1)[OPTION], terms)
    return stake((obligation, option)).sum(axis=-1)


def truthful(terms: Bidders, wants_option: Flag | bool = True) -> NetworkBids:
    """Everyone bids its value, for the type wanted where it has a choice."""
    held = products_held(terms.active, jnp.asarray(wants_option))
    return NetworkBids(bid=jnp.where(held, terms.value, 0.0), held=held)


def run_auction(game: NetworkGame, strategy: NetworkBids) -> ClearedBids:
    """Clear the bids as one linear program, by the rules for ties and for the lowest prices."""
    terms = jax.tree.map(lambda x: by_path(x, strategy.held), game.terms)
    players, paths = terms.value.shape

    # The program has a variable for each player's award on each path.
    is_option = strategy.held[:, paths:]
    product = (jnp.arange(paths) + paths * is_option).ravel()
    use = game.use[:, product] * terms.active.ravel()
    bid = by_path(strategy.bid, strategy.held).ravel()
    max_mw = terms.max_mw.ravel()
    zeros = jnp.zeros(max_mw.shape)
    program = QP(
        curvature=zeros,
        cost=-bid,
        lower=zeros,
        upper=max_mw,
        matrix=use,
        row_lower=jnp.full(len(use), -jnp.inf),
        row_upper=game.room,
    )
    solution = solve_qp(program, slots=2 * paths + _SPARE_SLOTS)

    award_mw = fill_in_order(product, bid, max_mw, solution.x).reshape(players, paths)
    cost_of_use = (solution.row_dual @ use).reshape(players, paths)
    price = jnp.where(cost_of_use > terms.floor, cost_of_use, terms.floor)
    return ClearedBids(
        award_mw=award_mw,
        price=price,
        profit=profit(terms, award_mw, price),
        status=solution.status,
    )
