"""Stream a study's scenarios into the means and covariances of payoffs and charges.

Shapes: P paths, K rights (obligations, then any options), N players. The F = K + N + 1 *figures* of
a scenario are its payoffs, its players' charges and its congestion rent.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ftrjax.commands.settle.settlement import congestion
from ftrjax.grid.dispatch import overloads
from ftrjax.grid.types import Scenarios
from ftrjax.io.limits import require_memory
from ftrjax.io.scenarios import Drawn
from ftrjax.io.studies import PathInput, StudyInput
from ftrjax.results.accumulators import dispatch_totals
from ftrjax.results.summary import summarise_dispatch
from ftrjax.risk.types import Paths
from ftrjax.scenarios.build import build_model, path_weights
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.pipeline import Pipeline, Solved
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Part, Runner
from ftrjax.scenarios.statuses import status_totals, summarise_statuses
from ftrjax.status import Status

DEFAULT_PATHS = 10
SAMPLE = 50_000  # scenarios kept for quantiles
_ROUNDING = 1e-8  # a standard deviation under this share of a figure's size, or of 1, is 0


class Moments(NamedTuple):
    """Of the solved scenarios, then of each of their resamples. NaN where there are none."""

    mean: np.ndarray  # [1 + resamples, F]
    variance: np.ndarray  # [1 + resamples, F]
    covariance: np.ndarray  # [1 + resamples, F, K] with the payoffs


class Sampled(NamedTuple):
    path_names: list[str]
    paths: Paths
    moments: Moments
    sample: np.ndarray  # [at most SAMPLE, K + 1] payoffs and rent, evenly spaced
    peak_load: np.ndarray  # [B] MW
    summary: dict[str, Any]  # of the scenarios and their dispatch


def sample_scenarios(inputs: StudyInput, resamples: int, runner: Runner) -> Sampled:
    """One pass over the scenarios, after another to choose the paths if the study names none."""
    model, source = build_model(inputs, with_paths=False), ScenarioSource.of(inputs)
    pipeline = Pipeline(model.study, Plan("dispatch"))
    listed = inputs.paths or _default_paths(inputs, source, pipeline, runner)
    paths = path_weights(inputs.grid, listed, model.flow)
    rights = len(listed) * (1 + inputs.forward.options)
    require_memory(
        8 * 12 * (1 + resamples + pipeline.chunk) * (rights + len(inputs.ownership) + 1) * rights,
        f"--bootstrap {resamples} on {rights:,} rights",
        "Take fewer resamples.",
    )
    # Sums of squares keep their digits when taken about a rough mean, here the first chunk's.
    rows = source.rows(0, min(pipeline.chunk, source.count))
    first = _figures(inputs, paths, rows, pipeline(np.arange(len(rows.loads)), rows))
    origin = first.sum(axis=0) / max(len(first), 1)
    reducer = functools.partial(_reduce, inputs, paths, origin, resamples)
    totals, kept = runner.run(source, pipeline, reducer, pipeline.chunk)

    count = np.where(totals["weight"] > 0, totals["weight"], np.nan)[:, None]
    shift = totals["sum"] / count
    mean, variance = origin + shift, totals["squares"] / count - shift**2
    varies = variance > (_ROUNDING * (1 + np.abs(mean))) ** 2 + 1e-13 * shift**2
    covariance = totals["products"] / count[..., None] - shift[..., None] * shift[:, None, :rights]
    covariance *= varies[..., None] & varies[:, None, :rights]
    moments = Moments(np.where(np.abs(mean) < _ROUNDING, 0.0, mean), variance * varies, covariance)
    summary = {
        "scenarios": summarise_statuses(inputs, source, totals),
        "dispatch": summarise_dispatch(totals, int(totals["status"][Status.OK])),
    }
    names = [path.name for path in listed]
    return Sampled(names, paths, moments, np.concatenate(kept), totals["load_max"], summary)


def _figures(inputs: StudyInput, paths: Paths, rows: Scenarios, solved: Solved) -> np.ndarray:
    """[solved scenarios, F]"""
    lmp = np.asarray(solved.dispatch.lmp)
    rent, unit_charge, hub_price = congestion(inputs.grid, rows, solved.dispatch)
    spread = lmp @ np.asarray(paths.sink - paths.source).T
    charge = unit_charge @ inputs.ownership.T
    charge += (rows.loads * (lmp - hub_price)) @ inputs.served.T
    payoffs = [spread, np.maximum(spread, 0)][: 1 + inputs.forward.options]
    return np.column_stack([*payoffs, charge, rent])[solved.status == Status.OK]


def _reduce(
    inputs: StudyInput,
    paths: Paths,
    origin: np.ndarray,
    resamples: int,
    scenario: np.ndarray,
    rows: Scenarios,
    solved: Solved,
) -> Part:
    """A resample gives each scenario a Poisson weight of mean 1, so it can be streamed too."""
    ok, figures = solved.status == Status.OK, _figures(inputs, paths, rows, solved)
    seed = inputs.scenarios.seed if isinstance(inputs.scenarios, Drawn) else 0
    draws = np.random.default_rng([seed, 1, int(scenario[0])]).poisson(size=(resamples, len(ok)))
    weight, rights = (
        np.vstack([np.ones(len(ok)), draws])[:, ok],
        len(origin) - len(inputs.served) - 1,
    )
    about = figures - origin
    totals = status_totals(inputs, scenario, rows, solved.status)
    totals |= dispatch_totals(solved.dispatch, ok, overloads(inputs.grid, solved.dispatch))
    totals |= {
        "weight": weight.sum(axis=1),
        "sum": weight @ about,
        "squares": weight @ about**2,
        "products": np.tensordot(weight, about[:, :, None] * about[:, None, :rights], 1),
        "load_max": rows.loads[ok].max(axis=0, initial=0.0),
    }
    is_kept = scenario[ok] % -(-inputs.scenario_count // SAMPLE) == 0
    return Part(totals, kept=figures[is_kept][:, [*range(rights), -1]])


def _default_paths(
    inputs: StudyInput, source: ScenarioSource, pipeline: Pipeline, runner: Runner
) -> list[PathInput]:
    """To the load-weighted hub of their island, from the buses whose units' charges vary most."""
    totals = runner.run(
        source, pipeline, functools.partial(_charges, inputs), pipeline.chunk
    ).totals
    mean, squares = (totals[key] / max(int(totals["solved"]), 1) for key in ("charge", "squares"))
    variance = np.where(squares - mean**2 > 1e-12 * (1 + squares), squares - mean**2, 0.0)
    given, islands = inputs.scenarios, np.asarray(inputs.grid.islands)
    load = np.maximum(inputs.grid.load if isinstance(given, Drawn) else given.loads.mean(axis=0), 0)
    paths: list[PathInput] = []
    for bus in np.lexsort((-np.abs(mean), -variance)):
        hub, own = islands[:, bus] @ islands * load, np.arange(len(load)) == bus
        if squares[bus] > 1e-12 and hub[~own].any() and len(paths) < DEFAULT_PATHS:
            name = f"{inputs.bus_numbers[bus]}-hub"
            paths.append(PathInput(name, None, own * 1.0, hub / hub.sum(), 0.0))
    return paths


def _charges(inputs: StudyInput, scenario: np.ndarray, rows: Scenarios, solved: Solved) -> Part:
    ok, charge = solved.status == Status.OK, np.zeros(rows.loads.shape[::-1])
    np.add.at(
        charge, inputs.grid.unit_bus, congestion(inputs.grid, rows, solved.dispatch).unit_charge.T
    )
    return Part({"solved": ok.sum(), "charge": charge @ ok, "squares": charge**2 @ ok})
