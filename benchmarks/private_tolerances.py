"""The forward auction with types: how often it is solved and certified, and how its time grows."""

import itertools
import os
import sys
import time

import jax
import numpy as np
import pandas as pd

import ftrjax
from benchmarks.common import isolated
from ftrjax.io.cases.sources import read_case
from references import forward as reference

GRIDS = ("eight-bus", "pglib:case39_epri", "pglib:case118_ieee")
THREE_TYPES = np.array([1 / 3, 1, 3])
SIZES = ((6, 81), (6, 243), (6, 729), (20, 512))  # players, and profiles


def measure_markets(each=17, seed=2031):
    """Whole runs of `forward`, with 3 players and 8 rights. They and the traders have two types."""
    rng = np.random.default_rng(seed)
    rows = []
    for source, outages in itertools.product(GRIDS, (False, True)):
        labels = {"grid": source.removeprefix("pglib:"), "outages": "n-1" if outages else "none"}
        for _ in range(each):
            rows.append(labels | _judge(*_study_with_types(rng, source, outages)))
        print(labels, "done", file=sys.stderr, flush=True)
    table = pd.DataFrame(rows)
    table = pd.concat([table, table.assign(grid="all", outages="either")])
    columns = {
        "markets": ("converged", "size"),
        "converged": ("converged", "sum"),
        "certified": ("certified", "sum"),
        "shown to be no equilibrium": ("failed", "sum"),
        "falsely certified": ("falsely", "sum"),
        "bounds that the outside search beats": ("beaten", "sum"),
        "worst regret found, % of stake": ("regret", "max"),
        "worst bound, % of stake": ("bound", "max"),
    }
    return table.groupby(["grid", "outages"], sort=False).agg(**columns).reset_index()


def _two_types(rng, usual):
    """From 1.5 to 10 times apart, with chances from 0.2 to 0.8."""
    spread = np.sqrt(10 ** rng.uniform(0.18, 1))
    chance = rng.uniform(0.2, 0.8)
    return {"values": [usual / spread, usual * spread], "chances": [chance, 1 - chance]}


def _risky_study(rng, source, outages, players, paths):
    """Linear costs can hold every spread still. Such a study has no auction, and is drawn again."""
    case = read_case(source)
    while True:
        study = reference.random_study(rng, case, source, outages, players, paths)
        for player in study["players"]:
            if not len(player["generators"]):  # the grid has fewer units than there are players
                player["max_mw"] = 1.0
        try:
            return study, ftrjax.load_forward_market(study)
        except ftrjax.InputError:
            continue


def _study_with_types(rng, source, outages):
    """The study, and its market with all the limits."""
    study, market = _risky_study(rng, source, outages, players=3, paths=4)
    players = [_two_types(rng, t * 10 ** rng.uniform(-0.7, 0.7)) for t in market.risk_tolerance]
    traders = _two_types(rng, market.trader_tolerance * 10 ** rng.uniform(-1, 0.7))
    for player, types in zip(study["players"], players, strict=True):
        player["risk_tolerance"] = types
    model_risk = market.model_risk * 10 ** rng.uniform(-0.5, 0.5)
    study["forward"] = {"trader_tolerance": traders, "model_risk": model_risk}
    types = ftrjax.forward_types(
        [own["values"] for own in players],
        traders["values"],
        chances=[own["chances"] for own in players],
        trader_chances=traders["chances"],
    )
    return study, market._replace(types=types, model_risk=model_risk)


def _judge(study, market):
    results = ftrjax.forward(study)
    if results.run["summary"]["status"] != "ok":
        return {"converged": 0, "certified": 0}
    regret = results.regret
    award_mw = results.positions.award_mw.to_numpy().reshape(len(regret), -1)
    gains = reference.type_regrets(market, award_mw, starts=2)
    stake = regret.stake.clip(1e-3)
    return {
        "converged": 1,
        "certified": int(regret.certified.all()),
        "failed": int((regret.checked & ~regret.certified).any()),
        "falsely": int((regret.certified & (gains > 1e-3 * regret.stake + 1e-6)).any()),
        "beaten": int((gains > regret.regret_bound + 1e-5 * stake).any()),
        "regret": round(100 * (np.maximum(regret.regret, gains) / stake).max(), 3),
        "bound": round(100 * (regret.regret_bound / stake).max(), 3),
    }


def measure_growth(markets=3, seed=2):
    """12 rights on PGLib 118, and three types for each player. All on one core, from cold."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its threads would spin while they wait for that core
    return isolated(_growth, markets, seed)


def _growth(markets, seed):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rng = np.random.default_rng(seed)
    drawn = {
        players: [_risky_study(rng, GRIDS[-1], False, players, 6)[1] for _ in range(markets)]
        for players in dict(SIZES)
    }
    rows = []
    for players, profiles in SIZES:
        runs = pd.DataFrame([_race(market, profiles) for market in drawn[players]])
        multiple = runs.seconds / runs.alone
        row = {
            "players": players,
            "profiles": profiles,
            "converged": f"{runs.converged.sum()} of {markets}",
            "certified": f"{runs.certified.sum()} of {markets}",
            "Newton steps": runs.steps.median(),
            "solve, s": runs.seconds.median(),
            "times one informed solve": multiple.median(),
            "least": multiple.min(),
            "most": multiple.max(),
            "for each profile": multiple.median() / profiles,
            "certify, s": runs.certifying.median(),
        }
        rows.append(row)
    return pd.DataFrame(rows)


def _race(market, profiles):
    tolerances = market.risk_tolerance[:, None] * THREE_TYPES
    types = ftrjax.forward_types(tolerances, market.trader_tolerance, profiles=profiles)
    private = market._replace(types=types)

    def solve(market):
        return jax.device_get(ftrjax.solve_forward(market))

    solve(market)
    solve(private._replace(capacity=np.array(np.nan)))  # which compiles it, and takes no step
    alone = np.median([_timed(solve, market)[0] for _ in range(9)])
    seconds, found = _timed(solve, private)
    certifying, regret = _timed(ftrjax.certify_forward, private, found)
    return {
        "converged": found.status == ftrjax.Status.OK,
        "certified": regret.certified.all(),
        "steps": int(found.iterations),
        "alone": alone,
        "seconds": seconds,
        "certifying": certifying,
    }


def _timed(function, *arguments):
    began = time.process_time()
    result = function(*arguments)
    return time.process_time() - began, result
