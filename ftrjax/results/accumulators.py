"""Sums and extremes over scenarios, which can be taken chunk by chunk and merged.

Totals whose keys end in `_min` or `_max` merge that way, and the others add. They are taken in
NumPy, where they cost as little as in a compiled stage and add nothing to the wait for the
compiler. n is the scenario axis.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.grid.types import Dispatch
from ftrjax.market.types import Equilibrium
from ftrjax.risk.types import Forecast

Totals = dict[str, HostArray]

PRICE_TOLERANCE = 1e-6  # $/MWh
CENT = 0.01  # $/MWh; the least by which a price counts as below another
NOTHING_MW = 1e-9


class PathPrices(NamedTuple):
    """What each path sells, and for how much."""

    sold_mw: HostArray  # [n, 3, K]; may be None for the truthful prices
    price: (
        HostArray  # [n, 3, K] $/MWh, weighted by award; if nothing is sold, what bidders would pay
    )
    bid_for: HostArray  # [n, 3, K] bool; without a bid there is no price, and it is given as 0

    @property
    def sold(self) -> HostArray:
        return self.sold_mw > NOTHING_MW


class Market(NamedTuple):
    """A chunk's market: all that its tables and its summary need."""

    forecast: Forecast
    equilibrium: Equilibrium
    truthful: PathPrices  # had everyone bid its value


def path_prices(equilibrium: Equilibrium) -> PathPrices:
    """From NumPy arrays, or from JAX's inside a compiled stage."""
    award = equilibrium.award_mw
    xp = award.__array_namespace__()
    weight = xp.where(equilibrium.active, xp.maximum(award, 1e-30), 0.0)
    total, paid = weight.sum(axis=-2), (weight * equilibrium.price).sum(axis=-2)
    sold_mw = xp.where(total > NOTHING_MW, total, 0.0)
    return PathPrices(sold_mw, paid / xp.where(total > 0, total, 1.0), total > 0)


def merge(first: Totals, second: Totals) -> Totals:
    merged = dict(first)
    for key, value in second.items():
        merged[key] = np.asarray(joining(key)[0](merged[key], value) if key in merged else value)
    return merged


def joining(key: str) -> tuple[np.ufunc, float]:
    """How two of a key's values merge, and the value that changes nothing."""
    extremes: dict[str, tuple[np.ufunc, float]] = {
        "_min": (np.minimum, np.inf),
        "_max": (np.maximum, -np.inf),
    }
    return extremes.get(key[-4:], (np.add, 0.0))


def dispatch_totals(dispatch: Dispatch, ok: HostArray, overload: HostArray | None) -> Totals:
    """Costs, prices, flows, congestion and any overloads [n, L] in the scenarios that are `ok`."""
    binding = _last(dispatch.shadow_price > PRICE_TOLERANCE) & ok
    totals = {
        **_ranged("cost", dispatch.cost, ok),
        **_ranged("lmp", _last(dispatch.lmp), ok),
        "output": _total(dispatch.output, ok),
        "flow": _total(dispatch.flow, ok),
        "shadow_price": _total(dispatch.shadow_price, ok),
        "binding": _count(binding),
        "congested": _count(binding.any(axis=0)),
    }
    if overload is None:
        return totals
    overload = _last(overload) * ok
    return totals | {
        "overload": overload.sum(axis=1),
        "overload_max": overload.max(axis=1),
        "overloaded": _count(overload > 0),
        "any_overloaded": _count(overload.any(axis=0)),
    }


def market_totals(market: Market, ok: HostArray, present: HostArray | None = None) -> Totals:
    """Prices, awards, profits and certificates in the scenarios that are `ok` [n].

    `present` [n, N, K] says which rows a user's forecast has; by default it has all.
    """
    forecast, equilibrium, truthful = market
    players, paths = forecast.zeta.shape[1:]
    bidders, zeta = np.full((paths, 1), players), forecast.zeta
    if present is not None:
        bidders, zeta = _last(present.sum(axis=1)), np.where(present, zeta, 0.0)
    offered = ok & (bidders > 0)
    prices, truthful = (
        PathPrices(*(x if x is None else _last(x) for x in part))
        for part in (path_prices(equilibrium), truthful)
    )
    sold = ok & prices.sold
    compared = sold & truthful.bid_for
    below = compared & (prices.price <= truthful.price - CENT)
    certified, checked = _last(equilibrium.certified), _last(equilibrium.checked)
    chosen, failed = equilibrium.active[:, -1], ok & checked & ~certified
    spread, zeta = _last(forecast.spread), _last(np.ones(players) @ zeta) / np.maximum(bidders, 1)
    return {
        "auctions": _count(ok),
        "offered": _count(offered),
        **_ranged("spread", spread, offered),
        "zeta": _sum(zeta, offered),
        "sold": _count(sold),
        "sold_spread": _sum(spread, sold),
        "sold_zeta": _sum(zeta, sold),
        **_ranged("price", prices.price, sold),
        "compared": _count(compared),
        "truthful_price": _sum(truthful.price, compared),
        "below_truthful": _count(below),
        "certified": _count(ok & certified.all(axis=1)),
        "failed": _count(failed.any(axis=1)),
        "regret_max": _worst_regret(equilibrium, failed),
        "award": _total(equilibrium.award_mw, ok),
        "profit": _total(equilibrium.profit, ok),
        "choices": _total(chosen, ok),
        "options_chosen": _total(chosen & equilibrium.is_option[:, -1], ok),
    }


def _worst_regret(equilibrium: Equilibrium, failed: HostArray) -> HostArray:
    """[3] the largest regret of a player who `failed` [3, N, n], as a share of its stake."""
    state, player, row = np.nonzero(failed)
    regret, stake = (x[row, state, player] for x in (equilibrium.regret, equilibrium.stake))
    worst = np.zeros(len(failed))
    np.maximum.at(worst, state, regret / np.maximum(stake, 1e-3))
    return worst


def _total(values: HostArray, ok: HostArray) -> HostArray:
    """The sum of `values` [n, ...] over the scenarios that are `ok` [n]."""
    return np.einsum("n...,n->...", values, ok, dtype=float if values.dtype == float else int)


def _last(values: HostArray) -> HostArray:
    """With the scenario axis last, as the reductions below take it."""
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def _count(flags: HostArray) -> HostArray:
    return flags.sum(axis=-1)


def _sum(values: HostArray, where: HostArray) -> HostArray:
    return np.where(where, values, 0.0).sum(axis=-1)


def _ranged(name: str, values: HostArray, where: HostArray) -> Totals:
    return {
        name: _sum(values, where),
        f"{name}_min": np.where(where, values, np.inf).min(axis=-1),
        f"{name}_max": np.where(where, values, -np.inf).max(axis=-1),
    }
