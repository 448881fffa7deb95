"""Contingency screening: a bound that shows most limits to be slack without forming their rows.

An option's use is `(flow + |flow|) / 2`. So the use by a set of rights has a linear part, from the
obligations and half of each option, and an absolute part. An outage moves the linear part exactly
as it moves any flow, and the triangle inequality bounds what it does to the absolute part. Only the
limits that this leaves in doubt need to be worked out.

Shapes: Q products, M monitored flows, C states.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ftrjax.grid.limits.flows import CACHED_DOUBLES, MonitoredFlows
from ftrjax.grid.limits.products import Products
from ftrjax.grid.security import on_sale

_OPTIONS_AT_ONCE = 2048  # which bounds the memory that their columns take


class _Options(NamedTuple):
    flows: Float[np.ndarray, "options M"]  # of one MW, in the intact grid
    half_mw: Float[np.ndarray, " options"]


class Loading:
    """The load that `mw` of each product put on the monitored flows, in one block of hours."""

    def __init__(
        self, flows: MonitoredFlows, products: Products, block: int, mw: Float[np.ndarray, " Q"]
    ) -> None:
        self._flows = flows
        self._products = products
        self._mw = np.where(products.covers[:, block], mw, 0.0)

        linear_mw = np.where(products.is_option, self._mw / 2, self._mw)
        injected = np.bincount(products.source, linear_mw, flows.point_count)
        withdrawn = np.bincount(products.sink, linear_mw, flows.point_count)
        self._linear = flows.of_injections(injected - withdrawn)

    def used_mw(self, combinations: sparse.csr_array) -> Float[np.ndarray, " n"]:
        """The exact use of the n limits whose flows are these `combinations` of intact ones."""
        used = combinations @ self._linear
        for options in self._options():
            by_flow = np.ascontiguousarray(options.flows.T)
            step = max(CACHED_DOUBLES // len(options.half_mw), 1)
            for first in range(0, len(used), step):
                part = slice(first, first + step)
                used[part] += np.abs(combinations[part] @ by_flow) @ options.half_mw
        return used

    def in_doubt(self, capacity: float, under: float, likeliest: bool) -> Int[np.ndarray, " n"]:
        """The limits that may have less slack than `under` MW, by their place in [2, M, C].

        With `likeliest`, each flow and direction gives only the state in which the bound is worst.
        """
        flows = self._flows
        absolute = np.zeros(len(flows))
        gross = np.zeros(len(flows))  # the same with sales as purchases: the most that can be moved
        for options in self._options():
            size = np.abs(options.flows)
            absolute += options.half_mw @ size
            gross += np.abs(options.half_mw) @ size

        shape = 2, len(flows), len(flows.states)
        found = []
        for part in flows.parts():
            linear = flows.in_every_state(self._linear, part)
            spare = on_sale(flows.ratings_in_every_state(part), capacity) - under
            spare -= absolute[part, None] + flows.most_moved(gross, part)
            excess = np.stack([linear, -linear]) - spare
            excess[:, flows.is_repeat[part]] = -np.inf
            if likeliest:
                reverse, flow = np.nonzero(excess.max(axis=2) > 0)
                state = excess.argmax(axis=2)[reverse, flow]
            else:
                reverse, flow, state = np.nonzero(excess > 0)
            found.append(np.ravel_multi_index((reverse, part.start + flow, state), shape))
        return np.concatenate(found)

    def _options(self) -> Iterator[_Options]:
        """The options that have any MW, some at a time."""
        products = self._products
        options = np.flatnonzero(products.is_option & (self._mw != 0))
        for first in range(0, len(options), _OPTIONS_AT_ONCE):
            some = options[first : first + _OPTIONS_AT_ONCE]
            yield _Options(
                flows=self._flows.of_paths(products.source[some], products.sink[some]),
                half_mw=self._mw[some] / 2,
            )
