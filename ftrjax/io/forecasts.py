"""A user's forecast table as padded arrays: S scenarios, N players and K paths.

N and K are the most in any one scenario. Each scenario has its own players and paths, in the order
of its own rows, so that its result never depends on what else is in the table.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ftrjax.io.limits import require_memory
from ftrjax.io.tabular.columns import Table
from ftrjax.io.tabular.tables import TableSource, read_table
from ftrjax.risk.types import Forecast

_HEADINGS = ("scenario", "player", "path", "spread", "zeta", "exposure_mw", "fcp_mw", "rcp_mw")
_OPTIONAL = ("scenario", "risk_aversion", "reserve_price", "capacity_mw")


@dataclass(frozen=True, eq=False)
class ForecastInput:
    """Padding holds zeros, which keep a player out of the auction."""

    name: str
    forecast: Forecast  # spread [S, K]; the rest [S, N, K]
    scenarios: np.ndarray  # [S] the table's ids: integers if all of them are, else text
    player_names: tuple[str, ...]  # of the whole table
    path_names: tuple[str, ...]
    player_index: np.ndarray  # [S, N] place in `player_names`, or -1 for padding
    path_index: np.ndarray  # [S, K] place in `path_names`, or -1 for padding
    risk_aversion: np.ndarray  # [S, N, K]
    reserve_price: np.ndarray  # [S, N, K] $/MWh
    capacity_mw: np.ndarray | None  # [S, K]; the sum of the exposures where left empty
    sha256: str


def read_forecast(source: TableSource) -> ForecastInput:
    """Read and check a table with a row for each scenario, player and path."""
    table = read_table(source, "forecast", _HEADINGS)
    player_column, path_column = table.require("player", "bidder"), table.require("path")
    spread_column, zeta_column = table.require("spread"), table.require("zeta")
    scenario, ids = _scenarios(table)
    player, player_names = table.names(player_column)
    path, path_names = table.names(path_column)
    n, player_index = _slots(scenario, player)
    k, path_index = _slots(scenario, path)
    shape = (*player_index.shape, path_index.shape[1])
    require_memory(
        8 * 8 * np.prod(shape, dtype=float),
        f"{table.name}: {shape[0]:,} scenarios of {shape[1]:,} players on {shape[2]:,} paths",
        "Split the table.",
    )
    table.refuse(
        pd.Index(np.ravel_multi_index((scenario, n, k), shape)).duplicated(),
        player_column,
        "is repeated: an earlier row has the same scenario, player and path. Remove one of them.",
    )

    def by_player(values: np.ndarray | float) -> np.ndarray:
        array = np.zeros(shape)
        array[scenario, n, k] = values
        return array

    def by_path(column: int, values: np.ndarray) -> np.ndarray:
        array = np.full(path_index.shape, np.nan)
        given = np.flatnonzero(~np.isnan(values))
        first = given[~pd.Index(scenario[given] * shape[2] + k[given]).duplicated()]
        array[scenario[first], k[first]] = values[first]
        table.refuse(
            np.abs(array[scenario, k] - values) > 1e-9 * (1 + np.abs(values)),
            column,
            "differs from an earlier row of the same scenario and path. Give all players the same.",
        )
        return array

    zeta = table.numbers(zeta_column)
    table.refuse((zeta < 0) | (zeta > 1), zeta_column, "is outside 0 to 1. Give a probability.")
    forecast = Forecast(
        spread=np.nan_to_num(by_path(spread_column, table.numbers(spread_column))),
        zeta=by_player(zeta),
        exposure=by_player(table.at_least(0, table.require("exposure_mw", "exposure"))),
        fcp=by_player(table.at_least(0, table.require("fcp_mw", "fcp"))),
        rcp=by_player(np.abs(table.numbers(table.require("rcp_mw", "rcp")))),
    )
    table.warn_of_near_misses(_OPTIONAL, among=table.headers)
    aversion, reserve, capacity = map(table.find, _OPTIONAL[1:])
    capacity_mw = None
    if capacity is not None:
        stated = by_path(capacity, table.at_least(0, capacity, default=np.nan))
        capacity_mw = np.where(np.isnan(stated), forecast.exposure.sum(axis=1), stated)
    return ForecastInput(
        name=table.name,
        forecast=forecast,
        scenarios=ids,
        player_names=tuple(player_names),
        path_names=tuple(path_names),
        player_index=player_index,
        path_index=path_index,
        risk_aversion=by_player(0 if aversion is None else table.at_least(-1, aversion, default=0)),
        reserve_price=by_player(0 if reserve is None else table.at_least(0, reserve, default=0)),
        capacity_mw=capacity_mw,
        sha256=table.sha256,
    )


def _scenarios(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's scenario index, and the scenarios' ids in order of appearance."""
    column = table.find("scenario")
    if column is None:
        return np.zeros(len(table), np.int64), np.zeros(1, np.int64)
    codes, ids = table.codes(column)
    if not pd.Series(ids).str.fullmatch(r"-?[0-9]{1,15}(\.0+)?").all():
        return codes, np.array(ids, object)
    merged, numbers = pd.factorize(np.array(ids, float).astype(np.int64))
    return merged[codes], numbers


def _slots(scenario: np.ndarray, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's slot among its scenario's distinct codes, and [S, slots] the code in each."""
    pair, distinct = pd.factorize(scenario * (code.max() + 1) + code)
    owner, held = np.divmod(distinct, code.max() + 1)
    slot = pd.Series(owner).groupby(owner).cumcount().to_numpy()
    require_memory(8 * (owner.max() + 1) * (slot.max() + 1), "The forecast", "Split the table.")
    index = np.full((owner.max() + 1, slot.max() + 1), -1)
    index[owner, slot] = held
    return slot[pair], index
