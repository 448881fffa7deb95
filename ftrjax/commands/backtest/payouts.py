"""What rights paid at published prices. Shapes: R rights, P points, H hours."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.errors import InputError
from ftrjax.io.books.awards import Awards
from ftrjax.io.books.calendars import Hours, class_slots, market_hours
from ftrjax.io.books.terms import Term, Terms
from ftrjax.io.operators.record import Operator
from ftrjax.io.prices.day_ahead import Prices

AMOUNTS = ["mwh", "cost", "payout", "profit"]
_CHUNK_DOUBLES = 2**18


def settle_awards(
    awards: Awards, price: np.ndarray, terms: Terms, prices: Prices, market: Operator
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables and the summary. Amounts cover the hours that have a price at both ends.

    `price` [R] is what each right cost in $/MWh, or NaN.
    """
    frame, count = awards.rows.frame, len(price)
    monthly = pd.concat(list(_by_month(awards, terms, prices, market)), ignore_index=True)
    hours, priced, spread = (
        np.bincount(monthly.right, monthly[name], count) for name in ("hours", "priced", "spread")
    )
    mw = np.where(awards.rows.is_sell, -1, 1) * frame.mw.to_numpy()

    def amounts(right: Any, priced: Any, spread: Any) -> dict[str, np.ndarray]:
        mwh = mw[right] * np.where(priced > 0, priced, np.nan)
        cost, payout = mwh * price[right], mw[right] * np.where(priced > 0, spread, np.nan)
        return dict(zip(AMOUNTS, (mwh, cost, payout, payout - cost), strict=True))

    own = amounts(slice(None), priced, spread)
    is_unknown = np.isnan(prices.price).all(axis=1)
    causes = is_unknown[awards.source], is_unknown[awards.sink], priced < hours
    rights = frame.drop(columns=["hours", *AMOUNTS], errors="ignore").assign(
        price=price,
        hours=hours.astype(int),
        missing_hours=(hours - priced).astype(int),
        **{name: own[name] for name in AMOUNTS[1:]},
        mwh=own["mwh"],
        mean_payout=spread / np.where(priced > 0, priced, np.nan),
        missing_cost=mw * price * (hours - priced),
        missing=np.select(
            [causes[0] & causes[1], *causes], ["source and sink", "source", "sink", "hours"], ""
        ),
    )
    monthly = monthly.assign(
        missing_hours=monthly.hours - monthly.priced,
        **amounts(monthly.right, monthly.priced.to_numpy(), monthly.spread.to_numpy()),
    )
    classes = np.array([term.time_of_use or "24H" for term in terms.distinct], object)
    tables = {
        "rights": rights,
        "holders": _totals(rights, ["bidder"]),
        "paths": _totals(rights, ["source", "sink", "type"]),
        "classes": _totals(rights.assign(**{"class": classes[terms.index]}), ["class"]),
        "months": _totals(monthly, ["month"]).sort_values("month", ignore_index=True),
    }
    return tables, {
        "calendar": market.name,
        "spread": "congestion component" if prices.is_congestion else "price",
        "rights": count,
        "complete": int(np.sum(priced == hours)),
        "partial": int(np.sum((priced > 0) & (priced < hours))),
        "unpriced": int(np.sum(priced == 0)),
        "without_cost": int(np.sum(np.isnan(price) & (priced > 0))),
        "missing_points": sorted(set(awards.points.names[is_unknown])),
        **rights[[*AMOUNTS, "missing_cost"]].sum(min_count=1).to_dict(),
    }


def _by_month(
    awards: Awards, terms: Terms, prices: Prices, market: Operator
) -> Iterator[pd.DataFrame]:
    """For each right and month: its `hours`, those `priced`, and the sum of what a MW earns."""
    periods: list[Any] = [term.period for term in terms.distinct]
    calendar = market_hours(min(p.first for p in periods), max(p.last for p in periods), market)
    column = pd.Index(prices.hours).get_indexer(calendar.number)
    path = 2 * (awards.source * len(prices.price) + awards.sink) + awards.rows.is_option
    for k, rights in pd.Series(terms.index).groupby(terms.index).indices.items():
        covered = _covered(calendar, terms.distinct[k], market)
        if not len(covered):
            where = terms.table.where(rights[0])
            raise InputError(f"{where}: its class has no hours between its dates. Correct either.")
        months = calendar.day[covered].astype("datetime64[M]")
        _, first, index = np.unique(path[rights], return_index=True, return_inverse=True)
        for month in np.unique(months):
            columns = column[covered[months == month]]
            found = _sums(prices.price[:, columns[columns >= 0]], awards, rights[first])[:, index]
            sums = {"hours": len(columns), "priced": found[0].astype(int), "spread": found[1]}
            yield pd.DataFrame({"right": rights, "month": str(month), **sums})


def _covered(calendar: Hours, term: Term, market: Operator) -> np.ndarray:
    days = np.array([term.period.first, term.period.last], "datetime64[D]")
    within = np.arange(*np.searchsorted(calendar.day, days + np.arange(2)))
    return within[np.ravel(class_slots(term.time_of_use, market))[calendar.slot[within]]]  # type: ignore[arg-type]


def _sums(price: np.ndarray, awards: Awards, rights: np.ndarray) -> np.ndarray:
    """[2, rights] the hours of `price` [P, H] that have a spread, and the sum of the payoffs."""
    price, sums = np.ascontiguousarray(price), []
    for part in np.array_split(rights, 1 + len(rights) * price.shape[1] // _CHUNK_DOUBLES):
        spread = price[awards.sink[part]] - price[awards.source[part]]
        spread = np.maximum(spread, np.where(awards.rows.is_option[part, None], 0, -np.inf))
        sums.append([np.isfinite(spread).sum(axis=1), np.nansum(spread, axis=1)])
    return np.hstack(sums)


def _totals(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The sums of the amounts, which are empty for a group without any price."""
    groups = rows.assign(rights=1, incomplete=rows.missing_hours > 0).groupby(keys, sort=False)
    return groups[[*AMOUNTS, "rights", "incomplete"]].sum(min_count=1).reset_index()
