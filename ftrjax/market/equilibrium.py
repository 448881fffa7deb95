"""The market of the path design: from a forecast to bids, awards, profits and certificates."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Shaped

from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.market.auction import clear, marginal_bid
from ftrjax.market.bidders import allowed_regret, bidders, held, profit, stake
from ftrjax.market.game import PathBids, PathGame, anchored_bids, at_value, set_up
from ftrjax.market.joint import joint
from ftrjax.market.responses import review
from ftrjax.market.search import Candidate, nash
from ftrjax.market.types import Equilibrium, Method, Numbers, check_method
from ftrjax.risk.types import Forecast
from ftrjax.status import Status


def solve_paths(
    forecast: Forecast,
    risk_aversion: Numbers,
    reserve_price: Numbers,
    capacity_mw: Numbers,
    method: Method = "nash",
    sizes: Sizes | None = None,
) -> Equilibrium:
    """Solve every scenario, state and path as a game of its own, and certify each player.

    `risk_aversion` and `reserve_price` broadcast against [..., N, K], and `capacity_mw` against
    [..., K]. A scenario with a NaN has status NOT_CONVERGED, no bids and no certificate. Under
    `joint` there is no `choice` state: nobody is active or checked there. Regrets carry no
    derivative.
    """
    check_method(method)
    by_path = [jnp.atleast_1d(x)[..., None, :] for x in (forecast.spread, capacity_mw)]
    inputs = [
        jnp.asarray(x, float) for x in (*by_path, *forecast[1:], risk_aversion, reserve_price)
    ]
    return _solve(inputs, method, sizes or Sizes.current())


@functools.partial(jax.jit, static_argnames="method")
def _solve(inputs: list[Float[Array, "..."]], method: Method, sizes: Sizes) -> Equilibrium:
    """`solve_paths`, on arrays laid out [state, player, path * scenario]: the long axis last."""
    *lead, players, paths = shape = jnp.broadcast_shapes(*(x.shape for x in inputs))
    scenarios = math.prod(lead)
    spread, capacity, *others = (
        jnp.moveaxis(
            jnp.broadcast_to(x, (*lead, rows, paths)).reshape(scenarios, rows, paths), 0, 2
        )
        for x, rows in zip(inputs, [1, 1] + [players] * 6, strict=True)
    )
    valid = jnp.all(jnp.isfinite(spread + sum(others)) & (capacity >= 0), axis=(0, 1))
    spread, capacity, *others = (
        jnp.where(valid, x, 0.0).reshape(len(x), paths * scenarios)
        for x in (spread, capacity, *others)
    )
    types = bidders(Forecast(spread[0], *others[:4]), *others[4:])
    states = 2 if method == "joint" else 3
    game = set_up(types, capacity, jnp.arange(states)[:, None, None])

    def unfold(x: Shaped[Array, "S rows C"]) -> Shaped[Array, "S rows K scenarios"]:
        return x.reshape(*x.shape[:2], paths, scenarios)

    fixed, ok = stop_gradient(game), jnp.broadcast_to(valid, (states, scenarios))
    if method == "truthful" or 0 in shape:
        found = _evaluate(fixed, at_value(fixed, fixed.types[1].active))
    elif method == "joint":
        strategy, solved = joint(fixed)
        found, ok = _evaluate(fixed, strategy), ok & jnp.all(unfold(solved), axis=(1, 2))
    else:
        found = nash(*stop_gradient((types, capacity)), sizes)

    def finish(x: Shaped[Array, "S ... scenarios"]) -> Shaped[Array, "..."]:
        x = jnp.pad(x, [(0, 3 - states)] + [(0, 0)] * (x.ndim - 1))
        return jnp.moveaxis(x, -1, 0).reshape(*lead, *x.shape[:-1])

    fields = _outcome(game, found, ok, unfold)
    return Equilibrium._make(finish(fields[name]) for name in Equilibrium._fields)


def _evaluate(game: PathGame, strategy: PathBids) -> Candidate:
    """The regrets and the marginal bid at given bids.

    The marginal bid is found by its own loop, so XLA drops the regrets if only prices are used.
    """
    return Candidate(strategy, review(game, strategy).regret, marginal_bid(game.book, strategy.bid))


def _outcome(
    game: PathGame, found: Candidate, ok: Bool[Array, "S scenarios"], unfold: Callable
) -> dict[str, Shaped[Array, "S ... scenarios"]]:
    """The fields of the `Equilibrium` at the bids found: differentiable, with scenarios last."""
    terms = held(game.types, found.strategy.is_option)
    bid = anchored_bids(game, found.strategy)
    award_mw, price = clear(game.book, bid, terms.floor, found.margin)
    price = jnp.where(terms.active, price, 0.0)
    by_bid = {
        "active": terms.active,
        "is_option": found.strategy.is_option,
        "value": terms.value,
        "floor": terms.floor,
        "min_mw": terms.min_mw,
        "max_mw": terms.max_mw,
        "bid": bid,
        "award_mw": award_mw,
        "price": price,
        "profit": profit(terms, award_mw, price),
    }
    regret, at_stake = (unfold(x).sum(axis=2) for x in (found.regret, stake(game.types)))
    checked = jnp.broadcast_to(ok[:, None], regret.shape)
    return dict(
        **jax.tree.map(unfold, by_bid),
        regret=regret,
        stake=at_stake,
        checked=checked,
        certified=checked & (regret <= allowed_regret(at_stake)),
        status=jnp.where(ok, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32),
    )
