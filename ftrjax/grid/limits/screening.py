"""Contingency screening: a bound that shows most limits to be slack without forming their rows.

An option's use is `(flow + |flow|) / 2`. So the use by a set of rights has a linear part, from the
obligations and half of each option, and an absolute part. An outage moves the linear part exactly
as it moves any flow, and the triangle inequality bounds what it does to the absolute part. Only the
limits that this leaves in doubt need to be worked out.

Where the LODF are too many to store, the intact grid and the outages near each flow are bounded one
by one, and the flow's other outages all together.

Shapes: Q products, M monitored flows, C states, n limits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ftrjax.grid.limits.flows import CACHED_DOUBLES, MonitoredFlows
from ftrjax.grid.limits.lodf import NearOutages
from ftrjax.grid.limits.options import OptionFlows
from ftrjax.grid.limits.products import Products
from ftrjax.grid.limits.states import INTACT
from ftrjax.grid.security import on_sale

ByFlow = Float[np.ndarray, " M"]
Places = Int[np.ndarray, " n"]  # of limits, in an array [2, M, C]


class Loading:
    """The load that `mw` of each product put on the monitored flows, in one block of hours."""

    def __init__(
        self,
        flows: MonitoredFlows,
        products: Products,
        options: OptionFlows,
        block: int,
        mw: Float[np.ndarray, " Q"],
    ) -> None:
        self._flows = flows
        self._options = options
        self._mw = np.where(products.covers[:, block], mw, 0.0)

        linear_mw = np.where(products.is_option, self._mw / 2, self._mw)
        injected = np.bincount(products.source, linear_mw, flows.point_count)
        withdrawn = np.bincount(products.sink, linear_mw, flows.point_count)
        self._linear = flows.of_injections(injected - withdrawn)

    def used_mw(self, combinations: sparse.csr_array) -> Float[np.ndarray, " n"]:
        """The exact use of the n limits whose flows are these `combinations` of intact ones."""
        used = combinations @ self._linear
        for batch in self._options.batches(self._mw):
            step = max(CACHED_DOUBLES // len(batch.mw), 1)
            for first in range(0, len(used), step):
                part = slice(first, first + step)
                by_path = combinations[part] @ batch.flows
                used[part] += np.abs(by_path, out=by_path) @ (batch.mw / 2)
        return used

    def bound(self, capacity: float, under: float) -> "Bound":
        """The bound on which limits have less slack than `under` MW."""
        parts = np.zeros((len(self._flows), 2))
        for batch in self._options.batches(self._mw):
            half_mw = np.column_stack([batch.mw, np.abs(batch.mw)]) / 2
            step = max(CACHED_DOUBLES // len(batch.mw), 1)
            for first in range(0, len(parts), step):
                parts[first : first + step] += np.abs(batch.flows[first : first + step]) @ half_mw
        absolute, gross = parts.T.copy()
        return Bound(
            flows=self._flows,
            linear=self._linear,
            absolute=absolute,
            gross=gross,
            capacity=capacity,
            under=under,
        )


class Bound(NamedTuple):
    """A bound on the use of every limit in one block. Its *excess* is what may pass the limit."""

    flows: MonitoredFlows
    linear: ByFlow  # MW of the linear part, in the intact grid
    absolute: ByFlow  # MW of the absolute part
    gross: ByFlow  # the same with sales as purchases: the most that an outage can move
    capacity: float
    under: float  # MW of slack under which a limit is sought

    def in_doubt(self, is_sought: Bool[np.ndarray, " M"], likeliest: bool) -> Places:
        """The limits with an excess, on the flows that are sought.

        With `likeliest`, each flow and direction gives only the state with the most. On a large
        grid, that is the most among the intact grid and the outages near it.
        """
        near = self.flows.near
        if near is None:
            return self._in_any_state(np.flatnonzero(is_sought), likeliest)
        if likeliest:
            return self._in_near_states(near, is_sought, likeliest)
        is_unsure = is_sought & self._far_outages_may_matter(near)
        by_near = self._in_near_states(near, is_sought & ~is_unsure, likeliest)
        return np.append(by_near, self._in_any_state(np.flatnonzero(is_unsure), likeliest))

    def _in_any_state(self, chosen: Int[np.ndarray, " some"], likeliest: bool) -> Places:
        flows = self.flows
        has_options = self.gross.any()
        found = [np.zeros(0, int)]
        for part in flows.parts(chosen):
            linear = flows.in_every_state(self.linear, part)
            spare = self._spare(flows.ratings_in_every_state(part), part[:, None])
            if has_options:
                spare -= flows.most_moved(self.gross, part)
            excess = np.stack([linear, -linear]) - spare
            reverse, row = np.nonzero(excess.max(axis=2) > 0)
            flow = part[row]
            if likeliest:
                found.append(self._places(reverse, flow, excess[reverse, row].argmax(axis=1)))
            elif len(flow):
                which, state = np.nonzero((excess[reverse, row] > 0) & ~flows.is_repeat(flow))
                found.append(self._places(reverse[which], flow[which], state))
        return np.concatenate(found)

    def _in_near_states(
        self, near: NearOutages, is_sought: Bool[np.ndarray, " M"], likeliest: bool
    ) -> Places:
        flows = self.flows
        tripped = flows.states.tripped
        every_flow = np.arange(len(flows))
        spare_after = self._spare(flows.outage_rating, every_flow)[near.flow]
        if self.gross.any():
            spare_after -= abs(near.lodf) @ self.gross[tripped]
        linear_after = self.linear[near.flow] + near.lodf @ self.linear[tripped]

        found = []
        for reverse, sign in enumerate((1, -1)):
            intact = sign * self.linear - self._spare(flows.intact_rating[reverse], every_flow)
            after = sign * linear_after - spare_after
            own = np.flatnonzero((intact > 0) & is_sought)
            pairs = np.flatnonzero(after > 0)
            pairs = pairs[is_sought[near.flow[pairs]]]
            flow = np.append(own, near.flow[pairs])
            state = np.append(np.full(len(own), INTACT), near.state[pairs])
            if likeliest:
                worst = _first_largest(np.append(intact[own], after[pairs]), flow, len(flows))
                flow = flow[worst]
                state = state[worst]
            found.append(self._places(reverse, flow, state))
        return np.concatenate(found)

    def _far_outages_may_matter(self, near: NearOutages) -> Bool[np.ndarray, " M"]:
        tripped = self.flows.states.tripped
        carried_mw = np.abs(self.linear[tripped]) + self.gross[tripped]
        most_moved = np.max(carried_mw / near.usual_mw) * near.far_mw
        spare = self._spare(self.flows.outage_rating, np.arange(len(self.flows)))
        return np.abs(self.linear) + most_moved > spare

    def _spare(self, rating: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """The MW that the linear part and an outage may take before a limit is in doubt."""
        return on_sale(rating, self.capacity) - (self.under + self.absolute[flow])

    def _places(self, reverse: np.ndarray | int, flow: np.ndarray, state: np.ndarray) -> Places:
        shape = 2, len(self.flows), len(self.flows.states)
        return np.asarray(np.ravel_multi_index((reverse, flow, state), shape))


def _first_largest(
    values: Float[np.ndarray, " n"], group: Int[np.ndarray, " n"], group_count: int
) -> Int[np.ndarray, " groups"]:
    """The place of the largest value in each group that has any."""
    largest = np.full(group_count, -np.inf)
    np.maximum.at(largest, group, values)
    places = np.flatnonzero(values == largest[group])
    _, first = np.unique(group[places], return_index=True)
    return places[first]
