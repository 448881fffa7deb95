"""`--period` and `--time-of-use`, each of which chooses rows by one part of their terms.

The two follow the same rules, which `HourOption` holds. Shapes: T terms.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NoReturn

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.books.periods import named_period
from ftrjax.io.books.terms import StatedTerm, Terms
from ftrjax.io.names import listing, quoted
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.columns import key
from ftrjax.rights.blocks import cut_into_blocks
from ftrjax.rights.terms import Period

ALL = "all"  # as a period or a class: take every row as if all covered the same hours
ALL_HOURS = StatedTerm()


class HourOption(ABC):
    flag: str
    things: str  # what it chooses among, for messages
    columns: tuple[str, ...]  # some that hold them, for messages

    def __init__(self, wanted: str | None, operator: Operator) -> None:
        self.wanted = wanted  # as typed, or None if the option is not given
        self.operator = operator

    @abstractmethod
    def name(self, term: StatedTerm) -> str:
        """The name of this option's part of a term; empty if it covers all."""

    @abstractmethod
    def label(self, term: StatedTerm) -> str:
        """The same part as the table has it."""

    @abstractmethod
    def is_understood(self, term: StatedTerm) -> bool:
        """Whether it is known which hours that part covers."""

    @abstractmethod
    def with_part(self, term: StatedTerm, of: StatedTerm) -> StatedTerm:
        """The term, with that part taken from another."""

    @abstractmethod
    def asked(self) -> StatedTerm:
        """The hours that the option's value stands for."""

    @property
    def takes_all(self) -> bool:
        return self.wanted is not None and key(self.wanted) == ALL

    @property
    def narrows(self) -> bool:
        return self.wanted is not None and not self.takes_all

    def is_stated(self, terms: list[StatedTerm]) -> bool:
        """Whether any of the terms says something of this option's part."""
        return any(map(self.name, terms))

    def blanked(self, terms: Terms) -> Terms:
        """The terms as if their table had no column for this option's part."""
        return replace(terms, distinct=[self.with_part(t, ALL_HOURS) for t in terms.distinct])

    def named(self, terms: Terms) -> np.ndarray:
        """[T] the terms whose label is the option's value."""
        return np.array([key(self.label(t)) == key(self.wanted or "") for t in terms.distinct])

    def chosen(self, terms: Terms) -> np.ndarray:
        """[T] the terms that the option names, or else those that lie within what it names."""
        if self.wanted is None or not self.is_stated(terms.distinct):
            return np.ones(len(terms.distinct), bool)
        named = self.named(terms)
        if named.any():
            return named
        covers = self._covers([self.asked(), *terms.distinct])
        reaches_beyond = (covers[1:] & ~covers[0]).any(axis=1)
        if reaches_beyond.all():
            self.refuse_unknown(terms)
        return ~reaches_beyond

    def meant(self, held: Terms) -> StatedTerm:
        """Where no book says which hours are meant: the option's, or the holdings' only ones."""
        if self.wanted is None or not self.is_stated(held.distinct):
            self.refuse_mixed(held)
            return held.distinct[0]
        if not self.named(held).any() and not self.is_understood(self.asked()):
            self.refuse_unknown(held)
        return self.asked()

    def is_mixed(self, terms: Terms) -> bool:
        covers = self._covers(terms.distinct)
        return bool((covers != covers[0]).any())

    def refuse_mixed(self, terms: Terms, further_remedy: str = "") -> None:
        """Refuse terms that differ in this option's part."""
        if self.is_mixed(terms):
            self.refuse(terms, f"it mixes {self.things}", further_remedy)

    def refuse_unknown(self, terms: Terms) -> NoReturn:
        self.refuse(terms, f"{quoted(self.wanted)} is not one of its {self.things}")

    def refuse(self, terms: Terms, cause: str, further_remedy: str = "") -> NoReturn:
        found = []
        for k, term in enumerate(terms.distinct):
            if label := self.label(term):
                found.append(quoted(label))
            else:
                found.append(f"none in row {terms.table.rows[terms.first_row(k)]}")
        raise InputError(
            f"{terms.table.name}: {cause}: {listing(dict.fromkeys(found))}. Choose one with "
            f"{self.flag}, or take all as the same hours with {self.flag} {ALL}.{further_remedy}"
        )

    def _covers(self, terms: list[StatedTerm]) -> np.ndarray:
        """[T, blocks] by this option's part of the terms alone."""
        parts = [self.with_part(ALL_HOURS, term) for term in terms]
        return cut_into_blocks(parts, self.operator).covers


class PeriodOption(HourOption):
    flag = "--period"
    things = "periods"
    columns = ("period", "month", "StartDate")

    def __init__(self, wanted: str | None, operator: Operator, dates: Period | None) -> None:
        super().__init__(wanted, operator)
        self.dates = dates  # those that the option names, if it does

    def name(self, term: StatedTerm) -> str:
        return term.period.name

    def label(self, term: StatedTerm) -> str:
        return " ".join(term.words)

    def is_understood(self, term: StatedTerm) -> bool:
        return term.period.is_understood

    def with_part(self, term: StatedTerm, of: StatedTerm) -> StatedTerm:
        return replace(term, period=of.period)

    def asked(self) -> StatedTerm:
        return StatedTerm(period=self.dates or named_period(self.wanted or "", self.operator))

    def named(self, terms: Terms) -> np.ndarray:
        """Failing a whole label, one of its cells serves, such as the auction's name."""
        by_label = super().named(terms)
        if by_label.any():
            return by_label
        wanted = key(self.wanted or "")
        return np.array([wanted in map(key, (*t.words, t.auction)) for t in terms.distinct])

    def meant(self, held: Terms) -> StatedTerm:
        named = self.named(held)
        if self.wanted is None or not self.is_stated(held.distinct) or not named.any():
            return super().meant(held)
        own = held.select(named)
        asked = self.asked()
        if not asked.period.is_understood:
            self.refuse_mixed(own)
            return own.distinct[0]
        # A date stands for its month, unless it names a shorter period.
        return next((term for term in own.distinct if term.period.lies_within(asked.period)), asked)


class ClassOption(HourOption):
    flag = "--time-of-use"
    things = "time-of-use classes"
    columns = ("class", "TimeOfUse")

    def name(self, term: StatedTerm) -> str:
        return term.time_of_use

    def label(self, term: StatedTerm) -> str:
        return term.time_of_use

    def is_understood(self, term: StatedTerm) -> bool:
        return self.operator.has_class(term.time_of_use)

    def with_part(self, term: StatedTerm, of: StatedTerm) -> StatedTerm:
        return replace(term, time_of_use=of.time_of_use)

    def asked(self) -> StatedTerm:
        return StatedTerm(time_of_use=self.wanted or "")
