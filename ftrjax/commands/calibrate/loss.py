"""The loss that a calibration minimises: Cauchy's, which a few wild prices cannot dominate.

    loss = mean(log(1 + error**2)),    error = (model's price - observed price) / scale

Shapes: R observed prices and P parameters.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.commands.calibrate.price_model import PriceModel
from ftrjax.io.observed import Observed

# An error beyond this share of a path's typical price counts less and less.
SCALE_SHARE = 0.02
# A path's typical price gains this share of the mean over all paths, and then LEAST_PRICE in $/MWh,
# so that a path whose prices are 0 has a scale too.
SHARE_OF_ALL_PATHS = 0.01
LEAST_PRICE = 1e-9
# A loss below this is only rounding.
PERFECT_LOSS = 1e-12


class LeastSquares(NamedTuple):
    """A linear least-squares problem whose gradient at one point is along that of the loss.

    The rows of the prices that are left out are 0.
    """

    residual: HostArray  # [R]
    jacobian: HostArray  # [R, P]

    @property
    def gradient(self) -> HostArray:
        return self.residual @ self.jacobian


class CauchyLoss:
    """The loss as a function of the parameters' values [P]. It remembers every point tried."""

    def __init__(self, model: PriceModel) -> None:
        self._model = model
        self._scale = _error_scale(model.observed)
        self._tried: dict[tuple[float, ...], float] = {}

    def __call__(self, values: HostArray) -> float:
        if tuple(values) not in self._tried:
            self._remember(values, self._model.misfit(values) / self._scale)
        return self._tried[tuple(values)]

    def linearise(self, values: HostArray) -> LeastSquares:
        """The step of iteratively reweighted least squares, with the weights 1 / (1 + error**2)."""
        misfit, slopes = self._model.misfit_and_slopes(values)
        error = misfit / self._scale
        self._remember(values, error)
        root_weight = np.nan_to_num(1 / np.sqrt(1 + error**2))
        return LeastSquares(
            residual=np.nan_to_num(error) * root_weight,
            jacobian=np.nan_to_num(slopes) * (root_weight / self._scale)[:, None],
        )

    def points_within(self, highest_loss: float) -> HostArray:
        """The points tried so far whose loss is at most `highest_loss`, one to a row."""
        return np.array([point for point, loss in self._tried.items() if loss <= highest_loss])

    def _remember(self, values: HostArray, error: HostArray) -> None:
        used = error[~np.isnan(error)]
        loss = np.mean(np.log1p(used**2)) if used.size else np.inf
        self._tried.setdefault(tuple(values), loss)


def _error_scale(observed: Observed) -> HostArray:
    """[R] A share of the root mean square of the prices of the same state and path, in $/MWh."""
    _, group = np.unique([observed.state, observed.path], axis=1, return_inverse=True)
    typical = np.sqrt(np.bincount(group, observed.price**2) / np.bincount(group))
    typical = typical + SHARE_OF_ALL_PATHS * typical.mean() + LEAST_PRICE
    return SCALE_SHARE * typical[group]
