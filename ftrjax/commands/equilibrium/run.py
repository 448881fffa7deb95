"""Run the market over a user's forecast, in which each scenario has its own players and paths.

The arrays hold each scenario's players and paths in slots, and tables and totals are turned from
slots to names at the end. So the work follows the largest scenario, not the number of names.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from ftrjax._jax.chunks import Rows, take
from ftrjax._jax.compiled import compiled
from ftrjax.arrays import HostArray
from ftrjax.io.forecasts import ForecastInput
from ftrjax.market.equilibrium import solve_paths
from ftrjax.market.types import Method
from ftrjax.results.accumulators import Market, Totals, joining, market_totals, path_prices
from ftrjax.results.results import Results
from ftrjax.results.summary import summarise_market
from ftrjax.results.tables import SETTERS, Names, market_tables
from ftrjax.results.writer import Writer
from ftrjax.risk.pooled import pooled_forecast
from ftrjax.risk.types import Forecast
from ftrjax.scenarios.pipeline import converged
from ftrjax.scenarios.runner import Part, Runner
from ftrjax.scenarios.stages import Stage

CHUNK_ROWS = {"nash": 2**15, "truthful": 2**15, "joint": 2**10}  # scenarios x players x paths
BY_SCENARIO = ("auctions", "certified", "failed", "regret_max")
BY_PLAYER = ("award", "profit", "choices", "options_chosen")  # other totals are by path alone


def run_forecast_table(
    inputs: ForecastInput,
    method: Method,
    pooled: bool,
    tables: tuple[str, ...],
    runner: Runner,
    writer: Writer,
) -> Results:
    """All that `equilibrium` does once its input is checked."""
    listed = len(inputs.scenarios)
    inputs = _pooled(inputs) if pooled else inputs
    given = inputs.capacity_mw
    capacity_mw = inputs.forecast.exposure.sum(axis=1) if given is None else given
    source = Rows((inputs.forecast, inputs.risk_aversion, inputs.reserve_price, capacity_mw))
    chunk = max(1, CHUNK_ROWS[method] // inputs.forecast.zeta[0].size)
    stage = Stage(compiled(solve_chunk, method=method), (), chunk)
    reducer = functools.partial(_reduce, inputs, method, tables)
    totals = runner.run(source, stage.as_kernel, reducer, chunk, writer).totals

    failed = source.count - int(totals["auctions"])
    ok = (0 if failed else listed) if pooled else source.count - failed
    scenarios = {"count": listed, "ok": ok, "not_converged": listed - ok}
    market = summarise_market(totals, Names(inputs.player_names, inputs.path_names, method))
    return writer.finish({"scenarios": scenarios, "market": market})


def solve_chunk(
    arguments: tuple[Forecast, HostArray, HostArray, HostArray], *, method: Method
) -> Any:
    """The equilibrium and the truthful prices, from the arguments of `solve_paths`."""
    return solve_paths(*arguments, method), path_prices(solve_paths(*arguments, "truthful"))


def _reduce(
    inputs: ForecastInput,
    method: Method,
    tables: tuple[str, ...],
    scenario: HostArray,
    given: Any,
    solved: Any,
) -> Part:
    market, rows = Market(given[0], *solved), slice(scenario[0], scenario[-1] + 1)
    ok, present = converged(market.equilibrium), _present(inputs, rows)
    players, paths = ([str(slot) for slot in range(n)] for n in present.shape[1:])
    builders = market_tables(scenario, ok, market, Names(players, paths, method), present)
    named = {name: functools.partial(_named, inputs, builders[name]) for name in tables}
    return Part(_named_totals(inputs, rows, market, ok), named)


def _present(inputs: ForecastInput, rows: slice) -> HostArray:
    """[n, N, K] where the table has a row. One of all zeros is as good as none."""
    listed = (inputs.player_index[rows, :, None] >= 0) & (inputs.path_index[rows, None] >= 0)
    filled = np.any([x[rows] != 0 for x in inputs.forecast[1:]], axis=0)
    unfilled = ~filled.any(axis=1, keepdims=True) | ~filled.any(axis=2, keepdims=True)
    return listed & (filled | unfilled)


def _named(inputs: ForecastInput, build: Callable[[], pa.Table]) -> pa.Table:
    """A table of scenario rows and slots, with the user's labels in their place."""
    table = build()
    row = table["scenario"].to_numpy()
    axes = {
        "player": (inputs.player_index, inputs.player_names, ()),
        "path": (inputs.path_index, inputs.path_names, ()),
        "set_by": (inputs.player_index, inputs.player_names, SETTERS),
    }
    ids = inputs.scenarios[row]
    columns = {name: table[name] for name in table.column_names}
    columns["scenario"] = pa.array(ids, pa.string() if ids.dtype == object else pa.int64())
    for column in axes.keys() & columns.keys():
        index, names, leading = axes[column]
        code = table[column].combine_chunks().indices.fill_null(-1).to_numpy()
        slot = code - len(leading)
        code = np.where(slot < 0, code, len(leading) + index[row, slot.clip(0)])
        labels = pa.array([*leading, *names], pa.string())
        columns[column] = labels.take(pa.array(code, mask=code < 0)).dictionary_encode()
    return pa.table(columns)


def _named_totals(inputs: ForecastInput, rows: slice, market: Market, ok: HostArray) -> Totals:
    """The totals by name. Each scenario's paths are added up as paths of their own, then merged."""
    present = _present(inputs, rows)
    whole = market_totals(market, ok, present)
    market, present = take((market, present), ok)
    count, _, paths = present.shape

    def side_by_side(x: HostArray) -> HostArray:
        return np.moveaxis(x, 0, -2).reshape(1, *x.shape[1:-1], count * x.shape[-1])

    apart = market_totals(
        jax.tree.map(
            side_by_side, market._replace(equilibrium=market.equilibrium._replace(status=None))
        ),
        np.ones(1, bool),
        side_by_side(present),
    )
    # Padding has the index -1, and lands in a last row and column that are dropped.
    path = inputs.path_index[rows][ok].ravel()
    player = np.repeat(inputs.player_index[rows][ok].T, paths, axis=1)
    totals = {key: whole[key] for key in BY_SCENARIO}
    for key in apart.keys() - totals.keys():
        index: Any = (player, path) if key in BY_PLAYER else (path,)
        sizes = (len(inputs.player_names), len(inputs.path_names))[-len(index) :]
        join, empty = joining(key)
        merged: HostArray = np.full(
            (*apart[key].shape[: -len(index)], *(n + 1 for n in sizes)), empty
        )
        index = (..., *index)
        join.at(merged, index, apart[key])
        totals[key] = merged[(..., *map(slice, sizes))]
    return totals


def _pooled(inputs: ForecastInput) -> ForecastInput:
    """One scenario with every player and path. A missing row counts as no spread or exposure.

    Capacities are means over all scenarios, and the players' parameters over the rows given.
    """
    count, players, paths = len(inputs.scenarios), len(inputs.player_names), len(inputs.path_names)
    # Padding has the index -1, and lands in a last row and column that are dropped.
    index = inputs.player_index[:, :, None], inputs.path_index[:, None]

    def by_name(values: HostArray) -> HostArray:
        total = np.zeros((players + 1, paths + 1))
        np.add.at(total, index, values)
        return total[:-1, :-1]

    def by_path(values: HostArray) -> HostArray:
        total = np.zeros(paths + 1)
        np.add.at(total, inputs.path_index, values)
        return total[:-1]

    spread, exposure = inputs.forecast.spread, inputs.forecast.exposure
    sums = {"pooled": np.array(count), "exposure": by_name(exposure)}
    sums |= {"gain": by_path(np.maximum(spread, 0)), "loss": by_path(np.maximum(-spread, 0))}
    mean = np.pad(sums["exposure"] / count, (0, 1))[index]
    forecast = pooled_forecast(sums, by_name(np.maximum(exposure - mean, 0)))
    present, given = _present(inputs, slice(None)), inputs.capacity_mw
    listed = by_name(present)
    return dataclasses.replace(
        inputs,
        forecast=take(forecast._replace(zeta=forecast.zeta * (listed > 0)), None),
        scenarios=np.zeros(1, np.int64),
        player_index=np.arange(players)[None],
        path_index=np.arange(paths)[None],
        risk_aversion=(by_name(inputs.risk_aversion * present) / listed.clip(1))[None],
        reserve_price=(by_name(inputs.reserve_price * present) / listed.clip(1))[None],
        capacity_mw=None if given is None else by_path(given)[None] / count,
    )
