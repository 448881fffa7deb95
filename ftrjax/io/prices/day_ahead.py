"""Day-ahead prices at the points of some rights, from tables that are wide or long.

Shapes: P points, H hours, n prices.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError
from ftrjax.io.books.rows import point_names
from ftrjax.io.limits import require_memory
from ftrjax.io.names import folded, listing, quoted
from ftrjax.io.prices import stamps
from ftrjax.io.tabular.columns import Table, key
from ftrjax.io.tabular.tables import TableSource, read_tables

_POINT = (
    *("SettlementPoint", "SettlementPointName", "pnode_name", "location_name", "BusName"),
    *("point", "node", "pnode", "location", "bus", "hub", "name"),
)
_ID = ("pnode_id", "location_id", "node_id")
_CONGESTION = (
    "congestion_price_da",
    "congestion_component",
    "congestion_price",
    "congestion",
    "mcc",
)
_PRICE = (
    *("SettlementPointPrice", "total_lmp_da", "locational_marginal_price", "dam_lmp", "da_lmp"),
    *("lmp", "total_lmp", "spp", "price"),
)
_HEADINGS = (*stamps.HEADINGS, *_POINT, *_ID, *_CONGESTION, *_PRICE)
_MARKETS = {"settlementpoint": "ercot", "dstflag": "ercot", "pnodeid": "pjm", "pnodename": "pjm"}
_MARKETS |= {"datetimebeginningept": "pjm", "locationid": "isone", "locationname": "isone"}
_IS_CURRENT = {"true": True, "1": True, "false": False, "0": False}
_SAME = 1e-6  # $/MWh


class Points(NamedTuple):
    """The distinct sources and sinks of some rights."""

    names: np.ndarray  # [P]
    ids: np.ndarray  # [P] the operator's numbers, or empty texts


class Prices(NamedTuple):
    hours: np.ndarray  # [H] ascending, since 1970 UTC
    price: np.ndarray  # [P, H] $/MWh; NaN where no table has one
    is_congestion: bool  # whether they are the congestion components alone
    hashes: list[str]


class _Found(NamedTuple):
    """The prices that one table has at the points."""

    point: np.ndarray  # [n]
    hour: np.ndarray  # [n]
    price: np.ndarray  # [n]
    row: np.ndarray  # [n] as the table's source numbers it


def price_tables(sources: TableSource | Sequence[TableSource]) -> Iterator[Table]:
    """One at a time, since a year of an operator's files need not fit in memory together."""
    if not (listed := sources if isinstance(sources, list | tuple) else [sources]):
        raise InputError("The list of prices is empty. Give a file, a folder or a DataFrame.")
    for source in listed:
        yield from read_tables(source, "prices", _HEADINGS)


def market_of(table: Table) -> str | None:
    """The operator whose headings the table has."""
    return next((_MARKETS[key(h)] for h in table.headers if key(h) in _MARKETS), None)


def read_prices(tables: Iterable[Table], points: Points, market: str) -> Prices:
    parts, names, hashes, kinds = [], [], [], {}
    for table in tables:
        _refuse_real_time(table)
        is_long = table.find(*_POINT, *_ID) is not None
        is_long &= table.find(*_CONGESTION, *_PRICE) is not None
        kinds[is_long and table.find(*_CONGESTION) is not None] = table.name
        if len(kinds) > 1:
            raise InputError(
                f"{kinds[True]} has congestion components and {kinds[False]} has not. Give prices "
                "of one kind."
            )
        parts.append((_long if is_long else _wide)(table, points, market))
        names.append(table.name)
        hashes.append(table.sha256)
    found = _Found(*map(np.concatenate, zip(*parts, strict=True)))
    if not len(found.price):
        raise InputError(
            f"{listing(names, 3)}: there is no price for any source or sink of the awards, such "
            f"as {listing(map(quoted, points.names), 3)}. Prices need a column for each point, or "
            f"the columns `point` and `price`; these have {listing(table.headers)}."
        )
    column, hours = pd.factorize(found.hour, sort=True)
    require_memory(16 * len(points.names) * len(hours), "The prices", "Take fewer months.")
    price = np.full((len(points.names), len(hours)), np.nan)
    price[found.point, column] = found.price
    if (differs := np.abs(price[found.point, column] - found.price) > _SAME).any():
        source = np.repeat(np.array(names, object), [len(part.price) for part in parts])
        one = int(differs.argmax())
        other = np.flatnonzero((found.point == found.point[one]) & (column == column[one]))[-1]
        raise InputError(
            f"{source[one]}, row {found.row[one]} and {source[other]}, row {found.row[other]} give "
            f"{quoted(points.names[found.point[one]])} two prices for one hour: "
            f"{found.price[one]:g} and {found.price[other]:g}. Keep the day-ahead price that "
            "stands; if they are two points of one name, give the awards their IDs."
        )
    return Prices(hours, price, True in kinds, list(dict.fromkeys(hashes)))


def _refuse_real_time(table: Table) -> None:
    is_real_time = table.find("DeliveryInterval", "total_lmp_rt", "congestion_price_rt") is not None
    if is_real_time and table.find("total_lmp_da", "congestion_price_da") is None:
        raise InputError(f"{table.name}: these are real-time prices. Rights pay day-ahead ones.")


def _long(table: Table, points: Points, market: str) -> _Found:
    """A row for each hour and point. An ID comes before a name, which PJM gives to several."""
    if (current := table.find("row_is_current")) is not None:
        table = table.select(table.choice(current, _IS_CURRENT))
    name, number = (
        np.full(len(table), "", object) if k is None else point_names(table, k, required=False)
        for k in (table.find(*_POINT), table.find(*_ID))
    )
    series, distinct = pd.MultiIndex.from_arrays([name, number]).factorize()
    pairs = _matches(points, *(distinct.get_level_values(k) for k in (0, 1)))
    hour, column = stamps.read_hours(table, series, market), table.require(*_CONGESTION, *_PRICE)
    rows = pd.DataFrame({"series": series, "row": np.arange(len(table))})[~table.is_blank(column)]
    rows = rows.merge(pairs, on="series")
    needed, index = np.unique(rows.row, return_inverse=True)
    price = table.select(np.isin(np.arange(len(table)), needed)).numbers(column)[index]
    return _Found(rows.point.to_numpy(), hour[rows.row], price, table.rows[rows.row])


def _wide(table: Table, points: Points, market: str) -> _Found:
    """A row for each hour, and a column for each point."""
    columns = sorted(set(range(len(table.headers))) - set(stamps.time_columns(table)))
    headings = [re.sub(r" *[(\[]\$/MWh[)\]]$", "", table.headers[k]) for k in columns]
    pairs = _matches(points, headings, [h if h.isdecimal() else "" for h in headings])
    price = np.full((len(pairs), len(table)), np.nan)
    for values, column in zip(price, np.array(columns, int)[pairs.series], strict=True):
        is_filled = ~table.is_blank(column)
        values[is_filled] = (table if is_filled.all() else table.select(is_filled)).numbers(column)
    # A row of blanks may stand for the hour that clocks skip.
    has_price = np.isfinite(price).any(axis=0)
    if not has_price.any():
        return _Found(*np.zeros((4, 0), int))
    table, price = table.select(has_price), price[:, has_price]
    hour = stamps.read_hours(table, np.zeros(len(table), int), market)
    pair, row = np.nonzero(np.isfinite(price))
    return _Found(pairs.point.to_numpy()[pair], hour[row], price[pair, row], table.rows[row])


def _matches(points: Points, names: Iterable[str], ids: Iterable[str]) -> pd.DataFrame:
    """Pairs of a `point` and one of a table's `series`, which have these names and IDs."""
    theirs = pd.DataFrame({"name": list(map(folded, names)), "id": list(ids)}, dtype=object)
    ours = pd.DataFrame({"name": list(map(folded, points.names)), "id": points.ids}, dtype=object)
    theirs, ours = theirs.reset_index(names="series"), ours.reset_index(names="point")
    numbered, found = theirs[theirs.id != ""], []
    for left, right, among in (
        ("id", "id", numbered),
        ("name", "name", theirs),
        ("name", "id", numbered),
    ):
        pairs = ours.merge(among, left_on=left, right_on=right, suffixes=("", "_theirs"))
        if right == "name":  # two IDs that differ are two points
            pairs = pairs[(pairs.id == "") | (pairs.id_theirs == "")]
        found.append(pairs[["point", "series"]])
        ours = ours[~ours.point.isin(pairs.point)]
    return pd.concat(found, ignore_index=True)
