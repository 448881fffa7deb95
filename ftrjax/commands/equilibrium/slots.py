"""From the slots of a user's forecast to the names of its players and paths.

Each scenario may have its own players and paths. The arrays hold them in slots, so that the work
follows the largest scenario and not the number of names. An unused slot has the index -1.

Shapes: n scenarios, N slots for players, K slots for paths.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
import pyarrow as pa

from ftrjax._jax.chunks import take
from ftrjax.arrays import HostArray
from ftrjax.io.forecasts import ForecastInput
from ftrjax.results.accumulators import Market, Totals, joining, market_totals
from ftrjax.results.tables import SETTERS
from ftrjax.risk.pooled import pooled_forecast

# The totals that have no axis of paths, and those that have one of players too
BY_SCENARIO = ("auctions", "certified", "failed", "regret_max")
BY_PLAYER = ("award", "profit", "choices", "options_chosen")


def present_rows(inputs: ForecastInput, rows: slice) -> HostArray:
    """Which slots [n, N, K] of these scenarios have a row in the user's table.

    A row of zeros is as good as none, unless its player or its path has no other.
    """
    has_player = inputs.player_index[rows, :, None] >= 0
    has_path = inputs.path_index[rows, None] >= 0
    forecast = inputs.forecast
    by_player = (forecast.zeta, forecast.exposure, forecast.fcp, forecast.rcp)
    is_filled = np.any([values[rows] != 0 for values in by_player], axis=0)
    path_is_blank = ~is_filled.any(axis=1, keepdims=True)
    player_is_blank = ~is_filled.any(axis=2, keepdims=True)
    return has_player & has_path & (is_filled | path_is_blank | player_is_blank)


def named_table(inputs: ForecastInput, build: Callable[[], pa.Table]) -> pa.Table:
    """The table that `build` makes of scenario rows and slots, with the user's labels instead."""
    table = build()
    row = table["scenario"].to_numpy()
    columns = {name: table[name] for name in table.column_names}

    ids = inputs.scenarios[row]
    columns["scenario"] = pa.array(ids, pa.string() if ids.dtype == object else pa.int64())
    if "player" in columns:
        columns["player"] = _labelled(
            table["player"], row, inputs.player_index, inputs.player_names
        )
    if "path" in columns:
        columns["path"] = _labelled(table["path"], row, inputs.path_index, inputs.path_names)
    if "set_by" in columns:
        columns["set_by"] = _labelled(
            table["set_by"], row, inputs.player_index, inputs.player_names, fixed_labels=SETTERS
        )
    return pa.table(columns)


def _labelled(
    column: pa.ChunkedArray,
    row: HostArray,
    name_index: HostArray,
    names: Sequence[str],
    fixed_labels: Sequence[str] = (),
) -> pa.Array:
    """Put names in a dictionary column whose codes are `fixed_labels` and then slots.

    `row` is each entry's scenario, and `name_index` says which name each scenario has in each slot.
    """
    code = column.combine_chunks().indices.fill_null(-1).to_numpy()
    slot = code - len(fixed_labels)
    code_of_name = len(fixed_labels) + name_index[row, slot.clip(0)]
    code = np.where(slot < 0, code, code_of_name)
    labels = pa.array([*fixed_labels, *names], pa.string())
    return labels.take(pa.array(code, mask=code < 0)).dictionary_encode()


def named_totals(inputs: ForecastInput, rows: slice, market: Market, ok: HostArray) -> Totals:
    """The totals of the scenarios that are `ok`, by the names of players and paths."""
    present = present_rows(inputs, rows)
    whole = market_totals(market, ok, present)
    totals = {key: whole[key] for key in BY_SCENARIO}

    # A slot means another name in each scenario. So each scenario's paths are first added up as
    # paths of their own, and then merged by name.
    separate = _totals_side_by_side(take(market, ok), present[ok])
    path_slots = present.shape[2]
    path = inputs.path_index[rows][ok].ravel()
    player = np.repeat(inputs.player_index[rows][ok].T, path_slots, axis=1)
    players = len(inputs.player_names)
    paths = len(inputs.path_names)
    for key in separate.keys() - totals.keys():
        merge, neutral = joining(key)
        if key in BY_PLAYER:
            totals[key] = _by_name(separate[key], (player, path), (players, paths), merge, neutral)
        else:
            totals[key] = _by_name(separate[key], (path,), (paths,), merge, neutral)
    return totals


def _totals_side_by_side(market: Market, present: HostArray) -> Totals:
    """The totals of one scenario that has all n * K paths of the `market`."""
    scenarios = len(present)

    def side_by_side(x: HostArray) -> HostArray:
        return np.moveaxis(x, 0, -2).reshape(1, *x.shape[1:-1], scenarios * x.shape[-1])

    # The status has no last axis to lay the scenarios along, and no total reads it.
    no_status: HostArray = None
    market = market._replace(equilibrium=market.equilibrium._replace(status=no_status))
    return market_totals(
        jax.tree.map(side_by_side, market), np.ones(1, bool), side_by_side(present)
    )


def _by_name(
    values: HostArray,
    index: tuple[HostArray, ...],
    names: tuple[int, ...],
    merge: np.ufunc = np.add,
    neutral: float = 0.0,
) -> HostArray:
    """Merge the last axes of `values` from slots into so many `names` on each axis of `index`."""
    slot_axes = np.broadcast(*index).ndim
    other_axes = values.shape[: values.ndim - slot_axes]
    # An unused slot's -1 lands in a spare last place, which is then dropped.
    merged: HostArray = np.full((*other_axes, *(count + 1 for count in names)), neutral)
    merge.at(merged, (..., *index), values)  # type: ignore[arg-type]
    without_spare = [slice(count) for count in names]
    return merged[..., *without_spare]


def pooled_by_name(inputs: ForecastInput) -> ForecastInput:
    """One scenario with every player and path. A missing row counts as no spread or exposure.

    Capacities are means over all scenarios, and the players' parameters over the rows given.
    """
    scenarios = len(inputs.scenarios)
    players = len(inputs.player_names)
    paths = len(inputs.path_names)
    index = (inputs.player_index[:, :, None], inputs.path_index[:, None])

    def sum_by_row(values: HostArray) -> HostArray:
        return _by_name(values, index, (players, paths))

    def sum_by_path(values: HostArray) -> HostArray:
        return _by_name(values, (inputs.path_index,), (paths,))

    spread = inputs.forecast.spread
    exposure = inputs.forecast.exposure
    sums = {
        "pooled": np.array(scenarios),
        "exposure": sum_by_row(exposure),
        "gain": sum_by_path(np.maximum(spread, 0)),
        "loss": sum_by_path(np.maximum(-spread, 0)),
    }
    mean_exposure = np.pad(sums["exposure"] / scenarios, (0, 1))[index]  # 0 in an unused slot
    forecast = pooled_forecast(sums, sum_by_row(np.maximum(exposure - mean_exposure, 0)))

    present = present_rows(inputs, slice(None))
    row_count = sum_by_row(present)
    forecast = forecast._replace(zeta=forecast.zeta * (row_count > 0))  # absent rows stay blank

    def mean_by_row(values: HostArray) -> HostArray:
        return sum_by_row(values * present) / row_count.clip(1)

    capacity_mw = None
    if inputs.capacity_mw is not None:
        capacity_mw = sum_by_path(inputs.capacity_mw)[None] / scenarios
    return dataclasses.replace(
        inputs,
        forecast=take(forecast, np.newaxis),
        scenarios=np.zeros(1, np.int64),
        player_index=np.arange(players)[None],
        path_index=np.arange(paths)[None],
        risk_aversion=mean_by_row(inputs.risk_aversion)[None],
        reserve_price=mean_by_row(inputs.reserve_price)[None],
        capacity_mw=capacity_mw,
    )
