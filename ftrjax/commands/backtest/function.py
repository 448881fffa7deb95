"""`backtest`: what published awards paid at published day-ahead prices."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from ftrjax.commands.backtest.payouts import settle_awards
from ftrjax.io.books.awards import dated_terms, market_of_awards, quoted_prices
from ftrjax.io.books.columns import open_rights, rights_headings
from ftrjax.io.books.period_prices import per_mwh
from ftrjax.io.books.rows import read_rights, with_price
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.operators.declared import operator_named
from ftrjax.io.prices.columns import price_headings
from ftrjax.io.prices.day_ahead import prices_by_hour, scan_prices
from ftrjax.io.tabular.headings import ColumnNames, ColumnOptions
from ftrjax.io.tabular.tables import TableSource
from ftrjax.results.record import describe_run, jsonable
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer

TABLES = ("rights", "holders", "paths", "classes", "months")


@keeping_inputs
def backtest(
    awards: TableSource,
    prices: TableSource | Sequence[TableSource],
    *,
    market: str | None = None,
    period: str | None = None,
    column: ColumnNames | None = None,
    ignore_column: Iterable[str] | None = None,
    out: FilePath | None = None,
    format: str = "parquet",
    force: bool = False,
) -> Results:
    """Settle awards at day-ahead prices, hour by hour. It needs no grid.

    A right pays its MW times the spread in each hour of its class and dates, an option never less
    than 0. The spread is in the congestion component where the prices have one. These are target
    payments, before any cut that the operator makes when its rent falls short.

    Args:
        awards: An operator's auction results, or a table of `bidder, source, sink, type, mw, price,
            side, class, StartDate, EndDate`.
        prices: Hourly prices, wide or long: a table, a folder, a ZIP archive, or a list of those.
        market: Whose calendar applies, such as "pjm", if the tables leave it open.
        period: The auction's month or year, such as "2026-01", for rows that do not say.
        column: Headings that are not known, by our name for each, such as {"class": "Peak Type"}.
        ignore_column: Headings of columns that do not matter, though they seem to.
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
    if market is not None:
        operator_named(market)  # a misspelt name should not wait for a year of prices
    columns = ColumnOptions([rights_headings("awards"), price_headings()], column, ignore_column)
    table = open_rights(awards, "awards", columns)
    as_quoted = quoted_prices(table)
    rights = read_rights(table)
    run = describe_run("backtest", {}, {}, name=Path(table.name).name)
    with Writer(run, TABLES, out, format, force) as writer:
        # The prices are read first, since their headings and stamps help to tell the market.
        scan = scan_prices(prices, rights.points, columns)
        chosen = market_of_awards(table, market, scan.headers, scan.clock_test())
        operator = chosen.operator
        hourly = prices_by_hour(scan, chosen.likely)

        priced = hourly.days(operator)
        terms = dated_terms(table, operator, period, priced)
        rights = with_price(terms.given_to(rights), per_mwh(as_quoted, terms, [operator]), "price")
        tables, summary = settle_awards(rights, hourly, operator)

        summary |= {"first_price": str(priced.first), "last_price": str(priced.last)}
        price_hashes = {f"prices {k}": sha256 for k, sha256 in enumerate(scan.hashes, 1)}
        run |= {
            "study": {"market": operator.name, "period": period},
            "hashes": {"awards": table.sha256} | price_hashes,
            "read": columns.finish(),
            "summary": jsonable(summary),
        }
        return writer.write(Results(tables, run))
