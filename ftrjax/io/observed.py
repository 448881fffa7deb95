"""Clearing prices observed in past auctions. Shapes: R prices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ftrjax.io.books.words import IS_OPTION
from ftrjax.io.names import plain_spaces, suggestion
from ftrjax.io.tabular.columns import Table
from ftrjax.io.tabular.tables import TableSource, read_table
from ftrjax.market.types import STATES

_UNSTATED = -1  # for `is_option`


@dataclass(frozen=True, eq=False)
class Observed:
    """One price for each scenario, state, path and type, in the order of the table."""

    name: str
    scenario: np.ndarray  # [R] from 0
    state: np.ndarray  # [R] place in `STATES`
    path: np.ndarray  # [R] place in `path_names`
    path_names: tuple[str, ...]
    is_option: np.ndarray  # [R] 1 or 0; -1 in `choice` where the table has no `type`
    price: np.ndarray  # [R] $/MWh
    sha256: str


def read_observed(
    source: TableSource,
    *,
    path_names: Sequence[str] | None = None,
    scenario_count: int | None = None,
) -> Observed:
    """Read `scenario, state, path, price`, refusing paths and scenarios that the study lacks.

    A `bids` table serves: its rows for the players on one path repeat one price, taken once.
    """
    table = read_table(source, "bids", ("scenario", "state", "path", "price"))
    path_column = table.require("path")
    price_column = table.require("price")
    state = table.choice(table.require("state"), {name: k for k, name in enumerate(STATES)})
    scenario = _scenarios(table, scenario_count)
    path, path_names = _paths(table, path_column, path_names)
    is_option = _is_option(table, state)
    price = table.numbers(price_column)

    keys = [scenario, state, path, is_option]
    group = pd.Series(price).groupby(keys, sort=False).ngroup().to_numpy()
    _, first = np.unique(group, return_index=True)
    table.refuse(
        np.abs(price - price[first][group]) > 1e-6 * (1 + np.abs(price)),
        price_column,
        "differs from an earlier price of the same scenario, state and path. Keep one, or tell "
        "obligations from options in a column `type`.",
    )
    return Observed(
        name=table.name,
        scenario=scenario[first],
        state=state[first],
        path=path[first],
        path_names=tuple(path_names),
        is_option=is_option[first],
        price=price[first],
        sha256=table.sha256,
    )


def _scenarios(table: Table, count: int | None) -> np.ndarray:
    column = table.require("scenario")
    scenario = table.whole_numbers(column)
    table.refuse(scenario < 0, column, "is negative. Number the scenarios from 0.")
    if count is not None:
        table.refuse(
            scenario >= count,
            column,
            f"is not among the study's scenarios, 0 to {count - 1:,}. Give the "
            "--scenarios or --loads that the prices belong to.",
        )
    return scenario


def _paths(
    table: Table, column: int, path_names: Sequence[str] | None
) -> tuple[np.ndarray, Sequence[str]]:
    """Each row's place among the paths, and their names: the study's, or else the table's own."""
    codes, typed_names = table.names(column)
    if path_names is None:
        path_names = typed_names
    known = list(map(plain_spaces, path_names))
    for code, name in enumerate(typed_names):
        if name not in known:
            cause = f"is not a path of the study. {suggestion(name, known)}"
            table.refuse(codes == code, column, cause)
    places = np.array([known.index(name) for name in typed_names])
    return places[codes], path_names


def _is_option(table: Table, state: np.ndarray) -> np.ndarray:
    """The state settles a right's type, except where players choose. There `type` may tell."""
    column = table.find("type")
    stated = np.full(len(table), _UNSTATED)
    if column is not None:
        stated = table.choice(column, {**IS_OPTION, "": _UNSTATED}).astype(np.int64)
    return np.where(state == STATES.index("choice"), stated, state == STATES.index("option"))
