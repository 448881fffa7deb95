"""The slope of a mean over scenarios, jumps included, as a central difference of that mean.

    total derivative = (mean(parameter + up) - mean(parameter + down)) / (up - down)

A mean is a sum of values over a count of the scenarios that have one, and a parameter moves both.
Single scenarios jump all along a parameter's range, and the mean is still smooth. It breaks only
where many break at one value, which shows in a sample that is solved a tiny step away.

The terms have a first axis of n scenarios. Their sums lose it, and gain a last axis of parameters.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.results.accumulators import Totals
from ftrjax.results.tables import Coded
from ftrjax.scenarios.parameters import JUMP_SHARE, Parameter

SHAPES = ("smooth", "kink", "jump")
# At a kink, the changes on the two sides differ by more than this share of the whole change.
KINK_SHARE = 0.2
# A change below this share of a mean is noise. Bids outbid each other by a tenth of it.
NEGLIGIBLE_SHARE = 1e-6
# A change below this share of one scenario's figure is rounding.
ROUNDING_SHARE = 1e-11


class Sample(NamedTuple):
    """Some figures in each of n scenarios, at one value of the parameter."""

    value: HostArray  # [n, ...] 0 where it does not exist
    exists: HostArray  # [n, ...] 1 or 0


def difference_terms(base: Sample, above: Sample, below: Sample) -> Totals:
    """What each scenario adds to the sums of the central difference and of its variance."""
    change = above.value - below.value
    entered = above.exists - below.exists  # 1 if it exists only above, and -1 if only below
    return _mean_terms(base=base, above=above, below=below) | {
        "absolute_change": np.abs(change),
        "change_square": change**2,
        "change_times_entered": change * entered,
        "entered_square": entered**2,
    }


def tiny_step_terms(base: Sample, just_above: Sample, just_below: Sample) -> Totals:
    """What each scenario of the sample adds to the sums that show a jump or a kink."""
    rise_above = just_above.value - base.value
    rise_below = base.value - just_below.value
    rounding = ROUNDING_SHARE * (1 + np.abs(base.value))
    tolerance = KINK_SHARE * np.abs(rise_above + rise_below) + rounding
    terms = _mean_terms(sampled=base, just_above=just_above, just_below=just_below)
    return terms | {"kinked": np.abs(rise_above - rise_below) > tolerance}


def _mean_terms(**samples: Sample) -> Totals:
    """The terms from whose sums `_mean` gives the mean of each sample, by its keyword."""
    terms = {}
    for name, sample in samples.items():
        terms[name] = sample.value
        terms[f"{name}_count"] = sample.exists
    return terms


def _mean(sums: Totals, name: str) -> HostArray:
    return sums[name] / sums[f"{name}_count"]


def total_derivative_columns(sums: Totals, parameters: Sequence[Parameter]) -> dict[str, Any]:
    """The slope of each mean, its standard error and the mean's shape, from the terms' sums."""
    up, down = np.transpose([parameter.sides() for parameter in parameters])
    # A mean over no scenarios is NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        count = (sums["above_count"] + sums["below_count"]) / 2
        change = _mean(sums, "above") - _mean(sums, "below")
        slope = change / (up - down)
        slope_error = _error_of_change(sums, change, count) / (up - down)

        typical_change = sums["absolute_change"] / count
        noise = NEGLIGIBLE_SHARE * (1 + np.abs(_mean(sums, "base")))
        is_jump = _jumps(sums, threshold=JUMP_SHARE * typical_change + noise)
        is_kink = _kinks(sums, threshold=KINK_SHARE * typical_change + noise)
    # Near the end of a range the sides differ in width, and so in their change, without any kink.
    is_kink &= up == -down
    shape = np.select([is_jump, is_kink], [SHAPES.index("jump"), SHAPES.index("kink")])
    return {
        "total_derivative": np.where(is_jump, np.nan, slope),
        "total_standard_error": np.where(is_jump, np.nan, slope_error),
        "mean_shape": Coded(codes=shape, names=SHAPES),
    }


def standard_error(squared_deviations: HostArray, count: HostArray) -> HostArray:
    """That of a mean of `count` values, from the sum of their squared deviations from it."""
    variance = np.maximum(squared_deviations, 0.0) / (count - 1)  # Rounding can go below 0.
    return np.where(count > 1, np.sqrt(variance / count), np.nan)


def _error_of_change(sums: Totals, change: HostArray, count: HostArray) -> HostArray:
    """The standard error of the `change` in a mean, by the delta method for a ratio of sums.

    A scenario's influence on that change is its own change, less the mean if it has entered it.
    """
    mean = _mean(sums, "base")
    squared_influences = (
        sums["change_square"]
        - 2 * mean * sums["change_times_entered"]
        + mean**2 * sums["entered_square"]
    )
    return standard_error(squared_influences - count * change**2, count)


def _jumps(sums: Totals, threshold: HostArray) -> HostArray:
    """Whether a tiny step either way moves the sample's mean by more than the threshold."""
    mean = _mean(sums, "sampled")
    change_above = np.abs(_mean(sums, "just_above") - mean)
    change_below = np.abs(_mean(sums, "just_below") - mean)
    begins_or_ends = np.isnan(change_above + change_below) & (sums["sampled_count"] > 0)
    return (np.fmax(change_above, change_below) > threshold) | begins_or_ends


def _kinks(sums: Totals, threshold: HostArray) -> HostArray:
    """Whether the mean's second difference passes the threshold, at a kink of many scenarios.

    A smooth bend has a second difference too, but single scenarios show none over a tiny step.
    """
    second_difference = _mean(sums, "above") + _mean(sums, "below") - 2 * _mean(sums, "base")
    many_are_kinked = sums["kinked"] > JUMP_SHARE * sums["sampled_count"]
    return (np.abs(second_difference) > threshold) & many_are_kinked
