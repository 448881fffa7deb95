"""What a portfolio of rights pays over a study's scenarios, in $/h.

Shapes: S scenarios, R rights, H holders.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ftrjax._jax.chunks import join
from ftrjax.errors import warn
from ftrjax.io.limits import require_memory
from ftrjax.io.names import folded, plain_spaces, quoted
from ftrjax.io.studies import StudyInput
from ftrjax.results.holders import holders_table
from ftrjax.rights.charges import charged_on
from ftrjax.rights.payoffs import payoffs, spreads
from ftrjax.rights.table import RightsTable
from ftrjax.scenarios.prices import PricedChunk, PriceStream
from ftrjax.scenarios.runner import Part, Runner
from ftrjax.scenarios.statuses import NAMES
from ftrjax.status import Status

_CHUNK_DOUBLES = 2**22  # payoffs at a time
_BYTES_PER_ROW = 100  # of the tables `payouts` and `scenarios`
_NO_PLAYER = -1


class _Settled(NamedTuple):
    """The amounts are NaN where the status is not OK."""

    status: np.ndarray  # [S]
    rent: np.ndarray  # [S]
    payout: np.ndarray  # [S, H]
    charge: np.ndarray  # [S, H]


def settle_rights(
    inputs: StudyInput, rights: RightsTable, runner: Runner
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables `scenarios`, `payouts` and `holders`, and the summary."""
    accounts = _Accounts(inputs, rights)
    holder_count = len(accounts.holders.names)
    require_memory(
        _BYTES_PER_ROW * inputs.scenario_count * (holder_count + 1),
        f"Settling {holder_count:,} holders over {inputs.scenario_count:,} scenarios",
        "Use fewer scenarios, or settle the holders in groups.",
    )
    stream = PriceStream(inputs)
    reduced = stream.run(accounts.settle, runner, most=max(1, _CHUNK_DOUBLES // len(rights)))
    settled = join(reduced.kept)

    scenarios = _scenarios_table(settled, stream.source.labels(0, inputs.scenario_count))
    tables = {
        "scenarios": scenarios,
        "payouts": functools.partial(accounts.payouts_table, settled),  # built only if used
        "holders": accounts.holders_table(settled),
    }
    summary = stream.summary(reduced.totals)
    statuses = summary["scenarios"]
    summary |= {
        "rights": int(np.count_nonzero(rights.mw)),
        "scenarios": {key: statuses[key] for key in ("count", *NAMES)},
        "first_infeasible": statuses["first_infeasible"],
        "causes": statuses["causes"],
        "operator": _operator_summary(scenarios),
    }
    return tables, summary


class _Accounts:
    """Each holder's rights and its charge.

    A holder who is a player of the study is charged as that player. Any other is taken to deliver
    its rights' MW from source to sink, and so is charged their spreads.
    """

    def __init__(self, inputs: StudyInput, rights: RightsTable) -> None:
        self.rights = rights
        self.holders = rights.holders()
        price = np.zeros(len(rights)) if rights.price is None else rights.price
        self.cost = self.holders.mw @ price

        player = _as_players(self.holders.names, inputs.player_names, rights.name)
        self.is_player = player != _NO_PLAYER
        self.ownership = inputs.ownership[player]  # the rows of other holders go unused
        self.served = inputs.served[player]

    def settle(self, chunk: PricedChunk) -> Part:
        price = self.rights.points.prices(chunk.lmp)
        payout = (self.holders.mw @ payoffs(self.rights, price)).T
        on_deliveries = (self.holders.mw @ spreads(self.rights, price)).T
        as_player = chunk.congestion.of_players(self.ownership, self.served)
        charge = np.where(self.is_player, as_player, on_deliveries)

        is_solved = chunk.is_solved
        settled = _Settled(
            status=chunk.status,
            rent=np.where(is_solved, chunk.congestion.rent, np.nan),
            payout=np.where(is_solved[:, None], payout, np.nan),
            charge=np.where(is_solved[:, None], charge, np.nan),
        )
        return Part(totals={}, kept=settled)

    def payouts_table(self, settled: _Settled) -> pd.DataFrame:
        solved = np.flatnonzero(settled.status == Status.OK)
        payout = settled.payout[solved]
        return pd.DataFrame(
            {
                "scenario": np.repeat(solved, len(self.holders.names)),
                "bidder": np.tile(self.holders.names, len(solved)),
                "payout": payout.ravel(),
                "profit": (payout - self.cost).ravel(),
                "congestion_charge": settled.charge[solved].ravel(),
            }
        )

    def holders_table(self, settled: _Settled) -> pd.DataFrame:
        solved = np.flatnonzero(settled.status == Status.OK)
        if not len(solved):
            solved = np.array([0])  # whose NaN then fills the table
        payout = settled.payout[solved]
        charge = settled.charge[solved]
        as_player = charged_on(self.ownership, self.served)
        return holders_table(
            names=self.holders.names,
            charged_on=np.where(self.is_player, as_player, "deliveries"),
            cost=self.cost,
            mean_payout=payout.mean(axis=0),
            payouts=payout,
            mean_charge=charge.mean(axis=0),
            charge_std=charge.std(axis=0),
            hedged_std=(charge - payout).std(axis=0),
        )


def _scenarios_table(settled: _Settled, labels: Sequence[str]) -> pd.DataFrame:
    payout = settled.payout.sum(axis=1)
    return pd.DataFrame(
        {
            "scenario": np.arange(len(payout)),
            "label": pd.Series(labels, dtype=str),
            "status": np.array(NAMES)[settled.status],
            "congestion_rent": settled.rent,
            "payout": payout,
            "surplus": settled.rent - payout,
        }
    )


def _operator_summary(scenarios: pd.DataFrame) -> dict[str, Any]:
    # Rights that use a limit in full are paid exactly its rent, give or take the solver's rounding.
    rounding = 1e-5 + 1e-6 * scenarios.payout.abs()
    return {
        "congestion_rent": scenarios.congestion_rent.mean(),
        "payout": scenarios.payout.mean(),
        "least_surplus": scenarios.surplus.min(),
        "shortfalls": int((scenarios.surplus < -rounding).sum()),
    }


def _as_players(holders: Iterable[str], players: Sequence[str], table_name: str) -> np.ndarray:
    """[H] each holder's place among the players. A near miss draws a warning."""
    place = {plain_spaces(player): k for k, player in enumerate(players)}
    alike = {folded(player): player for player in players}
    for holder in holders:
        if holder not in place and folded(holder) in alike:
            warn(
                f"{table_name}: {quoted(holder)} is not the player {quoted(alike[folded(holder)])}"
                ", so it is not charged on that player's generators and loads. If they are one, "
                "spell them alike.",
            )
    return np.array([place.get(holder, _NO_PLAYER) for holder in holders])
