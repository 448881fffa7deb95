"""Periods by their names: `Feb 2026`, `Q1`, `2025/26`, `YR1`, or an auction's `JAN 2026 FEB`."""

import re
from typing import NamedTuple

from ftrjax.io.operators.declared import OPERATORS
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.dates import MONTH, YEARS, month_number, read_date, year_number
from ftrjax.rights.terms import Period, between, months_from

_WHOLE_YEAR = ("all", "annual", "yrall")
_PLANNING_YEAR = re.compile(r"(?:py|planning year)? ?((?:20)?\d\d) ?[-/\u2013] ?((?:20)?\d\d)")
_PART = rf"(?P<part>{MONTH}|q[1-4]|\d\d?)"
_GAP = "[-/. _']*"
_YEAR_AND_PART = re.compile(rf"(?P<year>\d{{4}})(?:{_GAP}{_PART})?")
_PART_AND_YEAR = re.compile(rf"{_PART}{_GAP}(?P<year>\d{{4}}|(?<![\d/.])(?<!\d-)\d\d)")
_SPAN = re.compile(r"(?P<first>\d{4}-\d\d-\d\d) ?(?:\.\.|to) ?(?P<last>\d{4}-\d\d-\d\d)")
_FILLER = re.compile(r"monthly|auction|\b(?:round|rd|r) ?\d\b|\bftr\b|[^a-z\d/]")


class Sale(NamedTuple):
    """What an auction's name says."""

    period: Period  # what is on sale; for a monthly auction, the first month of it
    auction: str  # the same for all the names that one auction gives its months
    prices_whole_sale: bool = False


def named_period(name: str, operator: Operator, day_first: bool = False) -> Period:
    """What a name such as `FEB`, `Feb 2026` or `2026-Q1` stands for. A date names its month."""
    text = name.lower().strip("' ")
    if text in _WHOLE_YEAR:
        return Period(name, months=_months(operator.planning_month, 12))
    if text in operator.seasons:
        start = operator.planning_month + 3 * operator.seasons.index(text)
        return Period(name, months=_months(start, 3))
    if re.fullmatch(MONTH, text):
        return Period(name, months=(month_number(text),))
    if numbered := re.fullmatch(r"(?:yr|year) ?([1-9])", text):
        return Period(name, year_on_sale=int(numbered[1]))
    if span := _span_of_days(name):
        return span
    if day := read_date(text, day_first) or read_date(text, not day_first):
        return months_from(name, day.year, day.month, 1)
    period = _part_of_year(name, text, operator)
    return period if period.is_dated else _planning_years(name, text, operator)


def sale_named(name: str, operator: Operator) -> Sale:
    """An auction by its name, in the operator's own style or else in another's."""
    text = " ".join(_FILLER.sub(" ", name.lower().replace("_", " ")).split())
    for author in (operator, *OPERATORS):
        for style in author.auction_names:
            if match := re.fullmatch(style.pattern, text):
                parts = match.groupdict()
                auction = name
                if "delivery" in parts:  # The name also says which of the months on sale is meant.
                    auction = f"{parts['month']} {parts['year']} auction"
                return Sale(
                    period=_on_sale(name, parts, author),
                    auction=auction,
                    prices_whole_sale=style.prices_whole_sale,
                )
    for spelling in (name, text):
        period = named_period(spelling, operator)
        if period.is_dated:
            return Sale(period=period._replace(name=name), auction=name)
    return Sale(period=Period(name), auction=name)


def as_planning_year(period: Period, operator: Operator) -> Period:
    """A calendar year as the planning year that starts in it. Any other period stays."""
    if not _is_calendar_year(period):
        return period
    first, _ = period.days
    return months_from(period.name, first.year, operator.planning_month, 12)


def occurrences(period: Period, during: Period, operator: Operator) -> list[Period]:
    """The dates that a period without a year may have, if it shares a day with `during`."""
    first, last = during.days
    months = period.months or _months(operator.planning_month, 12)
    years = range(first.year - 1, last.year + 1)
    spans = [months_from(period.name, year, months[0], len(months)) for year in years]
    return [span for span in spans if span.overlaps(during)]


def dated_from(period: Period, sale: Period, operator: Operator) -> Period:
    """A period without a year, as an auction of `sale` sells it. It stays if that is in doubt."""
    first, _ = sale.days
    if period.year_on_sale:
        if first.month != operator.planning_month or _length_in_months(sale) < 12:
            return period
        return months_from(period.name, first.year + period.year_on_sale - 1, first.month, 12)
    if period.is_planning_year and _length_in_months(sale) >= 12:
        return sale._replace(name=period.name)
    if _is_calendar_year(sale) and len(occurrences(period, sale, operator)) > 1:
        return period  # winter comes twice in a calendar year
    # An auction sells no period that is over, so it is the first to end on or after its start.
    coming_year = months_from("", first.year, first.month, 12)
    return occurrences(period, coming_year, operator)[0]


def _span_of_days(name: str) -> Period | None:
    """Such as `2026-07-01..2026-07-15`, or the same with `to`."""
    match = _SPAN.fullmatch(name.strip().lower())
    if not match:
        return None
    first = read_date(match["first"])
    last = read_date(match["last"])
    return between(first, last) if first and last and first <= last else None


def _months(start: int, count: int) -> tuple[int, ...]:
    return tuple((start - 1 + k) % 12 + 1 for k in range(count))


def _length_in_months(period: Period) -> int:
    first, last = period.days
    return 12 * (last.year - first.year) + last.month - first.month + 1


def _is_calendar_year(period: Period) -> bool:
    if not period.is_dated:
        return False
    first, _ = period.days
    return first.month == 1 and _length_in_months(period) == 12


def _part_of_year(name: str, text: str, operator: Operator) -> Period:
    match = _YEAR_AND_PART.fullmatch(text) or _PART_AND_YEAR.fullmatch(text)
    if not match:
        return Period(name)
    year = year_number(match["year"])
    if year not in YEARS:
        return Period(name)
    part = match["part"]
    if not part:
        return months_from(name, year, 1, 12)
    if part in operator.seasons:
        return Period(name)  # PJM's `Q3 2026` may be of either planning year
    if part.startswith("q"):
        quarter = int(part.removeprefix("q"))
        return months_from(name, year, 3 * quarter - 2, 3)
    month = month_number(part)
    return months_from(name, year, month, 1) if 1 <= month <= 12 else Period(name)


def _planning_years(name: str, text: str, operator: Operator) -> Period:
    """`2025/26` is one, and `2026/29` are three."""
    match = _PLANNING_YEAR.fullmatch(text)
    if not match or operator.planning_month == 1:
        return Period(name)
    year = year_number(match[1])
    count = year_number(match[2]) - year
    if year not in YEARS or not 1 <= count <= 3:
        return Period(name)
    return months_from(name, year, operator.planning_month, 12 * count)


def _on_sale(name: str, parts: dict[str, str], operator: Operator) -> Period:
    """From the groups of an `AuctionName`."""
    year = year_number(parts["year"])
    if "month" in parts:
        month = month_number(parts["month"])
        delivery = month_number(parts.get("delivery", parts["month"]))
        if delivery < month:  # A December auction's January is that of the next year.
            year += 1
        return months_from(name, year, delivery, 1)
    if "half" in parts:
        return months_from(name, year, 1 if parts["half"] == "1st" else 7, 6)
    count = year_number(parts["last_year"]) - year if "last_year" in parts else 1
    return months_from(name, year, operator.planning_month, 12 * max(count, 1))
