"""The forward auction: how often it is solved and certified, its speed, and a large market."""

import itertools
import os
import sys
import time

import clarabel
import jax
import numpy as np
import pandas as pd

import ftrjax
from benchmarks.common import isolated, peak_megabytes
from ftrjax.io.cases.sources import read_case
from references import forward as reference

GRIDS = ("eight-bus", "pglib:case39_epri", "pglib:case57_ieee__api", "pglib:case118_ieee")
SWEEP = 256
PADDED_LIMITS = (384, 3328)  # empty rows fill a market up to one of these, to share compilations


def measure_markets(each=25, seed=2027):
    """Whole runs of `forward` on random studies, judged from the tables of `dispatch` alone."""
    rng, rows = np.random.default_rng(seed), []
    for source, outages in itertools.product(GRIDS, (False, True)):
        case, labels = read_case(source), _labels(source, outages)
        rows += [
            labels | _judge(case, *_risky_study(rng, case, source, outages)) for _ in range(each)
        ]
        print(labels, "done", file=sys.stderr, flush=True)
    table = pd.DataFrame(rows)
    table = pd.concat([table, table.assign(grid="all", outages="either")])
    columns = {
        "markets": ("converged", "size"),
        "converged, %": ("converged", "mean"),
        "`solve_forward` alone converged, %": ("alone", "mean"),
        "certified, %": ("certified", "mean"),
        "shown to be no equilibrium": ("failed", "sum"),
        "of those, the outside search agrees": ("confirmed", "sum"),
        "falsely certified": ("falsely", "sum"),
        "worst regret, % of stake": ("regret", "max"),
        "worst error of a truthful price, in standard deviations": ("error", "max"),
    }
    return table.groupby(["grid", "outages"], sort=False).agg(**columns).reset_index()


def _labels(source, outages):
    return {"grid": source.removeprefix("pglib:"), "outages": "n-1" if outages else "none"}


def _risky_study(rng, case, source, outages):
    """Linear costs can hold every spread still. Such a study has no auction, and is drawn again."""
    while True:
        study = reference.random_study(rng, case, source, outages, *rng.choice([(3, 4), (6, 6)]))
        try:
            market = ftrjax.load_forward_market(study)
        except ftrjax.InputError:
            continue
        for player, usual in zip(study["players"], market.risk_tolerance, strict=True):
            player["risk_tolerance"] = usual * 10 ** rng.uniform(-0.7, 0.7)
        study["forward"] = {
            "trader_tolerance": market.trader_tolerance * 10 ** rng.uniform(-1, 0.7),
            "model_risk": market.model_risk * 10 ** rng.uniform(-0.5, 0.5),
        }
        own = np.array([player["risk_tolerance"] for player in study["players"]])
        return study, outages, market._replace(risk_tolerance=own, **study["forward"])


def _judge(case, study, outages, with_all_limits):
    results = ftrjax.forward(study)
    alone = {"alone": 100.0 * int(ftrjax.solve_forward(with_all_limits).status == 0)}
    if results.run["summary"]["status"] != "ok":
        return alone | {"converged": 0.0, "certified": 0.0}
    regret, rights, shape = results.regret, results.rights, (len(study["players"]), -1)
    most, award = (results.positions[k].to_numpy().reshape(shape) for k in ("max_mw", "award_mw"))
    capacity, energy = study["auction"]["capacity"], ftrjax.dispatch(study)
    market = reference.market_of(
        case, energy, results.run, study["players"], most, outages, capacity
    )
    gains = reference.regrets(market, award, rights.price.to_numpy())
    is_beaten, has_failed = gains > 1e-3 * regret.stake + 1e-6, regret.checked & ~regret.certified
    # An option that nobody holds can have any of several prices, so it is not compared.
    awards, traders, prices = reference.truthful(market)
    is_unique = ~market.is_option | (awards.sum(axis=0) + traders > 1e-3)
    error = np.abs(prices - rights.truthful_price)[is_unique].max() / rights.payout_std.max()
    return alone | {
        "converged": 100.0,
        "certified": 100.0 * regret.certified.all(),
        "failed": has_failed.any(),
        "confirmed": (has_failed & is_beaten).any(),
        "falsely": (regret.certified & is_beaten).any(),
        "regret": round(
            100 * (np.maximum(regret.regret, gains) / regret.stake.clip(1e-3)).max(), 3
        ),
        "error": error,
    }


def measure_speed(seed=1):
    """6 players and 12 rights, with both solvers on one core, in processor time."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rng, rows = np.random.default_rng(seed), []
    for source, outages in [
        *zip(GRIDS, [False] * 4, strict=True),
        (GRIDS[0], True),
        (GRIDS[1], True),
    ]:
        study = reference.random_study(rng, read_case(source), source, outages)
        study["scenarios"]["sigma"] = 0.1
        for player in study["players"]:
            player.pop("max_mw", None)
            if not len(player["generators"]):  # the grid has fewer units than there are players
                player["max_mw"] = 1.0
        hedges = ftrjax.load_forward_market(study)
        every = hedges._replace(max_mw=np.full_like(hedges.max_mw, hedges.max_mw.max() / 2))
        for name, market in (("all", every), ("its hedges", hedges)):
            rows.append(_labels(source, outages) | {"a player may hold": name} | _race(rng, market))
    return pd.DataFrame(rows)


def _varied(market, factor):
    return market._replace(
        risk_tolerance=market.risk_tolerance * factor[:-1],
        trader_tolerance=market.trader_tolerance * factor[-1],
    )


@jax.jit
def _sweep(market, factors, start):
    return jax.vmap(lambda f: ftrjax.solve_forward(_varied(market, f), start=start))(factors)


def _padded(market):
    limits = len(market.use)
    padding = (0, min(size for size in PADDED_LIMITS if size >= limits) - limits)
    return market._replace(
        use=np.pad(market.use, [padding, (0, 0)]),
        limit_mw=np.pad(market.limit_mw, padding, constant_values=np.inf),
    )


def _milliseconds_each(function):
    began = time.process_time()
    function()
    return (time.process_time() - began) * 1e3 / SWEEP


def _race(rng, market):
    """Each player's tolerance, and the traders', is scattered by itself from half to double."""
    factors = 2 ** rng.uniform(-1, 1, (SWEEP, len(market.max_mw) + 1))
    programs = [reference.clarabel_truthful(_varied(market, factor)) for factor in factors]
    padded = _padded(market)
    base = ftrjax.solve_forward(padded)

    def warm():
        return jax.device_get(_sweep(padded, factors, base))

    def cold():
        return jax.device_get(_sweep(padded, factors, None))

    def peer():
        return [clarabel.DefaultSolver(*program).solve().status for program in programs]

    from_base = warm()
    from_cold = cold()
    turns = [[_milliseconds_each(solver) for solver in (warm, cold, peer)] for _ in range(3)]
    warm_ms, cold_ms, peer_ms = np.median(turns, axis=0)
    converged = (from_base.status == 0) & (from_cold.status == 0)
    return {
        "limits": len(market.use),
        "converged": f"{converged.sum()} of {SWEEP}",
        "steps, warm": from_base.iterations.mean(),
        "steps, cold": from_cold.iterations.mean(),
        "warm, ms": warm_ms,
        "cold, ms": cold_ms,
        "Clarabel, ms": peer_ms,
        "times as fast, warm": peer_ms / warm_ms,
        "times as fast, cold": peer_ms / cold_ms,
    }


def measure_large():
    return pd.DataFrame(
        [isolated(_large, 50, 50, 1000), isolated(_many, 10_000), isolated(_many, 1_000_000)]
    )


def _large(players, paths, scenarios):
    source = "pglib:case500_goc"
    study = reference.random_study(
        np.random.default_rng(0), read_case(source), source, True, players, paths
    )
    for player in study["players"]:
        player.pop("max_mw", None)
    study["scenarios"] |= {"count": scenarios, "sigma": 0.05}
    return _whole_run(study, source, True)


def _many(scenarios):
    return _whole_run({"case": "eight-bus", "scenarios": {"count": scenarios}}, "eight-bus", False)


def _whole_run(study, source, outages):
    began = time.perf_counter()
    began_processing = time.process_time()
    results = ftrjax.forward(study, time_limit=300)
    return _labels(source, outages) | {
        "scenarios": results.run["summary"]["scenarios"]["count"],
        "players": len(results.regret),
        "rights": len(results.rights),
        "limits that bind": len(results.constraints),
        "players certified": int(results.regret.certified.sum()),
        "seconds, with compilation": time.perf_counter() - began,
        "processor seconds": time.process_time() - began_processing,
        "peak MB": peak_megabytes(),
    }
