"""The box in which a calibration searches: a lowest and a highest value of each of P parameters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.errors import InputError
from ftrjax.io.names import quoted, suggestion
from ftrjax.scenarios.parameters import KINDS, Parameter

# By the name of a parameter, or of a whole kind of them.
Bounds = Mapping[str, tuple[float, float]]

# The least upper bound on a reserve price in $/MWh, so that prices of 0 still leave a range.
LEAST_TOP_PRICE = 1.0


class Box(NamedTuple):
    lower: HostArray  # [P]
    upper: HostArray  # [P]

    @property
    def span(self) -> HostArray:
        return self.upper - self.lower

    def clip(self, values: HostArray) -> HostArray:
        return np.clip(values, self.lower, self.upper)


def search_box(parameters: Sequence[Parameter], bounds: Bounds, top_price: float) -> Box:
    """The user's `bounds` where given, and otherwise the usual range of each parameter's kind."""
    _check_names(parameters, bounds)
    lower = []
    upper = []
    for parameter in parameters:
        if parameter.name in bounds:
            low, high = bounds[parameter.name]
        elif parameter.kind in bounds:
            low, high = bounds[parameter.kind]
        else:
            low, high = _usual_range(parameter, top_price)
        _check_range(parameter, low, high)
        lower.append(low)
        upper.append(high)
    return Box(lower=np.array(lower, float), upper=np.array(upper, float))


def _usual_range(parameter: Parameter, top_price: float) -> tuple[float, float]:
    """The range of the parameter's kind, widened to hold the study's own value and kept valid."""
    low, high = KINDS[parameter.kind].searched
    if parameter.kind == "load":
        # A load's range is in multiples of the load, which may be negative.
        low, high = sorted([low * parameter.value, high * parameter.value])
    if not np.isfinite(high):
        # Only a reserve price has no limit of its own, and no price can lie below it.
        high = max(top_price, LEAST_TOP_PRICE)
    lowest_valid, highest_valid = parameter.valid
    low = max(min(low, parameter.value), lowest_valid)
    high = min(max(high, parameter.value), highest_valid)
    return low, high


def _check_names(parameters: Sequence[Parameter], bounds: Bounds) -> None:
    known = []
    for parameter in parameters:
        known += [parameter.name, parameter.kind]
    for name in bounds:
        if name not in known:
            raise InputError(f"--bounds {quoted(name)}: is not fitted. {suggestion(name, known)}")


def _check_range(parameter: Parameter, low: float, high: float) -> None:
    lowest_valid, highest_valid = parameter.valid
    if not (lowest_valid <= low < high <= highest_valid and np.isfinite(high - low)):
        raise InputError(
            f"--bounds for {quoted(parameter.name)}: {low:g} to {high:g} is no range to search. "
            f"Give a finite one within {lowest_valid:g} to {highest_valid:g}."
        )
