"""The traders and the operator, as the competitive fringe of the players' Cournot game.

With H their curvature and m their value, the traders hold

    y = inv(H) @ (m - rows.T @ multiplier)

where each row is a constraint on y: a limit in the working set, or the rule that an option cannot
be held in a negative amount. Eliminating y leaves a game in the players' holdings and the
multipliers alone. Everything is in the units of a `ScaledMarket`.

Shapes: K rights, W slots in the working set, O options, and J = W + O constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from ftrjax._jax.lapack import inverse_root
from ftrjax.arrays import Array
from ftrjax.market.forward.market import ScaledMarket
from ftrjax.market.forward.types import ForwardEquilibrium
from ftrjax.market.types import Scalar
from ftrjax.solver.cournot_newton import CournotGame, PrimalDual, warm_start

EMPTY = -1  # in a slot that holds no limit
ZERO_NORM = 1e-12  # the traders do not respond to a row whose norm is smaller

# A limit yields by this much for each unit of its shadow price, so that twin limits share theirs.
_ELASTICITY = 1e-14
_WARM_EPSILON = 1e-7  # the smoothing at which a warm start begins

Slots = Int[Array, " W"]  # the limit in each slot of the working set, or `EMPTY`


class Fringe(NamedTuple):
    """A scaled market, with what the traders' response to prices depends on."""

    market: ScaledMarket
    root: Float[Array, "K K"]  # inv(H) = root.T @ root
    options: Int[Array, " O"]  # every option's index, and perhaps some obligations' after them

    def traders_at(self, net_value: Float[Array, " K"]) -> Float[Array, " K"]:
        """The traders' holdings, given their value of each right less what it costs them."""
        return self.root @ net_value @ self.root


class _Constraints(NamedTuple):
    """`rows @ y <= bounds`: first the working set, and then the options' signs.

    Each row is scaled so that the traders' response to its multiplier is 1.
    """

    rows: Float[Array, "J K"]
    bounds: Float[Array, " J"]
    scale: Float[Array, " J"]  # 0 for an empty row


def fringe_of(market: ScaledMarket, options: int) -> Fringe:
    """The fringe of a market that has at most so many `options`."""
    options_first = jnp.argsort(~market.is_option, stable=True)
    return Fringe(
        market=market, root=inverse_root(market.trader_curvature), options=options_first[:options]
    )


def cournot_game(fringe: Fringe, slots: Slots, market_power: Scalar | float) -> CournotGame:
    """The players' game against the limits in these `slots`."""
    market = fringe.market
    constraints = _constraints(fringe, slots)
    is_limit = jnp.arange(len(constraints.rows)) < len(slots)  # the other rows bind traders alone
    is_empty = constraints.scale == 0
    normals = constraints.rows @ fringe.root.T
    use_at_no_price = normals @ (fringe.root @ market.trader_value)
    return CournotGame(
        curvature=market.curvature,
        value=market.value,
        lower=market.lower,
        upper=market.upper,
        use=constraints.rows * is_limit[:, None],
        response=normals @ normals.T + jnp.diag(_ELASTICITY + is_empty),
        room=constraints.bounds - use_at_no_price,
        market_power=jnp.asarray(market_power, float),
    )


def traders_and_shadow_prices(
    fringe: Fringe, slots: Slots, game: CournotGame, point: PrimalDual
) -> tuple[Float[Array, " K"], Float[Array, " W"]]:
    """The traders' holdings at a point of the game, and the shadow price in each slot."""
    constraints = _constraints(fringe, slots)
    _, multiplier = point.of_constraints(game)
    traders = fringe.traders_at(fringe.market.trader_value - multiplier @ constraints.rows)
    unscaled = multiplier * constraints.scale
    return traders, unscaled[: len(slots)]


def point_near(
    start: ForwardEquilibrium, fringe: Fringe, slots: Slots, game: CournotGame
) -> PrimalDual:
    """A warm start for the game, from the outcome of a similar market."""
    market = fringe.market
    # The traders' loss on one more MW is the multiplier that keeps them out of an option.
    marginal_risk = market.trader_curvature @ start.traders_mw / market.mw_unit
    traders_loss = marginal_risk - market.trader_value + start.price / market.price_unit
    shadow_price = start.shadow_price[slots] / market.price_unit
    unscaled = jnp.append(shadow_price, traders_loss[fringe.options])

    scale = _constraints(fringe, slots).scale
    multiplier = jnp.where(scale > 0, jnp.maximum(unscaled, 0) / scale, 0.0)
    holdings = jnp.clip(start.award_mw / market.mw_unit, game.lower, game.upper)
    return warm_start(game, holdings, multiplier, jnp.asarray(_WARM_EPSILON))


def _constraints(fringe: Fringe, slots: Slots) -> _Constraints:
    market = fringe.market
    limit_rows = market.use[slots] * (slots >= 0)[:, None]
    is_option = market.is_option[fringe.options]
    sign_rows = -jnp.eye(len(fringe.root))[fringe.options] * is_option[:, None]
    rows = jnp.vstack([limit_rows, sign_rows])
    bounds = jnp.append(market.limit[slots], jnp.zeros(len(sign_rows)))

    norm = jnp.linalg.norm(lax.stop_gradient(rows @ fringe.root.T), axis=1)
    scale = jnp.where(norm > ZERO_NORM, 1 / norm, 0.0)
    return _Constraints(
        rows=rows * scale[:, None],
        bounds=jnp.where(scale > 0, bounds * scale, 1.0),  # an empty row is slack by 1
        scale=scale,
    )
