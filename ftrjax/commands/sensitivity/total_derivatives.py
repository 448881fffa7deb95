"""The slope of a mean over scenarios, jumps included, as a central difference of that mean.

A mean is a sum of values over a count of the scenarios that have one, and a parameter moves both.
Single scenarios jump all along a parameter's range, and the mean is still smooth. It breaks only
where many break at one value, which shows in a sample that is solved a tiny step away.
"""

from typing import Any, NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.results.accumulators import Totals
from ftrjax.results.tables import Coded
from ftrjax.scenarios.parameters import JUMP_SHARE

SHAPES = ("smooth", "kink", "jump")
KINK_SHARE = 0.2  # of the scenarios' changes, by which the two sides of a kink differ at least
NEGLIGIBLE = 1e-6  # of a mean; bids outbid each other by a tenth of this


class Sample(NamedTuple):
    """Some figures in each of n scenarios, at one value of the parameter."""

    value: HostArray  # [n, ...] 0 where it does not exist
    exists: HostArray  # [n, ...] 1 or 0


def difference_terms(here: Sample, above: Sample, below: Sample) -> Totals:
    """What to sum over all scenarios."""
    change, entered = above.value - below.value, above.exists - below.exists
    terms = _named(here=here, above=above, below=below)
    terms |= {"moved": np.abs(change), "change_square": change**2, "cross": change * entered}
    return terms | {"entered_square": entered**2}


def tiny_step_terms(here: Sample, above: Sample, below: Sample) -> Totals:
    """What to sum over the scenarios that are solved a tiny step away too."""
    up, down = above.value - here.value, here.value - below.value
    bent = np.abs(up - down) > KINK_SHARE * np.abs(up + down) + 1e-11 * (1 + np.abs(here.value))
    return _named(sampled=here, just_above=above, just_below=below) | {"bent": bent}


def total_columns(sums: Totals, up: HostArray, down: HostArray) -> dict[str, Any]:
    """The tables' columns, from those sums and the parameters' changes to either side."""

    def mean(name: str) -> HostArray:
        return sums[name] / sums[f"{name}_n"]

    with np.errstate(divide="ignore", invalid="ignore"):
        n, change = (sums["above_n"] + sums["below_n"]) / 2, mean("above") - mean("below")
        level, moved = mean("here"), sums["moved"] / n
        # The delta method: a scenario adds its change, less the mean if it has entered it.
        square = sums["change_square"] - 2 * level * sums["cross"]
        scatter = np.maximum(square + level**2 * sums["entered_square"] - n * change**2, 0.0)
        error = np.where(n > 1, np.sqrt(scatter / (n - 1) / n), np.nan)

        noise = NEGLIGIBLE * (1 + np.abs(level))
        tiny = [np.abs(mean(side) - mean("sampled")) for side in ("just_above", "just_below")]
        jumps = np.fmax(*tiny) > JUMP_SHARE * moved + noise
        jumps |= np.isnan(sum(tiny)) & (sums["sampled_n"] > 0)  # the mean begins or ends here
        kinks = np.abs(mean("above") + mean("below") - 2 * level) > KINK_SHARE * moved + noise
        kinks &= (sums["bent"] > JUMP_SHARE * sums["sampled_n"]) & (up == -down)
        return {
            "total_derivative": np.where(jumps, np.nan, change / (up - down)),
            "total_standard_error": np.where(jumps, np.nan, error / (up - down)),
            "mean_shape": Coded(np.maximum(2 * jumps, kinks), SHAPES),
        }


def _named(**samples: Sample) -> Totals:
    values = {name: sample.value for name, sample in samples.items()}
    return values | {f"{name}_n": sample.exists for name, sample in samples.items()}
