"""The table `constraints`: the limits that bind, named by their lines and outages.

Shapes: R limits.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.grid.limits import LimitIds, Limits, Location
from ftrjax.grid.limits.states import States
from ftrjax.io.studies import StudyInput

OVERSOLD = 1e-6  # MW by which earlier rights must pass a limit for it to count as oversold


class Binding(NamedTuple):
    """The R limits with a shadow price."""

    block: np.ndarray
    ids: LimitIds  # as in a first block; see `Limits.in_first_block`
    flow_mw: np.ndarray  # the use by the awards and the rights held before
    limit_mw: np.ndarray
    shadow_price: np.ndarray  # $/MWh in each hour of the block

    @classmethod
    def none(cls) -> "Binding":
        return cls(
            block=np.zeros(0, int),
            ids=np.zeros(0, int),
            flow_mw=np.zeros(0),
            limit_mw=np.zeros(0),
            shadow_price=np.zeros(0),
        )

    def take(self, index: np.ndarray) -> "Binding":
        return Binding._make(column[index] for column in self)


def describe_limits(limits: Limits) -> dict[str, Any]:
    """What a summary says of the feasibility test."""
    described = {"outages": len(limits.states) - 1, "skipped_outages": limits.states.skipped}
    if limits.flows.interfaces:
        described["interfaces"] = len(limits.flows.interfaces)
    return described


def constraints_table(inputs: StudyInput, limits: Limits, binding: Binding) -> pd.DataFrame:
    """A row for each limit that binds in an auction."""
    figures = {
        "flow_mw": binding.flow_mw,
        "limit_mw": binding.limit_mw,
        "shadow_price": binding.shadow_price,
    }
    location = limits.locate(binding.ids)
    table = limits_table(inputs, limits.states, limits.flows.interfaces, location, figures)
    is_oversold = binding.limit_mw > limits.capacity * limits.ratings(binding.ids) + OVERSOLD
    table.insert(list(table).index("to_bus") + 1, "oversold", is_oversold)
    return table


def limits_table(
    inputs: StudyInput,
    states: States,
    interfaces: Sequence[str],
    location: Location,
    figures: Mapping[str, np.ndarray],
) -> pd.DataFrame:
    """A row for each limit, with its `figures`. Columns of names follow if the input has any."""
    grid = inputs.grid
    line_count = len(grid.rating)
    is_interface = location.flow >= line_count
    line = np.where(is_interface, 0, location.flow)
    outage = states.first_out[location.state]

    def for_lines_only(values: np.ndarray) -> Any:
        return pd.arrays.IntegerArray(values, mask=is_interface) if interfaces else values

    table = {
        "line": for_lines_only(line + 1),
        "direction": location.direction,
        "outage": pd.arrays.IntegerArray(outage + 1, mask=outage < 0),
        **figures,
        "from_bus": for_lines_only(inputs.bus_numbers[grid.line_from[line]]),
        "to_bus": for_lines_only(inputs.bus_numbers[grid.line_to[line]]),
    }
    line_names = list(inputs.case.names.lines)
    if line_names:
        table["line_name"] = _texts(line_names + [""] * len(interfaces), location.flow)
    if any(states.names):
        table["contingency"] = _texts(states.names, location.state)
    if interfaces:
        table["interface"] = _texts([""] * line_count + list(interfaces), location.flow)
    return pd.DataFrame(table)


def with_blocks(
    table: pd.DataFrame, binding: Binding, names: Sequence[str], hours: np.ndarray
) -> pd.DataFrame:
    """The `constraints_table`, with the name and the hours of each limit's block."""
    place = list(table).index("oversold") + 1
    table.insert(place, "block", _texts(names, binding.block))
    table.insert(place + 1, "hours", hours[binding.block])
    return table


def _texts(names: Sequence[str], index: np.ndarray) -> pd.Series:
    return pd.Series(np.array(names, object)[index], dtype=str)
