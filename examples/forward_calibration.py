"""Recover the traders' risk tolerance from an auction's prices, by gradient descent with optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ftrjax

market = ftrjax.load_forward_market("eight-bus")


def prices(log_tolerance):
    return ftrjax.solve_forward(market._replace(trader_tolerance=jnp.exp(log_tolerance))).price


def squared_error(log_tolerance, observed):
    return jnp.sum((prices(log_tolerance) - observed) ** 2)


truth = 0.3 * market.trader_tolerance
noise = np.random.default_rng(0).normal(0, 0.02, len(market.mean_payoff))
observed = prices(np.log(truth)) + noise  # stands in for the prices that an operator published

optimiser = optax.adam(optax.cosine_decay_schedule(0.2, 150))
guess = jnp.log(market.trader_tolerance)
state, gradient = optimiser.init(guess), jax.jit(jax.grad(squared_error))
for _ in range(150):
    change, state = optimiser.update(gradient(guess, observed), state)
    guess = optax.apply_updates(guess, change)

fitted = market._replace(trader_tolerance=np.exp(guess))
print(f"trader_tolerance: {fitted.trader_tolerance:,.1f} $/h; the truth is {truth:,.1f}")
print("certified:", ftrjax.certify_forward(fitted, ftrjax.solve_forward(fitted)).certified.all())
