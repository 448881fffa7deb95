"""What the two ways of settling share: the table `rights`, and the figures of the conclusion.

Shapes: R rights, H holders, S scenarios or outcomes.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.results.holders import cvar, known_mean, percentiles
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.table import RightsTable


class RightFigures(NamedTuple):
    """[R] each right's payoff over the outcomes, in $/MWh of its own hours."""

    mean: np.ndarray
    low: np.ndarray  # the 5th percentile
    high: np.ndarray  # the 95th

    @classmethod
    def empty(cls, count: int) -> "RightFigures":
        return cls(
            mean=np.full(count, np.nan), low=np.full(count, np.nan), high=np.full(count, np.nan)
        )


def rights_table(rights: RightsTable, term: AuctionTerm, figures: RightFigures) -> pd.DataFrame:
    hours = term.hours_of(rights)
    mwh = rights.signed_mw * hours
    columns = {
        "hours": hours,
        "expected_payout": figures.mean,
        "payout_p5": figures.low,
        "payout_p95": figures.high,
        "cost_usd": mwh * (0.0 if rights.price is None else rights.price),
        "payout_usd": mwh * figures.mean,
    }
    outdated = [*columns, "expected_payout_standard_error"]
    return rights.frame.drop(columns=outdated, errors="ignore").assign(**columns)


def portfolio_summary(
    cost: np.ndarray, payouts: np.ndarray, term_hours: float | None
) -> dict[str, Any]:
    """All the holders together, from `cost` [H] and `payouts` [S, H] in $/h.

    The figures are in dollars where there is a term.
    """
    scale = term_hours or 1.0
    total_cost = scale * cost.sum()
    total = scale * payouts.sum(axis=1, keepdims=True)
    mean_payout = scale * known_mean(payouts).sum()
    total += mean_payout - known_mean(total)  # holders may lack different outcomes
    low, high = percentiles(total, (5, 95))[:, 0]
    return {
        "cost": total_cost,
        "payout": mean_payout,
        "payout_p5": low,
        "payout_p95": high,
        "payout_cvar": cvar(total)[0],
    }
