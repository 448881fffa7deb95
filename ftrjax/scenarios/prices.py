"""The stream of a study's prices: its scenarios dispatched, a chunk at a time.

Every command that values rights on a grid reads it. Shapes: S scenarios of a chunk, B buses,
N players.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.types import Scenarios
from ftrjax.io.names import counted, quoted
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
    """Some scenarios. The figures of one that is not solved mean nothing."""

    scenario: np.ndarray  # [S] their numbers
    status: np.ndarray  # [S]
    loads: np.ndarray  # [S, B] MW
    lmp: np.ndarray  # [S, B] $/MWh
    congestion: Congestion
    charge: np.ndarray  # [S, N] $/h on each player's units, loads and deliveries
    outages: np.ndarray | None  # [S, k] the lines that are out, padded with -1

    @property
    def is_solved(self) -> np.ndarray:
        return self.status == Status.OK


# It must be picklable to run on a cluster.
PriceReducer = Callable[[PricedChunk], Part]


@dataclass(frozen=True)
class _Chosen:
    """The runner's source of some of a study's scenarios."""

    source: ScenarioSource
    numbers: np.ndarray | None  # None for all

    @property
    def count(self) -> int:
        return self.source.count if self.numbers is None else len(self.numbers)

    def numbers_at(self, places: np.ndarray) -> np.ndarray:
        return places if self.numbers is None else self.numbers[places]

    def rows(self, start: int, stop: int) -> Scenarios:
        return self.source.at(self.numbers_at(np.arange(start, stop)))


class PriceStream:
    """All of a study's scenarios, or those with the numbers `chosen`.

    `describes_dispatch` asks for the dispatch's means, which soft or secure ones always get.
    """

    def __init__(
        self, inputs: StudyInput, chosen: np.ndarray | None = None, describes_dispatch: bool = False
    ) -> None:
        self.inputs = inputs
        self.source = ScenarioSource.of(inputs)
        self._chosen = _Chosen(self.source, chosen)
        _require_deliveries(inputs, self.source, chosen)
        self.model = build_model(inputs, with_paths=False)
        self.pipeline = Pipeline(self.model.study, Plan("dispatch"))
        is_plain = inputs.grid.overload_price is None and inputs.dispatch_security.is_empty
        self.recorder = None
        if describes_dispatch or not is_plain:
            self.recorder = DispatchRecorder(inputs, self.model.states)

    @property
    def count(self) -> int:
        return self._chosen.count

    def first_chunk(self) -> PricedChunk:
        places = np.arange(min(self.pipeline.chunk, self.count))
        rows = self._chosen.rows(0, len(places))
        scenario = self._chosen.numbers_at(places)
        return _priced(self.inputs, scenario, rows, self.pipeline(places, rows))

    def run(self, reducer: PriceReducer, runner: Runner, most: int | None = None) -> Reduced:
        """One pass over the scenarios, in chunks of at `most` that many."""
        chunk = min(self.pipeline.chunk, most or self.pipeline.chunk)
        reduce = functools.partial(_reduce, self.inputs, self._chosen, self.recorder, reducer)
        return runner.run(self._chosen, self.pipeline, reduce, chunk)

    def summary(self, totals: Totals) -> dict[str, Any]:
        """What became of the `scenarios` of a pass, and the means of their `dispatch` if kept."""
        statuses = summarise_statuses(self.inputs, self.source, totals) | {"count": self.count}
        if self.recorder is None:
            return {"scenarios": statuses}
        return {"scenarios": statuses, "dispatch": self.recorder.summary(totals)}


def _require_deliveries(
    inputs: StudyInput, source: ScenarioSource, chosen: np.ndarray | None
) -> None:
    """Refuse a table of deliveries that lacks a scenario, since its charge would be unknown."""
    if inputs.deliveries is None:
        return
    deliveries = inputs.deliveries if chosen is None else inputs.deliveries.in_hours(chosen)
    delivery, place = np.nonzero(np.isnan(deliveries.mw))
    if len(place):
        scenario = int(place[0] if chosen is None else chosen[place[0]])
        (label,) = source.labels(scenario, scenario + 1)
        player = quoted(inputs.player_names[deliveries.player[delivery[0]]])
        raise InputError(
            f"{inputs.name}: a delivery of {player} has no MW in"
            f" {counted(len(set(place)), 'scenario')}, the first being {quoted(label or scenario)}."
            " Fill them in, with 0 where nothing flows."
        )


def _priced(
    inputs: StudyInput, scenario: np.ndarray, rows: Scenarios, solved: Solved
) -> PricedChunk:
    lmp = np.asarray(solved.dispatch.lmp)
    congested = congestion(inputs.grid, rows, solved.dispatch)
    charge = congested.of_players(inputs.ownership, inputs.served)
    if inputs.deliveries is not None:
        deliveries = inputs.deliveries.in_hours(scenario)
        charge += deliveries.charges(deliveries.paths.points.prices(lmp), len(inputs.players)).T
    return PricedChunk(
        scenario=scenario,
        status=solved.status,
        loads=np.asarray(rows.loads),
        lmp=lmp,
        congestion=congested,
        charge=charge,
        outages=None if rows.outages is None else np.asarray(rows.outages),
    )


def _reduce(
    inputs: StudyInput,
    chosen: _Chosen,
    recorder: DispatchRecorder | None,
    reducer: PriceReducer,
    places: np.ndarray,
    rows: Scenarios,
    solved: Solved,
) -> Part:
    scenario = chosen.numbers_at(places)
    chunk = _priced(inputs, scenario, rows, solved)
    part = reducer(chunk)
    totals = part.totals | status_totals(inputs, scenario, rows, solved.status)
    if recorder is not None:
        totals |= recorder.totals(solved.dispatched)
    return part._replace(totals=totals)
