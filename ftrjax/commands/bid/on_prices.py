"""A player's rights and risks in a study of published prices.

Shapes: K rights, O outcomes of the term.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.bid.hedger import Hedger
from ftrjax.commands.forward.moments import Figures, default_model_risk
from ftrjax.errors import InputError, warn
from ftrjax.io.books.held import open_holdings, read_holdings
from ftrjax.io.books.markets import Market
from ftrjax.io.books.rows import UNNAMED, read_rights
from ftrjax.io.books.selection import Selection
from ftrjax.io.books.terms import StatedTerm, Terms
from ftrjax.io.holding_limits import delivered_mw, with_given_max_mw
from ftrjax.io.names import folded, listing, quoted
from ftrjax.io.players import places_among_players
from ftrjax.io.price_studies import PriceStudy
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.term.calendar import auction_term, dated_period, refuse_period
from ftrjax.io.term.published import read_published_prices
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.blocks import cut_into_blocks
from ftrjax.rights.products import every_product, mw_to_sell
from ftrjax.rights.table import RightsTable, obligations
from ftrjax.rights.valuation import PricedHistory, TermAmounts, TermPayoffs


def hedger_on_prices(
    study: PriceStudy, place: int, auctions: Sequence[NamedTable], columns: ColumnOptions
) -> tuple[Hedger, Market, dict[str, str]]:
    """The player at this `place`, the market, and the hashes of the tables that were read."""
    given = study.term
    player = study.players[place]
    if given.period is None:
        refuse_period(given)
    table = _own_holdings(open_holdings(given.holdings, columns), study, place)
    tables = [] if table is None else [table]
    every_holding = [read_rights(each) for each in tables]
    frame, reasons = _paths(study, place, every_holding)
    paths = obligations(study.name, frame)

    prices = read_published_prices(study, [paths, *every_holding], [*tables, *auctions], columns)
    market = prices.market
    term = auction_term(given, dated_period(given, market.operator), market)
    with_options = study.forward.options and market.operator.sells_options
    rights = every_product(prices.located(paths), with_options, term)

    def locate(terms: Terms) -> RightsTable:
        return prices.located(terms.given_to(read_rights(terms.table)))

    selection = Selection(tables, given.period, None, market, follows_calendar=True)
    holdings = read_holdings(table, StatedTerm(period=term.period), selection, locate, None)
    held = rights.take(np.zeros(0, int)) if holdings is None else holdings.rights
    selection.require_known_hours(held)
    priced, gaps = prices.history(term, [*rights.terms, *held.terms])
    _require_prices([rights, held], priced, study.name)

    share = term.hours_of(rights) / term.hours
    figures = _figures(priced, rights, held, place)
    moments = figures.moments()
    covariance = moments.payoff_covariance[0]
    model_risk = study.forward.model_risk
    if model_risk is None:
        model_risk = default_model_risk(covariance.diagonal()[~rights.is_option])
    by_default = delivered_mw(rights, study.deliveries.paths, len(study.players))
    summary: dict[str, Any] = {
        "term": term.describe() | {"calendar": market.describe()},
        "history": priced.outcomes.describe(),
        "fewest_outcomes": len(figures.rent),
        "missing": gaps,
        "players": {player.name: player.assets(None)},
    }
    if len(held):
        summary["holdings"] = {"rights": len(held), "of_holders": len(held)}
    hedger = Hedger(
        player=player,
        risk_tolerance=player.risk_tolerance(term.hours) or _default_tolerance(figures, study),
        model_risk=model_risk,
        term_hours=term.hours,
        rights=rights,
        reasons=reasons,
        place_of=folded,
        share=share,
        min_mw=0.0 - _mw_to_sell(rights, held, term),
        max_mw=_max_mw(by_default, rights, study, place),
        mean_payoff=moments.mean_payoff[0],
        payoff_covariance=covariance,
        charge_covariance=moments.charge_covariance[0, 0],
        payoff=figures.payoff,
        charge=figures.charge[:, 0],
        summary=summary,
    )
    return hedger, market, prices.hashes | ({} if table is None else {"holdings": table.sha256})


def _own_holdings(table: NamedTable | None, study: PriceStudy, place: int) -> NamedTable | None:
    """The player's rows, or all of a table that names no holders. No others count here."""
    if table is None:
        return None
    holder, names = pd.factorize(read_rights(table).frame.bidder)
    is_own = (names == UNNAMED) | (places_among_players(names, study.players, table.name) == place)
    if not is_own.any():
        warn(
            f"{table.name}: none of its rights is held by {quoted(study.player_names[place])}. Its"
            f" holders are {listing(map(quoted, names), 4)}."
        )
        return None
    return table.select(is_own[holder])


def _paths(
    study: PriceStudy, place: int, holdings: Sequence[RightsTable]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The study's own, or else those of the player's deliveries and holdings, with the reasons."""
    if len(study.paths):
        return study.paths, {}
    deliveries = study.deliveries.paths.frame
    parts = [deliveries[deliveries.player == place].assign(why="it delivers power along it")]
    parts += [each.frame.assign(why="it holds rights on it") for each in holdings]
    ends = pd.concat([part[["source", "sink", "why"]] for part in parts], ignore_index=True)
    ends = ends[~ends[["source", "sink"]].map(folded).duplicated()].reset_index(drop=True)
    if ends.empty:
        raise InputError(
            f"{study.name}: there is no path to bid on. List `paths`, or give"
            f" {quoted(study.player_names[place])} its `deliveries`."
        )
    ends.insert(0, "path", ends.source + "-" + ends.sink)
    return ends.drop(columns="why"), dict(zip(ends.path, ends.why, strict=True))


def _require_prices(tables: Sequence[RightsTable], priced: PricedHistory, name: str) -> None:
    ends = np.unique([end for each in tables for end in (*each.source, *each.sink)])
    lacking = ends[np.isnan(priced.price[ends]).all(axis=1)]
    if len(lacking):
        points = listing(map(quoted, tables[0].points.names[lacking]), 4)
        raise InputError(
            f"{name}: the history has no price at {points}. Spell the sources and sinks of the"
            " paths and the holdings as the prices do."
        )


def _figures(priced: PricedHistory, rights: RightsTable, held: RightsTable, place: int) -> Figures:
    """In the outcomes that lack none of them. The payoffs are in the rights' own hours."""
    outcomes = priced.outcomes
    term = outcomes.term
    payoff = TermPayoffs(outcomes, rights, priced.price).in_outcomes(outcomes)
    held_payoff = TermPayoffs(outcomes, held, priced.price).in_outcomes(outcomes)
    held_mw = held.signed_mw * term.hours_of(held) / term.hours
    charge = TermAmounts(outcomes, priced.charge[[place]]).in_outcomes(outcomes)
    net_charge = charge - held_mw @ held_payoff
    is_complete = ~np.isnan(np.vstack([payoff, net_charge])).any(axis=0)
    if not is_complete.any():
        raise InputError(
            f"{rights.name}: no run of days has prices at all the paths' ends. Give a `history` in"
            " which they all have prices, or list fewer paths."
        )
    return Figures(
        payoff=payoff.T[is_complete],
        charge=net_charge.T[is_complete],
        rent=np.zeros(is_complete.sum()),
    )


def _default_tolerance(figures: Figures, study: PriceStudy) -> float:
    """The standard deviation of the player's own charge."""
    std = float(figures.charge.std())
    if std <= 1e-9 * (1 + np.abs(figures.charge).max()):
        raise InputError(
            f"{study.name}: the player's charge never varies, so its default risk tolerance is 0."
            " Give it a `risk_tolerance_usd`."
        )
    return std


def _mw_to_sell(rights: RightsTable, held: RightsTable, term: AuctionTerm) -> np.ndarray:
    blocks = cut_into_blocks([*rights.terms, *held.terms], term.calendar)
    return mw_to_sell(rights, held, held.signed_mw[None], blocks)[0]


def _max_mw(
    by_default: np.ndarray, rights: RightsTable, study: PriceStudy, place: int
) -> np.ndarray:
    """The others' own figures may name paths that were not picked for this player."""
    players = [
        each if k == place else replace(each, max_mw=None) for k, each in enumerate(study.players)
    ]
    return with_given_max_mw(by_default, rights, players)[place]
