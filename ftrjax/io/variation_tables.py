"""A study's tables of availability, cost factors and outages, lined up scenario by scenario.

Shapes: S scenarios in the tables, C units that they name.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.io.names import table_name
from ftrjax.io.outage_tables import read_outages
from ftrjax.io.study_file import ScenarioSection
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.tabular.timelines import Timeline, require_alike
from ftrjax.io.unit_tables import UnitTables, read_unit_tables
from ftrjax.io.variation import TABLE_KEYS, ByUnit, Variation


class VariationTables(NamedTuple):
    """What the tables hold, and what the record of a run keeps of them."""

    variation: Variation  # of the complete scenarios alone
    is_complete: np.ndarray  # [S] False where one of the tables has a blank
    timeline: Timeline | None  # that of all the tables, if any has one
    settings: dict[str, Any]
    hashes: dict[str, str]


def read_variation_tables(
    section: ScenarioSection,
    case: Case,
    folder: Path,
    load_timeline: Timeline | None,
    drawn_count: int | None,
    skip_blank: bool,
) -> VariationTables:
    """Read the tables that the section names.

    They must have the same scenarios as each other. They must also agree with the `load_timeline`
    if the loads come from a table, or with the `drawn_count` if the loads are drawn.
    """
    sources = _table_sources(section, folder)
    timelines = [] if load_timeline is None else [load_timeline]
    unit_tables = {}
    hashes = {}
    for key in ("availability", "cost_factors"):
        if key in sources:
            unit_tables[key] = read_unit_tables(sources[key], key, case, skip_blank)
            timelines += unit_tables[key].timelines
            for number, sha256 in enumerate(unit_tables[key].hashes, 1):
                hashes[f"{key} {number}"] = sha256

    timeline = _common_timeline(timelines, drawn_count)
    count = drawn_count if timeline is None else len(timeline.labels)
    outages = None
    if "outages" in sources:
        outages, hashes["outages 1"] = read_outages(sources["outages"][0], case, timeline, count)
        count = outages.shape[0]
    assert count is not None, "Each table has a timeline, or else is a table of outages."

    is_complete = _complete_scenarios(timelines, count)
    variation = Variation(
        availability=_by_unit(unit_tables.get("availability"), is_complete),
        cost_factors=_by_unit(unit_tables.get("cost_factors"), is_complete),
        outages=None if outages is None else outages[is_complete],
        labels=() if timeline is None else tuple(timeline.labels[is_complete]),
    )
    settings = {key: list(map(table_name, tables)) for key, tables in sources.items()}
    return VariationTables(
        variation=variation,
        is_complete=is_complete,
        timeline=timeline and timeline._replace(is_complete=is_complete),
        settings=settings,
        hashes=hashes,
    )


def _table_sources(section: ScenarioSection, folder: Path) -> dict[str, list[TableSource]]:
    """The files or DataFrames under each key that is set. Files are sought from the `folder`."""
    sources = {}
    for key in TABLE_KEYS:
        tables = getattr(section, key)
        if tables is not None:
            sources[key] = [folder / table if isinstance(table, str) else table for table in tables]
    return sources


def _common_timeline(timelines: Sequence[Timeline], drawn_count: int | None) -> Timeline | None:
    """The timeline that stands for all of them, once they are seen to agree."""
    if not timelines:
        return None
    # The table with the longest labels is the likeliest to have dates.
    common = max(timelines, key=lambda timeline: len(timeline.labels[0]))
    for timeline in timelines:
        require_alike(common, timeline)
    count = len(common.labels)
    if drawn_count is not None and drawn_count != count:
        raise InputError(
            f"{common.name} has {count:,} scenarios, but loads are drawn for {drawn_count:,}. Draw "
            "as many, or give no count."
        )
    return common


def _complete_scenarios(timelines: Sequence[Timeline], count: int) -> np.ndarray:
    """[S] True where no table has a blank."""
    is_complete = np.ones(count, bool)
    for timeline in timelines:
        is_complete &= timeline.is_complete
    if not is_complete.any():
        raise InputError("Every scenario has a blank in one of the tables. Fill some of them in.")
    return is_complete


def _by_unit(tables: UnitTables | None, is_complete: np.ndarray) -> ByUnit | None:
    if tables is None:
        return None
    # The shape is stated, since every unit may have been left out for being isolated.
    values = np.reshape(tables.values, (len(tables.units), len(is_complete)))  # [C, S]
    return ByUnit(units=tables.units, values=values.T[is_complete])
