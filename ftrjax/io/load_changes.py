"""MATPOWER's change tables of loads, such as `scenarios_ACTIVSg2000.m`, as a table of loads.

The rows of one label are one scenario, and are applied to the case in their order. Two things that
the numbers cannot say are taken from the file's comments, where MATPOWER's own files state them:
the year whose hours the labels count, and that its "areas" are the case's zones.

Shapes: S scenarios, B buses, R changes.
"""

import hashlib
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.cases.matlab import CHANGE_TABLE_CONSTANTS as CODES
from ftrjax.io.cases.matlab import position
from ftrjax.io.files import FilePath, decode, read_bytes
from ftrjax.io.limits import MAX_CASE_BYTES, require_memory
from ftrjax.io.names import counted, listing, printable
from ftrjax.io.security.change_tables import change_table
from ftrjax.io.tabular.columns import Table
from ftrjax.io.tabular.tables import table_of_frame
from ftrjax.io.variation import load_in_service

_YEAR = re.compile(r"\bhours\b[^.]*\byear (\d{4})\b")
_USES_ZONES = re.compile(r"swapping the BUS_AREA and ZONE")

_OF_TOTALS = [CODES["CT_TLOAD"], CODES["CT_TAREALOAD"]]  # which change the sum over their buses
_OF_EACH_BUS = [CODES["CT_TBUS"], CODES["CT_TAREABUS"]]
_BY_AREA = [CODES["CT_TAREALOAD"], CODES["CT_TAREABUS"]]
_ALL_LOADS = [CODES["CT_LOAD_ALL_PQ"], CODES["CT_LOAD_ALL_P"]]
_FIXED_LOADS = [CODES["CT_LOAD_FIX_PQ"], CODES["CT_LOAD_FIX_P"]]
_SUBJECTS = {
    "buses, other than their load": ("CT_TBUS", "CT_TAREABUS"),
    "units": ("CT_TGEN", "CT_TAREAGEN"),
    "lines": ("CT_TBRCH", "CT_TAREABRCH"),
    "costs": ("CT_TGENCOST", "CT_TAREAGENCOST"),
    "dispatchable loads": ("CT_TLOAD", "CT_TAREALOAD"),
}


class LoadChanges(NamedTuple):
    table: Table  # a column of labels, and one of MW for each area or bus
    case: Case  # whose areas are those that the table means


def is_change_table(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".m"


def read_load_changes(path: FilePath, case: Case) -> LoadChanges:
    name = printable(path)
    data = read_bytes(path, MAX_CASE_BYTES)
    text = decode(data, name)
    comments = " ".join(" ".join(re.findall(r"(?m)^\s*%(.*)", text)).split())
    if _USES_ZONES.search(comments) and case.buses.zone is not None:
        case = replace(case, buses=replace(case.buses, area=case.buses.zone))

    changes = change_table(text, name, other_form="a table of loads in CSV, Excel or Parquet")
    labels = np.unique(changes.label)
    of_loads = _changes_of_loads(changes, name, case)
    if _sets_every_area(of_loads, labels):
        loads = of_loads.pivot(index="label", columns="row", values="value")
        loads.columns = [f"area {area:g}" for area in loads.columns]
    else:
        loads = _loads_by_bus(of_loads, labels, name, case)

    frame = pd.concat([_times(labels, comments), loads.reset_index(drop=True)], axis=1)
    table = table_of_frame(frame, name, hashlib.sha256(data).hexdigest())
    return LoadChanges(table=table, case=case)


def _changes_of_loads(changes: pd.DataFrame, name: str, case: Case) -> pd.DataFrame:
    """Those that change a fixed load. Whatever else the table holds is named in a warning."""
    # A negative column also scales the costs of dispatchable loads, and means the same here.
    of_totals = changes.table.isin(_OF_TOTALS) & changes.column.abs().isin(
        _ALL_LOADS + _FIXED_LOADS
    )
    of_each_bus = changes.table.isin(_OF_EACH_BUS) & (changes.column == position("bus", "PD") + 1)
    is_of_load = of_totals | of_each_bus
    if not is_of_load.any():
        raise InputError(
            f"{name}: its change table changes no load. A table of outages belongs under "
            "`contingencies`."
        )
    if not is_of_load.all():
        _warn_of_other_changes(changes.table[~is_of_load], name)
    if changes.probability.nunique() > 1:
        warn(f"{name}: its probabilities are left out, and every scenario counts the same.")

    units = case.units
    is_dispatchable_load = units.in_service & (units.min_output < 0) & (units.max_output == 0)
    if is_dispatchable_load.any() and changes.column[of_totals].abs().isin(_ALL_LOADS).any():
        warn(
            f"{name}: its changes are made to the fixed loads alone. The dispatchable loads of "
            f"{case.name} stay as they are, and come on top."
        )
    return changes[is_of_load]


def _warn_of_other_changes(tables: pd.Series, name: str) -> None:
    subject_of = {CODES[code]: subject for subject, codes in _SUBJECTS.items() for code in codes}
    counts = tables.map(subject_of).fillna("unknown tables").value_counts()
    left_out = "; ".join(f"{counted(count, 'change')} to {what}" for what, count in counts.items())
    warn(
        f"{name}: only its loads are read, which leaves out {left_out}. A study takes tables of "
        "`availability`, `cost_factors` and `outages` under [scenarios]."
    )


def _sets_every_area(changes: pd.DataFrame, labels: np.ndarray) -> bool:
    """Whether each scenario just gives the same areas' MW, which then need no case."""
    sets_an_area = (changes.table == CODES["CT_TAREALOAD"]) & (changes.kind == CODES["CT_REP"])
    is_complete = len(changes) == len(labels) * changes.row.nunique()
    return bool(
        sets_an_area.all() and is_complete and not changes.duplicated(["label", "row"]).any()
    )


def _loads_by_bus(changes: pd.DataFrame, labels: np.ndarray, name: str, case: Case) -> pd.DataFrame:
    """[S, B] the case's loads after each label's changes."""
    buses = case.buses
    require_memory(
        4 * 8 * len(labels) * len(buses.number),
        f"{name}: {len(labels):,} scenarios of {len(buses.number):,} buses",
        "Split the table.",
    )
    loads = np.tile(load_in_service(case), (len(labels), 1))
    scenarios = np.searchsorted(labels, changes.label)
    for scenario, change in zip(scenarios, changes.itertuples(), strict=True):
        where = f"{name}, row {change.Index + 1} of its table"
        chosen = _buses_meant(change.table, change.row, case, where)
        before = loads[scenario, chosen]
        if change.table in _OF_EACH_BUS:
            loads[scenario, chosen] = _changed(before, change.kind, change.value, where)
        else:
            total = _changed(before.sum(), change.kind, change.value, where)
            loads[scenario, chosen] = _spread(total, before, where)
    headings = [f"bus {number}" for number in buses.number[buses.in_service]]
    return pd.DataFrame(loads[:, buses.in_service], columns=headings)


def _buses_meant(table: float, row: float, case: Case, where: str) -> np.ndarray:
    """[B] the buses of an area, or one bus by its row in the case, or all for row 0."""
    buses = case.buses
    if table in _BY_AREA:
        chosen = buses.area == row
        known = f"area {row:g}. Its areas are {listing(np.unique(buses.area))}"
    else:
        chosen = (np.arange(1, len(buses.number) + 1) == row) | (row == 0)
        known = f"bus in row {row:g}"
    if not chosen.any():
        raise InputError(f"{where}: {case.name} has no {known}. Check that the table is for it.")
    return chosen & buses.in_service


def _changed(before: np.ndarray, kind: float, value: float, where: str) -> np.ndarray:
    if kind == CODES["CT_REP"]:
        return np.full_like(before, value)
    if kind == CODES["CT_REL"]:
        return before * value
    if kind == CODES["CT_ADD"]:
        return before + value
    raise InputError(f"{where}: {kind:g} is no kind of change. Give CT_REP, CT_REL or CT_ADD.")


def _spread(total: np.ndarray, loads: np.ndarray, where: str) -> np.ndarray:
    """The `total` in the proportions of the `loads`."""
    if total == loads.sum():
        return loads
    if len(loads) == 1:
        return np.atleast_1d(total)
    if not loads.sum():
        raise InputError(
            f"{where}: these buses have no load, so there are no proportions to spread by. Give "
            "the loads by bus."
        )
    return loads * (total / loads.sum())


def _times(labels: np.ndarray, comments: str) -> pd.Series:
    """The start of each hour, if the labels count a year's hours from 1; or else the labels."""
    year = _YEAR.search(comments)
    if year and np.isin(labels, np.arange(1, 366 * 24 + 1)).all():
        starts = np.datetime64(f"{year[1]}-01-01T00:00") + (labels - 1).astype("timedelta64[h]")
        return pd.Series(np.datetime_as_string(starts), name="time").str.replace("T", " ")
    return pd.Series([f"{label:.15g}" for label in labels], name="scenario")
