"""The forward auction by plain NumPy, DAQP and Clarabel, sharing no code with the product.

A market is anything with the fields of `ForwardMarket`.
"""

from types import SimpleNamespace

import clarabel
import daqp
import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from references import network

FAR = 1e30


def market_of(case, energy, record, players, max_mw, n_minus_1, capacity):
    """From the tables of `dispatch`, and the paths and settings that `forward` recorded."""
    buses, ok = case.buses.number, energy.buses.scenario.nunique()
    load, lmp = (energy.buses[name].to_numpy().reshape(ok, -1) for name in ("load_mw", "lmp"))
    output = energy.generators.output_mw.to_numpy().reshape(ok, -1)
    weight = np.maximum(load + case.buses.shunt, 0)
    above = lmp - (weight * lmp).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    charges = np.column_stack(
        [
            (load * above)[:, np.isin(buses, p.get("loads", []))].sum(axis=1)
            - (output * above[:, case.units.bus])[
                :, np.array(p.get("generators", []), int) - 1
            ].sum(axis=1)
            for p in players
        ]
    )
    ends = np.array(
        [
            [[p[e].get(str(b), 0) for b in buses] for p in record["paths"]]
            for e in ("source", "sink")
        ]
    )
    spreads = lmp @ (ends[1] - ends[0]).T
    payoffs, rights = np.hstack([spreads, spreads.clip(0)]), 2 * spreads.shape[1]
    is_option, net = np.arange(rights) >= rights // 2, network.network(case, n_minus_1)
    use = network.all_rows(net, np.tile(net.ptdf @ (ends[0] - ends[1]).T, 2), is_option)
    covariance, used = np.cov(payoffs.T, charges.T, bias=True), record["forward"]
    return SimpleNamespace(
        mean_payoff=payoffs.mean(axis=0),
        payoff_covariance=covariance[:rights, :rights],
        charge_covariance=covariance[rights:, :rights],
        charge_variance=covariance.diagonal()[rights:],
        is_option=is_option,
        max_mw=max_mw,
        risk_tolerance=np.array(list(used["risk_tolerance"].values())),
        trader_tolerance=used["trader_tolerance"],
        model_risk=used["model_risk"],
        use=use.reshape(-1, rights),
        limit_mw=np.tile(net.rating.ravel(), 2),
        capacity=capacity,
        payoffs=payoffs,
        charges=charges,
    )


def _risk(market):
    return market.payoff_covariance + market.model_risk**2 * np.eye(len(market.mean_payoff))


def _values(market):
    return market.mean_payoff + market.charge_covariance / market.risk_tolerance[:, None]


def _least(market):
    min_mw = getattr(market, "min_mw", None)
    return 0 * market.max_mw if min_mw is None else min_mw


def _room(market):
    held_use = getattr(market, "held_use", None)
    return np.maximum(market.capacity * market.limit_mw - (0 if held_use is None else held_use), 0)


class _Program:
    """A QP for DAQP, whose limits come in as they are violated and then stay."""

    def __init__(self, market):
        self.use, self.limit, self.rows = market.use, _room(market), []
        self.price_unit = np.sqrt(_risk(market).diagonal().max())
        self.mw = market.trader_tolerance / self.price_unit

    def solve(self, hessian, value, low, high, held, sure=True):
        """Holdings [holders, K] and prices. Unless `sure`, only the limits met so far count."""
        holders, scale = len(value) // len(held), self.mw / self.price_unit
        while True:
            use = self.use[self.rows]
            room = (self.limit[self.rows] - use @ held) / self.mw + 1e-10
            bounds = np.r_[high / self.mw, room], np.r_[low / self.mw, np.full(len(room), -FAR)]
            x, _, flag, info = daqp.solve(
                hessian * scale,
                -value / self.price_unit,
                np.tile(use, holders),
                *bounds,
                primal_tol=1e-11,
            )
            if flag < 1:
                return None
            x = x.reshape(holders, -1) * self.mw
            excess = self.use @ (held + x.sum(axis=0)) - self.limit if sure else np.zeros(1)
            excess[self.rows if sure else []] = 0
            if excess.max() < 1e-8 * self.mw:
                return x, info["lam"][len(value) :] @ use * self.price_unit
            self.rows.append(int(excess.argmax()))


def truthful(market):
    """The players' awards, the traders' holdings and the prices, from one QP."""
    hessian = block_diag(
        *(_risk(market) / t for t in [*market.risk_tolerance, market.trader_tolerance])
    )
    low = np.r_[_least(market).ravel(), np.where(market.is_option, 0, -FAR)]
    high = np.r_[market.max_mw.ravel(), np.full(len(market.mean_payoff), FAR)]
    value = np.r_[_values(market).ravel(), market.mean_payoff]
    x, price = _Program(market).solve(hessian, value, low, high, 0 * market.mean_payoff)
    return x[:-1], x[-1], price


def regrets(market, award, price, seed=0, starts=8):
    """The most utility that a search finds each player could gain: a lower bound on its regret.

    From several starts it alternates scans of each holding with steps toward the optimum under the
    present slopes of the prices. Every point is judged by clearing the auction afresh.
    """
    alone = SimpleNamespace(chance=1.0, market=market, award=award, price=price)
    rng = np.random.default_rng(seed)
    return np.array([_mean_regret([alone], player, rng, starts) for player in range(len(award))])


def profile_markets(market):
    """A market without types for each profile of `market.types`."""
    types = market.types
    return [
        market._replace(
            risk_tolerance=types.risk_tolerance[own],
            trader_tolerance=types.trader_tolerance[traders],
            types=None,
        )
        for own, traders in zip(types.profiles, types.trader_profiles, strict=True)
    ]


def type_regrets(market, award, seed=0, starts=3):
    """The same search for each type, in mean utility. `award` has a row for each type."""
    types = market.types
    rng = np.random.default_rng(seed)
    chances = types.weight * types.chance[types.profiles].prod(axis=1)
    chances *= types.trader_chance[types.trader_profiles]
    profiles = [
        SimpleNamespace(chance=chances[row], market=own, award=award[types.profiles[row]])
        for row, own in enumerate(profile_markets(market))
    ]
    for profile in profiles:
        profile.price = prices_at(profile.market, profile.award)
    found = []
    for own, player in enumerate(types.player):
        rows = np.flatnonzero(types.profiles[:, player] == own)
        found.append(_mean_regret([profiles[row] for row in rows], player, rng, starts))
    return np.array(found)


def prices_at(market, award):
    """The prices at which the traders and the operator clear the players' awards."""
    return _price_function(SimpleNamespace(market=market, award=award), 0)(award[0], sure=True)


def _price_function(profile, player):
    """From the player's holdings to the prices, or to NaN if the auction cannot be cleared."""
    market = profile.market
    program = _Program(market)
    traders = _risk(market) / market.trader_tolerance, market.mean_payoff
    traders += np.where(market.is_option, 0, -FAR), np.full(len(market.is_option), FAR)
    program.solve(*traders, profile.award.sum(axis=0))
    rivals = profile.award.sum(axis=0) - profile.award[player]

    def prices(x, sure):
        cleared = program.solve(*traders, rivals + x, sure)
        return np.full(len(x), np.nan) if cleared is None else cleared[1]

    return prices


def _mean_regret(profiles, player, rng, starts):
    """Utility is linear in the prices, so their mean over the profiles is all that counts."""
    market = profiles[0].market
    held = profiles[0].award[player]
    least = _least(market)[player]
    most = market.max_mw[player]
    if not np.any(most > least):
        return 0.0
    value = _values(market)[player]
    own = _risk(market) / market.risk_tolerance[player]
    beliefs = np.array([profile.chance for profile in profiles])
    beliefs /= beliefs.sum()
    functions = [_price_function(profile, player) for profile in profiles]

    def prices(x, sure=False):
        return beliefs @ [function(x, sure) for function in functions]

    def utility(x, sure=False):
        return np.nan_to_num((value - prices(x, sure) - own @ x / 2) @ x, nan=-np.inf)

    now = (value - beliefs @ [profile.price for profile in profiles] - own @ held / 2) @ held
    reach = np.minimum(most, 3 * np.abs(held).max() + 1)
    step = 1e-5 * _Program(market).mw
    found = 0.0
    for start in range(starts):
        x = held
        if start > 0:
            x = (x * rng.uniform(0, 2) + reach * rng.random(len(most)) ** 6).clip(least, most)
        for _ in range(3):
            utility(x, sure=True)
            x = _scanned(utility, x, least, reach) if start < 2 else x
            x = _stepped(utility, prices, x, value, own, least, most, step)
        found = max(found, utility(x, sure=True) - now)
    return found


def _scanned(utility, x, least, reach):
    for k in np.flatnonzero(reach > least):
        tries = np.r_[
            x[k],
            np.linspace(least[k], reach[k], 9),
            np.clip(x[k] * np.array([0.9, 0.99, 1.01, 1.1]), least[k], reach[k]),
        ]
        x = max((np.where(np.arange(len(x)) == k, mw, x) for mw in tries), key=utility)
    return x


def _stepped(utility, prices, x, value, own, least, most, step):
    price = prices(x)
    slopes = np.column_stack([(prices(x + step * unit) - price) / step for unit in np.eye(len(x))])
    if not np.isfinite(slopes).all():
        return x / 2
    sizes, axes = np.linalg.eigh(slopes + slopes.T)
    hessian = own + axes * sizes.clip(0) @ axes.T
    unit = hessian.diagonal().max()
    aim = daqp.solve(
        hessian / unit,
        (price - slopes @ x - value) / unit,
        np.zeros((0, len(x))),
        np.array(most),
        np.array(least),
    )[0]
    return max(
        (x + share * (aim.clip(least, most) - x) for share in (0, 0.01, 0.03, 0.1, 0.3, 0.6, 1)),
        key=utility,
    )


def clarabel_truthful(market):
    """The arguments of Clarabel's solver for `truthful`, posed sparsely.

    Holdings held at 0 are dropped, and the limits bear on one variable for each right's total.
    It is told the answer in part: only the limits that bind there are kept.
    """
    awards, traders, _ = truthful(market)
    room = _room(market)
    binds = market.use @ (awards.sum(axis=0) + traders) > room - 1e-5
    rights, free = len(market.mean_payoff), market.max_mw > 0
    kept = np.r_[free.ravel(), np.ones(2 * rights, bool)]
    blocks = [_risk(market) / t for t in [*market.risk_tolerance, market.trader_tolerance]]
    hessian = block_diag(*blocks, np.zeros((rights, rights)))[np.ix_(kept, kept)]
    cost = -np.r_[_values(market)[free], market.mean_payoff, np.zeros(rights)]
    x, y, total = np.split(np.eye(len(cost)), [free.sum(), free.sum() + rights])
    summed = np.tile(np.eye(rights), len(free))[:, free.ravel()] @ x + y - total
    rows = np.vstack([summed, x, -x, -y[market.is_option], market.use[binds] @ total])
    zeros = np.zeros(len(x) + market.is_option.sum())
    bounds = np.r_[np.zeros(rights), market.max_mw[free], zeros, room[binds]]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(rights), clarabel.NonnegativeConeT(len(bounds) - rights)]
    return (
        sparse.csc_matrix(np.triu(hessian)),
        cost,
        sparse.csc_matrix(rows),
        bounds,
        cones,
        settings,
    )


def random_study(rng, case, source, n_minus_1, players=6, paths=6):
    """Random owners, loads, paths and capacity. In half of them, players may hold every right."""
    units = rng.permutation(np.flatnonzero(case.units.in_service & (case.units.max_output > 0)))
    buses, load = case.buses.number, np.maximum(case.buses.load, 0)
    loaded = rng.permutation(buses[load > 0])
    sources = rng.permutation(np.unique(buses[case.units.bus[units]]))
    ends = set()
    while len(ends) < paths:
        start, end = sources[len(ends) % len(sources)], rng.choice(loaded)
        if start != end:
            ends.add((int(start), "hub" if rng.random() < 0.6 else int(end)))
    serves, holds_all = rng.random(2) < 0.5
    entries = [
        {"generators": units[k::players] + 1, "loads": loaded[k :: 2 * players][: 99 * serves]}
        for k in range(players)
    ]
    for entry in entries * int(holds_all):
        entry["max_mw"] = (
            rng.uniform(0.1, 0.5) * case.units.max_output[entry["generators"] - 1].sum()
        )
    return {
        "case": source,
        "hubs": {"hub": dict(zip(buses[load > 0], load[load > 0] / load.sum(), strict=True))},
        "paths": [{"source": start, "sink": end} for start, end in sorted(ends, key=str)],
        "players": entries,
        "auction": {
            "capacity": rng.uniform(0.3, 1),
            "contingencies": "n-1" if n_minus_1 else "none",
        },
        "scenarios": {
            "count": 1000,
            "seed": int(rng.integers(2**31)),
            "sigma": rng.choice([0.05, 0.1, 0.15]),
        },
    }
