"""What a portfolio of rights pays over a study's scenarios."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ftrjax._jax.chunks import join
from ftrjax.errors import warn
from ftrjax.grid.dispatch import overloads
from ftrjax.grid.islands import Islands
from ftrjax.grid.types import Dispatch, Grid, Scenarios
from ftrjax.io.books.rights import RightsTable
from ftrjax.io.limits import require_memory
from ftrjax.io.names import folded, plain_spaces, quoted
from ftrjax.io.studies import StudyInput
from ftrjax.results.accumulators import dispatch_totals
from ftrjax.results.summary import summarise_dispatch
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.pipeline import Pipeline, Solved
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Part, Runner
from ftrjax.scenarios.statuses import NAMES, status_totals, summarise_statuses
from ftrjax.status import Status

TAIL = 0.05  # the share of scenarios that CVaR averages over
_STILL = 1e-6  # $/h, or that share of the amounts: a spread or a shortfall under it is rounding
_CHUNK_DOUBLES = 2**22


class _Settled(NamedTuple):
    """S scenarios and H holders, in $/h. NaN where the status is not OK."""

    status: np.ndarray  # [S]
    rent: np.ndarray  # [S]
    payout: np.ndarray  # [S, H]
    charge: np.ndarray  # [S, H]


def settle_rights(
    inputs: StudyInput, rights: RightsTable, runner: Runner
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables `scenarios`, `payouts` and `holders`, and the summary."""
    portfolio, source = _Portfolio(inputs, rights), ScenarioSource.of(inputs)
    require_memory(
        source.count * (100 * len(portfolio.holders) + 100),
        f"Settling {len(portfolio.holders):,} holders over {source.count:,} scenarios",
        "Use fewer scenarios, or settle the holders in groups.",
    )
    pipeline = Pipeline(build_model(inputs, with_paths=False).study, Plan("dispatch"))
    chunk = max(1, min(pipeline.chunk, _CHUNK_DOUBLES // len(rights.mw)))
    totals, parts = runner.run(source, pipeline, portfolio.reduce, chunk)

    settled = join(parts)
    ok, paid = settled.status == Status.OK, settled.payout.sum(axis=1)
    table = pd.DataFrame(
        {
            "scenario": np.arange(source.count),
            "label": pd.Series(source.labels(0, source.count), dtype=str),
            "status": np.array(NAMES)[settled.status],
            "congestion_rent": settled.rent,
            "payout": paid,
            "surplus": settled.rent - paid,
        }
    )
    statuses = summarise_statuses(inputs, source, totals)
    summary = {
        "rights": int(np.count_nonzero(rights.mw)),
        "scenarios": {key: statuses[key] for key in ("count", *NAMES)},
        **{key: statuses[key] for key in ("first_infeasible", "causes")},
        "operator": {
            "congestion_rent": table.congestion_rent.mean(),
            "payout": table.payout.mean(),
            "least_surplus": table.surplus.min(),
            "shortfalls": int((table.surplus < -_STILL * (10 + table.payout.abs())).sum()),
        },
    }
    if "overload" in totals:
        summary["dispatch"] = summarise_dispatch(totals, int(ok.sum()))
    holders = portfolio.statistics(settled.payout[ok], settled.charge[ok])
    return {
        "scenarios": table,
        "payouts": lambda: portfolio.payouts(settled),
        "holders": holders,
    }, summary


class Congestion(NamedTuple):
    """What congestion costs in S scenarios, against each island's load-weighted price."""

    rent: np.ndarray  # [S] $/h that the operator collects
    unit_charge: np.ndarray  # [S, G] $/h: output times that price less the unit's own
    hub_price: np.ndarray  # [S, B] $/MWh, that of each bus's island


def congestion(grid: Grid, rows: Scenarios, dispatch: Dispatch) -> Congestion:
    islands, lmp, output = Islands(grid, rows.outages), dispatch.lmp, dispatch.output
    demand, at_unit = (rows.loads + grid.shunt) * grid.islands.any(axis=0), lmp[:, grid.unit_bus]
    rent = np.sum(lmp * demand, axis=1) - np.sum(at_unit * output, axis=1)
    weight = np.maximum(demand, 0) + 1e-12
    hub_price = islands.totals(weight * lmp) / np.maximum(islands.totals(weight), 1e-12)
    charge = (hub_price[:, grid.unit_bus] - at_unit) * output
    return Congestion(rent, np.asarray(charge), np.asarray(hub_price))


def cvar(profit: np.ndarray, tail: float = TAIL) -> np.ndarray:
    """The mean of the lowest share `tail` of the rows, splitting the row at its edge."""
    weight = np.clip(tail * len(profit) - np.arange(len(profit)), 0, 1)
    return weight @ np.sort(profit, axis=0) / weight.sum()


class _Portfolio:
    """R rights, grouped by H holders."""

    def __init__(self, inputs: StudyInput, rights: RightsTable) -> None:
        self.inputs, self.rights = inputs, rights
        holder, self.holders = pd.factorize(rights.frame.bidder)
        shape = (len(holder), len(self.holders))
        self.mw = sparse.csr_array((rights.signed_mw, (np.arange(len(holder)), holder)), shape)
        self.cost = np.zeros(shape[1]) if rights.price is None else rights.price @ self.mw
        player = _players(self.holders, inputs.player_names, rights.name)
        self.is_player, self.units = player >= 0, inputs.ownership[player]

    def reduce(self, scenario: np.ndarray, rows: Scenarios, solved: Solved) -> Part:
        rights, at_node = self.rights, solved.dispatch.lmp @ self.rights.nodes.T
        spread = at_node[:, rights.sink] - at_node[:, rights.source]
        payout = np.where(rights.is_option, np.maximum(spread, 0), spread) @ self.mw
        rent, unit_charge, _ = congestion(self.inputs.grid, rows, solved.dispatch)
        charge = np.where(self.is_player, unit_charge @ self.units.T, spread @ self.mw)
        unknown = np.where(solved.status == Status.OK, 0.0, np.nan)[:, None]
        settled = _Settled(solved.status, rent + unknown[:, 0], payout + unknown, charge + unknown)
        totals = status_totals(self.inputs, scenario, rows, solved.status)
        if (overload := overloads(self.inputs.grid, solved.dispatch)) is not None:
            totals |= dispatch_totals(solved.dispatch, solved.status == Status.OK, overload)
        return Part(totals, kept=settled)

    def payouts(self, settled: _Settled) -> pd.DataFrame:
        ok = np.flatnonzero(settled.status == Status.OK)
        return pd.DataFrame(
            {
                "scenario": np.repeat(ok, len(self.holders)),
                "bidder": np.tile(self.holders.to_numpy(), len(ok)),
                "payout": settled.payout[ok].ravel(),
                "profit": (settled.payout[ok] - self.cost).ravel(),
                "congestion_charge": settled.charge[ok].ravel(),
            }
        )

    def statistics(self, payout: np.ndarray, charge: np.ndarray) -> pd.DataFrame:
        if not len(payout):
            payout = charge = np.full((1, len(self.holders)), np.nan)
        means = payout.mean(axis=0), charge.mean(axis=0)
        risks = charge.std(axis=0), (charge - payout).std(axis=0)
        charged_on = np.where(self.is_player, "generators", "deliveries")
        return holders_table(self.holders, charged_on, self.cost, payout, *means, *risks)


def holders_table(
    names: Any,
    charged_on: Any,
    cost: np.ndarray,
    payouts: np.ndarray,
    payout: np.ndarray,
    charge: np.ndarray,
    charge_std: np.ndarray,
    hedged_std: np.ndarray,
) -> pd.DataFrame:
    """The table `holders`, from `payouts` [S, H] for its quantiles, and figures [H] in $/h."""
    varies = charge_std > _STILL * (1 + np.abs(charge))
    return pd.DataFrame(
        {
            "bidder": names,
            "cost": cost,
            "payout": payout,
            "profit": payout - cost,
            **{f"profit_p{q}": np.percentile(payouts - cost, q, axis=0) for q in (5, 50, 95)},
            "profit_cvar": cvar(payouts - cost),
            "charged_on": charged_on,
            "congestion_charge": charge,
            "charge_std": charge_std,
            "hedged_std": hedged_std,
            "variance_removed": 1 - (hedged_std / np.where(varies, charge_std, np.nan)) ** 2,
        }
    )


def _players(holders: Iterable[str], players: Sequence[str], name: str) -> np.ndarray:
    """[H] each holder's place among the players, or -1. A near miss draws a warning."""
    place = {plain_spaces(player): k for k, player in enumerate(players)}
    alike = {folded(player): player for player in players}
    for holder in holders:
        if holder not in place and folded(holder) in alike:
            warn(
                f"{name}: {quoted(holder)} is not the player {quoted(alike[folded(holder)])}, so "
                "it is not charged on that player's generators. If they are one, spell them alike.",
            )
    return np.array([place.get(holder, -1) for holder in holders])
