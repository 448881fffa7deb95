"""The prices of past auctions: an operator's results, an `awards` table, or a plain list.

Shapes: n rows, J auctions, K rights.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError
from ftrjax.io.books.columns import open_rights
from ftrjax.io.books.period_prices import needs_hours, per_mwh
from ftrjax.io.books.rows import read_prices_paid, read_rights
from ftrjax.io.books.terms import read_terms
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import TableSource
from ftrjax.rights.calendars import class_key
from ftrjax.rights.table import RightsTable

# From a point's name to what it shares with all the other names of that place; None if unknown
PlaceOf = Callable[[str], Hashable]

_ANY_CLASS = "(any)"  # that of a table without classes


class AuctionPrices(NamedTuple):
    name: str  # of the first table, for messages
    rows: pd.DataFrame  # `auction, source, sink, is_option, time_of_use, price` in $/MWh
    hashes: dict[str, str]

    @property
    def lacks_classes(self) -> bool:
        return bool((self.rows.time_of_use == _ANY_CLASS).any())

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
            for time_of_use in (class_key(rights.terms[rights.term[k]].time_of_use), _ANY_CLASS):
                if (source, sink, is_option, time_of_use) in by_right:
                    prices[k] = prices[k].fillna(by_right[source, sink, is_option, time_of_use])
                if not is_option and (sink, source, False, time_of_use) in by_right:
                    prices[k] = prices[k].fillna(-by_right[sink, source, False, time_of_use])
        return prices.dropna(how="all")


def open_auction_prices(
    sources: TableSource | Sequence[TableSource], columns: ColumnOptions
) -> list[NamedTable]:
    listed = sources if isinstance(sources, list | tuple) else [sources]
    return [open_rights(source, "auctions", columns) for source in listed]


def read_auction_prices(
    tables: Sequence[NamedTable], operators: Sequence[Operator]
) -> AuctionPrices:
    """Each auction's name and each period is one auction. A table that gives neither is one too."""
    parts = [_rows_of(table, operators) for table in tables]
    if len(tables) > 1:
        for number, part in enumerate(parts, 1):
            part["auction"] = part.auction.replace("", f"table {number}")
    return AuctionPrices(
        name=tables[0].name,
        rows=pd.concat(parts, ignore_index=True),
        hashes={f"auction prices {k}": table.sha256 for k, table in enumerate(tables, 1)},
    )


def _rows_of(table: NamedTable, operators: Sequence[Operator]) -> pd.DataFrame:
    as_quoted = read_prices_paid(table)
    if as_quoted is None:
        table.need("price")
    assert as_quoted is not None
    terms = read_terms(table, operators[0])
    price = per_mwh(as_quoted, terms, operators)
    if (np.isnan(price) & ~np.isnan(as_quoted)).any():
        raise InputError(needs_hours(table))

    rights = read_rights(table)
    auctions = [" ".join(dict.fromkeys((t.auction, t.period.name))).strip() for t in terms.distinct]
    has_classes = "class" in table.named
    classes = [class_key(t.time_of_use) if has_classes else _ANY_CLASS for t in terms.distinct]
    return pd.DataFrame(
        {
            "auction": np.array(auctions, object)[terms.index],
            "source": rights.frame.source,
            "sink": rights.frame.sink,
            "is_option": rights.is_option,
            "time_of_use": np.array(classes, object)[terms.index],
            "price": price,
        }
    )
