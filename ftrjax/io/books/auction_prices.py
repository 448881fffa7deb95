"""The prices of past auctions: an operator's results, an `awards` table, or a plain list.

Shapes: n rows, J auctions, K rights.
"""

import os
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError
from ftrjax.io.books.columns import open_rights
from ftrjax.io.books.period_prices import needs_hours, per_mwh
from ftrjax.io.books.rows import read_prices_paid, read_rights
from ftrjax.io.books.terms import read_terms
from ftrjax.io.operators.record import Operator
from ftrjax.io.run_record import RUN_FILE
from ftrjax.io.tabular.archives import is_table_file
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import TableSource
from ftrjax.rights.calendars import class_key
from ftrjax.rights.table import RightsTable
from ftrjax.rights.terms import Period

# From a point's name to what it shares with all the other names of that place; None if unknown
PlaceOf = Callable[[str], Hashable]

ANY_CLASS = "(any)"  # that of a table without classes


class AuctionPrices(NamedTuple):
    name: str  # of the first table, for messages
    rows: pd.DataFrame  # `auction, source, sink, is_option, time_of_use, period, price` in $/MWh
    hashes: dict[str, str]

    @property
    def lacks_classes(self) -> bool:
        return bool((self.rows.time_of_use == ANY_CLASS).any())

    @property
    def has_narrow_classes(self) -> bool:
        """Whether some price is for a class that leaves hours out."""
        return not self.rows.time_of_use.isin(["", ANY_CLASS]).all()

    @property
    def price_count(self) -> int:
        """An auction's rows for one right count once."""
        return len(self.rows.dropna().drop(columns="price").drop_duplicates())

    def of_rights(self, rights: RightsTable, place_of: PlaceOf) -> pd.DataFrame:
        """[J, K] by the auctions' names, with NaN where one has no price for a right.

        Several rows for a right, such as its rounds, give their mean. An obligation that is priced
        only the other way round has minus that price. Auctions with none of the rights are dropped.
        """
        places = {name: place_of(name) for name in {*self.rows.source, *self.rows.sink}}
        rows = self.rows.assign(
            source=self.rows.source.map(places), sink=self.rows.sink.map(places)
        )
        keys = ["source", "sink", "is_option", "time_of_use"]
        by_right = {
            key: own.groupby("auction", sort=False).price.mean()
            for key, own in rows.dropna().groupby(keys, sort=False)
        }
        names = rights.points.names
        prices = pd.DataFrame(np.nan, self.rows.auction.unique(), range(len(rights)))
        for k in range(len(rights)):
            source = place_of(names[rights.source[k]])
            sink = place_of(names[rights.sink[k]])
            is_option = bool(rights.is_option[k])
            for time_of_use in (class_key(rights.terms[rights.term[k]].time_of_use), ANY_CLASS):
                if (source, sink, is_option, time_of_use) in by_right:
                    prices[k] = prices[k].fillna(by_right[source, sink, is_option, time_of_use])
                if not is_option and (sink, source, False, time_of_use) in by_right:
                    prices[k] = prices[k].fillna(-by_right[sink, source, False, time_of_use])
        return prices.dropna(how="all")


def open_auction_prices(
    sources: TableSource | Sequence[TableSource], columns: ColumnOptions
) -> list[NamedTable]:
    """A folder stands for each of its tables, unless it holds results or the parts of one table."""
    listed = sources if isinstance(sources, list | tuple) else [sources]
    if not listed:
        raise InputError("The list of auctions' prices is empty. Give a file or a DataFrame.")
    tables = [table for source in listed for table in _tables_at(source)]
    return [open_rights(table, "auctions", columns) for table in tables]


def _tables_at(source: TableSource) -> list[TableSource]:
    if not isinstance(source, str | os.PathLike):
        return [source]
    path = Path(source)
    if not os.path.isdir(path) or path.suffix == ".parquet" or os.path.exists(path / RUN_FILE):
        return [source]
    return [*sorted(filter(is_table_file, path.iterdir()))] or [source]


def read_auction_prices(
    tables: Sequence[NamedTable],
    operators: Sequence[Operator],
    period: Period | None = None,
    hours: float | None = None,
) -> AuctionPrices:
    """Each auction's name and each period is one auction. A table that gives neither is one too.

    `period` and `hours` are the options of those names, for rows that do not say their own.
    """
    parts = [_rows_of(table, operators, period, hours) for table in tables]
    if len(tables) > 1:
        for number, part in enumerate(parts, 1):
            part["auction"] = part.auction.replace("", f"table {number}")
    return AuctionPrices(
        name=tables[0].name,
        rows=pd.concat(parts, ignore_index=True),
        hashes={f"auction prices {k}": table.sha256 for k, table in enumerate(tables, 1)},
    )


def _rows_of(
    table: NamedTable, operators: Sequence[Operator], period: Period | None, hours: float | None
) -> pd.DataFrame:
    as_quoted = read_prices_paid(table)
    if as_quoted is None:
        table.need("price")
    assert as_quoted is not None
    terms = read_terms(table, operators[0], period)
    price = per_mwh(as_quoted, terms, operators, hours)
    if (np.isnan(price) & ~np.isnan(as_quoted)).any():
        raise InputError(needs_hours(table))

    rights = read_rights(table)
    auctions = [" ".join(dict.fromkeys((t.auction, t.period.name))).strip() for t in terms.distinct]
    has_classes = "class" in table.named
    classes = [class_key(t.time_of_use) if has_classes else ANY_CLASS for t in terms.distinct]
    return pd.DataFrame(
        {
            "auction": np.array(auctions, object)[terms.index],
            "source": rights.frame.source,
            "sink": rights.frame.sink,
            "is_option": rights.is_option,
            "time_of_use": np.array(classes, object)[terms.index],
            "period": [terms.distinct[place].period for place in terms.index],
            "price": price,
        }
    )
