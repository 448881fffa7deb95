"""The market of the network design: from a forecast to bids, awards, profits and regrets."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.market.bidders import allowed_regret
from ftrjax.market.network import search
from ftrjax.market.network.game import (
    NetworkGame,
    Result,
    by_path,
    open_game,
    run_auction,
    stakes,
    truthful,
)
from ftrjax.market.network.types import NetworkLimits
from ftrjax.market.types import Equilibrium, Flag, Method, Numbers, check_method
from ftrjax.risk.types import Forecast
from ftrjax.status import Status

OFFERED = np.array([[True, False], [False, True], [True, True]])  # in each state, of each type


def solve_network(
    limits: NetworkLimits,
    forecast: Forecast,
    risk_aversion: Numbers,
    reserve_price: Numbers,
    capacity: Numbers,
    method: Method = "nash",
    sizes: Sizes | None = None,
) -> Equilibrium:
    """Search each scenario and state for an equilibrium.

    `risk_aversion` and `reserve_price` broadcast against [..., N, K], and `capacity` against the
    scenario axes. A player is `checked` only where an exact bound shows its regret to be small;
    `certify` settles the others. A scenario with a NaN has status NOT_CONVERGED and no bids.
    """
    check_method(method)
    terms = risk_aversion, reserve_price, capacity
    return _solve_network(limits, forecast, *terms, method, sizes or Sizes.current())


@partial(jax.jit, static_argnames="method")
def _solve_network(
    limits: NetworkLimits,
    forecast: Forecast,
    risk_aversion: Numbers,
    reserve_price: Numbers,
    capacity: Numbers,
    method: Method,
    sizes: Sizes,
) -> Equilibrium:
    spread, capacity = forecast.spread[..., None, :], jnp.asarray(capacity)[..., None, None]
    inputs = jnp.broadcast_arrays(spread, *forecast[1:], risk_aversion, reserve_price, capacity)
    *lead, players, paths = inputs[0].shape
    if not players * paths:
        return _no_market((*lead, 3, players, paths), method)
    table = jnp.stack(inputs, axis=-3, dtype=float).reshape(-1, len(inputs), players, paths)
    offered = OFFERED & (np.array([[True], [True], [False]]) | (method != "joint"))

    def state(numbers: Float[Array, "8 N K"], offered: Bool[Array, "2"]) -> Equilibrium:
        valid = jnp.all(jnp.isfinite(numbers)) & (numbers[-1, 0, 0] >= 0)
        spread, *rest, risk_aversion, reserve_price, capacity = jnp.where(valid, numbers, 0.0)
        forecast = Forecast(spread[0], *rest)
        game = open_game(limits, forecast, risk_aversion, reserve_price, capacity[0, 0], offered)
        if method == "nash":
            played = search.nash(game)
        else:
            bids = search.cartel(game) if method == "joint" else truthful(game.terms)
            played = search.evaluate(game, bids)
        return outcome(game, played, run_auction(game, played.strategy), valid, jnp.any(offered))

    # One game after another: most players need no search, and a batch would make them wait.
    def states(numbers: Float[Array, "8 N K"]) -> Equilibrium:
        return lax.map(partial(state, numbers), offered)

    # Games differ in length, so a CPU is quicker with one at a time.
    found = lax.map(states, table) if sizes.is_cpu else jax.vmap(states)(table)
    return jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), found)


def _no_market(shape: tuple[int, ...], method: Method) -> Equilibrium:
    """With nothing on sale, as in a grid without congestion, nobody has a regret."""
    flags, numbers, by_player = jnp.zeros(shape, bool), jnp.zeros(shape), jnp.zeros(shape[:-1])
    checked = jnp.ones(shape[:-1], bool).at[..., 2, :].set(method != "joint")
    status = jnp.full(shape[:-2], Status.OK, jnp.int32)
    fields = [flags, flags, *[numbers] * 8, by_player, by_player, checked, checked, status]
    return Equilibrium._make(fields)


def outcome(
    game: NetworkGame,
    played: search.Play,
    result: Result,
    valid: Flag | bool = True,
    contested: Flag | bool = True,
) -> Equilibrium:
    """One state of an `Equilibrium`: no bids unless `valid`, and no checks unless `contested`."""
    ok = valid & (result.status == Status.OK)
    held = played.strategy.held & ok
    terms = jax.tree.map(lambda x: by_path(x, held), game.terms)
    profit, stake = lax.stop_gradient(result.profit.sum(axis=-1)), stakes(game.terms)
    checked = ok & contested & (played.bound - profit <= allowed_regret(stake))
    regret = jnp.maximum(jnp.where(checked, played.bound, played.found) - profit, 0.0)
    return Equilibrium(
        active=terms.active,
        is_option=jnp.split(held, 2, axis=-1)[1],
        value=terms.value,
        floor=terms.floor,
        min_mw=terms.min_mw,
        max_mw=terms.max_mw,
        bid=by_path(played.strategy.bid, held),
        award_mw=jnp.where(terms.active, result.award_mw, 0.0),
        price=jnp.where(terms.active, result.price, 0.0),
        profit=jnp.where(terms.active, result.profit, 0.0),
        regret=jnp.where(ok, regret, 0.0),
        stake=jnp.where(ok, stake, 0.0),
        checked=checked,
        certified=checked,
        status=jnp.where(ok, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32),
    )
