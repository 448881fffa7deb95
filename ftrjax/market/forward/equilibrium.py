"""Solve the forward auction: a Cournot game whose fringe is the traders and the operator.

The game sees a working set of W limits, which takes in the violated ones round by round. Its other
constraints keep the traders' options from going negative.
"""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.lapack import inverse_root, one_at_a_time
from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.errors import InputError
from ftrjax.market.forward.market import ScaledMarket, scaled
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket
from ftrjax.solver.cournot_newton import (
    CournotGame,
    CournotNewton,
    PrimalDual,
    at_equilibrium,
    cold_start,
    warm_start,
)
from ftrjax.status import Status

SPARE_SLOTS = 12  # in the working set, beyond one for each right
MOST_CAUTION = 3
EPSILON = {"nash": 1e-12, "truthful": 1e-14}  # at the end
ROUGH = 1e-5  # the epsilon from which it pays to look for violated limits
VIOLATED = 1e-8  # in MW units
_ELASTIC = 1e-14  # a limit gives this much for each unit of its price, so that twins share theirs
_WARM = 1e-7  # the epsilon of a warm start

Slots = Int[Array, " W"]  # the limit in each slot of the working set, or -1


def solve_forward(
    market: ForwardMarket,
    method: Literal["nash", "truthful"] = "nash",
    *,
    slots: int | None = None,
    start: ForwardEquilibrium | None = None,
) -> ForwardEquilibrium:
    """Find the prices and holdings of a forward auction, by the smoothed Newton method.

    It works under `jit` and `vmap`, and has implicit derivatives in both modes by every number of
    the market. Only `certify_forward` proves that a result of "nash" is an equilibrium.

    Args:
        market: From `forward_market` or `load_forward_market`.
        method: "nash" if each player knows that its demand moves prices, "truthful" if none does.
            Static under `jit`.
        slots: How many limits can be watched at once; by default 12 more than there are rights.
        start: A result for a similar market, to look for an equilibrium near it.

    Returns:
        A `ForwardEquilibrium`, in $/MWh and MW. Its status is NOT_CONVERGED also for a tolerance of
        0, and where `model_risk` is 0 and some mix of the rights has no risk.

    Example:
        >>> import ftrjax
        >>> market = ftrjax.forward_market(
        ...     [[0], [20]], [[0, 0], [1200, 1200]], max_mw=200, risk_tolerance=1000,
        ...     trader_tolerance=2000, use=[[1]], limit_mw=100,
        ... )
        >>> found = ftrjax.solve_forward(market)
        >>> print(found.price.round(4), found.award_mw.ravel().round(4), found.traders_mw.round(4))
        [9.4] [44. 44.] [12.]
    """
    if method not in ("nash", "truthful"):
        raise InputError(f"method {method!r} is unknown. Choose nash or truthful.")
    if slots is not None and slots < 1:
        raise InputError(f"slots is {slots}. Give 1 or more.")
    return _jitted(
        market, float(method == "nash"), start, slots=slots, options=_option_count(market)
    )


def _option_count(market: ForwardMarket) -> int | None:
    """Where it is known before tracing, the game has no constraints to spare for obligations."""
    return (
        None
        if isinstance(market.is_option, jax.core.Tracer)
        else int(np.sum(np.asarray(market.is_option)))
    )


def equilibrium(
    market: ForwardMarket,
    market_power: Float[Array, ""] | float,
    start: ForwardEquilibrium | None,
    *,
    slots: int | None,
    options: int | None,
) -> ForwardEquilibrium:
    """`solve_forward`, with the method as a number.

    A `start` whose status is not OK gives only the first working set, by its shadow prices.
    """
    rights, limits = len(market.mean_payoff), len(market.limit_mw)
    if not limits:
        padded = market._replace(use=jnp.zeros((1, rights)), limit_mw=jnp.ones(1))
        start = start and start._replace(shadow_price=jnp.zeros(1))
        found = equilibrium(padded, market_power, start, slots=slots, options=options)
        return found._replace(shadow_price=jnp.zeros(0))
    is_valid, market = _made_harmless(market)
    options = rights if options is None else options
    fringe = _fringe(scaled(market), jnp.argsort(~market.is_option, stable=True)[:options])
    size = min(limits, slots or rights + SPARE_SLOTS)
    search = one_at_a_time(partial(_search, size=size), small=0)
    found = search(*lax.stop_gradient((fringe, jnp.asarray(market_power, float), start)))

    ok, game = is_valid & found.is_solved, _game(fringe, found.slots, market_power)
    point = at_equilibrium(game, choose(ok, found.point, lax.stop_gradient(cold_start(game))))
    traders, shadow = _outcome(fringe, found.slots, game, point)
    unit, held = fringe.market, found.slots >= 0
    shadow_price = jnp.zeros(limits).at[found.slots].add(shadow * held) * unit.price_unit
    price = shadow * held @ unit.use[found.slots]
    # Nobody minds holding a right that neither pays nor costs. Smoothing leaves a little of it.
    amounts = jnp.vstack([point.amounts(game), traders])
    stiffness = jnp.vstack(
        [jnp.diagonal(unit.curvature, 0, 1, 2), jnp.diagonal(unit.trader_curvature)]
    )
    is_residue = (stiffness * amounts**2 < 10 * EPSILON["nash"]) & (jnp.abs(price) < 1e-9)
    amounts = jnp.where(is_residue, 0.0, amounts) * unit.mw_unit
    numbers = (price * unit.price_unit, amounts[:-1], amounts[-1], shadow_price)
    status = jnp.where(ok, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32)
    price, award, traders, shadow = choose(ok, numbers, jax.tree.map(jnp.zeros_like, numbers))
    return ForwardEquilibrium(status, price, award, traders, shadow, found.steps)


_jitted = jax.jit(equilibrium, static_argnames=("slots", "options"))


def _made_harmless(market: ForwardMarket) -> tuple[Bool[Array, ""], ForwardMarket]:
    """Whether the market makes sense, and else a stand-in that spoils no derivative."""
    is_option = jnp.asarray(market.is_option, bool)
    market = ForwardMarket(*(jnp.asarray(x, float) for x in market))._replace(is_option=is_option)
    risk = market.payoff_covariance + market.model_risk**2 * jnp.eye(len(market.mean_payoff))
    root = inverse_root(lax.stop_gradient(risk))
    bounded = market._replace(max_mw=jnp.zeros(()), limit_mw=jnp.zeros(()))
    checks: list[Any] = [jnp.isfinite(x) for x in bounded]
    checks += [market.max_mw >= 0, market.limit_mw >= 0, market.capacity >= 0]
    checks += [
        market.risk_tolerance > 0,
        market.trader_tolerance > 0,
        root**2 * jnp.max(risk) < 1e12,
    ]
    is_valid = jnp.all(jnp.array([jnp.all(check) for check in checks]))
    stand_in = jax.tree.map(jnp.ones_like, market)
    return is_valid, choose(is_valid, market, stand_in)._replace(is_option=is_option)


class _Fringe(NamedTuple):
    """A scaled market, with what the traders' response to prices depends on."""

    market: ScaledMarket
    root: Float[Array, "K K"]  # the traders hold root.T @ root @ (their value - the price)
    options: Int[Array, " O"]  # every option's index, and perhaps some obligations' after them


def _fringe(market: ScaledMarket, options: Int[Array, " O"]) -> _Fringe:
    return _Fringe(market, inverse_root(market.trader_curvature), options)


def _constraints(
    fringe: _Fringe, slots: Slots
) -> tuple[Float[Array, "J K"], Float[Array, " J"], Float[Array, " J"]]:
    """Rows on the traders' holdings, scaled to unit response; their bounds; and those scales."""
    market, is_option = fringe.market, fringe.market.is_option[fringe.options]
    selling = -jnp.eye(len(fringe.root))[fringe.options] * is_option[:, None]
    rows = jnp.vstack([market.use[slots] * (slots >= 0)[:, None], selling])
    bounds = jnp.append(market.limit[slots], jnp.zeros(len(selling)))
    size = jnp.linalg.norm(lax.stop_gradient(rows @ fringe.root.T), axis=1)
    scale = jnp.where(size > 1e-12, 1 / size, 0.0)  # an empty row is slack by 1
    return rows * scale[:, None], jnp.where(scale > 0, bounds * scale, 1.0), scale


def _game(fringe: _Fringe, slots: Slots, market_power: Any) -> CournotGame:
    market, (rows, bounds, scale) = fringe.market, _constraints(fringe, slots)
    half = rows @ fringe.root.T
    return CournotGame(
        curvature=market.curvature,
        value=market.value,
        upper=market.upper,
        use=rows * (jnp.arange(len(rows)) < len(slots))[:, None],
        response=half @ half.T + jnp.diag(_ELASTIC + (scale == 0)),
        room=bounds - half @ (fringe.root @ market.trader_value),
        market_power=jnp.asarray(market_power, float),
    )


def _outcome(
    fringe: _Fringe, slots: Slots, game: CournotGame, point: PrimalDual
) -> tuple[Float[Array, " K"], Float[Array, " W"]]:
    """The traders' holdings, and the shadow price in each slot."""
    (rows, _, scale), multiplier = _constraints(fringe, slots), point.of_constraints(game)[1]
    traders = fringe.root @ (fringe.market.trader_value - multiplier @ rows) @ fringe.root
    return traders, (multiplier * scale)[: len(slots)]


class _Search(NamedTuple):
    slots: Slots
    point: PrimalDual
    is_fresh: Bool[Array, ""]  # whether the next round starts over, and ignores `point`
    caution: Int[Array, ""]  # -1 for a warm start
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    is_solved: Bool[Array, ""]


def _search(
    fringe: _Fringe, market_power: Float[Array, ""], start: ForwardEquilibrium | None, *, size: int
) -> _Search:
    """Solve roughly, take in violated limits and start over, until a full solve violates none."""
    market, sees_all = fringe.market, size == len(fringe.market.limit)
    normals = market.use @ fringe.root.T

    def excess(holdings: Float[Array, " K"], slots: Slots) -> Float[Array, " R"]:
        watched = jnp.zeros(len(market.limit), bool).at[slots].max(slots >= 0)
        return jnp.where(watched, -jnp.inf, market.use @ holdings - market.limit - VIOLATED)

    slots: Slots = jnp.arange(size)
    is_warm = jnp.zeros((), bool) if start is None else start.status == Status.OK
    if not sees_all:
        wanted, slots = (
            fringe.root @ market.trader_value @ fringe.root,
            jnp.full(size, -1, jnp.int32),
        )
        wanted = jnp.where(market.is_option, jnp.maximum(wanted, 0), wanted)
        slots = _take_in(normals, excess(wanted, slots), slots, jnp.zeros(size))
        if start is not None:
            priced, best = lax.top_k(start.shadow_price, size)
            slots = jnp.where(priced[0] > 0, jnp.where(priced > 0, best, -1), slots)

    def round_of_steps(at: _Search) -> _Search:
        game = _game(fringe, at.slots, market_power)
        first = cold_start(game)
        if start is not None:
            first = choose(at.caution < 0, _near(start, fringe, at.slots, game), first)
        is_rough = at.is_fresh & (at.caution >= 0) & (not sees_all)
        final = jnp.where(market_power > 0, EPSILON["nash"], EPSILON["truthful"])
        caution = jnp.maximum(at.caution, 0)
        solver = CournotNewton(jnp.where(is_rough, ROUGH, final), caution, 80 + 40 * caution)
        point, state = solver.run(choose(at.is_fresh, first, at.point), game)
        converged, slots = jnp.asarray(solver.has_converged(state)), at.slots
        is_violated = jnp.zeros((), bool)
        if not sees_all:
            holdings = point.amounts(game).sum(axis=0) + _outcome(fringe, slots, game, point)[0]
            over, (slack, multiplier) = excess(holdings, slots), point.of_constraints(game)
            is_violated = converged & jnp.any(over > 0)
            firmness = (multiplier / (multiplier + slack))[:size] * (slots >= 0)
            slots = _take_in(normals, jnp.where(converged, over, -jnp.inf), slots, firmness)
        # At a rough epsilon the near twins of a binding limit seem to bind too, and can fill every
        # slot. The full solve tells them apart.
        is_full = is_violated & jnp.all(slots == at.slots)
        return _Search(
            slots=slots,
            point=point,
            is_fresh=(is_violated & ~is_full) | ~converged,
            caution=jnp.where(is_full & ~is_rough, MOST_CAUTION + 1, at.caution + ~converged),
            rounds=at.rounds + 1,
            steps=at.steps + state.iter_num,
            is_solved=converged & ~is_violated & ~is_rough,
        )

    zero, point = jnp.zeros((), jnp.int32), cold_start(_game(fringe, slots, market_power))
    return lax.while_loop(
        lambda at: ~at.is_solved & (at.caution <= MOST_CAUTION) & (at.rounds < 20 + 2 * size),
        round_of_steps,
        _Search(slots, point, jnp.ones((), bool), zero - is_warm, zero, zero, jnp.zeros((), bool)),
    )


def _take_in(
    normals: Float[Array, "R K"],
    excess: Float[Array, " R"],
    slots: Slots,
    firmness: Float[Array, " W"],
) -> Slots:
    """Put violated limits into the slackest slots.

    Outages give many near twins of a limit. So each pick is the limit most violated once the
    traders have given way to those picked before it.
    """
    size = jnp.maximum(jnp.linalg.norm(normals, axis=1), 1e-12)
    order = jnp.argsort(firmness)

    def pick(state: Any) -> Any:
        k, distance, slots = state
        worst = jnp.argmax(distance)
        given_way = distance[worst] * (normals @ normals[worst]) / (size * size[worst])
        distance = (distance - jnp.maximum(given_way, 0) - 1e-12).at[worst].set(-jnp.inf)
        return k + 1, distance, slots.at[order[k]].set(worst.astype(jnp.int32))

    def may_pick(state: Any) -> Any:
        return (state[0] < jnp.sum(firmness < 0.01)) & (jnp.max(state[1]) > 0)

    return lax.while_loop(may_pick, pick, (0, excess / size, slots))[2]


def _near(
    start: ForwardEquilibrium, fringe: _Fringe, slots: Slots, game: CournotGame
) -> PrimalDual:
    market, scale = fringe.market, _constraints(fringe, slots)[2]
    margin = market.trader_curvature @ start.traders_mw / market.mw_unit - market.trader_value
    margin += start.price / market.price_unit  # what keeps traders out of an option
    prices = jnp.append(start.shadow_price[slots] / market.price_unit, margin[fringe.options])
    multiplier = jnp.where(scale > 0, jnp.maximum(prices, 0) / scale, 0.0)
    x = jnp.clip(start.award_mw / market.mw_unit, 0, game.upper)
    return warm_start(game, x, multiplier, jnp.asarray(_WARM))
