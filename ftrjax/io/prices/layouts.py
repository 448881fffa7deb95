"""The prices that one table has at some points, in whichever layout.

A *long* table has a row for each hour and point. A *wide* one has a column for each point. One with
its *hours across*, as MISO's, has a row for each day and point. Shapes: n prices.
"""

import re
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ftrjax.errors import InputError
from ftrjax.io.names import counted, plain_number
from ftrjax.io.operators.layouts import authors_of
from ftrjax.io.prices.columns import CHECKS, COMPONENTS, HOUR_COLUMN, price_headings
from ftrjax.io.prices.congestion_sign import Misfit, measure_misfit
from ftrjax.io.prices.points import match_points
from ftrjax.io.prices.real_time import day_ahead_rows
from ftrjax.io.prices.stamps import Stamps, read_stamps
from ftrjax.io.prices.time_columns import is_time_heading
from ftrjax.io.tabular.columns import Table, as_text
from ftrjax.io.tabular.dates import MONTH, read_date
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.spellings import is_number
from ftrjax.io.tabular.unused import account_for
from ftrjax.rights.table import Points

Part = Literal["congestion", "price"]

_IS_CURRENT = {"true": True, "1": True, "false": False, "0": False}
_PRICE_UNIT = re.compile(r" *[(\[]\$/MWh[)\]]$")
_DATE_IN_TITLE = re.compile(
    rf"(?i)\b(?:\d+[-/.]\w+[-/.]\d+|(?:{MONTH}) \d\d?,? \d{{4}}"
    rf"|\d\d? (?:{MONTH}) \d{{4}}|\d{{5,8}}$)"
)


class Found(NamedTuple):
    """The prices that one table has at the points."""

    part: Part  # which part of the price they are
    stamps: Stamps
    stamp: np.ndarray  # [n] place among the stamps
    series: np.ndarray  # [n] the table's own point, by number
    point: np.ndarray  # [n] place among the points that are wanted
    price: np.ndarray  # [n] $/MWh
    row: np.ndarray  # [n] as the table's source numbers it
    misfit: Misfit = Misfit()

    @property
    def table(self) -> NamedTable:
        return self.stamps.table


def find_prices(plain: Table, points: Points, options: ColumnOptions) -> Found | None:
    """None if the table has no row that could serve."""
    authors = authors_of("prices", plain.headers)
    table = options.name_columns(plain, price_headings(authors))
    has_points = "point" in table.named or "point_id" in table.named
    hour_columns = [k for k in table.unused() if HOUR_COLUMN.fullmatch(table.keys[k])]
    if has_points and hour_columns:
        return _long(_with_hours_down(_usable_rows(table), hour_columns, points), points)
    if has_points and ("congestion" in table.named or "price" in table.named):
        return _long(_usable_rows(table), points)
    wide = options.name_columns(plain, price_headings(authors, is_wide=True))
    return _wide(_usable_rows(wide), points)


def _usable_rows(table: NamedTable) -> NamedTable:
    """The day-ahead prices that stand. Of rows for the parts of a price, those of the best part."""
    names = [table.named[name] for name in ("point", "point_id") if name in table.named]
    price_column = table.named.get("congestion", table.get("price"))
    rows = day_ahead_rows(table, price_column, skip=[*names, *table.ignored])
    if rows is not None:
        table = table.select(rows)
    if (column := table.get("is_current")) is not None:
        table = table.select(table.choice(column, _IS_CURRENT))
    if (column := table.get("component")) is not None and len(table):
        parts = table.choice(column, COMPONENTS)
        best_part = "congestion" if (parts == "congestion").any() else "price"
        table = table.select(parts == best_part)
    return table


def _part(table: NamedTable) -> Part:
    """Which part of the price the usable rows hold."""
    if (column := table.get("component")) is not None:
        first_row = table.select(np.arange(len(table)) == 0)
        return first_row.choice(column, COMPONENTS)[0].item()
    return "congestion" if "congestion" in table.named else "price"


def _series(table: NamedTable, points: Points) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's series, which is a name and an ID; and the pairs of a `point` and a `series`."""
    codes = {}
    texts = {}
    for name in ("point", "point_id"):
        if name in table.named:
            codes[name], typed = table.codes(table.named[name], required=False)
        else:
            codes[name] = np.zeros(len(table), np.int64)
            typed = [""]
        texts[name] = np.array([plain_number(text) for text in typed], object)
    id_count = len(texts["point_id"])
    series, distinct = pd.factorize(codes["point"] * id_count + codes["point_id"])
    name_code, id_code = np.divmod(distinct, id_count)
    names = texts["point"][name_code].tolist()
    ids = texts["point_id"][id_code].tolist()
    return series, match_points(points, names, ids)


def _long(table: NamedTable, points: Points) -> Found | None:
    if not len(table):
        return None
    stamps, stamp = read_stamps(table)
    account_for(table, CHECKS, skip=stamps.columns.others)
    series, pairs = _series(table, points)
    column = table.named.get("congestion", table.get("price"))
    assert column is not None
    is_needed = np.isin(series, pairs.series) & ~table.is_blank(column)
    needed = table if is_needed.all() else table.select(is_needed)
    stamp = stamp[is_needed]
    series = series[is_needed]
    price = needed.numbers(column)
    misfit = measure_misfit(needed, stamp, price) if "congestion" in table.named else Misfit()

    # One series may serve several points, where rights name it in different ways.
    rows = pd.DataFrame({"series": series, "place": np.arange(len(series))}).merge(pairs)
    place = rows.place.to_numpy()
    return Found(
        part=_part(table),
        stamps=stamps,
        stamp=stamp[place],
        series=series[place],
        point=rows.point.to_numpy(),
        price=price[place],
        row=needed.rows[place],
        misfit=misfit,
    )


def _wide(table: NamedTable, points: Points) -> Found | None:
    columns = [k for k in table.unused() if not is_time_heading(table.headers[k])]
    names = [plain_number(_PRICE_UNIT.sub("", table.headers[column])) for column in columns]
    ids = [name if name.isdecimal() else "" for name in names]
    pairs = match_points(points, names, ids)
    if pairs.empty:
        return None
    wanted = [columns[series] for series in pairs.series]
    price = np.array([table.numbers_or_nan(column) for column in wanted])
    # A row of blanks may stand for the hour that clocks skip.
    has_price = np.isfinite(price).any(axis=0)
    if not has_price.any():
        return None
    table = table if has_price.all() else table.select(has_price)
    price = price[:, has_price]
    stamps, stamp = read_stamps(table)

    other_points = [k for k in set(columns) - set(wanted) if _starts_with_price(table, k)]
    table.notes["points"] = f"{counted(len(set(wanted)), 'column')}, by their headings"
    account_for(table, CHECKS, skip={*stamps.columns.others, *other_points}, used=wanted)
    pair, row = np.nonzero(np.isfinite(price))
    return Found(
        part="price",
        stamps=stamps,
        stamp=stamp[row],
        series=pair,
        point=pairs.point.to_numpy()[pair],
        price=price[pair, row],
        row=table.rows[row],
    )


def _starts_with_price(table: NamedTable, column: int) -> bool:
    is_about_zones = re.search("(?i)offset|utc|gmt", table.headers[column])
    return not is_about_zones and is_number(as_text(table.columns[column][:1])[0].as_py())


def _with_hours_down(table: NamedTable, hour_columns: list[int], points: Points) -> NamedTable:
    """A table with its hours across as a long one, for the points that are wanted."""
    if len(table):
        series, pairs = _series(table, points)
        table = table.select(np.isin(series, pairs.series))
    if not len(table):
        return table
    price = np.array([table.numbers_or_nan(column) for column in hour_columns])
    row, hour = np.nonzero(np.isfinite(price.T))
    hours = [HOUR_COLUMN.fullmatch(table.keys[column])[1] for column in hour_columns]  # type: ignore[index]
    span = f"{table.headers[hour_columns[0]]} to {table.headers[hour_columns[-1]]}"

    kept = [column for column in range(len(table.headers)) if column not in hour_columns]
    headers = [table.headers[column] for column in kept]
    columns = [table.columns[column].take(row) for column in kept]
    named = {name: kept.index(column) for name, column in table.named.items()}
    added = {
        "hour_ending": (span, pa.array(hours, pa.large_string()).take(hour)),
        "price": (span, pa.array(price[hour, row])),
    }
    if "date" not in named and not any(map(is_time_heading, headers)):
        dates = pa.array([_date_in_title(table)] * len(row), pa.large_string())
        added["date"] = ("(title)", dates)
    for name, (heading, cells) in added.items():
        named[name] = len(headers)
        headers.append(heading)
        columns.append(cells)
    return replace(
        table,
        headers=headers,
        columns=columns,
        rows=table.rows[row],
        named=named,
        ignored={kept.index(column) for column in table.ignored},
    )


def _date_in_title(table: NamedTable) -> str:
    # A title with a time of day says when the report was made.
    titles = [title for title in table.titles if not re.search(r"(?!0?0:00)\b\d\d?:\d\d", title)]
    texts = {text for title in titles for text in _DATE_IN_TITLE.findall(title)}
    dates = [text for text in texts if read_date(text) or read_date(text, day_first=True)]
    if len(dates) != 1:
        raise InputError(
            f"{table.name}: its hours are in columns, and neither a column nor one title gives "
            "their date. Add a column `date`."
        )
    return dates[0]
