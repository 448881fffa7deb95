"""Derivatives of the whole chain, beside the slopes of its means and its finite changes.

Shapes: n scenarios, 3 states, N players, K paths. One compiled stage gives an outcome and its
derivative along one parameter, and is run again at other values of it.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa

from ftrjax._jax.compiled import compiled
from ftrjax.arrays import HostArray
from ftrjax.commands.sensitivity.total_derivatives import (
    Sample,
    difference_terms,
    tiny_step_terms,
    total_columns,
)
from ftrjax.grid.types import Scenarios
from ftrjax.io.studies import StudyInput
from ftrjax.market.types import STATES, Method
from ftrjax.results.accumulators import Market, Totals, path_prices
from ftrjax.results.codec import to_frame
from ftrjax.results.tables import Coded, Names, long_table
from ftrjax.scenarios.build import Model
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.parameters import KINDS, TINY, Parameter, directions, moved
from ftrjax.scenarios.pipeline import Pipeline, load_stage
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Part, Runner
from ftrjax.scenarios.stages import Stage
from ftrjax.scenarios.statuses import counts_by_cause, status_totals
from ftrjax.status import Status
from ftrjax.study import Outcome, Study, simulate, trusted

QUANTITIES = ("bid", "price", "award_mw", "profit")
ZERO_WHEN_OUT = np.array([False, False, True, True])  # a player who stays out has no bid or price
LARGEST_CHUNK = 256
JUMP_SAMPLE = 2048  # about so many scenarios, in evenly spaced chunks, show if a mean jumps


class _Figures(NamedTuple):
    by_bid: HostArray  # [n, 3, N, K, quantities]
    totals: HostArray  # [n, 3, K + N] each path's price, then each player's profit


class _Point(NamedTuple):
    outcome: Outcome
    value: _Figures
    slope: _Figures
    defined: _Figures  # False where a figure does not exist, or is left out


class _Points(NamedTuple):
    """A chunk, solved at several values of one parameter."""

    parameter: Parameter
    here: _Point
    there: _Point  # a step away
    sides: list[_Point]  # above and below
    close_by: list[_Point]  # a tiny step above and below, if the chunk is in the sample


def differentiate(
    study: Study, rows: Scenarios, moves: dict[str, HostArray], by: HostArray, *, method: Method
) -> _Point:
    """The figures `by` [1] along the one parameter of `moves`, and their derivatives there."""

    def figures(by: HostArray) -> tuple[_Figures, Outcome]:
        changed, more_load = moved(study, moves, by)
        outcome = simulate(changed, rows._replace(loads=rows.loads + more_load), method)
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
    parameters = [
        p._replace(width=abs(p.step) * KINDS[p.kind].width_share(source.count)) for p in parameters
    ]
    chunk = min(pipeline.chunk, LARGEST_CHUNK)
    stage = load_stage(compiled(differentiate, method=plan.method), pipeline.study, chunk)
    stride = max(source.count * chunk // JUMP_SAMPLE, 1)
    kernel = functools.partial(_points, stage, pipeline.study, parameters, stride)
    reducer = functools.partial(_reduce, inputs, pipeline, names, per_scenario)
    totals, kept = runner.run(source, kernel, reducer, chunk)

    axes = _axes(names) | {"parameter": [p.name for p in parameters]}
    seen = (totals["bidding"][..., None, None] > 0) & (totals["by_bid_n"] > 0)
    means = to_frame(long_table(axes, _means(totals, "by_bid", parameters), seen))
    ranking = _ranking(totals, names, parameters)
    jumps = pd.concat(
        [x.loc[x.mean_shape == "jump", ["parameter", "quantity"]] for x in (ranking, means)]
    )
    states = slice(len(names.states))
    summary = {
        "count": source.count,
        "status": {status.name.lower(): totals["status"][status] for status in Status},
        "causes": counts_by_cause(totals),
        "states": names.states,
        "any_bids": bool(totals["bidding"].any()),
        **{key: totals[key][states] for key in ("used", "unchecked")},
        "jumps": jumps.drop_duplicates().to_dict("records"),
    }
    table = means
    if per_scenario:
        table = to_frame(pa.concat_tables([part for tables in kept for part in tables]))
        table = table.sort_values("scenario", kind="stable", ignore_index=True)
    return {"sensitivity": table, "ranking": ranking}, summary


def _points(
    stage: Stage,
    study: Study,
    parameters: Sequence[Parameter],
    stride: int,
    scenario: HostArray,
    rows: Scenarios,
) -> Iterator[_Points]:
    """One parameter after another, so that only its points are in memory."""
    for parameter in parameters:
        moves, sides = directions([parameter], study), parameter.sides()
        tiny = [TINY * by for by in sides] if np.any(scenario % stride == 0) else []
        changes = (0.0, parameter.step, *sides, *tiny)
        at = {by: stage(rows, moves, np.array([by], float)) for by in set(changes)}
        here, there, *others = (at[by] for by in changes)
        yield _Points(parameter, here, there, others[:2], others[2:])


def _reduce(
    inputs: StudyInput,
    pipeline: Pipeline,
    names: Names,
    keep: bool,
    scenario: HostArray,
    rows: Scenarios,
    points: Any,
) -> Part:
    by_parameter: list[Totals] = []
    tables = []
    for parameter, here, there, sides, close_by in points:
        if not by_parameter:
            used, counts = _in_the_means(pipeline, scenario, here.outcome)
            counts |= status_totals(inputs, scenario, rows, here.outcome.status)
            is_refuted = np.asarray(trusted(here.outcome, pipeline.plan.method)) & ~used
        jumped = (here.outcome.piece != there.outcome.piece) | (there.outcome.status != 0)[:, None]
        totals: Totals = {}
        for k, name in enumerate(_Figures._fields):
            per_state = (..., *[None] * (here.value[k].ndim - 2))
            exists = here.defined[k] & used[per_state]
            paired, slope = exists & there.defined[k], np.where(exists, here.slope[k], 0.0)
            change = np.where(paired, there.value[k] - here.value[k], np.nan)
            terms = {"n": exists, "slope": slope, "square": slope**2, "paired": paired}
            terms |= {"change": np.nan_to_num(change), "jumped": exists & jumped[per_state]}
            kept = ~is_refuted[per_state]
            terms |= difference_terms(*(_sample(point, k, kept) for point in (here, *sides)))
            if close_by:
                terms |= tiny_step_terms(*(_sample(point, k, kept) for point in (here, *close_by)))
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


def _sample(point: _Point, figure: int, kept: HostArray) -> Sample:
    exists = point.defined[figure] & kept
    return Sample(np.where(exists, point.value[figure], 0.0), exists.astype(np.int8))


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
        "used": used.sum(axis=0),
        "unchecked": (used & ~market.checked.all(axis=2)).sum(axis=0),
        "bidding": (used[..., None, None] & market.active).sum(axis=0),
    }


def _axes(names: Names) -> dict[str, Any]:
    return {"state": STATES, "player": names.players, "path": names.paths, "quantity": QUANTITIES}


def _means(totals: Totals, name: str, parameters: Sequence[Parameter]) -> dict[str, Any]:
    sums = {key.removeprefix(f"{name}_"): x for key, x in totals.items() if key.startswith(name)}
    n, total = sums["n"], sums["slope"]
    with np.errstate(divide="ignore", invalid="ignore"):
        scatter = np.maximum(sums["square"] - total**2 / n, 0.0)
        return {
            "derivative": total / n,
            "standard_error": np.where(n > 1, np.sqrt(scatter / (n - 1) / n), np.nan),
            "step": np.array([p.step for p in parameters]),
            "step_change": sums["change"] / sums["paired"],
            "jumped": sums["jumped"] / n,
            "scenarios": n,
        } | total_columns(sums, *np.transpose([p.sides() for p in parameters]))


def _ranking(totals: Totals, names: Names, parameters: Sequence[Parameter]) -> pd.DataFrame:
    """Largest first: by the total derivative times the step, or where it has none by the change."""
    is_player = np.arange(len(names.paths) + len(names.players)) >= len(names.paths)
    subjects, codes = np.unique([*names.paths, *names.players], return_inverse=True)
    columns = {
        "quantity": Coded(is_player[:, None] * 1, ("price", "profit")),
        "subject": Coded(codes[:, None], subjects.tolist()),
    }
    table = long_table(
        {
            "state": STATES,
            "place": np.arange(len(is_player)),
            "parameter": [p.name for p in parameters],
        },
        columns | _means(totals, "totals", parameters),
        totals["totals_n"] > 0,
    )
    frame = to_frame(table.select(["state", *columns, "parameter", *table.column_names[5:]]))
    size = (frame.total_derivative * frame.step).fillna(frame.step_change).abs()
    return frame.iloc[np.argsort(-size.to_numpy(), kind="stable")].reset_index(drop=True)
