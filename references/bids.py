"""The ladder QP for Clarabel, and curves cleared by plain NumPy, sharing no code with the product.

A problem is anything with the fields of `BidProblem`, as arrays of their full shapes.
"""

from types import SimpleNamespace

import clarabel
import numpy as np
from scipy import sparse


def utility(problem, prices, awards):
    """The mean over equally likely price outcomes, in $/h."""
    held = awards * problem.share
    risk = np.sum(held @ problem.covariance * held, axis=1) - 2 * held @ problem.charge_covariance
    profit = np.sum((problem.mean_payoff - prices) * held, axis=1)
    return np.mean(profit - risk / (2 * problem.risk_tolerance))


def quantile_ladder(prices, rungs):
    return np.quantile(prices, np.arange(rungs, 0, -1) / rungs, axis=0).T


def ladder_awards(problem, ladder, step_mw, prices):
    return problem.min_mw + np.sum((prices[:, :, None] <= ladder) * step_mw, axis=2)


def clarabel_arguments(problem, ladder):
    """The variables are the steps' MW, and then the most that each right's curve could cost."""
    rights, rungs = ladder.shape
    share = np.repeat(problem.share, rungs)
    wins = (problem.prices[:, :, None] <= ladder).reshape(len(problem.prices), -1) * share
    risk = np.kron(problem.covariance, np.ones((rungs, rungs))) / problem.risk_tolerance
    hessian = sparse.block_diag(
        [np.triu(risk * (wins.T @ wins)) / len(wins), np.zeros((rights,) * 2)]
    )
    unhedged = problem.charge_covariance - problem.covariance @ (problem.share * problem.min_mw)
    margin = problem.mean_payoff + unhedged / problem.risk_tolerance - problem.prices
    cost = np.r_[-np.mean(wins * np.repeat(margin, rungs, axis=1), axis=0), np.zeros(rights)]

    each_right = sparse.eye(rights)
    unit_cost = share * ladder.clip(0).ravel()
    so_far = sparse.diags(unit_cost) @ sparse.kron(each_right, np.tri(rungs))
    blocks = [
        [sparse.kron(each_right, np.ones((1, rungs))), None],
        [so_far, -sparse.kron(each_right, np.ones((rungs, 1)))],
        [None, np.ones((1, rights))],
    ]
    rows = sparse.vstack([sparse.bmat(blocks), -sparse.eye(len(cost))])
    least_cost = unit_cost * np.repeat(problem.min_mw, rungs)
    budget = min(problem.budget, 1 + unit_cost @ np.repeat(problem.max_mw, rungs))
    bounds = np.r_[problem.max_mw - problem.min_mw, -least_cost, budget, np.zeros(len(cost))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.NonnegativeConeT(len(bounds))]
    return sparse.csc_matrix(hessian), cost, sparse.csc_matrix(rows), bounds, cones, settings


def best_steps(problem, ladder):
    """[rights, rungs] the MW of each step."""
    solution = clarabel.DefaultSolver(*clarabel_arguments(problem, ladder)).solve()
    assert str(solution.status) in ("Solved", "AlmostSolved"), solution.status
    return np.array(solution.x)[: ladder.size].reshape(ladder.shape)


def random_problem(rng, rights, outcomes, *, together=0.5, sells=False, budget_share=None):
    """A hedger's problem, and a function that draws more prices like its own.

    Payoffs follow three factors. `together` is the share of the prices' variance that does too.
    """
    loadings = rng.normal(1, 1, (rights, 3)) * rng.uniform(0.5, 3, (rights, 1))
    covariance = loadings @ loadings.T
    covariance += np.diag(covariance.diagonal() * rng.uniform(0.02, 0.5))
    std = np.sqrt(covariance.diagonal())
    exposure = rng.uniform(0, 60, rights) * (rng.random(rights) < 0.7)
    mean = std * rng.normal(1.5, 1, rights)
    share = rng.choice([0.17, 0.33, 0.5], rights)
    charge_covariance = covariance @ (share * exposure)
    charge_std = np.sqrt(charge_covariance @ (share * exposure)) + 1
    premium = std * rng.normal(0.1, 0.2, rights)
    scatter = rng.uniform(0.1, 0.6)

    def draw(count):
        common = rng.multivariate_normal(0 * std, covariance, count)
        own = std * rng.standard_t(6, (count, rights)) * np.sqrt(2 / 3)
        return mean + premium + scatter * (together**0.5 * common + (1 - together) ** 0.5 * own)

    wanted_cost = (share * exposure) @ mean.clip(0) + 1
    problem = SimpleNamespace(
        mean_payoff=mean,
        covariance=covariance,
        charge_covariance=charge_covariance,
        risk_tolerance=np.array(charge_std * rng.uniform(0.3, 3)),
        max_mw=rng.uniform(30, 120, rights),
        prices=draw(outcomes),
        budget=np.array(np.inf if budget_share is None else budget_share * wanted_cost),
        min_mw=-rng.uniform(0, 40, rights) * (rng.random(rights) < 0.4) * sells,
        chances=np.ones(outcomes),
        share=share,
    )
    return problem, draw


def cleared_utility(rivals, traded, curves, profile):
    """A player's utility in one profile, once Clarabel has cleared its steps on every limit.

    `rivals.limits` must list all its rows, and amounts are for rights that cover the whole term.
    """
    market = rivals.market
    use, limit_mw = rivals.limits
    rights = len(market.mean_payoff)
    risk = market.payoff_covariance + market.model_risk**2 * np.eye(rights)
    of_step = np.eye(rights)[:, traded[curves.right]]
    steps = np.eye(len(curves.mw), rights + len(curves.mw), rights)
    not_short = -np.eye(rights, steps.shape[1])[market.is_option]
    rows = np.vstack([np.hstack([use, use @ of_step]), not_short, steps, -steps])
    room = limit_mw - use @ rivals.rivals_mw[profile] + 1e-7
    bounds = np.r_[room, np.zeros(len(not_short)), curves.mw.clip(0), (-curves.mw).clip(0)]
    hessian = np.pad(np.triu(risk) / rivals.trader_tolerance[profile], (0, len(steps)))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(hessian),
        -np.r_[market.mean_payoff, curves.price],
        sparse.csc_matrix(rows),
        bounds,
        [clarabel.NonnegativeConeT(len(bounds))],
        settings,
    ).solve()
    award = of_step @ np.array(solution.x)[rights:]
    price = np.array(solution.z)[: len(use)] @ use
    variance = award @ risk @ award - 2 * award @ market.charge_covariance[0]
    return (market.mean_payoff - price) @ award - variance / (2 * market.risk_tolerance[0])


def random_market(rng, players=4):
    """The arguments of `forward_market`: three paths with their options, under 24 limits."""
    factors = rng.normal(size=(12, 3))
    spreads = rng.gamma(1, 3, (200, 4)) @ (factors[:4] * rng.choice([-1, 1], (4, 1)))
    flows = np.vstack([factors, -factors])
    return {
        "payoffs": np.hstack([spreads, spreads.clip(0)]),
        "charges": spreads @ rng.uniform(0, 40, (3, players)) + rng.normal(0, 50, (200, players)),
        "max_mw": rng.uniform(10, 80, (players, 6)),
        "risk_tolerance": rng.uniform(200, 2000, players),
        "trader_tolerance": rng.uniform(500, 5000),
        "use": np.hstack([flows, flows.clip(0)]),
        "limit_mw": np.tile(rng.uniform(20, 100, 12), 2),
        "is_option": np.arange(6) >= 3,
        "model_risk": 0.7,
    }
