"""The run of `forward`: from the scenarios' moments to its tables and its summary."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.forward.equilibria import Equilibria, Means, equilibria_of, without_risk
from ftrjax.commands.forward.market import (
    build_market,
    check_market,
    grid_limits,
    has_risk,
    model_risk_of,
    profiles_seed,
    with_types,
)
from ftrjax.commands.forward.parameters import Directions
from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.commands.forward.resamples import add_standard_errors
from ftrjax.commands.forward.sampling import Sampled, sample_scenarios
from ftrjax.commands.forward.tables import (
    NAMING,
    add_ends_and_dates,
    binding_limits,
    holders_of,
    limits_table,
    operator_summary,
    positions_table,
    regret_table,
    rights_table,
)
from ftrjax.io.run_record import Run
from ftrjax.io.studies import StudyInput
from ftrjax.market.forward.driver import ForwardAuction
from ftrjax.market.forward.fresh import FreshRegret, fresh_regret
from ftrjax.market.forward.limits import GridLimits
from ftrjax.market.forward.profiles import (
    is_sampled,
    possible_profiles,
    redrawn,
    with_one_type_each,
)
from ftrjax.market.forward.types import ForwardMarket
from ftrjax.results.constraints import Binding, describe_limits
from ftrjax.results.summary import describe_grid, describe_paths
from ftrjax.scenarios.runner import Runner

Tables = dict[str, pd.DataFrame]


def run_forward(
    inputs: ForwardInput, wrt: Directions, resamples: int, seconds: float, runner: Runner
) -> tuple[Tables, Run]:
    """The tables, and what the run adds to its record."""
    study = inputs.study
    sampled = sample_scenarios(inputs, resamples, runner)
    on_sale = sampled.on_sale
    market = build_market(inputs, sampled)
    limits = grid_limits(study, on_sale)
    summary = inputs.summary | sampled.summary | describe_limits(limits)
    summary["status"] = "ok"
    summary["has_risk"] = has_risk(sampled, market)

    auction = None
    fresh = None
    if summary["has_risk"]:
        check_market(study, sampled, market)
        market = with_types(inputs, market)
        auction = ForwardAuction(market, GridLimits(limits, len(on_sale.rights)))
        equilibria = equilibria_of(auction, seconds)
        binding = binding_limits(auction, equilibria)
        fresh = _regret_on_fresh_profiles(study, auction, equilibria)
        summary |= _describe_solving(equilibria, fresh)
    else:
        market = with_one_type_each(market)
        equilibria = without_risk(market)
        binding = Binding.none()

    tables = {
        "rights": rights_table(sampled, equilibria),
        "positions": positions_table(study, sampled, market, equilibria),
        "regret": regret_table(study, equilibria, fresh),
        "holders": holders_of(inputs, sampled, equilibria),
        "constraints": limits_table(inputs, sampled, limits, binding),
    }
    summary["operator"] = operator_summary(sampled, equilibria)
    if len(on_sale.held):
        summary["holdings"] = {
            "rights": int(np.count_nonzero(on_sale.held.mw)),
            "of_holders": int(np.count_nonzero(on_sale.held_mw)),
            "for_sale": int(np.count_nonzero(on_sale.min_mw)),
        }
    if auction and equilibria.is_solved:
        if wrt.names:
            tables["sensitivity"] = _sensitivity_table(auction, equilibria, sampled, tables, wrt)
        if resamples:
            summary["bootstrap"] = add_standard_errors(tables, auction, sampled, runner)

    add_ends_and_dates(tables, sampled, market, equilibria)

    return tables, {
        "grid": describe_grid(study.grid, study.bus_numbers),
        "paths": describe_paths(on_sale.path_names, on_sale.paths, study.bus_numbers),
        "forward": _describe_settings(study, sampled, market),
        "summary": summary,
    }


def _regret_on_fresh_profiles(
    study: StudyInput, auction: ForwardAuction, equilibria: Equilibria
) -> FreshRegret | None:
    if not (equilibria.is_solved and is_sampled(equilibria.types)):
        return None
    fresh = redrawn(equilibria.types, seed=profiles_seed(study) + 1)
    return fresh_regret(auction.market, equilibria.nash, auction.limits, auction.working_set, fresh)


def _describe_solving(equilibria: Equilibria, fresh: FreshRegret | None) -> dict[str, Any]:
    iterations = {"truthful": equilibria.truthful.iterations, "nash": equilibria.nash.iterations}
    summary: dict[str, Any] = {
        "status": "ok" if equilibria.is_solved else "not_converged",
        "responses_taken_up": equilibria.responses_adopted,
        "iterations": iterations,
    }
    types = equilibria.types
    if len(types.profiles) > 1:
        summary["profiles"] = {
            "count": len(types.profiles),
            "possible": float(min(possible_profiles(types), sys.float_info.max)),
            "fresh_left_out": fresh.left_out if fresh else 0,
        }
    return summary


def _describe_settings(
    study: StudyInput, sampled: Sampled, market: ForwardMarket
) -> dict[str, Any]:
    """The settings that were used, and whose tolerances are defaults."""
    names = study.player_names
    settings: dict[str, Any] = {
        "trader_tolerance": market.trader_tolerance,
        "model_risk": model_risk_of(study, sampled),
        "risk_tolerance": dict(zip(names, np.asarray(market.risk_tolerance), strict=True)),
        "defaults": {
            "players": [player.name for player in study.players if not player.written_tolerance],
            "traders": study.forward.trader_tolerance is None,
        },
    }
    types: Any = market.types
    if len(types.profiles) > 1:
        settings["types"] = {
            "risk_tolerance": types.risk_tolerance,
            "trader_tolerance": types.trader_tolerance,
            "trader_chance": types.trader_chance,
        }
    return settings


def _sensitivity_table(
    auction: ForwardAuction,
    equilibria: Equilibria,
    sampled: Sampled,
    tables: Tables,
    wrt: Directions,
) -> pd.DataFrame:
    share = sampled.on_sale.share
    tangents = dict(wrt.tangents)
    if np.ndim(auction.market.model_risk):  # each right has its share of it
        tangents["model_risk"] = np.outer(tangents["model_risk"], share)
    slopes = Means(
        truthful=auction.derivatives("truthful", equilibria.truthful, tangents),
        nash=auction.derivatives("nash", equilibria.nash, tangents),
    )
    # No parameter moves the mean payoffs.
    by_table = {"rights": slopes.by_right(0.0, share), "positions": slopes.by_position()}
    naming = list(tables["positions"].filter(["player", "risk_tolerance", *NAMING]))
    parts = []
    for table, columns in by_table.items():
        labels = tables[table].reindex(columns=naming).astype(object)
        for quantity, by_parameter in columns.items():
            for name, slope in zip(wrt.names, by_parameter, strict=True):
                part = labels.assign(quantity=quantity, parameter=name, derivative=slope.ravel())
                parts.append(part)
    return pd.concat(parts, ignore_index=True)
