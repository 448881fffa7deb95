"""Products: the distinct rights that use the limits.

In each block of hours that it covers, one MW of a product uses

    the directed flow of its path     as an obligation
    max(that flow, 0)                 as an option, which gives no counterflow

Shapes: Q products, P points, A blocks of hours, n limits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

NOISE = 1e-11  # a use under this is rounding, and must not shut a right out of a full line


class Products(NamedTuple):
    """Rights that differ in their path, their type or their hours."""

    source: Int[np.ndarray, " Q"]  # the index of a point
    sink: Int[np.ndarray, " Q"]
    is_option: Bool[np.ndarray, " Q"]
    covers: Bool[np.ndarray, "Q A"]

    @property
    def size(self) -> int:
        return len(self.source)

    @property
    def block_count(self) -> int:
        return self.covers.shape[1]

    def take(self, chosen: Int[np.ndarray, " some"]) -> "Products":
        return Products(
            source=self.source[chosen],
            sink=self.sink[chosen],
            is_option=self.is_option[chosen],
            covers=self.covers[chosen],
        )

    def use(
        self, shift_factors: Float[np.ndarray, "n P"], block: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n Q"]:
        """The MW that one MW of each product uses, of limits with these rows in these blocks."""
        flow = shift_factors[:, self.source] - shift_factors[:, self.sink]
        counts = np.where(self.is_option, flow, np.abs(flow)) > NOISE
        return np.where(counts & self.covers.T[block], flow, 0.0)
