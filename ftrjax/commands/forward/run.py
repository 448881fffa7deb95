"""The run of `forward`: from the scenarios' moments to its tables and its summary."""

import numpy as np
import pandas as pd

from ftrjax.commands.forward.equilibria import Equilibria, blank_unless_solved, without_risk
from ftrjax.commands.forward.market import (
    build_market,
    check_market,
    grid_limits,
    has_risk,
    model_risk_of,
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
    rights_table,
)
from ftrjax.io.run_record import Run
from ftrjax.market.forward.driver import ForwardAuction
from ftrjax.market.forward.limits import GridLimits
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
    if summary["has_risk"]:
        check_market(study, sampled, market)
        auction = ForwardAuction(market, GridLimits(limits, len(on_sale.rights)))
        truthful = auction.solve("truthful")
        certified = auction.certified_nash(seconds)
        nash = certified.outcome
        equilibria = Equilibria(
            truthful=blank_unless_solved(truthful), nash=blank_unless_solved(nash)
        )
        regret = certified.regret
        binding = binding_limits(auction, nash)
        summary["responses_taken_up"] = certified.responses_adopted
        summary["iterations"] = {"truthful": truthful.iterations, "nash": nash.iterations}
        if not equilibria.is_solved:
            summary["status"] = "not_converged"
    else:
        equilibria, regret = without_risk(market)
        binding = Binding.none()

    tables = {
        "rights": rights_table(sampled, equilibria),
        "positions": positions_table(study, sampled, market, equilibria),
        "regret": pd.DataFrame({"player": study.player_names, **regret._asdict()}),
        "holders": holders_of(inputs, sampled, equilibria.nash),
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

    add_ends_and_dates(tables, sampled, market)

    tolerances = np.asarray(market.risk_tolerance)
    return tables, {
        "grid": describe_grid(study.grid, study.bus_numbers),
        "paths": describe_paths(on_sale.path_names, on_sale.paths, study.bus_numbers),
        "forward": {
            "trader_tolerance": market.trader_tolerance,
            "model_risk": model_risk_of(study, sampled),
            "risk_tolerance": dict(zip(study.player_names, tolerances, strict=True)),
        },
        "summary": summary,
    }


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
    slopes = Equilibria(
        truthful=auction.derivatives("truthful", equilibria.truthful, tangents),
        nash=auction.derivatives("nash", equilibria.nash, tangents),
    )
    # No parameter moves the mean payoffs.
    by_table = {"rights": slopes.by_right(0.0, share), "positions": slopes.by_position()}
    naming = list(tables["positions"].filter(["player", *NAMING]))
    parts = []
    for table, columns in by_table.items():
        labels = tables[table].reindex(columns=naming).astype(object)
        for quantity, by_parameter in columns.items():
            for name, slope in zip(wrt.names, by_parameter, strict=True):
                part = labels.assign(quantity=quantity, parameter=name, derivative=slope.ravel())
                parts.append(part)
    return pd.concat(parts, ignore_index=True)
