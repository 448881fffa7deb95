"""The fields of a MATPOWER case that the DC model does not use: refused, reported or harmless."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.cases.matlab import USED
from ftrjax.io.names import printable

# Reported in whatever form they come. Any other table of numbers is reported by its name alone.
_LEFT_OUT = {
    "dcline": "DC lines",
    "reserves": "reserve requirements",
    "if": "interface limits",
    "softlims": "soft limits",
    "switch": "switches",
    "storage": "storage units",
    "ne_branch": "candidate lines",
    "load": "separate loads",
    "shunt": "separate shunts",
    **dict.fromkeys(("busdc", "dcbus", "bus_dc"), "DC buses"),
    **dict.fromkeys(("convdc", "dcconv"), "DC converters"),
    **dict.fromkeys(("branchdc", "dcbranch", "branch_dc"), "DC branches"),
}
# Results of a solve, and labels or further columns for the rows of another table.
_HARMLESS = re.compile(
    r"order|x|g|dg|om|mu|raw|var|lin|nle|nli|qdc|quad|cost|internal|userfcn|dclinecost"
    r"|(areas?|zones?|owners?|subs?|substations?)(_.*)?|(bus|gen|branch|load|shunt)_data|.*_(ids?|xy)"
    r"|.*(names?|labels?|type|fuel|sourceid|coords?|coordinates|geo|latlon|lonlat|locations?)",
    re.IGNORECASE,
)


def report_extras(fields: Mapping[str, Any], rows: Mapping[str, int], name: str) -> None:
    """Refuse or warn of each field that changes the model. `rows` counts those of the tables."""
    left_out = {}
    for key, value in fields.items():
        field = str(key).split(".")[0]
        if field in USED or not _holds_data(value):
            continue
        if field in ("A", "N"):
            raise InputError(
                f"{name}: the case adds its own constraints or costs (mpc.A, mpc.N), which are not "
                "supported. Remove them to solve the case without."
            )
        if field in _LEFT_OUT or _is_element_table(field, value, rows):
            left_out[field] = _LEFT_OUT.get(field, "the rows of an unknown table")
    for field, things in left_out.items():
        warn(f"{name}: {things} (mpc.{printable(field)[:60]}) are left out of the model.")


def _holds_data(value: Any) -> bool:
    return (
        value is not None
        and 0 not in getattr(value, "shape", ())
        and not (isinstance(value, list | dict) and not value)
    )


def _is_element_table(field: str, value: Any, rows: Mapping[str, int]) -> bool:
    try:
        table = np.asarray(value)
    except (TypeError, ValueError):  # rows of unequal length
        return False
    if table.dtype.kind not in "iufc" or table.ndim == 0 or _HARMLESS.fullmatch(field):
        return False
    if table.ndim == 1:  # one row, or else one value for each bus, unit or line
        return len(table) > 1 and len(table) not in rows.values()
    return table.shape[1] > 1 and len(table) != rows.get(field.split("_")[0])
