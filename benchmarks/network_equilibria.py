"""How many outcomes of the network auction are equilibria by an independent integer program.

    python -m benchmarks.network_equilibria [--scenarios 20]

Each is judged twice: as the search in JAX leaves it, and after `certify`. With `varied`, the
players' risk aversions run from 0 to 2 and the reserve price is 0.1 $/MWh.
"""

import argparse
import time

import jax
import numpy as np
import pandas as pd

import ftrjax
from benchmarks import network_reference as reference
from ftrjax.batch.prepare import prepare
from ftrjax.batch.scenarios import scenario_loads
from ftrjax.io.studies import read_study
from ftrjax.market.network.certify import certify
from ftrjax.market.network.equilibrium import solve_network
from ftrjax.market.types import STATES

STUDIES = (
    ("eight-bus", "none"),
    ("eight-bus", "n-1"),
    ("pglib:case57_ieee__api", "none"),
    ("pglib:case118_ieee", "none"),
)


def measure(scenarios=20, studies=STUDIES):
    """A row for each study, kind of players and pure state. Times are for all three states."""
    rows = []
    for case, contingencies in studies:
        settings = {"case": case, "auction": {"design": "network", "contingencies": contingencies}}
        if case == "eight-bus":
            settings["paths"] = [{"line": line} for line in (1, 2, 8, 10, 11)]
        inputs = read_study(settings, scenarios=scenarios)
        study = jax.device_get(prepare(inputs).study)
        loads = scenario_loads(inputs, 0, scenarios)
        dispatch, forecasts, _ = jax.device_get(jax.jit(ftrjax.run_forecast)(study, loads))
        forecasts = [_take(forecasts, k) for k in np.flatnonzero(dispatch.status == 0)]
        net = reference.network(inputs.case, contingencies == "n-1")
        limits = reference.game_rows(net, study.paths.source, study.paths.sink, 1.0)
        for varied in (False, True):
            risk = varied * np.linspace(0, 2, len(study.risk_aversion))[:, None]
            rules = (risk, study.reserve_price + 0.1 * varied, study.capacity)
            jax.block_until_ready(solve_network(study.network, forecasts[0], *rules))
            labels = {"case": case, "outages": contingencies, "varied": varied}
            judged = [_judge(study.network, limits, forecast, rules) for forecast in forecasts]
            rows += [labels | row for pair in judged for row in pair]
    table = pd.DataFrame(rows).groupby(["case", "outages", "varied", "state"], sort=False)
    shares = table[["after_search", "after_certify", "certified"]].mean()
    seconds = table[["search_seconds", "certify_seconds"]].median()
    counts = table.agg(scenarios=("certified", "size"), falsely_certified=("falsely", "sum"))
    return counts.join([shares, seconds]).reset_index()


def _take(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


def _judge(network, limits, forecast, rules):
    began = time.process_time()
    searched = jax.device_get(solve_network(network, forecast, *rules))
    middle = time.process_time()
    final = certify(network, forecast, *rules, searched)
    times = {"search_seconds": middle - began, "certify_seconds": time.process_time() - middle}
    for state in (0, 1):
        allowed = 1e-3 * final.stake[state] + 1e-6
        before = after = reference.regrets(*limits, forecast, searched, state) <= allowed
        if not np.array_equal(final.bid[state], searched.bid[state]):
            after = reference.regrets(*limits, forecast, final, state) <= allowed
        yield times | {
            "state": STATES[state],
            "after_search": before.all(),
            "after_certify": after.all(),
            "certified": final.certified[state].all(),
            "falsely": np.any(
                final.certified[state] & ~after | searched.certified[state] & ~before
            ),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenarios", type=int, default=20)
    print(measure(parser.parse_args().scenarios).round(3).to_string(index=False))
