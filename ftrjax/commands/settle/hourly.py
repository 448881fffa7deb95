"""What the rights pay in each scenario of a grid, in $/h.

Shapes: S scenarios, R rights, H holders, N players, P points, k lines out.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftrjax.commands.settle.accounts import Accounts, Book
from ftrjax.commands.settle.schedule import Schedule
from ftrjax.grid.islands import Islands
from ftrjax.io.studies import StudyInput
from ftrjax.rights.payoffs import payoffs, spreads
from ftrjax.rights.table import RightsTable
from ftrjax.scenarios.prices import PricedChunk
from ftrjax.scenarios.runner import Part
from ftrjax.status import Status

_SAMPLED_DOUBLES = 2**24  # payoffs of undated scenarios, which are kept for their quantiles


class Settled(NamedTuple):
    """Some scenarios. The amounts are NaN where the status is not OK."""

    scenario: np.ndarray  # [S]
    status: np.ndarray  # [S]
    rent: np.ndarray  # [S]
    operator_payout: np.ndarray  # [S] on the awards and on all the rights held before
    cost: np.ndarray  # [S, H]
    payout: np.ndarray  # [S, H]
    charge: np.ndarray  # [S, H]
    outages: np.ndarray  # [S, k] padded with -1
    split_rights: np.ndarray  # [S] how many have their ends in different islands
    # For the term's outcomes. They are of the solved scenarios, or a sample of undated ones.
    price: np.ndarray  # [kept, P]
    player_charge: np.ndarray  # [kept, N]

    @property
    def is_solved(self) -> np.ndarray:
        return self.status == Status.OK


class _Paid(NamedTuple):
    """What one book comes to."""

    weight: np.ndarray  # [R, S] or [R, 1]
    payoff: np.ndarray  # [R, S] $/MWh
    by_holder: np.ndarray  # [H, S]
    spreads_by_holder: np.ndarray  # [H, S]
    total: np.ndarray  # [S] with the rights of those who have no award


@dataclass(frozen=True)
class Settler:
    """The reducer of a stream of prices."""

    inputs: StudyInput
    accounts: Accounts
    schedule: Schedule

    def __call__(self, chunk: PricedChunk) -> Part:
        accounts = self.accounts
        price = accounts.awards.rights.points.prices(chunk.lmp)
        awarded = self._paid(accounts.awards, chunk, price)
        cost = accounts.awards.mw @ (awarded.weight * accounts.price[:, None])
        charge = accounts.charges(chunk.charge.T, awarded.spreads_by_holder)
        operator_payout = awarded.total
        if accounts.held is not None:
            held = self._paid(accounts.held, chunk, price)
            charge[~accounts.is_player] += held.spreads_by_holder[~accounts.is_player]
            charge -= held.by_holder
            operator_payout = operator_payout + held.total

        is_solved = chunk.is_solved
        is_kept = self._is_kept(chunk)
        settled = Settled(
            scenario=chunk.scenario,
            status=chunk.status,
            rent=np.where(is_solved, chunk.congestion.rent, np.nan),
            operator_payout=np.where(is_solved, operator_payout, np.nan),
            cost=np.where(is_solved, cost, np.nan).T,
            payout=np.where(is_solved, awarded.by_holder, np.nan).T,
            charge=np.where(is_solved, charge, np.nan).T,
            outages=np.zeros((len(is_solved), 0), int) if chunk.outages is None else chunk.outages,
            split_rights=self._split_rights(chunk, awarded.weight) * is_solved,
            price=price.T[is_kept],
            player_charge=chunk.charge[is_kept],
        )
        return Part(totals={"payoff": awarded.payoff @ is_solved}, kept=settled)

    def _paid(self, book: Book, chunk: PricedChunk, price: np.ndarray) -> _Paid:
        weight = self.schedule.weights(book, chunk.scenario)
        payoff = payoffs(book.rights, price)
        counted = weight * payoff
        return _Paid(
            weight=weight,
            payoff=payoff,
            by_holder=book.mw @ counted,
            spreads_by_holder=book.mw @ (weight * spreads(book.rights, price)),
            total=book.rights.signed_mw @ counted,
        )

    def _is_kept(self, chunk: PricedChunk) -> np.ndarray:
        if self.schedule.history is not None:
            return chunk.is_solved
        if self.schedule.term is None or self.schedule.times is not None:
            return np.zeros_like(chunk.is_solved)
        payoff_count = self.inputs.scenario_count * len(self.accounts.awards.rights)
        stride = math.ceil(payoff_count / _SAMPLED_DOUBLES)
        return chunk.is_solved & (chunk.scenario % stride == 0)

    def _split_rights(self, chunk: PricedChunk, weight: np.ndarray) -> np.ndarray:
        """[S] the rights that count in each scenario, and whose buses are no longer connected."""
        if chunk.outages is None:
            return np.zeros(len(chunk.scenario), int)
        rights = self.accounts.awards.rights
        is_split = _has_ends_apart(rights, Islands(self.inputs.grid, chunk.outages))
        return np.sum(is_split & (weight > 0) & (rights.mw[:, None] > 0), axis=0)


def _has_ends_apart(rights: RightsTable, islands: Islands) -> np.ndarray:
    """[R, S] a hub counts as lying where its heaviest bus does."""
    bus = np.asarray(rights.points.sparse_weights.argmax(axis=1)).ravel()
    return islands.are_apart(bus[rights.source], bus[rights.sink]).T
