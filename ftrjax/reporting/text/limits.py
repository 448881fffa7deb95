"""The limits of an auction's feasibility test in the terminal: which apply, and which bind."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ftrjax.io.names import counted, listing
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.terminal import print_table, say

MOST_LIMITS = 15


def print_scope_of_limits(summary: dict[str, Any]) -> None:
    """Say which outages the test skips and how many interfaces it adds, if there are any."""
    skipped = summary["skipped_outages"]
    if skipped:
        say(
            f"Skipped {counted(len(skipped), 'outage')} that would split the grid: "
            f"{list_outages(skipped)}."
        )
    if summary.get("interfaces"):
        say(f"The intact grid is also held to {counted(summary['interfaces'], 'interface')}.")


def list_outages(outages: list[int] | list[str]) -> str:
    """Outages go by the names that a table gave them, or else by their lines' numbers."""
    if not isinstance(outages[0], int):
        return listing(outages)
    noun = "line" if len(outages) == 1 else "lines"
    return f"{noun} {listing(outages)}"


def print_binding_limits(constraints: pd.DataFrame, *, with_blocks: bool = False) -> None:
    """Print a table `constraints` that has rows, with the highest shadow price first.

    `with_blocks` adds a column that names the block of hours in which each limit binds.
    """
    constraints = constraints.sort_values("shadow_price", ascending=False)
    names = name_limits(constraints.to_dict("records"))
    if with_blocks:
        names = {"hours": constraints.block} | names
    figures = {"limit\nMW": constraints.limit_mw, "shadow price\n$/MWh": constraints.shadow_price}
    if constraints.oversold.any():
        figures["oversold"] = constraints.oversold
    table = Table.from_columns(names | figures, text_columns=len(names))
    print_table("Binding limits", table.first(MOST_LIMITS))


def name_limits(limits: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The columns that name some limits, from their rows of a table `constraints`."""
    return {
        "line": [limit.get("interface") or limit["line"] for limit in limits],
        "buses": [_direction(limit) for limit in limits],
        "outage": [_outage(limit) for limit in limits],
    }


def _direction(limit: Mapping[str, Any]) -> str:
    is_forward = limit["direction"] > 0
    if pd.isna(limit["line"]):  # An interface has no buses at its ends.
        return "forward" if is_forward else "reverse"
    if is_forward:
        return f"{limit['from_bus']} to {limit['to_bus']}"
    return f"{limit['to_bus']} to {limit['from_bus']}"


def _outage(limit: Mapping[str, Any]) -> str:
    if limit.get("contingency"):
        return limit["contingency"]
    return "none" if pd.isna(limit["outage"]) else f"line {limit['outage']}"
