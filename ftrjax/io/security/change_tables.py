"""MATPOWER's change tables, such as `contab_ACTIVSg2000.m`. A label's rows are one outage."""

import numpy as np
import pandas as pd

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.io.cases.matlab import CHANGE_TABLE_CONSTANTS, position, read_fields
from ftrjax.io.security.outage_list import OutageList

_COLUMNS = ("label", "probability", "table", "row", "column", "kind", "value")
_OF_INJECTIONS = (
    "CT_TGEN",
    "CT_TAREAGEN",
    "CT_TLOAD",
    "CT_TAREALOAD",
    "CT_TGENCOST",
    "CT_TAREAGENCOST",
)


def read_change_table(text: str, name: str, case: Case) -> OutageList:
    codes = CHANGE_TABLE_CONSTANTS
    line_count = len(case.lines.from_bus)
    status_column = position("branch", "BR_STATUS") + 1
    outages = OutageList()
    changes = change_table(text, name, other_form="a table of name, line")
    for number, change in enumerate(changes.to_numpy().tolist(), 1):
        label, _, table, row, column, kind, value = change
        where = f"{name}, row {number} of its table"
        if table in (codes[each] for each in _OF_INJECTIONS):
            outages.add_injection(f"{label:.15g}")
            continue
        sets_to_zero = kind in (codes["CT_REP"], codes["CT_REL"]) and value == 0
        if table != codes["CT_TBRCH"] or column != status_column or not sets_to_zero:
            raise InputError(
                f"{where}: only outages are read, which set a branch's BR_STATUS to 0. Remove it."
            )
        if row not in range(1, line_count + 1):
            raise InputError(
                f"{where}: there is no line {row:g}, since {case.name} has {line_count:,}. Check "
                "that the table is for this case."
            )
        outages.add_lines(f"{label:.15g}", [int(row) - 1])
    return outages


def change_table(text: str, name: str, other_form: str) -> pd.DataFrame:
    """The file's changes. If it has none, the message offers the `other_form` of input."""
    fields = read_fields(text, name, constants=CHANGE_TABLE_CONSTANTS)
    tables = {key: each for key, each in fields.items() if each.shape[1:] == (len(_COLUMNS),)}
    if "chgtab" not in tables and len(tables) != 1:
        raise InputError(
            f"{name}: it has no change table. Give a MATPOWER file that sets `chgtab`, with "
            f"{len(_COLUMNS)} columns, or {other_form}."
        )
    table = tables.get("chgtab", next(iter(tables.values())))
    if table.shape[1:] != (len(_COLUMNS),) or not len(table):
        raise InputError(f"{name}: its change table needs rows of {len(_COLUMNS)} columns.")
    if np.isnan(table).any():
        raise InputError(f"{name}: its table holds more than numbers and MATPOWER's constants.")
    return pd.DataFrame(table, columns=_COLUMNS)
