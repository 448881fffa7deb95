"""The columns of a table of prices, and what its unused ones must not hold."""

import re
from collections.abc import Iterable

from ftrjax.io.operators.layouts import extras_of, with_operators_headings
from ftrjax.io.operators.record import Operator
from ftrjax.io.prices.time_columns import is_time_heading
from ftrjax.io.tabular.columns import key
from ftrjax.io.tabular.headings import Headings
from ftrjax.io.tabular.unused import Check, Doubt, Unused, holds_dates, misspelt, nearly_named
from ftrjax.io.tabular.zones import zone_named

# What a row of a price's parts says that it is
COMPONENTS = {
    **dict.fromkeys(("MCC", "congestion", "LMP_CONG_PRC"), "congestion"),
    **dict.fromkeys(("LMP", "price", "total", "LMP_PRC"), "price"),
    **dict.fromkeys(("MLC", "MCL", "loss", "losses", "LMP_LOSS_PRC"), "losses"),
    **dict.fromkeys(("MEC", "MCE", "energy", "LMP_ENE_PRC", "MGHG", "LMP_GHG_PRC"), "other"),
}
HOUR_COLUMN = re.compile(r"(?:he|hourending)0?(\d\d?[x*]?)")  # of a `key`, such as that of `HE 7`

_TIMES = {
    "date": (),
    "hour_beginning": ("datetime_beginning",),
    "hour_ending": ("datetime_ending",),
    "time_zone": ("tz", "utc_offset"),
    "repeated_hour": (),
}
_OF_LONG_TABLES = {
    "point": ("point_name", "pnode", "node_name", "location", "bus", "hub", "name"),
    "point_id": ("node_id",),
    "congestion": ("congestion_price",),
    "price": ("dam_lmp", "da_lmp", "lmp", "total_lmp", "spp"),
    "losses": ("loss", "loss_component", "loss_price"),
    "component": (),
    "is_current": (),
}
_ABOUT_CONGESTION = re.compile(r"cong|\b(mcc|con|cc)\b")


def price_headings(authors: Iterable[Operator] = (), is_wide: bool = False) -> Headings:
    """`authors` are the operators whose table it is. A wide table's other columns are points."""
    ours = _TIMES if is_wide else _OF_LONG_TABLES | _TIMES
    return Headings(
        table="prices",
        names=with_operators_headings(ours, "prices", authors),
        extras=extras_of(authors, "prices"),
        fits=is_time_heading,
    )


def _congestion(unused: Unused) -> Doubt | None:
    """Without it, rights would be paid on the whole price, losses and all."""
    named = unused.table.named
    if "point" not in named and "point_id" not in named:
        return None
    if "congestion" in named or "component" in named or not unused.is_numeric:
        return None
    if _ABOUT_CONGESTION.search(unused.heading_words) or nearly_named(unused, ["congestion"]):
        return Doubt("may hold congestion", {"congestion": "is the price's congestion component"})
    return None


def _components(unused: Unused) -> Doubt | None:
    meanings = {key(word): meaning for word, meaning in COMPONENTS.items()}
    found = {meanings.get(key(word)) for word in unused.words}
    if None in found or "component" in unused.table.named or "congestion" in unused.table.named:
        return None
    if found <= {"price", "other"} and len(found) == 1:
        return None  # one word for the whole table, such as the product `Energy`
    return Doubt("names parts of a price", {"component": "says which part each row holds"})


def _zones(unused: Unused) -> Doubt | None:
    # A load zone may be called `CT` or `Central`, so such a name needs a telling heading.
    is_about_time = re.search(r"time|\btz|utc|gmt|offset|clock", unused.heading_words)

    def is_zone(word: str) -> bool:
        is_telling = is_about_time or re.fullmatch(r"[A-Za-z]{3}|.*[/:].*", word)
        return bool(is_telling and zone_named(word))

    if not all(map(is_zone, unused.words)) or unused.agrees_with("time_zone"):
        return None
    return Doubt("names time zones", {"time_zone": "is the zone of each row's time"})


def _dates(unused: Unused) -> Doubt | None:
    if not holds_dates(unused) or unused.agrees_with("date"):
        return None
    if any(":" in word for word in unused.words):
        readings = {
            "hour_beginning": "is when each price's hour begins",
            "hour_ending": "is when it ends",
        }
        return Doubt("holds times", readings)
    return Doubt("holds dates", {"date": "is the day that each price is for"})


CHECKS: list[Check] = [_congestion, _components, _zones, _dates, misspelt(["time_zone"])]
