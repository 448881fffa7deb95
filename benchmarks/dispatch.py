"""One dispatch at a time of independent 3% noise: ours beside DAQP, HiGHS, qpax and PYPOWER.

python -m benchmarks dispatch
"""

import time

import jax
import numpy as np
import pandas as pd
from pypower.api import ppoption, rundcopf

from benchmarks import peers
from benchmarks.common import CASES, isolated, study_input, timed
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import scenario_loads
from ftrjax.study import run_dispatch
from references.cases import read_tables

RUNS = (("8", 4096, 256), ("118", 2048, 32), ("500", 512, 4))  # buses; counts for fast and slow


def measure():
    return pd.DataFrame([row for run in RUNS for row in isolated(_compare, *run)])


def _compare(buses, many, few):
    inputs = study_input(CASES[buses], "3%", many)
    grid, loads = inputs.grid, scenario_loads(inputs, 0, many)
    study = build_model(inputs, with_paths=False).study
    runs = {
        "ftrjax": _ours(study, loads),
        "ftrjax, every one cold": _ours(study.plain(), loads[:few]),
        "DAQP, warm": peers.warm_daqp(grid, loads),
        "HiGHS, warm": peers.warm_highs(grid, loads[: 4 * few]),
        "qpax, under vmap": peers.batched_qpax(grid, loads[:few]),
        "PYPOWER": _pypower(CASES[buses], loads[: min(few, 8)]),
    }
    our_seconds, our_costs = runs["ftrjax"]
    rows = []
    for solver, (seconds, costs) in runs.items():
        gaps, each = np.abs(costs / our_costs[: len(costs)] - 1), seconds / len(costs)
        rows.append(
            {
                "buses": int(buses),
                "solver": solver,
                "one dispatch, µs": 1e6 * each,
                "times as long as ftrjax": each / (our_seconds / many),
                "solved": f"{np.isfinite(costs).sum()} of {len(costs)}",
                "worst relative gap in cost": pd.Series(gaps).max(),
            }
        )
    return rows


def _ours(study, loads):
    solve = jax.jit(run_dispatch).lower(study, loads).compile()
    seconds, result = timed(lambda: jax.device_get(solve(study, loads)), repeats=3)
    return seconds, np.where(result.status == 0, result.cost, np.nan)


def _pypower(source, loads):
    """It has no warm start, and builds its model for each dispatch."""
    tables, costs = read_tables(source), []
    began = time.perf_counter()
    for load in loads:
        tables["bus"][:, 2] = load
        result = rundcopf(tables, ppoption(VERBOSE=0, OUT_ALL=0))
        costs.append(result["f"] if result["success"] else np.nan)
    return time.perf_counter() - began, np.array(costs)
