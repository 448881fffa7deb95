"""A chunk's arrays as long tables, with a row for each entry.

A table is handed on as a *builder*, a function that makes it, so that one which nobody asks for
costs nothing. n counts scenarios, N players and K paths. An axis of 3 is that of the states.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ftrjax.arrays import HostArray
from ftrjax.grid.types import Dispatch
from ftrjax.market.types import STATES
from ftrjax.results.accumulators import NOTHING_MW, PRICE_TOLERANCE, Market, path_prices

Builder = Callable[[], pa.Table]

MARKET_TABLES = ("forecast", "bids", "prices", "regret")
BID_COLUMNS = ("value", "floor", "min_mw", "max_mw", "bid", "award_mw", "price", "profit")
REGRET_COLUMNS = ("regret", "stake", "certified", "checked")
RIGHT_TYPES = ("obligation", "option")  # in the order of `is_option`

# What sets a price when no one player does.
SETTERS = ("(floor)", "(tied bids)", "(other paths)")
FLOOR, TIED_BIDS, OTHER_PATHS = range(len(SETTERS))
SAME_PRICE = 1e-8  # $/MWh; a bid this close to the price is the one that sets it

MISSING = -1  # the code of an empty cell in a `Coded` column


class Names(NamedTuple):
    """The labels of the market's axes."""

    players: Sequence[str]
    paths: Sequence[str]
    method: str

    @property
    def states(self) -> tuple[str, ...]:
        """The cartel has no `choice` state."""
        return RIGHT_TYPES if self.method == "joint" else STATES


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

    def kept(entries: HostArray) -> HostArray:
        return np.broadcast_to(entries, shape)[keep]

    columns = {}
    for (name, labels), index in zip(axes.items(), np.nonzero(keep), strict=True):
        if isinstance(labels, np.ndarray) and np.issubdtype(labels.dtype, np.integer):
            columns[name] = _number_column(labels[index])
        else:
            columns[name] = _text_column(index, labels)
    for name, value in values.items():
        if isinstance(value, Coded):
            columns[name] = _text_column(kept(value.codes), value.names)
        else:
            columns[name] = _number_column(kept(value))
    return pa.table(columns)


def market_tables(
    scenario: HostArray,
    ok: HostArray,
    market: Market,
    names: Names,
    present: HostArray | None = None,
) -> dict[str, Builder]:
    """Builders of `MARKET_TABLES` from NumPy arrays, with rows for the scenarios that are `ok` [n].

    `scenario` [n] labels them. `present` [n, N, K] says which rows a user's forecast has.
    """
    has_row = ok[:, None, None]
    if present is not None:
        has_row = has_row & present
    chunk = _MarketChunk(scenario=scenario, has_row=has_row, market=market, names=names)
    return {
        "forecast": chunk.forecast_table,
        "bids": chunk.bid_table,
        "prices": chunk.price_table,
        "regret": chunk.regret_table,
    }


def grid_tables(
    scenario: HostArray,
    ok: HostArray,
    loads: HostArray,
    dispatch: Dispatch,
    overload: HostArray | None,
    bus_numbers: HostArray,
) -> dict[str, Builder]:
    """Builders of `buses`, `generators` and `lines`, the last two numbered by row from 1."""

    def builder(axis: str, labels: HostArray, **values: HostArray) -> Builder:
        axes = {"scenario": scenario, axis: np.asarray(labels, np.int64)}
        return functools.partial(long_table, axes, values, keep=ok[:, None])

    unit_numbers = 1 + np.arange(dispatch.output.shape[-1])
    line_numbers = 1 + np.arange(dispatch.flow.shape[-1])
    return {
        "buses": builder("bus", bus_numbers, load_mw=loads, lmp=dispatch.lmp),
        "generators": builder("generator", unit_numbers, output_mw=dispatch.output),
        "lines": builder(
            "line",
            line_numbers,
            flow_mw=dispatch.flow,
            shadow_price=dispatch.shadow_price,
            overload_mw=0.0 if overload is None else overload,
        ),
    }


class _MarketChunk(NamedTuple):
    """All that the market's tables are built from."""

    scenario: HostArray  # [n]
    has_row: HostArray  # broadcasts to [n, N, K]
    market: Market
    names: Names

    def forecast_table(self) -> pa.Table:
        forecast = self.market.forecast
        values = {
            "spread": forecast.spread[:, None],
            "zeta": forecast.zeta,
            "exposure_mw": forecast.exposure,
            "fcp_mw": forecast.fcp,
            "rcp_mw": forecast.rcp,
        }
        return long_table(self._axes("scenario", "player", "path"), values, keep=self.has_row)

    def bid_table(self) -> pa.Table:
        equilibrium = self.market.equilibrium
        values = {"type": Coded(codes=self._shown(equilibrium.is_option), names=RIGHT_TYPES)}
        for name in BID_COLUMNS:
            values[name] = self._shown(getattr(equilibrium, name))
        has_bid = self.has_row[:, None] & self._shown(equilibrium.active)
        return long_table(self._axes("scenario", "state", "player", "path"), values, keep=has_bid)

    def price_table(self) -> pa.Table:
        prices = path_prices(self.market.equilibrium)
        truthful = self.market.truthful
        setter = np.where(prices.sold, _price_setter(self.market), MISSING)
        values = {
            "spread": self.market.forecast.spread[:, None],
            "sold_mw": self._shown(prices.sold_mw),
            "price": self._shown(np.where(prices.sold, prices.price, np.nan)),
            "truthful_price": self._shown(np.where(truthful.bid_for, truthful.price, np.nan)),
            "set_by": Coded(codes=self._shown(setter), names=[*SETTERS, *self.names.players]),
        }
        has_path = self.has_row.any(axis=1)
        return long_table(self._axes("scenario", "state", "path"), values, keep=has_path[:, None])

    def regret_table(self) -> pa.Table:
        equilibrium = self.market.equilibrium
        values = {name: self._shown(getattr(equilibrium, name)) for name in REGRET_COLUMNS}
        has_player = self.has_row.any(axis=2)
        axes = self._axes("scenario", "state", "player")
        return long_table(axes, values, keep=has_player[:, None])

    def _axes(self, *wanted: str) -> dict[str, HostArray]:
        labels = {
            "scenario": self.scenario,
            "state": self.names.states,
            "player": self.names.players,
            "path": self.names.paths,
        }
        return {axis: labels[axis] for axis in wanted}

    def _shown(self, by_state: HostArray) -> HostArray:
        """From [n, 3, ...] to the states that the method has."""
        return by_state[:, : len(self.names.states)]


def _price_setter(market: Market) -> HostArray:
    """Whose unfilled bid each price equals [n, 3, K], as an index into SETTERS and the players."""
    bids = market.equilibrium
    player_axis = 2
    if bids.active.shape[player_axis] == 0:
        return np.full(market.truthful.price.shape, FLOOR)
    pays_above_floor = bids.active & (bids.price > bids.floor + PRICE_TOLERANCE)
    is_unfilled = bids.award_mw < bids.max_mw - NOTHING_MW
    is_marginal = bids.active & is_unfilled & (np.abs(bids.bid - bids.price) <= SAME_PRICE)
    marginal_bids = is_marginal.sum(axis=player_axis)
    marginal_player = is_marginal.argmax(axis=player_axis)
    return np.select(
        [~pays_above_floor.any(axis=player_axis), marginal_bids > 1, marginal_bids == 0],
        [FLOOR, TIED_BIDS, OTHER_PATHS],
        default=len(SETTERS) + marginal_player,
    )


def _number_column(values: HostArray) -> pa.Array:
    """Floats, 64-bit integers or booleans. NaN becomes an empty cell."""
    if np.issubdtype(values.dtype, np.floating):
        without_negative_zero = values + 0.0
        return pa.array(without_negative_zero, pa.float64(), from_pandas=True)
    if np.issubdtype(values.dtype, np.integer):
        return pa.array(values.astype(np.int64))
    return pa.array(values)


def _text_column(codes: HostArray, names: Sequence[str]) -> pa.Array:
    codes = codes.astype(np.int32)
    is_missing = codes < 0
    indices = pa.array(codes, mask=is_missing if is_missing.any() else None)  # a mask is slower
    return pa.DictionaryArray.from_arrays(indices, pa.array(list(names), pa.string()))
