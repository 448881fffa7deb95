"""Sums and extremes over scenarios, which can be taken chunk by chunk and merged.

A tally's keys that end in `_min` or `_max` merge that way, and the others add. The functions
take NumPy or JAX arrays, so that they can run inside a compiled stage. n is the scenario axis.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.grid.types import Array, Dispatch
from ftrjax.market.types import Equilibrium
from ftrjax.risk.types import Forecast

Tally = dict[str, Array]

PRICE_TOLERANCE = 1e-6  # $/MWh
NOTHING_MW = 1e-9


class PathPrices(NamedTuple):
    """What each path sells, and for how much."""

    sold_mw: Array  # [n, 3, K]
    price: Array  # [n, 3, K] $/MWh, weighted by award; 0 where nothing is sold

    @property
    def sold(self) -> Array:
        return self.sold_mw > NOTHING_MW


class Market(NamedTuple):
    """A chunk's market: all that its tables and its summary need."""

    forecast: Forecast
    equilibrium: Equilibrium
    truthful: PathPrices  # had everyone bid its value


def path_prices(equilibrium: Equilibrium) -> PathPrices:
    award = equilibrium.award_mw
    xp = award.__array_namespace__()
    sold_mw, paid = award.sum(axis=-2), (award * equilibrium.price).sum(axis=-2)
    return PathPrices(sold_mw, paid / xp.where(sold_mw > NOTHING_MW, sold_mw, xp.inf))


def merge(first: Tally, second: Tally) -> Tally:
    merged = dict(first)
    for key, value in second.items():
        join = {"_min": np.minimum, "_max": np.maximum}.get(key[-4:], np.add)
        merged[key] = np.asarray(join(merged[key], value) if key in merged else value)
    return merged


def tally_dispatch(dispatch: Dispatch, ok: Array) -> Tally:
    """Costs, prices, flows and congestion in the scenarios that are `ok` [n]."""
    binding = dispatch.shadow_price > PRICE_TOLERANCE
    return {
        **_ranged("cost", dispatch.cost, ok),
        **_ranged("lmp", dispatch.lmp, ok),
        "output": _total(dispatch.output, ok),
        "flow": _total(dispatch.flow, ok),
        "shadow_price": _total(dispatch.shadow_price, ok),
        "binding": _total(binding, ok),
        "congested": _total(binding.any(axis=-1), ok),
    }


def tally_market(market: Market, ok: Array, present: Array | None = None) -> Tally:
    """Prices, awards, profits and certificates in the scenarios that are `ok` [n].

    `present` [n, N, K] says which rows a user's forecast has; by default it has all.
    """
    forecast, equilibrium, truthful = market
    xp = equilibrium.award_mw.__array_namespace__()
    present = xp.ones(forecast.zeta.shape, dtype=bool) if present is None else present
    bidders = present.sum(axis=1)
    zeta = xp.where(present, forecast.zeta, 0.0).sum(axis=1) / xp.maximum(bidders, 1)
    offered = ok[:, None] & (bidders > 0)
    prices = path_prices(equilibrium)
    sold, sold_truthfully = (ok[:, None, None] & each.sold for each in (prices, truthful))
    below = sold_truthfully & (prices.price < truthful.price - PRICE_TOLERANCE)
    certified = equilibrium.certified.all(axis=-1)
    failed = (equilibrium.checked & ~equilibrium.certified).any(axis=-1)
    return {
        "auctions": ok.sum(),
        "offered": offered.sum(axis=0),
        **_ranged("spread", forecast.spread, offered),
        "zeta": _total(zeta, offered),
        "sold": sold.sum(axis=0),
        **_ranged("price", prices.price, sold),
        "sold_truthfully": sold_truthfully.sum(axis=0),
        "truthful_price": _total(truthful.price, sold_truthfully),
        "below_truthful": _total(below, sold),
        "certified": _total(certified, ok),
        "failed": _total(failed, ok),
        "award": _total(equilibrium.award_mw, ok),
        "profit": _total(equilibrium.profit, ok),
        "choices": _total(equilibrium.active[:, -1], ok),
        "options_chosen": _total(equilibrium.active[:, -1] & equilibrium.is_option[:, -1], ok),
    }


def _masked(values: Array, where: Array, otherwise: float) -> Array:
    where = where.reshape(where.shape + (1,) * (values.ndim - where.ndim))
    return values.__array_namespace__().where(where, values, otherwise)


def _total(values: Array, where: Array) -> Array:
    return _masked(values, where, 0.0).sum(axis=0)


def _ranged(name: str, values: Array, where: Array) -> Tally:
    return {
        name: _total(values, where),
        f"{name}_min": _masked(values, where, np.inf).min(axis=0),
        f"{name}_max": _masked(values, where, -np.inf).max(axis=0),
    }
