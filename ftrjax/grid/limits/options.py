"""The flows on the paths of options, which are needed one by one since options do not net out.

Shapes: Q products, O distinct paths of options, M monitored flows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ftrjax.grid.limits.flows import MonitoredFlows
from ftrjax.grid.limits.products import Products

MOST_KEPT = 2**26  # flows of paths that are kept for the next search
_IN_A_BATCH = 2**22  # flows of paths that are worked out together


class Batch(NamedTuple):
    """Some paths of options."""

    flows: Float[np.ndarray, "M paths"]  # of one MW, in the intact grid
    mw: Float[np.ndarray, " paths"]


class OptionFlows:
    """The flows of the options among some `products`. As many as fit are worked out only once."""

    def __init__(self, flows: MonitoredFlows, products: Products) -> None:
        self._flows = flows
        self._options = np.flatnonzero(products.is_option)
        ends = np.array([products.source[self._options], products.sink[self._options]])
        (self._source, self._sink), path = np.unique(ends, axis=1, return_inverse=True)
        self._path = path.ravel()
        self._step = max(_IN_A_BATCH // max(len(flows), 1), 1)
        self._kept: dict[int, np.ndarray] = {}

    def batches(self, mw: Float[np.ndarray, " Q"]) -> Iterator[Batch]:
        """Batches that hold every path on which the options among these MW do not add up to 0."""
        by_path = np.bincount(self._path, mw[self._options], len(self._source))
        for first in range(0, len(by_path), self._step):
            paths = np.arange(first, min(first + self._step, len(by_path)))
            in_use = paths[by_path[paths] != 0]
            if not len(in_use):
                continue
            fits = (paths[-1] + 1) * len(self._flows) <= MOST_KEPT
            if not fits:
                yield Batch(flows=self._of_paths(in_use), mw=by_path[in_use])
                continue
            if first not in self._kept:
                self._kept[first] = self._of_paths(paths)
            yield Batch(flows=self._kept[first], mw=by_path[paths])

    def _of_paths(self, paths: np.ndarray) -> Float[np.ndarray, "M paths"]:
        return self._flows.of_paths(self._source[paths], self._sink[paths])


def option_bytes(flow_count: int, paths: int) -> int:
    """About the most memory that the flows of options on so many paths take."""
    return 8 * min(flow_count * paths, MOST_KEPT + 2 * _IN_A_BATCH)
