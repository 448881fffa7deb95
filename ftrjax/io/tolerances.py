"""The risk tolerances that one holder may have, which are its *types*, and their chances."""

import math
from typing import NamedTuple

from ftrjax.io.study_file import TypesSection


class Tolerances(NamedTuple):
    values: tuple[float, ...]
    chances: tuple[float, ...]

    @classmethod
    def of(cls, written: float | list[float] | TypesSection) -> "Tolerances":
        """From a study's one number, its list of equally likely ones, or its table."""
        if isinstance(written, TypesSection):
            return cls(values=tuple(written.values), chances=tuple(written.chances))
        values = tuple(written) if isinstance(written, list) else (float(written),)
        return cls(values=values, chances=(1 / len(values),) * len(values))

    @property
    def is_single(self) -> bool:
        return len(self.values) == 1

    @property
    def typical(self) -> float:
        """The one tolerance, or else the geometric mean of them."""
        pairs = zip(self.values, self.chances, strict=True)
        return math.prod(value**chance for value, chance in pairs)

    def divided_by(self, divisor: float) -> "Tolerances":
        return self._replace(values=tuple(value / divisor for value in self.values))

    def spread_by(self, factor: float | None) -> "Tolerances":
        """A single tolerance t becomes t / factor, t and t * factor. Several stay as they are."""
        if factor is None or factor == 1 or not self.is_single:
            return self
        (value,) = self.values
        return Tolerances.of([value / factor, value, value * factor])
