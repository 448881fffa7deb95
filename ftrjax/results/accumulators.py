"""Sums and extremes over scenarios, which can be taken chunk by chunk and merged.

Totals whose keys end in `_min` or `_max` merge that way, and the others add. They are taken in
NumPy, where they cost as little as in a compiled stage and add nothing to the wait for the
compiler. Most arrays are first turned so that their scenarios come last, where sums are quickest.

n counts scenarios, N players, K paths and L lines. An axis of 3 is that of the market's states.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.grid.types import Dispatch
from ftrjax.market.types import STATES, Equilibrium
from ftrjax.risk.types import Forecast

Totals = dict[str, HostArray]

PRICE_TOLERANCE = 1e-6  # $/MWh; a smaller price or difference of prices is rounding
CENT = 0.01  # $/MWh; the least by which a price counts as below another
NOTHING_MW = 1e-9  # a smaller award is rounding
LEAST_WEIGHT_MW = 1e-30  # of a bid that wins nothing, so that a path with no sales has a price
LEAST_STAKE = 1e-3  # $/h; a regret is divided by at least this, since a stake may be 0
CHOICE = STATES.index("choice")


class PathPrices(NamedTuple):
    """What each path sells, and for how much. Each field is [n, 3, K]."""

    sold_mw: HostArray  # may be None for the truthful prices
    price: HostArray  # $/MWh, weighted by award; if nothing is sold, what bidders would pay
    bid_for: HostArray  # False where nobody bids, and the price is then given as 0

    @property
    def sold(self) -> HostArray:
        return self.sold_mw > NOTHING_MW


class Market(NamedTuple):
    """A chunk's market: all that its tables and its summary need."""

    forecast: Forecast
    equilibrium: Equilibrium
    truthful: PathPrices  # had everyone bid its value


class MergeRule(NamedTuple):
    """How two values of one of the totals become one."""

    combine: np.ufunc
    identity: float  # the value that changes nothing


def path_prices(equilibrium: Equilibrium) -> PathPrices:
    """Each path's sales and mean price, from NumPy arrays or from JAX's inside a compiled stage."""
    award = equilibrium.award_mw
    xp = award.__array_namespace__()
    player_axis = -2
    weight = xp.where(equilibrium.active, xp.maximum(award, LEAST_WEIGHT_MW), 0.0)
    total_weight = weight.sum(axis=player_axis)
    paid = (weight * equilibrium.price).sum(axis=player_axis)
    return PathPrices(
        sold_mw=xp.where(total_weight > NOTHING_MW, total_weight, 0.0),
        price=paid / xp.where(total_weight > 0, total_weight, 1.0),
        bid_for=total_weight > 0,
    )


def merge(first: Totals, second: Totals) -> Totals:
    """The totals over the scenarios of both."""
    merged = dict(first)
    for key, value in second.items():
        if key in first:
            value = joining(key).combine(first[key], value)
        merged[key] = np.asarray(value)
    return merged


def joining(key: str) -> MergeRule:
    """The rule by which the total with this key is merged."""
    if key.endswith("_min"):
        return MergeRule(combine=np.minimum, identity=np.inf)
    if key.endswith("_max"):
        return MergeRule(combine=np.maximum, identity=-np.inf)
    return MergeRule(combine=np.add, identity=0.0)


def dispatch_totals(dispatch: Dispatch, ok: HostArray, overload: HostArray | None) -> Totals:
    """Costs, prices, flows, congestion and any overloads [n, L] in the scenarios that are `ok`."""
    is_binding = _scenarios_last(dispatch.shadow_price > PRICE_TOLERANCE) & ok
    totals = {
        **_sum_and_range("cost", dispatch.cost, ok),
        **_sum_and_range("lmp", _scenarios_last(dispatch.lmp), ok),
        "output": _sum_of_rows(dispatch.output, ok),
        "flow": _sum_of_rows(dispatch.flow, ok),
        "shadow_price": _sum_of_rows(dispatch.shadow_price, ok),
        "binding": _count(is_binding),
        "congested": _count(is_binding.any(axis=0)),
    }
    if overload is None:
        return totals
    overload = _scenarios_last(overload) * ok
    return totals | {
        "overload": overload.sum(axis=-1),
        "overload_max": overload.max(axis=-1),
        "overloaded": _count(overload > 0),
        "any_overloaded": _count(overload.any(axis=0)),
    }


def market_totals(market: Market, ok: HostArray, present: HostArray | None = None) -> Totals:
    """Prices, awards, profits and certificates in the scenarios that are `ok` [n].

    `present` [n, N, K] says which rows a user's forecast has; by default it has all.
    """
    return {
        "auctions": _count(ok),
        **_path_totals(market, ok, present),
        **_certificate_totals(market.equilibrium, ok),
        **_position_totals(market.equilibrium, ok),
    }


def _path_totals(market: Market, ok: HostArray, present: HostArray | None) -> Totals:
    """The forecast by path [K], and the prices by state and path [3, K]."""
    zeta = market.forecast.zeta
    _, players, paths = zeta.shape
    if present is None:
        bidders = np.full((paths, 1), players)
    else:
        bidders = _scenarios_last(present.sum(axis=1))
        zeta = np.where(present, zeta, 0.0)
    mean_zeta = _scenarios_last(np.ones(players) @ zeta) / np.maximum(bidders, 1)
    spread = _scenarios_last(market.forecast.spread)

    prices = path_prices(market.equilibrium)
    price = _scenarios_last(prices.price)
    truthful_price = _scenarios_last(market.truthful.price)

    is_offered = ok & (bidders > 0)
    is_sold = ok & _scenarios_last(prices.sold)
    is_compared = is_sold & _scenarios_last(market.truthful.bid_for)
    is_below_truthful = is_compared & (price <= truthful_price - CENT)
    return {
        "offered": _count(is_offered),
        **_sum_and_range("spread", spread, is_offered),
        "zeta": _sum(mean_zeta, is_offered),
        "sold": _count(is_sold),
        "sold_spread": _sum(spread, is_sold),
        "sold_zeta": _sum(mean_zeta, is_sold),
        **_sum_and_range("price", price, is_sold),
        "compared": _count(is_compared),
        "truthful_price": _sum(truthful_price, is_compared),
        "below_truthful": _count(is_below_truthful),
    }


def _certificate_totals(equilibrium: Equilibrium, ok: HostArray) -> Totals:
    """By state [3], the auctions in which every player is certified, and those where one fails."""
    is_certified = _scenarios_last(equilibrium.certified)  # [3, N, n]
    has_failed = ok & _scenarios_last(equilibrium.checked) & ~is_certified
    return {
        "certified": _count(ok & is_certified.all(axis=1)),
        "failed": _count(has_failed.any(axis=1)),
        "regret_max": _worst_regret(equilibrium, has_failed),
    }


def _position_totals(equilibrium: Equilibrium, ok: HostArray) -> Totals:
    """Awards and profits [3, N, K], and what players [N, K] bid for when they have the choice."""
    chooses = equilibrium.active[:, CHOICE]
    chooses_option = chooses & equilibrium.is_option[:, CHOICE]
    return {
        "award": _sum_of_rows(equilibrium.award_mw, ok),
        "profit": _sum_of_rows(equilibrium.profit, ok),
        "choices": _sum_of_rows(chooses, ok),
        "options_chosen": _sum_of_rows(chooses_option, ok),
    }


def _worst_regret(equilibrium: Equilibrium, has_failed: HostArray) -> HostArray:
    """[3] the largest regret of a player who `has_failed` [3, N, n], as a share of its stake."""
    state, player, scenario = np.nonzero(has_failed)
    regret = equilibrium.regret[scenario, state, player]
    stake = equilibrium.stake[scenario, state, player]
    worst = np.zeros(len(has_failed))
    np.maximum.at(worst, state, regret / np.maximum(stake, LEAST_STAKE))
    return worst


def _sum_of_rows(values: HostArray, ok: HostArray) -> HostArray:
    """The sum of `values` [n, ...] over the scenarios that are `ok` [n], with no copy made."""
    dtype = float if values.dtype == float else int
    return np.einsum("n...,n->...", values, ok, dtype=dtype)


def _scenarios_last(values: HostArray) -> HostArray:
    """From [n, ...] to [..., n], as the reductions below take it."""
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def _count(flags: HostArray) -> HostArray:
    return flags.sum(axis=-1)


def _sum(values: HostArray, where: HostArray) -> HostArray:
    return np.where(where, values, 0.0).sum(axis=-1)


def _sum_and_range(name: str, values: HostArray, where: HostArray) -> Totals:
    return {
        name: _sum(values, where),
        f"{name}_min": np.where(where, values, np.inf).min(axis=-1),
        f"{name}_max": np.where(where, values, -np.inf).max(axis=-1),
    }
