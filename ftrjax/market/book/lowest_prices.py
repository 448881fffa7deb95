"""The rule for ties among shadow prices: of those that support the awards, the lowest stand.

"Lowest" is by the sum with the limits' tie weights. Those are the prices that would remain if each
limit that is met were eased in proportion to its weight. So they are the dual solution of the
linear program for the direction in which the awards would then move:

    maximise  value @ move,  subject to  use @ move <= weight for each limit that is met

An empty tier may only rise there, and a full one only fall. All limits that are met take part,
whether or not the working set had them.

Amounts are in the units of the `Program`.
"""

import numpy as np

from ftrjax.grid.limits import LimitIds
from ftrjax.market.book.program import MET, ByLimit
from ftrjax.market.book.simplex import Simplex
from ftrjax.market.book.tiers import ByTier

SAME_WEIGHT = 1e-6  # a move that passes a limit's weight by less does so by rounding


def lower_prices(simplex: Simplex, x: ByTier) -> bool:
    """Move the `simplex` method on from the optimum x to the lowest prices; False if it fails."""
    program = simplex.program
    limits = program.limits
    without_slack = limits.slacks(program.awarded_mw(x), under=MET * program.mw_unit).ids
    met = np.union1d(without_slack, simplex.ids[simplex.shadow_price > 0])
    weight = limits.tie_weights(met)

    def room(ids: LimitIds) -> ByLimit:
        return np.where(np.isin(ids, met), limits.tie_weights(ids), np.inf)

    def violated(move: ByTier, known: LimitIds) -> LimitIds:
        excess = program.used(met, move) - weight
        new = np.flatnonzero((excess > SAME_WEIGHT) & ~np.isin(met, known))
        worst_first = new[np.argsort(-excess[new], kind="stable")]
        return limits.one_for_each_flow(met[worst_first])

    rounding = np.minimum(MET, program.width / 4)
    may_fall = x > rounding
    may_rise = x < program.width - rounding
    simplex.change_bounds(
        low=np.where(may_fall, -np.inf, 0.0), high=np.where(may_rise, np.inf, 0.0), room=room
    )
    return simplex.solve(violated, margin=program.value)
