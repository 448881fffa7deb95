"""Newton's method on the shadow prices of a book whose tiers fill gradually.

As a tier's margin m, its value less its price, passes through 0, the fraction filled rises as

    (1 + m / hypot(m, blur)) / 2

So the tiers drop out, and the dual is a smooth convex function of the R shadow prices alone. Each
price times its limit's slack is held at a small number, which keeps both positive. A step costs one
pass over the tiers and a few products of dense R by Z matrices, for Z totals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import cho_solve

from ftrjax.grid.security import Numbers
from ftrjax.market.book.auction import Auction, ByTier

MOST_STEPS = 40
LEAST_LEFT = 0.02  # the share of a price or a slack that one step must leave
PRODUCT = 0.02  # of each price and its slack, in blurs

ByLimit = Float[np.ndarray, " R"]


class SmoothedDual(NamedTuple):
    auction: Auction
    rows: Float[np.ndarray, "R Z"]
    room: ByLimit
    blur: float

    @classmethod
    def of(cls, auction: Auction, limits: Numbers, blur: float) -> "SmoothedDual":
        room = auction.screen.room(limits) / auction.mw_unit
        return cls(auction, auction.on_totals(limits), room, blur)

    def margins(self, shadow: ByLimit) -> ByTier:
        return self.auction.value - (shadow @ self.rows) @ self.auction.totals

    def filled(self, margin: ByTier) -> ByTier:
        return self.auction.width * (1 + margin / self._hypot(margin)) / 2

    def slack(self, filled: ByTier) -> ByLimit:
        return self.room - self.rows @ (self.auction.totals @ filled)

    def solve(self, shadow: ByLimit) -> ByLimit:
        """From positive prices to nearly optimal ones, or as far as the steps gain."""
        margin, product = self.margins(shadow), PRODUCT * self.blur
        actual = self.slack(self.filled(margin))
        slack = np.maximum(np.abs(actual), product / shadow)
        for _ in range(MOST_STEPS):
            target = max(product, 0.1 * float(np.mean(slack * shadow)))
            if target == product and np.all(np.abs(actual - slack) < self.blur + slack / 2):
                break
            hypot = self._hypot(margin)
            give = self.auction.width * self.blur**2 / (2 * hypot * hypot * hypot)
            try:
                step = self.newton_solver(slice(None), give, slack / shadow)(
                    target / shadow - actual
                )
            except np.linalg.LinAlgError:
                break
            if (found := self._line_search(shadow, margin, step, target)) is None:
                break
            slack = np.maximum((target - slack * step) / shadow, LEAST_LEFT * slack)
            shadow, margin = found
            actual = self.slack(self.filled(margin))
        return shadow

    def _hypot(self, margin: ByTier) -> ByTier:
        return np.sqrt(margin * margin + self.blur**2)

    def newton_solver(
        self, tiers: np.ndarray | slice, give: np.ndarray, diagonal: ByLimit
    ) -> Callable[[ByLimit], ByLimit]:
        """Solves for the change in shadow prices, where the `tiers` give way so much to a price.

        The injections have tiers in common, and each option's total is by itself.
        """
        auction = self.auction
        totals, coupled = auction.product_totals, auction.injections
        give = np.bincount(auction.tiers.product[tiers], give, totals.shape[1])
        moving = np.flatnonzero(give > 1e-16 * give.max())
        totals = totals[:, moving] @ sparse.diags_array(np.sqrt(give[moving]))
        inner, joint = totals @ totals.T, self.rows[:, :coupled]
        options = coupled + np.flatnonzero(inner.diagonal()[coupled:] > 0)
        apart = self.rows[:, options] * np.sqrt(inner.diagonal()[options])
        matrix = joint @ inner[:coupled, :coupled].toarray() @ joint.T + apart @ apart.T
        own = np.diag_indices(len(matrix))  # a little more keeps dependent rows solvable
        matrix[own] += diagonal + 1e-12 * matrix[own]
        # Not by SciPy, whose pool of threads would fight with that of the products.
        upper = np.linalg.cholesky(matrix).T
        return lambda right: cho_solve((upper, False), right, check_finite=False)

    def _line_search(
        self, shadow: ByLimit, margin: ByTier, step: ByLimit, target: float
    ) -> tuple[ByLimit, ByTier] | None:
        """The first of ever shorter steps that lowers the dual, with its margins."""

        def dual(shadow: ByLimit, margin: ByTier) -> float:
            surplus = self.auction.width @ (margin + self._hypot(margin)) / 2
            return self.room @ shadow + surplus - target * np.log(shadow).sum()

        before = dual(shadow, margin)
        for length in 0.4 ** np.arange(25):
            new = np.maximum(shadow + length * step, LEAST_LEFT * shadow)
            if dual(new, margin := self.margins(new)) < before:
                return new, margin
        return None
