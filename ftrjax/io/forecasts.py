"""A user's forecast table as padded arrays: S scenarios, N players and K paths.

N and K are the most in any one scenario. Each scenario has its own players and paths, in the order
of its own rows, so that its result never depends on what else is in the table.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.io.limits import require_memory
from ftrjax.io.tabular.columns import Table
from ftrjax.io.tabular.tables import TableSource, read_table
from ftrjax.risk.types import Forecast

_HEADINGS = ("scenario", "player", "path", "spread", "zeta", "exposure_mw", "fcp_mw", "rcp_mw")
_OPTIONAL = ("scenario", "risk_aversion", "reserve_price", "capacity_mw")
_BYTES_PER_SLOT = 8 * 8  # some eight arrays of floats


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


class _Slots(NamedTuple):
    """Where the players, or the paths, of each scenario lie along their axis."""

    of_row: np.ndarray  # [rows] the slot that each row of the table fills
    occupant: np.ndarray  # [S, slots] the player or path in each slot, or -1 for padding


class _Layout:
    """Puts the values in a table's rows into the padded arrays."""

    def __init__(
        self, table: Table, scenario: np.ndarray, player: np.ndarray, path: np.ndarray
    ) -> None:
        self._table = table
        self._scenario = scenario
        self.players = _slots(scenario, player)
        self.paths = _slots(scenario, path)
        scenario_count, player_count = self.players.occupant.shape
        _, path_count = self.paths.occupant.shape
        self._shape = (scenario_count, player_count, path_count)
        self._places = (scenario, self.players.of_row, self.paths.of_row)
        require_memory(
            _BYTES_PER_SLOT * np.prod(self._shape, dtype=float),
            f"{table.name}: {scenario_count:,} scenarios of {player_count:,} players on "
            f"{path_count:,} paths",
            "Split the table.",
        )

    def is_repeated(self) -> np.ndarray:
        """Which rows have the scenario, player and path of an earlier one."""
        return pd.Index(np.ravel_multi_index(self._places, self._shape)).duplicated()

    def by_player(self, values: np.ndarray | float) -> np.ndarray:
        """[S, N, K], with 0 for padding."""
        array = np.zeros(self._shape)
        array[self._places] = values
        return array

    def by_path(self, column: int, values: np.ndarray) -> np.ndarray:
        """[S, K], with NaN where no row gives a value. The rows that give one must agree."""
        array = np.full(self.paths.occupant.shape, np.nan)
        place = np.ravel_multi_index((self._scenario, self.paths.of_row), array.shape)
        given = np.flatnonzero(~np.isnan(values))
        first = given[~pd.Index(place[given]).duplicated()]
        array.put(place[first], values[first])
        self._table.refuse(
            np.abs(array.take(place) - values) > 1e-9 * (1 + np.abs(values)),
            column,
            "differs from an earlier row of the same scenario and path. Give all players the same.",
        )
        return array


def read_forecast(source: TableSource) -> ForecastInput:
    """Read and check a table with a row for each scenario, player and path."""
    table = read_table(source, "forecast", _HEADINGS)
    player_column = table.require("player", "bidder")
    path_column = table.require("path")
    spread_column = table.require("spread")
    zeta_column = table.require("zeta")
    scenario, ids = _scenarios(table)
    player, player_names = table.names(player_column)
    path, path_names = table.names(path_column)
    layout = _Layout(table, scenario=scenario, player=player, path=path)
    table.refuse(
        layout.is_repeated(),
        player_column,
        "is repeated: an earlier row has the same scenario, player and path. Remove one of them.",
    )

    zeta = table.numbers(zeta_column)
    table.refuse((zeta < 0) | (zeta > 1), zeta_column, "is outside 0 to 1. Give a probability.")
    spread = layout.by_path(spread_column, table.numbers(spread_column))
    exposure = table.at_least(0, table.require("exposure_mw", "exposure"))
    fcp = table.at_least(0, table.require("fcp_mw", "fcp"))
    rcp = np.abs(table.numbers(table.require("rcp_mw", "rcp")))
    forecast = Forecast(
        spread=np.nan_to_num(spread),
        zeta=layout.by_player(zeta),
        exposure=layout.by_player(exposure),
        fcp=layout.by_player(fcp),
        rcp=layout.by_player(rcp),
    )

    table.warn_of_near_misses(_OPTIONAL, among=table.headers)
    aversion_column = table.find("risk_aversion")
    reserve_column = table.find("reserve_price")
    capacity_column = table.find("capacity_mw")
    capacity_mw = None
    if capacity_column is not None:
        stated = layout.by_path(capacity_column, table.at_least(0, capacity_column, default=np.nan))
        capacity_mw = np.where(np.isnan(stated), forecast.exposure.sum(axis=1), stated)
    return ForecastInput(
        name=table.name,
        forecast=forecast,
        scenarios=ids,
        player_names=tuple(player_names),
        path_names=tuple(path_names),
        player_index=layout.players.occupant,
        path_index=layout.paths.occupant,
        risk_aversion=layout.by_player(_or_zero(table, aversion_column, lowest=-1)),
        reserve_price=layout.by_player(_or_zero(table, reserve_column, lowest=0)),
        capacity_mw=capacity_mw,
        sha256=table.sha256,
    )


def _or_zero(table: Table, column: int | None, lowest: float) -> np.ndarray | float:
    """An optional column's numbers, with 0 for an empty cell."""
    return 0 if column is None else table.at_least(lowest, column, default=0)


def _scenarios(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's scenario index, and the scenarios' ids in order of appearance."""
    column = table.find("scenario")
    if column is None:
        return np.zeros(len(table), np.int64), np.zeros(1, np.int64)
    codes, ids = table.codes(column)
    if not pd.Series(ids).str.fullmatch(r"-?[0-9]{1,15}(\.0+)?").all():
        return codes, np.array(ids, object)
    # `7` and `7.0` are one scenario.
    merged, numbers = pd.factorize(np.array(ids, float).astype(np.int64))
    return merged[codes], numbers


def _slots(scenario: np.ndarray, code: np.ndarray) -> _Slots:
    """Give each scenario's distinct codes a slot each, in the order in which they appear."""
    code_count = code.max() + 1
    pair_of_row, pairs = pd.factorize(scenario * code_count + code)
    pair_scenario, pair_code = np.divmod(pairs, code_count)
    pair_slot = pd.Series(pair_scenario).groupby(pair_scenario).cumcount().to_numpy()
    scenario_count = pair_scenario.max() + 1
    slot_count = pair_slot.max() + 1
    require_memory(8 * scenario_count * slot_count, "The forecast", "Split the table.")
    occupant = np.full((scenario_count, slot_count), -1)
    occupant[pair_scenario, pair_slot] = pair_code
    return _Slots(of_row=pair_slot[pair_of_row], occupant=occupant)
