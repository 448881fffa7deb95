"""The term on a market's calendar: the dates of its period, and its classes."""

import re
from collections.abc import Iterable
from typing import NoReturn

from ftrjax.errors import InputError
from ftrjax.io.books.markets import Market
from ftrjax.io.books.periods import sale_named
from ftrjax.io.names import listing, quoted, refuse_repeats
from ftrjax.io.operators.declared import operator_named
from ftrjax.io.operators.record import Operator
from ftrjax.io.term.options import TermInput
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.calendars import class_key
from ftrjax.rights.terms import Period, Term

ALL_HOURS_CLASS = "24H"


def named_market(given: TermInput) -> str | Market | None:
    """The option as it is typed, or else the study's market. Either must be known."""
    if given.market is None:
        return None
    operator = operator_named(given.market, given.places["market"])
    if given.places["market"] == "--market":
        return given.market
    return Market([operator], "as the study says")


def dated_period(given: TermInput, operator: Operator) -> Period:
    period = Period() if given.period is None else sale_named(given.period, operator).period
    if not period.is_dated:
        refuse_period(given)
    return period


def refuse_period(given: TermInput) -> NoReturn:
    ways = "a month such as 2026-07, a year such as 2026, or days such as 2026-07-01..2026-09-30"
    if given.period is not None and re.search("(?i)q[1-4]", given.period):
        ways += " (where quarters count from June, as at PJM, a quarter's name is in doubt)"
    if given.period is None:
        raise InputError(
            f"The period of the rights is not known. Give {ways}, with --period or as `period`"
            " under [term]."
        )
    raise InputError(
        f"{given.places['period']}: {quoted(given.period)} cannot be read as a period with its"
        f" year. Give {ways}."
    )


def auction_term(
    given: TermInput,
    period: Period,
    market: Market,
    time_of_use: str = "",
    held: Iterable[Term] = (),
) -> AuctionTerm:
    """Unless `given` lists the classes, they are the market's.

    If the market is only assumed and no right that is `held` has a class, all hours are one class.
    """
    operator = market.operator
    if given.classes:
        _check_classes(given, operator)
    has_classes = not market.is_assumed or any(class_key(each.time_of_use) for each in held)
    own_classes = operator.disjoint_classes() if has_classes else (ALL_HOURS_CLASS,)
    whole = AuctionTerm(
        period=period,
        calendar=operator,
        classes=given.classes or own_classes,
        time_of_use=time_of_use,
    )
    if not whole.hours:
        raise InputError(
            f"--time-of-use {quoted(time_of_use)} has no hours in {period.name}. Choose another"
            " class or period."
        )
    empty = [term.time_of_use for term in whole.terms_on_sale if not whole.slots_of(term).any()]
    if empty and given.classes and not time_of_use:
        raise InputError(
            f"{given.places['classes']}: {quoted(empty[0])} has no hours in {period.name}. Leave"
            " it out, or choose a longer period."
        )
    classes = tuple(name for name in whole.classes if name not in empty) or (time_of_use,)
    return AuctionTerm(period=period, calendar=operator, classes=classes, time_of_use=time_of_use)


def _check_classes(given: TermInput, operator: Operator) -> None:
    where = given.places["classes"]
    for name in given.classes:
        if not operator.has_class(name):
            known = listing([*operator.classes, ALL_HOURS_CLASS])
            raise InputError(
                f"{where}: {quoted(name)} is no class of {operator.title}, which has {known}."
                " Choose among those, or name another `market`."
            )
    keys = [class_key(name) or ALL_HOURS_CLASS for name in given.classes]
    refuse_repeats(keys, f"{where}: two entries are the class", "Keep one.")
