"""Bid curves against the worked cases, Clarabel, central differences and fresh prices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftrjax
from ftrjax import BidProblem, Status
from ftrjax.market.bids.advice import advise
from ftrjax.market.bids.clearing import Auctioneer, Rivals
from ftrjax.market.bids.ladder import as_arrays
from ftrjax.market.bids.rivals import advise_against
from ftrjax.market.forward.limits import ListedLimits
from ftrjax.market.forward.market import total_covariance
from references import bids as reference

WORKED = BidProblem([10], [[100]], [6000], 1000, 200, prices=[[8], [12]])


def in_full(problem):
    arrays, _ = as_arrays(problem, np.zeros((np.shape(problem.prices)[1], 1)))
    return jax.device_get(arrays)


def random_problem(seed, outcomes=200):
    budget_share = (None, 0.5, 0.1)[seed % 3]
    rng = np.random.default_rng([seed, outcomes])
    given, draw = reference.random_problem(
        rng, 5, outcomes, together=rng.random(), sells=seed % 2 == 1, budget_share=budget_share
    )
    return BidProblem(**vars(given)), draw


@pytest.mark.parametrize(
    ("budget", "awards", "utility"), [(np.inf, [80, 40], 200), (400, [50, 33.3], 176.4)]
)
def test_the_worked_cases(budget, awards, utility):
    advice = advise(in_full(WORKED._replace(budget=budget)), steps=10)
    np.testing.assert_allclose(advice.cleared.award_mw.ravel(), awards)
    assert advice.utility == pytest.approx(utility, abs=0.05)
    assert advice.share_of_bound == pytest.approx(1, abs=1e-3)


def test_two_auctions_give_a_curve_that_is_sound_and_useful_at_other_prices():
    curves = advise(in_full(WORKED), steps=10).cleared.curves
    prices = np.arange(0, 30, 0.25)
    awards = curves.awards(prices[:, None]).ravel()
    utility = (16 - prices) * awards - 0.05 * awards**2
    best = 5 * np.maximum(16 - prices, 0) ** 2
    assert utility.min() >= 0 and np.all(utility >= 0.75 * best - 10)


@pytest.mark.parametrize("seed", range(6))
def test_the_ladders_optimum_is_clarabels(seed):
    problem, _ = random_problem(seed)
    ladder = reference.quantile_ladder(problem.prices, 10)
    steps = reference.best_steps(problem, ladder)
    awards = reference.ladder_awards(problem, ladder, steps, problem.prices)
    found = ftrjax.solve_bids(problem, ladder)
    assert found.status == Status.OK
    assert found.utility == pytest.approx(reference.utility(problem, problem.prices, awards), 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_curves_keep_the_rules_and_match_the_ladder_qp_on_fresh_prices(seed):
    problem, draw = random_problem(seed)
    advice = advise(problem, steps=10)
    curves = advice.cleared.curves
    np.testing.assert_allclose(curves.price, curves.price.round(2))
    np.testing.assert_allclose(curves.mw, curves.mw.round(1))
    assert curves.greatest_cost(problem.share) <= problem.budget
    assert advice.utility <= advice.bound

    mean_awards = advice.cleared.award_mw.mean(axis=0)
    for right in range(5):
        for side, limit in ((1, problem.max_mw), (-1, -problem.min_mw)):
            is_own = (curves.right == right) & (side * curves.mw > 0)
            assert is_own.sum() <= 10 and abs(curves.mw[is_own].sum()) <= limit[right]
            held = np.tile(mean_awards, (is_own.sum(), 1))
            held[:, right] = np.cumsum(curves.mw[is_own]) - curves.mw[is_own] / 2
            unhedged = problem.charge_covariance - (held * problem.share) @ problem.covariance
            value = (problem.mean_payoff + unhedged / problem.risk_tolerance)[:, right]
            assert np.all(side * (value - curves.price[is_own]) > -1e-4)

    fresh = draw(4000)
    ladder = reference.quantile_ladder(problem.prices, 10)
    theirs = reference.ladder_awards(problem, ladder, reference.best_steps(problem, ladder), fresh)
    ours = curves.awards(fresh)
    assert reference.utility(problem, fresh, ours) > 0.95 * reference.utility(
        problem, fresh, theirs
    )


def test_derivatives_match_differences_and_a_bad_problem_spoils_no_other():
    problem, _ = random_problem(1)
    ladder = reference.quantile_ladder(problem.prices, 4)

    def solve(factors):
        tolerance, budget = factors * jnp.array([problem.risk_tolerance, problem.budget])
        return ftrjax.solve_bids(problem._replace(risk_tolerance=tolerance, budget=budget), ladder)

    def figures(factors):
        found = solve(factors)
        return jnp.array([found.utility, found.award_mw.sum()])

    step = 1e-4
    batch = jax.vmap(solve)(1 + step * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [0, -2 / step]]))
    assert batch.status.tolist() == [Status.OK] * 4 + [Status.NOT_CONVERGED]
    values = np.c_[batch.utility, batch.award_mw.sum(axis=(1, 2))]
    differences = (values[:2] - values[2:4]).T / (2 * step)
    np.testing.assert_allclose(jax.jacfwd(figures)(jnp.ones(2)), differences, rtol=1e-3)
    np.testing.assert_allclose(jax.jacrev(figures)(jnp.ones(2)), differences, rtol=1e-3)
    assert batch.budget_value[0] * problem.budget == pytest.approx(differences[0, 1], rel=1e-3)


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ftrjax.InputError, match=r"max_mw has the shape \(2,\), and needs \(1,\)"):
        ftrjax.solve_bids(WORKED._replace(max_mw=[1, 2]), [[12, 8]])
    with pytest.raises(ftrjax.InputError, match="ladder .* do not fit"):
        ftrjax.solve_bids(WORKED, [12, 8])


@pytest.mark.slow
def test_against_rivals_the_curves_earn_what_clarabels_clearing_gives():
    rng = np.random.default_rng(2)
    market = jax.device_get(ftrjax.forward_market(**reference.random_market(rng, players=1)))
    rights = np.arange(6)
    rivals = Rivals(
        market=market,
        limits=ListedLimits(market.use, market.limit_mw),
        working_set=np.zeros(0, int),
        own_mw=np.full(6, 2.0),
        rivals_mw=rng.uniform(0, 4, (9, 6)),
        trader_tolerance=market.trader_tolerance * np.tile([1 / 3, 1, 3], 3),
        chances=np.full(9, 1 / 9),
    )
    problem = BidProblem(
        mean_payoff=market.mean_payoff,
        covariance=total_covariance(market),
        charge_covariance=market.charge_covariance[0],
        risk_tolerance=market.risk_tolerance[0],
        max_mw=market.max_mw[0],
        prices=np.zeros((9, 6)),
    )
    auctioneer = Auctioneer(rivals, in_full(problem), rights, steps=10)
    advice, fixed_utility = advise_against(auctioneer, auctioneer, steps=10)
    cleared = [
        reference.cleared_utility(rivals, rights, advice.cleared.curves, k) for k in range(9)
    ]
    assert advice.utility == pytest.approx(np.mean(cleared), rel=1e-4)
    assert fixed_utility < advice.utility <= advice.bound
