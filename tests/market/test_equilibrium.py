"""`solve_paths` against the worked games and against brute force. All games share one shape."""

import jax
import numpy as np
import pytest

from ftrjax.errors import InputError
from ftrjax.market.equilibrium import solve_paths
from ftrjax.status import Status
from references.brute_force import confirm
from references.games import COUNT, awkward_games, one_game, random_games

pytestmark = pytest.mark.slow  # the first solve compiles

THREE = [(5, 1, 1)] * 3


def solve(games, method="nash"):
    return jax.device_get(solve_paths(*games, method))


def obligations(result, players):
    fields = (result.bid, result.price, result.award_mw, result.profit)
    return [x[0, 0, :players, 0] for x in fields]


def test_a_wide_player_absorbs_the_excess_at_the_floor():
    result = solve(one_game([(10, 1, 6), (5, 1, 1)]))
    np.testing.assert_allclose(obligations(result, 2), [[1, 8], [1, 1], [9, 6], [58, 42]])
    assert result.certified.all()


def test_all_bid_their_value_when_nobody_can_absorb_the_excess():
    found = obligations(solve(one_game(THREE)), 3)
    np.testing.assert_allclose(found, [[8] * 3, [8] * 3, [5] * 3, [0] * 3], atol=1e-12)


def test_the_marginal_player_bids_just_over_the_loser():
    bid, price, award, _ = obligations(solve(one_game(THREE, risk_aversion=[0, 1, 2])), 3)
    np.testing.assert_allclose([bid, award], [[8, 6, 6], [6, 5, 4]], atol=1e-5)
    assert bid[1] > bid[2] + 1e-9 and (price == bid[1]).all()


def test_the_widest_range_moves_first():
    bid, *_ = obligations(solve(one_game([(5, 1, 3), (5, 1, 4)], capacity=11)), 2)
    np.testing.assert_allclose(bid, [8, 1])


def test_an_option_still_bids_when_its_value_is_its_floor():
    result = solve(one_game(THREE, zeta=1.0))
    np.testing.assert_allclose(result.award_mw[0, 1, :3], 5)
    np.testing.assert_allclose(result.price[0, 1, :3], 10)


@pytest.mark.parametrize("method", ["nash", "truthful"])
@pytest.mark.parametrize("make", [random_games, awkward_games])
def test_brute_force_confirms_awards_prices_and_regrets(make, method):
    games = make(1)
    result = solve(games, method)
    doubtful = np.flatnonzero(~result.certified.all(axis=(1, 2)))[:10]
    confirm(*games, result, [*range(30), *doubtful])
    assert result.checked.all()
    if method == "truthful":
        np.testing.assert_array_equal(result.bid, result.value)
        assert not result.certified.all()


@pytest.mark.parametrize("make", [random_games, awkward_games])
def test_pure_states_always_settle_and_choice_nearly_always(make):
    results = [solve(make(seed)) for seed in range(8)]
    certified = np.concatenate([result.certified.all(axis=-1) for result in results])
    assert certified[:, :2].all()
    assert certified[:, 2].mean() >= 0.95
    for result in results:
        assert (result.floor - 1e-9 <= result.bid).all() and (result.bid <= result.value).all()


def test_a_game_depends_on_neither_its_batch_nor_a_nan_beside_it():
    games = random_games(2)
    order = np.random.default_rng(0).permutation(COUNT)
    shuffled = jax.tree.map(lambda x: x[order], games)
    shuffled[0].fcp[::7, 1] = shuffled[3][1::7] = np.nan
    sound = np.arange(COUNT) % 7 > 1
    first, second = solve(games), solve(shuffled)
    for before, after in zip(first, second, strict=True):
        np.testing.assert_allclose(after[sound], before[order][sound], rtol=1e-12, atol=1e-10)
        assert np.isfinite(after).all()
    assert not (second.certified[~sound].any() or second.active[~sound].any())
    assert (second.status[~sound] == Status.NOT_CONVERGED).all()


def test_neither_the_order_of_players_nor_rounding_noise_changes_the_outcome():
    forecast, *others = games = random_games(3)
    forecast.fcp[:, 1], forecast.rcp[:, 1] = forecast.fcp[:, 0], forecast.rcp[:, 0]  # equal ranges
    order = np.random.default_rng(0).permutation(8)
    noisy = (forecast._replace(fcp=forecast.fcp * (1 + 1e-15 * order[:, None])), *others)
    first = solve(games)
    second = solve(jax.tree.map(lambda x: x[:, order] if x.ndim == 3 else x, noisy))
    for name in ("bid", "award_mw", "is_option"):
        np.testing.assert_allclose(
            getattr(second, name), getattr(first, name)[:, :, order], 0, 1e-9
        )


def test_several_paths_without_a_scenario_axis_and_with_endless_capacity():
    forecast, risk_aversion, reserve, capacity = random_games(4, 1, players=40, paths=3)
    capacity[0, 0] = np.inf
    games = (forecast, risk_aversion, reserve, capacity)
    result = solve(jax.tree.map(lambda x: x[0], games))
    confirm(*games, jax.tree.map(lambda x: x[None], result), [0])
    np.testing.assert_allclose(result.award_mw[..., 0], result.max_mw[..., 0])


def test_an_unknown_method_is_refused():
    with pytest.raises(InputError, match="nash, joint or truthful"):
        solve_paths(*one_game(THREE), "cartel")
