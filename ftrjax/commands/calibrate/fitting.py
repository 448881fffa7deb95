"""Fit P parameters to observed prices, by local searches from several starts."""

from typing import NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.commands.calibrate.bounds import Box
from ftrjax.commands.calibrate.identifiability import identifiability
from ftrjax.commands.calibrate.loss import PERFECT_LOSS, CauchyLoss
from ftrjax.commands.calibrate.price_model import PriceModel
from ftrjax.commands.calibrate.search import LocalSearch, replaced
from ftrjax.scenarios.runner import Progress

# A loss that is higher by at most this share counts as the same.
SAME_LOSS_SHARE = 1e-6


class Fit(NamedTuple):
    estimate: HostArray  # [P]
    identified: HostArray  # [P]
    standard_error: HostArray  # [P] NaN where not identified


def fit_prices(model: PriceModel, box: Box, starts: int, progress: Progress | None = None) -> Fit:
    """The best of `starts` searches: one from the study's own values, and the rest from draws."""
    loss = CauchyLoss(model)
    search = LocalSearch(loss, box, kinds=[parameter.kind for parameter in model.parameters])
    own_values = box.clip(model.own_values)

    minima = []
    for start in [own_values, *_drawn_starts(box, starts - 1)]:
        minima.append(search.minimise(start))
        if progress:
            progress(len(minima), starts)
    estimate = search.refine(min(minima, key=loss))

    verdict = identifiability(loss, box, estimate)
    # Where the prices say nothing, the study's own value is a better answer than an arbitrary one.
    for index in np.flatnonzero(~verdict.identified).tolist():
        restored = replaced(estimate, index, own_values[index])
        if loss(restored) <= loss(estimate) * (1 + SAME_LOSS_SHARE) + PERFECT_LOSS:
            estimate = restored
    return Fit(
        estimate=estimate, identified=verdict.identified, standard_error=verdict.standard_error
    )


def _drawn_starts(box: Box, count: int) -> HostArray:
    """[count, P] Seeded draws, dense near the lower bounds, where risk aversions usually are."""
    uniform = np.random.default_rng(0).random((count, len(box.lower)))
    return box.lower + box.span * uniform**2
