"""The run of `solve` and `dispatch`: the pipeline's chunks, reduced to totals and tables."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftrjax._jax.chunks import take
from ftrjax.grid.types import Scenarios
from ftrjax.io.limits import require_memory
from ftrjax.io.studies import StudyInput
from ftrjax.results.accumulators import Totals, market_totals
from ftrjax.results.congestion import DispatchRecorder
from ftrjax.results.results import Results
from ftrjax.results.summary import describe_grid, describe_paths, summarise_market
from ftrjax.results.tables import Names, market_tables
from ftrjax.results.writer import Builders, Writer
from ftrjax.risk.pooled import excess_exposure, pooled_forecast, pooled_sums
from ftrjax.scenarios.active_sets import empty_cache, is_small
from ftrjax.scenarios.build import Model, assemble, build_model, is_case_alone
from ftrjax.scenarios.dispatch_limits import dispatch_model, needs_working_set
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.executors import thread_count
from ftrjax.scenarios.pipeline import Pipeline, Solved, converged
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Part, Runner
from ftrjax.scenarios.statuses import scenario_table, status_totals, summarise_statuses
from ftrjax.status import Status


def model_for(inputs: StudyInput, plan: Plan) -> Model:
    """`build_model`, but a single scenario with no paths to choose is spared the sampling pass."""
    with_paths = plan.last_stage != "dispatch"
    must_choose_paths = with_paths and not inputs.paths
    if _is_single_scenario(inputs) and not (must_choose_paths or needs_working_set(inputs)):
        model = _model_without_sampling(inputs, plan, with_paths)
        if model is not None:
            return model
    return build_model(inputs, with_paths=with_paths)


def _is_single_scenario(inputs: StudyInput) -> bool:
    """Whether the run is one small scenario, so that compiling takes nearly all of its time."""
    return is_case_alone(inputs) and is_small(inputs.grid)


def _model_without_sampling(inputs: StudyInput, plan: Plan, with_paths: bool) -> Model | None:
    """A model whose lines point as they flow in the case itself. None if that cannot be served."""
    grid = inputs.grid
    model = dispatch_model(inputs)
    cache = empty_cache(grid)
    listed = list(inputs.paths) if with_paths else []

    # The way that lines point is data, so this trial compiles just the code that the run will use.
    unoriented = assemble(inputs, model, cache, listed, np.zeros(len(grid.rating)), with_paths)
    trial = Pipeline(unoriented.study, plan._replace(certify=0), single_scenario=True)
    dispatch = trial(np.zeros(1, int), Scenarios(grid.load[None])).dispatch
    if dispatch.status[0] != Status.OK:
        return None
    return assemble(inputs, model, cache, listed, dispatch.flow[0], with_paths)


def run_study(
    inputs: StudyInput, model: Model, plan: Plan, runner: Runner, writer: Writer
) -> Results:
    """All that `solve` and `dispatch` do once the model is built."""
    source = ScenarioSource.of(inputs)
    pipeline = Pipeline(model.study, plan, single_scenario=_is_single_scenario(inputs))
    names = Names(
        players=list(inputs.player_names), paths=list(model.path_names), method=plan.method
    )
    has_auction = plan.last_stage != "dispatch"
    is_pooled = plan.last_stage == "forecast"
    if runner.client is None:  # a cluster's workers have memory of their own
        require_memory(
            thread_count() * pipeline.working_bytes,
            f"Solving {inputs.name}",
            "Use a machine with more memory, or a cluster of them with --scheduler.",
        )

    writer.run["design"] = inputs.design
    writer.run["grid"] = describe_grid(inputs.grid, inputs.bus_numbers)
    if has_auction:
        writer.run["paths"] = describe_paths(names.paths, pipeline.study.paths, inputs.bus_numbers)

    recorder = DispatchRecorder(inputs, model.states)
    reducer = _Reducer(
        inputs=inputs, source=source, recorder=recorder, names=names, tables=plan.tables
    )
    totals = runner.run(source, pipeline, reducer, pipeline.chunk, writer).totals
    summary = {
        "scenarios": summarise_statuses(inputs, source, totals),
        "dispatch": recorder.summary(totals),
    }

    pooled_tables: Builders = {}
    if is_pooled:
        totals, pooled_tables = _pooled_auction(source, pipeline, names, totals, runner)
    if has_auction:
        summary["market"] = summarise_market(totals, names)
    return writer.finish(summary, pooled_tables if plan.tables else {})


@dataclass(frozen=True, eq=False)
class _Reducer:
    """Turns a solved chunk into its totals, and into the rows of the `tables` that are wanted."""

    inputs: StudyInput
    source: ScenarioSource
    recorder: DispatchRecorder
    names: Names
    tables: tuple[str, ...]

    def __call__(self, scenario: np.ndarray, rows: Scenarios, solved: Solved) -> Part:
        ok = solved.status == Status.OK
        totals = status_totals(self.inputs, scenario, rows, solved.status)
        totals |= self.recorder.totals(solved.dispatched)
        totals["infeasible_probes"] = ok @ solved.infeasible_probes
        if solved.market is not None:
            totals |= market_totals(solved.market, ok)
        elif solved.forecast is not None:
            totals |= pooled_sums(solved.forecast, ok)
        if not self.tables:
            return Part(totals)

        builders = self._builders(scenario, rows, solved)
        wanted = {name: build for name, build in builders.items() if name in self.tables}
        return Part(totals, tables=wanted)

    def _builders(self, scenario: np.ndarray, rows: Scenarios, solved: Solved) -> dict[str, Any]:
        """By name, a function that builds the chunk's rows of each table."""
        inputs = self.inputs
        ok = solved.status == Status.OK
        columns = {
            "cost": np.where(ok, solved.dispatch.cost, np.nan),
            "infeasible_probes": ok * solved.infeasible_probes,
        }
        overload = self.recorder.total_overload(solved.dispatched)
        if overload is not None:
            columns["overload_mw"] = np.where(ok, overload, np.nan)

        builders: dict[str, Any] = {
            "scenarios": scenario_table(inputs, self.source, scenario, rows, solved.status, columns)
        }
        builders |= self.recorder.tables(scenario, rows, solved.dispatched)
        if solved.market is not None:
            builders |= market_tables(scenario, ok, solved.market, self.names)
        return builders


def _pooled_auction(
    source: ScenarioSource, pipeline: Pipeline, names: Names, sums: Totals, runner: Runner
) -> tuple[Totals, Builders]:
    """The totals and tables of the one auction, which the tables number as scenario 0.

    FCP and RCP are deviations about the mean exposure, so they take a second pass.
    """
    second_pass = runner.run(source, pipeline, functools.partial(_excess, sums), pipeline.chunk)
    forecast = pooled_forecast(sums, second_pass.totals["excess"])
    market = pipeline.auction(take(forecast, np.newaxis))

    any_served = sums["status"][Status.OK] > 0
    ok = any_served & converged(market.equilibrium)
    market = pipeline.certified(market, chosen=ok & (pipeline.plan.certify > 0))
    return market_totals(market, ok), market_tables(np.zeros(1, int), ok, market, names)


def _excess(sums: Totals, scenario: np.ndarray, rows: Scenarios, solved: Solved) -> Part:
    """The reducer of the second pass: the chunk's exposures above their mean."""
    assert solved.forecast is not None
    return Part({"excess": excess_exposure(solved.forecast, solved.status == Status.OK, sums)})
