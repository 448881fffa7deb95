"""A table of the lines that are out, with a row for each scenario and line.

A row gives its scenario by number, or by the time that the scenario has in the other tables.

Shapes: S scenarios, L lines, R rows of the table.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ftrjax.grid.case import Case
from ftrjax.io.elements import Elements
from ftrjax.io.limits import MAX_SCENARIOS
from ftrjax.io.tabular.columns import Table
from ftrjax.io.tabular.layouts import Vocabulary, time_columns
from ftrjax.io.tabular.tables import TableSource, read_table
from ftrjax.io.tabular.time_labels import timeline_of
from ftrjax.io.tabular.timelines import Timeline, instants

LINE_HEADINGS = ("line", "branch", "line_id", "branch_id")

# The table has no amounts. This serves only to tell its columns of times from that of lines.
_VOCABULARY = Vocabulary(
    kind="outages",
    measure="",
    amount_headings=(),
    total_headings=(),
    name_headings=dict.fromkeys(LINE_HEADINGS),
    is_name=lambda name: False,
)


class _Matches(NamedTuple):
    """Pairs of a row and a scenario. A row has two pairs if its time comes twice, as in autumn."""

    row: np.ndarray
    scenario: np.ndarray


def read_outages(
    source: TableSource, case: Case, timeline: Timeline | None, count: int | None
) -> tuple[sparse.csr_array, str]:
    """[S, L] True where a line is out, and the table's hash.

    `timeline` is that of the study's other tables. Without a `count`, S ends at the last outage.
    """
    table = read_table(source, "outages", ("scenario", *LINE_HEADINGS))
    line_of_row = _lines(table, case)
    times = time_columns(table, _VOCABULARY)
    if not times or table.find("scenario") is not None:
        times = [table.require("scenario")]
    own_timeline = timeline_of(table, times)

    if timeline is None or _gives_scenario_numbers(own_timeline, timeline):
        matches = _match_by_number(table, times[0], count or MAX_SCENARIOS)
    else:
        matches = _match_by_time(own_timeline.labels, timeline.labels)
        is_matched = np.isin(np.arange(len(table)), matches.row)
        cause = f"is the time of no row of {timeline.name}. Write it as there."
        table.refuse(~is_matched, times[0], cause)

    line = line_of_row[matches.row]
    # A line that the case has out of service cannot go out again.
    goes_out = case.lines.in_service[line]
    scenario_count = count or int(matches.scenario.max()) + 1
    shape = (scenario_count, len(case.lines.from_bus))
    outages = sparse.csr_array((goes_out, (matches.scenario, line)), shape)
    return outages, table.sha256


def _lines(table: Table, case: Case) -> np.ndarray:
    """[R] the index of the line that each row names."""
    elements = Elements(case)
    column = table.require(*LINE_HEADINGS)
    codes, names = table.codes(column)
    _, first_rows = np.unique(codes, return_index=True)
    lines = [
        elements.line(name, table.where(row, column))
        for name, row in zip(names, first_rows, strict=True)
    ]
    return np.array(lines)[codes]


def _gives_scenario_numbers(outages: Timeline, others: Timeline) -> bool:
    """Whether the table counts scenarios from 0, rather than repeating the other tables' labels.

    Where those have a column `scenario` too, its numbers are labels, which may start anywhere.
    """
    if outages.heading != "scenario" or others.heading == "scenario":
        return False
    return bool(pd.Series(outages.labels, dtype=str).str.fullmatch(r"-?[\d.]*").all())


def _match_by_number(table: Table, column: int, count: int) -> _Matches:
    scenario = table.whole_numbers(column)
    is_outside = (scenario < 0) | (scenario >= count)
    table.refuse(is_outside, column, f"is not a scenario. They run from 0 to {count - 1:,}.")
    return _Matches(row=np.arange(len(table)), scenario=scenario)


def _match_by_time(row_labels: np.ndarray, scenario_labels: np.ndarray) -> _Matches:
    """Match the labels as they are typed, or as dates if that gives more pairs."""
    as_typed = _join(row_labels, scenario_labels)
    if np.isin(row_labels, scenario_labels).all():
        return as_typed
    row_times = instants(row_labels)
    scenario_times = instants(scenario_labels)
    if not row_times or not scenario_times:
        return as_typed
    as_dates = _join(row_times[0], scenario_times[0])
    return as_dates if len(as_dates.row) > len(as_typed.row) else as_typed


def _join(row_times: np.ndarray, scenario_times: np.ndarray) -> _Matches:
    """Every pair with equal times. A row whose time could not be read matches nothing."""
    rows = pd.DataFrame({"time": row_times}).dropna().reset_index(names="row")
    scenarios = pd.DataFrame({"time": scenario_times}).reset_index(names="scenario")
    pairs = rows.merge(scenarios, on="time")
    return _Matches(row=pairs["row"].to_numpy(), scenario=pairs["scenario"].to_numpy())
