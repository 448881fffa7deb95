"""`Limits`: every limit that the grid sets on some rights.

There is a limit for each block of hours, direction, monitored flow and state of the grid:

    use @ awards + held <= max(capacity * rating, held)

`held` is the use by rights sold earlier. A limit's *id* is its place in an array of the shape
[A, 2, M, C], forward before reverse. That array is never formed. Callers keep the ids of the few
limits that matter, and ask for what they need to know about those.

Shapes: B buses, P points, Q products, A blocks of hours, M monitored flows (the lines, then the
interfaces), C states (the intact grid, then each outage), n limits.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ftrjax.grid.case import Case
from ftrjax.grid.limits.flows import MonitoredFlows, monitor_flows
from ftrjax.grid.limits.options import OptionFlows
from ftrjax.grid.limits.products import NOISE, Products
from ftrjax.grid.limits.screening import Bound, Loading
from ftrjax.grid.limits.states import INTACT, States
from ftrjax.grid.limits.tie_weights import tie_weights
from ftrjax.grid.security import Security, on_sale
from ftrjax.grid.types import Grid

LimitIds = Int[np.ndarray, " n"]
ByLimit = Float[np.ndarray, " n"]
ByProduct = Float[np.ndarray, " Q"]

# A quick search is enough if it would make the working set grow by more than this share.
_ENOUGH_GROWTH = 1 / 3
_LIMITS_AT_ONCE = 2**19  # whose use is worked out together, which bounds the memory


class Location(NamedTuple):
    """Where and when some limits hold."""

    block: Int[np.ndarray, " n"]
    direction: Int[np.ndarray, " n"]  # +1 from a line's start to its end, -1 against that
    flow: Int[np.ndarray, " n"]  # a line's index, or the count of lines plus an interface's
    state: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, ids: LimitIds, shape: tuple[int, int, int, int]) -> "Location":
        """The limits with these ids, among all those of the `shape` [A, 2, M, C]."""
        block, reverse, flow, state = np.unravel_index(ids, shape)
        return cls(block=block, direction=1 - 2 * reverse, flow=flow, state=state)


class LimitRows(NamedTuple):
    """Some limits as the rows of a program: `use @ awards <= room_mw`."""

    use: Float[np.ndarray, "n Q"]
    room_mw: ByLimit


class Slacks(NamedTuple):
    ids: LimitIds
    mw: ByLimit  # negative where the limit is violated

    def where(self, is_kept: Bool[np.ndarray, " n"]) -> "Slacks":
        return Slacks(ids=self.ids[is_kept], mw=self.mw[is_kept])


class Limits:
    """The limits on `products`, with the share `capacity` of each rating on sale.

    `held_mw` are the MW of each product that were sold earlier. Build one with `of_grid`, and then
    choose its products with `on`.

    Example:
        The limits that 20 MW from bus 1 to bus 2 would violate, and the MW that the worst allows:

        >>> from ftrjax.io.studies import read_study
        >>> limits = Limits.of_grid(read_study("eight-bus").grid, Security())
        >>> injections = np.array([20.0, -20, 0, 0, 0, 0, 0, 0])
        >>> ids = limits.violated(injections, tolerance=1e-6)
        >>> use, room_mw = limits.rows(ids)
        >>> print(np.round(20 * room_mw[0] / (use[0] @ injections), 2))
        14.78
    """

    def __init__(
        self,
        flows: MonitoredFlows,
        products: Products,
        capacity: float = 1.0,
        held_mw: ByProduct | None = None,
    ) -> None:
        self.flows = flows
        self.products = products
        self.capacity = capacity
        self.held_mw = np.zeros(products.size) if held_mw is None else held_mw
        self.shape = products.block_count, 2, len(flows), len(flows.states)
        self._in_each_block = 2 * len(flows) * len(flows.states)

    @classmethod
    def of_grid(
        cls,
        grid: Grid,
        security: Security,
        points: Float[np.ndarray, "P B"] | sparse.csr_array | None = None,
        case: Case | None = None,
        *,
        has_rights: Bool[np.ndarray, " P"] | None = None,
    ) -> "Limits":
        """The limits on injections: product k is an obligation from point k to the grid's slack.

        Args:
            grid: The intact grid.
            security: Its outages, interfaces and ratings.
            points: Rows of weights by bus, such as hubs. By default they are the buses.
            case: It is needed for the outage of a line without reactance. It also has the bus
                numbers, without which the tie weights go by the order of the buses.
            has_rights: The points at which any MW start or end; by default all. They decide what
                counts as a tap, as `grid.taps` explains.
        """
        weights = sparse.csr_array(sparse.eye_array(len(grid.load)) if points is None else points)
        in_use = weights if has_rights is None else weights[has_rights]
        bus_has_rights = abs(in_use).sum(axis=0) > 0
        flows = monitor_flows(grid, security, weights, bus_has_rights, case)
        count = weights.shape[0]
        injections = Products(
            source=np.arange(count),
            sink=np.full(count, flows.point_count - 1),
            is_option=np.zeros(count, bool),
            covers=np.ones((count, 1), bool),
        )
        return cls(flows, injections)

    def on(
        self, products: Products, capacity: float = 1.0, held_mw: ByProduct | None = None
    ) -> "Limits":
        """The same grid's limits on other products between its points. Nothing is copied."""
        return Limits(self.flows, products, capacity, held_mw)

    @property
    def states(self) -> States:
        return self.flows.states

    # Ids.

    def locate(self, ids: LimitIds) -> Location:
        return Location.of(ids, self.shape)

    def ids_at(self, location: Location) -> LimitIds:
        """The inverse of `locate`. The fields broadcast against each other."""
        reverse = (1 - location.direction) // 2
        places = location.block, reverse, location.flow, location.state
        return np.asarray(np.ravel_multi_index(places, self.shape))

    def in_first_block(self, ids: LimitIds) -> LimitIds:
        """The ids of the same limits in block 0, which hold for any products on this grid."""
        return ids % self._in_each_block

    def one_for_each_flow(self, ids: LimitIds) -> LimitIds:
        """The first of the `ids` for each block, direction and flow, in their order."""
        _, first = np.unique(ids // len(self.states), return_index=True)
        return ids[np.sort(first)]

    # Rows and columns.

    def shift_factors(self, ids: LimitIds) -> Float[np.ndarray, "n points"]:
        """The limits' directed flows for one MW injected at each point."""
        factors = self.flows.shift_factors(self._combinations(ids))
        factors[np.abs(factors) < NOISE] = 0.0
        return factors

    def use(
        self, ids: LimitIds, products: Int[np.ndarray, " some"] | None = None
    ) -> Float[np.ndarray, "n some"]:
        """The MW of each limit that one MW uses, of some `products` or else of all."""
        chosen = self.products if products is None else self.products.take(products)
        return chosen.use(self.shift_factors(ids), self.locate(ids).block)

    def rows(self, ids: LimitIds) -> LimitRows:
        return LimitRows(use=self.use(ids), room_mw=self.room(ids))

    def columns(self) -> Float[np.ndarray, "M Q"]:
        """The intact grid's monitored flows for one MW on each product's path."""
        return self.flows.of_paths(self.products.source, self.products.sink)

    # Amounts.

    def ratings(self, ids: LimitIds) -> ByLimit:
        """MW, whatever the share that is on sale; inf for none."""
        _, reverse, flow, state = np.unravel_index(ids, self.shape)
        intact = self.flows.intact_rating[reverse, flow]
        return np.where(state == INTACT, intact, self.flows.outage_rating[flow])

    def used_mw(self, ids: LimitIds, mw: ByProduct) -> ByLimit:
        """`use(ids) @ mw`, without forming the rows."""
        blocks = self.locate(ids).block
        used = np.zeros(len(ids))
        for block in np.unique(blocks).tolist():
            in_block = np.flatnonzero(blocks == block)
            loading = self._loading(block, mw)
            for first in range(0, len(in_block), _LIMITS_AT_ONCE):
                some = in_block[first : first + _LIMITS_AT_ONCE]
                used[some] = loading.used_mw(self._combinations(ids[some]))
        return used

    def room(self, ids: LimitIds) -> ByLimit:
        """The MW on sale. An oversold limit has none, but need not be relieved."""
        offered = on_sale(self.ratings(ids), self.capacity)
        if not self.held_mw.any():
            return offered
        return np.maximum(offered - self.used_mw(ids, self.held_mw), 0)

    def prices(self, ids: LimitIds, shadow_price: ByLimit) -> ByProduct:
        """`shadow_price @ use(ids)`. Obligations need no columns, since points have prices."""
        is_priced = shadow_price != 0
        shadow_price = shadow_price[is_priced]
        factors = self.shift_factors(ids[is_priced])
        blocks = self.locate(ids[is_priced]).block

        products = self.products
        prices = np.zeros(products.size)
        for block in np.unique(blocks):
            by_point = shadow_price[blocks == block] @ factors[blocks == block]
            by_path = by_point[products.source] - by_point[products.sink]
            prices += by_path * products.covers[:, block]
        options = np.flatnonzero(products.is_option)
        prices[options] = shadow_price @ products.take(options).use(factors, blocks)
        return prices

    def tie_weights(self, ids: LimitIds) -> ByLimit:
        """Of several sets of shadow prices, the one with the lowest sum by these weights stands."""
        marker_flow = self._combinations(ids) @ self.flows.marker_flows
        return tie_weights(marker_flow, self.locate(ids).block)

    def tie_weights_in_every_state(self) -> Float[np.ndarray, "M C"]:
        """All the tie weights of block 0, which are the same in both directions."""
        return tie_weights(self.flows.in_every_state(self.flows.marker_flows), block=0)

    # Which are violated.

    def slacks(self, awarded_mw: ByProduct, under: float, *, likeliest: bool = False) -> Slacks:
        """The limits that the awards leave with less slack than `under` MW.

        Of limits that merely repeat each other, one is given. With `likeliest`, only one state is
        tried for each flow and direction, which is quicker but may miss some.
        """
        bounds = self._bounds(awarded_mw, under)
        return self._search(awarded_mw, bounds, self._every_flow(), likeliest)

    def violated(
        self, awarded_mw: ByProduct, tolerance: float, known: LimitIds | None = None
    ) -> LimitIds:
        """Some of those violated by over `tolerance` MW and not `known`, the most overloaded first.

        There is one at most for each flow and direction, since meeting a flow's limit under its
        worst outage tends to meet the others. If there is none, no limit but the known is violated.
        """
        if known is None:
            known = np.zeros(0, int)
        bounds = self._bounds(awarded_mw, -tolerance)
        is_sought = self._every_flow()
        has_outages = len(self.states) > 1
        new = self._search(awarded_mw, bounds, is_sought, likeliest=has_outages)
        new = new.where(~np.isin(new.ids, known))
        if has_outages and len(new.ids) <= _ENOUGH_GROWTH * len(known):
            # A flow that is overloaded tends to be so in thousands of states, and one is enough.
            location = self.locate(new.ids)
            is_sought[location.block, location.flow] = False
            more = self._search(awarded_mw, bounds, is_sought, likeliest=False)
            more = more.where(~np.isin(more.ids, known))
            new = Slacks(ids=np.append(new.ids, more.ids), mw=np.append(new.mw, more.mw))
        overload = -new.mw / np.maximum(self.ratings(new.ids), tolerance)
        return self.one_for_each_flow(new.ids[np.argsort(-overload, kind="stable")])

    def _bounds(self, awarded_mw: ByProduct, under: float) -> list[Bound]:
        """One for each block."""
        total_mw = awarded_mw + self.held_mw
        blocks = range(self.products.block_count)
        return [self._loading(block, total_mw).bound(self.capacity, under) for block in blocks]

    def _search(
        self,
        awarded_mw: ByProduct,
        bounds: list[Bound],
        is_sought: Bool[np.ndarray, "A M"],
        likeliest: bool,
    ) -> Slacks:
        """The limits with too little slack, of those that the `bounds` leave in doubt."""
        in_doubt = [
            block * self._in_each_block + bound.in_doubt(is_sought[block], likeliest)
            for block, bound in enumerate(bounds)
        ]
        ids = np.concatenate(in_doubt)
        slack = self.room(ids) - self.used_mw(ids, awarded_mw)
        return Slacks(ids=ids, mw=slack).where(slack < bounds[0].under)

    def _every_flow(self) -> Bool[np.ndarray, "A M"]:
        return np.ones((self.products.block_count, len(self.flows)), bool)

    def _loading(self, block: int, mw: ByProduct) -> Loading:
        return Loading(self.flows, self.products, self._option_flows, block, mw)

    @cached_property
    def _option_flows(self) -> OptionFlows:
        return OptionFlows(self.flows, self.products)

    def _combinations(self, ids: LimitIds) -> sparse.csr_array:
        location = self.locate(ids)
        return self.flows.combinations(location.direction, location.flow, location.state)
