"""The means and covariances of payoffs and charges, from sums that chunks of scenarios add to.

Sums of squares are taken about a rough mean, which keeps their digits (the shifted-data algorithm).
Shapes: K rights, N players, S scenarios or outcomes, F = K + N + 1 figures of each.
"""

from typing import Any, NamedTuple

import numpy as np

from ftrjax.results.accumulators import Totals

MODEL_RISK = 0.1  # by default, times the root mean square of the paths' standard deviations

_ROUNDING = 1e-8  # a standard deviation under this share of a figure's size, or of 1, is 0
_CANCELLATION = 1e-13  # what subtracting the squared shift may leave of it


class Moments(NamedTuple):
    """In $/MWh and $/h, with a leading axis where they are resamples'. NaN without scenarios."""

    mean_payoff: np.ndarray  # [K]
    payoff_covariance: np.ndarray  # [K, K]
    mean_charge: np.ndarray  # [N]
    charge_variance: np.ndarray  # [N]
    charge_covariance: np.ndarray  # [N, K] with the payoffs
    mean_rent: np.ndarray
    rent_variance: np.ndarray

    def market_fields(self) -> dict[str, Any]:
        """The fields of a `ForwardMarket` that come from the scenarios."""
        return {
            "mean_payoff": self.mean_payoff,
            "payoff_covariance": self.payoff_covariance,
            "charge_covariance": self.charge_covariance,
            "charge_variance": self.charge_variance,
        }


class Figures(NamedTuple):
    """What the auction needs to know of each scenario or outcome."""

    payoff: np.ndarray  # [S, K] $/MWh
    charge: np.ndarray  # [S, N] $/h, less what each player's earlier rights pay
    rent: np.ndarray  # [S] $/h

    @property
    def matrix(self) -> np.ndarray:
        """[S, F]"""
        return np.column_stack([self.payoff, self.charge, self.rent])

    def moments(self) -> Moments:
        """With a leading axis of length 1."""
        count = len(self.rent)
        mean = self.matrix.sum(axis=0) / max(count, 1)
        sums = weighted_sums(self, mean, weight=np.ones((1, count)))
        return moments_of(sums, mean, self.payoff.shape[1])


def default_model_risk(spread_variance: np.ndarray) -> float:
    """In $/MWh, from the variance of each obligation's payoff."""
    return MODEL_RISK * np.sqrt(spread_variance.sum() / max(len(spread_variance), 1))


def weighted_sums(figures: Figures, rough_mean: np.ndarray, weight: np.ndarray) -> Totals:
    """With a leading axis for the rows of `weight` [resamples, S]."""
    shifted = figures.matrix - rough_mean
    of_payoffs = shifted[:, : figures.payoff.shape[1]]
    return {
        "weight": weight.sum(axis=1),
        "sum": weight @ shifted,
        "squares": weight @ shifted**2,
        "products": (weight[:, None] * shifted.T) @ of_payoffs,
    }


def moments_of(totals: Totals, rough_mean: np.ndarray, right_count: int) -> Moments:
    """From the merged `weighted_sums`, with their leading axis."""
    payoff = slice(right_count)
    charge = slice(right_count, -1)
    rent = -1

    count = np.where(totals["weight"] > 0, totals["weight"], np.nan)[:, None]
    shift = totals["sum"] / count
    mean = rough_mean + shift
    variance = totals["squares"] / count - shift**2
    covariance = totals["products"] / count[..., None] - shift[..., None] * shift[:, None, payoff]

    # What only rounding makes vary must count as sure, or it would be hedged.
    varies = variance > (_ROUNDING * (1 + np.abs(mean))) ** 2 + _CANCELLATION * shift**2
    variance *= varies
    covariance *= varies[..., None] & varies[:, None, payoff]
    mean = np.where(np.abs(mean) < _ROUNDING, 0.0, mean)
    return Moments(
        mean_payoff=mean[:, payoff],
        payoff_covariance=covariance[:, payoff],
        mean_charge=mean[:, charge],
        charge_variance=variance[:, charge],
        charge_covariance=covariance[:, charge],
        mean_rent=mean[:, rent],
        rent_variance=variance[:, rent],
    )
