"""The gradient of mean profit on PGLib 118, by all loads and risk parameters, beside a plain solve.

    python -m benchmarks gradient

Both go chunk by chunk through `simulate`, and are compiled before they are timed.
"""

import jax
import numpy as np
import pandas as pd

import ftrjax
from benchmarks.common import CASES, isolated, peak_megabytes, study_input, timed
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import ScenarioSource

CHUNK = 64
COUNTS = (512, 2048, 8192)
FIELDS = ("deviation", "up_probability", "risk_aversion", "reserve_price", "capacity")


def total_profit(parameters, study, loads):
    """Over the chunk's certified scenarios and states, and how many those are."""
    changes = {name: parameters[name] for name in FIELDS}
    outcome = ftrjax.simulate(study.replace(**changes), loads + parameters["load"])
    used = ftrjax.trusted(outcome)
    return (used * outcome.equilibrium.profit.sum(axis=(2, 3))).sum(), used.sum()


def measure():
    return pd.DataFrame(isolated(_compare))


def _compare():
    inputs = study_input(CASES["118"], "3%", max(COUNTS))
    study, source = build_model(inputs).study, ScenarioSource.of(inputs)
    parameters = {name: np.asarray(getattr(study, name)) for name in FIELDS}
    parameters["load"] = np.zeros(len(inputs.grid.load))
    parameters["risk_aversion"] = np.linspace(0, 2, len(inputs.player_names))
    plain, gradient = jax.jit(total_profit), jax.jit(jax.grad(total_profit, has_aux=True))

    def mean(function, count, at=parameters):
        total = None
        for start in range(0, count, CHUNK):
            part = jax.device_get(function(at, study, source.rows(start, start + CHUNK).loads))
            total = part if total is None else jax.tree.map(np.add, total, part)
        return jax.tree.map(lambda x: x / total[1], total[0])

    # One chunk compiles both, and checks the gradient along a random direction.
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: rng.random(x.shape), parameters)
    direction["load"] *= inputs.grid.load > 0
    direction["reserve_price"] *= 0  # at its bound of 0
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, mean(gradient, CHUNK), direction)))
    up, down = (
        mean(plain, CHUNK, jax.tree.map(lambda x, d, h=h: x + h * d, parameters, direction))
        for h in (1e-7, -1e-7)
    )
    rows = []
    for count in COUNTS:
        solve, both = (timed(mean, function, count, repeats=3)[0] for function in (plain, gradient))
        rows.append(
            {
                "scenarios": count,
                "parameters": sum(x.size for x in parameters.values()),
                "without the gradient, s": solve,
                "with it, s": both,
                "times as long": both / solve,
                "peak MB": peak_megabytes(),
                "gap to central difference": abs((up - down) / 2e-7 / slope - 1),
            }
        )
    return rows
