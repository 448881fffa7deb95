"""Day-ahead prices at the points of some rights, from any number of tables.

It takes two steps. `scan_prices` reads the tables one at a time, since a year of an operator's
files need not fit in memory together. What they show then helps to choose the market, whose clock
`prices_by_hour` needs. Shapes: P points, H hours, n prices.
"""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.limits import refusing_lack_of_memory, require_memory
from ftrjax.io.names import counted, listing, quoted
from ftrjax.io.operators.record import Operator
from ftrjax.io.prices.columns import price_headings
from ftrjax.io.prices.congestion_sign import congestion_sign
from ftrjax.io.prices.hours import LocalHours, keeps_clock, local_hours, shown_clocks, utc_hours
from ftrjax.io.prices.layouts import Found, find_prices
from ftrjax.io.tabular.headings import ColumnOptions
from ftrjax.io.tabular.tables import EmptyTable, TableSource, read_tables
from ftrjax.rights.table import Points
from ftrjax.rights.terms import Period

_SAME = 1e-6  # $/MWh
# Headings that help to tell the header from titles, besides those that name a column
_MORE_HEADINGS = ("delivery_date", "datetime_beginning_ept", "time", "Value", "HE 1", "HE 2")


class Scan(NamedTuple):
    """What the tables hold at the points, before any market's clock is applied."""

    points: Points
    found: list[Found]
    hours: list[LocalHours]  # for each of those
    hashes: list[str]

    @property
    def headers(self) -> set[str]:
        return {heading for each in self.found for heading in each.table.typed_headers}

    def clock_test(self) -> Callable[[Operator], bool] | None:
        """Whether an operator's clock agrees with the stamps. None if they show no local one."""
        times = shown_clocks(self.hours)
        return (lambda operator: keeps_clock(operator, times)) if times else None


class HourlyPrices(NamedTuple):
    hours: np.ndarray  # [H] ascending, since 1970 UTC
    price: np.ndarray  # [P, H] $/MWh; NaN where no table has one
    is_congestion: bool  # whether they are the congestion components alone

    def days(self, operator: Operator) -> Period:
        """From the first day with a price to the last, on the market's clock."""
        ends = pd.to_datetime(self.hours[[0, -1]], unit="h", utc=True)
        first, last = ends.tz_convert(operator.zone).date
        return Period(first=first, last=last)


def scan_prices(
    sources: TableSource | Sequence[TableSource], points: Points, options: ColumnOptions
) -> Scan:
    listed = sources if isinstance(sources, list | tuple) else [sources]
    if not listed:
        raise InputError("The list of prices is empty. Give a file, a folder or a DataFrame.")
    expected = (*price_headings().listed, *_MORE_HEADINGS)
    found = []
    hashes = []
    empty = []  # the names of the tables without rows
    headers_of_idle: dict[str, list[str]] = {}  # the tables with rows, but none that serves
    for source in listed:
        for table in read_tables(source, "prices", expected):
            hashes.append(table.sha256)
            if not len(table):
                empty.append(table.name)
                continue
            with refusing_lack_of_memory(table.name, "Split the table."):
                own = find_prices(table, points, options)
            if own is not None and len(own.price):
                found.append(own)
            else:
                headers_of_idle[table.name] = table.headers

    if not found and not headers_of_idle:
        raise EmptyTable(listing(empty, 3))
    if not found:
        raise _no_prices(headers_of_idle, points, options)
    for names, cause in ((empty, "no rows"), (list(headers_of_idle), "no price that is needed")):
        if names:
            options.record_file(
                "prices", listing(names, 3), skipped=f"{counted(len(names), 'table')} with {cause}"
            )
    found = _of_one_part(found)
    hours = local_hours([each.stamps for each in found])
    return Scan(points=points, found=found, hours=hours, hashes=list(dict.fromkeys(hashes)))


def prices_by_hour(scan: Scan, operators: Sequence[Operator]) -> HourlyPrices:
    """`operators` are those whose market it may be. They share a clock, and the first stands."""
    operator = operators[0]
    _warn_of_another_clock(scan, operator)
    signs = _signs(scan.found, operator)
    hour = np.concatenate(
        [
            utc_hours(local, found.stamp, found.series, operator)
            for found, local in zip(scan.found, scan.hours, strict=True)
        ]
    )
    point = np.concatenate([found.point for found in scan.found])
    typed = np.concatenate(
        [sign * found.price for sign, found in zip(signs, scan.found, strict=True)]
    )

    column, hours = pd.factorize(hour, sort=True)
    require_memory(16 * len(scan.points.names) * len(hours), "The prices", "Take fewer months.")
    price = np.full((len(scan.points.names), len(hours)), np.nan)
    price[point, column] = typed
    # Of two prices for one hour the last has been kept, so an earlier one that differs shows now.
    differs = np.abs(price[point, column] - typed) > _SAME
    if differs.any():
        one = int(differs.argmax())
        other = int(np.flatnonzero((point == point[one]) & (column == column[one]))[-1])
        raise InputError(
            f"{_place(scan.found, one)} and {_place(scan.found, other)} give "
            f"{quoted(scan.points.names[point[one]])} two prices for one hour: {typed[one]:g} and "
            f"{typed[other]:g}. Keep the day-ahead price that stands; if they are two points of "
            "one name, give the awards their IDs."
        )

    is_congestion = scan.found[0].part == "congestion"
    lossy = [each.title for each in operators if each.prices_losses]
    if lossy and not is_congestion:
        warn(
            f"{scan.found[0].table.name}: has no congestion component, so rights are paid on the "
            f"whole price. In {lossy[0]} that includes losses, which rights do not pay. Unless "
            "these figures are congestion alone, give prices with a column `congestion`."
        )
    return HourlyPrices(hours=hours, price=price, is_congestion=is_congestion)


def _no_prices(headers: dict[str, list[str]], points: Points, options: ColumnOptions) -> InputError:
    how = options.how_to_read("point", "HEADING", price_headings())
    return InputError(
        f"{listing(headers, 3)}: there is no price for any source or sink of the awards, such as "
        f"{listing(map(quoted, points.names), 3)}. Prices need a column for each point, or the "
        f"columns `point` and `congestion` or `price`; these have "
        f"{listing(next(iter(headers.values())))}. Under other headings, {how}, and likewise for "
        "the others."
    )


def _of_one_part(found: list[Found]) -> list[Found]:
    """CAISO puts each part of its prices in a file of its own, and congestion then serves."""
    with_congestion = [each for each in found if each.part == "congestion"]
    for each in found:
        if with_congestion and each.part == "price" and "component" not in each.table.named:
            raise InputError(
                f"{with_congestion[0].table.name} has congestion components and {each.table.name} "
                "has not. Give prices of one kind."
            )
    return with_congestion or found


def _signs(found: list[Found], market: Operator) -> list[int]:
    """For each table, what turns its figures into congestion that adds to the price."""
    by_layout: dict[tuple[str, ...], int] = {}
    signs = []
    for each in found:
        layout = tuple(each.table.keys)
        if "congestion" in each.table.named and layout not in by_layout:
            misfits = [other.misfit for other in found if tuple(other.table.keys) == layout]
            by_layout[layout] = congestion_sign(each.table, misfits, market)
        signs.append(by_layout.get(layout, 1))
        part = "the congestion component" if each.part == "congestion" else "the whole price"
        reversed_sign = ", with its sign reversed" if signs[-1] < 0 else ""
        each.table.notes["price"] = f"$/MWh, {part}{reversed_sign}"
    return signs


def _warn_of_another_clock(scan: Scan, operator: Operator) -> None:
    """Standard time in summer is an hour off, and common. More suggests another market."""
    for time in shown_clocks(scan.hours):
        local = time.astimezone(ZoneInfo(operator.zone))
        if abs(time.replace(tzinfo=None) - local.replace(tzinfo=None)) > timedelta(hours=1):
            warn(
                f"The prices are stamped {time.tzname()}, far from the clock of {operator.title}, "
                "whose calendar applies. Check --market."
            )
            return


def _place(found: list[Found], price: int) -> str:
    """The table and row of a price, by its place among those of all the tables."""
    ends = np.cumsum([len(each.price) for each in found])
    table = int(np.searchsorted(ends, price, side="right"))
    own = found[table]
    start = ends[table] - len(own.price)
    return f"{own.table.name}, row {own.row[price - start]}"
