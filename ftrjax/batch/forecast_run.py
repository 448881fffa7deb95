"""Run the market over a user's forecast, in which each scenario has its own players and paths.

The arrays hold each scenario's players and paths in slots, and tables and tallies are turned from
slots to names at the end. So the work follows the largest scenario, not the number of names.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from ftrjax.batch.chunks import take
from ftrjax.batch.compiled import compiled
from ftrjax.batch.runs import Conclusion, Part, Progress, run_parts
from ftrjax.batch.stages import converged
from ftrjax.batch.summary import summarise_market
from ftrjax.batch.tables import SETTERS, Names, market_tables
from ftrjax.batch.tally import Market, Tally, joining, path_prices, tally_market
from ftrjax.grid.types import Array
from ftrjax.io.forecasts import ForecastInput
from ftrjax.io.results import Results, Run
from ftrjax.io.results_parts import PartWriter
from ftrjax.market.equilibrium import solve_paths
from ftrjax.market.types import Method
from ftrjax.risk.pooled import Chunk, pool_chunks
from ftrjax.risk.types import Forecast

CHUNK_ROWS = {"nash": 2**15, "truthful": 2**15, "joint": 2**10}  # scenarios x players x paths
BY_SCENARIO = ("auctions", "certified", "failed", "regret_max")
BY_PLAYER = ("award", "profit", "choices", "options_chosen")  # other tallies are by path alone


def run_forecast_table(
    inputs: ForecastInput,
    method: Method,
    pooled: bool,
    tables: tuple[str, ...],
    run: Run,
    writer: PartWriter | None,
    progress: Progress | None,
) -> Results:
    """All that `equilibrium` does once its input is checked."""
    listed = len(inputs.scenarios)
    inputs = _pooled(inputs) if pooled else inputs
    count, size = len(inputs.scenarios), max(1, CHUNK_ROWS[method] // inputs.forecast.zeta[0].size)

    def conclude(tally: Tally) -> Conclusion:
        failed = count - int(tally["auctions"])
        ok = (0 if failed else listed) if pooled else count - failed
        scenarios = {"count": listed, "ok": ok, "not_converged": listed - ok}
        market = summarise_market(tally, Names(inputs.player_names, inputs.path_names, method))
        return {"summary": {"scenarios": scenarios, "market": market}}, {}

    job = functools.partial(_part, inputs, method, tables, size)
    return run_parts(job, count, size, run, conclude, writer=writer, progress=progress)


def solve_chunk(arguments: tuple[Forecast, Array, Array, Array], *, method: Method) -> Any:
    """The equilibrium and the truthful prices, from the arguments of `solve_paths`."""
    return solve_paths(*arguments, method), path_prices(solve_paths(*arguments, "truthful"))


def _part(
    inputs: ForecastInput, method: Method, tables: tuple[str, ...], size: int, start: int, stop: int
) -> Part:
    rows = np.minimum(np.arange(start, start + size), stop - 1)  # one shape for every chunk
    arguments = take((inputs.forecast, inputs.risk_aversion, inputs.reserve_price), rows)
    given = inputs.capacity_mw
    capacity_mw = arguments[0].exposure.sum(axis=1) if given is None else given[rows]
    solved = compiled(solve_chunk, method=method)((*arguments, capacity_mw))
    market = take(Market(arguments[0], *solved), slice(stop - start))
    ok, present = converged(market.equilibrium), _present(inputs, slice(start, stop))
    players, paths = ([str(slot) for slot in range(n)] for n in present.shape[1:])
    slots = Names(players, paths, method)
    builders = market_tables(np.arange(start, stop), ok, market, slots, present)
    named = {name: functools.partial(_named, inputs, builders[name]) for name in tables}
    return Part(_tally(inputs, slice(start, stop), market, ok), named)


def _present(inputs: ForecastInput, rows: slice) -> Array:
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


def _tally(inputs: ForecastInput, rows: slice, market: Market, ok: Array) -> Tally:
    """The tally by name. Each scenario's paths are tallied as paths of their own, then merged."""
    present = _present(inputs, rows)
    whole = tally_market(market, ok, present)
    market, present = take((market, present), ok)
    count, _, paths = present.shape

    def side_by_side(x: Array) -> Array:
        return np.moveaxis(x, 0, -2).reshape(1, *x.shape[1:-1], count * x.shape[-1])

    apart = tally_market(
        jax.tree.map(
            side_by_side, market._replace(equilibrium=market.equilibrium._replace(status=None))
        ),
        np.ones(1, bool),
        side_by_side(present),
    )
    # Padding has the index -1, and lands in a last row and column that are dropped.
    path = inputs.path_index[rows][ok].ravel()
    player = np.repeat(inputs.player_index[rows][ok].T, paths, axis=1)
    tally = {key: whole[key] for key in BY_SCENARIO}
    for key in apart.keys() - tally.keys():
        index: Any = (player, path) if key in BY_PLAYER else (path,)
        sizes = (len(inputs.player_names), len(inputs.path_names))[-len(index) :]
        join, empty = joining(key)
        merged: Array = np.full((*apart[key].shape[: -len(index)], *(n + 1 for n in sizes)), empty)
        index = (..., *index)
        join.at(merged, index, apart[key])
        tally[key] = merged[(..., *map(slice, sizes))]
    return tally


def _pooled(inputs: ForecastInput) -> ForecastInput:
    """One scenario with every player and path. A missing row counts as no spread or exposure.

    Capacities are means over all scenarios, and the players' parameters over the rows given.
    """
    count, players, paths = len(inputs.scenarios), len(inputs.player_names), len(inputs.path_names)
    size = max(1, 2**20 // (players * paths))
    parts = [slice(start, start + size) for start in range(0, count, size)]

    def by_name(values: Array, rows: slice) -> Array:
        named = np.zeros((len(values), players + 1, paths + 1))
        index = inputs.player_index[rows, :, None], inputs.path_index[rows, None]
        named[np.arange(len(values))[:, None, None], *index] = values
        return named[:, :-1, :-1]

    def by_path(values: Array, rows: slice) -> Array:
        named = np.zeros((len(values), paths + 1))
        np.put_along_axis(named, inputs.path_index[rows], values, axis=1)
        return named[:, :-1]

    def chunks() -> Iterator[Chunk]:
        for rows in parts:
            spread, *others = take(inputs.forecast, rows)
            forecast = Forecast(by_path(spread, rows), *(by_name(x, rows) for x in others))
            yield forecast, np.ones(len(spread), bool)

    def total(values: Array) -> Array:
        return sum(by_name(values[rows] * _present(inputs, rows), rows).sum(0) for rows in parts)

    listed, given = total(np.ones(inputs.risk_aversion.shape)), inputs.capacity_mw
    forecast = pool_chunks(chunks)
    if given is not None:
        given = np.atleast_2d(sum(by_path(given[rows], rows).sum(0) for rows in parts)) / count
    return dataclasses.replace(
        inputs,
        forecast=take(forecast._replace(zeta=forecast.zeta * (listed > 0)), None),
        scenarios=np.zeros(1, np.int64),
        player_index=np.arange(players)[None],
        path_index=np.arange(paths)[None],
        risk_aversion=(total(inputs.risk_aversion) / listed.clip(1))[None],
        reserve_price=(total(inputs.reserve_price) / listed.clip(1))[None],
        capacity_mw=given,
    )
