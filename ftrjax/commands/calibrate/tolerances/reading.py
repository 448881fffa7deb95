"""Past auctions' prices, and the study as it applies to each of their periods."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from ftrjax.commands.forward.reading import ForwardInput, read_forward
from ftrjax.errors import InputError, warn
from ftrjax.io.books.auction_prices import AuctionPrices, open_auction_prices, read_auction_prices
from ftrjax.io.books.markets import Market, choose_market, have_same_classes
from ftrjax.io.books.terms import class_names, given_period
from ftrjax.io.studies import StudyInput
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.term.calendar import dated_period, named_market
from ftrjax.rights.calendars import class_key
from ftrjax.rights.terms import ALL_TIME, Period, between


class PastPeriod(NamedTuple):
    """The auctions that sold one period. They share a market."""

    inputs: ForwardInput
    prices: AuctionPrices
    is_dated: bool  # whether the prices, or `--period`, say what their period is


def read_past_periods(
    study: StudyInput,
    observed: TableSource | Sequence[TableSource],
    hours: float | None,
    columns: ColumnOptions,
) -> list[PastPeriod]:
    """Prices that name no period are for the study's own term, if it has one."""
    tables = open_auction_prices(observed, columns)
    market = _market_of(tables, study)
    asked = _period_asked(study, tables, market)
    prices = read_auction_prices(tables, market.likely, asked, hours)

    periods = []
    for period, own in _by_period(prices, asked).items():
        inputs = read_forward(_study_for(period, study, market, own), columns)
        if inputs.term is not None and not market.is_assumed:
            inputs.summary["term"]["calendar"] = market.describe()
        periods.append(PastPeriod(inputs=inputs, prices=own, is_dated=period.is_dated))
    return periods


def _market_of(tables: Sequence[NamedTable], study: StudyInput) -> Market:
    """Whose calendar applies. Prices by class need one, so it is then settled, aloud."""
    classes = [name for table in tables for name in class_names(table) if class_key(name)]
    headings = [heading for table in tables for heading in table.headers]
    market = choose_market(named_market(study.term), [*classes, *study.term.classes], headings)
    if not (market.is_assumed and classes):
        return market
    if not have_same_classes(market.possible, classes):
        warn(
            f"{tables[0].name}: nothing says whose calendar applies, and its hours are counted by"
            f" {market.operator.title}'s. Name the right one with --market."
        )
    return market._replace(possible=())


def _period_asked(study: StudyInput, tables: list[NamedTable], market: Market) -> Period | None:
    """That of `--period`. The study's own is usually one to come, so it chooses no prices."""
    if study.term.places["period"] != "--period":
        return None
    dated_period(study.term, market.operator)  # which refuses one that cannot be read
    return given_period(study.term.period, tables, market.operator)


def _by_period(prices: AuctionPrices, asked: Period | None) -> dict[Period, AuctionPrices]:
    """The prices of each period within the one `asked`. Those without dates are for `ALL_TIME`."""
    places: dict[Period, list[int]] = {}
    for row, period in enumerate(prices.rows.period):
        places.setdefault(period._replace(name="") if period.is_dated else ALL_TIME, []).append(row)
    by_period = {
        period: prices._replace(rows=prices.rows.iloc[rows])
        for period, rows in places.items()
        if asked is None or not period.is_dated or period.lies_within(asked)
    }
    if not by_period:
        raise InputError(
            f"{prices.name}: no price is for hours within --period. Leave it out, or name another."
        )
    return by_period


def _study_for(
    period: Period, study: StudyInput, market: Market, prices: AuctionPrices
) -> StudyInput:
    """The study with a past period in its term, on the calendar that the prices show."""
    term = study.term
    if period.is_dated:
        term = term._replace(period=between(*period.days).name)
    if term.period is None and prices.has_narrow_classes:
        raise InputError(
            f"{prices.name}: its prices are by class, but their period is not known. Give it with"
            " --period, such as 2026-07, or in columns StartDate and EndDate."
        )
    if term.period is not None and not market.is_assumed:
        term = term._replace(market=market.operator.name)
    return dataclasses.replace(study, term=term)
