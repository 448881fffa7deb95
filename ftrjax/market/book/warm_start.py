"""A nearly optimal start for a large book, by continuation on its smoothing.

Newton's method on the smoothed book finds the limits that bind. Violated limits are added and far
ones dropped in rounds, and the smoothing falls as the working set settles. Interior-point steps
then take the smoothing away. Nothing here needs to be exact, since the simplex method follows.

Shapes: T tiers, R limits. Amounts are in the units of the `Program`.
"""

import logging
from typing import NamedTuple

import numpy as np

from ftrjax.grid.limits import LimitIds
from ftrjax.market.book.interior_point import refine
from ftrjax.market.book.program import ByLimit, Program
from ftrjax.market.book.smoothed_dual import SmoothedDual
from ftrjax.market.book.tiers import ByTier

SMOOTHINGS = (0.3, 0.1, 0.03)  # in typical bids, one for each stage
MOST_ROUNDS = 60
FIRST_LIMITS = 256  # to add in a round; once there are more, the working set may double
FIRST_PRICE = 1 / 30  # of a limit that has just been added, in smoothings
SETTLED = 1 / 5  # a stage ends when the working set would grow by at most this share
REFINED_TOLERANCE = 1e-5  # the violation that the refined awards may leave to the simplex method
KEPT_SLACK = 0.1  # limits with more slack than this are of no use to the simplex method

log = logging.getLogger(__name__)


class Estimate(NamedTuple):
    """Awards, and a working set of limits with their shadow prices."""

    x: ByTier
    ids: LimitIds
    shadow_price: ByLimit


def warm_start(program: Program) -> Estimate:
    """Awards near the optimum, and the limits that they nearly meet."""
    x = np.where(program.value > 0, program.width, 0.0)
    estimate = Estimate(x=x, ids=np.zeros(0, int), shadow_price=np.zeros(0))
    new = program.violated(x, estimate.ids)
    if not len(new):
        return estimate

    smoothed = estimate  # what each round goes on from; the refined prices would be a bad start
    dropped = np.zeros(0, int)
    stage = 0
    for round_number in range(1, MOST_ROUNDS + 1):
        log.info("round %d, after %s limits", round_number, f"{len(smoothed.ids):,}")
        smoothing = SMOOTHINGS[min(stage, len(SMOOTHINGS) - 1)]
        dual, smoothed = _solve_with(program, smoothed, new, smoothing)

        if stage == len(SMOOTHINGS):
            estimate = _refined(dual, smoothed)
            new = program.violated(estimate.x, estimate.ids, REFINED_TOLERANCE)
            if not len(new):
                break
            is_kept = _is_near(dual, estimate.x)
        else:
            new = program.violated(smoothed.x, smoothed.ids, smoothing)
            if len(new) <= SETTLED * len(smoothed.ids):
                stage += 1
            is_kept = _is_near(dual, smoothed.x)
            estimate = _keep(smoothed, is_kept)
        # A limit is dropped only once, or it could come and go for ever.
        is_kept |= np.isin(smoothed.ids, dropped)
        dropped = np.append(dropped, smoothed.ids[~is_kept])
        smoothed = _keep(smoothed, is_kept)
    return _keep(estimate, program.slack(estimate.ids, estimate.x) < KEPT_SLACK)


def _solve_with(
    program: Program, before: Estimate, new: LimitIds, smoothing: float
) -> tuple[SmoothedDual, Estimate]:
    """The smoothed book with the worst of the `new` limits added, and its solution."""
    new = new[: max(len(before.ids), FIRST_LIMITS)]
    ids = np.append(before.ids, new)
    dual = SmoothedDual.of(program, ids, smoothing)
    first_prices = np.append(before.shadow_price, np.full(len(new), FIRST_PRICE * smoothing))
    shadow_price = dual.solve(first_prices)
    x = dual.filled(dual.margins(shadow_price))
    return dual, Estimate(x=x, ids=ids, shadow_price=shadow_price)


def _refined(dual: SmoothedDual, smoothed: Estimate) -> Estimate:
    """Refine the tiers within ten smoothings of their price, and at least ten for each limit."""
    distance = np.abs(dual.margins(smoothed.shadow_price))
    count = max(int(np.sum(distance < 10 * dual.smoothing)), 10 * len(smoothed.ids))
    near = np.argsort(distance, kind="stable")[:count]
    x, shadow_price = refine(dual, smoothed.shadow_price, near)
    return Estimate(x=x, ids=smoothed.ids, shadow_price=shadow_price)


def _is_near(dual: SmoothedDual, x: ByTier) -> np.ndarray:
    """Which limits have less slack than one typical tier and a twentieth of their room.

    Where tiers are large beside the room, that would keep them all, so a share of it stands in.
    """
    one_tier = np.clip(dual.room / 7, 0.02, 1)
    return dual.slack(x) < one_tier + dual.room / 20


def _keep(estimate: Estimate, is_kept: np.ndarray) -> Estimate:
    return estimate._replace(ids=estimate.ids[is_kept], shadow_price=estimate.shadow_price[is_kept])
