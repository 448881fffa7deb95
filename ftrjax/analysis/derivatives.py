"""Derivatives of the whole chain, beside finite changes on the same scenarios.

Shapes: n scenarios, 3 states, N players, K paths. One compiled stage gives an outcome and its
derivative along one parameter, and is run again a step away.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa

from ftrjax.analysis.parameters import Parameter, directions, moved
from ftrjax.analysis.pipeline import Pipeline, load_stage
from ftrjax.analysis.plan import Plan
from ftrjax.arrays import HostArray
from ftrjax.io.studies import StudyInput
from ftrjax.market.types import STATES, Method
from ftrjax.model.build import Model
from ftrjax.model.scenarios import ScenarioSource
from ftrjax.results.accumulators import Market, Totals, path_prices
from ftrjax.results.codec import to_frame
from ftrjax.results.tables import Coded, Names, long_table
from ftrjax.runtime.compiled import compiled
from ftrjax.runtime.runner import Part, Runner
from ftrjax.runtime.stages import Stage
from ftrjax.status import Status
from ftrjax.study import Outcome, Study, simulate, trusted

QUANTITIES = ("bid", "price", "award_mw", "profit")
ZERO_WHEN_OUT = np.array([False, False, True, True])  # a player who stays out has no bid or price
LARGEST_CHUNK = 256


class _Figures(NamedTuple):
    by_bid: HostArray  # [n, 3, N, K, quantities]
    totals: HostArray  # [n, 3, K + N] each path's price, then each player's profit


class _Point(NamedTuple):
    outcome: Outcome
    value: _Figures
    slope: _Figures
    defined: _Figures  # False where a figure does not exist, or is left out


def differentiate(
    study: Study, loads: HostArray, moves: dict[str, HostArray], by: HostArray, *, method: Method
) -> _Point:
    """The figures `by` [1] along the one parameter of `moves`, and their derivatives there."""

    def figures(by: HostArray) -> tuple[_Figures, Outcome]:
        changed, more_load = moved(study, moves, by)
        outcome = simulate(changed, loads + more_load, method)
        market = outcome.equilibrium
        by_bid = jnp.stack([getattr(market, name) for name in QUANTITIES], axis=-1)
        totals = jnp.concatenate([path_prices(market).price, market.profit.sum(axis=-1)], axis=-1)
        return _Figures(by_bid, totals), outcome

    value, slope, outcome = jax.jvp(figures, (by,), (jnp.ones(1),), has_aux=True)
    market, used = outcome.equilibrium, trusted(outcome, method)[..., None]
    by_bid = used[..., None, None] & (market.active[..., None] | ZERO_WHEN_OUT)
    totals = jnp.concatenate([path_prices(market).sold, jnp.ones_like(market.checked)], axis=-1)
    return _Point(outcome, value, slope, _Figures(by_bid, used & totals))


def measure_derivatives(
    inputs: StudyInput,
    model: Model,
    plan: Plan,
    parameters: Sequence[Parameter],
    per_scenario: bool,
    runner: Runner,
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables `sensitivity` and `ranking`, and the counts of scenarios used and left out."""
    names = Names(list(inputs.player_names), list(model.path_names), plan.method)
    source, pipeline = ScenarioSource.of(inputs), Pipeline(model.study, plan)
    chunk = min(pipeline.chunk, LARGEST_CHUNK)
    stage = load_stage(compiled(differentiate, method=plan.method), pipeline.study, chunk)
    kernel = functools.partial(_pairs, stage, pipeline.study, parameters)
    reducer = functools.partial(_reduce, pipeline, names, per_scenario)
    totals, kept = runner.run(source, kernel, reducer, chunk)
    rows = [table for tables in kept for table in tables]

    axes = _axes(names) | {"parameter": [p.name for p in parameters]}
    steps = np.array([p.step for p in parameters])
    if not per_scenario:
        seen = totals["bidding"][..., None, None] > 0
        rows = [long_table(axes, _means(totals, "by_bid", steps), seen & (totals["by_bid_n"] > 0))]
    states = slice(len(names.states))
    summary = {
        "count": source.count,
        "status": {status.name.lower(): totals["status"][status] for status in Status},
        "states": names.states,
        "any_bids": bool(totals["bidding"].any()),
        **{key: totals[key][states] for key in ("used", "unchecked")},
    }
    table = to_frame(pa.concat_tables(rows))
    if per_scenario:
        table = table.sort_values("scenario", kind="stable", ignore_index=True)
    return {"sensitivity": table, "ranking": _ranking(totals, names, axes, steps)}, summary


def _pairs(
    stage: Stage,
    study: Study,
    parameters: Sequence[Parameter],
    scenario: HostArray,
    loads: HostArray,
) -> Iterator[tuple[Parameter, _Point, _Point]]:
    """For one parameter after another, the figures at its value and a step away."""
    for parameter in parameters:
        moves = directions([parameter], study)
        here, there = (stage(loads, moves, np.array([by])) for by in (0.0, parameter.step))
        yield parameter, here, there


def _reduce(
    pipeline: Pipeline, names: Names, keep: bool, scenario: HostArray, loads: HostArray, pairs: Any
) -> Part:
    by_parameter: list[Totals] = []
    tables = []
    for parameter, here, there in pairs:
        if not by_parameter:
            used, counts = _in_the_means(pipeline, scenario, here.outcome)
        jumped = (here.outcome.piece != there.outcome.piece) | (there.outcome.status != 0)[:, None]
        totals: Totals = {}
        for k, name in enumerate(_Figures._fields):
            per_state = (..., *[None] * (here.value[k].ndim - 2))
            exists = here.defined[k] & used[per_state]
            paired, slope = exists & there.defined[k], np.where(exists, here.slope[k], 0.0)
            change = np.where(paired, there.value[k] - here.value[k], np.nan)
            terms = {"n": exists, "slope": slope, "square": slope**2, "paired": paired}
            terms |= {"change": np.nan_to_num(change), "jumped": exists & jumped[per_state]}
            totals |= {f"{name}_{key}": x.sum(axis=0) for key, x in terms.items()}
            if keep and name == "by_bid":
                columns = {
                    "parameter": Coded(np.zeros((), int), [parameter.name]),
                    "derivative": slope,
                    "step": parameter.step,
                    "step_change": change,
                    "jumped": jumped[per_state],
                }
                bidding = exists & here.outcome.equilibrium.active[..., None]
                tables.append(long_table({"scenario": scenario} | _axes(names), columns, bidding))
        by_parameter.append(totals)
    stacked = {key: np.stack([each[key] for each in by_parameter], -1) for key in by_parameter[0]}
    return Part(counts | stacked, kept=tables)


def _in_the_means(
    pipeline: Pipeline, scenario: HostArray, outcome: Outcome
) -> tuple[HostArray, Totals]:
    """Which scenarios and states [n, 3] enter the means, and the counts of them.

    Where the exact check of a network auction finds better bids, ours were no equilibrium.
    """
    market, used = outcome.equilibrium, np.asarray(trusted(outcome, pipeline.plan.method))
    if pipeline.plan.method == "nash":
        whole = Market(outcome.forecast, market, path_prices(market))
        exact = pipeline.certified(
            whole, used.any(axis=1) & pipeline.plan.is_checked(scenario)
        ).equilibrium
        used = used & np.all(exact.bid == market.bid, axis=(2, 3))
        used = used & ~np.any(exact.checked & ~exact.certified, axis=2)
        market = exact
    return used, {
        "status": np.bincount(outcome.status, minlength=len(Status)),
        "used": used.sum(axis=0),
        "unchecked": (used & ~market.checked.all(axis=2)).sum(axis=0),
        "bidding": (used[..., None, None] & market.active).sum(axis=0),
    }


def _axes(names: Names) -> dict[str, Any]:
    return {"state": STATES, "player": names.players, "path": names.paths, "quantity": QUANTITIES}


def _means(totals: Totals, name: str, steps: HostArray) -> dict[str, HostArray]:
    n, paired, total = (totals[f"{name}_{key}"] for key in ("n", "paired", "slope"))
    with np.errstate(divide="ignore", invalid="ignore"):
        scatter = np.maximum(totals[f"{name}_square"] - total**2 / n, 0.0)
        return {
            "derivative": total / n,
            "standard_error": np.where(n > 1, np.sqrt(scatter / (n - 1) / n), np.nan),
            "step": steps,
            "step_change": totals[f"{name}_change"] / paired,
            "jumped": totals[f"{name}_jumped"] / n,
            "scenarios": n,
        }


def _ranking(totals: Totals, names: Names, axes: dict[str, Any], steps: HostArray) -> pd.DataFrame:
    """Largest first, by the larger of the finite change and the one the derivative foretells."""
    is_player = np.arange(len(names.paths) + len(names.players)) >= len(names.paths)
    subjects, codes = np.unique([*names.paths, *names.players], return_inverse=True)
    columns = {
        "quantity": Coded(is_player[:, None] * 1, ("price", "profit")),
        "subject": Coded(codes[:, None], subjects.tolist()),
    }
    table = long_table(
        {"state": STATES, "place": np.arange(len(is_player)), "parameter": axes["parameter"]},
        columns | _means(totals, "totals", steps),
        totals["totals_n"] > 0,
    )
    frame = to_frame(table.select(["state", *columns, "parameter", *table.column_names[5:]]))
    size = np.fmax((frame.derivative * frame.step).abs(), frame.step_change.abs())
    return frame.iloc[np.argsort(-size.to_numpy(), kind="stable")].reset_index(drop=True)
