"""The pooled forecast: by hand, in chunks, and its gradient."""

import jax
import numpy as np
import pytest

from ftrjax.risk.pooled import excess_exposure, pool, pooled_forecast, pooled_sums
from ftrjax.risk.types import Forecast


def forecast_of(spread, exposure):
    unused = np.full(exposure.shape, 0.7)
    return Forecast(spread=spread, zeta=unused, exposure=exposure, fcp=unused, rcp=unused)


def test_a_worked_example_leaves_out_the_unsolved_scenario():
    spread = np.array([[6.0, 0], [3, 0], [-3, 0], [np.nan, np.nan]])
    exposure = np.array([[[1.0, 5]], [[2, 5]], [[6, 5]], [[np.nan, np.nan]]])
    pooled = pool(forecast_of(spread, exposure), np.array([True, True, True, False]))
    np.testing.assert_allclose(pooled.spread, [4, 0])
    np.testing.assert_allclose(pooled.zeta, [[0.75, 1]])
    np.testing.assert_allclose(pooled.exposure, [[3, 5]])
    np.testing.assert_allclose(pooled.fcp, [[1, 0]])
    np.testing.assert_allclose(pooled.rcp, [[1, 0]])


def test_chunks_give_the_same_forecast_as_one_batch():
    random = np.random.default_rng(0)
    whole = forecast_of(random.normal(1, 3, (50, 3)), random.random((50, 4, 3)))
    solved = random.random(50) < 0.8
    cuts = [slice(0, 7), slice(7, 8), slice(8, 50)]

    def chunk(cut):
        return forecast_of(whole.spread[cut], whole.exposure[cut])

    parts = [pooled_sums(chunk(cut), solved[cut]) for cut in cuts]
    sums = {name: sum(part[name] for part in parts) for name in parts[0]}
    excess = sum(excess_exposure(chunk(cut), solved[cut], sums) for cut in cuts)
    pooled = pooled_forecast(sums, excess)

    jax.tree.map(np.testing.assert_allclose, pooled, jax.jit(pool)(whole, solved))
    exposure = whole.exposure[solved]
    np.testing.assert_allclose(pooled.rcp, np.maximum(exposure.mean(0) - exposure, 0).mean(0))
    assert not np.any(pool(whole, np.zeros(50, bool)).spread)


def test_the_gradient_matches_a_difference_and_survives_a_path_without_spread():
    random = np.random.default_rng(1)
    spread = random.normal(1, 3, (20, 2)) * [1, 0]
    exposure = random.random((20, 3, 2))

    def total(shift):
        moved = forecast_of(spread + shift * spread**2, exposure + shift * exposure**2)
        return sum(x.sum() for x in pool(moved, np.arange(20) > 1))

    difference = (total(1e-6) - total(-1e-6)) / 2e-6
    assert jax.jit(jax.grad(total))(0.0) == pytest.approx(difference, rel=1e-6)
