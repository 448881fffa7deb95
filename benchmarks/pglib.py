"""`solve --scenarios 200` on every typical and api case of PGLib with up to 2,000 buses.

python -m benchmarks pglib
"""

import warnings

import numpy as np
import pandas as pd

import ftrjax
from benchmarks.cases import case_files
from benchmarks.common import first_scenarios, isolated, run_in_memory, timed
from benchmarks.peers import warm_daqp
from benchmarks.throughput import with_probes
from ftrjax.io.studies import read_study
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import scenario_loads
from ftrjax.scenarios.pipeline import forecast_chunk

PREFIX = "pglib_opf_"
COUNT = 200
DISPATCHES = 3000  # that DAQP is timed on, in whole scenarios


def measure():
    stems = [path.stem for _, path in case_files(2000) if not path.stem.endswith("__sad")]
    kept = [stem.removeprefix(PREFIX) for stem in stems if stem.startswith(PREFIX)]
    return pd.DataFrame([isolated(row, name) for name in kept], dtype=object)


def row(name):
    warnings.simplefilter("ignore", ftrjax.InputWarning)
    try:
        seconds, (inputs, model, results) = timed(_first_run, name)
    except ftrjax.InputError as error:
        return {"case": name, "refused": str(error)}
    summary = results.run["summary"]
    statuses, states = summary["scenarios"], summary["market"]["states"]
    found = {
        "case": name,
        "first run, s": seconds,
        "infeasible": statuses["infeasible"],
        "not converged": statuses["not_converged"],
        "not certified": statuses["ok"] - min(state["certified"] for state in states),
    }
    if not statuses["ok"]:
        return found
    # Whole chunks for each core, since a run pays for a chunk however few scenarios are in it.
    count = 2 * forecast_chunk(model.study)
    seconds, again = timed(_solve, first_scenarios(inputs, count), model)
    if seconds < 0.5:
        count *= int(1 / seconds)
        seconds, again = timed(_solve, first_scenarios(inputs, count), model)
    loads = scenario_loads(inputs, 0, COUNT)[results.scenarios.status == "ok"]
    loads = loads[: max(1, DISPATCHES // (1 + 2 * np.count_nonzero(inputs.grid.load > 0)))]
    theirs = warm_daqp(inputs.grid, with_probes(inputs, loads))[0] / len(loads)
    theirs *= again.run["summary"]["scenarios"]["ok"] / count
    return found | {
        "ftrjax, ms a scenario": 1e3 * seconds / count,
        "DAQP, ms a scenario": 1e3 * theirs,
        "times as fast": theirs * count / seconds,
    }


def _first_run(name):
    inputs = read_study(f"pglib:{name}", scenarios=COUNT)
    model = build_model(inputs)
    return inputs, model, _solve(inputs, model)


def _solve(inputs, model):
    return run_in_memory(inputs, model, ("scenarios",))
