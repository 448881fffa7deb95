"""Which rows of a book and of holdings take part, by the hours that they cover.

Shapes: T terms, A blocks.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.books.blocks import Blocks, count_hours, cut_into_blocks
from ftrjax.io.books.calendars import class_slots
from ftrjax.io.books.columns import has_period_price
from ftrjax.io.books.markets import choose_market, have_same_classes
from ftrjax.io.books.periods import Period, named_period
from ftrjax.io.books.terms import (
    Term,
    Terms,
    class_names,
    given_period,
    names_periods,
    note_periods,
    read_terms,
)
from ftrjax.io.names import counted, listing, quoted
from ftrjax.io.tabular.columns import key
from ftrjax.io.tabular.headings import NamedTable

ALL = "all"  # as a period or a class: take every row as if all covered the same hours


class _Axis(NamedTuple):
    """Periods or classes: the two ways in which terms differ."""

    field: str  # of `Term`
    option: str
    things: str
    columns: tuple[str, ...]
    everything: Period | str

    def label(self, term: Term) -> str:
        return " ".join(term.words) if self.field == "period" else term.time_of_use

    def name(self, term: Term) -> str:
        return term.period.name if self.field == "period" else term.time_of_use

    def alone(self, term: Term) -> Term:
        return self.put(Term(), getattr(term, self.field))

    def put(self, term: Term, value: Any) -> Term:
        return term._replace(**{self.field: value})


_PERIOD = _Axis("period", "--period", "periods", ("period", "month", "StartDate"), Period())
_CLASS = _Axis("time_of_use", "--time-of-use", "time-of-use classes", ("class", "TimeOfUse"), "")


class Selection:
    """The options that say which hours are meant, and the market whose calendar applies."""

    def __init__(
        self,
        tables: Sequence[NamedTable],
        period: str | None,
        time_of_use: str | None,
        market: str | None,
    ) -> None:
        self.wanted = {_PERIOD: period, _CLASS: time_of_use}
        self.left_out: dict[str, int] = {}
        self.classes = [name for table in tables for name in class_names(table)]
        headings = [heading for table in tables for heading in table.headers]
        self.market = choose_market(market, [*self.classes, time_of_use or ""], headings)
        self.operator = self.market.operator

        self.given = given_period(period, list(tables), self.operator)
        # Beside rows that name periods, a row that names none covers them all.
        fill_blanks = not any(map(names_periods, tables))
        self._terms = {
            table.headings.table: read_terms(
                table, self.operator, self.given, fill_blanks=fill_blanks
            )
            for table in tables
        }
        for terms in self._terms.values():
            if any(term.name for term in terms.distinct):
                terms.table.notes["calendar"] = self.market.describe()
            note_periods(terms)
        self._warn_of_idle_options(market)

    def terms(self, table: NamedTable) -> Terms:
        """The terms of a table's rows, or of some of them, whatever the options say."""
        return self._terms[table.headings.table].of_rows(table)

    def terms_with_class(self, table: NamedTable) -> Terms:
        """As `terms`, for counting hours. A table without classes has that of `--time-of-use`."""
        terms = self.terms(table)
        if "class" in table.named:
            return terms
        time_of_use = self.wanted[_CLASS]
        is_named = time_of_use is not None and key(time_of_use) != ALL
        return terms.changed(time_of_use=time_of_use if is_named else "unknown")

    def has_known_hours(self, table: NamedTable) -> bool:
        terms = self.terms_with_class(table)
        return not np.isnan(count_hours(terms.distinct, self.market.likely)).any()

    def warn_if_calendar_matters(
        self, table: NamedTable, blocks: Blocks, hours: float | None
    ) -> None:
        """An assumed calendar weighs the blocks, and spreads a price over its period's hours."""
        is_spread = has_period_price(table) and hours is None and "hours" not in table.named
        if not self.market.is_assumed or not (is_spread or len(blocks.hours) > 1):
            return
        terms = self._terms[table.headings.table].distinct
        has_planning_names = any(len(term.period.months) > 1 for term in terms)
        if has_planning_names or not have_same_classes(self.market.possible, self.classes):
            warn(
                f"{table.name}: nothing says whose calendar applies, and its hours are counted by "
                f"{self.operator.title}'s. Name the right one with --market."
            )

    def _warn_of_idle_options(self, market: str | None) -> None:
        terms = [term for each in self._terms.values() for term in each.distinct]
        if market is not None and not any(term.name for term in terms):
            warn("--market has no effect, since no table has a time-of-use class or a period.")
        for axis, wanted in self.wanted.items():
            if wanted is not None and key(wanted) != ALL and not any(map(axis.name, terms)):
                warn(
                    f"{axis.option} has no effect, for want of a column such as"
                    f" {listing(axis.columns)}."
                )

    def bids(self, book: Terms) -> Terms:
        """The bids that the options choose. None that is left out may compete with them."""
        book = self._without_ignored(book)
        chosen = self._chosen(book, _PERIOD) & self._chosen(book, _CLASS)
        if not chosen.any():
            raise InputError(
                f"{book.table.name}: no row is of both that --period and that --time-of-use."
            )
        kept = book.select(chosen)
        if len({key(term.auction) for term in kept.distinct}) > 1:
            self._refuse_several_auctions(kept)
        covers = cut_into_blocks(book.distinct, self.operator).covers
        is_same_auction = [key(t.auction) == key(kept.distinct[0].auction) for t in book.distinct]
        rivals = ~chosen & is_same_auction & (covers @ covers[chosen].any(axis=0))
        if rivals.any():
            first = int(rivals.argmax())
            raise InputError(
                f"{book.table.where(book.first_row(first))}: this bid for"
                f" {quoted(book.distinct[first].name or 'all hours')} competes for the hours"
                f" chosen, and {counted(int(rivals[book.index].sum()), 'such bid')} cannot be left"
                " out. Clear the whole book, with a StartDate and an EndDate in each row and"
                " without --period and --time-of-use."
            )
        self._refuse_empty(book, chosen & ~covers.any(axis=1))
        if np.isnan(count_hours(kept.distinct, self.market.likely)).any():
            for axis in self.wanted:
                self._refuse_mixed(kept, axis, can_clear_whole=True)
        self._report("bids", book, chosen, kept.distinct)
        return kept

    def holdings(self, held: Terms, auction: Sequence[Term]) -> tuple[Terms, Blocks]:
        """The holdings that overlap an auction, and its blocks: its own terms, then theirs."""
        held, auction = self._without_ignored(held), list(auction)
        for axis in self.wanted:
            if not any(map(axis.name, auction)):
                value = self._meant(held, axis)
                auction = [axis.put(term, value) for term in auction]
            held = self._comparable(held, auction, axis)
        covers = cut_into_blocks([*auction, *held.distinct], self.operator).covers
        overlaps = covers[len(auction) :] @ covers[: len(auction)].any(axis=0)
        self._report("holdings", held, overlaps, auction)
        held = held.select(overlaps)
        covers, hours, names = cut_into_blocks([*auction, *held.distinct], self.operator)
        used = covers[: len(auction)].any(axis=0)
        return held, Blocks(covers[:, used], hours[used], list(np.array(names, object)[used]))

    def _without_ignored(self, terms: Terms) -> Terms:
        for axis, wanted in self.wanted.items():
            if wanted is not None and key(wanted) == ALL:
                terms = terms.changed(**{axis.field: axis.everything})
                terms = terms.changed(auction="") if axis is _PERIOD else terms
        return terms

    def _chosen(self, terms: Terms, axis: _Axis) -> np.ndarray:
        """[T] the terms that an option names, or else those that lie within what it names."""
        wanted = self.wanted[axis]
        if wanted is None or not any(map(axis.name, terms.distinct)):
            return np.ones(len(terms.distinct), bool)
        named = self._named(terms, axis, wanted)
        if not named.any():
            asked = axis.put(Term(), self._read(axis, wanted))
            covers = cut_into_blocks(
                [asked, *map(axis.alone, terms.distinct)], self.operator
            ).covers
            named = ~(covers[1:] & ~covers[0]).any(axis=1)
        if not named.any():
            self._refuse(terms, axis, f"{quoted(wanted)} is not one of its {axis.things}")
        return named

    def _named(self, terms: Terms, axis: _Axis, wanted: str) -> np.ndarray:
        whole = np.array([key(axis.label(term)) == key(wanted) for term in terms.distinct])
        if whole.any() or axis is _CLASS:
            return whole
        words = [(*term.words, term.auction) for term in terms.distinct]
        return np.array([key(wanted) in map(key, each) for each in words])

    def _read(self, axis: _Axis, wanted: str) -> Period | str:
        if axis is _CLASS:
            return wanted
        return self.given or named_period(wanted, self.operator)

    def _meant(self, held: Terms, axis: _Axis) -> Period | str:
        """The period or class where no book says: the option's, or else the holdings' only one."""
        wanted = self.wanted[axis]
        if wanted is None or not any(map(axis.name, held.distinct)):
            self._refuse_mixed(held, axis)
            return getattr(held.distinct[0], axis.field)
        read, named = self._read(axis, wanted), self._named(held, axis, wanted)
        if isinstance(read, Period) and named.any():
            own = [held.distinct[k].period for k in np.flatnonzero(named)]
            if not read.is_understood:
                self._refuse_mixed(held.select(named), axis)
                return own[0]
            # A date stands for its month, unless it names a shorter period.
            return next((period for period in own if period.lies_within(read)), read)
        if not named.any() and not self._is_understood(axis, axis.put(Term(), read)):
            self._refuse(held, axis, f"{quoted(wanted)} is not one of its {axis.things}")
        return read

    def _is_understood(self, axis: _Axis, term: Term) -> bool:
        if axis is _PERIOD:
            return term.period.is_understood
        return class_slots(term.time_of_use, self.operator) is not None

    def _comparable(self, held: Terms, auction: Sequence[Term], axis: _Axis) -> Terms:
        """Holdings count in full where their hours go by other names than the auction's."""
        ours, theirs = ({axis.name(term) for term in terms} for terms in (auction, held.distinct))
        if (
            all(self._is_understood(axis, term) for term in (*auction, *held.distinct))
            or {"", *map(key, ours)} & set(map(key, theirs))
            or "" in ours
        ):
            return held
        if len(theirs) > 1:
            self._refuse(
                held, axis, f"none of its {axis.things} is known to be {quoted(min(ours))}"
            )
        warn(
            f"{held.table.name}: {quoted(min(theirs))} is taken to cover the hours of "
            f"{quoted(min(ours))}. If it does not, leave out --holdings."
        )
        return held.changed(**{axis.field: axis.everything})

    def _report(self, kind: str, terms: Terms, kept: np.ndarray, meant: Sequence[Term]) -> None:
        self.left_out[kind] = count = int(np.sum(~kept[terms.index]))
        if not count:
            return
        others = [term for term, keep in zip(terms.distinct, kept, strict=True) if not keep]
        doubtful = _distinct(
            quoted(axis.name(term))
            for axis in self.wanted
            if {key(axis.name(term)) for term in others} - {key(axis.name(term)) for term in meant}
            for term in (*meant, *others)
            if not self._is_understood(axis, term)
        )
        doubt = (
            f" The hours of {listing(doubtful)} are unknown, and taken to overlap no others. If "
            "they do, give each row a StartDate, an EndDate and one of the market's classes."
        )
        warn(
            f"{terms.table.name}: {count:,} of {counted(len(terms.index), 'row')} left out, for "
            f"other hours: {listing(_distinct(term.name for term in others), 6)}."
            + doubt
            * bool(doubtful)
        )

    def _refuse_empty(self, book: Terms, empty: np.ndarray) -> None:
        if empty.any():
            first = int(empty.argmax())
            raise InputError(
                f"{book.table.where(book.first_row(first))}: {quoted(book.distinct[first].name)} "
                "has no hours. Correct the dates or the class."
            )

    def _refuse_several_auctions(self, book: Terms) -> None:
        table = book.table
        names = _distinct(quoted(term.auction) for term in book.distinct)
        as_one = table.options.how_to_ignore(table.heading("auction"), table.headings)
        has_own_dates = "StartDate" in table.named
        raise InputError(
            f"{table.name}: it mixes auctions: {listing(names)}. Choose one by its name with "
            "--period." + (f" To clear them as one, {as_one}." if has_own_dates else "")
        )

    def _refuse_mixed(self, terms: Terms, axis: _Axis, can_clear_whole: bool = False) -> None:
        covers = cut_into_blocks(list(map(axis.alone, terms.distinct)), self.operator).covers
        if (covers != covers[0]).any():
            need = (
                "--market"
                if all(t.period.last for t in terms.distinct)
                else "a StartDate and an EndDate in each row"
            )
            whole = f" To clear them together by their hours, give {need}."
            self._refuse(terms, axis, f"it mixes {axis.things}", whole * can_clear_whole)

    def _refuse(self, terms: Terms, axis: _Axis, cause: str, more: str = "") -> None:
        found = _distinct(
            quoted(label)
            if (label := axis.label(term))
            else f"none in row {terms.table.rows[terms.first_row(k)]}"
            for k, term in enumerate(terms.distinct)
        )
        raise InputError(
            f"{terms.table.name}: {cause}: {listing(found)}. Choose one with {axis.option}, or take"
            f" all as the same hours with {axis.option} {ALL}.{more}"
        )


def _distinct(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(texts))
