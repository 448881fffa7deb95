"""An exact upper bound on a player's profit, which spares most players any search.

No price is under the player's floor, and that gives one bound. A tighter one holds for a price
taker: a player whose awards, whatever they are, leave the basis of the auction without it optimal.
The test for that is the right-hand-side ranging of linear programming.

Shapes: P products and R limits. The auction here is a single trial, with no axis of trials.
"""

import jax.numpy as jnp
from jaxtyping import Float

from ftrjax.arrays import Array
from ftrjax.market.bidders import TIE, Bidders, profit
from ftrjax.market.network.game import NetworkGame
from ftrjax.market.network.trial import ClearedTrials, TrialVertex
from ftrjax.market.types import Flag, Scalar

_SLACK_MW = 1e-7  # by which a strict inequality must hold
_ACCURACY = 1e-9  # of an inverse and of prices that many pivots have updated


def profit_bound(game: NetworkGame, own: Bidders, without: ClearedTrials) -> Scalar:
    """The most $/h that the player with the terms `own` [1, P] can earn against its rivals' bids.

    `without` is the auction of those bids alone.
    """
    vertex = without.vertex
    max_mw = own.max_mw[0]
    is_sound = without.is_optimal & _is_dual_feasible(game, vertex)
    takes_prices = is_sound & _stays_feasible(game, without, max_mw)
    price = jnp.where(takes_prices, jnp.maximum(vertex.price, own.floor), own.floor)

    # At fixed prices the best award is all or nothing, of the better type on each path.
    award_mw = max_mw * (own.value > price)
    by_product = jnp.where(own.active, profit(own, award_mw, price), -jnp.inf)
    as_obligation, as_option = jnp.split(by_product, 2, axis=-1)
    by_path = jnp.maximum(as_obligation, as_option)
    return jnp.sum(jnp.where(jnp.isneginf(by_path), 0.0, by_path))


def _is_dual_feasible(game: NetworkGame, vertex: TrialVertex) -> Flag:
    """Check the basis afresh, since a certificate must not rest on accumulated rounding."""
    identity = jnp.eye(vertex.limit.size)
    normals = jnp.where(vertex.holds_limit[:, None], game.use[vertex.limit], identity)
    is_inverse = jnp.max(jnp.abs(normals @ vertex.inverse - identity)) < _ACCURACY
    is_priced = jnp.allclose(vertex.shadow_price @ normals, vertex.price, rtol=_ACCURACY, atol=TIE)
    return is_inverse & is_priced & jnp.all(vertex.shadow_price > -TIE)


def _stays_feasible(game: NetworkGame, without: ClearedTrials, max_mw: Float[Array, " P"]) -> Flag:
    """Whether the basis stays strictly feasible for all of the player's awards up to `max_mw`."""
    vertex = without.vertex
    sales = without.sales
    # These give the change in the MW of each product, for each MW awarded to the player.
    change_of_total = vertex.inverse * ~vertex.holds_limit
    change_of_rivals = change_of_total - jnp.eye(max_mw.size)

    least_sold = sales.sold + jnp.minimum(change_of_rivals, 0) @ max_mw
    most_sold = sales.sold + jnp.maximum(change_of_rivals, 0) @ max_mw
    stays_marginal = (least_sold > sales.above + _SLACK_MW) & (most_sold < sales.upto - _SLACK_MW)

    most_use = game.use @ sales.sold + jnp.maximum(game.use @ change_of_total, 0) @ max_mw
    stays_slack = most_use < game.room - _SLACK_MW
    binds = jnp.any(jnp.arange(game.room.size)[:, None] == vertex.limit, axis=1)
    return jnp.all(stays_marginal | ~vertex.holds_limit) & jnp.all(stays_slack | binds)
