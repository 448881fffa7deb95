"""Published awards, each with its dates and class, and with no grid. Shapes: R rows, T terms."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.books.calendars import (
    CLASSES,
    Period,
    check_market,
    class_slots,
    likely_markets,
    months_from,
    named_period,
)
from ftrjax.io.books.hours import CLASS, END, Term, Terms, class_names, read_terms
from ftrjax.io.books.rows import PRICE, Rows, held_mw, period_prices, point_names, read_rows
from ftrjax.io.names import listing, quoted
from ftrjax.io.prices.day_ahead import Points
from ftrjax.io.tabular.columns import Table

_AUCTION_NAMES = ("auction_name", "ftr_auction", "auction")


class Awards(NamedTuple):
    rows: Rows
    points: Points
    source: np.ndarray  # [R] place in `points`
    sink: np.ndarray  # [R]
    price: np.ndarray  # [R] NaN if the table has none
    is_for_period: bool  # whether the price is in $/MW for all its hours, and not in $/MWh


def read_awards(table: Table) -> Awards:
    (mw, mw_column), paid = held_mw(table), table.find(*PRICE)
    whole = period_prices(table) if paid is None else None
    price = whole[0] if whole else np.full(len(table), np.nan)
    if paid is not None:
        price = table.numbers(paid)
    elif whole is None:
        warn(f"{table.name}: has no column `price`, in $/MWh, so costs and profits are left empty.")
    rows = read_rows(table, {"mw": mw, "price": price}, {mw_column, paid})
    ids = [
        np.full(len(table), "", object) if k is None else point_names(table, k, required=False)
        for k in (table.find(f"{end}_pnode_id", f"{end}_location_id") for end in ("source", "sink"))
    ]
    ends = pd.MultiIndex.from_arrays([np.r_[rows.frame.source, rows.frame.sink], np.r_[*ids]])
    index, distinct = ends.factorize()
    points = Points(*(distinct.get_level_values(k).to_numpy(object) for k in (0, 1)))
    source, sink = index.reshape(2, -1)
    return Awards(rows, points, source, sink, price, whole is not None)


def choose_market(table: Table, given: str | None, of_prices: str | None) -> str:
    """The market whose calendar applies: as given, or as the classes and the headings show."""
    classes = class_names(table)
    markets = [check_market(given) or ""] if given else likely_markets(classes, table.headers)
    if not given and of_prices and all(class_slots(c, of_prices) is not None for c in classes):
        markets = [of_prices] if of_prices in markets or markets == ["miso"] else markets
    if len(markets) > 1 and set(markets) != {"pjm", "isone"}:  # those two share their hours
        raise InputError(
            f"{table.name}: its classes and headings fit {listing(markets)}, whose hours or time "
            "zones differ. Choose one with --market."
        )
    if (column := table.find(*CLASS)) is not None:
        codes, names = table.codes(column, required=False)
        unknown = np.array([class_slots(name, markets[0]) is None for name in names])[codes]
        known = listing([*CLASSES[markets[0]], "24H"])
        table.refuse(unknown, column, f"is no class of {markets[0]}, which has {known}.")
    return markets[0]


def dated_terms(table: Table, market: str, period: str | None, priced: tuple[date, date]) -> Terms:
    """The rows' terms, each with a first and a last day.

    A period such as JAN takes its year from the auction's name, or else from the days `priced`.
    """
    terms = read_terms(table, market, _AUCTION_NAMES)
    given = None if period is None else named_period(period, market)
    if given and not given.first:
        raise InputError(f"--period {quoted(period)}: give a month or a year, such as 2026-01.")
    if given and all(term.period.first for term in terms.distinct):
        warn("--period has no effect, since every row has its own dates.")
    if given and given.first and given.last:
        priced = given.first, given.last
    dated = []
    for k, term in enumerate(terms.distinct):
        found = _dates(term, market, given, priced)
        if len(found) != 1:
            name = quoted(" ".join(term.words))
            cause = (
                f"{name} is no date or period that is known" if term.words else "it has no dates"
            )
            if term.period.months:
                count = "more than one" if found else "no"
                cause = f"{name} has no year, and the prices cover {count} such period"
            raise InputError(
                f"{table.where(terms.first_row(k))}: {cause}. Give each row a StartDate and an "
                f"{END[0]}, or name the auction's month or year with --period."
            )
        dated.append(term._replace(period=found[0]))
    return Terms(table, dated, terms.index)


def _dates(
    term: Term, market: str, given: Period | None, priced: tuple[date, date]
) -> list[Period]:
    """All that the term's period may stand for."""
    period, auction = term.period, _auction_period(term.auction, market)
    if period.first:
        month = months_from(period.name, period.first.year, period.first.month, 1)
        return [period._replace(last=period.last or month.last)]
    if not period.months:
        if period.name != term.auction:  # a cell that names the period, and is not understood
            return []
        return [each for each in (auction, given) if each][:1]
    if len(period.months) == 12 and (whole := auction or given):
        return [whole]
    start = 6 if len(period.months) == 12 and market in ("pjm", "miso") else period.months[0]
    first, last = (auction.first, date.max) if auction and auction.first else priced
    years = range(first.year - 1, min(last.year, first.year + 30) + 1)
    spans = (months_from(period.name, year, start, len(period.months)) for year in years)
    found = [s for s in spans if s.first and s.last and s.first <= last and first <= s.last]
    return found[:1] if auction else found


def _auction_period(name: str, market: str) -> Period | None:
    """What is on sale in `JAN 2026 Auction`, `25/26 Annual Auction` or `LT1 2026`."""
    text = re.sub(r"(?i)[ ._-]*(monthly|auction|round ?\d)[ ._-]*", " ", name).strip()
    if match := re.fullmatch(r"(?i)(?:20)?(\d\d)/(?:20)?\d\d annual", text):
        return months_from(name, 2000 + int(match[1]), 6, 12)
    long_term = r"[ _-]*(?:lt|long[ _-]?term)[ _-]*[12]?[ _-]*"
    if match := re.fullmatch(rf"(?i){long_term}(20\d\d)|(20\d\d){long_term}", text):
        return months_from(name, int(match[1] or match[2]), 1, 12)
    period = named_period(text, market)
    return period if period.first else None
