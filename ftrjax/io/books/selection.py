"""Whose calendar applies to the tables of `clear` or `settle`, and which hours are meant."""

from collections.abc import Sequence

import numpy as np

from ftrjax.errors import warn
from ftrjax.io.books.columns import has_period_price
from ftrjax.io.books.hour_options import ClassOption, HourOption, PeriodOption
from ftrjax.io.books.markets import choose_market, have_same_classes
from ftrjax.io.books.terms import (
    Terms,
    class_names,
    given_period,
    names_periods,
    note_periods,
    read_terms,
)
from ftrjax.io.names import listing
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.rights.blocks import Blocks, count_hours


class Selection:
    """The tables' terms, read together with `--period`, `--time-of-use` and `--market`."""

    def __init__(
        self,
        tables: Sequence[NamedTable],
        period: str | None,
        time_of_use: str | None,
        market: str | None,
    ) -> None:
        self._classes = [name for table in tables for name in class_names(table)]
        headings = [heading for table in tables for heading in table.headers]
        self.market = choose_market(market, [*self._classes, time_of_use or ""], headings)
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
        self._warn_of_idle_options(market)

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
        """An assumed calendar weighs the blocks, and spreads a price over its period's hours."""
        is_spread = has_period_price(table) and hours is None and "hours" not in table.named
        if not self.market.is_assumed or not (is_spread or len(blocks.hours) > 1):
            return
        terms = self._terms[table.headings.table].distinct
        has_planning_names = any(len(term.period.months) > 1 for term in terms)
        if has_planning_names or not have_same_classes(self.market.possible, self._classes):
            warn(
                f"{table.name}: nothing says whose calendar applies, and its hours are counted by "
                f"{self.operator.title}'s. Name the right one with --market."
            )

    def _stated_terms(self, table: NamedTable) -> Terms:
        """`table` is one of those that were read, or some of its rows."""
        return self._terms[table.headings.table].of_rows(table)

    def _warn_of_idle_options(self, market: str | None) -> None:
        terms = [term for each in self._terms.values() for term in each.distinct]
        if market is not None and not any(term.name for term in terms):
            warn("--market has no effect, since no table has a time-of-use class or a period.")
        for option in self.options:
            if option.narrows and not option.is_stated(terms):
                warn(
                    f"{option.flag} has no effect, for want of a column such as"
                    f" {listing(option.columns)}."
                )
