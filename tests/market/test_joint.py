"""The cartel's program against its closed form, and against a search over bids."""

import itertools

import jax
import numpy as np
import pytest

from ftrjax.market.equilibrium import solve_paths
from ftrjax.status import Status
from references.brute_force import auction, confirm
from references.games import COUNT, awkward_games, one_game, random_games

pytestmark = pytest.mark.slow


def solve(games):
    result = jax.device_get(solve_paths(*games, "joint"))
    assert (result.status == Status.OK).all()
    return result


def total_profit(forecast, result, at, award, price):
    growth = (forecast.fcp - forecast.rcp)[at[0], :, 0]
    unhedged, unused = np.maximum(growth, 0), np.maximum(-growth, 0)
    profit = result.value[at] * (award - unhedged) - price * (award + unused)
    return profit[result.active[at]].sum()


def test_the_cartel_of_the_worked_game_pays_the_floor_and_is_no_equilibrium():
    result = solve(one_game([(5, 1, 1)] * 3))
    np.testing.assert_allclose(result.price[0, 0, :3], 1)
    assert result.profit[0, 0].sum() == pytest.approx(105)
    np.testing.assert_allclose(result.regret[0, 0, :3], 7)
    assert result.checked[:, :2].all() and not result.certified[0, 0, :3].any()
    assert not (result.active[:, 2].any() or result.checked[:, 2].any())


def test_with_one_floor_all_pay_it_and_the_best_values_fill_first():
    forecast, _, _, capacity = games = random_games(5)
    result = solve(games)
    for s, state in itertools.product(range(COUNT), range(2)):
        at = np.s_[s, state, :, 0]
        award, _ = auction(result.value[at], result.min_mw[at], result.max_mw[at], capacity[s, 0])
        best = total_profit(forecast, result, at, award, result.floor[at])
        assert abs(result.profit[at].sum() - best) <= 1e-6 * result.stake[s, state].sum()
    confirm(*games, result, range(20), states=(0, 1))


def test_with_floors_that_differ_no_other_bids_earn_more():
    forecast, _, _, capacity = games = awkward_games(6)
    result, rng = solve(games), np.random.default_rng(0)
    confirm(*games, result, range(20), states=(0, 1))
    for s, state in itertools.product(range(60), range(2)):
        at = np.s_[s, state, :, 0]
        floor, value = result.floor[at], result.value[at]
        for _ in range(40):
            bids = np.clip(rng.choice(floor) + rng.normal(0, 1e-6, 8), floor, value)
            award, shadow_price = auction(
                bids, result.min_mw[at], result.max_mw[at], capacity[s, 0]
            )
            other = total_profit(forecast, result, at, award, np.maximum(floor, shadow_price))
            assert other <= result.profit[at].sum() + 1e-5
