"""The players' deliveries: their paths, and their MW, which are fixed or come from a table.

Shapes: V deliveries, S scenarios or hours, n rows of a table.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError
from ftrjax.io.names import counted, folded, listing, quoted
from ftrjax.io.operators.declared import OPERATORS, operator_named
from ftrjax.io.operators.record import Operator
from ftrjax.io.players import Player
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.study_file import DeliverySection
from ftrjax.io.tabular.columns import key
from ftrjax.io.tabular.layouts import Layout, Series, Vocabulary, read_series
from ftrjax.io.tabular.timelines import Timeline, require_alike
from ftrjax.io.term.scenario_times import has_dates, hours_of_day, local_clock
from ftrjax.rights.deliveries import Deliveries
from ftrjax.rights.table import RightsTable, obligations

_REPEATED_HOUR = 1  # when clocks go back
_AMOUNT_HEADINGS = ("mw", "delivery_mw", "delivery", "output_mw", "output", "value")
_VOCABULARY = Vocabulary(
    kind="deliveries",
    measure="deliveries in MW",
    amount_headings=_AMOUNT_HEADINGS,
    total_headings=_AMOUNT_HEADINGS,
    name_headings={},
    is_name=lambda name: False,
)


class HourlyMW(NamedTuple):
    """A table of one delivery's MW."""

    mw: np.ndarray  # [n] NaN for a blank
    timeline: Timeline


class DeliveriesInput(NamedTuple):
    """The deliveries before their tables are matched to any hours."""

    paths: RightsTable
    player: np.ndarray  # [V]
    amounts: list[float | HourlyMW]  # [V]
    hashes: dict[str, str]

    def at_times(self, clock: np.ndarray, operator: Operator) -> Deliveries:
        """In the hours that begin when the market's clock shows these times [S]."""
        return self._matched(len(clock), lambda table: _at_times(table, clock, operator))

    def in_scenarios(self, count: int, timeline: Timeline | None, market: str | None) -> Deliveries:
        """By their times where the scenarios have dates, and otherwise row by row."""
        # The market's clock matters only where one table names a time zone and the other does not.
        operator = operator_named(market) if market else OPERATORS[0]

        def match(table: HourlyMW) -> np.ndarray:
            if timeline is None:
                return _row_by_row(table, count)
            is_same = np.array_equal(timeline.labels, table.timeline.labels)
            if has_dates(timeline) and not is_same and _has_times(table):
                return _at_times(table, local_clock(timeline, operator), operator)
            require_alike(timeline, table.timeline)
            return table.mw[timeline.is_complete]

        return self._matched(count, match)

    def _matched(self, count: int, match: Callable[[HourlyMW], np.ndarray]) -> Deliveries:
        varies = any(isinstance(amount, HourlyMW) for amount in self.amounts)
        mw = np.zeros((len(self.amounts), count if varies else 1))
        for row, amount in enumerate(self.amounts):
            mw[row] = match(amount) if isinstance(amount, HourlyMW) else amount
        return Deliveries(paths=self.paths, player=self.player, mw=mw)


def read_deliveries(
    players: Sequence[Player], study_name: str, folder: Path, nodes: PricingNodes | None
) -> DeliveriesInput:
    """`nodes` locate the sources and sinks, where there is a grid."""
    rows: list[dict[str, Any]] = []
    sources = []
    sinks = []
    amounts: list[float | HourlyMW] = []
    hashes = {}
    for index, player in enumerate(players):
        for number, entry in enumerate(player.entry.deliveries, 1):
            where = f"{study_name}: players[{index + 1}].deliveries[{number}]"
            if folded(str(entry.source)) == folded(str(entry.sink)):
                raise InputError(f"{where}: the source and the sink are the same. Change one.")
            if nodes is not None:
                sources.append(nodes.weights(entry.source, f"{where}.source"))
                sinks.append(nodes.weights(entry.sink, f"{where}.sink"))
                nodes.island(sources[-1] + sinks[-1], where)
            if isinstance(entry.mw, float):
                amounts.append(entry.mw)
            else:
                table, hashes[f"deliveries {len(rows) + 1}"] = _read_table(entry, folder, where)
                amounts.append(table)
            rows.append({"player": index, "source": str(entry.source), "sink": str(entry.sink)})

    frame = pd.DataFrame(rows, columns=["player", "source", "sink"])
    peak_mw = [np.nanmax(each.mw) if isinstance(each, HourlyMW) else each for each in amounts]
    weights = None if nodes is None else np.array([*sources, *sinks])
    return DeliveriesInput(
        paths=obligations(study_name, frame, weights, np.maximum(peak_mw, 0.0)),
        player=frame.player.to_numpy(int),
        amounts=amounts,
        hashes=hashes,
    )


def _read_table(entry: DeliverySection, folder: Path, where: str) -> tuple[HourlyMW, str]:
    source: Any = folder / entry.mw if isinstance(entry.mw, str) else entry.mw
    layout = read_series(source, _VOCABULARY, [entry.column], skip_blank=True)
    mw = _series_meant(layout, entry.column, where).read()
    if np.isnan(mw).all():
        raise InputError(f"{layout.table.name}: all its MW are blank. Fill them in.")
    return HourlyMW(mw=mw, timeline=layout.timeline), layout.table.sha256


def _series_meant(layout: Layout, column: str | None, where: str) -> Series:
    if column is not None:
        found = [series for series in layout.series if key(series.name) == key(column)]
    else:
        found = [series for series in layout.series if key(series.name) == "mw"] or layout.series
    if len(found) != 1:
        names = listing(quoted(series.name) for series in layout.series) or "no numbers"
        raise InputError(
            f"{where}: one column of MW is needed, and {layout.table.name} has {names}. Name one"
            ' beside `mw`, like column = "Farm".'
        )
    return found[0]


def _is_daily_shape(table: HourlyMW) -> bool:
    return len(table.mw) == 24 and not has_dates(table.timeline)


def _has_times(table: HourlyMW) -> bool:
    return has_dates(table.timeline) or _is_daily_shape(table)


def _at_times(table: HourlyMW, clock: np.ndarray, operator: Operator) -> np.ndarray:
    """[S] NaN in an hour that the table lacks."""
    wanted = clock.astype(np.int64)
    if _is_daily_shape(table):
        own_hours = hours_of_day(table.timeline, operator)
        _refuse_repeats(table, pd.Index(own_hours).duplicated())
        return table.mw[np.argsort(own_hours)][wanted % 24]
    if not has_dates(table.timeline):
        raise InputError(
            f"{table.timeline.name}: its rows have no dates, so they cannot be matched with the"
            " prices. Add the columns `date` and `hour_ending`, or give 24 rows for every day."
        )
    own_hours = local_clock(table.timeline, operator).astype(np.int64)
    by_hour = pd.Series(table.mw).groupby(own_hours)
    # The hour that clocks repeat may come twice, and then has the mean of its rows.
    most_rows = np.where(own_hours % 24 == _REPEATED_HOUR, 2, 1)
    rows_differ = by_hour.transform("max") > by_hour.transform("min")
    _refuse_repeats(table, (rows_differ & (by_hour.cumcount() >= most_rows)).to_numpy())
    return by_hour.mean().reindex(wanted).to_numpy()


def _refuse_repeats(table: HourlyMW, is_repeat: np.ndarray) -> None:
    if is_repeat.any():
        raise InputError(
            f"{table.timeline.describe(int(is_repeat.argmax()))}: an earlier row has this hour too."
            " Give each hour once, with the sum of its MW."
        )


def _row_by_row(table: HourlyMW, count: int) -> np.ndarray:
    if len(table.mw) != count:
        raise InputError(
            f"{table.timeline.name} has {counted(len(table.mw), 'row')} of MW, and the study has"
            f" {counted(count, 'scenario')}. Give a row for each, or one number as `mw`."
        )
    return table.mw
