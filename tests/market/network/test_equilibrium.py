from functools import cache, partial

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from ftrjax.grid.network import build_grid
from ftrjax.grid.security import Security
from ftrjax.io.cases.sources import read_case
from ftrjax.market.network.certify import certify
from ftrjax.market.network.equilibrium import OFFERED, outcome, solve_network
from ftrjax.market.network.game import open_game, run_auction, truthful
from ftrjax.market.network.limits import build_limits
from ftrjax.market.network.search import Play
from ftrjax.risk.types import Forecast, Paths
from ftrjax.status import Status
from references import network as reference

pytestmark = pytest.mark.slow

GAMES, PLAYERS, PATHS = 16, 3, 3
RISK, RESERVE, CAPACITY = np.array([[0.0], [1.0], [2.0]]), np.full(PATHS, 0.5), 0.8


@cache
def system():
    """Two buses to two others and a bus to a hub, on eight buses with N-1 outages."""
    case, buses = read_case("eight-bus"), np.eye(8)
    paths = Paths(buses[[0, 6, 4]], np.array([buses[1], buses[7], buses[2:4].mean(0)]), None)
    limits = build_limits(build_grid(case), paths, Security(np.arange(11)))
    net = reference.network(case, n_minus_1=True)
    return limits, reference.game_rows(net, paths.source, paths.sink, CAPACITY)


def games(seed=0):
    random, shape = np.random.default_rng(seed), (GAMES, PLAYERS, PATHS)
    zeta = np.broadcast_to(random.uniform(0.75, 0.98, (GAMES, 1, PATHS)), shape).copy()
    sizes = (random.uniform(0, top, shape) for top in (5, 1, 1))
    return Forecast(random.uniform(5, 30, (GAMES, PATHS)), zeta, *sizes)


def take(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


@partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})  # it runs for long
def _nash(forecast, step):
    def moved(step):
        wider = forecast._replace(exposure=forecast.exposure * (1 + step))
        rules = (RISK + step * np.array([[1], [-2], [3]]), RESERVE + step, CAPACITY - step)
        return solve_network(system()[0], wider, *rules)

    return jax.jvp(moved, (step,), (1.0,))


def nash(forecast, step=0.0):
    """The equilibria and their slopes. One compilation serves every test."""
    return jax.device_get(_nash(forecast, step))


@cache
def searched_games():
    return nash(games())[0]


def assert_honest(forecast, found, state):
    regret = reference.regrets(*system()[1], forecast, found, state)
    small = regret <= 1e-3 * found.stake[state] + 1e-6
    checked = found.checked[state]
    assert np.array_equal(found.certified[state], checked & small)
    assert np.all(
        np.abs(found.regret[state] - regret)[checked] <= 1e-3 * found.stake[state][checked] + 1e-6
    )
    assert np.all(found.regret[state][~checked] <= regret[~checked] + 1e-4)
    return small.all()


def test_an_independent_integer_program_confirms_the_certificates():
    forecasts = games()
    searched, settled = searched_games(), []
    assert np.all(searched.status == Status.OK)
    assert np.all((searched.floor <= searched.bid) & (searched.bid <= searched.value))
    for k in range(6):
        forecast = take(forecasts, k)
        found = certify(system()[0], forecast, RISK, RESERVE, CAPACITY, take(searched, k))
        assert found.checked.all()
        settled += [assert_honest(forecast, found, state) for state in (0, 1)]
    assert_honest(forecast, found, 2)
    assert np.mean(settled) > 0.9


def truthful_start(forecast):
    """Bids that nobody has searched from: all at their values, and nobody checked."""
    states, unknown = [], np.full(PLAYERS, np.inf)
    for offered in OFFERED:
        game = jax.jit(open_game)(system()[0], forecast, RISK, RESERVE, CAPACITY, offered)
        game, bids = jax.device_get((game, jax.jit(truthful)(game.terms)))
        played = Play(bids, -unknown, unknown, None, None, None)
        states.append(jax.jit(outcome)(game, played, jax.jit(run_auction)(game, bids)))
    return jax.tree.map(lambda *x: np.stack(x), *states)


def test_failed_stays_apart_from_not_checked_and_a_better_response_is_taken_up():
    forecast = take(games(), 0)
    start = truthful_start(forecast)
    game = (system()[0], forecast, RISK, RESERVE, CAPACITY, start)
    hurried, judged = certify(*game, "truthful", 1e-9), certify(*game, "truthful")
    assert not hurried.checked.any() and not hurried.certified.any()
    assert judged.checked.all() and np.array_equal(judged.bid, start.bid)
    assert not assert_honest(forecast, judged, 0)
    moved = certify(*game, "nash")
    assert moved.certified[0].all() and assert_honest(forecast, moved, 0)


def test_bids_follow_the_rivals_that_they_rest_on():
    forecasts = games(1)
    found, slope = nash(forecasts)
    up, down = (nash(forecasts, step)[0] for step in (1e-6, -1e-6))
    settled = np.all(found.regret <= 1e-3 * found.stake + 1e-6, axis=-1)
    assert settled[:, :2].all()
    assert np.any((found.bid > found.floor + 0.01) & (found.bid < found.value - 0.01))
    for name in ("bid", "award_mw", "price", "profit"):
        difference = (getattr(up, name) - getattr(down, name)) / 2e-6
        close = np.isclose(getattr(slope, name), difference, rtol=1e-4, atol=1e-4)
        assert close.all(axis=(2, 3))[settled].mean() >= 0.95, name


def test_a_bid_just_over_the_losing_rival_sets_the_price():
    forecast = jax.tree.map(np.zeros_like, games())
    use, room = system()[1]
    fits = np.min(room[use[:, 0] > 0] / use[use[:, 0] > 0, 0])
    forecast.spread[:, 0], forecast.zeta[:] = 10.0, 0.9  # values of 8, 7 and 6
    forecast.exposure[:, :, 0] = fits * np.array([0.2, 0.9, 0.7])
    found, slope = take(nash(forecast), (0, 0))
    np.testing.assert_allclose(found.award_mw[:, 0], fits * np.array([0.2, 0.8, 0]), atol=1e-8)
    assert 6 < found.bid[1, 0] < 6.001 and found.price[0, 0] == pytest.approx(found.bid[1, 0])
    assert slope.price[0, 0] == pytest.approx(slope.value[2, 0], rel=1e-3)


def test_empty_and_damaged_scenarios_leave_the_others_alone():
    forecasts = games()
    sound = searched_games()
    forecasts.spread[1], forecasts.spread[2], forecasts.exposure[3] = 0.0, np.nan, 0.0
    found, slope = nash(forecasts)
    assert found.certified[1].all() and not found.active[1:3].any() and not found.checked[2].any()
    assert np.all(found.status == (np.arange(GAMES) == 2)[:, None] * Status.NOT_CONVERGED)
    np.testing.assert_array_equal(found.bid[4:], sound.bid[4:])
    assert np.isfinite(slope.profit).all()


def test_a_cartel_without_floors_takes_the_most_value_for_next_to_nothing():
    forecasts, (use, room) = games(), system()[1]
    found = jax.device_get(solve_network(system()[0], forecasts, RISK, 0.0, CAPACITY, "joint"))
    assert not found.active[:, 2].any() and not found.checked[:, 2].any()
    short = np.maximum(forecasts.fcp - forecasts.rcp, 0)
    for k in range(GAMES):
        value, size = found.value[k, 0].ravel(), found.max_mw[k, 0].ravel()
        best = linprog(-value, np.tile(use[:, :PATHS], PLAYERS), room, bounds=np.c_[0 * size, size])
        total = -best.fun - value @ short[k].ravel()
        assert found.profit[k, 0].sum() == pytest.approx(total, abs=1e-3 * found.stake[k, 0].sum())
    assert np.any(found.regret[:, 0] > 0.01 * found.stake[:, 0])


def test_a_cartel_with_floors_earns_what_an_integer_program_proves_possible():
    forecasts = games()
    found = jax.device_get(solve_network(system()[0], forecasts, RISK, 4.0, CAPACITY, "joint"))
    lean = forecasts.fcp - forecasts.rcp
    for k in range(GAMES):
        terms = (found.value[k, 0], found.floor[k, 0], found.max_mw[k, 0])
        columns = (np.indices(lean[k].shape)[1], *terms, lean[k].clip(0), (-lean[k]).clip(0))
        own = list(zip(*(x[found.active[k, 0]] for x in columns), strict=True))
        most = reference.most_profit(*system()[1], [], own)
        assert found.profit[k, 0].sum() == pytest.approx(most, abs=1e-3 * found.stake[k, 0].sum())


def test_a_study_without_paths_has_nothing_to_regret():
    nothing = np.zeros((0, 8))
    limits = build_limits(
        build_grid(read_case("eight-bus")), Paths(nothing, nothing, None), Security(np.array([0]))
    )
    found = solve_network(limits, take(games(), (..., slice(0))), RISK, RESERVE[:0], CAPACITY)
    assert found.bid.shape == (GAMES, 3, PLAYERS, 0) and found.certified.all()
