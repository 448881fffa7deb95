"""The market of the path design: from a forecast to bids, awards, profits and certificates."""

from typing import Any, get_args

import jax
import jax.numpy as jnp
from jax import lax

from ftrjax.errors import InputError
from ftrjax.grid.types import Array
from ftrjax.market import search
from ftrjax.market.auction import clear, open_book
from ftrjax.market.bidders import Bidders, allowed_regret, bidders, held, profit, stake
from ftrjax.market.types import Equilibrium, Method
from ftrjax.risk.types import Forecast
from ftrjax.status import Status


def solve_paths(
    forecast: Forecast,
    risk_aversion: Array,
    reserve_price: Array,
    capacity_mw: Array,
    method: Method = "nash",
) -> Equilibrium:
    """Solve every scenario, path and state as a game of its own, and certify each player.

    `risk_aversion` and `reserve_price` broadcast against [..., N, K], and `capacity_mw` against
    [..., K]. A scenario with a NaN has status NOT_CONVERGED, no bids and no certificate.
    """
    if method not in get_args(Method):
        raise InputError(f"Unknown method {method!r}. Use one of: {', '.join(get_args(Method))}.")
    return _solve_paths(forecast, risk_aversion, reserve_price, capacity_mw, method)


@jax.jit(static_argnames="method")
def _solve_paths(
    forecast: Forecast,
    risk_aversion: Array,
    reserve_price: Array,
    capacity_mw: Array,
    method: Method,
) -> Equilibrium:
    by_path = [jnp.atleast_1d(x)[..., None, :] for x in (forecast.spread, capacity_mw)]
    inputs = [*by_path, *forecast[1:], risk_aversion, reserve_price]
    *lead, players, paths = shape = jnp.broadcast_shapes(*map(jnp.shape, inputs))
    spread, capacity, *others = (
        jnp.moveaxis(jnp.broadcast_to(jnp.asarray(x, float), shape), -2, 0) for x in inputs
    )
    sound = jnp.isfinite(spread + sum(others)) & (capacity >= 0)
    sound = jnp.all(sound, axis=(0, -1))
    spread, capacity, *others = (
        jnp.where(sound[..., None], x, 0.0).reshape(players, -1)
        for x in (spread, capacity, *others)
    )
    obligation, option = bidders(Forecast(spread[0], *others[:4]), *others[4:])

    pure = jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), obligation, option)
    games = [_game((pure,), jnp.tile(capacity[0], 2)), _game((obligation, option), capacity[0])]
    find = search.nash if method == "nash" else search.truthful
    first, second = (_outcome(game, find(lax.stop_gradient(game))) for game in games)
    first["is_option"] = pure.active & (jnp.arange(pure.active.shape[1]) >= capacity.shape[1])

    def arrange(name: str) -> Array:
        states = jnp.concatenate([first[name], second[name]], axis=-1)
        return jnp.moveaxis(states.reshape(players, 3, *lead, paths), (1, 0), (-3, -2))

    fields = {name: arrange(name) for name in first}
    regret, at_stake = fields.pop("regret").sum(axis=-1), fields.pop("stake").sum(axis=-1)
    status = jnp.where(sound, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32)
    checked = jnp.broadcast_to(sound[..., None, None], regret.shape)
    return Equilibrium(
        **fields,
        regret=regret,
        stake=at_stake,
        checked=checked,
        certified=checked & (regret <= allowed_regret(at_stake)),
        status=jnp.broadcast_to(status[..., None], (*lead, 3)),
    )


def _game(types: tuple[Bidders, ...], capacity_mw: Array) -> search.Game:
    terms = held(types, types[-1].active)
    return search.Game(types, open_book(terms.min_mw, terms.max_mw, capacity_mw))


def _outcome(game: search.Game, found: search.Found) -> dict[str, Array]:
    """The fields of `Equilibrium`, each [N, games], as smooth functions of the game."""
    bid, is_option, anchor = found.strategy
    terms = held(game.types, is_option)
    bid = _follow(bid, search.anchors(game.types), anchor)
    award_mw, price = clear(game.book, bid, terms.floor, found.margin)
    price = jnp.where(terms.active, price, 0.0)
    return {
        "active": terms.active,
        "is_option": terms.active & is_option,
        "value": terms.value,
        "floor": terms.floor,
        "min_mw": terms.min_mw,
        "max_mw": terms.max_mw,
        "bid": bid,
        "award_mw": award_mw,
        "price": price,
        "profit": profit(terms, award_mw, price),
        "regret": found.regret,
        "stake": stake(game.types),
    }


@jax.custom_jvp
def _follow(bid: Array, anchors: Array, anchor: Array) -> Array:
    """The bids, moving as the rows `anchor` of `anchors` do."""
    return bid


@_follow.defjvp
def _follow_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    moves = jnp.take_along_axis(tangents[1], primals[2], axis=0, mode="promise_in_bounds")
    return _follow(*primals), moves
