"""The table `holders`: what each holder's rights earn, and how well they hedge its charge.

Amounts are in $/h. Shapes: S scenarios, H holders.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

TAIL = 0.05  # the share of scenarios that CVaR averages over
PERCENTILES = (5, 50, 95)
_ROUNDING = 1e-6  # a charge that varies by less than this share of its size does not vary


def holders_table(
    *,
    names: Sequence[str] | np.ndarray,
    charged_on: Sequence[str] | np.ndarray,
    cost: np.ndarray,
    mean_payout: np.ndarray,
    payouts: np.ndarray,
    mean_charge: np.ndarray,
    charge_std: np.ndarray,
    hedged_std: np.ndarray,
) -> pd.DataFrame:
    """`payouts` [S, H] give the profits' quantiles, and may be a sample. The others are [H]."""
    profits = payouts - cost
    charge_varies = charge_std > _ROUNDING * (1 + np.abs(mean_charge))
    std_left = hedged_std / np.where(charge_varies, charge_std, np.nan)
    return pd.DataFrame(
        {
            "bidder": names,
            "cost": cost,
            "payout": mean_payout,
            "profit": mean_payout - cost,
            **{f"profit_p{q}": np.percentile(profits, q, axis=0) for q in PERCENTILES},
            "profit_cvar": cvar(profits),
            "charged_on": charged_on,
            "congestion_charge": mean_charge,
            "charge_std": charge_std,
            "hedged_std": hedged_std,
            "variance_removed": 1 - std_left**2,
        }
    )


def cvar(profits: np.ndarray, tail: float = TAIL) -> np.ndarray:
    """Conditional value at risk: the mean of the lowest share `tail` of each column.

    The scenario at the tail's edge counts for the part of it that lies within.
    """
    rank = np.arange(len(profits))
    weight = np.clip(tail * len(profits) - rank, 0, 1)
    return weight @ np.sort(profits, axis=0) / weight.sum()
