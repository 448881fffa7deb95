"""Slopes of means: their accuracy, and how their noise and cost grow with the parameters."""

import itertools
import sys

import jax
import numpy as np
import pandas as pd

import ftrjax
from benchmarks.common import timed
from ftrjax.io.studies import read_study
from ftrjax.market.types import STATES
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import ScenarioSource, scenario_loads
from ftrjax.scenarios.parameters import KINDS, MARKET_ONLY
from ftrjax.scenarios.pipeline import forecast_chunk
from references.means import mean_terms

GRIDS = ("eight-bus", "pglib:case39_epri", "pglib:case118_ieee")
AT = {"deviation": 0.1, "up_probability": 0.5, "capacity": 1.0, "reserve_price": 0.1}


def measure_accuracy(grids=GRIDS, count=50_000, others=200_000):
    return pd.DataFrame([row for grid in grids for row in _accuracy(grid, count, others)])


def _accuracy(grid, count, others):
    given = {"case": grid, "auction": {"reserve_price": AT["reserve_price"]}}
    if grid == "eight-bus":
        given["paths"] = [{"line": line} for line in (1, 2, 8, 10, 11)]
    ranking = ftrjax.sensitivity(given, list(AT), scenarios=count, seed=21).ranking
    model = build_model(read_study(given, scenarios=count, seed=21))
    study, paths = model.study, model.path_names
    inputs = read_study(given, scenarios=others, seed=22)
    truth = _central_differences(study, ScenarioSource.of(inputs), count)

    def means(values):
        found = ftrjax.scenario_means(study.replace(**values), _loads(given, count, 21))
        return jax.numpy.hstack([found.price, found.profit])

    together = jax.device_get(jax.jit(jax.jacfwd(means))(AT))
    subjects = [
        *(("price", p) for p in paths),
        *(("profit", p) for p in inputs.player_names),
    ]
    index = [(state, *subject) for state in STATES for subject in subjects]
    for name in AT:
        rows = ranking[ranking.parameter == name].set_index(["state", "quantity", "subject"])
        rows = rows.reindex(index).assign(truth=truth[name].ravel(), pure=together[name].ravel())
        rows = rows[rows[["truth", "total_derivative"]].abs().max(axis=1) > 1e-6]
        allowed = 0.15 * rows.truth.abs() + 3 * rows.total_standard_error
        by_quantity = rows[["truth", "total_standard_error"]].abs().groupby("quantity").max()
        row = {
            "grid": grid.removeprefix("pglib:"),
            "by": name,
            "means that move": len(rows),
            "that jump": int((rows.mean_shape == "jump").sum()),
            **{
                f"{label} agrees, %": 100 * ((rows[key] - rows.truth).abs() <= allowed).mean()
                for label, key in (
                    ("total_derivative", "total_derivative"),
                    ("scenario_means", "pure"),
                    ("derivative", "derivative"),
                )
            },
            "largest standard error, % of largest slope": (
                100 * by_quantity.total_standard_error / by_quantity.truth
            ).max(),
        }
        print(row, file=sys.stderr, flush=True)
        yield row


def _loads(given, count, seed):
    return scenario_loads(read_study(given, scenarios=count, seed=seed), 0, count)


def _central_differences(study, source, count):
    """Of plain means, over half the width that ftrjax takes, so that a bias would show."""
    forecast, terms = jax.jit(ftrjax.run_forecast), jax.jit(mean_terms)
    widths = {name: KINDS[name].step * KINDS[name].width_share(count) / 2 for name in AT}
    study = jax.device_put(study.replace(**AT))
    sums, chunk = dict.fromkeys(itertools.product(AT, (1, -1)), 0), min(forecast_chunk(study), 1000)
    for start in range(0, source.count, chunk):
        loads = source.rows(start, start + chunk).loads
        here = forecast(study, loads)
        for name, sign in sums:
            moved = study.replace(**{name: AT[name] + sign * widths[name]})
            solved = here if name in MARKET_ONLY else forecast(moved, loads)
            sums[name, sign] += np.asarray(terms(moved, solved[0].status, solved[1]))
    with np.errstate(invalid="ignore"):
        means = {key: total / n for key, (total, n) in sums.items()}
    return {name: (means[name, 1] - means[name, -1]) / (2 * widths[name]) for name in AT}


def measure_growth():
    return pd.DataFrame([*_growth(GRIDS[0], 2048, 24), *_growth(GRIDS[2], 512, 12)])


def _growth(grid, count, batches):
    """The scatter of one gradient over independent batches, as other parameters join it."""
    study = ftrjax.load_study(grid)
    loads = _loads(grid, count * batches, 13).reshape(batches, count, -1)
    values = {"capacity": 1.0, "deviation": 0.1, "up_probability": 0.5}
    values |= {"risk_aversion": np.linspace(0, 2, len(study.units))}
    study = study.replace(**values)
    every = values | {name: np.full(len(study.grid.load), values[name]) for name in list(AT)[:2]}
    every |= {"reserve_price": np.full(len(study.paths.line), 0.1), "load": 0 * study.grid.load}

    def profit(values, loads):
        fields = {name: value for name, value in values.items() if name != "load"}
        loads = loads + values["load"] if "load" in values else loads
        return ftrjax.scenario_means(study.replace(**fields), loads).profit.sum()

    plain, gradient, alone = jax.jit(profit), jax.jit(jax.grad(profit)), None
    plain({}, loads[0]).block_until_ready()
    for chosen in ({"capacity": 1.0}, values, every):
        gradient(chosen, loads[0])["capacity"].block_until_ready()
        runs = [
            (
                *timed(lambda x=x, at=chosen: float(gradient(at, x)["capacity"])),
                timed(lambda x=x: float(plain({}, x)))[0],
            )
            for x in loads
        ]
        seconds, slopes, plain_seconds = np.transpose(runs)
        unprobed = len(study.grid.load) - len(study.load_buses) if chosen is every else 0
        size, alone = sum(map(np.size, chosen.values())) - 2 * unprobed, alone or slopes.std(ddof=1)
        yield {
            "grid": grid.removeprefix("pglib:"),
            "scenarios": count,
            "parameters": size,
            "times as long as without the gradient": np.median(seconds / plain_seconds),
            "slope of profit by capacity": slopes.mean(),
            "its standard error": slopes.std(ddof=1),
            "times that with one parameter": slopes.std(ddof=1) / alone,
            "root of P / 2": max(size / 2, 1) ** 0.5,
        }
