"""How often a month's 90% range holds, and how long rights take to value on published prices.

    python -m benchmarks.term PRICES --market ercot

PRICES is a table or a folder in any layout that `backtest` reads. Each month that has a year of
prices before it is valued from those, and then settled at its own prices.
"""

import argparse
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ftrjax
from ftrjax.io.operators.declared import operator_named
from ftrjax.io.operators.layouts import authors_of
from ftrjax.io.prices.columns import price_headings
from ftrjax.io.prices.day_ahead import prices_by_hour, scan_prices
from ftrjax.io.prices.time_columns import is_time_heading
from ftrjax.io.tabular.headings import ColumnOptions
from ftrjax.io.tabular.tables import read_tables
from ftrjax.io.tabular.time_labels import holds_words
from ftrjax.rights.table import Points

MOST_POINTS = 15
# By name, how many months before the period its history starts; None for all that there are
HISTORIES = {"all earlier months": None, "the last 12": 12, "the last 2, drawn in weeks": 2}


def measure_coverage(source, market, points=(), least_months=12):
    """The share of rights whose payout fell within their range, for each history and kind."""
    operator = operator_named(market)
    prices = _read(source, points or _some_points(source), operator)
    months = prices.datetime_beginning.dt.tz_localize(None).dt.to_period("M").unique()
    paths = list(itertools.combinations(prices.columns[1:], 2))
    rows = []
    for month in months[least_months:]:
        rights = _rights(paths, ["24H", *operator.disjoint_classes()], month)
        paid = ftrjax.backtest(rights, prices, market=market).rights
        is_complete = paid.missing_hours == 0
        for name, length in HISTORIES.items():
            history = length and (str(month - length), str(month - 1))
            valued = ftrjax.settle(prices, rights, market=market, history=history).rights
            result = rights.assign(
                history=name,
                month=month,
                below=paid.mean_payout < valued.payout_p5 - 1e-9,
                above=paid.mean_payout > valued.payout_p95 + 1e-9,
            )
            rows.append(result[is_complete & valued.expected_payout.notna()])
    if not rows:
        raise SystemExit(f"The prices span {len(months)} months, and need {least_months + 1}.")
    return _shares(pd.concat(rows))


def _shares(results):
    hours = np.where(results["class"] == "24H", "all hours", "by class")
    results = results.assign(
        held=~(results.below | results.above), kind=results.type + "s, " + hours
    )
    rows = []
    for (history, kind), own in results.groupby(["history", "kind"], sort=False):
        by_month = own.groupby("month").held.mean()
        by_path = own.groupby(["source", "sink"]).held.mean()
        row = {
            "history": history,
            "rights": kind,
            "months": len(by_month),
            "paths": len(by_path),
            "range held": f"{own.held.mean():.0%}",
            "below": f"{own.below.mean():.0%}",
            "above": f"{own.above.mean():.0%}",
            "worst month": f"{by_month.min():.0%}",
            "worst path": f"{by_path.min():.0%}",
        }
        rows.append(row)
    return pd.DataFrame(rows)


def _rights(paths, classes, month):
    rows = [
        (*path, kind, name)
        for kind, name, path in itertools.product(["obligation", "option"], classes, paths)
    ]
    rights = pd.DataFrame(rows, columns=["source", "sink", "type", "class"])
    return rights.assign(mw=1.0, price=0.0, month=str(month))


def _some_points(source):
    """Evenly spaced among those of the first table."""
    plain = next(read_tables(source, "prices", price_headings().listed))
    headings = price_headings(authors_of("prices", plain.headers))
    table = ColumnOptions().name_columns(plain, headings)
    column = table.named.get("point", table.get("point_id"))
    if column is not None:
        _, names = table.codes(column, required=False)
    else:
        is_point = [
            not is_time_heading(h) and not holds_words(table, k)
            for k, h in enumerate(table.headers)
        ]
        names = list(itertools.compress(table.headers, is_point))
    places = np.unique(np.linspace(0, len(names) - 1, MOST_POINTS).astype(int))
    return [names[place] for place in places]


def _read(source, names, operator):
    """The prices as one wide table, so that the files are read only once."""
    points = Points(names=np.array(names, object), ids=np.full(len(names), "", object))
    hourly = prices_by_hour(scan_prices(source, points, ColumnOptions()), [operator])
    begins = pd.to_datetime(hourly.hours, unit="h", utc=True).tz_convert(operator.zone)
    prices = pd.DataFrame(hourly.price.T, columns=names).dropna(axis=1, how="all")
    prices.insert(0, "datetime_beginning", begins)
    return prices


def measure_speed(right_count=10_000, point_count=1000):
    """Processor seconds of `settle` and of `backtest`, on the same rights and files."""
    rng = np.random.default_rng(0)
    names = np.array([f"N{k}" for k in range(point_count)])
    begins = pd.date_range("2023-01-01", "2026-01-31 23:00", freq="h", tz="America/Chicago")
    prices = pd.DataFrame(rng.normal(30, 8, (len(begins), point_count)).round(2), columns=names)
    prices.insert(0, "datetime_beginning", begins)
    source = rng.integers(point_count, size=right_count)
    rights = pd.DataFrame(
        {
            "bidder": rng.integers(200, size=right_count),
            "source": names[source],
            "sink": names[(source + rng.integers(1, point_count, right_count)) % point_count],
            "type": rng.choice(["obligation", "option"], right_count),
            "class": rng.choice(["PeakWD", "PeakWE", "Off-peak"], right_count),
            "mw": 5.0,
            "price": 1.0,
            "month": "2026-01",
        }
    )
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        parquet = Path(folder, "prices.parquet")
        prices.to_parquet(parquet)
        monthly = Path(folder, "monthly")
        monthly.mkdir()
        for month, hours in prices.groupby(begins.strftime("%Y-%m")):
            hours.to_csv(monthly / f"{month}.csv", index=False)
        for name, files in {"one Parquet file": parquet, "a CSV file a month": monthly}.items():
            backtest = _processor_seconds(ftrjax.backtest, rights, files)
            settle = _processor_seconds(ftrjax.settle, files, rights)
            row = {"prices": name, "backtest, s": backtest, "settle, s": settle}
            rows.append(row | {"times as long": settle / backtest})
    return pd.DataFrame(rows)


def _processor_seconds(function, *arguments):
    times = []
    for _ in range(2):
        start = time.process_time()
        function(*arguments)
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    import warnings

    from benchmarks.__main__ import markdown

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices")
    parser.add_argument("--market", required=True)
    parser.add_argument("--points", nargs="+", default=(), help=f"by default up to {MOST_POINTS}")
    parser.add_argument("--least-months", type=int, default=12, help="of history")
    given = parser.parse_args()
    warnings.simplefilter("once", ftrjax.InputWarning)
    print(markdown(measure_coverage(given.prices, given.market, given.points, given.least_months)))
