"""A book's linear program, in units of a typical tier. Shapes are as in `products`."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from ftrjax.grid.security import Numbers
from ftrjax.market.book.products import Tiers
from ftrjax.market.book.screening import Screen

TOLERANCE = 1e-9  # on limits and on prices, in those units

ByTier = Float[np.ndarray, " T"]


class Auction:
    """Maximise `value @ x` for x between 0 and `width`, within the limits of the `screen`."""

    def __init__(self, screen: Screen, tiers: Tiers) -> None:
        self.screen, self.tiers, self.products = screen, tiers, screen.products
        self.mw_unit = float(np.median(tiers.mw))
        self.price_unit = (
            float(np.median(np.abs(tiers.value[tiers.value != 0]))) if tiers.value.any() else 1.0
        )
        self.value, self.width = tiers.value / self.price_unit, tiers.mw / self.mw_unit
        self.product_totals = self.products.totals(screen.test.factors.shape[1])
        self.totals = sparse.csc_array(self.product_totals[:, tiers.product] * tiers.sign)
        self.injections = self.totals.shape[0] - int(self.products.is_option.sum())

    def megawatts(self, x: ByTier) -> Float[np.ndarray, " Q"]:
        """The net MW of each product."""
        return self.mw_unit * np.bincount(
            self.tiers.product, self.tiers.sign * x, len(self.screen.held)
        )

    def violated(self, x: ByTier, known: Numbers, tolerance: float = TOLERANCE) -> Numbers:
        return self.screen.violated(self.megawatts(x), tolerance * self.mw_unit, known)

    def used(self, limits: Numbers, x: ByTier) -> Float[np.ndarray, " R"]:
        return self.screen.use(limits, self.megawatts(x))[0] / self.mw_unit

    def slack(self, limits: Numbers, x: ByTier) -> Float[np.ndarray, " R"]:
        return self.screen.room(limits) / self.mw_unit - self.used(limits, x)

    def matrix(self, limits: Numbers, tiers: np.ndarray) -> Float[np.ndarray, "R tiers"]:
        use = self.products.use(*self.screen.factors(limits), self.tiers.product[tiers])
        return use * self.tiers.sign[tiers]

    def on_totals(self, limits: Numbers) -> Float[np.ndarray, "R totals"]:
        return self.products.on_totals(*self.screen.factors(limits))

    def prices(self, limits: Numbers, shadow: Float[np.ndarray, " R"]) -> Float[np.ndarray, " Q"]:
        """Of each product: the sum of use times shadow price."""
        priced = np.flatnonzero(shadow)
        return shadow[priced] @ self.on_totals(limits[priced]) @ self.product_totals

    def margins(self, limits: Numbers, shadow: Float[np.ndarray, " R"]) -> ByTier:
        """By how much each tier beats its price."""
        return self.value - self.tiers.sign * self.prices(limits, shadow)[self.tiers.product]
