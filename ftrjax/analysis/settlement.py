"""`settle` for analysts: what a portfolio of rights pays over a study's scenarios."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ftrjax.batch.runs import Progress
from ftrjax.batch.scenarios import ScenarioSource
from ftrjax.errors import InputWarning
from ftrjax.grid.types import Dispatch
from ftrjax.io.books import Rights, read_portfolio
from ftrjax.io.infeasible import explain
from ftrjax.io.limits import require_memory
from ftrjax.io.names import folded, plain_spaces, quoted
from ftrjax.io.results import Results, describe_run
from ftrjax.io.results_folder import ResultsFolder
from ftrjax.io.studies import StudyInput, read_study
from ftrjax.io.tables import TableSource
from ftrjax.status import Status

TABLES = ("scenarios", "payouts", "holders")
TAIL = 0.05  # the share of scenarios that CVaR averages over
_STILL = 1e-6  # $/h, or that share of the amounts: a spread or a shortfall under it is rounding
_CHUNK_DOUBLES = 2**22


class _Settled(NamedTuple):
    """S scenarios and H holders, in $/h. NaN where the status is not OK."""

    status: np.ndarray  # [S]
    rent: np.ndarray  # [S]
    payout: np.ndarray  # [S, H]
    charge: np.ndarray  # [S, H]


def settle(
    study: Any,
    awards: TableSource,
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
    period: str | None = None,
    time_of_use: str | None = None,
    hours: float | None = None,
    market: str | None = None,
    out: str | PathLike[str] | None = None,
    format: str = "parquet",
    force: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Pay each right its spread in each scenario, an option never less than 0.

    `awards` is the table of `clear`, or any table of holdings. The result has the tables
    `payouts` by scenario and holder, `holders` with their statistics, and `scenarios` with the
    operator's congestion rent and payout.

    A holder named like a player of the study is charged for congestion on its generators' output,
    from their buses to the load. Any other is taken to deliver its rights' MW from source to sink.
    """
    inputs = read_study(
        study, scenarios=scenarios, seed=seed, loads=loads, profile=profile, skip_blank=skip_blank
    )
    rights, covered, left_out = read_portfolio(
        awards, inputs, hours=hours, period=period, time_of_use=time_of_use, market=market
    )
    folder = None if out is None else ResultsFolder(out, TABLES, format, force)
    portfolio, count = _Portfolio(inputs, rights), inputs.scenario_count
    require_memory(
        count * (100 * len(portfolio.holders) + 100),
        f"Settling {len(portfolio.holders):,} holders over {count:,} scenarios",
        "Use fewer scenarios, or settle the holders in groups.",
    )

    parts = [portfolio.settle(*chunk) for chunk in _dispatches(inputs, len(rights.mw), progress)]
    settled = _Settled(*map(np.concatenate, zip(*parts, strict=True)))
    ok, source = settled.status == Status.OK, ScenarioSource.of(inputs)
    paid = np.where(ok, settled.payout.sum(axis=1), np.nan)
    by_scenario = pd.DataFrame(
        {
            "scenario": np.arange(count),
            "label": pd.Series(source.labels(0, count), dtype=str),
            "status": np.array([status.name.lower() for status in Status])[settled.status],
            "congestion_rent": settled.rent,
            "payout": paid,
            "surplus": settled.rent - paid,
        }
    )
    summary = {"rights": int(np.count_nonzero(rights.mw)), **_account(inputs, source, by_scenario)}
    summary |= {"hours": covered, "left_out": left_out}
    hashes = inputs.hashes | {"awards": rights.sha256}
    run = describe_run("settle", inputs.settings, hashes, name=inputs.name, summary=summary)
    results = Results(
        {
            "scenarios": by_scenario,
            "payouts": lambda: portfolio.payouts(settled),
            "holders": portfolio.statistics(settled.payout[ok], settled.charge[ok]),
        },
        run,
    )
    if folder:
        folder.write(results)
    return results


def cvar(profit: np.ndarray, tail: float = TAIL) -> np.ndarray:
    """The mean of the lowest share `tail` of the rows, splitting the row at its edge."""
    weight = np.clip(tail * len(profit) - np.arange(len(profit)), 0, 1)
    return weight @ np.sort(profit, axis=0) / weight.sum()


class _Portfolio:
    """R rights, grouped by H holders."""

    def __init__(self, inputs: StudyInput, rights: Rights) -> None:
        self.grid, self.rights = inputs.grid, rights
        holder, self.holders = pd.factorize(rights.frame.bidder)
        shape = (len(holder), len(self.holders))
        self.mw = sparse.csr_array((rights.signed_mw, (np.arange(len(holder)), holder)), shape)
        self.cost = np.zeros(shape[1]) if rights.price is None else rights.price @ self.mw
        player = _players(self.holders, inputs.player_names, rights.name)
        self.is_player, self.units = player >= 0, inputs.ownership[player]

    def settle(self, loads: np.ndarray, dispatch: Dispatch) -> _Settled:
        grid, rights, lmp = self.grid, self.rights, dispatch.lmp
        at_place = lmp @ rights.places.T
        spread = at_place[:, rights.sink] - at_place[:, rights.source]
        payout = np.where(rights.is_option, np.maximum(spread, 0), spread) @ self.mw

        demand = (loads + grid.shunt) * grid.islands.any(axis=0)
        at_unit = lmp[:, grid.unit_bus]
        rent = np.sum(lmp * demand, axis=1) - np.sum(at_unit * dispatch.output, axis=1)
        weight = np.maximum(demand, 0) + 1e-12
        at_load = (weight * lmp) @ grid.islands.T / (weight @ grid.islands.T)
        to_load = (at_load @ grid.islands[:, grid.unit_bus] - at_unit) * dispatch.output
        charge = np.where(self.is_player, to_load @ self.units.T, spread @ self.mw)
        unknown = np.where(dispatch.status == Status.OK, 0.0, np.nan)
        return _Settled(
            dispatch.status, rent + unknown, payout + unknown[:, None], charge + unknown[:, None]
        )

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
        profit, before, after = (
            payout - self.cost,
            charge.std(axis=0),
            (charge - payout).std(axis=0),
        )
        varies = before > _STILL * (1 + np.abs(charge).mean(axis=0))
        quantiles = {f"profit_p{q}": np.percentile(profit, q, axis=0) for q in (5, 50, 95)}
        return pd.DataFrame(
            {
                "bidder": self.holders,
                "cost": self.cost,
                "payout": payout.mean(axis=0),
                "profit": profit.mean(axis=0),
                **quantiles,
                "profit_cvar": cvar(profit),
                "charged_on": np.where(self.is_player, "generators", "deliveries"),
                "congestion_charge": charge.mean(axis=0),
                "charge_std": before,
                "hedged_std": after,
                "variance_removed": 1 - (after / np.where(varies, before, np.nan)) ** 2,
            }
        )


def _players(holders: Iterable[str], players: Sequence[str], name: str) -> np.ndarray:
    """[H] each holder's place among the players, or -1. A near miss draws a warning."""
    place = {plain_spaces(player): k for k, player in enumerate(players)}
    alike = {folded(player): player for player in players}
    for holder in holders:
        if holder not in place and folded(holder) in alike:
            warnings.warn(
                f"{name}: {quoted(holder)} is not the player {quoted(alike[folded(holder)])}, so "
                "it is not charged on that player's generators. If they are one, spell them alike.",
                InputWarning,
                stacklevel=4,
            )
    return np.array([place.get(holder, -1) for holder in holders])


def _dispatches(
    inputs: StudyInput, rights: int, progress: Progress | None
) -> Iterator[tuple[np.ndarray, Dispatch]]:
    """The loads and dispatch of each chunk of scenarios."""
    from ftrjax.batch.plan import Plan
    from ftrjax.batch.prepare import prepare
    from ftrjax.batch.study_job import StudyJob
    from ftrjax.batch.tables import Names

    study = prepare(inputs, with_paths=False).study
    job = StudyJob(inputs, study, Names([], [], "nash"), Plan("dispatch"))
    size = max(1, min(job.size, _CHUNK_DOUBLES // max(rights, 1)))
    for start in range(0, job.count, size):
        loads = job.source.loads(start, min(start + size, job.count))
        solved = job.stages.solve(loads)
        yield loads, solved.dispatch._replace(status=solved.status)
        if progress:
            progress(start + len(loads), job.count)


def _account(inputs: StudyInput, source: ScenarioSource, table: pd.DataFrame) -> dict[str, Any]:
    """What became of the scenarios, and how the operator fared."""
    counts = {s.name.lower(): int((table.status == s.name.lower()).sum()) for s in Status}
    first = None
    if counts["infeasible"]:
        k = int(np.argmax(table.status == "infeasible"))
        first = {"scenario": k, "explanation": explain(inputs, source.loads(k, k + 1)[0])}
    operator = {
        "congestion_rent": table.congestion_rent.mean(),
        "payout": table.payout.mean(),
        "least_surplus": table.surplus.min(),
        "shortfalls": int((table.surplus < -_STILL * (10 + table.payout.abs())).sum()),
    }
    return {
        "scenarios": {"count": len(table), **counts},
        "first_infeasible": first,
        "operator": operator,
    }
