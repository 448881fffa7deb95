"""The inputs of `settle`, on a grid or at published prices."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ftrjax.commands.settle.accounts import Accounts
from ftrjax.commands.settle.schedule import Schedule, schedule_of
from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.books.columns import open_rights
from ftrjax.io.books.held import (
    Locate,
    Portfolio,
    hours_meant,
    open_holdings,
    read_awards,
    read_holdings,
)
from ftrjax.io.books.on_grid import located_rights
from ftrjax.io.books.rows import read_rights
from ftrjax.io.books.selection import Selection
from ftrjax.io.books.terms import StatedTerm, Terms
from ftrjax.io.names import listing, quoted
from ftrjax.io.players import Player
from ftrjax.io.price_studies import PriceStudy
from ftrjax.io.studies import StudyInput
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.term.calendar import auction_term, named_market, refuse_period
from ftrjax.io.term.options import TermInput
from ftrjax.io.term.published import read_published_prices
from ftrjax.io.term.scenario_times import has_dates
from ftrjax.results.holders import LEAST_MW
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.table import RightsTable
from ftrjax.rights.valuation import PricedHistory


class AwardOptions(NamedTuple):
    """The awards, and the options on how to read them that `[term]` does not have."""

    source: TableSource
    hours: float | None
    time_of_use: str | None
    columns: ColumnOptions


class Settlement(NamedTuple):
    """The rights to settle, and what the record of the run says of them."""

    accounts: Accounts
    hashes: dict[str, str]
    summary: dict[str, Any]


class _Tables(NamedTuple):
    awards: NamedTable
    holdings: NamedTable | None

    @property
    def listed(self) -> list[NamedTable]:
        return [table for table in self if table is not None]

    @property
    def hashes(self) -> dict[str, str]:
        return {table.headings.table: table.sha256 for table in self.listed}


class _Chosen(NamedTuple):
    """The rows for the hours that are meant."""

    meant: StatedTerm
    term: AuctionTerm | None  # the same hours, if they have dates and are known
    awards: Portfolio
    holdings: Portfolio | None


def read_on_grid(inputs: StudyInput, options: AwardOptions) -> tuple[Settlement, Schedule]:
    given = inputs.term
    tables = _open(options, given)
    selection = Selection(
        tables.listed,
        given.period,
        options.time_of_use,
        named_market(given),
        classes_on_sale=given.classes,
        follows_calendar=given.is_in_study or has_dates(inputs.timeline),
    )
    locate = functools.partial(located_rights, inputs=inputs)
    chosen = _choose(tables, selection, given, options, locate, inputs.players)
    if given.is_in_study and not selection.period.takes_all:
        _require_term(chosen, given, selection)
    if has_dates(inputs.timeline):
        _warn_if_classes_are_ignored(selection, "may show shortfalls that do not exist")
    schedule = schedule_of(inputs, selection, chosen.meant, chosen.term, chosen.awards)
    settlement = _settlement(chosen, tables.hashes, selection, inputs.players, inputs.case)
    settlement.summary["follows_calendar"] = schedule.times is not None
    if schedule.times is not None and schedule.history is None:
        settlement.summary.pop("term", None)
    return settlement, schedule


def read_at_prices(study: PriceStudy, options: AwardOptions) -> tuple[Settlement, PricedHistory]:
    given = study.term
    tables = _open(options, given)
    every_right = [read_rights(table) for table in tables.listed]
    prices = read_published_prices(study, every_right, tables.listed, options.columns)
    selection = Selection(
        tables.listed, given.period, options.time_of_use, prices.market, follows_calendar=True
    )

    def locate(terms: Terms) -> RightsTable:
        return prices.located(terms.given_to(read_rights(terms.table)))

    if not selection.period.narrows and not hours_meant(tables.awards, selection).period.is_dated:
        refuse_period(given)  # before any warning on costs, which a period would settle too
    _warn_if_classes_are_ignored(selection, "charges its price for every hour too")
    chosen = _choose(tables, selection, given, options, locate, study.players)
    term = _require_term(chosen, given, selection)
    portfolios = [each for each in (chosen.awards, chosen.holdings) if each is not None]
    needed = [each for portfolio in portfolios for each in portfolio.rights.terms]
    priced, gaps = prices.history(term, needed)
    settlement = _settlement(chosen, tables.hashes | prices.hashes, selection, study.players, None)
    _require_prices(settlement.accounts.awards.rights, priced, study.name)
    settlement.summary["missing"] = gaps
    settlement.summary["spread"] = (
        "congestion component" if prices.hourly.is_congestion else "price"
    )
    return settlement, priced


def _warn_if_classes_are_ignored(selection: Selection, consequence: str) -> None:
    if selection.time_of_use.takes_all:
        warn(
            f"--time-of-use all pays every right in every hour, and {consequence}. Without it, each"
            " is paid in the hours of its own class."
        )


def _open(options: AwardOptions, given: TermInput) -> _Tables:
    return _Tables(
        awards=open_rights(options.source, "awards", options.columns),
        holdings=open_holdings(given.holdings, options.columns),
    )


def _choose(
    tables: _Tables,
    selection: Selection,
    given: TermInput,
    options: AwardOptions,
    locate: Locate,
    players: Sequence[Player],
) -> _Chosen:
    if selection.follows_calendar and selection.period.narrows:
        _check_period(tables.awards, selection, given)
    meant = hours_meant(tables.awards, selection)
    awards = read_awards(tables.awards, meant, selection, options.hours, locate)
    # Holdings that name no holder belong to the only one that there is.
    owners = set(awards.rights.frame.bidder)
    if len(owners) > 1:
        owners = {player.name for player in players}
    owner = owners.pop() if len(owners) == 1 else None
    holdings = read_holdings(tables.holdings, meant, selection, locate, owner)

    terms = [meant, *awards.rights.terms, *(holdings.rights.terms if holdings else ())]
    term = None
    if meant.period.is_dated and not selection.unknown_hours(terms):
        term = auction_term(given, meant.period, selection.market, meant.time_of_use, terms)
    return _Chosen(meant=meant, term=term, awards=awards, holdings=holdings)


def _check_period(awards: NamedTable, selection: Selection, given: TermInput) -> None:
    """It must name some of the awards' rows, or else days of the calendar."""
    option = selection.period
    if not option.named(selection.terms(awards)).any() and not option.is_understood(option.asked()):
        refuse_period(given)


def _require_term(chosen: _Chosen, given: TermInput, selection: Selection) -> AuctionTerm:
    for portfolio in filter(None, (chosen.awards, chosen.holdings)):
        selection.require_known_hours(portfolio.rights)
    if chosen.term is None:
        refuse_period(given)
    return chosen.term


def _require_prices(rights: RightsTable, priced: PricedHistory, name: str) -> None:
    has_price = ~np.isnan(priced.price).all(axis=1)
    if not np.any(has_price[rights.source] & has_price[rights.sink]):
        ends = np.union1d(rights.source, rights.sink)
        points = listing(map(quoted, rights.points.names[ends[~has_price[ends]]]), 4)
        raise InputError(
            f"{name}: no right has prices at both ends, for want of any at {points}. Spell the"
            " sources and sinks as the prices do."
        )


def _settlement(
    chosen: _Chosen,
    hashes: dict[str, str],
    selection: Selection,
    players: Sequence[Player],
    case: Case | None,
) -> Settlement:
    accounts = Accounts(chosen.awards, chosen.holdings, players)
    holding_players = [players[place] for place in accounts.player[accounts.is_player]]
    summary: dict[str, Any] = {
        "rights": int(np.sum(chosen.awards.rights.mw >= LEAST_MW)),
        "hours": chosen.awards.hours_name,
        "left_out": chosen.awards.left_out,
        "players": {player.name: player.assets(case) for player in holding_players},
    }
    if chosen.term is not None:
        summary["term"] = chosen.term.describe() | {"calendar": selection.market.describe()}
    if accounts.held is not None:
        summary["holdings"] = {
            "rights": int(np.count_nonzero(accounts.held.rights.mw)),
            "of_holders": int(accounts.held.mw.nnz),
        }
    return Settlement(accounts=accounts, hashes=hashes, summary=summary)
