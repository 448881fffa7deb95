"""The traders and the operator, as the competitive fringe of the players' Cournot game.

With H their curvature and m their value, the traders hold

    y = inv(H) @ (m - rows.T @ multiplier)

where each row is a constraint on y: a limit, or the rule that an option cannot be held in a
negative amount. Eliminating y leaves a game in the players' holdings and the multipliers alone.
Few constraints bind, so the game sees only a working set of them. Everything is in the units of a
`ScaledMarket`.

Constraints are numbered with the R limits first, and then the signs of the K rights.

Shapes: N players, K rights, R limits, and J slots in the working set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from ftrjax._jax.elimination import inverse_root
from ftrjax._jax.fusion import place_of_excess
from ftrjax.arrays import Array
from ftrjax.market.forward.market import EASE, ScaledMarket, room_mw, scaled
from ftrjax.market.forward.types import ForwardMarket
from ftrjax.market.types import Index, Scalar
from ftrjax.solver.cournot_kkt import CournotGame

EMPTY = -1  # in a slot that holds no constraint

_NO_USE = 1e-12  # a limit whose row has a smaller norm bears on no right
# A limit yields by this much for each unit of its shadow price, so that twin limits share theirs.
_ELASTICITY = 1e-14

Slots = Int[Array, " J"]  # the constraint in each slot of the working set, or `EMPTY`
Holdings = Float[Array, " K"]


class Fringe(NamedTuple):
    """A scaled market, with its limits and what the traders' response to prices depends on."""

    market: ScaledMarket
    market_power: Scalar  # 1 for "nash" and 0 for "truthful"
    root: Float[Array, "K K"]  # inv(H) = root.T @ root
    # These stay in MW, so that markets which differ only in their tolerances share them.
    use: Float[Array, "R K"]
    room_mw: Float[Array, " R"]
    inverse_norm: Float[Array, " R"]  # of each row of `use`; 0 for a limit that cannot bind

    def traders_at(self, net_value: Holdings) -> Holdings:
        """The traders' holdings, given their value of each right less what it costs them."""
        return self.root @ net_value @ self.root

    def with_traders_curvature_times(self, factor: Scalar) -> "Fringe":
        market = self.market._replace(trader_curvature=self.market.trader_curvature * factor)
        return self._replace(market=market, root=self.root / jnp.sqrt(factor))

    def worst_violated(self, players: Holdings, traders: Holdings, tolerance: float) -> Index:
        """The constraint that these holdings are furthest past, or `EMPTY`."""
        flow_mw = self.use @ ((players + traders) * self.market.mw_unit)
        past_limit = (flow_mw - self.room_mw) / self.market.mw_unit - EASE - tolerance
        past_sign = jnp.where(self.market.is_option, -traders - tolerance, 0.0)
        distance = jnp.append(past_limit * self.inverse_norm, past_sign)
        worst = place_of_excess([distance, distance]).astype(jnp.int32)
        return jnp.where(distance[worst] > 0, worst, EMPTY)


class Constraints(NamedTuple):
    """The working set: `rows @ traders + use @ players <= bounds`.

    Each row is scaled so that the traders' response to its multiplier is 1.
    """

    rows: Float[Array, "J K"]
    use: Float[Array, "J K"]  # the same, but 0 for a sign, which binds the traders alone
    bounds: Float[Array, " J"]
    scale: Float[Array, " J"]  # 0 for an empty slot
    normals: Float[Array, "J K"]  # rows @ root.T

    def slack(self, players: Holdings, traders: Holdings) -> Float[Array, " J"]:
        return self.bounds - self.rows @ traders - self.use @ players


def fringe_of(market: ForwardMarket, market_power: Scalar | float) -> Fringe:
    unit = scaled(market)
    norm = jnp.linalg.norm(lax.stop_gradient(market.use), axis=1)
    can_bind = jnp.isfinite(market.limit_mw) & (norm > _NO_USE)
    return Fringe(
        market=unit,
        market_power=jnp.asarray(market_power, float),
        root=inverse_root(unit.trader_curvature),
        use=market.use,
        room_mw=room_mw(market),
        inverse_norm=jnp.where(can_bind, 1 / norm, 0.0),
    )


def constraints_in(fringe: Fringe, slots: Slots) -> Constraints:
    limits, rights = fringe.use.shape
    is_limit = (slots >= 0) & (slots < limits)
    limit = jnp.where(is_limit, slots, 0)
    use = fringe.use[limit] * is_limit[:, None]
    rows = use - (slots[:, None] == limits + jnp.arange(rights))
    bounds = (fringe.room_mw[limit] / fringe.market.mw_unit + EASE) * is_limit

    normals = rows @ fringe.root.T
    norm = jnp.linalg.norm(lax.stop_gradient(normals), axis=1)
    scale = jnp.where(norm > 0, 1 / norm, 0.0)
    return Constraints(
        rows=rows * scale[:, None],
        use=use * scale[:, None],
        bounds=jnp.where(scale > 0, bounds * scale, 1.0),  # an empty row is slack by 1
        scale=scale,
        normals=normals * scale[:, None],
    )


def cournot_game(fringe: Fringe, constraints: Constraints) -> CournotGame:
    """The players' game against these constraints."""
    market = fringe.market
    normals = constraints.normals
    is_empty = constraints.scale == 0
    use_at_no_price = normals @ (fringe.root @ market.trader_value)
    return CournotGame(
        curvature=market.curvature,
        value=market.value,
        lower=market.lower,
        upper=market.upper,
        use=constraints.use,
        response=normals @ normals.T + jnp.diag(_ELASTICITY + is_empty),
        room=constraints.bounds - use_at_no_price,
        market_power=fringe.market_power,
    )


def traders_under(
    fringe: Fringe, constraints: Constraints, multiplier: Float[Array, " J"]
) -> Holdings:
    """The traders' holdings at the prices that these multipliers set."""
    return fringe.traders_at(fringe.market.trader_value - multiplier @ constraints.rows)


def step_doubles(fringe: Fringe, slots: Slots) -> int:
    """The size of the largest array in a step of either solver."""
    return fringe.market.upper.size * len(slots) + len(fringe.room_mw)
