"""A book's linear program, in units of a typical tier.

    maximise  value @ x,  for 0 <= x <= width,  subject to  use @ x <= room for every limit

The limits see the tiers only through a few *totals*: what the obligations inject at each point in
each block, and then the MW of each option. So a limit's row on the totals does not grow with the
number of bids.

Shapes: T tiers, Q products, Z totals, R limits.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ftrjax.grid.limits import LimitIds, Limits, Products
from ftrjax.market.book.tiers import ByTier, Tiers

TOLERANCE = 1e-9  # on limits and on prices, in the program's units
MET = 5 * TOLERANCE  # a slack or a margin under this is none
FEW_DOUBLES = 2**20

ByLimit = Float[np.ndarray, " R"]
SomeTiers = Int[np.ndarray, " some"]
# Called with the size of the working set and the bytes that a step needs. It raises if they lack.
MakeRoom = Callable[[int, int], None]


class Program:
    """The program of some `tiers`, whose products are those of the `limits`."""

    def __init__(self, limits: Limits, tiers: Tiers, make_room: MakeRoom | None = None) -> None:
        self._make_room = make_room
        self.limits = limits
        self.tiers = tiers

        nonzero_values = np.abs(tiers.value[tiers.value != 0])
        self.price_unit = float(np.median(nonzero_values)) if len(nonzero_values) else 1.0
        self.mw_unit = float(np.median(tiers.mw))
        self.value = tiers.value / self.price_unit
        self.width = tiers.mw / self.mw_unit

        self.injection_count = limits.products.block_count * limits.flows.point_count
        self.product_totals = _totals(limits.products, limits.flows.point_count)  # [Z, Q]
        self.totals = sparse.csc_array(self.product_totals[:, tiers.product] * tiers.sign)  # [Z, T]

    def make_room(self, working_set: int, doubles: int) -> None:
        """Say that the next step takes so many numbers more, unless those are few."""
        if self._make_room is not None and doubles > FEW_DOUBLES:
            self._make_room(working_set, 8 * doubles)

    def awarded_mw(self, x: ByTier) -> Float[np.ndarray, " Q"]:
        """The net MW of each product."""
        net = np.bincount(self.tiers.product, self.tiers.sign * x, self.limits.products.size)
        return self.mw_unit * net

    def violated(self, x: ByTier, known: LimitIds, tolerance: float = TOLERANCE) -> LimitIds:
        return self.limits.violated(self.awarded_mw(x), tolerance * self.mw_unit, known)

    def room(self, ids: LimitIds) -> ByLimit:
        return self.limits.room(ids) / self.mw_unit

    def used(self, ids: LimitIds, x: ByTier) -> ByLimit:
        return self.limits.used_mw(ids, self.awarded_mw(x)) / self.mw_unit

    def slack(self, ids: LimitIds, x: ByTier) -> ByLimit:
        return self.room(ids) - self.used(ids, x)

    def use(self, ids: LimitIds, tiers: SomeTiers) -> Float[np.ndarray, "R some"]:
        """The limits' rows on some of the tiers."""
        return self.limits.use(ids, self.tiers.product[tiers]) * self.tiers.sign[tiers]

    def use_by_totals(self, ids: LimitIds) -> Float[np.ndarray, "R Z"]:
        """The limits' rows on the totals."""
        limits = self.limits
        by_block = np.zeros((len(ids), limits.products.block_count, limits.flows.point_count))
        by_block[np.arange(len(ids)), limits.locate(ids).block] = limits.shift_factors(ids)
        by_injection = by_block.reshape(len(ids), self.injection_count)
        by_option = limits.use(ids, np.flatnonzero(limits.products.is_option))
        return np.hstack([by_injection, by_option])

    def margins(self, ids: LimitIds, shadow_price: ByLimit) -> ByTier:
        """By how much each tier's value exceeds its price: its reduced cost."""
        prices = self.limits.prices(ids, shadow_price)
        return self.value - self.tiers.sign * prices[self.tiers.product]


def _totals(products: Products, points: int) -> sparse.csc_array:
    """[Z, Q] what one MW of each product adds to each total."""
    obligation, block = np.nonzero(products.covers & ~products.is_option[:, None])
    source_total = block * points + products.source[obligation]
    sink_total = block * points + products.sink[obligation]

    options = np.flatnonzero(products.is_option)
    injection_count = products.block_count * points
    option_total = injection_count + np.arange(len(options))

    rows = np.concatenate([source_total, sink_total, option_total])
    columns = np.concatenate([obligation, obligation, options])
    values = np.repeat([1.0, -1.0, 1.0], [len(obligation), len(obligation), len(options)])
    shape = injection_count + len(options), products.size
    return sparse.csc_array((values, (rows, columns)), shape=shape)
