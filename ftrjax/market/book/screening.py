"""Find the limits that awards violate or meet, without forming every limit's row.

An option's use is `(flow + |flow|) / 2`. After an outage the first half is exact, and the triangle
inequality bounds the second. Only the limits that this leaves in doubt are worked out.

Shapes are as in `grid.security` and `products`. Here a limit's number is its place in [A, 2, M, C].
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ftrjax.grid.security import GridTest, Numbers, on_sale
from ftrjax.market.book.products import Products

LEEWAY = 0.201  # the most by which one limit's weight exceeds another's
_CACHED = 2**17  # doubles in an array that is worked on at once
_OPTIONS_AT_ONCE = 2048

Megawatts = Float[np.ndarray, " Q"]


class Slack(NamedTuple):
    numbers: Numbers
    mw: Float[np.ndarray, " n"]  # negative where the limit is violated


class Screen:
    """The feasibility test of each block, with the rights `held` from earlier."""

    def __init__(
        self, test: GridTest, products: Products, held: Megawatts, capacity: float
    ) -> None:
        self.test, self.products, self.held, self.capacity = test, products, held, capacity
        self.size = int(np.prod(test.shape))
        self._by_point = np.ascontiguousarray(test.factors.T)
        self._reach = np.sum(test.factors**2, axis=1)
        self._ways = np.unique(products.covers, axis=0).sum(axis=0)
        self._twins = {ways: self._needless_twins(ways) for ways in set(self._ways.tolist())}

    def factors(self, numbers: Numbers) -> tuple[Float[np.ndarray, "n P"], Int[np.ndarray, " n"]]:
        """The limits' directed shift factors, and their blocks."""
        block, own = np.divmod(numbers, self.size)
        return self.test.rows(own), block

    def use(self, numbers: Numbers, *amounts: Megawatts) -> Float[np.ndarray, "amounts n"]:
        """The MW of each limit that each of some sets of rights uses."""
        (blocks, own), used = np.divmod(numbers, self.size), np.zeros((len(numbers), len(amounts)))
        for block in np.unique(blocks):
            rows, mw = np.flatnonzero(blocks == block), np.c_[*amounts]
            weights = self.test.weights(own[rows])
            used[rows] = weights @ self._linear(block, mw)
            for flows, half in self._options(block, mw):
                flows, step = np.ascontiguousarray(flows.T), max(_CACHED // len(half), 1)
                for first in range(0, len(rows), step):
                    part = slice(first, first + step)
                    used[rows[part]] += np.abs(weights[part] @ flows) @ half
        return used.T

    def room(self, numbers: Numbers) -> Float[np.ndarray, " n"]:
        """MW on sale. An oversold limit has none, but need not be relieved."""
        rating = on_sale(self.test.ratings(numbers % self.size), self.capacity)
        return (
            np.maximum(rating - self.use(numbers, self.held)[0], 0) if self.held.any() else rating
        )

    def weights(self, numbers: Numbers) -> Float[np.ndarray, " n"]:
        """Of several sets of shadow prices, the lowest sum by these weights stands.

        They are those of `clear_books`: a hash of the shift factors, or 1 where nothing is on sale.
        """
        block, reverse, flow, state = np.unravel_index(numbers, (len(self._ways), *self.test.shape))
        opposite = numbers + (1 - 2 * reverse) * (self.size // 2)
        has_room = (self.room(numbers) > 0) & (self.room(opposite) > 0)
        return 1 + LEEWAY * self._hash(self._ways[block], flow, state) * has_room

    def slacks(self, awarded: Megawatts, under: float, likeliest: bool = False) -> Slack:
        """The limits with less slack than `under` MW, or only each flow's `likeliest` one."""
        blocks = range(len(self._ways))
        doubtful = [a * self.size + self._doubtful(a, awarded, under, likeliest) for a in blocks]
        numbers = np.concatenate(doubtful)
        slack = self.room(numbers) - self.use(numbers, awarded)[0]
        return Slack(numbers[slack < under], slack[slack < under])

    def violated(self, awarded: Megawatts, tolerance: float, known: Numbers) -> Numbers:
        """Some of those violated by over `tolerance` MW and not `known`, the most overloaded first.

        There is one at most for each flow and direction, since its other outages are near twins.
        """
        for likeliest in (True, False)[self.test.shape[2] == 1 :]:
            numbers, slack = self.slacks(awarded, -tolerance, likeliest)
            if np.sum(is_new := ~np.isin(numbers, known)) > len(known) / 3:
                break
        numbers, slack = numbers[is_new], slack[is_new]
        share = slack / np.maximum(self.test.ratings(numbers % self.size), tolerance)
        return self.one_for_each_flow(numbers[np.argsort(share, kind="stable")])

    def one_for_each_flow(self, numbers: Numbers) -> Numbers:
        """The first of each block, direction and flow."""
        return numbers[np.sort(np.unique(numbers // self.test.shape[2], return_index=True)[1])]

    def _doubtful(self, block: int, awarded: Megawatts, under: float, likeliest: bool) -> Numbers:
        test, mw, found = self.test, (awarded + self.held)[:, None], []
        net, (absolute, gross) = self._linear(block, mw)[:, 0], np.zeros((2, len(test.factors)))
        for flows, half in self._options(block, mw):
            absolute, gross = (absolute, gross) + np.c_[half, np.abs(half)].T @ np.abs(flows)
        for part in self._parts():
            after = net[part, None] + test.moved(net, part)
            spare = on_sale(test.all_ratings(part), self.capacity) - under
            spare -= absolute[part, None] + test.moved(gross, part, at_most=True)
            excess = np.stack([after, -after]) - spare
            excess[:, self._twins[self._ways[block]][part]] = -np.inf
            if likeliest:
                reverse, flow = np.nonzero(excess.max(axis=2) > 0)
                state = excess.argmax(axis=2)[reverse, flow]
            else:
                reverse, flow, state = np.nonzero(excess > 0)
            found.append(np.ravel_multi_index((reverse, part.start + flow, state), test.shape))
        return np.concatenate(found)

    def _linear(self, block: int, mw: Float[np.ndarray, "Q sets"]) -> Float[np.ndarray, "M sets"]:
        """The intact grid's flows from the obligations and half of the options."""
        source, sink, is_option, covers = self.products
        size, share = len(self._by_point), covers[:, block] * np.where(is_option, 0.5, 1.0)
        injected = [np.bincount(source, x, size) - np.bincount(sink, x, size) for x in share * mw.T]
        return self.test.factors @ np.transpose(injected)

    def _options(
        self, block: int, mw: Float[np.ndarray, "Q sets"]
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """For some options at a time: the intact flows [k, M] of one MW, and half their MW."""
        source, sink, is_option, covers = self.products
        options = np.flatnonzero(is_option & covers[:, block] & mw.any(axis=1))
        for first in range(0, len(options), _OPTIONS_AT_ONCE):
            some = options[first : first + _OPTIONS_AT_ONCE]
            yield self._by_point[source[some]] - self._by_point[sink[some]], mw[some] / 2

    def _parts(self) -> Iterator[slice]:
        _, flows, states = self.test.shape
        step = max(_CACHED // (4 * states), 1)
        return (slice(first, min(first + step, flows)) for first in range(0, flows, step))

    def _hash(self, ways: np.ndarray | int, flow: np.ndarray, state: np.ndarray) -> np.ndarray:
        out = self.test.first_out[state]
        mixed = (100 + 100 * ways * self._reach[flow]) * (
            np.pi + ways * self._reach[out] * (out >= 0)
        )
        return np.abs(mixed % 2 - 1)

    def _needless_twins(self, ways: int) -> Bool[np.ndarray, "M C"]:
        """Outages that leave a flow as it is give it one limit many times. The lightest is kept."""
        twins, everywhere = [], np.ones(len(self._reach))
        for part in self._parts():
            is_twin = self.test.moved(everywhere, part, at_most=True) == 0
            is_twin[:, 0] = False
            weight = np.full(is_twin.shape, np.inf)
            flow, state = np.nonzero(is_twin)
            weight[flow, state] = self._hash(ways, part.start + flow, state)
            is_twin[np.arange(len(weight)), weight.argmin(axis=1)] = False
            twins.append(is_twin)
        return np.vstack(twins)
