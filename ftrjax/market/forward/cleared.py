"""One profile as the traders and the operator have cleared it, and how it responds. On the host.

Everything is in the units of a `ScaledMarket`, and the symbols are those of `relaxation`.

Shapes: N players, K rights, and J constraints with a price: limits, and then options' signs.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ftrjax.grid.limits import LimitIds
from ftrjax.market.forward.limits import Holdings, Limits
from ftrjax.market.forward.market import EASE, ScaledMarket
from ftrjax.market.forward.player import ROUNDING, FringeOutcome, PlayerProblem
from ftrjax.market.forward.search import FINAL_EPSILON
from ftrjax.solver.cournot_kkt import REGULARISATION

NO_PRICE = 1e-9  # in price units

_CLEARED = 1e-5  # how far an outcome may be from what the traders and the operator do
_LARGE_PRICE = 100  # beyond it, that tolerance grows with the prices
_MOST_RETREATS = 4
_NONE_KNOWN = np.zeros(0, int)


class LinearPayment(NamedTuple):
    """Whatever holdings x a player has, it pays at least `slope @ x + constant` for them."""

    slope: Float[np.ndarray, " K"]
    constant: float


class _Priced(NamedTuple):
    """The constraints with a price: `rows @ traders + use @ players <= bounds`."""

    rows: Float[np.ndarray, "J K"]
    use: Float[np.ndarray, "J K"]
    bounds: Float[np.ndarray, " J"]
    multiplier: Float[np.ndarray, " J"]
    slopes: Float[np.ndarray, "J K"]  # of the multipliers, by the players' total


class ClearedProfile:
    """The players' `holdings` in a `market` of NumPy arrays, and the `fringe`'s response."""

    def __init__(
        self,
        market: ScaledMarket,
        limits: Limits,
        holdings: Float[np.ndarray, "N K"],
        fringe: FringeOutcome,
    ) -> None:
        self.market: Any = market
        self.limits = limits
        self.holdings = holdings
        self.mw_unit = float(market.mw_unit)
        is_priced = fringe.shadow_price > NO_PRICE
        self.fringe = fringe._replace(
            limits=fringe.limits[is_priced], shadow_price=fringe.shadow_price[is_priced]
        )

    def problem(self, player: int, tilt: Holdings | float = 0.0) -> PlayerProblem:
        """The player's problem, with `tilt` taken off its value of each right."""
        market = self.market._replace(value=self.market.value - tilt)
        return PlayerProblem(market, self.limits, self.holdings, self.fringe, player)

    def is_consistent(self) -> bool:
        """Whether the traders and the operator really answer the holdings in this way.

        These are their KKT conditions, with `min(a, b) = 0` for each complementary pair.
        """
        market = self.market
        fringe = self.fringe
        tolerance = _CLEARED * (1 + np.abs(fringe.price).max() / _LARGE_PRICE)
        total = self.holdings.sum(axis=0) + fringe.traders
        if len(self._violated(total, tolerance)):
            return False

        use, limit_mw = self.limits.rows(fringe.limits)
        loss = self._traders_loss()
        residuals = [
            fringe.price - fringe.shadow_price @ use,
            np.where(market.is_option, np.minimum(loss, fringe.traders), loss),
            np.minimum(fringe.shadow_price, limit_mw / self.mw_unit - use @ total),
            self.holdings - self.holdings.clip(market.lower, market.upper),
        ]
        return all(np.all(np.abs(residual) < tolerance) for residual in residuals)

    @cached_property
    def impact(self) -> Float[np.ndarray, "K K"]:
        """How the prices move with the players' total."""
        return self._priced.use.T @ self._priced.slopes

    def least_payment(self, player: int) -> LinearPayment | None:
        """A feasible point of the relaxation's dual, in closed form. None if this finds none.

        Take any multipliers z >= 0, and any holdings w that the traders could have beside the
        rivals alone. With `q = m + H w - rows.T @ z`, weak duality puts the payment at or above

            z @ (use @ (x + r) - bounds) + m @ w - q @ inv(H) @ q / 4

        That is exact at the present x if z and w follow the present slopes: z to twice the player's
        holdings, and w to none of them. Where they cannot go so far, they stop short.
        """
        market = self.market
        priced = self._priced
        own = self.holdings[player]
        rivals = self.holdings.sum(axis=0) - own
        change = priced.slopes @ own
        z = np.maximum(priced.multiplier + change, 0)
        aim = self.fringe.traders + self._tolerance @ (change @ priced.rows)
        w = self._as_far_as_fits(self.fringe.traders + own, aim, rivals)
        if w is None:
            return None
        q = market.trader_value + market.trader_curvature @ w - z @ priced.rows
        constant = z @ (priced.use @ rivals - priced.bounds) + market.trader_value @ w
        return LinearPayment(slope=z @ priced.use, constant=constant - q @ self._tolerance @ q / 4)

    def _as_far_as_fits(self, start: Holdings, aim: Holdings, rivals: Holdings) -> Holdings | None:
        """Traders' holdings on the way from `start` to `aim` that pass the test with the rivals."""
        least = np.where(self.market.is_option, 0.0, -np.inf)
        start = np.maximum(start, least)
        aim = np.maximum(aim, least)
        for _ in range(_MOST_RETREATS):
            violated = self._violated(rivals + aim, ROUNDING)
            if not len(violated):
                return aim
            use, limit_mw = self.limits.rows(violated)
            slack = limit_mw / self.mw_unit - use @ (rivals + start)
            share = np.min(slack.clip(0) / np.maximum(use @ (aim - start), ROUNDING))
            aim = start + min(share, 1.0) * (aim - start)
        return None

    def _violated(self, total: Holdings, tolerance: float) -> LimitIds:
        return self.limits.violated(total * self.mw_unit, tolerance * self.mw_unit, _NONE_KNOWN)

    def _traders_loss(self) -> Holdings:
        """On one more MW of each right. It is the multiplier that keeps them out of an option."""
        market = self.market
        risk = market.trader_curvature @ self.fringe.traders
        return risk - market.trader_value + self.fringe.price

    @cached_property
    def _tolerance(self) -> Float[np.ndarray, "K K"]:
        """inv(H)"""
        return np.linalg.inv(self.market.trader_curvature)

    @cached_property
    def _priced(self) -> _Priced:
        loss = self._traders_loss()
        is_out = self.market.is_option & (loss > NO_PRICE)
        signs = -np.eye(len(loss))[is_out]
        limit_use, limit_mw = self.limits.rows(self.fringe.limits)
        rows = np.vstack([limit_use, signs])
        use = np.vstack([limit_use, 0 * signs])
        multiplier = np.append(self.fringe.shadow_price, loss[is_out])

        # The solver leaves each slack at epsilon over its multiplier. That gives a kink's softness.
        response = rows @ self._tolerance @ rows.T
        softness = FINAL_EPSILON["nash"] / multiplier**2 + REGULARISATION * response.diagonal()
        return _Priced(
            rows=rows,
            use=use,
            bounds=np.append(limit_mw / self.mw_unit + EASE, np.zeros(len(signs))),
            multiplier=multiplier,
            slopes=np.linalg.solve(response + np.diag(softness), use),
        )


def market_in(of_types: ScaledMarket, types: Any, profile: int) -> ScaledMarket:
    """One profile's market, in the units of the scaled market that has each type as a player."""
    own = types.profiles[profile]
    aversion = types.trader_tolerance.min() / types.trader_tolerance[types.trader_profiles[profile]]
    return of_types._replace(
        value=of_types.value[own],
        curvature=of_types.curvature[own],
        lower=of_types.lower[own],
        upper=of_types.upper[own],
        trader_curvature=of_types.trader_curvature * aversion,
    )
