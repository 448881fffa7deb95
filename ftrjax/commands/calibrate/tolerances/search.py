"""Least squares in the unknowns' logarithms, by SciPy's trust-region Gauss-Newton method.

Shapes: P unknowns, n prices.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from ftrjax.commands.calibrate.bounds import Box
from ftrjax.commands.calibrate.tolerances.misfit import Misfit

_MOST_STEPS = 40
_SETTLED = 5e-3  # A step that gains less than this in twice the log-likelihood is the last.
_SCANNED_FOR_EACH_START = 16  # points, among which the starts are chosen


class PriceFunction(Protocol):
    """A model's prices [n] at the unknowns' logarithms [P], with NaN where it has none."""

    def prices(self, logs: np.ndarray) -> np.ndarray: ...

    def jacobian(self, logs: np.ndarray) -> np.ndarray: ...


class Point(NamedTuple):
    logs: np.ndarray  # [P]
    misfit: float


class Search:
    """It keeps every point that it has `tried`."""

    def __init__(
        self, model: PriceFunction, observed: np.ndarray, misfit: Misfit, box: Box
    ) -> None:
        self.model = model
        self.observed = observed
        self.misfit = misfit
        self.box = box
        self.tried: list[Point] = []

    def error(self, logs: np.ndarray) -> np.ndarray:
        return self.model.prices(logs) - self.observed

    def point(self, logs: np.ndarray) -> Point:
        point = Point(logs=logs, misfit=self.misfit(self.error(logs)))
        self.tried.append(point)
        return point

    def best(self) -> Point:
        return min(self.tried, key=lambda point: point.misfit)

    def scan(self, starts: int) -> list[Point]:
        """Points all over the box, best first. Far from the truth, gradients often vanish."""
        sampler = qmc.Halton(len(self.box.lower), seed=0)
        shares = sampler.random(_SCANNED_FOR_EACH_START * starts)
        points = [self.point(logs) for logs in self.box.lower + self.box.span * shares]
        return sorted(points, key=lambda point: point.misfit)

    def minimise(self, start: np.ndarray, is_free: np.ndarray) -> Point:
        """A local minimum near the `start`, over the unknowns that are free [P]."""
        first = self.point(start)
        if not is_free.any() or np.isinf(first.misfit):
            return first
        unit = np.sqrt(first.misfit)
        # SciPy's first trust region is as wide as its start is long, so that is put at 1.
        origin = start[is_free] - 1

        def logs_at(x: np.ndarray) -> np.ndarray:
            logs = start.copy()
            logs[is_free] = origin + x
            return self.box.clip(logs)

        def residuals(x: np.ndarray) -> np.ndarray:
            logs = logs_at(x)
            self.point(logs)
            with np.errstate(invalid="ignore"):  # NaN makes SciPy take a shorter step
                return self.misfit.residuals(self.error(logs)) / unit

        def jacobian(x: np.ndarray) -> np.ndarray:
            logs = logs_at(x)
            slopes = self.model.jacobian(logs)[:, is_free]
            return self.misfit.jacobian(self.error(logs), slopes) / unit

        # The margin keeps a start on the box's edge from being moved off the point just solved.
        lower = self.box.lower[is_free] - origin - 1e-6
        upper = self.box.upper[is_free] - origin + 1e-6
        found = least_squares(
            residuals,
            np.ones(len(origin)),
            jacobian,
            bounds=(lower, upper),
            ftol=_SETTLED / self.misfit.count,
            xtol=1e-6,
            max_nfev=_MOST_STEPS,
        )
        return self.point(logs_at(found.x))
