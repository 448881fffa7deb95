"""What published awards need beyond their rows: a calendar, dates, and prices in $/MWh."""

from collections.abc import Callable, Collection

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.books.markets import Market, choose_market, have_same_classes
from ftrjax.io.books.periods import occurrences
from ftrjax.io.books.rows import read_prices_paid
from ftrjax.io.books.terms import (
    StatedTerm,
    Terms,
    class_names,
    given_period,
    note_periods,
    read_terms,
)
from ftrjax.io.names import listing, quoted
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.rights.blocks import count_hours
from ftrjax.rights.terms import Period


def quoted_prices(table: NamedTable) -> np.ndarray:
    """What each right cost, in the table's own unit; NaN where it does not say."""
    price = read_prices_paid(table)
    if price is None:
        warn(f"{table.name}: has no column `price`, in $/MWh, so costs and profits are left empty.")
        return np.full(len(table), np.nan)
    return price


def market_of_awards(
    table: NamedTable,
    given: str | None,
    price_headers: Collection[str],
    agrees_with_stamps: Callable[[Operator], bool] | None,
) -> Market:
    """The calendar decides which hours are paid, so it is never assumed."""
    classes = class_names(table)
    market = choose_market(given, classes, table.headers, price_headers, agrees_with_stamps)
    require_sure_market(market, classes, agrees_with_stamps, table.name)
    check_classes(table, market.operator)
    table.notes["calendar"] = market.describe()
    return market


def require_sure_market(
    market: Market,
    classes: Collection[str],
    agrees_with_stamps: Callable[[Operator], bool] | None,
    name: str,
) -> None:
    """Refuse to choose among markets in which these classes are other hours."""
    stamps_agree = agrees_with_stamps and all(map(agrees_with_stamps, market.likely))
    is_one_clock = stamps_agree or len({operator.zone for operator in market.likely}) == 1
    if market.is_assumed or not (is_one_clock and have_same_classes(market.likely, classes)):
        names = listing(operator.name for operator in market.possible or market.likely)
        raise InputError(
            f"{name}: its classes and headings fit {names}, whose hours or time zones "
            "differ. Choose one with --market."
        )


def check_classes(table: NamedTable, operator: Operator) -> None:
    if (column := table.get("class")) is None:
        return
    codes, names_typed = table.codes(column, required=False)
    is_unknown = np.array([not operator.has_class(name) for name in names_typed])
    known = listing([*operator.classes, "24H"])
    table.refuse(is_unknown[codes], column, f"is no class of {operator.name}, which has {known}.")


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
    if (is_empty := count_hours(terms.distinct, [operator]) == 0).any():
        where = table.where(terms.first_row(int(is_empty.argmax())))
        raise InputError(f"{where}: its class has no hours between its dates. Correct either.")
    if given and not any(term.is_dated_by_option for term in terms.distinct):
        warn("--period has no effect, since every row has its own dates.")
    note_periods(terms)
    return terms


def _why_undated(
    term: StatedTerm, terms: Terms, given: Period | None, priced: Period, operator: Operator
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
