"""Clear one book: the awards of most value, the lowest prices, and equal shares for equal bids.

The simplex method gives the answer. In a large book it would spend its time on bids far from their
price, so it begins from a warm start, and at first moves only the bids near their price.

Shapes: T tiers, R limits.
"""

import logging
from typing import NamedTuple

import numpy as np

from ftrjax.grid.limits import LimitIds, Limits
from ftrjax.market.book.equal_shares import equal_shares
from ftrjax.market.book.lowest_prices import lower_prices
from ftrjax.market.book.program import MET, ByLimit, MakeRoom, Program
from ftrjax.market.book.simplex import Simplex
from ftrjax.market.book.tiers import ByTier, Tiers, fill_best_first
from ftrjax.market.book.warm_start import Estimate, warm_start

LARGE = 2000  # tiers, beyond which a warm start is quicker than the simplex method alone

log = logging.getLogger(__name__)


class ClearedTiers(NamedTuple):
    filled_mw: ByTier
    ids: LimitIds  # limits that include all those with a shadow price
    shadow_price: ByLimit  # in the units of the tiers' values
    ties_are_settled: bool  # if not, the awards are optimal and their prices support them even so


def clear_tiers(
    limits: Limits, tiers: Tiers, make_room: MakeRoom | None = None
) -> ClearedTiers | None:
    """Clear at least one tier within the `limits`. None if the simplex method fails."""
    program = Program(limits, tiers, make_room)
    if len(tiers.mw) > LARGE:
        estimate = warm_start(program)
    else:
        nothing = np.zeros(len(tiers.mw))
        estimate = Estimate(x=nothing, ids=np.zeros(0, int), shadow_price=np.zeros(0))

    solved = _optimum(program, estimate)
    if solved is None:
        return None
    simplex, x = solved
    ids = simplex.ids
    shadow_price = simplex.shadow_price

    log.info("settling ties")
    is_lowest = lower_prices(simplex, x)
    if is_lowest:
        ids = simplex.ids
        shadow_price = simplex.shadow_price
    shared = equal_shares(program, x, ids, shadow_price)
    return ClearedTiers(
        filled_mw=_filled_mw(program, x if shared is None else shared),
        ids=ids,
        shadow_price=shadow_price * program.price_unit,
        ties_are_settled=is_lowest and shared is not None,
    )


def _optimum(program: Program, estimate: Estimate) -> tuple[Simplex, ByTier] | None:
    """The simplex method at an optimal basis, and the awards there."""
    margin = program.margins(estimate.ids, estimate.shadow_price)
    nearest_first = np.argsort(np.abs(margin), kind="stable")
    near, far = np.split(nearest_first, [max(LARGE, 2 * len(estimate.ids))])
    start = estimate.x.copy()
    start[far] = np.where(margin[far] > 0, program.width[far], 0.0)

    def room(ids: LimitIds) -> ByLimit:
        return program.slack(ids, start)

    def violated(move: ByTier, known: LimitIds) -> LimitIds:
        log.info("clearing within %s limits", f"{len(known):,}")
        return program.violated(start + move, known)

    simplex = Simplex(program, low=-start, high=program.width - start, room=room)
    simplex.add_tiers(near)
    simplex.add_limits(estimate.ids)
    simplex.crash_basis(margin, estimate.shadow_price)
    if not simplex.solve(violated, margin):
        return None
    return simplex, np.clip(start + simplex.move, 0, program.width)


def _filled_mw(program: Program, x: ByTier) -> ByTier:
    """The awards in MW. A tier within rounding of empty or full is exactly that."""
    rounding = np.minimum(MET / 10, program.width / 4)
    filled_mw = x * program.mw_unit
    filled_mw = np.where(x < rounding, 0.0, filled_mw)
    filled_mw = np.where(x > program.width - rounding, program.tiers.mw, filled_mw)
    return fill_best_first(program.tiers, filled_mw)
