"""The best tolerances, and a range for each by the profile likelihood.

A value is in an unknown's range if the others can be chosen so that the misfit is at most

    least misfit * (1 + t ** 2 / (m - p)) ** (m / n).

The n prices are worth m independent ones, the unknowns move them in p directions, and t is
Student's quantile for m - p degrees of freedom. For independent prices that are linear in the
unknowns, this is the usual confidence interval. Unlike a standard error, it also serves where the
prices stop moving, or move only with a combination of unknowns.

Shapes: P unknowns.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from ftrjax.commands.calibrate.search import replaced
from ftrjax.commands.calibrate.tolerances.search import Point, Search
from ftrjax.scenarios.runner import Progress

LEVEL = 0.95

_LONGEST_STEP = 2.0  # along a profile, in logarithms, so that the others can follow
_END_PRECISION = 0.02  # as a share of the last step to an end
_SAME_MISFIT = 1e-3  # in twice the log-likelihood
_CLEARLY_BETTER = 0.1  # likewise; a point that gains this much restarts the ranges
_MOST_RESTARTS = 3
_TIED_WIDTH = 2.0  # A tied unknown's range is this many times as wide as with the others known.


class End(NamedTuple):
    log: float  # infinite if the prices allow the edge of the box
    point: np.ndarray  # [P] all the unknowns there


class Range(NamedTuple):
    lower: End
    upper: End

    @property
    def is_closed(self) -> bool:
        return bool(np.isfinite(self.upper.log - self.lower.log))

    def searched_width(self, index: int) -> float:
        """That of the unknown at `index`, up to the edges of the box."""
        return self.upper.point[index] - self.lower.point[index]


class Tie(NamedTuple):
    """An unknown that the prices tell far better together with another than by itself."""

    partner: int
    alone: Range  # with all the others at their estimates


class Fit(NamedTuple):
    estimate: Point
    ranges: list[Range]  # [P]
    ties: list[Tie | None]  # [P]
    degrees_of_freedom: float
    quantile: float  # Student's t; inf if no degree of freedom is left


def fit_with_ranges(
    search: Search, own_logs: np.ndarray, starts: int, progress: Progress | None = None
) -> Fit | None:
    """None if the model has no prices at any point that was tried."""
    own_logs = search.box.clip(own_logs)
    everything = np.ones(len(own_logs), bool)
    scanned = [point.logs for point in search.scan(starts)]
    for done, start in enumerate([own_logs, *scanned[: starts - 1]], 1):
        search.minimise(start, everything)
        if progress:
            progress(done, starts)
    if np.isinf(search.best().misfit):
        return None

    for _ in range(_MOST_RESTARTS):
        best = search.minimise(search.best().logs, everything)
        profiles = _Profiles(search, _nearer_to_own(search, best, own_logs), own_logs)
        ranges = [profiles.range_of(index) for index in range(len(own_logs))]
        if _gain(search, best, search.best()) < _CLEARLY_BETTER:
            break
    return Fit(
        estimate=profiles.estimate,
        ranges=ranges,
        ties=[profiles.tie_of(index, own) for index, own in enumerate(ranges)],
        degrees_of_freedom=profiles.degrees_of_freedom,
        quantile=profiles.quantile,
    )


def _gain(search: Search, old: Point, new: Point) -> float:
    """In twice the log-likelihood."""
    return search.misfit.count * (np.log(old.misfit) - np.log(new.misfit))


def _nearer_to_own(search: Search, best: Point, own_logs: np.ndarray) -> Point:
    """Where the prices say nothing, the study's own value is a better estimate than any other."""
    estimate = best
    for index, own in enumerate(own_logs):
        restored = search.point(replaced(estimate.logs, index, own))
        if _gain(search, restored, best) < _SAME_MISFIT:
            estimate = restored
    return estimate


class _Profiles:
    """Walks from the estimate to the ends of the ranges."""

    def __init__(self, search: Search, estimate: Point, own_logs: np.ndarray) -> None:
        self.search = search
        self.estimate = estimate
        self.own_logs = own_logs

        misfit = search.misfit
        slopes = search.model.jacobian(estimate.logs)
        error = search.error(estimate.logs)
        directions = max(int(np.linalg.matrix_rank(slopes, tol=misfit.resolution)), 1)
        self.degrees_of_freedom = 0.0
        self.quantile = np.inf
        self.allowance = np.inf  # how far the misfit may pass that of the estimate
        if misfit.count > directions:
            freedom = max(misfit.effective_count(error) - directions, 1.0)
            self.degrees_of_freedom = freedom
            self.quantile = stats.t.ppf((1 + LEVEL) / 2, freedom)
            power = (freedom + directions) / misfit.count
            self.allowance = estimate.misfit * ((1 + self.quantile**2 / freedom) ** power - 1)

        # Where a parabola would put each end, with the others held: a step that is seldom too long.
        steepness = np.linalg.norm(misfit.jacobian(error, slopes), axis=0)
        reach = np.sqrt(self.allowance) / np.maximum(steepness, 1e-300)
        self._first_step = np.clip(1.2 * reach, 1e-6, _LONGEST_STEP / 2)

    def range_of(self, index: int) -> Range:
        return Range(lower=self._outermost_end(index, -1), upper=self._outermost_end(index, 1))

    def tie_of(self, index: int, own: Range) -> Tie | None:
        if len(self.own_logs) == 1:
            return None
        nothing = np.zeros(len(self.own_logs), bool)
        alone = Range(*(self._walk(index, side, self.estimate, nothing) for side in (-1, 1)))
        if own.searched_width(index) <= _TIED_WIDTH * alone.searched_width(index):
            return None

        def harm_of_holding(other: int) -> float:
            held = (replaced(end.point, other, self.estimate.logs[other]) for end in own)
            return max(self.search.point(logs).misfit for logs in held)

        others = [other for other in range(len(nothing)) if other != index]
        return Tie(partner=max(others, key=harm_of_holding), alone=alone)

    def _excess(self, point: Point) -> float:
        """-1 at the estimate and 0 at an end, and about linear in between. NaN if not solved."""
        if np.isinf(point.misfit):
            return np.nan
        rise = max(point.misfit - self.estimate.misfit, 0.0)
        return np.sqrt(rise / self.allowance) - 1

    def _outermost_end(self, index: int, side: int) -> End:
        """The walk starts from the farthest point that is known to fit, even in another valley."""
        others = np.arange(len(self.own_logs)) != index
        for _ in range(_MOST_RESTARTS):
            fitting = [point for point in self.search.tried if self._excess(point) < 0]
            start = max(fitting, key=lambda point: side * point.logs[index])
            end = self._walk(index, side, start, others)
            if np.isinf(end.log) or not others.any():
                break
            # On the way, another unknown may have drifted to where no gradient brings it back.
            beyond = end.log + 0.1 * (end.log - self.estimate.logs[index])
            afresh = self.search.box.clip(replaced(self.own_logs, index, beyond))
            if not self._excess(self.search.minimise(afresh, others)) < 0:
                break
        return end

    def _walk(self, index: int, side: int, inside: Point, is_free: np.ndarray) -> End:
        """Growing steps to one `side`, -1 or 1, while the unknowns that are free follow.

        A point that the solver fails at rules nothing out, so it is passed over.
        """
        box = self.search.box
        edge = box.upper[index] if side > 0 else box.lower[index]
        step = max(self._first_step[index], abs(inside.logs - self.estimate.logs)[index] / 4)
        log = inside.logs[index]
        while side * (edge - log) > 0:
            step = min(step, _LONGEST_STEP)
            log = np.clip(log + side * step, box.lower[index], box.upper[index])
            ahead = self.search.minimise(replaced(inside.logs, index, log), is_free)
            if self._excess(ahead) >= 0:
                return self._end_between(index, inside, ahead, is_free)
            if np.isfinite(ahead.misfit):
                inside = ahead
            step *= 2
        return End(log=side * np.inf, point=inside.logs)

    def _end_between(self, index: int, inside: Point, outside: Point, is_free: np.ndarray) -> End:
        """By Brent's method."""
        profile = {inside.logs[index]: inside, outside.logs[index]: outside}

        def excess(log: float) -> float:
            if log not in profile:
                fitting = [known for known in profile if self._excess(profile[known]) < 0]
                nearest = profile[min(fitting, key=lambda known: abs(known - log))]
                profile[log] = self.search.minimise(replaced(nearest.logs, index, log), is_free)
            return np.nan_to_num(self._excess(profile[log]), nan=-1.0)

        low, high = sorted(profile)
        # A long step may have passed an end that is near the estimate, which needs more digits.
        scale = min(high - low, max(self._first_step[index], (high - low) / 10))
        log = brentq(excess, low, high, xtol=_END_PRECISION * scale)
        excess(log)
        return End(log=log, point=profile[log].logs)
