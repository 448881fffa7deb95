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
from ftrjax.results.tables import MISSING, Coded, long_table
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.infeasibility import CAUSES, causes, explain
from ftrjax.status import Status

NAMES = [status.name.lower() for status in Status]

# Stands for the first scenario of a status that none has, so that a minimum ignores it.
_NO_SCENARIO = np.iinfo(np.int64).max


def status_totals(
    inputs: StudyInput, scenario: np.ndarray, rows: Scenarios, status: np.ndarray
) -> Totals:
    """A chunk's counts by status and by cause of infeasibility, and the first of each status."""
    cause = causes(inputs, take(rows, status == Status.INFEASIBLE))
    first = [scenario[status == each].min(initial=_NO_SCENARIO) for each in Status]
    return {
        "status": np.bincount(status, minlength=len(Status)),
        "causes": np.bincount(cause, minlength=len(CAUSES)),
        "first_min": np.array(first),
    }


def counts_by_cause(totals: Totals) -> dict[str, int]:
    """How many scenarios are infeasible for each cause that occurs."""
    counts = zip(CAUSES, totals["causes"], strict=True)
    return {cause: int(count) for cause, count in counts if count}


def summarise_statuses(
    inputs: StudyInput, source: ScenarioSource, totals: Totals
) -> dict[str, Any]:
    """The record of the scenarios that run.json keeps."""
    counts_by_status = dict(zip(NAMES, totals["status"].tolist(), strict=True))
    return {
        "count": source.count,
        "source": _describe_origin(inputs),
        **counts_by_status,
        "causes": counts_by_cause(totals),
        "first_infeasible": _describe_first_infeasible(inputs, source, totals),
        "first_not_converged": _first_scenario(totals, Status.NOT_CONVERGED),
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
    labels = source.labels(scenario[0], scenario[-1] + 1)
    is_infeasible = status == Status.INFEASIBLE
    cause = np.full(len(status), MISSING)
    cause[is_infeasible] = causes(inputs, take(rows, is_infeasible))
    values = {
        "label": Coded(codes=np.arange(len(labels)), names=labels),
        "status": Coded(codes=status, names=NAMES),
        **columns,
        "cause": Coded(codes=cause, names=CAUSES),
    }
    return functools.partial(long_table, axes={"scenario": scenario}, values=values, keep=True)


def _first_scenario(totals: Totals, status: Status) -> int | None:
    first = totals["first_min"][status]
    return None if first == _NO_SCENARIO else int(first)


def _describe_first_infeasible(
    inputs: StudyInput, source: ScenarioSource, totals: Totals
) -> dict[str, Any] | None:
    first = _first_scenario(totals, Status.INFEASIBLE)
    if first is None:
        return None
    (label,) = source.labels(first, first + 1)
    explanation = explain(inputs, source.rows(first, first + 1))
    return {"scenario": first, "label": label, "explanation": explanation}


def _describe_origin(inputs: StudyInput) -> str:
    """Where the scenarios' loads come from, and what else varies."""
    given = inputs.scenarios
    if isinstance(given, Drawn):
        origin = f"drawn with seed {given.seed}, sigma {given.sigma:g}"
    else:
        has_table = "loads" in inputs.hashes
        differs_from_case = has_table and not np.array_equal(given.loads, inputs.grid.load[None])
        origin = "from a table" if differs_from_case else "the case's own loads"
        if given.skipped:
            origin += f", less {given.skipped:,} skipped as blank"
    if inputs.variation.varies:
        origin += f"; varying {', '.join(inputs.variation.varies)}"
    return origin
