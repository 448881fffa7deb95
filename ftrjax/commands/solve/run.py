"""The run of `solve` and `dispatch`: the pipeline's chunks, reduced to totals and tables."""

import functools
from typing import Any

import numpy as np

from ftrjax._jax.chunks import take
from ftrjax.grid.dispatch import overloads
from ftrjax.grid.types import Scenarios
from ftrjax.io.limits import require_memory
from ftrjax.io.studies import StudyInput
from ftrjax.results.accumulators import Market, Totals, dispatch_totals, market_totals
from ftrjax.results.results import Results
from ftrjax.results.summary import (
    describe_grid,
    describe_paths,
    summarise_dispatch,
    summarise_market,
)
from ftrjax.results.tables import Names, grid_tables, market_tables
from ftrjax.results.writer import Builders, Writer
from ftrjax.risk.pooled import excess_exposure, pooled_forecast, pooled_sums
from ftrjax.scenarios.active_sets import empty_cache, is_small
from ftrjax.scenarios.build import Model, assemble, build_model, is_case_alone
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.executors import thread_count
from ftrjax.scenarios.pipeline import Pipeline, Solved, converged
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Part, Runner
from ftrjax.scenarios.statuses import scenario_table, status_totals, summarise_statuses
from ftrjax.status import Status


def model_for(inputs: StudyInput, plan: Plan) -> Model:
    """`build_model`, but a brief run that has no paths to choose is spared the sampling pass."""
    with_paths = plan.last_stage != "dispatch"
    if _is_brief(inputs) and (inputs.paths or not with_paths):
        listed, grid = list(inputs.paths) * with_paths, inputs.grid
        model = functools.partial(
            assemble, inputs, empty_cache(grid), listed, with_paths=with_paths
        )
        # The way that lines point is data, so this trial compiles what the run will use.
        trial = Pipeline(model(np.zeros(len(grid.rating))).study, plan._replace(certify=0), True)
        found = trial(np.zeros(1, int), Scenarios(grid.load[None])).dispatch
        if found.status[0] == Status.OK:
            return model(found.flow[0])
    return build_model(inputs, with_paths=with_paths)


def _is_brief(inputs: StudyInput) -> bool:
    return is_case_alone(inputs) and is_small(inputs.grid)


def run_study(
    inputs: StudyInput, model: Model, plan: Plan, runner: Runner, writer: Writer
) -> Results:
    """All that `solve` and `dispatch` do once the model is built."""
    source, pipeline = ScenarioSource.of(inputs), Pipeline(model.study, plan, _is_brief(inputs))
    names = Names(list(inputs.player_names), list(model.path_names), plan.method)
    if runner.client is None:
        require_memory(
            thread_count() * pipeline.working_bytes,
            f"Solving {inputs.name}",
            "Use a machine with more memory, or a cluster of them with --scheduler.",
        )
    writer.run |= {"design": inputs.design, "grid": describe_grid(inputs.grid, inputs.bus_numbers)}
    if plan.last_stage != "dispatch":
        writer.run["paths"] = describe_paths(names.paths, pipeline.study.paths, inputs.bus_numbers)

    reducer = functools.partial(_reduce, inputs, source, names, plan)
    totals = runner.run(source, pipeline, reducer, pipeline.chunk, writer).totals

    summary = {"scenarios": summarise_statuses(inputs, source, totals)}
    summary["dispatch"] = summarise_dispatch(totals, int(totals["status"][Status.OK]))
    last: Builders = {}
    if plan.last_stage == "forecast":
        totals, last = _pooled_auction(source, pipeline, names, totals, runner)
    if plan.last_stage != "dispatch":
        summary["market"] = summarise_market(totals, names)
    return writer.finish(summary, last if plan.tables else {})


def _reduce(
    inputs: StudyInput,
    source: ScenarioSource,
    names: Names,
    plan: Plan,
    scenario: np.ndarray,
    rows: Scenarios,
    solved: Solved,
) -> Part:
    ok = solved.status == Status.OK
    overload = overloads(inputs.grid, solved.dispatch)
    totals = status_totals(inputs, scenario, rows, solved.status)
    totals |= dispatch_totals(solved.dispatch, ok, overload)
    totals["infeasible_probes"] = ok @ solved.infeasible_probes
    if solved.market:
        totals |= market_totals(solved.market, ok)
    elif solved.forecast:
        totals |= pooled_sums(solved.forecast, ok)
    if not plan.tables:
        return Part(totals)
    columns = {
        "cost": np.where(ok, solved.dispatch.cost, np.nan),
        "infeasible_probes": ok * solved.infeasible_probes,
    }
    if overload is not None:
        columns["overload_mw"] = np.where(ok, overload.sum(axis=1), np.nan)
    tables: dict[str, Any] = {
        "scenarios": scenario_table(inputs, source, scenario, rows, solved.status, columns)
    }
    tables |= grid_tables(scenario, ok, rows.loads, solved.dispatch, overload, inputs.bus_numbers)
    if solved.market:
        tables |= market_tables(scenario, ok, solved.market, names)
    return Part(totals, {name: build for name, build in tables.items() if name in plan.tables})


def _pooled_auction(
    source: ScenarioSource, pipeline: Pipeline, names: Names, sums: Totals, runner: Runner
) -> tuple[Totals, Builders]:
    """The one auction, which the tables number as scenario 0.

    FCP and RCP are deviations about the mean exposure, so they take a second pass.
    """
    second = runner.run(source, pipeline, functools.partial(_excess, sums), pipeline.chunk)
    forecast = take(pooled_forecast(sums, second.totals["excess"]), np.newaxis)
    market = Market(forecast, *pipeline.run_market(forecast))
    ok = (sums["status"][Status.OK] > 0) & converged(market.equilibrium)
    market = pipeline.certified(market, ok & (pipeline.plan.certify > 0))
    return market_totals(market, ok), market_tables(np.zeros(1, int), ok, market, names)


def _excess(sums: Totals, scenario: np.ndarray, rows: Scenarios, solved: Any) -> Part:
    return Part({"excess": excess_exposure(solved.forecast, solved.status == Status.OK, sums)})
