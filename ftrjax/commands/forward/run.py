"""The run of `forward`: from the scenarios' moments to its tables and its summary."""

import numpy as np
import pandas as pd

from ftrjax.commands.forward.market import build_market, check_market, grid_limits, has_risk
from ftrjax.commands.forward.moments import sample_scenarios
from ftrjax.commands.forward.outcomes import Outcomes, blank_unless_solved, without_risk
from ftrjax.commands.forward.parameters import Directions
from ftrjax.commands.forward.resamples import add_standard_errors
from ftrjax.commands.forward.tables import (
    binding_limits,
    holders_of,
    operator_summary,
    positions_table,
    rights_table,
)
from ftrjax.io.run_record import Run
from ftrjax.io.studies import StudyInput
from ftrjax.market.forward.driver import ForwardAuction
from ftrjax.market.forward.limits import GridLimits
from ftrjax.results.constraints import Binding, constraints_table, describe_limits
from ftrjax.results.summary import describe_grid, describe_paths
from ftrjax.scenarios.runner import Runner

Tables = dict[str, pd.DataFrame]


def run_forward(
    inputs: StudyInput, wrt: Directions, resamples: int, seconds: float, runner: Runner
) -> tuple[Tables, Run]:
    """The tables, and what the run adds to its record."""
    sampled = sample_scenarios(inputs, resamples, runner)
    market = build_market(inputs, sampled)
    limits = grid_limits(inputs, sampled)
    summary = sampled.summary | describe_limits(limits)
    summary["status"] = "ok"
    summary["has_risk"] = has_risk(sampled, market)

    auction = None
    if summary["has_risk"]:
        check_market(inputs, sampled, market)
        auction = ForwardAuction(market, GridLimits(limits, len(sampled.rights)))
        truthful = auction.solve("truthful")
        certified = auction.certified_nash(seconds)
        nash = certified.outcome
        outcomes = Outcomes(truthful=blank_unless_solved(truthful), nash=blank_unless_solved(nash))
        regret = certified.regret
        binding = binding_limits(auction, nash)
        summary["responses_taken_up"] = certified.responses_adopted
        summary["iterations"] = {"truthful": truthful.iterations, "nash": nash.iterations}
        if not outcomes.is_solved:
            summary["status"] = "not_converged"
    else:
        outcomes, regret = without_risk(market)
        binding = Binding.none()

    tables = {
        "rights": rights_table(sampled, outcomes),
        "positions": positions_table(inputs, sampled, market, outcomes),
        "regret": pd.DataFrame({"player": inputs.player_names, **regret._asdict()}),
        "holders": holders_of(inputs, sampled, outcomes.nash),
        "constraints": constraints_table(inputs, limits, binding),
    }
    summary["operator"] = operator_summary(sampled, outcomes)
    if auction and outcomes.is_solved:
        if wrt.names:
            tables["sensitivity"] = _sensitivity_table(auction, outcomes, tables, wrt)
        if resamples:
            summary["bootstrap"] = add_standard_errors(tables, auction, sampled.resampled, runner)

    tolerances = np.asarray(market.risk_tolerance)
    return tables, {
        "grid": describe_grid(inputs.grid, inputs.bus_numbers),
        "paths": describe_paths(sampled.path_names, sampled.paths, inputs.bus_numbers),
        "forward": {
            "trader_tolerance": market.trader_tolerance,
            "model_risk": market.model_risk,
            "risk_tolerance": dict(zip(inputs.player_names, tolerances, strict=True)),
        },
        "summary": summary,
    }


def _sensitivity_table(
    auction: ForwardAuction, outcomes: Outcomes, tables: Tables, wrt: Directions
) -> pd.DataFrame:
    slopes = Outcomes(
        truthful=auction.derivatives("truthful", outcomes.truthful, wrt.tangents),
        nash=auction.derivatives("nash", outcomes.nash, wrt.tangents),
    )
    # No parameter moves the mean payoffs.
    by_table = {"rights": slopes.by_right(mean_payoff=0.0), "positions": slopes.by_position()}
    parts = []
    for table, columns in by_table.items():
        labels = tables[table].reindex(columns=["player", "path", "type"]).astype(object)
        for quantity, by_parameter in columns.items():
            for name, slope in zip(wrt.names, by_parameter, strict=True):
                part = labels.assign(quantity=quantity, parameter=name, derivative=slope.ravel())
                parts.append(part)
    return pd.concat(parts, ignore_index=True)
