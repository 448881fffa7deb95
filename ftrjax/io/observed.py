"""Clearing prices observed in past auctions. Shapes: R prices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ftrjax.io.books.words import IS_OPTION
from ftrjax.io.names import plain_spaces, suggestion
from ftrjax.io.tabular.tables import TableSource, read_table
from ftrjax.market.types import STATES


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
    path_column, price_column = table.require("path"), table.require("price")
    state = table.choice(table.require("state"), {name: k for k, name in enumerate(STATES)})
    scenario_column = table.require("scenario")
    scenario = table.whole_numbers(scenario_column)
    table.refuse(scenario < 0, scenario_column, "is negative. Number the scenarios from 0.")
    if scenario_count is not None:
        table.refuse(
            scenario >= scenario_count,
            scenario_column,
            f"is not among the study's scenarios, 0 to {scenario_count - 1:,}. Give the "
            "--scenarios or --loads that the prices belong to.",
        )
    path, named = table.names(path_column)
    path_names = named if path_names is None else path_names
    names = list(map(plain_spaces, path_names))
    for code, name in enumerate(named):
        if name not in names:
            table.refuse(
                path == code, path_column, f"is not a path of the study. {suggestion(name, names)}"
            )
    path = np.array([names.index(name) for name in named])[path]
    kind = table.find("type")
    chosen = -1 if kind is None else table.choice(kind, {**IS_OPTION, "": -1}).astype(np.int64)
    is_option = np.where(state == STATES.index("choice"), chosen, state == STATES.index("option"))
    price = table.numbers(price_column)
    keys = [scenario, state, path, is_option]
    group = pd.Series(price).groupby(keys, sort=False).ngroup().to_numpy()
    first = np.unique(group, return_index=True)[1]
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
