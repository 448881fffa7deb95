"""Rights that are held, for the commands that value them: awards, and holdings from before.

Shapes: R rows.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.books.chosen_rows import holdings_within
from ftrjax.io.books.columns import open_rights
from ftrjax.io.books.hour_options import ALL_HOURS
from ftrjax.io.books.period_prices import needs_hours, per_mwh
from ftrjax.io.books.rows import UNNAMED, read_prices_paid, with_price
from ftrjax.io.books.selection import Selection
from ftrjax.io.books.terms import StatedTerm, Terms
from ftrjax.io.names import listing
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import EmptyTable, TableSource
from ftrjax.rights.blocks import Blocks
from ftrjax.rights.table import RightsTable
from ftrjax.rights.terms import ALL_TIME, Period, between

# From the terms of some rows to their rights, with their points on a grid or among some prices
Locate = Callable[[Terms], RightsTable]


class Portfolio(NamedTuple):
    """The rights of a table that cover any of the hours meant."""

    rights: RightsTable
    share: np.ndarray  # [R] of those hours that each covers
    blocks: Blocks  # of those hours
    left_out: int  # rows that are for other hours

    @property
    def hours_name(self) -> str:
        return listing(filter(None, self.blocks.names), 4)


def open_holdings(source: TableSource | None, columns: ColumnOptions) -> NamedTable | None:
    if source is None:
        return None
    try:
        return open_rights(source, "holdings", columns)
    except EmptyTable as empty:
        warn(f"{empty.name}: has no rows, so no rights are held.")
        return None


def hours_meant(table: NamedTable, selection: Selection) -> StatedTerm:
    """The period and class over which awards are settled: the options', or else all of theirs."""
    held = selection.terms(table)
    return StatedTerm(
        period=_period_meant(held, selection), time_of_use=_class_meant(held, selection)
    )


def read_awards(
    table: NamedTable, meant: StatedTerm, selection: Selection, hours: float | None, locate: Locate
) -> Portfolio:
    """The awards with what they cost. `hours` is the option of that name."""
    overlap = holdings_within(table, [meant], selection)
    if not len(overlap.held.table):
        raise InputError(
            f"{table.name}: no row covers those hours. Check --period and --time-of-use."
        )
    price = _costs_per_mwh(overlap.held.table, selection, hours)
    rights = locate(overlap.held)
    if price is not None:
        rights = with_price(rights, price, "price")
    selection.warn_if_calendar_matters(table, overlap.blocks, hours)
    return _portfolio(rights, overlap.blocks, len(table))


def read_holdings(
    table: NamedTable | None,
    meant: StatedTerm,
    selection: Selection,
    locate: Locate,
    owner: str | None,
) -> Portfolio | None:
    """None if no right is held in those hours. A table that names no holders is the `owner`'s."""
    if table is None:
        return None
    overlap = holdings_within(table, [meant], selection)
    if not len(overlap.held.table):
        return None
    rights = locate(overlap.held)
    if owner is not None and (rights.frame.bidder == UNNAMED).all():
        rights = replace(rights, frame=rights.frame.assign(bidder=owner))
    return _portfolio(rights, overlap.blocks, len(table))


def _portfolio(rights: RightsTable, blocks: Blocks, row_count: int) -> Portfolio:
    share = blocks.covered_by(rights) @ blocks.hours / blocks.hours.sum()
    return Portfolio(rights=rights, share=share, blocks=blocks, left_out=row_count - len(rights))


def _period_meant(held: Terms, selection: Selection) -> Period:
    option = selection.period
    periods = list(dict.fromkeys(term.period for term in held.distinct))
    if option.wanted is None and len(periods) > 1:
        if all(period.is_dated for period in periods):
            days = [day for period in periods for day in period.days]
            return between(min(days), max(days))
        if selection.follows_calendar and all(period.is_understood for period in periods):
            return ALL_TIME
    if option.narrows and not option.is_stated(held.distinct):
        asked = option.asked()
        return asked.period if option.is_understood(asked) else ALL_TIME
    return option.meant(held).period


def _class_meant(held: Terms, selection: Selection) -> str:
    option = selection.time_of_use
    are_known = all(map(option.is_understood, held.distinct))
    takes_every_hour = selection.follows_calendar or option.is_mixed(held)
    if option.wanted is None and are_known and takes_every_hour:
        return ALL_HOURS.time_of_use
    if option.narrows and selection.follows_calendar and not option.is_stated(held.distinct):
        if not option.is_understood(option.asked()):
            known = listing(selection.operator.classes)
            raise InputError(
                f"--time-of-use {option.wanted} is no class of {selection.operator.title}, which"
                f" has {known}. Choose among those, or name another --market."
            )
        return option.asked().time_of_use
    return option.meant(held).time_of_use


def _costs_per_mwh(
    table: NamedTable, selection: Selection, hours: float | None
) -> np.ndarray | None:
    """[R] NaN where the price is blank, or is for a period whose hours are unknown."""
    as_quoted = read_prices_paid(table)
    if as_quoted is None:
        unused = "" if hours is None else ", and --hours has no effect"
        warn(f"{table.name}: has no column `price`, so profits are those of free rights{unused}.")
        return None
    price = per_mwh(as_quoted, selection.priced_terms(table), selection.market.likely, hours)
    if (np.isnan(price) & ~np.isnan(as_quoted)).any():
        warn(f"{needs_hours(table)} Until then, costs and profits are left empty.")
    return price
