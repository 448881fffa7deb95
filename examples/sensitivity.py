"""What moves profits: the ranked table, then a gradient of one's own through the whole chain."""

import jax
import numpy as np

import ftrjax

results = ftrjax.sensitivity("eight-bus", ["deviation", "capacity"], scenarios=200)
print(results.ranking.head().to_string())

study = ftrjax.load_study("eight-bus")
loads = study.grid.load * np.random.default_rng(0).lognormal(0, 0.03, (200, 8))


def mean_profit(risk_aversion, deviation):
    """All players' profit in the obligation state, over the scenarios that are certified."""
    outcome = ftrjax.simulate(
        study.replace(risk_aversion=risk_aversion, deviation=deviation), loads
    )
    used = ftrjax.trusted(outcome)[:, 0]
    return (used * outcome.equilibrium.profit[:, 0].sum(axis=(1, 2))).sum() / used.sum()


by_player, by_deviation = jax.jit(jax.grad(mean_profit, (0, 1)))(np.linspace(0, 1, 6), 0.1)
print("$/h for one unit of each player's risk aversion:", np.round(by_player, 2))
print("$/h for one unit of deviation:", np.round(by_deviation, 2))
