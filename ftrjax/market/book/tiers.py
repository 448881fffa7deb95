"""Tiers: the equal bids for one product on one side, which are merged and fill equal fractions.

The tiers of one product and side form a *queue*, in which the best comes first.

Shapes: n bids, T tiers.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

EQUAL = 1e-9  # $/MWh between bids that count as equal

ByTier = Float[np.ndarray, " T"]


class Tiers(NamedTuple):
    """A book's tiers, queue by queue."""

    product: Int[np.ndarray, " T"]
    sign: ByTier  # -1 for a sale
    value: ByTier  # of a MW filled, to the operator
    mw: ByTier  # above 0


def merge_bids(
    product: Int[np.ndarray, " n"], mw: Float[np.ndarray, " n"], bid: Float[np.ndarray, " n"]
) -> tuple[Tiers, Int[np.ndarray, " n"]]:
    """The tiers of bids whose `mw` is negative for a sale and never 0, and each bid's tier."""
    sign = np.sign(mw)
    value = sign * bid
    order = np.lexsort((-value, sign, product))
    step_down = -np.diff(value[order], prepend=np.inf)
    starts_tier = _starts_queue(product[order], sign[order]) | (step_down > EQUAL)

    tier = np.empty(len(order), int)
    tier[order] = np.cumsum(starts_tier) - 1
    best = order[starts_tier]
    tiers = Tiers(
        product=product[best], sign=sign[best], value=value[best], mw=np.bincount(tier, np.abs(mw))
    )
    return tiers, tier


def fill_best_first(tiers: Tiers, filled_mw: ByTier) -> ByTier:
    """The same MW in each queue, given to its best tiers first.

    This settles bids that are closer than a solver's tolerances.
    """
    filled_mw = np.clip(filled_mw, 0, tiers.mw)
    queue = np.cumsum(_starts_queue(tiers.product, tiers.sign)) - 1
    follows_unfilled = (queue[1:] == queue[:-1]) & (filled_mw[:-1] < tiers.mw[:-1])
    jumps_queue = follows_unfilled & (filled_mw[1:] > 0)

    for jumped in np.unique(queue[1:][jumps_queue]):
        start, stop = np.searchsorted(queue, [jumped, jumped + 1])
        mw = tiers.mw[start:stop]
        mw_ahead = np.cumsum(mw) - mw
        filled_mw[start:stop] = np.clip(filled_mw[start:stop].sum() - mw_ahead, 0, mw)
    return filled_mw


def _starts_queue(product: Int[np.ndarray, " T"], sign: ByTier) -> Bool[np.ndarray, " T"]:
    return (np.diff(product, prepend=-1) != 0) | (np.diff(sign, prepend=0) != 0)
