"""The tables of `forward`, and the operator's part of its summary.

Shapes: N players, K rights, P profiles.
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
from ftrjax.market.forward.fresh import FreshRegret
from ftrjax.market.forward.market import scaled
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardTypes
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
    table = frame.filter(NAMING).assign(
        expected_payout=moments.mean_payoff / share,
        payout_std=np.sqrt(moments.payoff_covariance.diagonal()) / share,
        **equilibria.means.by_right(moments.mean_payoff, share),
    )
    if equilibria.informed is None:
        return table
    chance = np.asarray(equilibria.types.profile_chance())
    price = equilibria.nash.price / share
    low, high = np.quantile(price, [0.05, 0.95], axis=0, weights=chance, method="inverted_cdf")
    return table.assign(
        price_std=np.sqrt(chance @ (price - chance @ price) ** 2),
        price_p5=low,
        price_p95=high,
        informed_price=chance @ equilibria.informed.price / share,
    )


def _players_or_types(inputs: StudyInput, types: ForwardTypes) -> pd.DataFrame:
    """The columns that say whom a row is for."""
    table = pd.DataFrame({"player": np.array(inputs.player_names, object)[types.player].tolist()})
    if len(types.profiles) == 1:
        return table
    return table.assign(risk_tolerance=types.risk_tolerance, chance=types.chance)


def positions_table(
    inputs: StudyInput, sampled: Sampled, market: ForwardMarket, equilibria: Equilibria
) -> pd.DataFrame:
    types = equilibria.types
    rights = sampled.on_sale.rights.frame.filter(NAMING)
    table = _players_or_types(inputs, types).merge(rights, how="cross")
    by_position = {"max_mw": market.max_mw[types.player], **equilibria.means.by_position()}
    if equilibria.informed is not None:
        by_position["informed_award_mw"] = types.mean_by_type(equilibria.informed.award_mw)
    return table.assign(**{name: values.ravel() for name, values in by_position.items()})


def regret_table(
    inputs: StudyInput, equilibria: Equilibria, fresh: FreshRegret | None
) -> pd.DataFrame:
    table = _players_or_types(inputs, equilibria.types).assign(**equilibria.regret._asdict())
    if fresh is None:
        return table
    return table.assign(fresh_regret=fresh.regret, fresh_regret_standard_error=fresh.standard_error)


def add_ends_and_dates(
    tables: dict[str, pd.DataFrame], sampled: Sampled, market: ForwardMarket, equilibria: Equilibria
) -> None:
    """Add them to `rights` and `positions`, and to the latter the prices, for `settle` to read."""
    types = equilibria.types
    ends_and_dates = sampled.on_sale.rights.frame.drop(columns=NAMING, errors="ignore")
    tables["rights"] = tables["rights"].join(ends_and_dates)
    positions = tables["positions"]
    if market.min_mw is not None:
        positions["min_mw"] = market.min_mw[types.player].ravel()
    for name in ends_and_dates:
        positions[name] = np.tile(tables["rights"][name], len(types.player))
    positions["price"] = (types.beliefs().T @ equilibria.nash.price / sampled.on_sale.share).ravel()


def holders_of(inputs: ForwardInput, sampled: Sampled, equilibria: Equilibria) -> pd.DataFrame:
    """The players, and then the traders, who have no charge. Each has its mean MW and cost."""
    players = inputs.study.players
    moments = sampled.moments
    nash = equilibria.nash
    chance = equilibria.types.profile_chance()
    by_profile = np.concatenate([nash.award_mw, nash.traders_mw[:, None]], axis=1)
    held_mw = np.tensordot(chance, by_profile, axes=1)
    charge_variance = np.append(moments.charge_variance, 0)
    payout_variance = np.sum(held_mw @ moments.payoff_covariance * held_mw, axis=1)
    covariance = np.append(np.sum(moments.charge_covariance * held_mw[:-1], axis=1), 0)
    hedged_variance = charge_variance + payout_variance - 2 * covariance

    cost = chance @ np.sum(by_profile * nash.price[:, None], axis=2)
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


def binding_limits(auction: ForwardAuction, equilibria: Equilibria) -> Binding:
    """The limits with a shadow price, the dearest first. Both it and the flow are means."""
    chance = equilibria.types.profile_chance()
    shadow_price = np.asarray(chance @ equilibria.nash.shadow_price)
    priced = np.flatnonzero(shadow_price > _BINDS * scaled(auction.market).price_unit)
    priced = priced[np.argsort(-shadow_price[priced], kind="stable")]
    ids = auction.working_set[priced]
    rows = auction.limits.rows(ids)
    limits = auction.limits.grid
    held_use = limits.used_mw(ids, limits.held_mw)
    return Binding(
        block=limits.locate(ids).block,
        ids=limits.in_first_block(ids),
        flow_mw=held_use + rows.use @ (chance @ sold_mw(equilibria.nash)),
        limit_mw=held_use + rows.room_mw,
        shadow_price=shadow_price[priced],
    )


def operator_summary(sampled: Sampled, equilibria: Equilibria) -> dict[str, Any]:
    """Its revenue and payout in $/h, and in what share of the sample the rent falls short."""
    chance = equilibria.types.profile_chance()
    sold = sold_mw(equilibria.nash)

    def revenue(outcome: ForwardEquilibrium) -> Any:
        return chance @ np.sum(outcome.price * sold_mw(outcome), axis=1)

    def shortfall_share(mw: np.ndarray) -> float:
        payouts = sampled.funding.payout_per_mw @ mw
        rounding = 1e-5 * (10 + np.abs(payouts))
        is_short = sampled.funding.rent_left < payouts - rounding
        return is_short.sum() / max(len(is_short), 1)

    return {
        "revenue": revenue(equilibria.nash),
        "truthful_revenue": revenue(equilibria.truthful),
        "payout": sampled.moments.mean_payoff @ (chance @ sold),
        "congestion_rent": sampled.moments.mean_rent,
        "shortfall_share": chance @ np.array([shortfall_share(mw) for mw in sold]),
    }
