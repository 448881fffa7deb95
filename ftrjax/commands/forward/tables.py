"""The tables of `forward`, and the operator's part of its summary.

Shapes: N players, K rights.
"""

from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.forward.moments import Sampled
from ftrjax.commands.forward.outcomes import Outcomes
from ftrjax.io.studies import StudyInput
from ftrjax.market.forward.driver import ForwardAuction, sold_mw
from ftrjax.market.forward.market import scaled
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket
from ftrjax.results.constraints import Binding
from ftrjax.results.holders import holders_table
from ftrjax.rights.charges import charged_on

TRADERS = "(traders)"

# Smoothing prices a slack limit near 1e-12 of the price unit, and one at a kink near 1e-6.
_BINDS = 1e-8


def rights_table(sampled: Sampled, outcomes: Outcomes) -> pd.DataFrame:
    moments = sampled.moments
    return sampled.rights.frame.assign(
        expected_payout=moments.mean_payoff,
        payout_std=np.sqrt(moments.payoff_covariance.diagonal()),
        **outcomes.by_right(moments.mean_payoff),
    )


def positions_table(
    inputs: StudyInput, sampled: Sampled, market: ForwardMarket, outcomes: Outcomes
) -> pd.DataFrame:
    players = pd.DataFrame({"player": inputs.player_names})
    table = players.merge(sampled.rights.frame, how="cross")
    columns = {"max_mw": market.max_mw, **outcomes.by_position()}
    return table.assign(**{name: values.ravel() for name, values in columns.items()})


def holders_of(inputs: StudyInput, sampled: Sampled, nash: ForwardEquilibrium) -> pd.DataFrame:
    """The players, and then the traders, who have no charge."""
    moments = sampled.moments
    held_mw = np.vstack([nash.award_mw, nash.traders_mw])
    charge_variance = np.append(moments.charge_variance, 0)
    payout_variance = np.sum(held_mw @ moments.payoff_covariance * held_mw, axis=1)
    covariance = np.append(np.sum(moments.charge_covariance * nash.award_mw, axis=1), 0)
    hedged_variance = charge_variance + payout_variance - 2 * covariance

    payoff = sampled.sample.payoff
    if sampled.is_empty:
        payoff = np.full((1, len(sampled.rights)), np.nan)
    return holders_table(
        names=[*inputs.player_names, TRADERS],
        charged_on=[*charged_on(inputs.ownership, inputs.served), "nothing"],
        cost=held_mw @ nash.price,
        mean_payout=held_mw @ moments.mean_payoff,
        payouts=payoff @ held_mw.T,
        mean_charge=np.append(moments.mean_charge, 0),
        charge_std=np.sqrt(charge_variance),
        hedged_std=np.sqrt(hedged_variance.clip(0)),
    )


def binding_limits(auction: ForwardAuction, nash: ForwardEquilibrium) -> Binding:
    """The limits with a shadow price, the dearest first."""
    shadow_price = np.asarray(nash.shadow_price)
    priced = np.flatnonzero(shadow_price > _BINDS * scaled(auction.market).price_unit)
    priced = priced[np.argsort(-shadow_price[priced], kind="stable")]
    ids = auction.working_set[priced]
    rows = auction.limits.rows(ids)
    return Binding(
        block=np.zeros(len(ids), int),
        ids=ids,
        flow_mw=rows.use @ sold_mw(nash),
        limit_mw=rows.room_mw,
        shadow_price=shadow_price[priced],
    )


def operator_summary(sampled: Sampled, outcomes: Outcomes) -> dict[str, Any]:
    """Its revenue and payout in $/h, and in what share of the sample the rent falls short."""
    sold = sold_mw(outcomes.nash)
    payouts = sampled.sample.payoff @ sold
    rounding = 1e-5 * (10 + np.abs(payouts))
    is_short = sampled.sample.rent < payouts - rounding
    return {
        "revenue": outcomes.nash.price @ sold,
        "truthful_revenue": outcomes.truthful.price @ sold_mw(outcomes.truthful),
        "payout": sampled.moments.mean_payoff @ sold,
        "congestion_rent": sampled.moments.mean_rent,
        "shortfall_share": is_short.sum() / max(len(is_short), 1),
    }
