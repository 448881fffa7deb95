"""A table of the lines that are out: a row for each scenario and line."""

import numpy as np
import pandas as pd
from scipy import sparse

from ftrjax.grid.case import Case
from ftrjax.io.elements import Elements
from ftrjax.io.limits import MAX_SCENARIOS
from ftrjax.io.tabular.columns import Table
from ftrjax.io.tabular.layouts import Vocabulary, time_columns, timeline_of
from ftrjax.io.tabular.tables import TableSource, read_table
from ftrjax.io.tabular.timelines import Timeline, instants

LINE_HEADINGS = ("line", "branch", "line_id", "branch_id")
_WORDS = Vocabulary("outages", "", (), (), dict.fromkeys(LINE_HEADINGS), lambda name: False)


def read_outages(
    source: TableSource, case: Case, timeline: Timeline | None, count: int | None
) -> tuple[sparse.csr_array, str]:
    """[S, L] True where a line is out, and the table's hash.

    `timeline` is that of the study's other tables. Without a `count`, S ends at the last outage.
    """
    table = read_table(source, "outages", ("scenario", *LINE_HEADINGS))
    line, times = lines_in(table, case), time_columns(table, _WORDS)
    if not times or table.find("scenario") is not None:
        times = [table.require("scenario")]
    own = timeline_of(table, times)
    is_number = pd.Series(own.labels, dtype=str).str.fullmatch(r"-?[\d.]*").all()
    if timeline is None or (is_number and own.heading == "scenario" != timeline.heading):
        row, scenario = np.arange(len(table)), table.whole_numbers(times[0])
        table.refuse(
            (scenario < 0) | (scenario >= (count or MAX_SCENARIOS)),
            times[0],
            f"is not a scenario. They run from 0 to {(count or MAX_SCENARIOS) - 1:,}.",
        )
    else:
        row, scenario = _by_label(own.labels, timeline.labels)
        cause = f"is the time of no row of {timeline.name}. Write it as there."
        table.refuse(~np.isin(np.arange(len(table)), row), times[0], cause)
    is_out = case.lines.in_service[line[row]]
    shape = (count or int(scenario.max()) + 1, len(case.lines.from_bus))
    return sparse.csr_array((is_out, (scenario, line[row])), shape), table.sha256


def lines_in(table: Table, case: Case) -> np.ndarray:
    """The index of the line that each row names."""
    elements, column = Elements(case), table.require(*LINE_HEADINGS)
    codes, names = table.codes(column)
    first = np.unique(codes, return_index=True)[1]
    found = [elements.line(n, table.where(k, column)) for n, k in zip(names, first, strict=True)]
    return np.array(found)[codes]


def _by_label(labels: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a row and a scenario with its time: as typed, or else read as dates."""
    pairs = [(labels, known)]
    if not np.isin(labels, known).all():
        ours, theirs = list(instants(labels)), list(instants(known))
        pairs += zip(ours[:1], theirs[:1], strict=False)
    matches = [
        pd.DataFrame({"time": a})
        .dropna()
        .reset_index()
        .merge(pd.DataFrame({"time": b}).reset_index(), on="time")
        for a, b in pairs
    ]
    best = max(matches, key=len)
    return best.index_x.to_numpy(), best.index_y.to_numpy()
