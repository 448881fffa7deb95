"""Mehrotra's predictor-corrector method, from a smoothed book's solution to nearly the exact one.

There are three kinds of complementary pair, each of an amount and its price:

    what a tier has filled       and how far its value falls short of its price
    what it has left unfilled    and how far its value exceeds its price
    a limit's slack              and its shadow price

Only the tiers near their price move, so the steps stay long.

Shapes: n such tiers, R limits. Amounts are in the units of the `Program`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ftrjax.market.book.program import ByLimit, SomeTiers
from ftrjax.market.book.smoothed_dual import BARRIER, SmoothedDual
from ftrjax.market.book.tiers import ByTier

MOST_STEPS = 40
TO_BOUNDARY = 0.99  # the most of the way to 0 that a step may take any variable
GAP = 1e-9  # the mean product of the pairs at which to stop

ByNearTier = Float[np.ndarray, " n"]


class _Complementarity(NamedTuple):
    """The product of each pair."""

    filled: ByNearTier | float
    unfilled: ByNearTier | float
    slack: ByLimit | float


class _Point(NamedTuple):
    """The variables, which are all positive; or a step in them."""

    filled: ByNearTier
    unfilled: ByNearTier
    slack: ByLimit
    shortfall: ByNearTier
    surplus: ByNearTier
    shadow_price: ByLimit

    def complementarity(self) -> _Complementarity:
        return _Complementarity(
            filled=self.filled * self.shortfall,
            unfilled=self.unfilled * self.surplus,
            slack=self.slack * self.shadow_price,
        )

    def gap(self) -> float:
        return float(np.hstack(self.complementarity()).mean())

    def moved(self, step: "_Point") -> "_Point":
        """As far along the `step` as all stay positive. Amounts and prices go their own lengths."""
        primal = min(
            _longest(self.filled, step.filled),
            _longest(self.unfilled, step.unfilled),
            _longest(self.slack, step.slack),
        )
        dual = min(
            _longest(self.shortfall, step.shortfall),
            _longest(self.surplus, step.surplus),
            _longest(self.shadow_price, step.shadow_price),
        )
        return _Point(
            filled=self.filled + primal * step.filled,
            unfilled=self.unfilled + primal * step.unfilled,
            slack=self.slack + primal * step.slack,
            shortfall=self.shortfall + dual * step.shortfall,
            surplus=self.surplus + dual * step.surplus,
            shadow_price=self.shadow_price + dual * step.shadow_price,
        )


def refine(dual: SmoothedDual, shadow_price: ByLimit, near: SomeTiers) -> tuple[ByTier, ByLimit]:
    """Awards and shadow prices without the smoothing. Tiers that are not `near` go to a bound."""
    width = dual.program.width
    margin = dual.margins(shadow_price)
    x = np.where(margin > 0, width, 0.0)
    x[near] = dual.filled(margin)[near]

    # The smoothed solution lies on the tiers' central path. Sending the far tiers to their bounds
    # may have used up a slack, so each is kept well inside.
    hypot = np.hypot(margin[near], dual.smoothing)
    point = _Point(
        filled=x[near],
        unfilled=width[near] - x[near],
        slack=np.maximum(dual.slack(x), 10 * BARRIER * dual.smoothing / shadow_price),
        shortfall=(hypot - margin[near]) / 2,
        surplus=(hypot + margin[near]) / 2,
        shadow_price=shadow_price,
    )
    for _ in range(MOST_STEPS):
        x[near] = point.filled
        if point.gap() < GAP:
            break
        try:
            point = _step(dual, near, point, infeasibility=point.slack - dual.slack(x))
        except np.linalg.LinAlgError:
            break
    return x, point.shadow_price


def _step(dual: SmoothedDual, near: SomeTiers, point: _Point, infeasibility: ByLimit) -> _Point:
    """A predictor and its corrector, which share one factorisation."""
    totals = dual.program.totals[:, near]
    margin = dual.program.value[near] - (point.shadow_price @ dual.rows) @ totals
    fill_slope = 1 / (point.shortfall / point.filled + point.surplus / point.unfilled)
    solve = dual.newton_solver(near, fill_slope, point.slack / point.shadow_price)

    def newton_step(target: _Complementarity) -> _Point:
        shortfall = target.filled / point.filled
        surplus = target.unfilled / point.unfilled
        slack = target.slack / point.shadow_price
        move_at_same_prices = fill_slope * (shortfall - surplus + margin)
        more_use = dual.rows @ (totals @ move_at_same_prices)
        price_step = solve(infeasibility + more_use + slack - point.slack)
        move = move_at_same_prices - fill_slope * ((price_step @ dual.rows) @ totals)
        return _Point(
            filled=move,
            unfilled=-move,
            slack=slack - point.slack * (1 + price_step / point.shadow_price),
            shortfall=shortfall - point.shortfall * (1 + move / point.filled),
            surplus=surplus - point.surplus * (1 - move / point.unfilled),
            shadow_price=price_step,
        )

    predictor = newton_step(_Complementarity(filled=0.0, unfilled=0.0, slack=0.0))
    gap = point.gap()
    centre = gap * (point.moved(predictor).gap() / gap) ** 2
    second_order = predictor.complementarity()
    target = _Complementarity(
        filled=centre - second_order.filled,
        unfilled=centre - second_order.unfilled,
        slack=centre - second_order.slack,
    )
    return point.moved(newton_step(target))


def _longest(values: np.ndarray, step: np.ndarray) -> float:
    """The ratio test: the share of the `step`, up to all of it, that keeps the values positive."""
    steepest_fall = -np.min(step / values) / TO_BOUNDARY
    return 1 / max(1.0, steepest_fall)
