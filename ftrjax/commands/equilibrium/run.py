"""The run of `equilibrium`: the path design's market over a forecast that a user brings.

Shapes: n scenarios, N slots for players, K slots for paths.
"""

import functools
from typing import NamedTuple

from ftrjax._jax.chunks import Rows
from ftrjax._jax.compiled import compiled
from ftrjax.arrays import HostArray
from ftrjax.commands.equilibrium.slots import (
    named_table,
    named_totals,
    pooled_by_name,
    present_rows,
)
from ftrjax.io.forecasts import ForecastInput
from ftrjax.market.equilibrium import solve_paths
from ftrjax.market.types import Equilibrium, Method
from ftrjax.results.accumulators import Market, PathPrices, path_prices
from ftrjax.results.results import Results
from ftrjax.results.summary import summarise_market
from ftrjax.results.tables import Names, market_tables
from ftrjax.results.writer import Writer
from ftrjax.risk.types import Forecast
from ftrjax.scenarios.pipeline import converged
from ftrjax.scenarios.runner import Part, Runner
from ftrjax.scenarios.stages import Stage

# Scenarios times players times paths in a chunk. Each `joint` game solves linear programs.
CHUNK_ROWS = {"nash": 2**15, "truthful": 2**15, "joint": 2**10}


class Auctions(NamedTuple):
    """All that the market needs to know about some scenarios."""

    forecast: Forecast
    risk_aversion: HostArray  # [n, N, K]
    reserve_price: HostArray  # [n, N, K] $/MWh
    capacity_mw: HostArray  # [n, K]


def run_forecast_table(
    inputs: ForecastInput,
    method: Method,
    pooled: bool,
    tables: tuple[str, ...],
    runner: Runner,
    writer: Writer,
) -> Results:
    """All that `equilibrium` does once its input is checked."""
    scenarios = len(inputs.scenarios)
    if pooled:
        inputs = pooled_by_name(inputs)

    _, players, paths = inputs.forecast.zeta.shape
    chunk = max(1, CHUNK_ROWS[method] // (players * paths))
    stage = Stage(compiled(solve_chunk, method=method), (), chunk)
    reducer = functools.partial(_reduce, inputs, method, tables)
    totals = runner.run(Rows(_auctions(inputs)), stage.as_kernel, reducer, chunk, writer).totals

    # A pooled auction stands for all the scenarios, which succeed or fail with it.
    solved_auctions = int(totals["auctions"])
    ok = solved_auctions * scenarios if pooled else solved_auctions
    names = Names(players=inputs.player_names, paths=inputs.path_names, method=method)
    summary = {
        "scenarios": {"count": scenarios, "ok": ok, "not_converged": scenarios - ok},
        "market": summarise_market(totals, names),
    }
    return writer.finish(summary)


def _auctions(inputs: ForecastInput) -> Auctions:
    capacity_mw: HostArray = inputs.capacity_mw
    if capacity_mw is None:
        capacity_mw = inputs.forecast.exposure.sum(axis=1)
    return Auctions(
        forecast=inputs.forecast,
        risk_aversion=inputs.risk_aversion,
        reserve_price=inputs.reserve_price,
        capacity_mw=capacity_mw,
    )


def solve_chunk(auctions: Auctions, *, method: Method) -> tuple[Equilibrium, PathPrices]:
    """The equilibrium by this `method`, and the prices had everyone bid its value."""
    solve = functools.partial(
        solve_paths,
        auctions.forecast,
        auctions.risk_aversion,
        auctions.reserve_price,
        auctions.capacity_mw,
    )
    return solve(method), path_prices(solve("truthful"))


def _reduce(
    inputs: ForecastInput,
    method: Method,
    tables: tuple[str, ...],
    scenario: HostArray,
    auctions: Auctions,
    solved: tuple[Equilibrium, PathPrices],
) -> Part:
    """A solved chunk's totals and tables, under the user's names."""
    equilibrium, truthful = solved
    market = Market(forecast=auctions.forecast, equilibrium=equilibrium, truthful=truthful)
    ok = converged(equilibrium)
    rows = slice(scenario[0], scenario[-1] + 1)
    present = present_rows(inputs, rows)

    _, players, paths = present.shape
    slots = Names(
        players=[str(slot) for slot in range(players)],
        paths=[str(slot) for slot in range(paths)],
        method=method,
    )
    by_slot = market_tables(scenario, ok, market, slots, present)
    by_name = {table: functools.partial(named_table, inputs, by_slot[table]) for table in tables}
    return Part(named_totals(inputs, rows, market, ok), tables=by_name)
