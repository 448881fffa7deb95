"""The inputs of a forward auction beyond its study: the term, its history, and the holdings."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from ftrjax.errors import InputError, warn
from ftrjax.io.books.held import Portfolio, open_holdings, read_holdings
from ftrjax.io.books.markets import Market, choose_market
from ftrjax.io.books.on_grid import located_rights
from ftrjax.io.books.selection import Selection
from ftrjax.io.books.terms import StatedTerm, class_names
from ftrjax.io.studies import StudyInput
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.term.calendar import auction_term, dated_period, named_market
from ftrjax.io.term.dated_scenarios import choose_history, scenario_times
from ftrjax.io.term.history import ChosenHours
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.calendars import class_key


class ForwardInput(NamedTuple):
    study: StudyInput
    market: Market  # whose calendar applies
    term: AuctionTerm | None
    history: ChosenHours | None  # the scenarios that stand for the term, if they have dates
    holdings: Portfolio | None
    hashes: dict[str, str]
    summary: dict[str, Any]  # what the run's record says of these

    @property
    def term_hours(self) -> float | None:
        return None if self.term is None else self.term.hours


def read_forward(
    study: StudyInput,
    columns: ColumnOptions,
    owner: str | None = None,
    past_auctions: Sequence[NamedTable] = (),
) -> ForwardInput:
    """Holdings that name no holder are the `owner`'s, or else the only player's.

    The tables of `past_auctions` help to tell the market.
    """
    _warn_of_idle_keys(study)
    given = study.term
    table = open_holdings(given.holdings, columns)
    selection = Selection(
        [] if table is None else [table],
        given.period,
        None,
        named_market(given) or _market_of(past_auctions),
        classes_on_sale=given.classes,
        follows_calendar=True,
    )
    summary: dict[str, Any] = {
        "players": {player.name: player.assets(study.case) for player in study.players}
    }
    term = None
    history = None
    if given.period is not None or given.classes or given.history:
        term = auction_term(given, dated_period(given, selection.operator), selection.market)
        summary["term"] = term.describe() | {"calendar": selection.market.describe()}
        selection.warn_if_assumed(study.name)
        times = scenario_times(study, selection.operator)
        if times is not None:
            history = choose_history(study, times, term, term.terms_on_sale)
    elif given.market is not None:
        warn(f"{given.places['market']} has no effect without a period. Add --period.")

    if owner is None and len(study.players) == 1:
        owner = study.player_names[0]
    return ForwardInput(
        study=study,
        market=selection.market,
        term=term,
        history=history,
        holdings=_holdings(study, table, selection, term, owner),
        hashes=study.hashes | ({} if table is None else {"holdings": table.sha256}),
        summary=summary,
    )


def _market_of(tables: Sequence[NamedTable]) -> Market | None:
    """None unless their headings or classes say something."""
    classes = [name for table in tables for name in class_names(table) if class_key(name)]
    market = choose_market(
        None, classes, [heading for table in tables for heading in table.headers]
    )
    return market if classes or not market.is_assumed else None


def _holdings(
    study: StudyInput,
    table: NamedTable | None,
    selection: Selection,
    term: AuctionTerm | None,
    owner: str | None,
) -> Portfolio | None:
    if table is None:
        return None
    held = selection.terms(table)
    if term is None and any(option.is_mixed(held) for option in selection.options):
        raise InputError(
            f"{table.name}: its rights cover different hours, so the auction needs a term. Give"
            " its --period, such as 2026-07."
        )
    meant = held.distinct[0] if term is None else StatedTerm(period=term.period)
    locate = functools.partial(located_rights, inputs=study)
    holdings = read_holdings(table, meant, selection, locate, owner)
    if holdings is not None and term is not None:
        selection.require_known_hours(holdings.rights)
    return holdings


def _warn_of_idle_keys(study: StudyInput) -> None:
    has_floor = study.reserve_price or any(path.reserve_price for path in study.paths)
    is_set = {"reserve_price": has_floor, "risk_aversion": study.risk_aversion.any()}
    for key in filter(is_set.get, is_set):
        warn(f"{study.name}: `{key}` has no effect on `forward`.")
