"""The awards' worth over a term with a history: the tables `rights`, `holders` and `outcomes`.

A right has no figure in an outcome that lacks most of its prices. Its mean is then over the other
outcomes, and its holder's range is over those in which all of that holder's rights have one.

Shapes: R rights, H holders, O outcomes.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.commands.settle.accounts import Accounts, Book
from ftrjax.commands.settle.tables import RightFigures, portfolio_summary, rights_table
from ftrjax.results.holders import (
    cvar,
    holders_table,
    known_mean,
    known_std,
    percentiles,
    with_net_results,
)
from ftrjax.rights.outcomes import Outcomes
from ftrjax.rights.payoffs import Payoff, payoffs, spreads
from ftrjax.rights.valuation import (
    DailyPayoffs,
    PricedHistory,
    TermAmounts,
    daily_payoffs,
    outcome_payoffs,
)


class _Paid(NamedTuple):
    """What a book's rights pay over the outcomes."""

    by_right: RightFigures
    by_holder: np.ndarray  # [H, O] $/h


class _Charged(NamedTuple):
    """What the holders are charged, less what their earlier rights pay."""

    by_holder: np.ndarray  # [H, O] $/h
    unvalued_holdings: int  # which have too few prices, and so take nothing off


def value_term(
    priced: PricedHistory, accounts: Accounts, resamples: int
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables, and what they add to the summary."""
    outcomes = priced.outcomes
    term = outcomes.term
    awards = accounts.awards
    daily: Iterable[DailyPayoffs] = daily_payoffs(outcomes, awards.rights, priced.price)
    if resamples:
        daily = list(daily)
    paid = _paid(outcomes, awards, daily)

    # A right without any price is left out, and its cost with it.
    is_valued = ~np.isnan(paid.by_right.mean)
    cost = awards.mean_mw @ np.where(is_valued, accounts.price, 0.0)
    mean_payout = awards.mean_mw @ np.where(is_valued, paid.by_right.mean, 0.0)
    has_only_unvalued = (abs(awards.mw) @ is_valued == 0) & (abs(awards.mw) @ ~is_valued > 0)
    cost[has_only_unvalued] = np.nan
    mean_payout[has_only_unvalued] = np.nan

    payouts = _centred(paid.by_holder.T, mean_payout)
    charged = _charges(priced, accounts, paid)
    # Results before and after the hedge are compared in the same outcomes.
    charges = np.where(np.isnan(payouts) & ~has_only_unvalued, np.nan, charged.by_holder.T)
    holders = holders_table(
        names=accounts.names,
        charged_on=accounts.charged_on,
        is_player=accounts.is_player,
        cost=cost,
        mean_payout=mean_payout,
        profits=payouts - cost,
        mean_charge=known_mean(charges),
        charge_std=known_std(charges),
        hedged_std=known_std(charges - payouts),
        term_hours=term.hours,
    )
    tables = {
        "rights": rights_table(awards.rights, term, paid.by_right),
        "holders": with_net_results(holders, charges, payouts - cost, term.hours),
        "outcomes": _outcomes_table(outcomes, accounts.names, payouts, cost, charges),
    }
    has_figures = ~has_only_unvalued
    summary = {
        "history": outcomes.describe(),
        "portfolio": portfolio_summary(cost[has_figures], payouts[:, has_figures], term.hours),
        "unvalued_rights": int(np.sum(~is_valued)),
        "unvalued_holdings": charged.unvalued_holdings,
        "charge_outcomes": _short_of_charges(accounts, charged),
        "fewest_outcomes": int(
            np.sum(~np.isnan(payouts[:, has_figures]), axis=0).min(initial=len(outcomes))
        ),
    }
    if resamples:
        _add_standard_errors(tables, outcomes, awards, daily, resamples)
        summary["bootstrap"] = {"resamples": resamples}
    return tables, summary


def _paid(outcomes: Outcomes, book: Book, daily: Iterable[DailyPayoffs]) -> _Paid:
    figures = RightFigures.empty(len(book.rights))
    by_holder = np.zeros((book.mw.shape[0], len(outcomes)))
    mean_mw = book.mean_mw.tocsc()
    for batch in daily:
        payoff = outcome_payoffs(outcomes, book.rights, batch)
        mean = known_mean(payoff.T)
        figures.mean[batch.rows] = mean
        figures.low[batch.rows], figures.high[batch.rows] = percentiles(payoff.T, (5, 95))
        payoff[np.isnan(mean)] = 0.0
        by_holder += mean_mw[:, batch.rows] @ payoff
    return _Paid(by_right=figures, by_holder=by_holder)


def _centred(payouts: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """[O, H] moved to this mean, which they have already unless some outcomes are missing."""
    return payouts + (mean - known_mean(payouts))


def _charges(priced: PricedHistory, accounts: Accounts, paid: _Paid) -> _Charged:
    outcomes = priced.outcomes

    def paid_on(book: Book, rows: np.ndarray, payoff: Payoff) -> _Paid:
        part = Book(rights=book.rights.take(rows), share=book.share[rows], mw=book.mw[:, rows])
        daily = daily_payoffs(outcomes, part.rights, priced.price, payoff)
        return _paid(outcomes, part, daily)

    def spreads_less_payoffs(book: Book) -> np.ndarray:
        """They differ only for options, and matter only for holders who are no players."""
        is_needed = abs(book.mw[~accounts.is_player]).sum(axis=0) > 0
        rows = np.flatnonzero(is_needed & book.rights.is_option)
        return paid_on(book, rows, _below_zero).by_holder

    on_own_rights = paid.by_holder + spreads_less_payoffs(accounts.awards)
    paid_before = np.zeros_like(on_own_rights)
    unvalued_holdings = 0
    if accounts.held is not None:
        rows = np.flatnonzero(abs(accounts.held.mw).sum(axis=0))
        held = paid_on(accounts.held, rows, payoffs)
        unvalued_holdings = int(np.isnan(held.by_right.mean).sum())
        paid_before = held.by_holder
        on_own_rights += paid_before + spreads_less_payoffs(accounts.held)
    of_players = TermAmounts(outcomes, priced.charge).in_outcomes(outcomes)
    return _Charged(
        by_holder=accounts.charges(of_players, on_own_rights) - paid_before,
        unvalued_holdings=unvalued_holdings,
    )


def _short_of_charges(accounts: Accounts, charged: _Charged) -> dict[str, int]:
    """The players whose charge is not known in every outcome, with the count in which it is."""
    is_known = ~np.isnan(charged.by_holder)
    is_short = accounts.is_player & ~is_known.all(axis=1)
    return dict(zip(accounts.names[is_short], is_known[is_short].sum(axis=1).tolist(), strict=True))


def _below_zero(*arguments: Any) -> np.ndarray:
    """The part of a spread that an option does not pay."""
    return np.minimum(spreads(*arguments), 0.0)


def _outcomes_table(
    outcomes: Outcomes,
    names: np.ndarray,
    payouts: np.ndarray,
    cost: np.ndarray,
    charges: np.ndarray,
) -> pd.DataFrame:
    hours = outcomes.term.hours
    first_days = outcomes.history.days[outcomes.runs[:, 0]].astype(str)
    return pd.DataFrame(
        {
            "outcome": np.repeat(np.arange(len(outcomes)), len(names)),
            "first_day": np.repeat(first_days, len(names)),
            "bidder": np.tile(names, len(outcomes)),
            "payout_usd": hours * payouts.ravel(),
            "profit_usd": hours * (payouts - cost).ravel(),
            "charge_usd": hours * charges.ravel(),
        }
    )


def _add_standard_errors(
    tables: dict[str, pd.DataFrame],
    outcomes: Outcomes,
    awards: Book,
    daily: Iterable[DailyPayoffs],
    resamples: int,
) -> None:
    """The standard deviation of each figure over histories that are drawn from runs of days."""
    means = []
    tails = []
    for number in range(resamples):
        paid = _paid(outcomes.resampled(number), awards, daily)
        means.append(paid.by_right.mean)
        tails.append(outcomes.term.hours * cvar(paid.by_holder.T))
    mean_payoffs = np.array(means)
    payouts = outcomes.term.hours * (awards.mean_mw @ _filled(mean_payoffs).T).T
    tables["rights"]["expected_payout_standard_error"] = known_std(mean_payoffs)
    tables["holders"]["payout_usd_standard_error"] = known_std(payouts)
    tables["holders"]["profit_cvar_usd_standard_error"] = known_std(np.array(tails))


def _filled(mean_payoffs: np.ndarray) -> np.ndarray:
    """[resamples, R] with 0 for the rights that are left out of every one."""
    return np.where(np.isnan(mean_payoffs).all(axis=0), 0.0, mean_payoffs)
