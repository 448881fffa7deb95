"""From checked input to a `Study`: cache active sets, choose the paths, fix the shapes."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ftrjax._jax.chunks import join
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import HostArray
from ftrjax.grid.dispatch import ActiveSetCache
from ftrjax.grid.types import Grid
from ftrjax.io.scenarios import Drawn, Listed
from ftrjax.io.studies import PathInput, StudyInput
from ftrjax.risk.types import Paths
from ftrjax.scenarios.active_sets import index_table, sample_size, sampling_pass
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.status import Status
from ftrjax.study import Study

DEFAULT_PATHS = 5


class Model(NamedTuple):
    study: Study
    path_names: tuple[str, ...]
    flow: HostArray  # [L] MW, whose signs say which way lines point


def build_model(inputs: StudyInput, *, with_paths: bool = True) -> Model:
    """The study and its paths' names. Neither depends on the count or seed of drawn scenarios."""
    grid, size, buses = inputs.grid, sample_size(inputs.grid), _load_buses(inputs)
    source, sizes = ScenarioSource.of(inputs), Sizes.current()
    own = source.sample(size)
    usual = source.usual(grid.load[None], own)
    if with_paths:
        drawn = dataclasses.replace(source, scenarios=Drawn(size, 0, 0.05, 0.5))
        standard = source.usual(drawn.loads(np.arange(size)), own)
        # With the case's own loads alone, the code compiled will then serve later draws too.
        own = standard if is_case_alone(inputs) else own
        # Nearly all dispatches are probes, so the cache is made from those.
        rng, probed = np.random.default_rng(0), own.loads.copy()
        rows, bus = np.arange(size), rng.choice(buses, size)
        probed[rows, bus] *= 1 + rng.choice([-1, 1], size) * inputs.deviation[bus]
        sample = join([usual, own] if inputs.variation.varies else [usual, standard, own])
        cache, seen = sampling_pass(grid, sizes, sample, own._replace(loads=probed))
    else:
        cache, seen = sampling_pass(grid, sizes, usual, own)

    served = seen.status == Status.OK
    # Lines point the way they flow at the case's own loads, or else in the scenarios served.
    flow = seen.flow[0] if served[0] else served @ seen.flow
    rent = served[:, None] * seen.flow * (seen.lmp[:, grid.line_to] - seen.lmp[:, grid.line_from])
    listed = list(inputs.paths) if with_paths else []
    if with_paths and not listed:
        lines = _richest(rent[1 : 1 + size])
        own_lines = _richest(rent[-size:])
        if own_lines and own_lines[0] not in lines:
            lines = own_lines
        listed = [PathInput(f"L{k + 1}", k, None, None, inputs.reserve_price) for k in lines]
    return assemble(inputs, cache, listed, flow, with_paths)


def assemble(
    inputs: StudyInput,
    cache: ActiveSetCache,
    listed: list[PathInput],
    flow: HostArray,
    with_paths: bool,
) -> Model:
    """The model with these paths, whose lines point the way of the `flow`."""
    grid, network = inputs.grid, None
    paths = path_weights(grid, listed, flow)
    if with_paths and inputs.design == "network":
        from ftrjax.market.network.limits import build_limits

        network = build_limits(grid, paths, inputs.security, inputs.case)
    study = Study(
        grid=grid,
        paths=paths,
        deviation=np.asarray(inputs.deviation, float),
        up_probability=np.asarray(inputs.up_probability, float),
        risk_aversion=np.asarray(inputs.risk_aversion, float),
        reserve_price=np.array([path.reserve_price for path in listed], float),
        capacity=np.asarray(inputs.capacity, float),
        units=index_table([np.flatnonzero(row) for row in inputs.ownership]),
        load_buses=_load_buses(inputs),
        atlas=cache,
        network=network,
        netting=inputs.netting,
        solver=inputs.solver,
        sizes=Sizes.current(),
    )
    return Model(jax.device_put(study), tuple(path.name for path in listed), flow)


def is_case_alone(inputs: StudyInput) -> bool:
    """Whether the only scenario is the case itself."""
    given = inputs.scenarios
    is_own = isinstance(given, Listed) and np.array_equal(given.loads, inputs.grid.load[None])
    return is_own and not inputs.variation.varies


def _load_buses(inputs: StudyInput) -> HostArray:
    loaded = inputs.grid.load > 0
    if isinstance(inputs.scenarios, Listed):
        loaded = loaded | np.any(inputs.scenarios.loads > 0, axis=0)
    loaded &= inputs.grid.islands.any(axis=0)
    return np.flatnonzero(loaded) if loaded.any() else np.zeros(1, int)


def _richest(rent: HostArray) -> list[int]:
    """The lines that collect most, flow times spread, over scenarios [S, L]; richest first."""
    mean = np.round(rent.mean(axis=0), 6)
    return [int(k) for k in np.argsort(-mean, kind="stable")[:DEFAULT_PATHS] if mean[k] > 0]


def path_weights(grid: Grid, listed: list[PathInput], flow: HostArray) -> Paths:
    source, sink = np.zeros((2, len(listed), len(grid.load)))
    for k, path in enumerate(listed):
        if path.line is None:
            source[k], sink[k] = path.source, path.sink
        else:
            ends = grid.line_from[path.line], grid.line_to[path.line]
            start, end = ends[::-1] if flow[path.line] < -1e-9 else ends
            source[k, start] = sink[k, end] = 1.0
    return Paths(source, sink, np.array([-1 if p.line is None else p.line for p in listed], int))
