"""One more scenario of `ftrjax solve`, whole, beside warm DAQP doing only its dispatches.

    python -m benchmarks throughput sizes

Ours is the wall time of a long run less that of a short one, for each scenario between: drawing,
probes, forecast, three certified equilibria, the truthful prices and the summary.
"""

import jax
import numpy as np
import pandas as pd

from benchmarks.common import (
    CASES,
    first_scenarios,
    isolated,
    peak_megabytes,
    run_in_memory,
    study_input,
    timed,
)
from benchmarks.peers import warm_daqp
from ftrjax._jax.compiled import compiled
from ftrjax.grid.types import Scenarios
from ftrjax.io.cases.sources import read_case
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import scenario_loads
from ftrjax.scenarios.pipeline import load_stage
from ftrjax.study import run_dispatch

# The grid, its loads, the scenarios for us, and the solved ones among them for DAQP.
RUNS = (
    ("eight-bus", "default", 200_000, 20_000),
    ("case118_ieee__api", "default", 6144, 300),
    ("case240_pserc", "default", 512, 24),
    ("case300_ieee", "default", 2048, 24),
    ("case500_goc__api", "default", 320, 32),
    ("case2000_goc__api", "default", 160, 2),
    ("eight-bus", "3%", 100_000, 20_000),
    ("case118_ieee", "3%", 10_000, 500),
    ("case500_goc", "3%", 1000, 10),
    ("case2000_goc", "3%", 128, 1),
    ("eight-bus", "15%", 100_000, 20_000),
    ("case118_ieee", "hourly", 4000, 200),
)
REPEATS = 3
SIZES = ((2, 5), (6, 5), (19, 5), (19, 1), (19, 20))  # players and paths on PGLib 118


def measure():
    return pd.DataFrame([isolated(_beside_daqp, *run) for run in RUNS])


def measure_sizes():
    return pd.DataFrame([isolated(_of_size, *size) for size in SIZES])


def _whole(inputs, built, between=lambda: None):
    """The seconds for one more scenario, the share of scenarios solved, and the other columns.

    Each time is the best of several, taken in turn with `between`, since a shared machine drifts.
    """
    count, few = inputs.scenario_count, max(inputs.scenario_count // 10, 32)
    (preparing, model), short = built, first_scenarios(inputs, few)
    first, _ = timed(run_in_memory, short, model)
    peak, times = 0.0, []
    for _ in range(REPEATS):
        whole, results = timed(run_in_memory, inputs, model)
        peak = peak or peak_megabytes()  # before the peer adds its own
        times.append((whole, timed(run_in_memory, short, model)[0]))
        between()
    whole, again = np.min(times, axis=0)
    summary = results.run["summary"]
    solved, states = summary["scenarios"]["ok"], summary["market"]["states"]
    columns = {
        "scenarios": count,
        "infeasible": summary["scenarios"]["infeasible"],
        "not converged": summary["scenarios"]["not_converged"],
        "certified, %": "/".join(f"{100 * state['certified'] / solved:.5g}" for state in states),
        "set-up and compilation, s": preparing + first - again,
        "peak MB": peak,
    }
    return (whole - again) / (count - few), solved / count, columns


def _beside_daqp(grid, loads, count, peer_count):
    inputs = study_input(grid if grid == "eight-bus" else f"pglib:{grid}", loads, count)
    built, runs = timed(build_model, inputs), []
    study, loads_drawn = built[1].study, scenario_loads(inputs, 0, 2 * peer_count + 12)
    solved = loads_drawn[_dispatch(study, loads_drawn).status == 0][:peer_count]
    points = with_probes(inputs, solved)
    ours, share, columns = _whole(
        inputs, built, lambda: runs.append(warm_daqp(inputs.grid, points))
    )
    seconds, costs = min(runs, key=lambda run: run[0])
    theirs = share * seconds / len(solved)
    sample = np.random.default_rng(0).permutation(len(points))[:64]
    dispatch = _dispatch(study, points[sample])
    served = dispatch.status == 0
    return {
        "grid": grid,
        "buses": len(inputs.grid.load),
        "loads": loads,
        "ftrjax, µs": 1e6 * ours,
        "DAQP, µs": 1e6 * theirs,
        "times as fast": theirs / ours,
        "worst relative gap in cost": np.nanmax(
            np.abs(costs[sample][served] / dispatch.cost[served] - 1)
        ),
        "statuses unlike DAQP's": int(np.sum(served == np.isnan(costs[sample]))),
    } | columns


def _dispatch(study, loads):
    return load_stage(compiled(run_dispatch, "brief"), jax.device_get(study), 16)(Scenarios(loads))


def with_probes(inputs, loads):
    """Each scenario followed by its probes, so that DAQP starts each from a near neighbour."""
    buses = np.flatnonzero(inputs.grid.load > 0)
    moves = np.eye(loads.shape[1])[buses] * inputs.deviation
    factors = 1 + np.vstack([0 * moves[:1], moves, -moves])
    return (loads[:, None] * factors).reshape(-1, loads.shape[1])


def _of_size(players, paths):
    case = read_case(CASES["118"])
    units = np.flatnonzero(case.units.max_output > 0) + 1
    owners = [{"name": f"P{k}", "generators": units[k::players].tolist()} for k in range(players)]
    lines = [163, 107, 106, 105, 104, *range(90, 104), 108]  # the five default paths first
    source = {
        "case": CASES["118"],
        "players": owners,
        "paths": [{"line": k} for k in lines[:paths]],
    }
    inputs = study_input(source, "3%", 4000)
    ours, _, columns = _whole(inputs, timed(build_model, inputs))
    return {"players": players, "paths": paths, "ftrjax, µs": 1e6 * ours} | columns
