"""The stream of a study's prices: its scenarios dispatched, a chunk at a time.

Every command that values rights on a grid reads it. Shapes: S scenarios of a chunk, B buses.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ftrjax.grid.types import Scenarios
from ftrjax.io.studies import StudyInput
from ftrjax.results.accumulators import Totals
from ftrjax.results.congestion import DispatchRecorder
from ftrjax.rights.charges import Congestion, congestion
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.pipeline import Pipeline, Solved
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Part, Reduced, Runner
from ftrjax.scenarios.statuses import status_totals, summarise_statuses
from ftrjax.status import Status


class PricedChunk(NamedTuple):
    """Some consecutive scenarios. The figures of one that is not solved mean nothing."""

    scenario: np.ndarray  # [S] their numbers
    status: np.ndarray  # [S]
    loads: np.ndarray  # [S, B] MW
    lmp: np.ndarray  # [S, B] $/MWh
    congestion: Congestion

    @property
    def is_solved(self) -> np.ndarray:
        return self.status == Status.OK


# It must be picklable to run on a cluster.
PriceReducer = Callable[[PricedChunk], Part]


class PriceStream:
    """`describes_dispatch` asks for the dispatch's means, which soft or secure ones always get."""

    def __init__(self, inputs: StudyInput, describes_dispatch: bool = False) -> None:
        self.inputs = inputs
        self.source = ScenarioSource.of(inputs)
        self.model = build_model(inputs, with_paths=False)
        self.pipeline = Pipeline(self.model.study, Plan("dispatch"))
        is_plain = inputs.grid.overload_price is None and inputs.dispatch_security.is_empty
        self.recorder = None
        if describes_dispatch or not is_plain:
            self.recorder = DispatchRecorder(inputs, self.model.states)

    def first_chunk(self) -> PricedChunk:
        scenario = np.arange(min(self.pipeline.chunk, self.source.count))
        rows = self.source.rows(0, len(scenario))
        return _priced(self.inputs, scenario, rows, self.pipeline(scenario, rows))

    def run(self, reducer: PriceReducer, runner: Runner, most: int | None = None) -> Reduced:
        """One pass over the scenarios, in chunks of at `most` that many."""
        chunk = min(self.pipeline.chunk, most or self.pipeline.chunk)
        reduce = functools.partial(_reduce, self.inputs, self.recorder, reducer)
        return runner.run(self.source, self.pipeline, reduce, chunk)

    def summary(self, totals: Totals) -> dict[str, Any]:
        """What became of the `scenarios` of a pass, and the means of their `dispatch` if kept."""
        statuses = summarise_statuses(self.inputs, self.source, totals)
        if self.recorder is None:
            return {"scenarios": statuses}
        return {"scenarios": statuses, "dispatch": self.recorder.summary(totals)}


def _priced(
    inputs: StudyInput, scenario: np.ndarray, rows: Scenarios, solved: Solved
) -> PricedChunk:
    return PricedChunk(
        scenario=scenario,
        status=solved.status,
        loads=np.asarray(rows.loads),
        lmp=np.asarray(solved.dispatch.lmp),
        congestion=congestion(inputs.grid, rows, solved.dispatch),
    )


def _reduce(
    inputs: StudyInput,
    recorder: DispatchRecorder | None,
    reducer: PriceReducer,
    scenario: np.ndarray,
    rows: Scenarios,
    solved: Solved,
) -> Part:
    chunk = _priced(inputs, scenario, rows, solved)
    part = reducer(chunk)
    totals = part.totals | status_totals(inputs, scenario, rows, solved.status)
    if recorder is not None:
        totals |= recorder.totals(solved.dispatched)
    return part._replace(totals=totals)
