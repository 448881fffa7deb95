"""The outages and interfaces of an auction: a keyword, a list of lines, or tables."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.grid.security import Interface, Security
from ftrjax.io.elements import Elements
from ftrjax.io.names import counted, listing, printable
from ftrjax.io.study_file import is_frame

if TYPE_CHECKING:
    from ftrjax.io.tabular.columns import Table

KEYWORDS = ("none", "n-1")
_NAMES = ("name", "contingency", "interface", "constraint")


def read_security(
    contingencies: Any, interfaces: Any, case: Case, where: str, folder: Path, given: Security
) -> tuple[Security, dict[str, str]]:
    """The `given` with each of the two replaced unless it is None, and the hashes of any tables."""
    hashes = {}
    if _is_table(contingencies):
        table = _open(contingencies, "contingencies", folder)
        given = replace(given, single=np.zeros(0, int), contingencies=_contingencies(table, case))
        hashes["contingencies"] = table.sha256
    elif contingencies is not None:
        given = replace(given, single=_single(contingencies, case, where), contingencies={})
    if interfaces is not None:
        table = _open(interfaces, "interfaces", folder)
        given, hashes["interfaces"] = (
            replace(given, interfaces=_interfaces(table, case)),
            table.sha256,
        )
    return given, hashes


def _is_table(given: Any) -> bool:
    """A text names a file if it has a suffix or a folder."""
    if isinstance(given, str):
        return Path(given).suffix[1:].isalpha() or os.path.isfile(given)
    return isinstance(given, os.PathLike) or is_frame(given)


def _open(source: Any, kind: str, folder: Path) -> "Table":
    from ftrjax.io.outage_tables import LINE_HEADINGS
    from ftrjax.io.tabular.tables import read_table

    source = folder / source if isinstance(source, str | os.PathLike) else source
    return read_table(source, kind, (*_NAMES, *LINE_HEADINGS, "factor", "limit_mw"))


def _single(given: Any, case: Case, where: str) -> np.ndarray:
    if isinstance(given, str) and given.strip().lower() in KEYWORDS:
        return np.flatnonzero(case.lines.in_service & (given.strip().lower() == "n-1"))
    if isinstance(given, str) or not isinstance(given, Iterable):
        words: Sequence[str] = str(given).replace(",", " ").split() or [""]
    else:
        words = [str(line).removesuffix(".0") for line in given]
    if not all(word.isdecimal() for word in words):
        raise InputError(
            f"{where} {printable(repr(given))[:80]}: give none, n-1, lines by their row, such as "
            "3,7,12, or a table's file."
        )
    return np.unique(np.array([line_in_service(int(word), case, where) for word in words], int))


def line_in_service(row: int, case: Case, where: str) -> int:
    """The index of the line in this row, from 1."""
    count = len(case.lines.from_bus)
    if not 1 <= row <= count:
        raise InputError(
            f"{where}: there is no line {row}. Give a row of {case.tables.lines}, 1 to {count}."
        )
    if not case.lines.in_service[row - 1]:
        raise InputError(f"{where}: {case.describe_line(row - 1)} is out of service. Remove it.")
    return row - 1


def _rows_by_name(table: "Table") -> dict[str, np.ndarray]:
    codes, names = table.names(table.require(*_NAMES))
    order = np.argsort(codes, kind="stable")
    return dict(zip(names, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True))


def _named_lines(table: "Table") -> list[tuple[str, str]]:
    """Each row's line as it is typed, and its place for a message."""
    from ftrjax.io.outage_tables import LINE_HEADINGS

    column = table.require(*LINE_HEADINGS)
    return [(name, table.where(row, column)) for row, name in enumerate(table.text(column))]


def _contingencies(table: "Table", case: Case) -> dict[str, np.ndarray]:
    """The rows of one name go out together. A transformer's name stands for all its windings."""
    elements, named = Elements(case), _named_lines(table)
    groups = {
        name: np.unique([k for row in rows for k in elements.circuit(*named[row])])
        for name, rows in _rows_by_name(table).items()
    }
    if idle := [name for name, lines in groups.items() if not case.lines.in_service[lines].any()]:
        warn(
            f"{table.name}: left out {counted(len(idle), 'outage')} of lines that are out of "
            f"service already: {listing(idle)}."
        )
    return groups


def _interfaces(table: "Table", case: Case) -> dict[str, Interface]:
    elements, factor = Elements(case), table.find("factor", "weight", "coefficient")
    found = np.array([elements.directed_line(*named) for named in _named_lines(table)])
    factors = found[:, 1] * (1.0 if factor is None else table.numbers(factor))
    table.warn_of_near_misses(["factor", "reverse_limit_mw"][factor is not None :], _unused(table))
    groups = _rows_by_name(table)
    forward = _limits(table, table.require("limit_mw", "limit"), groups, None)
    reverse = table.find("reverse_limit_mw", "reverse_limit")
    back = forward if reverse is None else _limits(table, reverse, groups, np.inf)
    return {
        name: Interface(found[rows, 0], factors[rows], forward[name], back[name])
        for name, rows in groups.items()
    }


def _unused(table: "Table") -> list[str]:
    limit = table.require("limit_mw", "limit")
    return [heading for k, heading in enumerate(table.headers) if k != limit]


def _limits(
    table: "Table", column: int, groups: dict[str, np.ndarray], default: float | None
) -> dict[str, float]:
    """Each interface's limit, which one of its rows gives, or several alike."""
    values, own, limits = table.at_least(0, column, np.nan), np.zeros(len(table)), {}
    for name, rows in groups.items():
        given = values[rows][np.isfinite(values[rows])]
        own[rows] = limits[name] = (
            given[0] if len(given) else np.nan if default is None else default
        )
    table.refuse(np.isnan(own), column, "is empty in every row of its interface. Give the limit.")
    table.refuse(
        np.abs(values - own) > 0, column, "differs from the interface's first row. Give one limit."
    )
    return limits
