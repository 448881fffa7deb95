"""How badly a model's prices miss the observed ones, when the form of their errors is not known.

The errors are normal, with an unknown size, and independent from one auction to the next. Within an
auction they may be alike in $/MWh, or grow with a right's risk or with its mean payout; and they
may move together as the payoffs do, which they will if the bidders expected other congestion. Each
such *form* is a covariance of determinant 1, and gives a weighted sum of squares RSS. With the size
maximised out and the forms equally likely, the likelihood of n prices is `misfit ** (-n / 2)`, for

    misfit = mean over the forms of (RSS ** (-n / 2)), to the power -2 / n.

So the misfit takes the place of the sum of squares in ordinary least squares.
Shapes: F forms, n prices, of which m are of one auction; P unknowns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

# The shares of the errors' variance that may move with the payoffs
_SHARED = (0.0, 0.5, 0.9, 0.99, 0.999, 0.9999, 0.99999)
_LEAST_VARIANCE = 0.01  # of any right's own error, as a share of the mean over the rights
# Errors are taken to be at least this share of a payoff's typical standard deviation, so that exact
# prices do not turn the solver's rounding into evidence.
RESOLUTION = 1e-4


class Scales(NamedTuple):
    """The payoffs of the rights that have a price in one auction."""

    mean: np.ndarray  # [m]
    covariance: np.ndarray  # [m, m]

    def without_risk(self) -> "Scales":
        """Under these, every form has errors that are alike and independent."""
        return Scales(mean=0 * self.mean, covariance=0 * self.covariance)


class Misfit:
    def __init__(self, auctions: Sequence[Scales]) -> None:
        variance = np.concatenate([each.covariance.diagonal() for each in auctions])
        mean = np.concatenate([each.mean for each in auctions])
        self.count = len(mean)
        self.resolution = RESOLUTION * np.sqrt(_mean_or_one(variance))  # $/MWh
        self._floor = self.count * self.resolution**2

        units = _mean_or_one(variance), _mean_or_one(mean**2)
        roots = [np.linalg.cholesky(_forms(each, *units)) for each in auctions]
        log_diagonal = np.hstack([np.log(root.diagonal(axis1=1, axis2=2)) for root in roots])
        size = np.exp(log_diagonal.mean(axis=1))[:, None, None]
        self._whiteners = [size * _inverses(root) for root in roots]  # [F, m, m] for each auction
        self._telling_counts = sum(
            _telling_counts(each.covariance / units[0], root)
            for each, root in zip(auctions, roots, strict=True)
        )
        self._ends = np.cumsum([len(each.mean) for each in auctions])[:-1]

    def __call__(self, error: np.ndarray) -> float:
        """In ($/MWh)^2. It is inf if some `error` [n] is NaN."""
        if np.isnan(error).any():
            return np.inf
        misfit, _ = self._weighed(self._whitened(error))
        return misfit

    def residuals(self, error: np.ndarray) -> np.ndarray:
        """A vector whose squares add up to the misfit."""
        whitened = self._whitened(error)
        _, weight = self._weighed(whitened)
        weighted = np.sqrt(weight)[:, None] * whitened
        return np.append(weighted, np.sqrt(weight.sum() * self._floor))

    def jacobian(self, error: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """That of the residuals, from the errors' `slopes` [n, P], with the forms' weights held.

        As in iteratively reweighted least squares, this still gives the misfit's exact gradient.
        """
        _, weight = self._weighed(self._whitened(error))
        weighted = np.sqrt(weight)[:, None, None] * self._whitened(slopes)
        return np.pad(weighted.reshape(-1, slopes.shape[1]), [(0, 1), (0, 0)])

    def effective_count(self, error: np.ndarray) -> float:
        """How many independent prices the errors are worth, on average over the likely forms."""
        whitened = self._whitened(error)
        _, weight = self._weighed(whitened)
        chance = weight * (np.sum(whitened**2, axis=1) + self._floor)
        return float(np.average(self._telling_counts, weights=chance))

    def _whitened(self, by_price: np.ndarray) -> np.ndarray:
        """[F, n, ...]"""
        parts = zip(self._whiteners, np.split(by_price, self._ends), strict=True)
        return np.concatenate([whitener @ part for whitener, part in parts], axis=1)

    def _weighed(self, whitened: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit, and [F] the weights under which the forms' sums of squares add up to it."""
        squares = np.sum(whitened**2, axis=1) + self._floor
        log_likelihood = -self.count / 2 * np.log(squares)
        log_total = logsumexp(log_likelihood)
        misfit = np.exp(-2 / self.count * (log_total - np.log(len(squares))))
        chance = np.exp(log_likelihood - log_total)
        return float(misfit), misfit * chance / squares


def _forms(auction: Scales, variance_unit: float, square_unit: float) -> np.ndarray:
    """[F, m, m] the covariances that one auction's errors may have, up to a factor for each."""
    together = auction.covariance / variance_unit
    own_variances = (
        np.ones(len(together)),
        together.diagonal() + _LEAST_VARIANCE,
        auction.mean**2 / square_unit + _LEAST_VARIANCE,
    )
    return np.array(
        [
            (1 - share) * np.diag(own) + share * together
            for own in own_variances
            for share in _SHARED
        ]
    )


def _telling_counts(together: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """[F] in how many directions an auction's prices show the size of the errors that matter.

    Premiums move with the payoffs. So where errors do too, only the directions in which that part
    prevails count. Their number is the trace of its share of the covariance.
    """
    inverses = _inverses(roots)
    shares = np.resize(_SHARED, len(roots))
    traces = shares * np.sum(inverses @ together * inverses, axis=(1, 2))
    return np.where(traces > 0, traces, len(together))


def _inverses(roots: np.ndarray) -> np.ndarray:
    identity = np.eye(roots.shape[1])
    return np.array([solve_triangular(root, identity, lower=True) for root in roots])


def _mean_or_one(values: np.ndarray) -> float:
    return float(values.mean()) or 1.0
