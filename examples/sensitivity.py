"""What moves mean profits: the ranked table, then the same slopes as a gradient of one's own."""

import jax
import numpy as np

import ftrjax

ranking = ftrjax.sensitivity("eight-bus", "deviation", scenarios=2000).ranking
columns = ["state", "quantity", "subject", "total_derivative", "total_standard_error", "derivative"]
print(ranking[columns].head().to_string())

study = ftrjax.load_study("eight-bus")
loads = study.grid.load * np.random.default_rng(0).lognormal(0, 0.03, (4000, 8))


def mean_profit(risk_aversion, deviation):
    """All players' profit in the obligation state, over the scenarios that are certified."""
    changed = study.replace(risk_aversion=risk_aversion, deviation=deviation)
    return ftrjax.scenario_means(changed, loads).profit[0].sum()


by_player, by_deviation = jax.jit(jax.grad(mean_profit, (0, 1)))(np.linspace(0, 1, 6), 0.1)
print("$/h for one unit of each player's risk aversion:", np.round(by_player, 2))
print(f"$/h for one unit of deviation: {by_deviation:.2f}")
