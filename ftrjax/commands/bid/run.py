"""The run of `bid`: from what the player knows to its tables and its summary."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.bid.against_rivals import FoundRivals
from ftrjax.commands.bid.hedger import Hedger
from ftrjax.commands.bid.price_outcomes import (
    PriceOutcomes,
    bid_problem,
    from_past_auctions,
    from_payoffs,
    tradable,
)
from ftrjax.commands.bid.tables import Tabulator
from ftrjax.errors import InputError
from ftrjax.io.books.auction_prices import AuctionPrices
from ftrjax.io.limits import require_memory
from ftrjax.market.bids.advice import Advice, advise, no_bids
from ftrjax.market.bids.clearing import Auctioneer
from ftrjax.market.bids.rivals import advise_against
from ftrjax.market.bids.types import BidProblem

Summary = dict[str, Any]

_MATRICES_HELD = 30  # of the size of the QP's Hessian, while the frontier is solved
_NEGLIGIBLE = 1e-6  # $/h of utility


def run_bid(
    hedger: Hedger,
    auctions: AuctionPrices | None,
    find_rivals: Callable[[], FoundRivals] | None,
    budget: float | None,
    steps: int,
) -> tuple[dict[str, pd.DataFrame], Summary]:
    """The tables and the summary. Past `auctions` come before rivals as a source of prices."""
    summary = hedger.summary | _assumptions(hedger) | {"status": "ok"}
    if not len(hedger.charge):
        return {}, summary | {"status": "no_scenario"}
    has_risk = bool(hedger.model_risk or hedger.payoff_covariance.any())
    if has_risk and not hedger.risk_tolerance:
        raise InputError(
            f"{hedger.rights.name}: the congestion rent never varies, so the default tolerance is"
            " 0. Give the player a `risk_tolerance`, or give scenarios that differ more."
        )
    outcomes = from_payoffs(hedger) if auctions is None else from_past_auctions(hedger, auctions)
    _require_memory(len(outcomes.traded), steps)

    chances = np.ones(len(outcomes.prices))
    advice: Advice | None
    if not len(tradable(hedger)) or not has_risk:
        summary["no_bids"] = "no_room" if has_risk and len(hedger.rights) else "no_risk"
        advice = no_bids(outcomes.prices)
    elif auctions is None and find_rivals is not None:
        rivals = find_rivals()
        advice, of_rivals = _against(rivals, bid_problem(hedger, outcomes, budget), outcomes, steps)
        outcomes = outcomes._replace(summary=of_rivals)
        if rivals.to_judge is not None:
            chances = rivals.to_judge.chances
    else:
        advice = advise(bid_problem(hedger, outcomes, budget), steps)
    summary["price_outcomes"] = outcomes.summary
    if advice is None:
        return {}, summary | {"status": "not_converged"}

    if "no_bids" not in summary and advice.utility <= _NEGLIGIBLE:
        summary["no_bids"] = "no_gain"
        advice = no_bids(advice.cleared.prices)
    tabulator = Tabulator(hedger, outcomes.traded, chances)
    return tabulator.tables(advice), summary | tabulator.summary(advice, budget)


def _against(
    rivals: FoundRivals, problem: BidProblem, outcomes: PriceOutcomes, steps: int
) -> tuple[Advice | None, Summary]:
    """The advice, and what the summary says of the rivals."""
    if rivals.to_fit is None or rivals.to_judge is None:
        return None, rivals.summary
    found = advise_against(
        auctioneer=Auctioneer(rivals.to_fit, problem, outcomes.traded, steps),
        judge=Auctioneer(rivals.to_judge, problem, outcomes.traded, steps),
        steps=steps,
    )
    if found is None:
        return None, rivals.summary
    advice, fixed_utility = found
    return advice, rivals.summary | {"fixed_mw_utility": fixed_utility}


def _assumptions(hedger: Hedger) -> Summary:
    return {
        "player": hedger.player.name,
        "risk_tolerance": hedger.risk_tolerance,
        "has_default_tolerance": hedger.player.risk_tolerances(hedger.term_hours) is None,
        "model_risk": hedger.model_risk,
        "candidates": hedger.reasons,
    }


def _require_memory(rights: int, steps: int) -> None:
    require_memory(
        8 * _MATRICES_HELD * (rights * (steps + 1)) ** 2,
        f"Curves of {steps} steps for {rights:,} rights",
        "List fewer paths or classes, or take fewer --steps.",
    )
