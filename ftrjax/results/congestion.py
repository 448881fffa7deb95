"""The limits that bind in a run's dispatches: their totals, their summary and their table.

A secure dispatch has too many limits for an array of totals. So each limit that ever binds gets a
total of its own, whose key holds its id. n counts scenarios, L lines and R limits that bind.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ftrjax.arrays import HostArray
from ftrjax.grid.dispatch import overloads
from ftrjax.grid.limits import Location
from ftrjax.grid.limits.states import States
from ftrjax.grid.secure.types import Constraints
from ftrjax.grid.types import Dispatch, Scenarios
from ftrjax.io.studies import StudyInput
from ftrjax.results.accumulators import PRICE_TOLERANCE, Totals, dispatch_totals
from ftrjax.results.codec import from_frame
from ftrjax.results.constraints import limits_table
from ftrjax.results.summary import Record, summarise_dispatch
from ftrjax.results.tables import Builder, grid_tables
from ftrjax.status import Status

LIMIT_KEY = "limit "  # and then the id


class Dispatched(NamedTuple):
    """A chunk's dispatches, in NumPy."""

    status: HostArray  # [n] of the whole scenario, which a later stage may have failed
    dispatch: Dispatch
    constraints: Constraints | None


class _Priced(NamedTuple):
    """The R limits with a price."""

    row: HostArray  # the scenario's place in its chunk
    ids: HostArray
    flow_mw: HostArray
    limit_mw: HostArray
    shadow_price: HostArray


@dataclass(frozen=True, eq=False)
class DispatchRecorder:
    """Turns the dispatches of a study into totals and tables, and the totals into a summary."""

    inputs: StudyInput
    states: States  # that the dispatch withstands

    def totals(self, chunk: Dispatched) -> Totals:
        ok = chunk.status == Status.OK
        totals = dispatch_totals(chunk.dispatch, ok, self._line_overloads(chunk))
        if chunk.constraints is None:
            return totals
        priced = _priced_limits(chunk.constraints, ok)
        totals["congested"] = np.count_nonzero(np.bincount(priced.row))  # by an interface too
        totals["split"] = np.count_nonzero(ok * chunk.constraints.splits)

        ids, which = np.unique(priced.ids, return_inverse=True)
        terms = (None, priced.flow_mw, priced.limit_mw, priced.shadow_price)
        sums = np.stack([np.bincount(which, each, len(ids)) for each in terms], axis=1, dtype=float)
        return totals | {f"{LIMIT_KEY}{each}": row for each, row in zip(ids, sums, strict=True)}

    def summary(self, totals: Totals) -> Record:
        """The means over the solved scenarios. A secure dispatch adds its `security`."""
        solved = int(totals["status"][Status.OK])
        summary = summarise_dispatch(totals, solved)
        if self.inputs.dispatch_security.is_empty:
            return summary
        security = {
            "outages": len(self.states) - 1,
            "skipped_outages": self.states.skipped,
            "interfaces": len(self._interfaces),
            "split_scenarios": int(totals["split"]),
            "limits": self._limit_records(totals, solved),
        }
        return summary | {"security": security}

    def total_overload(self, chunk: Dispatched) -> HostArray | None:
        """[n] MW, on lines and interfaces together. None if the limits are hard."""
        overload = self._overloads(chunk)
        return None if overload is None else overload.sum(axis=1)

    def tables(self, scenario: HostArray, rows: Scenarios, chunk: Dispatched) -> dict[str, Builder]:
        """Builders of `buses`, `generators`, `lines`, `constraints` and `outages`."""
        ok = chunk.status == Status.OK
        overload = self._line_overloads(chunk)
        buses = self.inputs.bus_numbers
        return grid_tables(scenario, ok, rows.loads, chunk.dispatch, overload, buses) | {
            "constraints": functools.partial(self._constraints_table, scenario, chunk),
            "outages": functools.partial(_outages_table, scenario, rows.outages),
        }

    @property
    def _interfaces(self) -> tuple[str, ...]:
        return tuple(self.inputs.dispatch_security.interfaces)

    def _overloads(self, chunk: Dispatched) -> HostArray | None:
        if chunk.constraints is None:
            return overloads(self.inputs.grid, chunk.dispatch)
        return chunk.constraints.overload_mw

    def _line_overloads(self, chunk: Dispatched) -> HostArray | None:
        overload = self._overloads(chunk)
        return None if overload is None else overload[:, : len(self.inputs.grid.rating)]

    def _constraints_table(self, scenario: HostArray, chunk: Dispatched) -> pa.Table:
        ok = chunk.status == Status.OK
        if chunk.constraints is None:
            priced = self._priced_lines(chunk.dispatch, ok)
        else:
            priced = _priced_limits(chunk.constraints, ok)
        order = np.lexsort([priced.ids, priced.row])
        priced = _Priced._make(column[order] for column in priced)
        figures = {
            "flow_mw": priced.flow_mw,
            "limit_mw": priced.limit_mw,
            "shadow_price": priced.shadow_price,
        }
        table = self._named(priced.ids, figures)
        table.insert(0, "scenario", scenario[priced.row])
        return from_frame(table)

    def _priced_lines(self, dispatch: Dispatch, ok: HostArray) -> _Priced:
        """The limits of a dispatch that has only the intact grid's lines."""
        grid = self.inputs.grid
        row, line = np.nonzero((dispatch.shadow_price > PRICE_TOLERANCE) & ok[:, None])
        flow = dispatch.flow[row, line]
        is_reverse = flow - grid.flow_min[line] < grid.flow_max[line] - flow
        return _Priced(
            row=row,
            ids=is_reverse * len(grid.rating) + line,
            flow_mw=np.where(is_reverse, -flow, flow),
            limit_mw=np.where(is_reverse, -grid.flow_min[line], grid.flow_max[line]),
            shadow_price=dispatch.shadow_price[row, line],
        )

    def _limit_records(self, totals: Totals, solved: int) -> list[Record]:
        """A record for each limit that ever binds, with the highest mean shadow price first."""
        keys = [key for key in totals if key.startswith(LIMIT_KEY)]
        ids = np.array([int(key.removeprefix(LIMIT_KEY)) for key in keys], int)
        count, flow_mw, limit_mw, price = np.reshape([totals[key] for key in keys], (-1, 4)).T
        figures = {
            "binding": count / max(solved, 1),
            "flow_mw": flow_mw / count,  # where it binds
            "limit_mw": limit_mw / count,
            "shadow_price": price / max(solved, 1),
        }
        table = self._named(ids, figures).iloc[np.lexsort([ids, -price])]
        return table.astype(object).where(table.notna(), None).to_dict("records")

    def _named(self, ids: HostArray, figures: dict[str, Any]) -> pd.DataFrame:
        flow_count = len(self.inputs.grid.rating) + len(self._interfaces)
        location = Location.of(ids, shape=(1, 2, flow_count, len(self.states)))
        return limits_table(self.inputs, self.states, self._interfaces, location, figures)


def _priced_limits(constraints: Constraints, ok: HostArray) -> _Priced:
    row, slot = np.nonzero((constraints.shadow_price > PRICE_TOLERANCE) & ok[:, None])
    return _Priced(
        row=row,
        ids=constraints.ids[row, slot],
        flow_mw=constraints.flow_mw[row, slot],
        limit_mw=constraints.limit_mw[row, slot],
        shadow_price=constraints.shadow_price[row, slot],
    )


def _outages_table(scenario: HostArray, outages: HostArray | None) -> pa.Table:
    """A row for each line that a scenario has out, whether or not the scenario was solved."""
    lines = np.zeros((0, 0), int) if outages is None else np.sort(outages, axis=1)
    row, slot = np.nonzero(lines >= 0)
    columns = {"scenario": scenario[row], "line": lines[row, slot] + 1}
    return pa.table({name: values.astype(np.int64) for name, values in columns.items()})
