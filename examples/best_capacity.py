"""Find the share on sale that brings the most auction revenue, by gradient ascent with optax.

Selling more brings more in, until supply nears demand and prices fall. They fall by jumps, so only
the slope of the mean sees it: each scenario's own derivative says to sell still more.
"""

import jax
import numpy as np
import optax

import ftrjax

STEPS = 50
study = ftrjax.load_study("eight-bus")
rng = np.random.default_rng(0)


def draw():
    return study.grid.load * rng.lognormal(0, 0.05, (400, 8))


def revenue(capacity, loads):
    """From obligations on all paths, in $/h. Wider differences than usual calm the steps."""
    return ftrjax.scenario_means(study.replace(capacity=capacity), loads, step=5).revenue[0].sum()


value_and_slope = jax.jit(jax.value_and_grad(revenue))
optimiser = optax.adam(optax.cosine_decay_schedule(0.01, STEPS), b1=0.0, b2=0.5)
capacity = np.float64(0.9)
state = optimiser.init(capacity)
for _ in range(STEPS):
    change, state = optimiser.update(-value_and_slope(capacity, draw())[1], state)
    capacity = np.float64(optax.apply_updates(capacity, change))

fresh = draw()
print(f"the best share on sale: {capacity:.3f}")
for share in capacity + np.array([-0.02, -0.005, 0, 0.005, 0.02]):
    print(f"revenue at {share:.3f}: {value_and_slope(share, fresh)[0]:,.1f} $/h")
