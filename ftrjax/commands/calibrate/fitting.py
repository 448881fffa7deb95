"""Search a box for the parameters that fit the observed prices, and judge which are identified.

Prices are flat in a player's risk aversion until its value sets one, and they jump where bids
cross. So each start alternates descent by optax with moves that need no slope: scans along each
parameter, and swaps between two. The loss is Cauchy's, which a few jumps cannot dominate.
"""

import itertools
from typing import NamedTuple

import numpy as np
import optax

from ftrjax.arrays import HostArray
from ftrjax.commands.calibrate.price_model import PriceModel
from ftrjax.scenarios.runner import Progress

WIDTH = 0.02  # errors beyond this share of a path's typical price count less and less
DESCENT_STEPS = 25
ROUNDS = 5
SCAN = np.linspace(0, 1, 17) ** 2  # dense near the lower bound, where risk aversions are
NUDGES = np.array([-0.02, -0.005, 0.005, 0.02])  # as shares of the range
FENCE = 0.01  # as a share of the value
PERFECT = 1e-12  # a mean loss that is only rounding


class Fit(NamedTuple):
    estimate: HostArray  # [P]
    identified: HostArray  # [P]
    standard_error: HostArray  # [P] NaN where not identified


def fit_prices(
    model: PriceModel,
    lower: HostArray,
    upper: HostArray,
    starts: int,
    progress: Progress | None = None,
) -> Fit:
    """The best of `starts` searches: from the study's own values, then from seeded draws."""
    search, rng = _Search(model, lower, upper), np.random.default_rng(0)
    own = np.clip(model.start, lower, upper)
    ends = []
    for start in range(starts):
        ends.append(search.run(lower + search.span * rng.random(len(own)) ** 2 if start else own))
        if progress:
            progress(start + 1, starts)
    best = min(ends, key=search.loss)
    for _ in range(ROUNDS):  # the moves from the best point must all have been tried
        previous, best = best, search.polish(search.leap(best))
        if np.array_equal(previous, best):
            break
    identified, standard_error = search.judge(best)
    for p in np.flatnonzero(~identified):  # keep the study's value where it does as well
        kept = np.where(np.arange(len(own)) == p, own, best)
        best = kept if search.loss(kept) <= search.loss(best) * (1 + 1e-6) + PERFECT else best
    return Fit(best, identified, np.where(identified, standard_error, np.nan))


class _Search:
    """The loss, the moves that lower it, and every point tried."""

    def __init__(self, model: PriceModel, lower: HostArray, upper: HostArray) -> None:
        self.model, self.lower, self.upper, self.span = model, lower, upper, upper - lower
        seen = model.observed
        group = np.unique([seen.state, seen.path], axis=1, return_inverse=True)[1]
        typical = np.sqrt(np.bincount(group, seen.price**2) / np.bincount(group))
        self.scale = WIDTH * (typical + 0.01 * typical.mean() + 1e-9)[group]
        self.tried: dict[tuple[float, ...], float] = {}

    def loss(self, values: HostArray) -> float:
        if tuple(values) not in self.tried:
            self._record(values, self.model.misfit(values) / self.scale)
        return self.tried[tuple(values)]

    def run(self, values: HostArray) -> HostArray:
        for _ in range(ROUNDS):
            before = self.loss(values)
            values = self.polish(self.descend(self.leap(values)))
            if self.loss(values) < PERFECT or self.loss(values) > 0.995 * before:
                break
        return values

    def leap(self, values: HostArray) -> HostArray:
        """Scan each parameter over its range, then swap pairs of one kind."""
        kinds, places = [p.kind for p in self.model.parameters], np.arange(len(values))
        for p in places:
            line = np.append(self.lower[p] + self.span[p] * SCAN, values[p] + self.span[p] * NUDGES)
            values = self._best(values, [np.where(places == p, x, values) for x in line])
        for p, q in itertools.combinations(places, 2):
            if kinds[p] == kinds[q] != "load":
                swapped = values.copy()
                swapped[[p, q]] = values[[q, p]]
                values = self._best(values, [swapped])
        return values

    def descend(self, values: HostArray) -> HostArray:
        """Adam, in units of each parameter's range and projected on the box."""
        optimiser = optax.adam(optax.exponential_decay(0.01, DESCENT_STEPS, 0.05), b1=0.5)
        place, visited = (values - self.lower) / self.span, []
        state = optimiser.init(place)
        for _ in range(DESCENT_STEPS):
            visited.append(self.lower + self.span * np.asarray(place))
            error, slopes = self._linearise(visited[-1])
            updates, state = optimiser.update(error @ slopes * self.span, state)
            place = optax.projections.projection_box(optax.apply_updates(place, updates), 0.0, 1.0)
        return self._best(values, visited)

    def polish(self, values: HostArray) -> HostArray:
        """Gauss-Newton steps, which land exactly once the pieces are the right ones."""
        for _ in range(10):
            error, slopes = self._linearise(values)
            downhill = -error @ slopes
            free = np.where(downhill < 0, values > self.lower, values < self.upper)
            step = np.linalg.lstsq(slopes * self.span * free, -error, rcond=1e-7)[0] * self.span
            better = self._best(values, [values + share * step for share in (1, 0.3)])
            if better is values:
                break
            values = better
        return values

    def judge(self, values: HostArray) -> tuple[HostArray, HostArray]:
        """Which parameters the prices pin down, and their standard errors.

        A parameter needs an effect that the others cannot mimic, and no point tried may fit as
        well, within the noise, with a clearly different value of it.
        """
        error, slopes = self._linearise(values)
        count, places = max(int(np.count_nonzero(error)), 1), np.arange(len(values))
        noise = max(error @ error / max(count - len(values), 1), PERFECT)
        own = np.zeros(len(values))
        for p in places:
            others = slopes[:, places != p] * self.span[places != p]
            mimicked = others @ np.linalg.lstsq(others, slopes[:, p], rcond=1e-7)[0]
            own[p] = np.linalg.norm(slopes[:, p] - mimicked)
        # Bids "just over" a rival's leave traces of about 1e-7 of a price.
        matters = own > np.maximum(1e-4 * np.linalg.norm(slopes, axis=0), 1e-3 / self.span)
        standard_error = np.sqrt(noise) / np.where(matters, own, 1.0)
        bar = self.loss(values) + 4 * noise / count + PERFECT
        # With no slope, such as capacity's, jumps on both sides can still fence a parameter in.
        for p in np.flatnonzero(np.linalg.norm(slopes, axis=0) * self.span <= 1e-3):
            fence = FENCE * values[p] * (places == p)
            if min(self.loss(values + fence), self.loss(values - fence)) > bar:
                matters[p], standard_error[p] = True, abs(fence[p]) / 2
        points, losses = np.array(list(self.tried)), np.array(list(self.tried.values()))
        reach = np.abs(points[losses <= bar] - values).max(axis=0)
        pinned = reach <= np.maximum(6 * standard_error, 0.002 * self.span)
        return matters & pinned & (standard_error < 0.1 * self.span), standard_error

    def _linearise(self, values: HostArray) -> tuple[HostArray, HostArray]:
        """Errors and slopes, weighted so that least squares on them descends the loss."""
        misfit, slopes = self.model.misfit_and_slopes(values)
        error = misfit / self.scale
        self._record(values, error)
        weight = np.nan_to_num(1 / np.sqrt(1 + error**2))
        return np.nan_to_num(error) * weight, np.nan_to_num(slopes) * (weight / self.scale)[:, None]

    def _record(self, values: HostArray, error: HostArray) -> None:
        used = error[~np.isnan(error)]
        self.tried.setdefault(tuple(values), np.mean(np.log1p(used**2)) if used.size else np.inf)

    def _best(self, values: HostArray, candidates: list[HostArray]) -> HostArray:
        """`values` itself, unless a candidate is better by more than rounding."""
        best = min((np.clip(x, self.lower, self.upper) for x in candidates), key=self.loss)
        return best if self.loss(best) < self.loss(values) * (1 - 1e-9) - 1e-18 else values
