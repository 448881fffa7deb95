"""Seeded random games, as the arguments of `solve_paths`."""

import numpy as np

from ftrjax.risk.types import Forecast

COUNT = 601  # more than one block of the search, and not a multiple of it


def random_games(seed, scenarios=COUNT, players=8, paths=1):
    """Games of 2 to `players` players, half of them with tied values."""
    rng = np.random.default_rng(seed)
    shape = (scenarios, players, paths)
    present = np.arange(players)[:, None] < rng.integers(2, players + 1, (scenarios, 1, 1))
    exposure = rng.uniform(0, 10, shape) * present
    forecast = Forecast(
        spread=rng.uniform(1, 100, (scenarios, paths)),
        zeta=np.broadcast_to(rng.uniform(0.4, 1, (scenarios, 1, paths)), shape).copy(),
        exposure=exposure,
        fcp=rng.exponential(1.5, shape) * present,
        rcp=rng.exponential(1.5, shape) * present,
    )
    averse = rng.random((scenarios, 1, 1)) < 0.5
    risk_aversion = rng.uniform(0, 2, shape) * averse
    reserve = np.broadcast_to(rng.uniform(0, 1, (scenarios, 1, paths)), shape).copy()
    capacity = exposure.sum(axis=1) * rng.uniform(0.8, 1.2, (scenarios, paths))
    return forecast, risk_aversion, reserve, capacity


def awkward_games(seed, scenarios=COUNT, players=8, paths=1):
    """Small whole numbers, so that ties, zeros and sums that just meet the capacity abound."""
    rng = np.random.default_rng(seed)
    shape = (scenarios, players, paths)
    present = rng.random(shape) < rng.random((scenarios, 1, 1))
    exposure, fcp, rcp = (rng.integers(0, top, shape) * present * 0.1 for top in (6, 3, 4))
    forecast = Forecast(
        spread=rng.choice([-10.0, 0.0, 10.0, 10.0, 10.0], (scenarios, paths)),
        zeta=rng.choice([0.0, 0.3, 0.5, 0.9, 0.9, 1.0], shape),
        exposure=exposure,
        fcp=fcp + rng.choice([0, 1e-16], shape),
        rcp=rcp,
    )
    least, most = np.maximum(exposure - rcp, 0).sum(axis=1), (exposure + fcp).sum(axis=1)
    capacities = [0 * least, least / 2, least, exposure.sum(axis=1), most, most + 1]
    capacity = np.choose(rng.integers(0, 6, (scenarios, paths)), capacities)
    reserve = rng.choice([0.0, 1.0, 1.0, 8.0], shape)
    return forecast, rng.choice([0.0, 0.0, 1.0, 2.0], shape), reserve, capacity


def one_game(players, capacity=15.0, risk_aversion=0.0, zeta=0.9):
    """Copies of a game at spread 10 and reserve price 1, from each (exposure, FCP, RCP)."""
    columns = np.zeros((5, COUNT, 8, 1))
    columns[:3, :, : len(players), 0] = np.transpose(players)[:, None]
    columns[3, :, : len(players), 0], columns[4] = risk_aversion, zeta
    forecast = Forecast(np.full((COUNT, 1), 10.0), columns[4], *columns[:3])
    return forecast, columns[3], np.ones((COUNT, 8, 1)), np.full((COUNT, 1), float(capacity))
