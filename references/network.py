"""The network auction by PYPOWER's factors and HiGHS, sharing no code with the product."""

import itertools
import time
from typing import NamedTuple

import highspy
import numpy as np
from pypower.makeLODF import makeLODF
from pypower.makePTDF import makePTDF
from scipy.optimize import Bounds, LinearConstraint, milp


class Network(NamedTuple):
    """State 0 is the intact grid. Lines out of service are left out."""

    ptdf: np.ndarray  # [lines, buses]
    lodf: np.ndarray  # [states, lines]
    tripped: np.ndarray  # [states]
    rating: np.ndarray  # [states, lines]
    near: np.ndarray  # [8, lines] the intact grid, and the states that load each line most

    def flows(self, state, intact):
        """Flows [lines, n] in a state, from those in the intact grid."""
        return intact + self.lodf[state, :, None] * intact[self.tripped[state]]


def network(case, n_minus_1):
    """For a connected case whose lines all have a reactance."""
    lines, live = case.lines, case.lines.in_service
    bus, branch = np.zeros((len(case.buses.number), 13)), np.zeros((live.sum(), 13))
    bus[:, 0], branch[:, 10] = np.arange(len(bus)), 1
    for column, values in {0: "from_bus", 1: "to_bus", 3: "reactance", 8: "tap"}.items():
        branch[:, column] = getattr(lines, values)[live]
    ptdf = makePTDF(100.0, bus, branch, 0)
    own = np.diagonal(ptdf[:, lines.from_bus[live]] - ptdf[:, lines.to_bus[live]])
    tripped = np.flatnonzero(n_minus_1 & (np.abs(1 - own) > 1e-7))
    with np.errstate(all="ignore"):
        lodf = np.asarray(makeLODF(branch, ptdf))[:, tripped].T
    return Network(
        ptdf,
        np.vstack([np.zeros(len(branch)), lodf]),
        np.append(0, tripped),
        np.vstack([lines.rating[live], *[lines.outage_rating[live]] * len(tripped)]),
        np.vstack([np.zeros(len(branch), int), 1 + np.argsort(-np.abs(lodf), axis=0)[:7]]),
    )


def all_rows(net, intact, is_option):
    """Every limit's use [2, states, lines, n], for rights with these `intact` flows [lines, n]."""
    flows = np.array([net.flows(state, intact) for state in range(len(net.tripped))])
    flows = np.stack([flows, -flows]) * (np.abs(flows) > 1e-11)
    return np.where(is_option, np.maximum(flows, 0), flows)


def worst_overload(net, source, sink, is_option, mw):
    """The most MW by which the rights exceed any limit, with every limit worked out in full."""
    intact, worst = net.ptdf[:, source] - net.ptdf[:, sink], -np.inf
    options = is_option & (mw != 0)
    intact = np.column_stack([intact[:, ~is_option] @ mw[~is_option], intact[:, options]])
    for state, sign in itertools.product(range(len(net.tripped)), (1, -1)):
        flows = sign * net.flows(state, intact)
        use = flows[:, 0] + np.maximum(flows[:, 1:], 0) @ mw[options]
        worst = max(worst, np.max(use - net.rating[state]))
    return worst


class HighsAuction:
    """HiGHS's dual simplex method with violated limits added, keeping its rows and its basis.

    `seconds` is the time inside HiGHS.
    """

    def __init__(self, net, source, sink, is_option, mw):
        self.screen = Screen(net, net.ptdf[:, source] - net.ptdf[:, sink], is_option)
        self.seconds = 0.0
        self.highs = highspy.Highs()
        self.highs.silent()
        self.highs.setOptionValue("presolve", "off")
        self.highs.addVars(len(mw), np.minimum(mw, 0), np.maximum(mw, 0))

    def clear(self, bid):
        """The signed awards."""
        columns = np.arange(len(bid), dtype=np.int32)
        self.highs.changeColsCost(len(bid), columns, -bid)
        while True:
            began = time.perf_counter()
            self.highs.run()
            self.seconds += time.perf_counter() - began
            assert self.highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
            award = np.array(self.highs.getSolution().col_value)
            rows, limit = self.screen.violated(award)
            if not (count := len(rows)):
                return award
            starts, places = np.arange(count) * len(bid), np.tile(columns, count)
            self.highs.addRows(
                count, -np.inf * limit, limit, rows.size, starts, places, rows.ravel()
            )


class Screen:
    """Finds violated limits by the same kind of bound as the product, from `intact` flows."""

    def __init__(self, net, intact, is_option):
        self.net, self.intact, self.is_option = net, intact, is_option
        self.options = np.ascontiguousarray(intact[:, is_option])

    def violated(self, award):
        """Their rows and their ratings."""
        state, line, sign = self._violated(award)
        tripped = self.intact[self.net.tripped[state]]
        rows = sign[:, None] * (self.intact[line] + self.net.lodf[state, line, None] * tripped)
        return np.where(self.is_option, np.maximum(rows, 0), rows), self.net.rating[state, line]

    def _violated(self, award):
        """At most one limit for each line: the likeliest, or any when those are met."""
        net, half = self.net, award[self.is_option] / 2
        intact, size = (
            self.intact @ np.where(self.is_option, award / 2, award),
            np.abs(self.options),
        )
        for state in (net.near, np.arange(len(net.tripped))[:, None]):
            near = state is net.near
            lodf, rating = (
                np.take_along_axis(x, state, axis=0) if near else x for x in (net.lodf, net.rating)
            )
            flow = intact + lodf * intact[net.tripped[state]]
            excess = np.abs(flow) - rating
            bound = excess + size @ half + np.abs(lodf) * (size @ np.abs(half))[net.tripped[state]]
            k, line = np.nonzero((bound > 1e-6) & (bound == bound.max(axis=0) if near else True))
            state = state[k, line] if near else k
            exact = excess[k, line] + self._absolute_flows(state, line, half)
            order = np.argsort(-exact)[: np.sum(exact > 1e-6)]
            if len(order):
                break
        order = order[np.unique(line[order], return_index=True)[1]]
        return state[order], line[order], np.where(flow[k, line][order] >= 0, 1, -1)

    def _absolute_flows(self, state, line, weights):
        parts = [np.zeros(0)]
        for first in range(0, len(line), 256):
            s, k = state[first : first + 256], line[first : first + 256]
            after = self.options[k] + self.net.lodf[s, k, None] * self.options[self.net.tripped[s]]
            parts.append(np.abs(after) @ weights)
        return np.concatenate(parts)


def most_profit(use, room, rivals, own, seconds=60.0):
    """A bound on what one player can earn, by the auction's KKT conditions with binaries.

    `use` [rows, products]; `rivals` lists (product, bid, MW); `own` lists (product, value, floor,
    MW, short, spare). The payment is linear by strong duality.
    """
    merged = {}
    for product, bid, mw in rivals:
        merged[product, round(bid, 10)] = merged.get((product, round(bid, 10)), 0.0) + mw
    product = np.array([key[0] for key in merged] + [entry[0] for entry in own], int)
    top = np.array([key[1] for key in merged] + [entry[1] for entry in own])
    size = np.array([*merged.values(), *(entry[3] for entry in own)])
    use = use[:, product]
    needed = np.maximum(use, 0) @ size >= room
    use, room = use[needed], room[needed]
    rows, n = use.shape
    most_shadow = top @ size / room
    big = np.max(np.abs(use) * most_shadow[:, None], axis=0, initial=0) + top
    ends = np.cumsum([0, n, n, n, n, n, rows, rows])
    x, surplus, charged, full, empty, shadow, binds = np.split(np.eye(ends[-1]), ends[1:-1])
    price, slackest = use.T @ shadow, room + np.maximum(-use, 0) @ size
    rules = [
        (use @ x, -np.inf, room),
        (use @ x - slackest[:, None] * binds, room - slackest, np.inf),
        (shadow - most_shadow[:, None] * binds, -np.inf, 0),
        (x - size[:, None] * full, 0, np.inf),
        (x + size[:, None] * empty, -np.inf, size),
        (surplus - big[:, None] * full, -np.inf, 0),
        (price + surplus - big[:, None] * empty, -np.inf, top),
        (price + surplus, [key[1] for key in merged] + [entry[2] for entry in own], np.inf),
        (charged - price - surplus, 0, 0),
    ]
    theirs = slice(len(merged))
    gain = top[theirs] @ x[theirs] - size[theirs] @ surplus[theirs] - room @ shadow
    fixed = 0.0
    for j, (_, value, _, mw, short, spare) in enumerate(own, len(merged)):
        gain = gain + value * x[j] - mw * surplus[j] - spare * charged[j]
        fixed -= value * short
    binary = np.vstack([full, empty, binds]).sum(axis=0)
    for presolve in (True, False):  # presolve now and then calls a feasible program infeasible
        result = milp(
            -gain,
            constraints=[LinearConstraint(*rule) for rule in rules if len(rule[0])],
            integrality=binary,
            bounds=Bounds(0, np.where(binary, 1, np.inf)),
            options={"time_limit": seconds, "mip_rel_gap": 1e-6, "presolve": presolve},
        )
        if result.mip_dual_bound is not None:
            return fixed - result.mip_dual_bound
    return np.inf


def game_rows(net, source, sink, capacity):
    """The use [rows, 2K] of each path as an obligation and as an option, and the rooms."""
    intact = np.tile(net.ptdf @ (source - sink).T, 2)
    use = all_rows(net, intact, np.arange(intact.shape[1]) >= len(source))
    use, room = use.reshape(-1, intact.shape[1]), capacity * np.tile(net.rating.ravel(), 2)
    kept = []
    for row in np.argsort(-np.maximum(use, 0).sum(axis=1) / room):
        if not np.all(use[kept] / room[kept, None] >= use[row] / room[row] - 1e-13, axis=1).any():
            kept.append(row)
    return use[kept], room[kept]


def regrets(use, room, forecast, found, state):
    """Each player's regret [N] in one state of one scenario, after checking the auction itself.

    In `choice` (state 2), every pick of types is tried.
    """
    active, bid, award, size = (
        np.asarray(x[state]) for x in (found.active, found.bid, found.award_mw, found.max_mw)
    )
    paths = bid.shape[1]
    product = np.arange(paths) + paths * np.asarray(found.is_option[state])
    price, floor = np.asarray(found.price[state]), np.asarray(found.floor[state])
    columns = (x[active] for x in (bid, size, award, price, floor))
    _confirm_auction(use[:, product[active]], room, *columns)
    short = np.maximum(forecast.fcp - forecast.rcp, 0) * active
    spare = np.maximum(forecast.rcp - forecast.fcp, 0) * active
    profit = np.sum(found.value[state] * (award - short) - price * (award + spare), axis=1)
    result = np.zeros(len(bid))
    for i in np.flatnonzero(active.any(axis=1)):
        others = active & (np.arange(len(bid)) != i)[:, None]
        rivals = list(zip(product[others], bid[others], size[others], strict=True))
        choices = [
            [
                (
                    k + paths * t,
                    found.value[t, i, k],
                    found.floor[t, i, k],
                    size[i, k],
                    short[i, k],
                    spare[i, k],
                )
                for t in ([0, 1] if state == 2 else [state])
                if found.active[t, i, k]
            ]
            for k in np.flatnonzero(active[i])
        ]
        best = max(most_profit(use, room, rivals, own) for own in itertools.product(*choices))
        result[i] = best - profit[i]
    return result


def _confirm_auction(use, room, bid, size, award, price, floor):
    """The awards are feasible and optimal, and the prices support them."""
    if not len(bid):
        return
    best = milp(-bid, constraints=LinearConstraint(use, -np.inf, room), bounds=Bounds(0, size))
    assert np.all(use @ award <= room + 1e-6) and abs(bid @ award + best.fun) <= 1e-6 * (
        1 - best.fun
    )
    assert np.all((price <= bid + 1e-6) | (award < 1e-6)) and np.all(price >= floor)
    assert np.all((price >= bid - 1e-6) | (award > size - 1e-6))
