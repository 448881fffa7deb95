"""`backtest`: what published awards paid at published day-ahead prices."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from ftrjax.analysis.backtest import settle_awards
from ftrjax.io.books.awards import choose_market, dated_terms, read_awards
from ftrjax.io.books.calendars import TIME_ZONES
from ftrjax.io.books.rows import open_rights
from ftrjax.io.files import FilePath
from ftrjax.io.prices.day_ahead import market_of, price_tables, read_prices
from ftrjax.io.tabular.columns import Table
from ftrjax.io.tabular.tables import TableSource
from ftrjax.results.record import describe_run, jsonable
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer

TABLES = ("rights", "holders", "paths", "classes", "months")


def backtest(
    awards: TableSource,
    prices: TableSource | Sequence[TableSource],
    *,
    market: str | None = None,
    period: str | None = None,
    out: FilePath | None = None,
    format: str = "parquet",
    force: bool = False,
) -> Results:
    """Settle awards at day-ahead prices, hour by hour. It needs no grid.

    A right pays its MW times the spread in each hour of its class and dates, an option never less
    than 0. The spread is in the congestion component where the prices have one.

    Args:
        awards: An operator's auction results, or a table of `bidder, source, sink, type, mw, price,
            side, class, StartDate, EndDate`.
        prices: Hourly prices, wide or long: a table, a folder, a ZIP archive, or a list of those.
        market: Whose calendar applies, if the tables leave it open: ercot, pjm, isone or miso.
        period: The auction's month or year, such as "2026-01", for rows that do not say.
        out: A folder to write the tables to.
        format: Their file format, "parquet" or "csv".
        force: Replace the results that `out` holds.

    Returns:
        In dollars, the table `rights`, and its sums in `holders`, `paths`, `classes` and `months`.
        They cover the hours with a price at both ends, and `missing_hours` counts the others.

    Example:
        >>> import ftrjax, pandas
        >>> right = dict(source="A", sink="B", type="option", mw=10, price=2, TimeOfUse="PeakWD")
        >>> right |= dict(StartDate="2026-01-05", EndDate="2026-01-05")
        >>> day = pandas.DataFrame(dict(date="2026-01-05", hour_ending=range(1, 25), A=20, B=23))
        >>> ftrjax.backtest(pandas.DataFrame([right]), day).rights.profit.tolist()
        [160.0]
    """
    table = open_rights(awards, "awards")
    held, tables = read_awards(table), price_tables(prices)
    market, tables = _market(table, market, tables)
    run = describe_run(
        "backtest", {"market": market, "period": period}, {}, name=Path(table.name).name
    )
    with Writer(run, TABLES, out, format, force) as writer:
        found = read_prices(tables, held.points, market)
        ends = pd.to_datetime(found.hours[[0, -1]], unit="h", utc=True)
        first, last = ends.tz_convert(TIME_ZONES[market]).date
        terms = dated_terms(table, market, period, (first, last))
        results, summary = settle_awards(held, terms, found, market)
        summary |= {"first_price": str(first), "last_price": str(last)}
        hashes = {f"prices {k}": sha256 for k, sha256 in enumerate(found.hashes, 1)}
        run |= {"hashes": {"awards": table.sha256} | hashes, "summary": jsonable(summary)}
        return writer.write(Results(results, run))


def _market(
    awards: Table, given: str | None, prices: Iterator[Table]
) -> tuple[str, Iterator[Table]]:
    """The market, after a look at the first table of prices; and all of those tables."""
    first = next(prices)
    return choose_market(awards, given, market_of(first)), itertools.chain([first], prices)
