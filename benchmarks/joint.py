"""The paper's joint program on random one-path games: ours beside IPOPT, through CasADi.

    python -m benchmarks joint

IPOPT gets the program as the paper writes it, built once, with each complementarity relaxed to
1e-6. Both are judged by the closed form: all bid the floor, and the best values fill first.
"""

import casadi
import jax
import numpy as np
import pandas as pd

from benchmarks.common import timed
from ftrjax import Forecast
from ftrjax.market.equilibrium import solve_paths

GAMES, PEER_GAMES, PLAYERS, FLOOR = 2048, 200, 6, 0.5


def measure():
    rng, shape = np.random.default_rng(0), (GAMES, PLAYERS, 1)
    exposure, fcp, rcp = (rng.uniform(0, top, shape) for top in (10, 2, 2))
    forecast = Forecast(rng.uniform(10, 50, (GAMES, 1)), np.full(shape, 0.9), exposure, fcp, rcp)
    arguments = forecast, rng.uniform(0, 3, shape), FLOOR, exposure.sum(axis=1)
    solve = jax.jit(lambda *a: solve_paths(*a, "joint")).lower(*arguments).compile()
    seconds, found = timed(lambda: jax.device_get(solve(*arguments)), repeats=3)

    value, low, high = (x[:, 0, :, 0] for x in (found.value, found.min_mw, found.max_mw))
    short, spare = (np.maximum(x[..., 0], 0) for x in (fcp - rcp, rcp - fcp))
    games = np.stack([value, low, high, short, spare, exposure[..., 0]], axis=1)
    best, stake = np.array([_closed_form(*game) for game in games]), (value * high).sum(axis=1)
    peer_seconds, peer = timed(_ipopt(), games[:PEER_GAMES])
    runs = {
        "ftrjax, both pure states": (seconds / GAMES, found.profit[:, 0].sum(axis=(1, 2))),
        "IPOPT, obligations only": (peer_seconds / PEER_GAMES, peer),
    }
    rows = []
    for solver, (each, profit) in runs.items():
        gap = np.abs(profit - best[: len(profit)]) / stake[: len(profit)]
        rows.append(
            (solver, 1e6 * each, each * GAMES / seconds, 100 * np.mean(gap < 1e-3), np.nanmax(gap))
        )
    columns = [
        "solver",
        "one game, µs",
        "times as long as ftrjax",
        "within 0.1% of stake, %",
        "worst gap, as a share of stake",
    ]
    return pd.DataFrame(rows, columns=columns)


def _closed_form(value, low, high, short, spare, exposure):
    award, left = low.copy(), exposure.sum() - low.sum()
    for player in np.argsort(-value):
        award[player] += (more := min(high[player] - low[player], left))
        left -= more
    return np.sum(value * (award - short) - FLOOR * (award + spare))


def _ipopt():
    data, x = casadi.SX.sym("data", 6 * PLAYERS), casadi.SX.sym("x", 4 * PLAYERS + 2)
    value, low, high, short, spare, exposure = casadi.vertsplit(data, PLAYERS)
    bid, award, at_max, at_min, prices = casadi.vertsplit(x, PLAYERS)
    shadow, price = prices[0], prices[1]
    equalities = casadi.vertcat(bid - shadow - at_max + at_min, casadi.sum1(award - exposure))
    inequalities = casadi.vertcat(at_max * (high - award), at_min * (award - low), shadow - price)
    program = {
        "x": x,
        "p": data,
        "f": -casadi.sum1(value * (award - short) - price * (award + spare)),
        "g": casadi.vertcat(equalities, inequalities),
    }
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver, ones = casadi.nlpsol("joint", "ipopt", program, quiet), np.ones(PLAYERS)
    equal, relaxed = np.zeros(PLAYERS + 1), np.ones(2 * PLAYERS + 1)

    def solve(game):
        lower = np.concatenate([FLOOR * ones, game[1], 0 * ones, 0 * ones, [0, FLOOR]])
        upper = np.concatenate([game[0], game[2], np.full(2 * PLAYERS + 2, np.inf)])
        result = solver(
            x0=np.concatenate([FLOOR * ones, game[5], lower[2 * PLAYERS :]]),
            p=game.ravel(),
            lbx=lower,
            ubx=upper,
            lbg=np.append(equal, -np.inf * relaxed),
            ubg=np.append(equal, 1e-6 * relaxed),
        )
        return -float(result["f"]) if solver.stats()["success"] else np.nan

    return lambda games: np.array([solve(game) for game in games])
