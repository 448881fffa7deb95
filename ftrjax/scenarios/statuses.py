"""What became of the scenarios: their counts by status and cause, and a row for each."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ftrjax._jax.chunks import take
from ftrjax.grid.types import Scenarios
from ftrjax.io.scenarios import Drawn
from ftrjax.io.studies import StudyInput
from ftrjax.results.accumulators import Totals
from ftrjax.results.tables import Coded, long_table
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.infeasibility import CAUSES, causes, explain
from ftrjax.status import Status

NAMES = [status.name.lower() for status in Status]
_NONE = np.iinfo(np.int64).max  # in place of a first scenario


def status_totals(
    inputs: StudyInput, scenario: np.ndarray, rows: Scenarios, status: np.ndarray
) -> Totals:
    unserved = causes(inputs, take(rows, status == Status.INFEASIBLE))
    return {
        "status": np.bincount(status, minlength=len(Status)),
        "causes": np.bincount(unserved, minlength=len(CAUSES)),
        "first_min": np.array([scenario[status == each].min(initial=_NONE) for each in Status]),
    }


def counts_by_cause(totals: Totals) -> dict[str, int]:
    return {name: int(n) for name, n in zip(CAUSES, totals["causes"], strict=True) if n}


def summarise_statuses(
    inputs: StudyInput, source: ScenarioSource, totals: Totals
) -> dict[str, Any]:
    _, infeasible, not_converged = (None if k == _NONE else int(k) for k in totals["first_min"])
    first, given = None, inputs.scenarios
    if infeasible is not None:
        span = (infeasible, infeasible + 1)
        first = {"scenario": infeasible, "label": source.labels(*span)[0]}
        first["explanation"] = explain(inputs, source.rows(*span))
    if isinstance(given, Drawn):
        origin = f"drawn with seed {given.seed}, sigma {given.sigma:g}"
    else:
        own = "loads" not in inputs.hashes or np.array_equal(given.loads, source.base[None])
        origin = "the case's own loads" if own else "from a table"
        origin += f", less {given.skipped:,} skipped as blank" * bool(given.skipped)
    if varying := inputs.variation.varies:
        origin += f"; varying {', '.join(varying)}"
    return {
        "count": source.count,
        "source": origin,
        **dict(zip(NAMES, totals["status"].tolist(), strict=True)),
        "causes": counts_by_cause(totals),
        "first_infeasible": first,
        "first_not_converged": not_converged,
        "infeasible_probes": int(totals.get("infeasible_probes", 0)),
    }


def scenario_table(
    inputs: StudyInput,
    source: ScenarioSource,
    scenario: np.ndarray,
    rows: Scenarios,
    status: np.ndarray,
    columns: Mapping[str, np.ndarray],
) -> Callable[[], pa.Table]:
    """The builder of a chunk's rows of `scenarios`, with `columns` between status and cause."""
    labels, cause = source.labels(scenario[0], scenario[-1] + 1), np.full(len(status), -1)
    cause[status == Status.INFEASIBLE] = causes(inputs, take(rows, status == Status.INFEASIBLE))
    values: dict[str, Any] = {"label": Coded(np.arange(len(labels)), labels)}
    values |= {"status": Coded(status, NAMES), **columns, "cause": Coded(cause, CAUSES)}
    return functools.partial(long_table, {"scenario": scenario}, values, True)
