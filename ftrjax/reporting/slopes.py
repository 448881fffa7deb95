"""Which measured slopes can be told from 0, and their order.

The table `ranking`, the summary and the tornado chart all take both from here.
"""

import numpy as np
import pandas as pd

from ftrjax.reporting.formats import ROUND_OFF

STANDARD_ERRORS = 2  # A slope within so many of 0 may be noise.


def is_within_noise(slope: pd.Series, error: pd.Series) -> pd.Series:
    """False where the slope or its standard error is missing."""
    return slope.abs() <= STANDARD_ERRORS * error + ROUND_OFF


def sure_size(slope: pd.Series, error: pd.Series) -> pd.Series:
    """The size of each slope, less what noise could have added to it."""
    return (slope.abs() - STANDARD_ERRORS * error.fillna(0.0)).clip(lower=0.0)


def with_noise_marked(means: pd.DataFrame) -> pd.DataFrame:
    """A table of total derivatives, with the column `within_noise`."""
    marks = is_within_noise(means.total_derivative, means.total_standard_error)
    return means.assign(within_noise=marks)


def surest_first(ranking: pd.DataFrame) -> pd.DataFrame:
    """The marked rows, by the sure size of their slope times the step. Those within noise are last.

    A mean that jumps has no slope, and ranks by its measured change.
    """
    ranking = with_noise_marked(ranking)
    step = ranking.step.abs()
    measured = ranking.step_change.abs()
    sure = sure_size(ranking.total_derivative, ranking.total_standard_error) * step
    whole = ranking.total_derivative.abs() * step
    # The last key decides first.
    order = np.lexsort((-whole.fillna(measured), -sure.fillna(measured), ranking.within_noise))
    return ranking.iloc[order].reset_index(drop=True)
