"""What an unused column of bids, holdings or awards must not hold."""

import math
import re

from ftrjax.io.books.periods import named_period, sale_named
from ftrjax.io.books.words import IS_OPTION, IS_SELL, meaning_in
from ftrjax.io.operators.declared import OPERATORS, is_class
from ftrjax.io.tabular.columns import key
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.io.tabular.spellings import readings
from ftrjax.io.tabular.unused import (
    Check,
    Doubt,
    Unused,
    holds_dates,
    holds_mw,
    holds_reversals,
    is_about_time,
    misspelt,
    nearly_named,
)
from ftrjax.rights.calendars import class_key

# Traders' names for sets of hours, which no operator's record has
_OTHER_CLASSES = re.compile(r"[1-7]x(?:8|16|24)h?|wrap|[hl]lh|week(?:day|end)s?|nights?|\w*peak\w*")
_MOST_WORDS_OF_A_CLASS = 3  # as in `Weekend On Peak`
_UNIT_OF_ITS_OWN = re.compile(r"(?:\$|usd)(?:/|per)(?!mwh)\w+.*|[kg]wh?")
_STARTS = re.compile(r"start|begin|\b(from|first|effective)\b")
_ENDS = re.compile(r"\bend|end\b|stop|expir|matur|terminat|\b(to|until|till|through|thru|last)\b")


def _sides(unused: Unused) -> Doubt | None:
    def is_sell(word: str) -> bool | None:
        return meaning_in(IS_SELL, word)

    # `B` and `S` may as well be two portfolios, unless they are all that there is.
    known = [word for word in unused.words if is_sell(word) is not None]
    is_plain = any(len(word) > 1 for word in known) or known == unused.words
    marks_a_sale = "side" not in unused.table.named and {"sell", "sale"} & set(map(key, known))
    if not marks_a_sale and not (is_plain and unused.holds(lambda word: word in known)):
        return None
    if unused.agrees_with("side", is_sell):
        return None
    return Doubt("marks sales or purchases", {"side": "says which rows are sales"})


def _types(unused: Unused) -> Doubt | None:
    def is_option(word: str) -> bool:
        return bool(meaning_in(IS_OPTION, word))

    holds_types = unused.holds(lambda word: meaning_in(IS_OPTION, word) is not None)
    if not holds_types or unused.agrees_with("type", is_option):
        return None
    return Doubt("marks obligations or options", {"type": "says which each right is"})


def _classes(unused: Unused) -> Doubt | None:
    def names_hours(word: str) -> bool:
        # A remark that mentions the peak is no class.
        is_remark = unused.is_notes or len(word.split()) > _MOST_WORDS_OF_A_CLASS
        return is_class(word) or (not is_remark and bool(_OTHER_CLASSES.fullmatch(key(word))))

    if not unused.holds(names_hours):
        return None
    # `All`, `Base` and `24` stand for all hours, but beside a class they are likelier notes.
    is_telling = any(class_key(word) or re.search("24.|.24", word) for word in unused.words)
    if not is_telling or unused.agrees_with("class", class_key):
        return None
    return Doubt("holds classes of hours", {"class": "says which hours each right covers"})


def _dates(unused: Unused) -> Doubt | None:
    if not holds_dates(unused) or unused.agrees_with("StartDate") or unused.agrees_with("EndDate"):
        return None
    meanings = {"StartDate": "is each right's first day", "EndDate": "is each right's last day"}
    lacking = [name for name in meanings if name not in unused.table.named]
    if _ENDS.search(unused.heading_words):
        names = ["EndDate"]
    elif _STARTS.search(unused.heading_words):
        names = ["StartDate"]
    else:
        names = lacking
    return Doubt("holds dates", {name: meanings[name] for name in names})


def _periods(unused: Unused) -> Doubt | None:
    table = unused.table
    # A row's own dates say which hours it covers, though not what a period's price is for.
    if _has_both_dates(table) and "period_price" not in table.named:
        return None
    if unused.is_numeric and not is_about_time(unused):
        return None
    if any(unused.agrees_with(name) for name in ("product", "period", "month", "auction")):
        return None
    if unused.is_numeric and "month" in unused.heading_words:
        return Doubt("holds months", {"month": "is each right's month"})
    if unused.holds(_names_period):
        name = "year" if "year" in unused.heading_words and unused.is_numeric else "period"
        return Doubt("names periods", {name: f"is each right's {name}"})
    if unused.holds(lambda word: sale_named(word, OPERATORS[0]).period.is_dated):
        return Doubt("names auctions", {"auction": "is the auction that sold each right"})
    return None


def _second_mw(unused: Unused) -> Doubt | None:
    if unused.table.headings.table == "auctions":  # only their prices matter
        return None
    is_awarded = re.fullmatch(r"(?:award|clear|fill|accept|allocat)(?:ed)?", unused.heading_words)
    if not holds_mw(unused) and not (is_awarded and unused.is_numeric):
        return None
    if any(unused.agrees_with(name, _number) for name in ("mw", "award_mw")):
        return None
    figure = "the MW bid for" if unused.table.headings.table == "bids" else "the MW that are held"
    return Doubt("holds MW", {"mw": f"is {figure}"})


def _second_price(unused: Unused) -> Doubt | None:
    table = unused.table
    if table.headings.table == "holdings" or not unused.is_numeric:
        return None
    hourly = "bid" if table.headings.table == "bids" else "price"
    whole = f"period_{hourly}"
    has_price = any("price" in name or name.endswith("bid") for name in table.named)
    may_be_it = not has_price and re.search(r"price|\bmcp\b|premium|\$", unused.heading_words)
    if not may_be_it and not nearly_named(unused, (hourly, whole, "price")):
        return None
    if unused.agrees_with(hourly, _number):
        return None
    meanings = {
        hourly: f"is the {hourly} in $/MWh",
        whole: f"is the {hourly} in $/MW for the whole period",
    }
    if re.search(r"(/|per) ?mw", unused.heading_words):
        del meanings[whole if "mwh" in unused.heading_words else hourly]
    return Doubt("holds prices", meanings)


def _directions(unused: Unused) -> Doubt | None:
    if holds_reversals(unused):
        return Doubt("holds directions, which belong in `source` and `sink`, or in `side`")
    return None


def _units(unused: Unused) -> Doubt | None:
    if unused.holds(lambda word: _UNIT_OF_ITS_OWN.fullmatch(key(word))):
        return Doubt("names units other than MW and $/MWh")
    return None


def _misspelt(unused: Unused) -> Doubt | None:
    names = ["bidder", "type", "side", "class", "StartDate", "EndDate"]
    if not _has_both_dates(unused.table):
        names += ["period", "month"]
    return misspelt(names)(unused)


def _has_both_dates(table: NamedTable) -> bool:
    return "StartDate" in table.named and "EndDate" in table.named


def _names_period(word: str) -> bool:
    periods = (named_period(word, operator) for operator in OPERATORS)
    return any(period.is_dated or period.lacks_year for period in periods)


def _number(word: str) -> float | None:
    with_point, with_comma = readings(word)
    return next((value for value in (with_point, with_comma) if not math.isnan(value)), None)


CHECKS: list[Check] = [
    _sides,
    _types,
    _classes,
    _dates,
    _periods,
    _second_mw,
    _second_price,
    _directions,
    _units,
    _misspelt,
]
