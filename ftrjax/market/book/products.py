"""A book as a linear program in few variables: equal bids merged, and flows added up by point.

Shapes: n bids, T tiers, Q products, P points, A blocks of hours, R limits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ftrjax.grid.security import NOISE

EQUAL = 1e-9  # $/MWh between bids that share


class Products(NamedTuple):
    """The distinct rights of a book and of the holdings beside it."""

    source: Int[np.ndarray, " Q"]  # index of the point
    sink: Int[np.ndarray, " Q"]
    is_option: Bool[np.ndarray, " Q"]
    covers: Bool[np.ndarray, "Q A"]

    def use(
        self, factors: Float[np.ndarray, "R P"], block: Int[np.ndarray, " R"], of: np.ndarray
    ) -> Float[np.ndarray, "R of"]:
        """The MW of each limit that one MW `of` some products uses."""
        flow = factors[:, self.source[of]] - factors[:, self.sink[of]]
        counts = np.where(self.is_option[of], flow, np.abs(flow)) > NOISE
        return np.where(counts & self.covers[of].T[block], flow, 0.0)

    def totals(self, points: int) -> sparse.csc_array:
        """[A * P + options, Q] from MW of products to injections by block, then MW of options.

        The limits' rows in those terms do not grow with the obligations. See `on_totals`.
        """
        product, block = np.nonzero(self.covers & ~self.is_option[:, None])
        options, first = np.flatnonzero(self.is_option), self.covers.shape[1] * points
        ends = (block * points + end[product] for end in (self.source, self.sink))
        rows = np.r_[*ends, first + np.arange(len(options))]
        values = np.repeat([1.0, -1.0, 1.0], [len(product), len(product), len(options)])
        shape = first + len(options), len(self.source)
        return sparse.csc_array((values, (rows, np.r_[product, product, options])), shape)

    def on_totals(
        self, factors: Float[np.ndarray, "R P"], block: Int[np.ndarray, " R"]
    ) -> Float[np.ndarray, "R totals"]:
        injected = np.zeros((len(block), self.covers.shape[1], factors.shape[1]))
        injected[np.arange(len(block)), block] = factors
        options = self.use(factors, block, np.flatnonzero(self.is_option))
        return np.hstack([injected.reshape(len(block), np.prod(injected.shape[1:])), options])


class Tiers(NamedTuple):
    """Bids for one product on one side that are equal, and so fill equal fractions.

    They are in order of product and side, and then the best first.
    """

    product: Int[np.ndarray, " T"]
    sign: Float[np.ndarray, " T"]  # -1 for a sale
    value: Float[np.ndarray, " T"]  # of a MW filled, to the operator
    mw: Float[np.ndarray, " T"]  # above 0

    @classmethod
    def of(
        cls,
        product: Int[np.ndarray, " n"],
        mw: Float[np.ndarray, " n"],
        bid: Float[np.ndarray, " n"],
    ) -> tuple["Tiers", Int[np.ndarray, " n"]]:
        """The tiers of bids whose `mw` is negative for a sale and never 0, and each bid's tier."""
        sign = np.sign(mw)
        order = np.lexsort((-sign * bid, sign, product))
        product, sign, value = product[order], sign[order], (sign * bid)[order]
        starts = _changes(product, sign) | (-np.diff(value, prepend=np.inf) > EQUAL)
        tier = np.empty(len(order), int)
        tier[order] = np.cumsum(starts) - 1
        return cls(
            product[starts], sign[starts], value[starts], np.bincount(tier, np.abs(mw))
        ), tier

    def in_order(self, filled: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
        """The same MW of each product and side, to the best tiers first.

        This settles bids that are closer than a solver's tolerances.
        """
        filled = np.clip(filled, 0, self.mw)
        queue = np.cumsum(_changes(self.product, self.sign)) - 1
        is_jumped = (queue[1:] == queue[:-1]) & (filled[1:] > 0) & (filled[:-1] < self.mw[:-1])
        for jumped in np.unique(queue[1:][is_jumped]):
            own = slice(*np.searchsorted(queue, [jumped, jumped + 1]))
            ahead = np.cumsum(self.mw[own]) - self.mw[own]
            filled[own] = np.clip(filled[own].sum() - ahead, 0, self.mw[own])
        return filled


def _changes(*columns: np.ndarray) -> Bool[np.ndarray, " n"]:
    return np.any([np.diff(column, prepend=np.inf) != 0 for column in columns], axis=0)
