"""Settle rights over the scenarios of a grid.

Shapes: S scenarios, H holders.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd

from ftrjax._jax.chunks import join, take
from ftrjax.commands.settle import adequacy
from ftrjax.commands.settle.accounts import Accounts
from ftrjax.commands.settle.hourly import Settled, Settler
from ftrjax.commands.settle.schedule import Schedule
from ftrjax.commands.settle.tables import RightFigures, portfolio_summary, rights_table
from ftrjax.commands.settle.valuation import value_term
from ftrjax.io.limits import require_memory
from ftrjax.io.studies import StudyInput
from ftrjax.io.term.dated_scenarios import solved_outcomes
from ftrjax.results.holders import holders_table, percentiles, with_net_results
from ftrjax.rights.payoffs import payoffs
from ftrjax.rights.valuation import PricedHistory
from ftrjax.scenarios.prices import PriceStream
from ftrjax.scenarios.runner import Runner
from ftrjax.scenarios.statuses import NAMES

_CHUNK_DOUBLES = 2**22  # payoffs at a time
_BYTES_PER_ROW = 100  # of the tables `payouts` and `scenarios`


def settle_on_grid(
    inputs: StudyInput, accounts: Accounts, schedule: Schedule, resamples: int, runner: Runner
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables and the summary."""
    holder_count = len(accounts.names)
    require_memory(
        _BYTES_PER_ROW * inputs.scenario_count * (holder_count + 1),
        f"Settling {holder_count:,} holders over {inputs.scenario_count:,} scenarios",
        "Use fewer scenarios, or settle the holders in groups.",
    )
    stream = PriceStream(inputs, schedule.rows)
    most = max(1, _CHUNK_DOUBLES // len(accounts.awards.rights))
    reduced = stream.run(Settler(inputs, accounts, schedule), runner, most)
    settled = _joined(reduced.kept)

    labels = np.array(stream.source.labels(0, inputs.scenario_count), object)
    scenarios = _scenarios_table(settled, labels[settled.scenario])
    tables = {
        "scenarios": scenarios,
        "payouts": functools.partial(_payouts_table, settled, accounts.names),  # built only if used
    }
    summary = _summary(stream.summary(reduced.totals))
    summary["operator"] = adequacy.operator_summary(scenarios)
    summary["islands"] = adequacy.islands_summary(scenarios, settled.outages)

    term = schedule.term
    if term and schedule.history and settled.is_solved.any():
        needed = accounts.awards.rights.terms
        outcomes = solved_outcomes(inputs, schedule.history, settled.is_solved, term, needed)
        priced = PricedHistory(outcomes, price=settled.price.T, charge=settled.player_charge.T)
        of_term, figures = value_term(priced, accounts, resamples)
    else:
        of_term, figures = _by_scenario(settled, accounts, schedule, reduced.totals["payoff"])
    tables |= of_term
    if len(inputs.variation.failing):
        tables["shortfalls"] = adequacy.shortfalls_table(inputs, scenarios, settled.outages)
    return tables, summary | figures


def _joined(parts: list[Settled]) -> Settled:
    """A rare chunk has room for more lines out than the others."""
    width = max(part.outages.shape[1] for part in parts)

    def widened(part: Settled) -> Settled:
        padding = [(0, 0), (0, width - part.outages.shape[1])]
        return part._replace(outages=np.pad(part.outages, padding, constant_values=-1))

    return join([widened(part) for part in parts])


def _summary(of_stream: dict[str, Any]) -> dict[str, Any]:
    statuses = of_stream["scenarios"]
    return of_stream | {
        "scenarios": {key: statuses[key] for key in ("count", *NAMES)},
        "first_infeasible": statuses["first_infeasible"],
        "causes": statuses["causes"],
    }


def _scenarios_table(settled: Settled, labels: np.ndarray) -> pd.DataFrame:
    shortfall = adequacy.shortfalls(settled.rent, settled.operator_payout)
    causes = adequacy.causes(shortfall, settled.outages, settled.split_rights)
    return pd.DataFrame(
        {
            "scenario": settled.scenario,
            "label": pd.Series(labels, dtype=str),
            "status": np.array(NAMES)[settled.status],
            "congestion_rent": settled.rent,
            "payout": settled.operator_payout,
            "surplus": settled.rent - settled.operator_payout,
            "shortfall": shortfall,
            "cause": pd.Series(causes, dtype=str),
        }
    )


def _payouts_table(settled: Settled, names: np.ndarray) -> pd.DataFrame:
    solved = settled.is_solved
    return pd.DataFrame(
        {
            "scenario": np.repeat(settled.scenario[solved], len(names)),
            "bidder": np.tile(names, solved.sum()),
            "payout": settled.payout[solved].ravel(),
            "profit": (settled.payout - settled.cost)[solved].ravel(),
            "congestion_charge": settled.charge[solved].ravel(),
        }
    )


def _by_scenario(
    settled: Settled, accounts: Accounts, schedule: Schedule, payoff_sums: np.ndarray
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The holders' statistics over the scenarios. An undated one lasts the whole term, if any."""
    term = schedule.term if schedule.times is None else None
    term_hours = None if term is None else term.hours
    places = np.flatnonzero(settled.is_solved)
    if not len(places):
        places = np.array([0])  # whose NaN then fills the table
    cost, payout, charge = take((settled.cost, settled.payout, settled.charge), places)
    mean_cost = accounts.awards.mean_mw @ accounts.price
    if schedule.times is not None:
        mean_cost = cost.mean(axis=0)
    profits = payout - cost

    holders = holders_table(
        names=accounts.names,
        charged_on=accounts.charged_on,
        is_player=accounts.is_player,
        cost=mean_cost,
        mean_payout=payout.mean(axis=0),
        profits=profits,
        mean_charge=charge.mean(axis=0),
        charge_std=charge.std(axis=0),
        hedged_std=(charge - payout).std(axis=0),
        term_hours=term_hours,
    )
    summary = {"portfolio": portfolio_summary(mean_cost, payout, term_hours)}
    if term is None:
        return {"holders": holders}, summary

    rights = accounts.awards.rights
    figures = RightFigures.empty(len(rights))
    if len(settled.price):
        low, high = percentiles(payoffs(rights, settled.price.T).T, (5, 95))
        figures = RightFigures(mean=payoff_sums / len(places), low=low, high=high)
    tables = {
        "rights": rights_table(rights, term, figures),
        "holders": with_net_results(holders, charge, profits, term.hours),
    }
    return tables, summary
