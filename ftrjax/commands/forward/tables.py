"""The tables of `forward`, and the operator's part of its summary.

Shapes: N players, K rights.
"""

from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.forward.equilibria import Equilibria
from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.commands.forward.sampling import Sampled
from ftrjax.grid.limits import Limits
from ftrjax.io.studies import StudyInput
from ftrjax.market.forward.driver import ForwardAuction, sold_mw
from ftrjax.market.forward.market import scaled
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket
from ftrjax.results.constraints import Binding, constraints_table, with_blocks
from ftrjax.results.holders import holders_table, with_net_results

TRADERS = "(traders)"
NAMING = ["path", "type", "class"]  # the columns that say which right a row is for

# Smoothing prices a slack limit near 1e-12 of the price unit, and one at a kink near 1e-6.
_BINDS = 1e-8


def rights_table(sampled: Sampled, equilibria: Equilibria) -> pd.DataFrame:
    moments = sampled.moments
    frame = sampled.on_sale.rights.frame
    share = sampled.on_sale.share
    return frame.filter(NAMING).assign(
        expected_payout=moments.mean_payoff / share,
        payout_std=np.sqrt(moments.payoff_covariance.diagonal()) / share,
        **equilibria.by_right(moments.mean_payoff, share),
    )


def positions_table(
    inputs: StudyInput, sampled: Sampled, market: ForwardMarket, equilibria: Equilibria
) -> pd.DataFrame:
    players = pd.DataFrame({"player": inputs.player_names})
    table = players.merge(sampled.on_sale.rights.frame.filter(NAMING), how="cross")
    by_position = {"max_mw": market.max_mw, **equilibria.by_position()}
    return table.assign(**{name: values.ravel() for name, values in by_position.items()})


def add_ends_and_dates(
    tables: dict[str, pd.DataFrame], sampled: Sampled, market: ForwardMarket
) -> None:
    """Add them to `rights` and `positions`, and to the latter the prices, for `settle` to read."""
    ends_and_dates = sampled.on_sale.rights.frame.drop(columns=NAMING, errors="ignore")
    tables["rights"] = tables["rights"].join(ends_and_dates)
    positions = tables["positions"]
    if market.min_mw is not None:
        positions["min_mw"] = market.min_mw.ravel()
    for name in [*ends_and_dates, "price"]:
        positions[name] = np.tile(tables["rights"][name], len(market.max_mw))


def holders_of(inputs: ForwardInput, sampled: Sampled, nash: ForwardEquilibrium) -> pd.DataFrame:
    """The players, and then the traders, who have no charge."""
    players = inputs.study.players
    moments = sampled.moments
    held_mw = np.vstack([nash.award_mw, nash.traders_mw])
    charge_variance = np.append(moments.charge_variance, 0)
    payout_variance = np.sum(held_mw @ moments.payoff_covariance * held_mw, axis=1)
    covariance = np.append(np.sum(moments.charge_covariance * nash.award_mw, axis=1), 0)
    hedged_variance = charge_variance + payout_variance - 2 * covariance

    cost = held_mw @ nash.price
    profits = sampled.sample.payoff @ held_mw.T - cost
    charges = np.pad(sampled.sample.charge, [(0, 0), (0, 1)])
    if sampled.is_empty:
        profits = charges = np.full((1, len(cost)), np.nan)
    table = holders_table(
        names=[*(player.name for player in players), TRADERS],
        charged_on=[*(player.charged_on for player in players), "nothing"],
        is_player=np.arange(len(cost)) < len(players),
        cost=cost,
        mean_payout=held_mw @ moments.mean_payoff,
        profits=profits,
        mean_charge=np.append(moments.mean_charge, 0),
        charge_std=np.sqrt(charge_variance),
        hedged_std=np.sqrt(hedged_variance.clip(0)),
        term_hours=inputs.term_hours,
    )
    if inputs.term is None:
        return table
    return with_net_results(table, charges, profits, inputs.term.hours)


def limits_table(
    inputs: ForwardInput, sampled: Sampled, limits: Limits, binding: Binding
) -> pd.DataFrame:
    """The table `constraints`. With a term, a shadow price is for each hour of its own block."""
    if inputs.term is None:
        return constraints_table(inputs.study, limits, binding)
    blocks = sampled.on_sale.blocks
    share = blocks.hours[binding.block] / inputs.term.hours
    binding = binding._replace(shadow_price=binding.shadow_price / share)
    table = constraints_table(inputs.study, limits, binding)
    return with_blocks(table, binding, blocks.names, blocks.hours)


def binding_limits(auction: ForwardAuction, nash: ForwardEquilibrium) -> Binding:
    """The limits with a shadow price, the dearest first."""
    shadow_price = np.asarray(nash.shadow_price)
    priced = np.flatnonzero(shadow_price > _BINDS * scaled(auction.market).price_unit)
    priced = priced[np.argsort(-shadow_price[priced], kind="stable")]
    ids = auction.working_set[priced]
    rows = auction.limits.rows(ids)
    limits = auction.limits.grid
    held_use = limits.used_mw(ids, limits.held_mw)
    return Binding(
        block=limits.locate(ids).block,
        ids=limits.in_first_block(ids),
        flow_mw=held_use + rows.use @ sold_mw(nash),
        limit_mw=held_use + rows.room_mw,
        shadow_price=shadow_price[priced],
    )


def operator_summary(sampled: Sampled, equilibria: Equilibria) -> dict[str, Any]:
    """Its revenue and payout in $/h, and in what share of the sample the rent falls short."""
    sold = sold_mw(equilibria.nash)
    payouts = sampled.funding.payout_per_mw @ sold
    rounding = 1e-5 * (10 + np.abs(payouts))
    is_short = sampled.funding.rent_left < payouts - rounding
    return {
        "revenue": equilibria.nash.price @ sold,
        "truthful_revenue": equilibria.truthful.price @ sold_mw(equilibria.truthful),
        "payout": sampled.moments.mean_payoff @ sold,
        "congestion_rent": sampled.moments.mean_rent,
        "shortfall_share": is_short.sum() / max(len(is_short), 1),
    }
