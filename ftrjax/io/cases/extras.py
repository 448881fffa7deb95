"""The fields of a MATPOWER case that the DC model does not use.

Such a field is refused if it adds constraints or costs, draws a warning if it seems to describe
equipment, and is passed over in silence otherwise.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.cases.matlab import USED_FIELDS
from ftrjax.io.names import printable

# The fields in which MATPOWER takes a user's own linear constraints and costs.
_USER_DEFINED = ("A", "N")
# The known extensions of MATPOWER and PowerModels, which draw a warning in whatever form they come.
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
_HARMLESS = re.compile(
    r"""
    # What a solve leaves in a case, and the costs of DC lines, which have their own warning.
    order|x|g|dg|om|mu|raw|var|lin|nle|nli|qdc|quad|cost|internal|userfcn|dclinecost
    # Groups of buses.
    | (areas?|zones?|owners?|subs?|substations?)(_.*)?
    # Further columns, labels and coordinates for the rows of another table.
    | (bus|gen|branch|load|shunt)_data
    | .*_(ids?|xy)
    | .*(names?|labels?|type|fuel|sourceid|coords?|coordinates|geo|latlon|lonlat|locations?)
    """,
    re.IGNORECASE | re.VERBOSE,
)


def report_extras(fields: Mapping[str, Any], row_counts: Mapping[str, int], name: str) -> None:
    """Refuse or warn of each field that would change the model.

    `row_counts` gives the lengths of the tables `bus`, `gen` and `branch`.
    """
    left_out = {}
    for key, value in fields.items():
        # The parts of a structure, such as `if.map` and `if.lims`, share one warning.
        field, _, _ = str(key).partition(".")
        if field in USED_FIELDS or _is_empty(value):
            continue
        if field in _USER_DEFINED:
            raise InputError(
                f"{name}: the case adds its own constraints or costs (mpc.A, mpc.N), which are not "
                "supported. Remove them to solve the case without."
            )
        if field in _LEFT_OUT:
            left_out[field] = _LEFT_OUT[field]
        elif _may_list_equipment(field, value, row_counts):
            left_out[field] = "the rows of an unknown table"
    for field, things in left_out.items():
        warn(f"{name}: {things} (mpc.{printable(field)[:60]}) are left out of the model.")


def _is_empty(value: Any) -> bool:
    if isinstance(value, list | dict):
        return not value
    return value is None or 0 in getattr(value, "shape", ())


def _may_list_equipment(field: str, value: Any, row_counts: Mapping[str, int]) -> bool:
    """Whether an unknown field is a table of numbers with rows of its own."""
    try:
        table = np.asarray(value)
    except (TypeError, ValueError):  # Its rows are of unequal length.
        return False
    is_numeric = table.dtype.kind in "iufc"
    if not is_numeric or table.ndim == 0 or _HARMLESS.fullmatch(field):
        return False
    if table.ndim == 1:
        # This is one row of a table, unless it has a value for each bus, unit or line.
        return len(table) > 1 and len(table) not in row_counts.values()
    # A field such as `gen_extra`, with a row for each unit, only adds columns to `gen`.
    extended_table, _, _ = field.partition("_")
    return table.shape[1] > 1 and len(table) != row_counts.get(extended_table)
