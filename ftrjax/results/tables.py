"""A chunk's arrays as long tables, with a row for each entry. n is the scenario axis."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ftrjax.arrays import HostArray
from ftrjax.grid.types import Dispatch
from ftrjax.market.types import STATES
from ftrjax.results.accumulators import NOTHING_MW, PRICE_TOLERANCE, Market, path_prices

MARKET_TABLES = ("forecast", "bids", "prices", "regret")
BID_COLUMNS = ("value", "floor", "min_mw", "max_mw", "bid", "award_mw", "price", "profit")
SETTERS = ("(floor)", "(tied bids)", "(other paths)")  # what sets a price when no one player does


class Names(NamedTuple):
    """The labels of the market's axes."""

    players: Sequence[str]
    paths: Sequence[str]
    method: str

    @property
    def states(self) -> tuple[str, ...]:
        """The cartel has no `choice` state."""
        return STATES[:2] if self.method == "joint" else STATES


class Coded(NamedTuple):
    """A column of text, as indices into `names`."""

    codes: HostArray
    names: Sequence[str]


def long_table(
    axes: Mapping[str, HostArray], values: Mapping[str, HostArray], keep: HostArray
) -> pa.Table:
    """A row for each true entry of `keep`, led by its label on each of the `axes`.

    `keep` and the `values`, which may be `Coded` text, broadcast to the axes' shape.
    """
    shape = tuple(len(labels) for labels in axes.values())
    keep = np.broadcast_to(keep, shape)
    columns = {}
    for (name, labels), index in zip(axes.items(), np.nonzero(keep), strict=True):
        numbered = isinstance(labels, np.ndarray) and labels.dtype.kind in "iu"
        columns[name] = _numbers(labels[index]) if numbered else _text(index, labels)
    for name, value in values.items():
        if isinstance(value, Coded):
            columns[name] = _text(np.broadcast_to(value.codes, shape)[keep], value.names)
        else:
            columns[name] = _numbers(np.broadcast_to(value, shape)[keep])
    return pa.table(columns)


def market_tables(
    scenario: HostArray,
    ok: HostArray,
    market: Market,
    names: Names,
    present: HostArray | None = None,
) -> dict[str, Callable[[], pa.Table]]:
    """Builders of `MARKET_TABLES` from NumPy arrays, with rows for the scenarios that are `ok` [n].

    `scenario` [n] labels them. `present` [n, N, K] says which rows a user's forecast has.
    """
    rows = ok[:, None, None] & (np.True_ if present is None else present)
    builders = (_forecast, _bids, _prices, _regret)
    return {
        name: functools.partial(build, scenario, rows, market, names)
        for name, build in zip(MARKET_TABLES, builders, strict=True)
    }


def grid_tables(
    scenario: HostArray,
    ok: HostArray,
    loads: HostArray,
    dispatch: Dispatch,
    overload: HostArray | None,
    bus_numbers: HostArray,
) -> dict[str, Callable[[], pa.Table]]:
    """Builders of `buses`, `generators` and `lines`, the last two numbered by row from 1."""

    def table(axis: str, labels: HostArray, **values: HostArray) -> Callable[[], pa.Table]:
        axes = {"scenario": scenario, axis: np.asarray(labels, np.int64)}
        return functools.partial(long_table, axes, values, ok[:, None])

    units, lines = (1 + np.arange(x.shape[-1]) for x in (dispatch.output, dispatch.flow))
    return {
        "buses": table("bus", bus_numbers, load_mw=loads, lmp=dispatch.lmp),
        "generators": table("generator", units, output_mw=dispatch.output),
        "lines": table(
            "line",
            lines,
            flow_mw=dispatch.flow,
            shadow_price=dispatch.shadow_price,
            overload_mw=0.0 if overload is None else overload,
        ),
    }


def _forecast(scenario: HostArray, rows: HostArray, market: Market, names: Names) -> pa.Table:
    spread, zeta, exposure, fcp, rcp = market.forecast
    values = {"spread": spread[:, None], "zeta": zeta, "exposure_mw": exposure}
    axes = {"scenario": scenario, "player": names.players, "path": names.paths}
    return long_table(axes, values | {"fcp_mw": fcp, "rcp_mw": rcp}, rows)


def _bids(scenario: HostArray, rows: HostArray, market: Market, names: Names) -> pa.Table:
    bids, shown = market.equilibrium, np.s_[:, : len(names.states)]
    return long_table(
        {"scenario": scenario, "state": names.states, "player": names.players, "path": names.paths},
        {"type": Coded(bids.is_option[shown], STATES[:2])}
        | {name: getattr(bids, name)[shown] for name in BID_COLUMNS},
        rows[:, None] & bids.active[shown],
    )


def _prices(scenario: HostArray, rows: HostArray, market: Market, names: Names) -> pa.Table:
    prices, truthful = path_prices(market.equilibrium), market.truthful
    shown = np.s_[:, : len(names.states)]
    setter = np.where(prices.sold, _setter(market), -1)
    values = {
        "spread": market.forecast.spread[:, None],
        "sold_mw": prices.sold_mw[shown],
        "price": np.where(prices.sold, prices.price, np.nan)[shown],
        "truthful_price": np.where(truthful.bid_for, truthful.price, np.nan)[shown],
        "set_by": Coded(setter[shown], [*SETTERS, *names.players]),
    }
    axes = {"scenario": scenario, "state": names.states, "path": names.paths}
    return long_table(axes, values, rows.any(axis=1)[:, None])


def _regret(scenario: HostArray, rows: HostArray, market: Market, names: Names) -> pa.Table:
    values = {
        name: getattr(market.equilibrium, name)[:, : len(names.states)]
        for name in ("regret", "stake", "certified", "checked")
    }
    axes = {"scenario": scenario, "state": names.states, "player": names.players}
    return long_table(axes, values, rows.any(axis=2)[:, None])


def _setter(market: Market) -> HostArray:
    """Whose unfilled bid each price equals [n, 3, K], as an index into SETTERS and the players."""
    bids = market.equilibrium
    if bids.active.shape[2] == 0:
        return np.zeros(market.truthful.price.shape, int)
    above_floor = bids.active & (bids.price > bids.floor + PRICE_TOLERANCE)
    unfilled = bids.award_mw < bids.max_mw - NOTHING_MW
    marginal = bids.active & unfilled & (np.abs(bids.bid - bids.price) <= 1e-8)
    count = marginal.sum(axis=2)
    cases = [~above_floor.any(axis=2), count > 1, count == 0]
    return np.select(cases, range(len(SETTERS)), len(SETTERS) + marginal.argmax(axis=2))


def _numbers(values: HostArray) -> pa.Array:
    if values.dtype.kind == "f":
        return pa.array(values + 0.0, pa.float64(), from_pandas=True)  # no -0; NaN is missing
    return pa.array(values.astype(np.int64) if values.dtype.kind in "iu" else values)


def _text(codes: HostArray, names: Sequence[str]) -> pa.Array:
    codes = codes.astype(np.int32)
    indices = pa.array(codes, mask=codes < 0) if (codes < 0).any() else pa.array(codes)
    return pa.DictionaryArray.from_arrays(indices, pa.array(list(names), pa.string()))
