"""Find the reserve price with the most auction revenue, by gradient ascent with optax.

A higher reserve raises what buyers pay, until it passes their values and they leave. Each leaves
with a jump, so only the slope of the mean sees that loss.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ftrjax

STEPS = 40
study = ftrjax.load_study("eight-bus")
rng = np.random.default_rng(0)


def draw():
    return study.grid.load * rng.lognormal(0, 0.05, (500, 8))


def revenue(reserve_price, loads):
    """From obligations on all paths, in $/h. Prices run to 100 $/MWh, so differences are wide."""
    means = ftrjax.scenario_means(study.replace(reserve_price=reserve_price), loads, step=30)
    return means.revenue[0].sum()


value_and_slope = jax.jit(jax.value_and_grad(revenue))
optimiser = optax.adam(optax.cosine_decay_schedule(8.0, STEPS), b1=0.5)
reserve = jnp.zeros(len(study.paths.line))  # one for each path
state = optimiser.init(reserve)
for _ in range(STEPS):
    change, state = optimiser.update(-value_and_slope(reserve, draw())[1], state)
    reserve = jnp.maximum(optax.apply_updates(reserve, change), 0)

fresh = draw()
print("reserve prices, $/MWh:", np.round(reserve, 1))
for name, prices in (("no reserve", 0 * reserve), ("these", reserve)):
    print(f"revenue with {name}: {value_and_slope(prices, fresh)[0]:,.2f} $/h")
