"""Prices in $/MW for a whole period, turned into $/MWh. Shapes: R rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.books.columns import has_period_price
from ftrjax.io.books.rows import note_price_unit, price_column
from ftrjax.io.books.terms import Terms
from ftrjax.io.names import listing, quoted
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.rights.blocks import count_hours, cut_into_blocks


def per_mwh(
    price: np.ndarray, terms: Terms, operators: Sequence[Operator], hours: float | None = None
) -> np.ndarray:
    """[R] the table's prices in $/MWh; NaN where the hours that they are for are unknown.

    Those are `hours`, which is the option, or else the column `hours`, or else the calendar's.
    """
    table = terms.table
    if not has_period_price(table):
        if hours is not None:
            raise InputError(
                f"{table.name}: {_heading(table)} is in $/MWh already. Leave out --hours."
            )
        note_price_unit(table)
        return price
    if hours is not None:
        _check_hours(hours, terms, operators[0])
        note_price_unit(table, f"the {hours:g} hours that --hours gives")
        return price / hours
    if (column := table.get("hours")) is not None:
        note_price_unit(table, f"the hours in {quoted(table.headers[column])}")
        return price / table.at_least(1e-3, column)
    return price / _calendar_hours(terms, operators)


def needs_hours(table: NamedTable) -> str:
    """What to say where `per_mwh` could not tell."""
    return (
        f"{table.name}: {_heading(table)} is in $/MW for the whole period. Give the hours of the "
        "period and class with --hours or in a column `hours`; or give each row a class, a "
        "StartDate and an EndDate, and name the calendar with --market."
    )


def _heading(table: NamedTable) -> str:
    column = price_column(table)
    return "" if column is None else quoted(table.headers[column])


def _calendar_hours(terms: Terms, operators: Sequence[Operator]) -> np.ndarray:
    table = terms.table
    if any(term.is_open_ended for term in terms.distinct):
        warn(
            f"{table.name}: a row without an EndDate runs to the end of its month, and "
            f"{_heading(table)} is charged to those days. If it is for longer, give the EndDate."
        )
    priced = [replace(term, period=term.priced_period) for term in terms.distinct]
    longer = (term.priced_period for term in terms.distinct if term.priced_period != term.period)
    whole = listing(dict.fromkeys(quoted(period.name) for period in longer), 3)
    note_price_unit(table, f"its class's hours in {whole or 'that period'}")
    hours = count_hours(priced, operators)
    return np.where(hours > 0, hours, np.nan)[terms.index]


def _check_hours(hours: float, terms: Terms, operator: Operator) -> None:
    if not 1e-3 <= hours < np.inf:
        raise InputError(f"--hours is {hours:g}. Give the period's hours, a number above 0.")
    if not cut_into_blocks(terms.distinct, operator).covers.all():
        names = listing(dict.fromkeys(term.name for term in terms.distinct), 6)
        warn(
            f"{terms.table.name}: --hours {hours:g} is taken for all of {names}. If their hours "
            "differ, give a column `hours`, or a StartDate and an EndDate."
        )
