"""Whose calendar applies to the tables of bids, awards and holdings, and which hours are meant."""

from collections.abc import Iterable, Sequence

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.books.columns import has_period_price
from ftrjax.io.books.hour_options import ClassOption, HourOption, PeriodOption
from ftrjax.io.books.markets import Market, choose_market, have_same_classes
from ftrjax.io.books.terms import (
    Terms,
    class_names,
    given_period,
    names_periods,
    note_periods,
    read_terms,
)
from ftrjax.io.names import listing, quoted
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.rights.blocks import Blocks, count_hours
from ftrjax.rights.table import RightsTable
from ftrjax.rights.terms import Term


class Selection:
    """The tables' terms, read together with `--period`, `--time-of-use` and `--market`.

    `market` is the option, or the market that other evidence has settled. With `follows_calendar`,
    the options also choose among dated hours, so they matter even to a table without terms.
    """

    def __init__(
        self,
        tables: Sequence[NamedTable],
        period: str | None,
        time_of_use: str | None,
        market: str | Market | None,
        *,
        classes_on_sale: Sequence[str] = (),
        follows_calendar: bool = False,
    ) -> None:
        self.follows_calendar = follows_calendar
        self._classes = [name for table in tables for name in class_names(table)]
        self._classes += [*classes_on_sale, time_of_use or ""]
        headings = [heading for table in tables for heading in table.headers]
        self.market = choose_market(market, self._classes, headings)
        self.operator = self.market.operator

        dates = given_period(period, list(tables), self.operator)
        self.period = PeriodOption(period, self.operator, dates)
        self.time_of_use = ClassOption(time_of_use, self.operator)

        # Beside rows that name periods, a row that names none covers them all.
        fill_blanks = not any(map(names_periods, tables))
        self._terms: dict[str, Terms] = {}
        for table in tables:
            terms = read_terms(table, self.operator, dates, fill_blanks=fill_blanks)
            if any(term.name for term in terms.distinct):
                table.notes["calendar"] = self.market.describe()
            note_periods(terms)
            self._terms[table.headings.table] = terms
        if not follows_calendar:
            self._warn_of_idle_options(market is not None)

    @property
    def options(self) -> tuple[HourOption, HourOption]:
        return self.period, self.time_of_use

    def terms(self, table: NamedTable) -> Terms:
        """The terms of a table's rows, less any part for which an option says `all`."""
        terms = self._stated_terms(table)
        if self.period.takes_all:
            terms = self.period.blanked(terms).changed(auction="")
        if self.time_of_use.takes_all:
            terms = self.time_of_use.blanked(terms)
        return terms

    def priced_terms(self, table: NamedTable) -> Terms:
        """The terms that its prices are for. A table without classes has `--time-of-use`'s."""
        terms = self._stated_terms(table)
        if "class" in table.named:
            return terms
        if self.time_of_use.narrows:
            return terms.changed(time_of_use=self.time_of_use.wanted)
        return terms.changed(time_of_use="unknown")

    def has_known_hours(self, table: NamedTable) -> bool:
        hours = count_hours(self.priced_terms(table).distinct, self.market.likely)
        return not np.isnan(hours).any()

    def warn_if_calendar_matters(
        self, table: NamedTable, blocks: Blocks, hours: float | None
    ) -> None:
        """A calendar weighs the blocks, spreads a price over its hours, and chooses dated ones."""
        is_spread = has_period_price(table) and hours is None and "hours" not in table.named
        if is_spread or len(blocks.hours) > 1 or self.follows_calendar:
            terms = self._terms[table.headings.table].distinct
            has_planning_names = any(len(term.period.months) > 1 for term in terms)
            self.warn_if_assumed(table.name, has_planning_names)

    def warn_if_assumed(self, name: str, has_planning_names: bool = False) -> None:
        """Warn if nothing tells the market, and another would give other hours."""
        if not self.market.is_assumed:
            return
        if has_planning_names or not have_same_classes(self.market.possible, self._classes):
            warn(
                f"{name}: nothing says whose calendar applies, and its hours are counted by "
                f"{self.operator.title}'s. Name the right one with --market."
            )

    def unknown_hours(self, terms: Iterable[Term]) -> list[str]:
        """The names of those periods and classes whose hours the calendar cannot tell."""
        unknown = []
        for term in terms:
            if not term.period.is_understood:
                unknown.append(term.period.name)
            if not self.operator.has_class(term.time_of_use):
                unknown.append(term.time_of_use)
        return list(dict.fromkeys(unknown))

    def require_known_hours(self, rights: RightsTable) -> None:
        if unknown := self.unknown_hours(rights.terms):
            raise InputError(
                f"{rights.name}: the hours of {listing(map(quoted, unknown), 4)} are not known."
                " Give each row a StartDate, an EndDate and one of these classes:"
                f" {listing([*self.operator.classes, '24H'])}."
            )

    def _stated_terms(self, table: NamedTable) -> Terms:
        """`table` is one of those that were read, or some of its rows."""
        return self._terms[table.headings.table].of_rows(table)

    def _warn_of_idle_options(self, has_market: bool) -> None:
        terms = [term for each in self._terms.values() for term in each.distinct]
        if has_market and not any(term.name for term in terms):
            warn("--market has no effect, since no table has a time-of-use class or a period.")
        for option in self.options:
            if option.narrows and not option.is_stated(terms):
                warn(
                    f"{option.flag} has no effect, for want of a column such as"
                    f" {listing(option.columns)}."
                )
