"""How many outcomes of the network auction are equilibria, on randomly drawn studies.

    python -m benchmarks.network_equilibria [--studies 3] [--scenarios 10] [--seed 0]

An independent integer program judges each outcome twice: as the search in JAX leaves it, and after
`certify`. Scenarios in which nobody bids are equilibria for nothing, and are not counted.
"""

import argparse
import itertools
import sys
import time

import jax
import numpy as np
import pandas as pd

import ftrjax
from ftrjax.io.studies import read_study
from ftrjax.market.network.certify import certify
from ftrjax.market.network.equilibrium import solve_network
from ftrjax.market.types import STATES
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import scenario_loads
from references import network as reference

GRIDS = ("eight-bus", "pglib:case39_epri", "pglib:case57_ieee__api", "pglib:case118_ieee")


def draw_study(rng, case, contingencies, default_paths):
    """Random owners, risk aversions, capacity, reserve price and, unless by default, paths."""
    inputs = read_study(case)
    units = rng.permutation(inputs.ownership.argmax(axis=1)) + 1
    players = rng.integers(3, min(len(units), 8) + 1)
    aversion = rng.uniform(0, 2, players) * rng.integers(2)
    study = {
        "case": case,
        "players": [
            {"generators": units[k::players], "risk_aversion": aversion[k]} for k in range(players)
        ],
        "auction": {
            "design": "network",
            "contingencies": contingencies,
            "capacity": rng.uniform(0.5, 1),
            "reserve_price": 0.1 * rng.integers(2),
        },
    }
    if not default_paths:
        grid, buses = inputs.grid, inputs.bus_numbers
        lines = rng.choice(len(grid.rating), 3, replace=False)
        sources = rng.choice(np.unique(grid.unit_bus[units - 1]), 2, replace=False)
        sinks = rng.choice(np.setdiff1d(np.flatnonzero(grid.load > 0), sources), 2)
        study["paths"] = [{"line": line + 1} for line in lines]
        study["paths"] += [
            {"source": buses[a], "sink": buses[b]} for a, b in zip(sources, sinks, strict=True)
        ]
    return study


def measure(studies=3, scenarios=10, seed=0):
    """A row for each grid, with and without outages, and each pure state; then the totals."""
    rng, rows = np.random.default_rng(seed), []
    for case, outages, k in itertools.product(GRIDS, ("none", "n-1"), range(studies)):
        study = draw_study(rng, case, outages, default_paths=k % 3 != 2)
        judged = _judge_study(study, scenarios, int(rng.integers(2**31)))
        rows += [{"grid": case.removeprefix("pglib:"), "outages": outages} | row for row in judged]
        print(f"{case}, outages {outages}, study {k + 1}: done", file=sys.stderr, flush=True)
        jax.clear_caches()
    table = pd.DataFrame(rows)
    table = pd.concat([table, table.assign(grid="all", outages="either")])
    columns = {
        "scenarios": ("certified", "size"),
        "equilibria after the search, %": ("after_search", "mean"),
        "certified, %": ("certified", "mean"),
        "certificates disputed": ("falsely", "sum"),
        "worst regret, % of stake": ("regret", "max"),
        "median seconds": ("seconds", "median"),
    }
    return table.groupby(["grid", "outages", "state"], sort=False).agg(**columns).reset_index()


def _judge_study(settings, scenarios, seed):
    inputs = read_study(settings, scenarios=4 * scenarios, seed=seed)
    study = jax.device_get(build_model(inputs).study)
    loads = scenario_loads(inputs, 0, inputs.scenario_count)
    dispatch, forecasts, _ = jax.device_get(jax.jit(ftrjax.run_forecast)(study, loads))
    net = reference.network(inputs.case, len(inputs.security.single) > 0)
    limits = reference.game_rows(net, study.paths.source, study.paths.sink, inputs.capacity)
    rules = (study.risk_aversion[:, None], study.reserve_price, study.capacity)
    stakes = np.abs(forecasts.spread) * forecasts.exposure.sum(axis=1)
    for k in np.flatnonzero((dispatch.status == 0) & (stakes.max(axis=1) > 1e-3))[:scenarios]:
        forecast = jax.tree.map(lambda x, k=k: x[k], forecasts)
        yield from _judge(study.network, limits, forecast, rules)


def _judge(network, limits, forecast, rules):
    began = time.process_time()
    searched = jax.device_get(solve_network(network, forecast, *rules))
    pure_only = searched.checked | (np.arange(3) == 2)[:, None]  # `choice` is not judged here
    final = certify(network, forecast, *rules, searched._replace(checked=pure_only))
    seconds = time.process_time() - began
    for state in np.flatnonzero(final.active[:2].any(axis=(1, 2))):
        allowed = 1e-3 * final.stake[state] + 1e-6
        before = after = reference.regrets(*limits, forecast, searched, state)
        if not np.array_equal(final.bid[state], searched.bid[state]):
            after = reference.regrets(*limits, forecast, final, state)
        falsely = final.certified[state] & (after > allowed)
        falsely |= searched.certified[state] & (before > allowed)
        yield {
            "state": STATES[state],
            "after_search": 100.0 * np.all(before <= allowed),
            "certified": 100.0 * final.certified[state].all(),
            "falsely": falsely.any(),
            "regret": round(100 * np.max(after / np.maximum(final.stake[state], 1e-3)), 3),
            "seconds": seconds,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for option, default in (("--studies", 3), ("--scenarios", 10), ("--seed", 0)):
        parser.add_argument(option, type=int, default=default)
    print(measure(**vars(parser.parse_args())).round(3).to_string(index=False))
