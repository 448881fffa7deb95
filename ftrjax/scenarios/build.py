"""From checked input to a `Study`: cache active sets, choose the paths, fix the shapes.

Shapes: B buses, L lines, K paths, S sampled scenarios.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ftrjax._jax.chunks import join
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import HostArray
from ftrjax.grid.dispatch import ActiveSetCache, SampledDispatches
from ftrjax.grid.limits.states import States
from ftrjax.grid.secure.types import WorkingSetCache
from ftrjax.grid.types import Grid, Scenarios
from ftrjax.io.scenarios import Drawn, Listed
from ftrjax.io.studies import PathInput, StudyInput
from ftrjax.market.design import DESIGNS
from ftrjax.risk.types import Paths
from ftrjax.scenarios import active_sets, working_sets
from ftrjax.scenarios.active_sets import index_table, sample_size
from ftrjax.scenarios.dispatch_limits import DispatchModel, dispatch_model
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.status import Status
from ftrjax.study import Study

DEFAULT_PATHS = 5  # lines on sale where a study lists no paths

_NO_FLOW_MW = 1e-9  # a line with less flow points the way that the case gives
_RENT_DECIMALS = 6  # rents that agree so far tie, and the earlier line wins

Cache = ActiveSetCache | WorkingSetCache
Sample = SampledDispatches | working_sets.Sample


class Model(NamedTuple):
    """A study, with what the host needs to know about its paths."""

    study: Study
    path_names: tuple[str, ...]
    flow: HostArray  # [L] MW, whose signs say which way lines point
    states: States  # that the dispatch withstands


def build_model(inputs: StudyInput, *, with_paths: bool = True) -> Model:
    """The study and its paths' names. Neither depends on the count or seed of drawn scenarios.

    A fixed sample of scenarios is dispatched first. It shows which active sets are common, which
    way the lines flow, and which of them are congested.
    """
    grid = inputs.grid
    model = dispatch_model(inputs)
    size = sample_size(grid)
    source = ScenarioSource.of(inputs)
    own = source.sample(size)
    base_case = source.usual(grid.load[None], own)
    if not with_paths:
        cache, dispatched = _sampling_pass(model, base_case, own)
        return assemble(inputs, model, cache, [], _usual_flow(dispatched), with_paths)

    standard_draws = Drawn(count=size, seed=0, sigma=0.05, correlation=0.5)
    standard_loads = dataclasses.replace(source, scenarios=standard_draws).loads(np.arange(size))
    standard = source.usual(standard_loads, own)
    if is_case_alone(inputs):
        own = standard  # the code that is compiled will then serve later draws too

    # The base case comes first and the study's own scenarios last, which the steps below rely on.
    samples = [base_case, own] if inputs.variation.varies else [base_case, standard, own]
    # Nearly all dispatches are probes, so the cache is made from those.
    cache, dispatched = _sampling_pass(model, join(samples), _probed(inputs, own))
    listed = list(inputs.paths) or _default_paths(inputs, dispatched, size)
    return assemble(inputs, model, cache, listed, _usual_flow(dispatched), with_paths)


def _sampling_pass(
    model: DispatchModel, sample: Scenarios, typical: Scenarios
) -> tuple[Cache, Sample]:
    """The cache for scenarios like `typical`, and the dispatches of `sample`."""
    if model.limits is None:
        return active_sets.sampling_pass(model.grid, Sizes.current(), sample, typical)
    return working_sets.sampling_pass(model.grid, model.limits, Sizes.current(), sample, typical)


def assemble(
    inputs: StudyInput,
    model: DispatchModel,
    cache: Cache,
    listed: list[PathInput],
    flow: HostArray,
    with_paths: bool,
) -> Model:
    """The model with these paths, whose lines point the way of the `flow`."""
    grid = inputs.grid
    paths = path_weights(grid, listed, flow)
    network = None
    if with_paths:
        network = DESIGNS[inputs.design].limits_for(grid, paths, inputs.security, inputs.case)
    study = Study(
        grid=model.grid,
        paths=paths,
        deviation=np.asarray(inputs.deviation, float),
        up_probability=np.asarray(inputs.up_probability, float),
        risk_aversion=np.asarray(inputs.risk_aversion, float),
        reserve_price=np.array([path.reserve_price for path in listed], float),
        capacity=np.asarray(inputs.capacity, float),
        units=index_table([np.flatnonzero(owns_unit) for owns_unit in inputs.ownership]),
        load_buses=_load_buses(inputs),
        atlas=cache,
        network=network,
        netting=inputs.netting,
        solver=inputs.solver,
        sizes=Sizes.current(),
        limits=model.limits,
    )
    path_names = tuple(path.name for path in listed)
    return Model(study=jax.device_put(study), path_names=path_names, flow=flow, states=model.states)


def path_weights(grid: Grid, listed: list[PathInput], flow: HostArray) -> Paths:
    """The paths as weights on the buses. A line's path runs the way of its `flow` [L]."""
    source = np.zeros((len(listed), len(grid.load)))
    sink = np.zeros_like(source)
    line = np.full(len(listed), -1)
    for k, path in enumerate(listed):
        if path.line is None:
            source[k] = path.source
            sink[k] = path.sink
            continue
        start = grid.line_from[path.line]
        end = grid.line_to[path.line]
        if flow[path.line] < -_NO_FLOW_MW:
            start, end = end, start
        source[k, start] = 1.0
        sink[k, end] = 1.0
        line[k] = path.line
    return Paths(source=source, sink=sink, line=line)


def is_case_alone(inputs: StudyInput) -> bool:
    """Whether the only scenario is the case itself."""
    scenarios = inputs.scenarios
    if not isinstance(scenarios, Listed) or inputs.variation.varies:
        return False
    return np.array_equal(scenarios.loads, inputs.grid.load[None])


def _load_buses(inputs: StudyInput) -> HostArray:
    """The buses to probe: those in service that have a positive load in any scenario."""
    is_loaded = inputs.grid.load > 0
    if isinstance(inputs.scenarios, Listed):
        is_loaded = is_loaded | np.any(inputs.scenarios.loads > 0, axis=0)
    is_loaded = is_loaded & inputs.grid.islands.any(axis=0)
    if not is_loaded.any():
        return np.zeros(1, int)  # the probes need at least one bus
    return np.flatnonzero(is_loaded)


def _probed(inputs: StudyInput, scenarios: Scenarios) -> Scenarios:
    """The scenarios, each with one load moved up or down as a probe would move it."""
    random = np.random.default_rng(0)
    count = len(scenarios.loads)
    bus = random.choice(_load_buses(inputs), count)
    direction = random.choice([-1, 1], count)
    loads = np.array(scenarios.loads)
    loads[np.arange(count), bus] *= 1 + direction * inputs.deviation[bus]
    return scenarios._replace(loads=loads)


def _usual_flow(dispatched: Sample) -> HostArray:
    """The flows [L] of the base case or, if it cannot be served, of all scenarios that can."""
    is_served = dispatched.status == Status.OK
    return dispatched.flow[0] if is_served[0] else is_served @ dispatched.flow


def _default_paths(inputs: StudyInput, dispatched: Sample, size: int) -> list[PathInput]:
    """The lines that collect the most congestion rent, which is flow times spread.

    The first sample after the base case decides, so that the paths stay the same from one set of
    loads to another. The study's own sample overrules it if its richest line would be left out.
    """
    grid = inputs.grid
    is_served = dispatched.status == Status.OK
    spread = dispatched.lmp[:, grid.line_to] - dispatched.lmp[:, grid.line_from]
    rent = is_served[:, None] * dispatched.flow * spread

    lines = _richest(rent[1 : 1 + size])
    own_lines = _richest(rent[-size:])
    if own_lines and own_lines[0] not in lines:
        lines = own_lines
    return [
        PathInput(
            name=f"L{line + 1}",
            line=line,
            source=None,
            sink=None,
            reserve_price=inputs.reserve_price,
        )
        for line in lines
    ]


def _richest(rent: HostArray) -> list[int]:
    """The lines with the highest mean of `rent` [S, L], richest first. Each has a mean above 0."""
    mean_rent = np.round(rent.mean(axis=0), _RENT_DECIMALS)
    richest = np.argsort(-mean_rent, kind="stable")[:DEFAULT_PATHS]
    return [int(line) for line in richest if mean_rent[line] > 0]
