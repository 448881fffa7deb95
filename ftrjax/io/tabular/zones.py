"""Time zones as cells, headings and titles name them: `EST`, `UTC-5`, `Central`, `US/Pacific`."""

import re
from collections.abc import Iterable
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from ftrjax.io.names import spaced

_HOURS_AHEAD = {
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "cest": 2,
}
# Prevailing time is what the clocks show, in winter and in summer.
_PREVAILING = {
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "mpt": "America/Denver",
    "ppt": "America/Los_Angeles",
    "cet": "Europe/Brussels",
}
_OFFSET = r"([-+]\d\d?)(?::?00)?"
_IN_WORDS = r"(eastern|central|mountain|pacific)(?: (standard|daylight|prevailing))?(?: time)?"
_SHORT = rf"(?:utc|gmt)(?: ?{_OFFSET})?|[ecmp][sdp]?t|ces?t"
_AMONG_WORDS = re.compile(rf"\b(?:{_IN_WORDS}|{_SHORT})(?![\w:])")
_RUN_TOGETHER = re.compile(
    r"(?:time|date|stamp|hour|ing|start|end)(?P<after>utc|gmt|[ecmp][sdp]t)$|^(?P<before>utc|gmt)"
)
_REGION_AND_CITY = re.compile(r"[A-Z][A-Za-z]+/[A-Za-z_]+(?:[-+]\d+)?")


def zone_named(text: str) -> tzinfo | None:
    """The zone that the whole text names. Offsets must be whole hours."""
    name = " ".join(text.lower().split())
    if in_words := re.fullmatch(_IN_WORDS, name):
        region, kind = in_words.groups("prevailing")
        name = f"{region[0]}{kind[0]}t"
    elif re.fullmatch("[ecmp]t", name):
        name = f"{name[0]}pt"

    if name in ("z", "utc", "gmt"):
        return UTC
    if name in _HOURS_AHEAD:
        return timezone(timedelta(hours=_HOURS_AHEAD[name]), name.upper())
    if name in _PREVAILING:
        return ZoneInfo(_PREVAILING[name])
    if offset := re.fullmatch(rf"(?:utc|gmt)? ?{_OFFSET}", name):
        hours = int(offset[1])
        return timezone(timedelta(hours=hours)) if abs(hours) <= 14 else None
    if _REGION_AND_CITY.fullmatch(text):
        try:
            return ZoneInfo(text)
        except (KeyError, ValueError, OSError):
            return None
    return None


def split_zone(heading: str) -> tuple[str, tzinfo | None]:
    """A heading's other words, and the zone that it names."""
    named = _REGION_AND_CITY.search(heading)
    if named and (zone := zone_named(named[0])):
        return _without(heading, named.span()), zone
    words = spaced(heading)
    if named := _AMONG_WORDS.search(words):
        return _without(words, named.span()), zone_named(named[0])
    if named := _RUN_TOGETHER.search(words):
        place = "after" if named["after"] else "before"
        return _without(words, named.span(place)), zone_named(named[place])
    return heading, None


def zone_in_titles(titles: Iterable[str]) -> tzinfo | None:
    """The zone of a title such as `Hours end in EST`.

    A title with a time of day says when the report was made, and nothing about its rows.
    """
    for title in titles:
        is_about_hours = re.search(r"(?i)\b(hours?|times|time ?stamps|time ?zone)\b", title)
        has_time_of_day = re.search(r"(?<![-+\d])\d\d?:\d\d", title)
        if is_about_hours and not has_time_of_day:
            _, zone = split_zone(title)
            if zone:
                return zone
    return None


def _without(text: str, span: tuple[int, int]) -> str:
    start, stop = span
    return re.sub(r"[(\[] *[)\]]", "", text[:start] + text[stop:]).strip()
