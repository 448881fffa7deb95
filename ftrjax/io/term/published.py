"""The history of a study of prices, through the readers that `backtest` uses.

Shapes: P points, T hours.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.books.awards import check_classes, require_sure_market
from ftrjax.io.books.markets import Market, choose_market
from ftrjax.io.books.terms import class_names
from ftrjax.io.names import quoted
from ftrjax.io.price_studies import PriceStudy
from ftrjax.io.prices.day_ahead import HourlyPrices, prices_by_hour, scan_prices
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.term.calendar import named_market
from ftrjax.io.term.history import check_history, history_of_prices, warn_of_absent_classes
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.calendars import class_key
from ftrjax.rights.deliveries import Deliveries
from ftrjax.rights.outcomes import History, Outcomes
from ftrjax.rights.table import Points, RightsTable, on_shared_points
from ftrjax.rights.terms import Term
from ftrjax.rights.valuation import PricedHistory


class PublishedPrices(NamedTuple):
    """All the hours that a study's tables have, at the points of some rights."""

    study: PriceStudy
    market: Market
    wanted: RightsTable  # any table with those points
    hourly: HourlyPrices
    hashes: dict[str, str]

    def located(self, rights: RightsTable) -> RightsTable:
        """The rights on the points of these prices, which must include their own."""
        return on_shared_points([self.wanted, rights])[1]

    def history(
        self, term: AuctionTerm, needed: Iterable[Term]
    ) -> tuple[PricedHistory, dict[str, Any]]:
        """The history that stands for the term, and a record of what it lacks."""
        study = self.study
        operator = self.market.operator
        clock = operator.clock_at(self.hourly.hours)
        chosen = history_of_prices(operator.local_times(clock), term, study.term, study.name)
        check_history(chosen.history, term, needed, study.name)
        warn_of_absent_classes(chosen.history, term, study.name)

        price = np.take(self.hourly.price, chosen.rows, axis=1)
        deliveries = study.deliveries.at_times(clock[chosen.rows], operator)
        deliveries = deliveries._replace(paths=self.located(deliveries.paths))
        charge = deliveries.charges(price, len(study.players))
        _require_charges(study, deliveries, price, chosen.history)

        outcomes = Outcomes.of(term, chosen.history, study.term.seed)
        gaps = _gaps(self.wanted.points, price, chosen.history, term)
        gaps["charge_hours"] = {
            name: int(hours)
            for name, hours in zip(study.player_names, np.isnan(charge).sum(axis=1), strict=True)
            if hours
        }
        return PricedHistory(outcomes=outcomes, price=price, charge=charge), gaps


def read_published_prices(
    study: PriceStudy,
    rights: Sequence[RightsTable],
    tables: Sequence[NamedTable],
    columns: ColumnOptions,
) -> PublishedPrices:
    """At the points of the `rights` and the deliveries. The `tables` help tell the market."""
    wanted = on_shared_points([*rights, study.deliveries.paths])[0]
    scan = scan_prices(study.prices, wanted.points, columns)

    classes = [*study.term.classes, *(name for table in tables for name in class_names(table))]
    headers = [heading for table in tables for heading in table.headers]
    clock_test = scan.clock_test()
    market = choose_market(named_market(study.term), classes, headers, scan.headers, clock_test)
    # Rights for all hours are valued alike in every market.
    if any(map(class_key, classes)):
        require_sure_market(market, classes, clock_test, tables[0].name if tables else study.name)
    for table in tables:
        check_classes(table, market.operator)
    return PublishedPrices(
        study=study,
        market=market,
        wanted=wanted,
        hourly=prices_by_hour(scan, market.likely),
        hashes={f"prices {k}": sha256 for k, sha256 in enumerate(scan.hashes, 1)},
    )


def _require_charges(
    study: PriceStudy, deliveries: Deliveries, price: np.ndarray, history: History
) -> None:
    """Refuse a delivery that cannot be charged in any hour."""
    paths = deliveries.paths
    has_price = ~np.isnan(price).all(axis=1)
    days = f"{history.days[0]} to {history.days[-1]}"
    for row, player in enumerate(deliveries.player):
        where = f"{study.name}: a delivery of {quoted(study.player_names[player])}"
        for point in (paths.source[row], paths.sink[row]):
            if not has_price[point]:
                raise InputError(
                    f"{where}: there is no price at {quoted(paths.points.names[point])} from"
                    f" {days}. Spell it as the prices do."
                )
        if np.isnan(deliveries.mw[row]).all():
            raise InputError(
                f"{where}: its table has no hour from {days}, which is the history. Give the MW"
                " that flowed in those hours, or 24 rows for every day, or one number."
            )


def _gaps(points: Points, price: np.ndarray, history: History, term: AuctionTerm) -> dict[str, Any]:
    """The hours that no table has, the points without any price, and those that lack some."""
    first, last = history.days[[0, -1]].tolist()
    by_slot = term.calendar.slot_counts(first, last).sum(axis=0)
    calendar_hours = int(by_slot @ term.calendar.slots_of(term.time_of_use))
    missing_hours = np.isnan(price).sum(axis=1)
    has_no_price = missing_hours == price.shape[1]
    has_gaps = (missing_hours > 0) & ~has_no_price
    return {
        "hours": calendar_hours - price.shape[1],
        "points": sorted(set(points.names[has_no_price])),
        "hours_by_point": dict(
            zip(points.names[has_gaps], missing_hours[has_gaps].tolist(), strict=True)
        ),
    }
