"""The hours that each row of bids, holdings or awards covers. Every command reads them here.

A row's *term* is its period and its time-of-use class. Shapes: R rows, T terms.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.books.days import Day, is_day_first, last_day, read_days
from ftrjax.io.books.periods import (
    Sale,
    as_planning_year,
    dated_from,
    named_period,
    occurrences,
    sale_named,
)
from ftrjax.io.names import listing, plain_number, quoted
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.dates import MONTH_NAMES
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.rights.table import RightsTable
from ftrjax.rights.terms import ALL_TIME, Period, Term, months_from

PERIOD_COLUMNS = ("auction", "product", "period", "month", "year", "StartDate", "EndDate")
# The fields of `_Cells` that are not named as their columns are.
_FIELD_OF_COLUMN = {"StartDate": "start", "EndDate": "end", "class": "time_of_use"}


@dataclass(frozen=True)
class StatedTerm(Term):
    """A term, with what else the rows that have it say of their hours."""

    auction: str = ""
    words: tuple[str, ...] = ()  # the cells that name the auction and the period, as typed
    # What a price in $/MW is for. A year's right may be listed month by month at the year's price.
    priced_period: Period = ALL_TIME
    is_open_ended: bool = False  # whether nothing but the end of its first month ends it
    is_dated_by_option: bool = False  # whether `--period` gave its dates or its year


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a table's rows."""

    table: NamedTable
    distinct: list[StatedTerm]  # [T]
    index: np.ndarray  # [R] place in `distinct`

    def select(self, kept: np.ndarray) -> "Terms":
        """The rows of the terms `kept` [T]."""
        rows = kept[self.index]
        distinct = [term for term, keep in zip(self.distinct, kept, strict=True) if keep]
        new_place = np.cumsum(kept) - 1
        index = new_place[self.index[rows]]
        return Terms(table=self.table.select(rows), distinct=distinct, index=index)

    def of_rows(self, part: NamedTable) -> "Terms":
        """The terms of the rows that were selected into `part`."""
        index = self.index[np.searchsorted(self.table.rows, part.rows)]
        places, index = np.unique(index, return_inverse=True)
        return Terms(table=part, distinct=[self.distinct[place] for place in places], index=index)

    def changed(self, **fields: Any) -> "Terms":
        return replace(self, distinct=[replace(term, **fields) for term in self.distinct])

    def given_to(self, rights: RightsTable) -> RightsTable:
        """The rights of the same table, with these terms."""
        return replace(rights, terms=self.distinct, term=self.index)

    def first_row(self, term: int) -> int:
        return int(np.argmax(self.index == term))


class _Cells(NamedTuple):
    """What a row says of its hours: its `PERIOD_COLUMNS`, and its class."""

    auction: str
    product: str
    period: str
    month: str
    year: str
    start: str
    end: str
    time_of_use: str

    @property
    def words(self) -> tuple[str, ...]:
        named = self._replace(time_of_use="")
        return tuple(filter(None, named))


def class_names(table: NamedTable) -> list[str]:
    return _distinct_texts(table, "class")


def names_periods(table: NamedTable) -> bool:
    return any(table.get(name) is not None for name in PERIOD_COLUMNS)


def given_period(option: str | None, tables: list[NamedTable], operator: Operator) -> Period | None:
    """The dates that `--period` names, if it does.

    Beside rows for a planning year, such as PJM's `All`, a year is the planning year from it.
    """
    if option is None:
        return None
    period = sale_named(option, operator).period
    if not period.is_dated:
        return None
    for table in tables:
        for column_name in ("product", "period"):
            names = _distinct_texts(table, column_name)
            if any(named_period(name, operator).is_planning_year for name in names):
                return as_planning_year(period, operator)
    return period


def read_terms(
    table: NamedTable,
    operator: Operator,
    given: Period | None = None,
    *,
    fill_blanks: bool = True,
    priced: Period | None = None,
) -> Terms:
    """Each row's term, dated as far as can be.

    A period without a year takes it from the row's other cells, or else from `given`, which is
    `--period`, or else from the days that are `priced`. With `fill_blanks`, `given` is also the
    period of the rows that name none.
    """
    index, rows = _distinct_cells(table)
    reader = _TermReader(table, operator)
    _, first_rows = np.unique(index, return_index=True)
    distinct = []
    for cells, row in zip(rows, first_rows, strict=True):
        term = reader.term(cells, row, None)
        if given and term.period.lacks_year:
            term = replace(reader.term(cells, row, given), is_dated_by_option=True)
        elif priced and term.period.months:
            found = occurrences(term.period, priced, operator)
            if len(found) == 1:
                term = reader.term(cells, row, found[0])
        distinct.append(term)
    terms = Terms(table=table, distinct=distinct, index=index)
    return terms if given is None else _with_given(terms, given, fill_blanks)


def note_periods(terms: Terms) -> None:
    """Add to the table's notes which dates the names of its periods were taken for."""
    periods = dict.fromkeys(term.period for term in terms.distinct if term.period.is_dated)
    named = [f"{each.name} is {_span(each)}" for each in periods if each.name != _span(each)]
    if any(term.is_open_ended for term in terms.distinct):
        named.insert(0, "a start without an end runs to the end of its month")
    if named:
        terms.table.notes["periods"] = listing(named, 4)


def _distinct_texts(table: NamedTable, name: str) -> list[str]:
    """What the column of this name holds; nothing if the table has none."""
    column = table.get(name)
    if column is None:
        return []
    _, texts = table.codes(column, required=False)
    return texts


def _distinct_cells(table: NamedTable) -> tuple[np.ndarray, list[_Cells]]:
    """[R] each row's place among the distinct ones, and those."""
    texts = {}
    for name in (*PERIOD_COLUMNS, "class"):
        column = table.get(name)
        field = _FIELD_OF_COLUMN.get(name, name)
        texts[field] = "" if column is None else table.text(column, required=False)
    cells = pd.DataFrame(texts, index=range(len(table)))
    index = cells.groupby(list(cells), sort=False).ngroup().to_numpy()
    rows = cells.drop_duplicates().to_numpy().tolist()
    return index, [_Cells(**dict(zip(texts, row, strict=True))) for row in rows]


def _with_given(terms: Terms, given: Period, fill_blanks: bool) -> Terms:
    """`--period` stands in for an auction's name that is not understood, but never for two."""
    auctions = {term.auction for term in terms.distinct}

    def takes_given(term: StatedTerm) -> bool:
        if term.period.is_dated or term.period.lacks_year:
            return False
        if not term.words:
            return fill_blanks
        return term.words == (term.auction,) and len(auctions) == 1

    distinct = []
    for term in terms.distinct:
        if takes_given(term):
            if term.auction:
                warn(
                    f"{terms.table.name}: the auction {quoted(term.auction)} is taken to sell "
                    f"{_span(given)}, as --period says."
                )
            term = replace(term, period=given, priced_period=given, is_dated_by_option=True)
        distinct.append(term)
    return replace(terms, distinct=distinct)


def _span(period: Period) -> str:
    return f"{period.first} to {period.last}"


class _TermReader:
    """Dates say most about a period, then its narrowest name, and last the auction's name."""

    def __init__(self, table: NamedTable, operator: Operator) -> None:
        self.table = table
        self.operator = operator
        self.day_first = is_day_first(table)
        self.starts = read_days(table, "StartDate", operator, self.day_first)
        self.ends = read_days(table, "EndDate", operator, self.day_first)

    def term(self, cells: _Cells, row: int, on_sale: Period | None) -> StatedTerm:
        """`on_sale` gives the year to periods for which the row's own cells do not."""
        sale = sale_named(cells.auction, self.operator)
        start = self.starts.get(cells.start)
        end = self.ends.get(cells.end)
        names = self._named_periods(cells, sale, start or end, on_sale, row)
        has_unknown_name = not names and (cells.product or cells.period or cells.month)
        if sale.prices_whole_sale and not has_unknown_name:
            names["auction"] = sale.period

        if start and end:
            period = self._between(start, end, None, row)
        else:
            period = self._narrowest(names, row) or self._unnamed(cells, sale)
            if start or end:
                period = self._between(start, end, period if names else None, row)

        # A price is for the product that the operator names, even on a row for a part of it.
        products = [names[name] for name in ("product", "auction", "period") if name in names]
        priced_period = next((each for each in products if period.lies_within(each)), period)
        return StatedTerm(
            period=period,
            time_of_use=cells.time_of_use,
            auction=sale.auction,
            words=cells.words,
            priced_period=priced_period,
            is_open_ended=bool(start and not end and not names),
        )

    def _named_periods(
        self, cells: _Cells, sale: Sale, own_day: Day | None, on_sale: Period | None, row: int
    ) -> dict[str, Period]:
        """By their column, the periods that are understood, each with its year if that is known."""
        month = plain_number(cells.month)
        if cells.year and month.isdecimal() and 1 <= int(month) <= 12:
            month = MONTH_NAMES[int(month) - 1]
        texts = {"product": cells.product, "period": cells.period, "month": month}
        periods = {
            column: named_period(text, self.operator, self.day_first)
            for column, text in texts.items()
        }
        periods = {column: p for column, p in periods.items() if p.is_dated or p.lacks_year}

        # The row's own dates come first: `All` beside `Jul 2025` is the planning year with it.
        own = [period for period in periods.values() if period.is_dated]
        if own_day:
            own.insert(0, Period(name="", first=own_day.date, last=own_day.date))
        for column, period in periods.items():
            if not period.lacks_year:
                continue
            around = occurrences(period, own[0], self.operator) if own else []
            if len(around) == 1:
                periods[column] = around[0]
            elif cells.year:
                year = self._year(cells, row)
                if period.is_planning_year:
                    year = as_planning_year(year, self.operator)
                periods[column] = dated_from(period, year, self.operator)
            elif sale.period.is_dated and len(period.months) == 12:
                periods[column] = sale.period._replace(name=period.name)  # all that it sells
            elif sale.period.is_dated:
                periods[column] = dated_from(period, sale.period, self.operator)
            elif on_sale:
                periods[column] = dated_from(period, on_sale, self.operator)
        return periods

    def _year(self, cells: _Cells, row: int) -> Period:
        year = named_period(plain_number(cells.year), self.operator)
        if not year.is_dated:
            raise InputError(
                f"{self.table.where(row, self.table.get('year'))}: {quoted(cells.year)} is not a "
                "year. Write it like 2026."
            )
        return year

    def _narrowest(self, names: dict[str, Period], row: int) -> Period | None:
        """The one of the row's periods that lies within all the others."""
        known = {column: period for column, period in names.items() if period.is_understood}
        for period in known.values():
            if all(period.lies_within(other) for other in known.values()):
                return period
        if len(known) < 2:
            return next(iter(names.values()), None)
        one, other = list(known)[:2]
        remedy = self.table.options.how_to_ignore(self.table.heading(other), self.table.headings)
        typed = listing(quoted(period.name) for period in known.values())
        raise InputError(
            f"{self.table.where(row)}: its periods {typed} disagree. Correct one, or if "
            f"{quoted(self.table.heading(one))} is right, {remedy}."
        )

    def _unnamed(self, cells: _Cells, sale: Sale) -> Period:
        """The period of a row in which no name of one is understood."""
        if unknown := " ".join(filter(None, (cells.product, cells.period, cells.month))):
            return Period(unknown)
        if cells.year and not sale.period.is_dated:
            return named_period(plain_number(cells.year), self.operator)
        return sale.period

    def _between(
        self, start: Day | None, end: Day | None, named: Period | None, row: int
    ) -> Period:
        """From the start to the end. One that is blank is that of the `named` period."""
        first = start.date if start else named and named.first
        if end:
            last = last_day(end, first, self.table.name)
        elif named and named.last:
            last = named.last
        else:
            assert first
            _, last = months_from("", first.year, first.month, 1).days
        if not first:
            raise InputError(f"{self.table.where(row)}: it has no start. Give it a StartDate.")
        if last < first:
            place = self.table.where(row, self.table.need("EndDate" if end else "StartDate"))
            raise InputError(
                f"{place}: the last day, {last}, is before the row's start, {first}. Correct it."
            )
        period = Period(name="", first=first, last=last)
        return period._replace(name=_span(period))
