"""One player's bid curves: what they earn on fresh prices, and how fast they are found."""

import os
import time

import numpy as np
import pandas as pd

from benchmarks.common import isolated, peak_megabytes
from references import bids as reference

STEPS = 10
FRESH = 5000
FIRST_SEED = 1000  # the tests and the design used lower ones


def measure_earnings(count=30):
    """Our curves' utility on fresh prices, over that of the ladder QP as Clarabel solves it."""
    from ftrjax import BidProblem
    from ftrjax.market.bids.advice import advise

    rows = []
    for outcomes in (500, 12, 3):
        utilities = []
        shares = []
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            rng = np.random.default_rng([seed, outcomes])
            problem, draw = reference.random_problem(
                rng,
                8,
                outcomes,
                together=rng.random(),
                sells=seed % 2 == 1,
                budget_share=(None, 0.5, 0.1)[seed % 3],
            )
            advice = advise(BidProblem(**vars(problem)), STEPS)
            ladder = reference.quantile_ladder(problem.prices, STEPS)
            steps = reference.best_steps(problem, ladder)
            fresh = draw(FRESH)
            ours = reference.utility(problem, fresh, advice.cleared.curves.awards(fresh))
            theirs = reference.ladder_awards(problem, ladder, steps, fresh)
            utilities.append((ours, reference.utility(problem, fresh, theirs)))
            shares.append(advice.share_of_bound)
        ratios = [ours / theirs for ours, theirs in utilities if theirs > 0]
        row = {
            "price outcomes": outcomes,
            "problems": count,
            "of the ladder QP, median": f"{np.median(ratios):.1%}",
            "worst": f"{min(ratios):.1%}",
            "ours lose": int(sum(ours < 0 for ours, _ in utilities)),
            "the QP's lose": count - len(ratios),
            "of the bound, median": f"{np.median(shares):.0%}",
            "least": f"{min(shares):.0%}",
        }
        rows.append(row)
    return pd.DataFrame(rows)


def measure_against_rivals(count=30):
    """Utilities as Clarabel clears the curves, and the equilibrium's MW, in every profile."""
    found = [against_rivals(seed) for seed in range(FIRST_SEED, FIRST_SEED + count)]
    solved = pd.DataFrame([each for each in found if each is not None])
    # The fixed MW may earn nothing, so both are measured as shares of the bound.
    curves = solved.curves / solved.bound
    fixed = solved.fixed / solved.bound
    row = {
        "markets": count,
        "solved": len(solved),
        "curves, median": f"{curves.median():.0%}",
        "curves, least": f"{curves.min():.0%}",
        "fixed MW, median": f"{fixed.median():.0%}",
        "curves' lead, least": f"{(curves - fixed).min():.2%}",
    }
    return pd.DataFrame([row])


def against_rivals(seed):
    """The first player of a random market, whose rivals each have three types. None if unsolved."""
    import jax

    import ftrjax
    from ftrjax.market.bids.clearing import Auctioneer, rivals_at
    from ftrjax.market.bids.curves import Curves
    from ftrjax.market.bids.rivals import advise_against
    from ftrjax.market.forward.limits import ListedLimits
    from ftrjax.market.forward.market import total_covariance

    given = reference.random_market(np.random.default_rng(seed))
    own, *others = given["risk_tolerance"]
    spread = np.array([1 / 3, 1, 3])
    types = ftrjax.forward_types(
        [own, *(tolerance * spread for tolerance in others)], given["trader_tolerance"] * spread
    )
    market = jax.device_get(ftrjax.forward_market(**given)._replace(types=types))
    outcome = jax.device_get(ftrjax.solve_forward(market))
    if outcome.status != ftrjax.Status.OK:
        return None
    limits = ListedLimits(market.use, market.limit_mw)
    rivals = rivals_at(market, outcome, limits, np.arange(len(market.use)), 0, market.types)
    rights = np.arange(len(market.mean_payoff))
    problem = ftrjax.BidProblem(
        mean_payoff=market.mean_payoff,
        covariance=total_covariance(market),
        charge_covariance=market.charge_covariance[0],
        risk_tolerance=np.array(own),
        max_mw=market.max_mw[0],
        prices=outcome.price,
        budget=np.array(np.inf),
        min_mw=np.zeros(len(rights)),
        share=np.ones(len(rights)),
    )
    auctioneer = Auctioneer(rivals, problem, rights, STEPS)
    found = advise_against(auctioneer, auctioneer, STEPS)
    if found is None:
        return None
    advice, _ = found

    def cleared(curves):
        profiles = range(len(rivals.chances))
        return rivals.chances @ [
            reference.cleared_utility(rivals, rights, curves, k) for k in profiles
        ]

    at_any_price = Curves(right=rights, price=np.full(len(rights), 1e3), mw=rivals.own_mw)
    return {
        "claimed": advice.utility,
        "curves": cleared(advice.cleared.curves),
        "fixed": cleared(at_any_price),
        "bound": advice.bound,
    }


def measure_speed():
    rows = []
    for rights, budget_share in ((20, 0.3), (200, None), (200, 0.3)):
        ours = isolated(_ours, rights, budget_share)
        seconds, utility = isolated(_clarabel, rights, budget_share)
        row = {
            "rights": rights,
            "budget": "none" if budget_share is None else "binds",
            "ftrjax, s": ours["seconds"],
            "Clarabel, s": seconds,
            "times as fast": seconds / ours["seconds"],
            "compiling, s": ours["compiling"],
            "peak MB": ours["peak"],
            "utility differs by": abs(ours["utility"] / utility - 1),
        }
        rows.append(row)
    return pd.DataFrame(rows)


def _problem(rights, budget_share):
    """It also keeps this process on one core, where processor time hides no idle threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rng = np.random.default_rng([FIRST_SEED, rights])
    problem, _ = reference.random_problem(rng, rights, 1000, sells=True, budget_share=budget_share)
    return problem, reference.quantile_ladder(problem.prices, STEPS)


def _ours(rights, budget_share):
    given, ladder = _problem(rights, budget_share)
    import ftrjax

    seconds = []
    for _ in range(2):
        start = time.process_time()
        found = ftrjax.solve_bids(ftrjax.BidProblem(**vars(given)), ladder)
        assert found.status == ftrjax.Status.OK
        seconds.append(time.process_time() - start)
    return {
        "seconds": seconds[1],
        "compiling": seconds[0] - seconds[1],
        "peak": peak_megabytes(),
        "utility": float(found.utility),
    }


def _clarabel(rights, budget_share):
    """With its supernodal factorisation, or on a small problem with whichever is quicker.

    Building its matrices is not counted."""
    import clarabel

    problem, ladder = _problem(rights, budget_share)
    *program, settings = reference.clarabel_arguments(problem, ladder)
    seconds = []
    for method in ("faer", "qdldl") if rights < 100 else ("faer",):
        settings.direct_solve_method = method
        start = time.process_time()
        solution = clarabel.DefaultSolver(*program, settings).solve()
        seconds.append(time.process_time() - start)
    steps = np.array(solution.x)[: ladder.size].reshape(ladder.shape)
    awards = reference.ladder_awards(problem, ladder, steps, problem.prices)
    return min(seconds), reference.utility(problem, problem.prices, awards)
