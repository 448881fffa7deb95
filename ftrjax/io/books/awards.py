"""Published awards, each with its dates and class, and with no grid. Shapes: R rows, T terms."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.books.calendars import class_slots
from ftrjax.io.books.markets import Market, choose_market, have_same_classes
from ftrjax.io.books.period_prices import per_mwh
from ftrjax.io.books.periods import Period, occurrences
from ftrjax.io.books.rows import Rows, point_names, read_mw, read_prices_paid, read_rows
from ftrjax.io.books.terms import Term, Terms, class_names, given_period, note_periods, read_terms
from ftrjax.io.names import listing, quoted
from ftrjax.io.operators.record import Operator
from ftrjax.io.prices.points import Points
from ftrjax.io.tabular.headings import NamedTable


class Awards(NamedTuple):
    rows: Rows
    points: Points
    source: np.ndarray  # [R] place in `points`
    sink: np.ndarray  # [R]
    quoted_price: np.ndarray | None  # [R] in the table's own unit


def read_awards(table: NamedTable) -> Awards:
    mw = read_mw(table)
    price = read_prices_paid(table)
    if price is None:
        warn(f"{table.name}: has no column `price`, in $/MWh, so costs and profits are left empty.")
    rows = read_rows(table, {"mw": mw, "price": np.full(len(table), np.nan)})

    names = np.r_[rows.frame.source, rows.frame.sink]
    ids = np.r_[_ids(table, "source_id"), _ids(table, "sink_id")]
    index, distinct = pd.MultiIndex.from_arrays([names, ids]).factorize()
    points = Points(
        names=distinct.get_level_values(0).to_numpy(object),
        ids=distinct.get_level_values(1).to_numpy(object),
    )
    source, sink = index.reshape(2, -1)
    return Awards(rows, points, source, sink, price)


def prices_per_mwh(awards: Awards, terms: Terms, operator: Operator) -> np.ndarray:
    """[R] what each right cost; NaN where the table does not say."""
    if awards.quoted_price is None:
        return np.full(len(terms.index), np.nan)
    return per_mwh(awards.quoted_price, terms, [operator])


def market_of_awards(
    table: NamedTable,
    given: str | None,
    price_headers: Collection[str],
    agrees_with_stamps: Callable[[Operator], bool] | None,
) -> Market:
    """The calendar decides which hours are paid, so it is never assumed."""
    classes = class_names(table)
    market = choose_market(given, classes, table.headers, price_headers, agrees_with_stamps)
    stamps_agree = agrees_with_stamps and all(map(agrees_with_stamps, market.likely))
    is_one_clock = stamps_agree or len({operator.zone for operator in market.likely}) == 1
    if market.is_assumed or not (is_one_clock and have_same_classes(market.likely, classes)):
        names = listing(operator.name for operator in market.possible or market.likely)
        raise InputError(
            f"{table.name}: its classes and headings fit {names}, whose hours or time zones "
            "differ. Choose one with --market."
        )
    if (column := table.get("class")) is not None:
        operator = market.operator
        codes, names_typed = table.codes(column, required=False)
        is_unknown = np.array([class_slots(name, operator) is None for name in names_typed])
        known = listing([*operator.classes, "24H"])
        table.refuse(
            is_unknown[codes], column, f"is no class of {operator.name}, which has {known}."
        )
    table.notes["calendar"] = market.describe()
    return market


def dated_terms(table: NamedTable, operator: Operator, period: str | None, priced: Period) -> Terms:
    """The rows' terms, each with a first and a last day. `priced` are the days with prices."""
    given = given_period(period, [table], operator)
    if period is not None and given is None:
        raise InputError(
            f"--period {quoted(period)}: give a month, a year or a planning year of "
            f"{operator.name}, such as 2026-01."
        )
    terms = read_terms(table, operator, given, priced=priced)
    for k, term in enumerate(terms.distinct):
        if not term.period.is_dated:
            cause = _why_undated(term, terms, given, priced, operator)
            raise InputError(f"{table.where(terms.first_row(k))}: {cause}")
    if given and not any(term.is_dated_by_option for term in terms.distinct):
        warn("--period has no effect, since every row has its own dates.")
    note_periods(terms)
    return terms


def _ids(table: NamedTable, name: str) -> np.ndarray:
    if (column := table.get(name)) is None:
        return np.full(len(table), "", object)
    return point_names(table, column, required=False)


def _why_undated(
    term: Term, terms: Terms, given: Period | None, priced: Period, operator: Operator
) -> str:
    """The cause and a remedy. `--period` is offered only where it would give the right dates."""
    name = quoted(" ".join(term.words))
    give_dates = "Give each row a StartDate and an EndDate"
    if term.period.year_on_sale:
        return (
            f"{name} counts from the first planning year on sale. Name that year, as in "
            "--period 2026/27, or give the auction's name in a column `auction`."
        )
    if term.period.months:
        count = "more than one" if occurrences(term.period, priced, operator) else "no"
        why = f"--period {given.name} has two" if given else f"the prices cover {count} such period"
        example = "2026" if operator.planning_month == 1 else "2025/26"
        return (
            f"{name} has no year, and {why}. {give_dates}, or name the auction's month or year "
            f"with --period, such as 2026-01 or {example}."
        )
    with_period = ", or name the period on sale with --period."
    if not term.words:
        return f"it has no dates. {give_dates}{with_period}"
    is_one_auction = len({each.auction for each in terms.distinct}) == 1
    could_stand_in = is_one_auction and term.words == (term.auction,)
    return f"{name} is no date or period that is known. {give_dates}" + (
        with_period if could_stand_in else "."
    )
