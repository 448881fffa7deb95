"""The scenarios that a table's rows stand for, and whether two tables have the same ones."""

import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.names import counted, listing, quoted

HOUR = np.timedelta64(1, "h")
_DATE = r"\d+[-/. ]\w+[-/. ]\d+"
# A date and the number of an hour, or an hour 24, which no parser of times takes.
_NUMBERED_HOUR = re.compile(rf"^({_DATE})[ T]+(?:HE ?)?(\d\d?|24(?=:00))(?::00)*$", re.IGNORECASE)


class Timeline(NamedTuple):
    name: str  # the table's
    heading: str  # the key of the columns that hold the labels
    labels: np.ndarray  # [S] the times as typed, or empty texts
    rows: np.ndarray  # [S] the row at which each scenario starts
    whole: np.ndarray  # [S] False for one that is skipped, for a blank

    def without_blanks(self, amounts: np.ndarray) -> "Timeline":
        """With the scenarios skipped in which one of the series `amounts` [C, S] is NaN."""
        whole = ~np.isnan(amounts).any(axis=0)
        if not whole.any():
            raise InputError(
                f"{self.name}: every scenario has a blank. Fill in or delete that column."
            )
        if skipped := int(np.sum(~whole)):
            first = listing(filter(None, self.labels[~whole]), 3)
            warn(
                f"{self.name}: skipped {counted(skipped, 'blank hour')} of"
                f" {len(whole):,}{': ' * bool(first)}{first}."
            )
        return self._replace(whole=whole)

    def describe(self, scenario: int) -> str:
        label = self.labels[scenario]
        return f"{self.name}, row {self.rows[scenario]}" + f" ({quoted(label)})" * bool(label)


def require_alike(first: Timeline, second: Timeline) -> None:
    """Refuse tables whose times or lengths differ, at the first row that does."""
    short, long = sorted((first, second), key=lambda timeline: len(timeline.labels))
    count = len(short.labels)
    row = _first_difference(first.labels[:count], second.labels[:count])
    lengths = f"{short.name} has {counted(count, 'scenario')} and {long.name} {len(long.labels):,}."
    remedy = "Give every table the same scenarios, in the same order."
    if row < count:
        raise InputError(
            f"{second.describe(row)} is not the time in {first.describe(row)}. "
            f"{(lengths + ' ') * (len(long.labels) > count)}{remedy}"
        )
    if len(long.labels) > count:
        raise InputError(f"{lengths} The first without a match is {long.describe(count)}. {remedy}")


def _first_difference(first: np.ndarray, second: np.ndarray) -> int:
    """Under the reading that agrees for longest. Dates say nothing about plain numbers or none."""
    if np.array_equal(first, second) or not (first.any() and second.any()):
        return len(first)
    readings = [list(instants(labels)) for labels in (first, second)]
    counters = [pd.to_numeric(labels, errors="coerce") for labels in (first, second)]
    is_counter = [not np.isnan(numbers[0]) and numbers[0] < 1e5 for numbers in counters]
    if all(readings):
        agreements = [a == b for a in readings[0] for b in readings[1]]
    elif all(is_counter):  # from 0 or from 1
        agreements = [counters[0] - counters[1] == np.clip(counters[0][0] - counters[1][0], -1, 1)]
    elif any(readings) or any(is_counter):
        return len(first)
    else:
        agreements = []
    return max(
        int(np.argmin([*(same | (first == second)), False])) for same in [*agreements, False]
    )


def instants(labels: np.ndarray) -> Iterator[np.ndarray]:
    """The times that labels may stand for; none unless the first is a date.

    The day may come before the month. Hours that are numbered from 1 may be stamped at either end.
    """
    texts = pd.Series(labels, dtype=str)
    if not re.search(_DATE, texts[0]):
        return
    date, hour = (part for _, part in texts.str.extract(_NUMBERED_HOUR).items())
    hours = pd.to_numeric(hour).fillna(0).to_numpy(np.int64)
    is_numbered = hour.notna().all() and hours.min() > 0 and ":" not in texts[0]
    for is_day_first in (False, True)[: 1 + (not texts[0][:4].isdigit())]:
        with warnings.catch_warnings(action="ignore"):
            parsed = pd.to_datetime(
                date.fillna(texts), errors="coerce", format="mixed", dayfirst=is_day_first, utc=True
            )
        times = parsed.dt.tz_localize(None).to_numpy() + hours * HOUR
        if not np.isnat(times[0]):
            yield from [times, times - HOUR][: 1 + is_numbered]
