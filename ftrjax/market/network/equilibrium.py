"""The market of the network design: from a forecast to bids, awards, profits and regrets.

Shapes: N players and K paths.
"""

from functools import partial
from typing import NamedTuple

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
    ClearedBids,
    NetworkGame,
    by_path,
    open_game,
    run_auction,
    stakes,
    truthful,
)
from ftrjax.market.network.types import NetworkLimits
from ftrjax.market.types import (
    CHOICE,
    STATES,
    Equilibrium,
    Flag,
    Method,
    Numbers,
    check_method,
    states_played,
)
from ftrjax.risk.types import Forecast
from ftrjax.status import Status

# For each state, whether obligations and whether options are on sale
OFFERED = np.array([[True, False], [False, True], [True, True]])


class _Inputs(NamedTuple):
    """The auctions' numbers, all broadcast to one shape so that they stack into one table."""

    spread: Float[Array, "*batch N K"]
    zeta: Float[Array, "*batch N K"]
    exposure: Float[Array, "*batch N K"]
    fcp: Float[Array, "*batch N K"]
    rcp: Float[Array, "*batch N K"]
    risk_aversion: Float[Array, "*batch N K"]
    reserve_price: Float[Array, "*batch N K"]
    capacity: Float[Array, "*batch N K"]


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
    sizes = sizes or Sizes.current()
    return _solve_network(limits, forecast, risk_aversion, reserve_price, capacity, method, sizes)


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
    in_order_of_inputs = jnp.broadcast_arrays(
        forecast.spread[..., None, :],
        forecast.zeta,
        forecast.exposure,
        forecast.fcp,
        forecast.rcp,
        risk_aversion,
        reserve_price,
        jnp.asarray(capacity)[..., None, None],
    )
    *scenario_axes, players, paths = in_order_of_inputs[0].shape
    if players == 0 or paths == 0:
        return _empty_market(tuple(scenario_axes), players, paths, method)
    tables = jnp.stack(in_order_of_inputs, axis=-3, dtype=float)
    tables = tables.reshape(-1, len(_Inputs._fields), players, paths)

    offered = OFFERED.copy()
    offered[states_played(method) :] = False

    # The states are played one after another: most players need no search, and in a batch they
    # would wait for those who do.
    def solve_scenario(table: Float[Array, "8 N K"]) -> Equilibrium:
        return lax.map(partial(_solve_state, limits, method, table), offered)

    # Games differ in length, so a CPU is also quicker with one scenario at a time.
    found = lax.map(solve_scenario, tables) if sizes.is_cpu else jax.vmap(solve_scenario)(tables)
    return jax.tree.map(lambda x: x.reshape(*scenario_axes, *x.shape[1:]), found)


def _solve_state(
    limits: NetworkLimits, method: Method, table: Float[Array, "8 N K"], offered: Bool[Array, "2"]
) -> Equilibrium:
    """One state of the scenario whose `_Inputs` are stacked in `table`."""
    is_valid = jnp.all(jnp.isfinite(table)) & (_Inputs._make(table).capacity[0, 0] >= 0)
    inputs = _Inputs._make(jnp.where(is_valid, table, 0.0))
    forecast = Forecast(
        spread=inputs.spread[0],
        zeta=inputs.zeta,
        exposure=inputs.exposure,
        fcp=inputs.fcp,
        rcp=inputs.rcp,
    )
    capacity = inputs.capacity[0, 0]
    game = open_game(
        limits, forecast, inputs.risk_aversion, inputs.reserve_price, capacity, offered
    )
    if method == "nash":
        played = search.nash(game)
    elif method == "joint":
        played = search.evaluate(game, search.cartel(game))
    else:
        played = search.evaluate(game, truthful(game.terms))
    cleared = run_auction(game, played.strategy)
    return outcome(game, played, cleared, is_valid, is_played=jnp.any(offered))


def outcome(
    game: NetworkGame,
    played: search.Play,
    cleared: ClearedBids,
    is_valid: Flag | bool = True,
    is_played: Flag | bool = True,
) -> Equilibrium:
    """One state of an `Equilibrium`: no bids unless it is valid, no checks unless it is played."""
    is_solved = is_valid & (cleared.status == Status.OK)
    held = played.strategy.held & is_solved
    _, is_option = jnp.split(held, 2, axis=-1)
    terms = jax.tree.map(lambda x: by_path(x, held), game.terms)

    # Only the bound can certify a player. Elsewhere the regret is the gain that the search found.
    profit = lax.stop_gradient(cleared.profit.sum(axis=-1))
    stake = stakes(game.terms)
    certified = is_solved & is_played & (played.bound - profit <= allowed_regret(stake))
    best_profit = jnp.where(certified, played.bound, played.found)
    regret = jnp.maximum(best_profit - profit, 0.0)
    return Equilibrium(
        active=terms.active,
        is_option=is_option,
        value=terms.value,
        floor=terms.floor,
        min_mw=terms.min_mw,
        max_mw=terms.max_mw,
        bid=by_path(played.strategy.bid, held),
        award_mw=jnp.where(terms.active, cleared.award_mw, 0.0),
        price=jnp.where(terms.active, cleared.price, 0.0),
        profit=jnp.where(terms.active, cleared.profit, 0.0),
        regret=jnp.where(is_solved, regret, 0.0),
        stake=jnp.where(is_solved, stake, 0.0),
        checked=certified,
        certified=certified,
        status=jnp.where(is_solved, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32),
    )


def _empty_market(
    scenario_axes: tuple[int, ...], players: int, paths: int, method: Method
) -> Equilibrium:
    """With nothing on sale, as in a grid without congestion, nobody has a regret."""
    by_state = (*scenario_axes, len(STATES))
    by_player = (*by_state, players)
    flags = jnp.zeros((*by_player, paths), bool)
    zeros = jnp.zeros((*by_player, paths))
    checked = jnp.ones(by_player, bool).at[..., CHOICE, :].set(method != "joint")
    return Equilibrium(
        active=flags,
        is_option=flags,
        value=zeros,
        floor=zeros,
        min_mw=zeros,
        max_mw=zeros,
        bid=zeros,
        award_mw=zeros,
        price=zeros,
        profit=zeros,
        regret=jnp.zeros(by_player),
        stake=jnp.zeros(by_player),
        checked=checked,
        certified=checked,
        status=jnp.full(by_state, Status.OK, jnp.int32),
    )
