"""The run of `forward`: from the scenarios' moments to its tables and its summary."""

from typing import Any

import numpy as np
import pandas as pd

from ftrjax._jax.chunks import take
from ftrjax.arrays import HostArray
from ftrjax.commands.clear.clearing import Binding
from ftrjax.commands.clear.tables import constraints_table, describe_test
from ftrjax.commands.forward.auction import POWER, ForwardAuction
from ftrjax.commands.forward.moments import Moments, Sampled, sample_scenarios
from ftrjax.commands.forward.terms import (
    build_market,
    check_market,
    grid_limits,
    has_risk,
    right_names,
    statistics,
)
from ftrjax.commands.settle.settlement import holders_table
from ftrjax.io.run_record import Run
from ftrjax.io.studies import StudyInput
from ftrjax.market.forward.market import scaled
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardRegret
from ftrjax.results.summary import describe_grid, describe_paths
from ftrjax.scenarios.runner import Runner
from ftrjax.status import Status

TRADERS = "(traders)"
Tables = dict[str, pd.DataFrame]


def run_forward(
    inputs: StudyInput,
    wrt: tuple[list[str], dict[str, np.ndarray]],
    resamples: int,
    seconds: float,
    runner: Runner,
) -> tuple[Tables, Run]:
    """The tables, and what the run adds to its record."""
    sampled = sample_scenarios(inputs, resamples, runner)
    market: HostArray = build_market(inputs, sampled)
    limits = grid_limits(inputs, sampled)
    summary = sampled.summary | describe_test(limits.test)
    summary |= {"status": "ok", "has_risk": len(sampled.sample) > 0 and has_risk(market)}
    if summary["has_risk"]:
        check_market(inputs, sampled, market)
        auction = ForwardAuction(market, limits)
        truthful = auction.solve("truthful")
        nash, regret, summary["responses_taken_up"] = auction.certified_nash(seconds)
        found = {"truthful": truthful, "nash": nash}
        summary["iterations"] = {method: each.iterations for method, each in found.items()}
        if truthful.status != Status.OK or nash.status != Status.OK:
            summary["status"] = "not_converged"
        binding = _binding(auction, nash)
    else:  # a sure payoff is its own price, and nobody has a reason to hold it
        none, idle = np.zeros(len(inputs.player_names)), np.zeros(market.max_mw.shape)
        riskless = ForwardEquilibrium(
            np.zeros((), int), market.mean_payoff, idle, idle[0], none[:0], none[0]
        )
        found = dict.fromkeys(POWER, riskless)
        regret = ForwardRegret(none, none, np.sqrt(market.charge_variance), none == 0, none == 0)
        binding = Binding(*[np.zeros(0, int)] * 2, *[np.zeros(0)] * 3)

    found = {method: _or_nan(each) for method, each in found.items()}
    figures, names = _figures(market.mean_payoff, found), right_names(sampled)
    rights = names | {
        "expected_payout": market.mean_payoff,
        "payout_std": np.sqrt(market.payoff_covariance.diagonal()),
    }
    rights |= {key: figures[key] for key in _BY_RIGHT}
    positions = {"player": np.repeat(inputs.player_names, len(market.mean_payoff))}
    positions |= {key: np.tile(column, len(inputs.player_names)) for key, column in names.items()}
    positions |= {"max_mw": market.max_mw.ravel()} | {
        key: figures[key].ravel() for key in _BY_PLAYER
    }
    tables = {
        "rights": pd.DataFrame(rights),
        "positions": pd.DataFrame(positions),
        "regret": pd.DataFrame({"player": inputs.player_names, **regret._asdict()}),
        "holders": _holders(inputs, sampled, market, found["nash"]),
        "constraints": constraints_table(inputs, limits.test, binding, inputs.capacity),
    }
    summary["operator"] = _operator(sampled, found)
    if summary["has_risk"] and summary["status"] == "ok":
        if wrt[0]:
            tables["sensitivity"] = _derivatives(auction, found, tables, *wrt)
        if resamples:
            summary["bootstrap"] = _add_standard_errors(auction, sampled.moments, tables, runner)
    return tables, {
        "grid": describe_grid(inputs.grid, inputs.bus_numbers),
        "paths": describe_paths(sampled.path_names, sampled.paths, inputs.bus_numbers),
        "forward": {
            "trader_tolerance": market.trader_tolerance,
            "model_risk": market.model_risk,
            "risk_tolerance": dict(zip(inputs.player_names, market.risk_tolerance, strict=True)),
        },
        "summary": summary,
    }


_BY_RIGHT = ("truthful_price", "price", "risk_premium", "market_power", "players_mw", "traders_mw")
_BY_PLAYER = ("truthful_award_mw", "award_mw")


def _figures(mean_payoff: HostArray, found: dict[str, Any]) -> dict[str, HostArray]:
    """The columns that depend on the outcomes, with any leading axes. Linear, so fit for slopes."""
    truthful, nash = found["truthful"], found["nash"]
    return {
        "expected_payout": mean_payoff,
        "truthful_price": truthful.price,
        "price": nash.price,
        "risk_premium": truthful.price - mean_payoff,
        "market_power": nash.price - truthful.price,
        "players_mw": nash.award_mw.sum(axis=-2),
        "traders_mw": nash.traders_mw,
        "truthful_award_mw": truthful.award_mw,
        "award_mw": nash.award_mw,
    }


def _or_nan(found: ForwardEquilibrium) -> ForwardEquilibrium:
    missing = 0.0 if found.status == Status.OK else np.nan
    price, award, traders, shadow = (x + missing for x in found[1:5])
    return found._replace(price=price, award_mw=award, traders_mw=traders, shadow_price=shadow)


def _binding(auction: ForwardAuction, nash: Any) -> Binding:
    """Smoothing prices a slack limit near 1e-12 of the unit, and one at a kink near 1e-6."""
    priced = np.flatnonzero(nash.shadow_price > 1e-8 * scaled(auction.market).price_unit)
    priced = priced[np.argsort(-nash.shadow_price[priced], kind="stable")]
    numbers = auction.numbers[priced]
    use, limit_mw = auction.limits.rows(numbers)
    flow_mw = use @ (nash.award_mw.sum(axis=0) + nash.traders_mw)
    return Binding(0 * numbers, numbers, flow_mw, limit_mw, nash.shadow_price[priced])


def _holders(inputs: StudyInput, sampled: Sampled, market: Any, nash: Any) -> pd.DataFrame:
    held, rights = np.vstack([nash.award_mw, nash.traders_mw]), len(market.mean_payoff)
    variance = np.append(market.charge_variance, 0)
    hedged = variance + np.sum(held @ market.payoff_covariance * held, axis=1)
    hedged[:-1] -= 2 * np.sum(market.charge_covariance * nash.award_mw, axis=1)
    sample = sampled.sample if len(sampled.sample) else np.full((1, rights + 1), np.nan)
    owns = np.array(["nothing", "generators", "loads", "generators and loads"])
    return holders_table(
        names=[*inputs.player_names, TRADERS],
        charged_on=owns[np.append(inputs.ownership.any(axis=1) + 2 * inputs.served.any(axis=1), 0)],
        cost=held @ nash.price,
        payouts=sample[:, :-1] @ held.T,
        payout=held @ market.mean_payoff,
        charge=np.append(sampled.moments.mean[0, rights:-1], 0),
        charge_std=np.sqrt(variance),
        hedged_std=np.sqrt(hedged.clip(0)),
    )


def _operator(sampled: Sampled, found: dict[str, Any]) -> dict[str, Any]:
    """Its revenue and payout in $/h, and in what share of the sample the rent falls short."""
    sold = {method: each.award_mw.sum(axis=0) + each.traders_mw for method, each in found.items()}
    mean, payouts = sampled.moments.mean[0], sampled.sample[:, :-1] @ sold["nash"]
    is_short = sampled.sample[:, -1] - payouts < -1e-5 * (10 + np.abs(payouts))
    return {
        "revenue": found["nash"].price @ sold["nash"],
        "truthful_revenue": found["truthful"].price @ sold["truthful"],
        "payout": mean[: len(sold["nash"])] @ sold["nash"],
        "congestion_rent": mean[-1],
        "shortfall_share": is_short.sum() / max(len(is_short), 1),
    }


def _derivatives(
    auction: ForwardAuction,
    found: dict[str, Any],
    tables: Tables,
    names: list[str],
    moves: dict[str, np.ndarray],
) -> pd.DataFrame:
    slopes = {method: auction.derivatives(method, each, moves) for method, each in found.items()}
    figures, parts = _figures(0.0, slopes), []
    for table, quantities in ((tables["rights"], _BY_RIGHT), (tables["positions"], _BY_PLAYER)):
        labels = table.reindex(columns=["player", "path", "type"]).astype(object)
        for quantity in quantities:
            for name, slope in zip(names, figures[quantity], strict=True):
                parts.append(
                    labels.assign(quantity=quantity, parameter=name, derivative=slope.ravel())
                )
    return pd.concat(parts, ignore_index=True)


def _add_standard_errors(
    auction: ForwardAuction, moments: Moments, tables: Tables, runner: Runner
) -> dict[str, int]:
    """Each column's standard deviation over the resampled markets. Returns how many were used."""
    fields = statistics(take(moments, slice(1, None)))
    found = {method: auction.resampled(method, fields, runner) for method in POWER}
    ok = (found["truthful"].status == Status.OK) & (found["nash"].status == Status.OK)
    for name, values in _figures(fields["mean_payoff"], found).items():
        error = pd.DataFrame(values.reshape(len(ok), -1)[ok]).std().to_numpy()
        tables["positions" if name in _BY_PLAYER else "rights"][f"{name}_standard_error"] = error
    return {"resamples": len(ok), "solved": int(ok.sum())}
