"""Interfaces: limits on weighted sums of flows, with a row for each of their lines."""

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.grid.security import Interface
from ftrjax.io.elements import Elements
from ftrjax.io.names import quoted
from ftrjax.io.security.columns import INTERFACES, named_lines, open_network_table, rows_by_group
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.tabular.unused import direction_of


def read_interfaces(
    source: TableSource, case: Case, options: ColumnOptions | None
) -> tuple[dict[str, Interface], str]:
    """The interfaces by name, and the table's hash."""
    table = open_network_table(source, INTERFACES, ("name", "line", "limit_mw"), options)
    elements = Elements(case)
    directed_lines = [elements.directed_line(name, where) for name, where in named_lines(table)]
    lines, name_signs = np.transpose(directed_lines)
    factors = name_signs * _factors(table)

    groups = rows_by_group(table)
    forward = _limits(table, table.need("limit_mw"), groups, np.nan)
    if (column := table.get("reverse_limit_mw")) is not None:
        reverse = _limits(table, column, groups, np.inf)
    else:
        reverse = forward
        table.notes["limits"] = "the same in both directions"
    interfaces = {
        name: Interface(
            lines=lines[rows],
            factors=factors[rows],
            limit_mw=forward[name],
            reverse_limit_mw=reverse[name],
        )
        for name, rows in groups.items()
    }
    return interfaces, table.sha256


def _factors(table: NamedTable) -> np.ndarray:
    """Each row's factor, times -1 where its direction is against the line's name."""
    column = table.get("factor")
    factors = np.ones(len(table)) if column is None else table.numbers(column)
    if (column := table.get("direction")) is None:
        return factors
    codes, words = table.codes(column, required=False)
    signs = np.array([direction_of(word) or 0 for word in words])[codes]
    table.refuse(signs == 0, column, "is no direction. Write 1 or From-To, and -1 or To-From.")
    if (signs < 0).any() and np.array_equal(signs < 0, factors < 0):
        heading = table.headers[column]
        raise InputError(
            f"{table.name}: the rows that {quoted(heading)} reverses have negative factors too, "
            "and the two would cancel. If the factors already hold the direction, "
            f"{table.options.how_to_ignore(heading, table.headings)}."
        )
    return signs * factors


def _limits(
    table: NamedTable, column: int, groups: dict[str, np.ndarray], default: float
) -> dict[str, float]:
    """Each interface's limit, which one of its rows gives, or several alike."""
    values = table.at_least(0, column, np.nan)
    limits = {}
    of_interface = np.zeros(len(table))
    for name, rows in groups.items():
        given = values[rows][np.isfinite(values[rows])]
        limits[name] = given[0] if len(given) else default
        of_interface[rows] = limits[name]
    cause = "is empty in every row of its interface. Give the limit."
    table.refuse(np.isnan(of_interface), column, cause)
    cause = "differs from the interface's first row. Give one limit."
    table.refuse(np.abs(values - of_interface) > 0, column, cause)
    return limits
