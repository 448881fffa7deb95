"""Which of P fitted parameters the observed prices pin down, and their standard errors.

A parameter is identified if the prices respond to it, and if no point that the search has tried
fits as well with a clearly different value of it. The prices can respond in two ways:

- By a slope that the other parameters cannot mimic. The standard error is then that of least
  squares: the noise, over the norm of the part of its column of the Jacobian that is orthogonal to
  the other columns.
- With no slope at all, by jumps close by on both sides of the estimate, as they do to capacity.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.commands.calibrate.bounds import Box
from ftrjax.commands.calibrate.loss import PERFECT_LOSS, CauchyLoss
from ftrjax.commands.calibrate.search import least_squares, replaced

# Bids that lie a tick over a rival's leave traces of about 1e-7 of a price in the slopes. So a
# parameter's own effect must be at least this share of its whole effect,
LEAST_OWN_SHARE = 1e-4
# and its whole range must move the scaled errors by at least this much.
LEAST_EFFECT = 1e-3
# How far on either side jumps are looked for, as a share of the estimate.
JUMP_STEP = 0.01
# A point fits as well if its sum of squares is higher by at most this many variances of the noise,
# which is about the 95% point of chi-squared with one degree of freedom.
AS_GOOD_VARIANCES = 4
# A value is clearly different beyond both this many standard errors and this share of the range.
DISTINCT_STANDARD_ERRORS = 6
DISTINCT_SHARE = 0.002
# A standard error above this share of the range says too little.
WIDEST_ERROR_SHARE = 0.1


class Identifiability(NamedTuple):
    identified: HostArray  # [P]
    standard_error: HostArray  # [P] NaN where not identified


def identifiability(loss: CauchyLoss, box: Box, estimate: HostArray) -> Identifiability:
    """Judge the `estimate` [P] that a search with this `loss` has reached."""
    problem = loss.linearise(estimate)
    observations = max(int(np.count_nonzero(problem.residual)), 1)
    degrees_of_freedom = max(observations - len(estimate), 1)
    variance = max(problem.residual @ problem.residual / degrees_of_freedom, PERFECT_LOSS)
    as_good = loss(estimate) + AS_GOOD_VARIANCES * variance / observations + PERFECT_LOSS

    effect = np.linalg.norm(problem.jacobian, axis=0)
    own_effect = _own_effects(problem.jacobian, box.span)
    responds = own_effect > np.maximum(LEAST_OWN_SHARE * effect, LEAST_EFFECT / box.span)
    standard_error = np.sqrt(variance) / np.where(responds, own_effect, 1.0)

    has_no_slope = effect * box.span <= LEAST_EFFECT
    for index in np.flatnonzero(has_no_slope).tolist():
        step = JUMP_STEP * estimate[index]
        above = loss(replaced(estimate, index, estimate[index] + step))
        below = loss(replaced(estimate, index, estimate[index] - step))
        if min(above, below) > as_good:
            responds[index] = True
            standard_error[index] = abs(step) / 2

    farthest_rival = np.abs(loss.points_within(as_good) - estimate).max(axis=0)
    distinct = np.maximum(DISTINCT_STANDARD_ERRORS * standard_error, DISTINCT_SHARE * box.span)
    is_unique = farthest_rival <= distinct
    is_precise = standard_error < WIDEST_ERROR_SHARE * box.span
    identified = responds & is_unique & is_precise
    return Identifiability(
        identified=identified, standard_error=np.where(identified, standard_error, np.nan)
    )


def _own_effects(jacobian: HostArray, span: HostArray) -> HostArray:
    """[P] The norm of what is left of each column after its regression on the other columns."""
    own_effect = np.zeros(len(span))
    for index, column in enumerate(jacobian.T):
        # In units of each range, so that the rank does not depend on the parameters' own units.
        others = np.delete(jacobian * span, index, axis=1)
        mimicked = others @ least_squares(others, column)
        own_effect[index] = np.linalg.norm(column - mimicked)
    return own_effect
