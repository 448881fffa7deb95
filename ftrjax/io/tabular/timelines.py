"""The scenarios that a table's rows stand for, and whether two tables have the same ones.

Shapes: S scenarios, C series.
"""

import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.names import counted, listing, quoted

_HOUR = np.timedelta64(1, "h")
_DATE = r"\d+[-/. ]\w+[-/. ]\d+"
# A date and the number of an hour, or a date and 24:00. No parser of times takes either.
_NUMBERED_HOUR = re.compile(
    rf"^(?P<date>{_DATE})[ T]+(?:HE ?)?(?P<hour>\d\d?|24(?=:00))(?::00)*$", re.IGNORECASE
)
# Labels that start under this number count the rows. Higher ones may be dates such as 20240701.
_HIGHEST_FIRST_COUNT = 1e5
_LABELS_SHOWN = 3


class Timeline(NamedTuple):
    """The scenarios of one table, in its order."""

    name: str  # the table's
    heading: str  # the `key` of the headings of the columns that hold the labels
    labels: np.ndarray  # [S] the times as typed, or empty texts
    rows: np.ndarray  # [S] the row at which each scenario starts
    is_complete: np.ndarray  # [S] False for a scenario that is skipped, for a blank
    columns: Mapping[str, np.ndarray] | None = None  # [S] the labels' parts, by their headings

    def without_blanks(self, amounts: np.ndarray) -> "Timeline":
        """With the scenarios skipped in which one of the series `amounts` [C, S] is NaN."""
        has_blank = np.isnan(amounts).any(axis=0)
        if has_blank.all():
            raise InputError(
                f"{self.name}: every scenario has a blank. Fill in or delete that column."
            )
        if has_blank.any():
            skipped = counted(int(has_blank.sum()), "blank hour")
            message = f"{self.name}: skipped {skipped} of {len(has_blank):,}"
            labels = [label for label in self.labels[has_blank] if label]
            if labels:
                message += f": {listing(labels, _LABELS_SHOWN)}"
            warn(f"{message}.")
        return self._replace(is_complete=~has_blank)

    def describe(self, scenario: int) -> str:
        """Where a scenario is, for a message: its table, its row, and its label if it has one."""
        place = f"{self.name}, row {self.rows[scenario]}"
        label = self.labels[scenario]
        return f"{place} ({quoted(label)})" if label else place


def require_alike(first: Timeline, second: Timeline) -> None:
    """Refuse tables whose times or lengths differ, at the first row that does."""
    shorter, longer = sorted((first, second), key=lambda timeline: len(timeline.labels))
    count = len(shorter.labels)
    lengths_differ = len(longer.labels) > count
    lengths = (
        f"{shorter.name} has {counted(count, 'scenario')} and {longer.name} {len(longer.labels):,}."
    )
    remedy = "Give every table the same scenarios, in the same order."

    scenario = _first_difference(first.labels[:count], second.labels[:count])
    if scenario < count:
        sentences = [f"{second.describe(scenario)} is not the time in {first.describe(scenario)}."]
        if lengths_differ:
            sentences.append(lengths)
        raise InputError(" ".join([*sentences, remedy]))
    if lengths_differ:
        raise InputError(
            f"{lengths} The first without a match is {longer.describe(count)}. {remedy}"
        )


def instants(labels: np.ndarray) -> list[np.ndarray]:
    """Each way to read the labels as times [S], the likeliest first.

    There is none unless the first label is a date. The day may come before the month, and an hour
    that is numbered from 1 may be stamped with its end or its start.
    """
    texts = pd.Series(labels, dtype=str)
    first = texts[0]
    if not re.search(_DATE, first):
        return []
    parts = texts.str.extract(_NUMBERED_HOUR)
    dates = parts["date"].fillna(texts)
    hours = pd.to_numeric(parts["hour"]).fillna(0).to_numpy(np.int64)
    counts_hours_from_one = parts["hour"].notna().all() and hours.min() > 0 and ":" not in first
    starts_with_year = first[:4].isdigit()

    readings = []
    for is_day_first in [False] if starts_with_year else [False, True]:
        times = _parse_times(dates, is_day_first) + hours * _HOUR
        if np.isnat(times[0]):
            continue
        readings.append(times)
        if counts_hours_from_one:
            readings.append(times - _HOUR)
    return readings


def _parse_times(texts: pd.Series, is_day_first: bool) -> np.ndarray:
    """[S] times in UTC if the texts give an offset, and NaT where they are no times."""
    # pandas warns of each guess at a format, and here every guess is tried anyway.
    with warnings.catch_warnings(action="ignore"):
        times = pd.to_datetime(
            texts, errors="coerce", format="mixed", dayfirst=is_day_first, utc=True
        )
    return times.dt.tz_localize(None).to_numpy()


def _first_difference(first: np.ndarray, second: np.ndarray) -> int:
    """The first scenario whose labels disagree, under the reading that agrees for longest.

    It is S if none does, or if the labels are of kinds that say nothing about each other.
    """
    count = len(first)
    if np.array_equal(first, second) or not first.any() or not second.any():
        return count
    agreements = _agreements(first, second)
    if agreements is None:
        return count
    same_text = first == second
    longest = _leading_trues(same_text)
    for same_meaning in agreements:
        longest = max(longest, _leading_trues(same_text | same_meaning))
    return longest


def _agreements(first: np.ndarray, second: np.ndarray) -> list[np.ndarray] | None:
    """[S] where the labels mean the same, for each way to read both as dates or both as counts.

    It is None where they cannot be compared: dates say nothing about counts, nor either about
    other texts.
    """
    first_readings = instants(first)
    second_readings = instants(second)
    if first_readings and second_readings:
        return [ours == theirs for ours in first_readings for theirs in second_readings]

    first_counts = _as_counts(first)
    second_counts = _as_counts(second)
    if first_counts is not None and second_counts is not None:
        # One table may count from 0 and the other from 1.
        offset = np.clip(first_counts[0] - second_counts[0], -1, 1)
        return [first_counts - second_counts == offset]

    has_dates = bool(first_readings or second_readings)
    has_counts = first_counts is not None or second_counts is not None
    return None if has_dates or has_counts else []


def _as_counts(labels: np.ndarray) -> np.ndarray | None:
    """[S] the labels as numbers if they seem to count the rows, and otherwise None."""
    numbers = pd.to_numeric(labels, errors="coerce")
    return numbers if numbers[0] < _HIGHEST_FIRST_COUNT else None


def _leading_trues(flags: np.ndarray) -> int:
    return len(flags) if flags.all() else int(flags.argmin())
