"""What became of the scenarios: their counts by status and cause, and a row for each."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ftrjax.io.scenarios import Drawn
from ftrjax.io.studies import StudyInput
from ftrjax.model.infeasibility import CAUSES, causes, explain
from ftrjax.model.scenarios import ScenarioSource
from ftrjax.results.accumulators import Totals
from ftrjax.results.tables import Coded, long_table
from ftrjax.status import Status

NAMES = [status.name.lower() for status in Status]
_NONE = np.iinfo(np.int64).max  # in place of a first scenario


def status_totals(
    inputs: StudyInput, scenario: np.ndarray, loads: np.ndarray, status: np.ndarray
) -> Totals:
    unserved = causes(inputs, loads[status == Status.INFEASIBLE])
    return {
        "status": np.bincount(status, minlength=len(Status)),
        "causes": np.bincount(unserved, minlength=len(CAUSES)),
        "first_min": np.array([scenario[status == each].min(initial=_NONE) for each in Status]),
    }


def summarise_statuses(
    inputs: StudyInput, source: ScenarioSource, totals: Totals
) -> dict[str, Any]:
    _, infeasible, not_converged = (None if k == _NONE else int(k) for k in totals["first_min"])
    first, given = None, inputs.scenarios
    if infeasible is not None:
        span = (infeasible, infeasible + 1)
        first = {"scenario": infeasible, "label": source.labels(*span)[0]}
        first["explanation"] = explain(inputs, source.rows(*span)[0])
    if isinstance(given, Drawn):
        origin = f"drawn with seed {given.seed}, sigma {given.sigma:g}"
    else:
        own = source.count == 1 and np.array_equal(given.loads[0], source.base)
        origin = "the case's own loads" if own else "from a table"
        origin += f", less {given.skipped:,} skipped as blank" * bool(given.skipped)
    return {
        "count": source.count,
        "source": origin,
        **dict(zip(NAMES, totals["status"].tolist(), strict=True)),
        "causes": {name: int(n) for name, n in zip(CAUSES, totals["causes"], strict=True) if n},
        "first_infeasible": first,
        "first_not_converged": not_converged,
        "infeasible_probes": int(totals.get("infeasible_probes", 0)),
    }


def scenario_table(
    inputs: StudyInput,
    source: ScenarioSource,
    scenario: np.ndarray,
    loads: np.ndarray,
    status: np.ndarray,
    columns: Mapping[str, np.ndarray],
) -> Callable[[], pa.Table]:
    """The builder of a chunk's rows of `scenarios`, with `columns` between status and cause."""
    labels, cause = source.labels(scenario[0], scenario[-1] + 1), np.full(len(loads), -1)
    cause[status == Status.INFEASIBLE] = causes(inputs, loads[status == Status.INFEASIBLE])
    values: dict[str, Any] = {"label": Coded(np.arange(len(labels)), labels)}
    values |= {"status": Coded(status, NAMES), **columns, "cause": Coded(cause, CAUSES)}
    return functools.partial(long_table, {"scenario": scenario}, values, True)
