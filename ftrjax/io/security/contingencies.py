"""Named outages: from a table, a PSS/E `.con` file or a MATPOWER change table."""

import hashlib
import os
import re
from pathlib import Path

import numpy as np

from ftrjax.errors import warn
from ftrjax.grid.case import Case
from ftrjax.io.elements import Elements
from ftrjax.io.files import decode, read_bytes
from ftrjax.io.limits import MAX_CASE_BYTES
from ftrjax.io.names import counted, listing, printable
from ftrjax.io.security.change_tables import read_change_table
from ftrjax.io.security.columns import (
    CLOSES,
    CONTINGENCIES,
    OPENS,
    named_lines,
    open_network_table,
    rows_by_group,
)
from ftrjax.io.security.con_files import read_con_file
from ftrjax.io.security.outage_list import OutageList
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import TableSource

_READERS = {
    ".con": (read_con_file, "PSS/E contingencies"),
    ".m": (read_change_table, "a MATPOWER change table"),
}
_NOT_A_LINE = re.compile(
    r"(?i)gen\w*|unit|machine|resource|load|(fixed |switched )?shunt|capacitor"
)


def read_contingencies(
    source: TableSource, case: Case, options: ColumnOptions | None
) -> tuple[dict[str, np.ndarray], str]:
    """By name, the indices of the lines that go out together; and the source's hash."""
    suffix = Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else ""
    if suffix in _READERS:
        read, format_name = _READERS[suffix]
        name = printable(source)
        data = read_bytes(source, MAX_CASE_BYTES)
        sha256 = hashlib.sha256(data).hexdigest()
        outages = read(decode(data, name), name, case)
        if options:
            options.record_file("contingencies", name, format=format_name)
    else:
        table = open_network_table(source, CONTINGENCIES, ("name", "line"), options)
        name = table.name
        sha256 = table.sha256
        outages = _from_table(table, case)

    if outages.with_injections:
        warn(
            f"{name}: left out the changes to units, loads or shunts, on which the rights' flows "
            f"do not depend, in {counted(len(outages.with_injections), 'outage')}: "
            f"{listing(outages.with_injections, 5)}."
        )
    groups = {group: np.unique(lines) for group, lines in outages.lines.items()}
    if idle := [group for group, lines in groups.items() if not case.lines.in_service[lines].any()]:
        warn(
            f"{name}: left out {counted(len(idle), 'outage')} of lines that are out of "
            f"service already: {listing(idle)}."
        )
    return groups, sha256


def _from_table(table: NamedTable, case: Case) -> OutageList:
    """The rows of one name go out together. A transformer's name stands for all its windings."""
    if (column := table.get("action")) is not None:
        closes = table.choice(column, dict.fromkeys(OPENS, False) | dict.fromkeys(CLOSES, True))
        table.refuse(
            closes, column, "closes a line, and only outages are modelled. Remove the row."
        )
    devices = np.full(len(table), "line", object)
    if (column := table.get("device")) is not None:
        devices = table.text(column, required=False)

    elements = Elements(case)
    lines = named_lines(table)
    outages = OutageList()
    for group, rows in rows_by_group(table).items():
        for row in rows:
            if _NOT_A_LINE.fullmatch(devices[row]):
                outages.add_injection(group)
            else:
                outages.add_lines(group, elements.circuit(*lines[row]))
    return outages
