"""Run `sensitivity` over the scenarios, and turn the sums into its tables and its summary.

Each figure gets three measures of its response to a parameter: the mean of the scenarios' exact
derivatives, the mean change over a finite step, and the slope of the mean with its jumps.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ftrjax._jax.compiled import compiled
from ftrjax.commands.sensitivity.evaluation import StencilKernel, differentiate
from ftrjax.commands.sensitivity.reducer import StencilReducer, bid_axes, sums_of
from ftrjax.commands.sensitivity.total_derivatives import standard_error, total_derivative_columns
from ftrjax.io.studies import StudyInput
from ftrjax.market.types import STATES
from ftrjax.reporting.slopes import surest_first, with_noise_marked
from ftrjax.results.accumulators import Totals
from ftrjax.results.codec import to_frame
from ftrjax.results.tables import Coded, Names, long_table
from ftrjax.scenarios.build import Model
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.parameters import Parameter
from ftrjax.scenarios.pipeline import Pipeline, load_stage
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Runner
from ftrjax.scenarios.statuses import counts_by_cause
from ftrjax.status import Status

# A stencil holds a chunk's outcomes and their derivatives six times over.
LARGEST_CHUNK = 256
# About so many scenarios, in evenly spaced chunks, are solved again to see whether a mean jumps.
JUMP_SAMPLE = 2048


def measure_derivatives(
    inputs: StudyInput,
    model: Model,
    plan: Plan,
    parameters: Sequence[Parameter],
    per_scenario: bool,
    runner: Runner,
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables `sensitivity` and `ranking`, and the summary of the run."""
    names = Names(
        players=list(inputs.player_names), paths=list(model.path_names), method=plan.method
    )
    source = ScenarioSource.of(inputs)
    pipeline = Pipeline(model.study, plan)
    chunk = min(pipeline.chunk, LARGEST_CHUNK)
    kernel = StencilKernel(
        stage=load_stage(compiled(differentiate, method=plan.method), pipeline.study, chunk),
        study=pipeline.study,
        parameters=parameters,
        jump_stride=max(source.count * chunk // JUMP_SAMPLE, 1),
    )
    reducer = StencilReducer(
        inputs=inputs, pipeline=pipeline, names=names, per_scenario=per_scenario
    )
    reduced = runner.run(source, kernel, reducer, chunk)

    means = _means_by_bid(reduced.totals, names, parameters)
    ranking = _ranking(reduced.totals, names, parameters)
    tables = {
        "sensitivity": _by_scenario(reduced.kept) if per_scenario else means,
        "ranking": ranking,
    }
    summary = _summarise_counts(reduced.totals, names, source.count)
    return tables, summary | {"jumps": _jumps([ranking, means])}


def _means_by_bid(totals: Totals, names: Names, parameters: Sequence[Parameter]) -> pd.DataFrame:
    """A row for each quantity and parameter, wherever a player has bid in some scenario."""
    sums = sums_of(totals, "by_bid")
    axes = bid_axes(names) | {"parameter": [parameter.name for parameter in parameters]}
    has_bid = totals["bidding"][..., None, None] > 0
    table = long_table(axes, _mean_columns(sums, parameters), keep=has_bid & (sums["count"] > 0))
    return with_noise_marked(to_frame(table))


def _by_scenario(tables_by_chunk: list[list[pa.Table]]) -> pd.DataFrame:
    """Each chunk has a table for each parameter, so the rows must be put in order of scenario."""
    table = pa.concat_tables(itertools.chain.from_iterable(tables_by_chunk))
    return to_frame(table).sort_values("scenario", kind="stable", ignore_index=True)


def _ranking(totals: Totals, names: Names, parameters: Sequence[Parameter]) -> pd.DataFrame:
    """The paths' prices and the players' profits, with the largest sure effect first."""
    sums = sums_of(totals, "by_subject")
    subjects = [*names.paths, *names.players]
    place = np.arange(len(subjects))
    is_player = place >= len(names.paths)
    # A path and a player may have the same name, which a coded column can hold only once.
    distinct_subjects, subject_codes = np.unique(subjects, return_inverse=True)
    labels = {
        "quantity": Coded(codes=is_player[:, None].astype(int), names=("price", "profit")),
        "subject": Coded(codes=subject_codes[:, None], names=distinct_subjects.tolist()),
    }
    measures = _mean_columns(sums, parameters)
    parameter_names = [parameter.name for parameter in parameters]
    axes = {"state": STATES, "place": place, "parameter": parameter_names}
    table = long_table(axes, labels | measures, keep=sums["count"] > 0)
    return surest_first(to_frame(table.select(["state", *labels, "parameter", *measures])))


def _mean_columns(sums: Totals, parameters: Sequence[Parameter]) -> dict[str, Any]:
    """The columns that the two tables share. A mean over no scenarios is NaN."""
    count = sums["count"]
    with np.errstate(divide="ignore", invalid="ignore"):
        squared_deviations = sums["slope_square"] - sums["slope"] ** 2 / count
        columns = {
            "derivative": sums["slope"] / count,
            "standard_error": standard_error(squared_deviations, count),
            "step": np.array([parameter.step for parameter in parameters]),
            "step_change": sums["step_change"] / sums["paired"],
            "jumped": sums["jumped"] / count,
            "scenarios": count,
        }
    return columns | total_derivative_columns(sums, parameters)


def _summarise_counts(totals: Totals, names: Names, count: int) -> dict[str, Any]:
    states = len(names.states)
    return {
        "count": count,
        "status": {status.name.lower(): totals["status"][status] for status in Status},
        "causes": counts_by_cause(totals),
        "states": names.states,
        "any_bids": bool(totals["bidding"].any()),
        "used": totals["used"][:states],
        "unchecked": totals["unchecked"][:states],
    }


def _jumps(tables: list[pd.DataFrame]) -> list[dict[str, str]]:
    """Each parameter and quantity for which some mean jumps."""
    rows = [table.loc[table.mean_shape == "jump", ["parameter", "quantity"]] for table in tables]
    return pd.concat(rows).drop_duplicates().to_dict("records")
