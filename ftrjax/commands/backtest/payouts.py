"""What rights paid at published prices, in dollars.

Amounts cover the hours that have a price at both ends. Shapes: R rights, P points, H hours.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.io.operators.record import Operator
from ftrjax.io.prices.day_ahead import HourlyPrices
from ftrjax.rights.payoffs import payoffs
from ftrjax.rights.table import RightsTable

AMOUNTS = ["mwh", "cost", "payout", "profit"]
_CHUNK_DOUBLES = 2**18  # payoffs at a time, which then stay in the processor's cache


class _Earned(NamedTuple):
    """What one MW of each of some rights earned in some hours."""

    priced_hours: np.ndarray
    payoff: np.ndarray  # $/MW


def settle_awards(
    rights: RightsTable, prices: HourlyPrices, market: Operator
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables and the summary. The rights' terms must be dated."""
    monthly = pd.concat(list(_by_month(rights, prices, market)), ignore_index=True)
    whole = monthly.groupby("right", as_index=False)[["hours", "priced_hours", "payoff"]].sum()
    monthly = _with_amounts(monthly, rights)
    whole = _with_amounts(whole, rights)

    has_no_price = np.isnan(prices.price).all(axis=1)  # [P]
    shown = ["hours", "missing_hours", "cost", "payout", "profit", "mwh", "mean_payout"]
    table = rights.frame.drop(columns=["hours", *AMOUNTS], errors="ignore")
    table = table.assign(**whole[[*shown, "missing_cost"]])
    table["missing"] = _what_is_missing(rights, has_no_price, whole.missing_hours.to_numpy())

    classes = np.array([term.time_of_use or "24H" for term in rights.terms], object)
    tables = {
        "rights": table,
        "holders": _totals(table, ["bidder"]),
        "paths": _totals(table, ["source", "sink", "type"]),
        "classes": _totals(table.assign(**{"class": classes[rights.term]}), ["class"]),
        "months": _totals(monthly, ["month"]).sort_values("month", ignore_index=True),
    }
    is_priced = whole.priced_hours > 0
    summary = {
        "calendar": market.name,
        "spread": "congestion component" if prices.is_congestion else "price",
        "rights": len(rights),
        "complete": int(np.sum(whole.missing_hours == 0)),
        "partial": int(np.sum(is_priced & (whole.missing_hours > 0))),
        "unpriced": int(np.sum(~is_priced)),
        "without_cost": int(np.sum(is_priced & whole.cost.isna())),
        "missing_points": sorted(set(rights.points.names[has_no_price])),
        **whole[[*AMOUNTS, "missing_cost"]].sum(min_count=1).to_dict(),
    }
    return tables, summary


def _by_month(
    rights: RightsTable, prices: HourlyPrices, market: Operator
) -> Iterator[pd.DataFrame]:
    """Rows of `right, month, hours, priced_hours, payoff`, for one term and month at a time."""
    days = [day for term in rights.terms for day in term.period.days]
    hours = market.hours(min(days), max(days))
    price_column = pd.Index(prices.hours).get_indexer(hours.number)  # -1 for an hour with none
    # Rights of one term and product earn the same, so it is worked out once for them all.
    path = rights.source * len(rights.points.names) + rights.sink
    product = 2 * path + rights.is_option

    for term, rows in pd.Series(rights.term).groupby(rights.term).indices.items():
        covered = rights.terms[term].covered(hours, market)
        months = hours.day[covered].astype("datetime64[M]")
        _, distinct, place = np.unique(product[rows], return_index=True, return_inverse=True)
        for month in np.unique(months):
            columns = price_column[covered[months == month]]
            price = prices.price[:, columns[columns >= 0]]
            earned = _earned(rights, rows[distinct], np.ascontiguousarray(price))
            yield pd.DataFrame(
                {
                    "right": rows,
                    "month": str(month),
                    "hours": len(columns),
                    "priced_hours": earned.priced_hours[place],
                    "payoff": earned.payoff[place],
                }
            )


def _earned(rights: RightsTable, rows: np.ndarray, price: np.ndarray) -> _Earned:
    """For the rights in `rows`, over the hours of `price` [P, H]."""
    chunk_count = 1 + len(rows) * price.shape[1] // _CHUNK_DOUBLES
    priced_hours = []
    sums = []
    for chunk in np.array_split(rows, chunk_count):
        payoff = payoffs(rights, price, chunk)
        priced_hours.append(np.isfinite(payoff).sum(axis=1))
        sums.append(np.nansum(payoff, axis=1))
    return _Earned(priced_hours=np.concatenate(priced_hours), payoff=np.concatenate(sums))


def _with_amounts(rows: pd.DataFrame, rights: RightsTable) -> pd.DataFrame:
    """Rows like those of `_by_month`, with their dollars. One with no priced hour has none."""
    assert rights.price is not None
    mw = rights.signed_mw[rows.right]
    price = rights.price[rows.right]
    is_priced = rows.priced_hours > 0
    priced_hours = rows.priced_hours.where(is_priced)
    missing_hours = rows.hours - rows.priced_hours
    mwh = mw * priced_hours
    cost = mwh * price
    payout = mw * rows.payoff.where(is_priced)
    return rows.assign(
        missing_hours=missing_hours,
        mwh=mwh,
        cost=cost,
        payout=payout,
        profit=payout - cost,
        mean_payout=rows.payoff / priced_hours,
        missing_cost=mw * price * missing_hours,
    )


def _what_is_missing(
    rights: RightsTable, has_no_price: np.ndarray, missing_hours: np.ndarray
) -> np.ndarray:
    """[R] in words; empty for a right that has all its prices."""
    at_source = has_no_price[rights.source]
    at_sink = has_no_price[rights.sink]
    causes = {
        "source and sink": at_source & at_sink,
        "source": at_source,
        "sink": at_sink,
        "hours": missing_hours > 0,
    }
    return np.select(list(causes.values()), list(causes), "")


def _totals(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The sums of the amounts, which are empty for a group without any price."""
    counted = rows.assign(rights=1, incomplete=rows.missing_hours > 0)
    groups = counted.groupby(keys, sort=False)
    return groups[[*AMOUNTS, "rights", "incomplete"]].sum(min_count=1).reset_index()
