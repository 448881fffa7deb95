"""The table `holders`: what each holder's rights earn, and how well they hedge its charge.

Amounts are in $/h, and in dollars for a whole term. Shapes: S scenarios or outcomes, H holders.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

TAIL = 0.05  # the share of scenarios that CVaR averages over
LEAST_MW = 5e-4  # less than this is a solver's rounding, and is not counted or shown as a right
PERCENTILES = (5, 50, 95)
IN_DOLLARS = (
    "cost",
    "payout",
    "profit",
    "profit_p5",
    "profit_p95",
    "profit_cvar",
    "charge_std",
    "hedged_std",
)
_ROUNDING = 1e-6  # a charge that varies by less than this share of its size does not vary


def holders_table(
    *,
    names: Sequence[str] | np.ndarray,
    charged_on: Sequence[str] | np.ndarray,
    is_player: np.ndarray,
    cost: np.ndarray,
    mean_payout: np.ndarray,
    profits: np.ndarray,
    mean_charge: np.ndarray,
    charge_std: np.ndarray,
    hedged_std: np.ndarray,
    term_hours: float | None,
) -> pd.DataFrame:
    """`profits` [S, H] give the quantiles, and may be a sample. The other arrays are [H]."""
    has_risk_to_hedge = is_player & (charge_std > _ROUNDING * (1 + np.abs(mean_charge)))
    std_left = hedged_std / np.where(has_risk_to_hedge, charge_std, np.nan)
    quantiles = percentiles(profits, PERCENTILES)
    table = pd.DataFrame(
        {
            "bidder": names,
            "cost": cost,
            "payout": mean_payout,
            "profit": mean_payout - cost,
            **{f"profit_p{q}": values for q, values in zip(PERCENTILES, quantiles, strict=True)},
            "profit_cvar": cvar(profits),
            "charged_on": charged_on,
            "congestion_charge": mean_charge,
            "charge_std": charge_std,
            "hedged_std": hedged_std,
            "variance_removed": 1 - std_left**2,
        }
    )
    if term_hours is None:
        return table
    return table.assign(**{f"{name}_usd": term_hours * table[name] for name in IN_DOLLARS})


def with_net_results(
    table: pd.DataFrame, charges: np.ndarray, profits: np.ndarray, term_hours: float
) -> pd.DataFrame:
    """The holders' table, with the term's result before and after the hedge, in dollars.

    Before, it is minus the charge. After, the rights' profit is added. The arrays are [S, H].
    """
    results = {"unhedged": -term_hours * charges, "hedged": term_hours * (profits - charges)}
    mean_before = -term_hours * table.congestion_charge
    # Where some outcomes lack a figure, the mean is over the same ones as the range.
    has_gaps = np.isnan(results["hedged"]).any(axis=0)
    mean_after = np.where(has_gaps, known_mean(results["hedged"]), mean_before + table.profit_usd)
    means = {"unhedged": mean_before, "hedged": mean_after}
    columns = {}
    for name, result in results.items():
        low, high = percentiles(result, (5, 95))
        columns[f"{name}_usd"] = means[name]
        columns[f"{name}_p5_usd"] = low
        columns[f"{name}_p95_usd"] = high
        columns[f"{name}_cvar_usd"] = cvar(result)
    return table.assign(**columns)


def cvar(profits: np.ndarray, tail: float = TAIL) -> np.ndarray:
    """Conditional value at risk: the mean of the lowest share `tail` of each column, less any NaN.

    The scenario at the tail's edge counts for the part of it that lies within.
    """
    ordered = np.sort(profits, axis=0)  # which puts NaN last
    count = np.sum(~np.isnan(ordered), axis=0)
    rank = np.arange(len(profits)).reshape(-1, *[1] * (profits.ndim - 1))
    weight = np.clip(tail * count - rank, 0, 1)
    in_tail = np.where(weight > 0, ordered, 0.0)
    return np.sum(weight * in_tail, axis=0) / np.where(count > 0, tail * count, np.nan)


def percentiles(values: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """[shares, columns] of each column of `values`, less any NaN."""
    found = np.percentile(values, shares, axis=0)
    has_gaps = np.isnan(found[0])
    if has_gaps.any():  # NumPy's function for these is far slower
        with warnings.catch_warnings(action="ignore"):
            found[:, has_gaps] = np.nanpercentile(values[:, has_gaps], shares, axis=0)
    return found


def known_mean(values: np.ndarray) -> np.ndarray:
    """Each column's mean less any NaN, and NaN if nothing is left."""
    count = np.sum(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)


def known_std(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, likewise."""
    return np.sqrt(known_mean((values - known_mean(values)) ** 2))
