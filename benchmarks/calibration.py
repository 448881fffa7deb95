"""How often the 95% ranges of `calibrate` hold the true tolerances, on made-up auctions."""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd

import ftrjax
from ftrjax.commands.calibrate.tolerances.auctions import PastAuctions, PeriodAuction
from ftrjax.commands.calibrate.tolerances.matching import Matched
from ftrjax.commands.calibrate.tolerances.misfit import Misfit
from ftrjax.commands.calibrate.tolerances.ranges import fit_with_ranges
from ftrjax.commands.calibrate.tolerances.search import Search
from ftrjax.commands.calibrate.tolerances.unknowns import choose_unknowns, search_box
from ftrjax.commands.forward.market import build_market, grid_limits, has_risk
from ftrjax.commands.forward.reading import read_forward
from ftrjax.commands.forward.sampling import sample_scenarios
from ftrjax.io.cases.sources import read_case
from ftrjax.io.studies import read_study
from ftrjax.io.tabular.headings import ColumnOptions
from ftrjax.market.forward.driver import ForwardAuction
from ftrjax.market.forward.limits import GridLimits
from ftrjax.scenarios.runner import Runner
from ftrjax.status import Status
from references import forward as reference

GRIDS = ("eight-bus", "pglib:case39_epri")
AUCTIONS = (1, 4)
STARTS = 4


def alike(rng, price_at, market, size):
    return price_at() + rng.normal(0, size, len(market.mean_payoff))


def heavy_tailed(rng, price_at, market, size):
    """Student's t with 4 degrees of freedom, in proportion to each payoff's standard deviation."""
    variance = market.payoff_covariance.diagonal()
    scale = size * np.sqrt(variance / variance.mean() / 2)
    return price_at() + scale * rng.standard_t(4, len(variance))


def other_expectations(rng, price_at, market, size):
    """The auction is solved with other mean payoffs, and its prices are published in cents."""
    covariance = market.payoff_covariance / market.payoff_covariance.diagonal().mean()
    shift = rng.multivariate_normal(np.zeros(len(covariance)), covariance, check_valid="ignore")
    return price_at(shift=size * shift).round(2)


def changing_tolerances(rng, price_at, market, size):
    """Each auction has its own tolerances, about 30% from the truth. The fit assumes otherwise."""
    return price_at(factors=rng.lognormal(0, 0.3, 2)) + rng.normal(0, size, len(market.mean_payoff))


NOISES = {
    "alike in $/MWh": alike,
    "heavy tails, by risk": heavy_tailed,
    "bidders expect other payouts": other_expectations,
    "alike, and tolerances change": changing_tolerances,
}


def measure(each=6, seed=2028):
    """`each` random markets on each grid, with outages and without. A market gets every noise."""
    warnings.simplefilter("ignore", ftrjax.InputWarning)
    rng = np.random.default_rng(seed)
    rows = []
    for _, source, outages in itertools.product(range(each), GRIDS, (False, True)):
        period, unknowns = _random_market(rng, source, outages)
        for noise, auctions in itertools.product(NOISES, AUCTIONS):
            rows += _trial(rng, period, unknowns, noise, auctions)
        print(source, outages, "done", file=sys.stderr, flush=True)
    return _shares(pd.DataFrame(rows))


def _random_market(rng, source, outages):
    """Three players and four paths. The unknowns are the traders' and the largest holder's."""
    case = read_case(source)
    while True:
        keys = reference.random_study(rng, case, source, outages, 3, 4)
        study = read_study(keys, dense=False)
        inputs = read_forward(study, ColumnOptions())
        sampled = sample_scenarios(inputs, 0, Runner())
        market = build_market(inputs, sampled)
        if has_risk(sampled, market) and market.trader_tolerance > 0:
            break
    rights = len(market.mean_payoff)
    auction = ForwardAuction(market, GridLimits(grid_limits(study, sampled.on_sale), rights))
    largest = study.player_names[auction.solve("nash").award_mw.sum(axis=1).argmax()]
    unknowns = choose_unknowns(f"trader_tolerance,risk_tolerance[{largest}]", study.player_names)
    return PeriodAuction(auction, _of_every_right(np.zeros((1, rights)))), unknowns


def _of_every_right(prices):
    rights = prices.shape[1]
    frame = pd.DataFrame({"path": range(rights)})
    return Matched(rights=frame, weights=np.eye(rights), prices=pd.DataFrame(prices))


def _trial(rng, period, unknowns, noise, auctions):
    """A row for each unknown's range. None if a made-up auction cannot be solved."""
    market = period.market
    truth = unknowns.typical_logs(period.own_tolerances[None]) + np.log(10) * rng.uniform(
        -1, 0.5, 2
    )

    def price_at(shift=0.0, factors=1.0):
        auction = period.at(unknowns.put_into(period.own_tolerances, np.exp(truth) * factors))
        auction.market = auction.market._replace(mean_payoff=market.mean_payoff + shift)
        outcome = auction.solve("nash")
        return outcome.price + (0.0 if outcome.status == Status.OK else np.nan)

    premium = np.sqrt(np.mean((price_at() - market.mean_payoff) ** 2))
    size = np.nan_to_num(premium) * 10 ** rng.uniform(-1.5, -0.5)
    prices = np.array([NOISES[noise](rng, price_at, market, size) for _ in range(auctions)])
    if np.isnan(prices).any():
        return []

    past = PeriodAuction(period.at(period.own_tolerances), _of_every_right(prices))
    model = PastAuctions([past], unknowns, "nash")
    box = search_box(unknowns, {}, model.own_logs)
    search = Search(model, prices.ravel(), Misfit(model.scales), box)
    fit = fit_with_ranges(search, model.own_logs, STARTS)
    return [
        {
            "errors": noise,
            "auctions": auctions,
            "held": found.lower.log <= true <= found.upper.log,
            "ends": int(np.isfinite([found.lower.log, found.upper.log]).sum()),
            "factor": np.exp(found.upper.log - found.lower.log),
        }
        for found, true in zip(fit.ranges, truth, strict=True)
    ]


def _shares(ranges):
    rows = []
    for (errors, auctions), own in ranges.groupby(["errors", "auctions"], sort=False):
        row = {
            "errors": errors,
            "auctions": int(auctions),
            "ranges": len(own),
            "held the truth": f"{own.held.mean():.0%}",
            "with both ends": int((own.ends == 2).sum()),
            "with one": int((own.ends == 1).sum()),
            "of those with an end, held": f"{own.held[own.ends > 0].mean():.0%}",
            "median upper / lower end": own.factor[own.ends == 2].median(),
        }
        rows.append(row)
    return pd.DataFrame(rows)
