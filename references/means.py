"""Plain means of prices and profits, to take central differences of."""

import jax.numpy as jnp

import ftrjax


def mean_terms(study, status, forecast):
    """[2, states, paths + players]: the sums of each price and profit, and their counts."""
    market = ftrjax.run_market(study, forecast)
    used = ((status == ftrjax.Status.OK)[:, None] & market.certified.all(axis=2))[..., None]
    sold, paid = market.award_mw.sum(axis=2), (market.award_mw * market.price).sum(axis=2)
    sells = sold > 1e-9
    values = jnp.concatenate([paid / jnp.where(sells, sold, 1), market.profit.sum(axis=3)], axis=2)
    counted = used & jnp.concatenate([sells, jnp.ones_like(market.certified)], axis=2)
    return jnp.stack([(values * counted).sum(axis=0), counted.sum(axis=0)])
