"""A player's best response in the forward auction, bounded and searched for on the host.

With the rivals' holdings r fixed, the traders' holdings y, the shadow prices mu and the options'
multipliers nu obey

    H y - m + use.T @ mu - nu = 0        use @ (x + r + y) <= limit        y[options], mu, nu >= 0

and are complementary. By strong duality the player then pays the convex amount

    mu @ (limit - use @ r) - m @ y + y @ H @ y

Dropping complementarity leaves a convex QP whose optimum bounds its utility.
Branching makes one pair at a time complementary again. Everything is in scaled units.
"""

import heapq
import itertools
import time
from typing import Any, NamedTuple

import clarabel
import numpy as np
from jaxtyping import Float
from scipy import sparse

from ftrjax.market.forward.limits import Holdings, Limits, Numbers
from ftrjax.market.forward.market import EASE

VIOLATED = 1e-7  # a limit's excess, or a reduced cost, under this is rounding
MOST_TAKEN_IN = 8  # limits at a time, which keeps the programs small
_SOLVED = ("Solved", "AlmostSolved")  # to 1e-10, and to 1e-7

Pair = tuple[str, int]  # ("limit", its number) or ("option", its index)
Choices = dict[Pair, bool]  # for each pair branched on, whether its slack is 0, or else its price


class Clearing(NamedTuple):
    """What the traders and the operator make of the players' holdings."""

    traders: Holdings
    price: Float[np.ndarray, " K"]
    limits: Numbers
    shadow_price: Float[np.ndarray, " n"]  # of those limits


class Response(NamedTuple):
    """Gains are in utility, over the present holdings."""

    gain: float
    bound: float
    holdings: Holdings
    clearing: Clearing


class _Relaxed(NamedTuple):
    bound: float  # -inf if no point meets the choices
    holdings: Holdings
    gaps: dict[Pair, float]  # each pair's slack times its price


class BestResponse:
    """One player's problem. `market` is a `ScaledMarket` in NumPy, whose limits go unused."""

    def __init__(
        self, market: Any, limits: Limits, awards: np.ndarray, now: Clearing, player: int
    ) -> None:
        self.market, self.all_limits, self.now = market, limits, now
        self.value, self.curvature = market.value[player], market.curvature[player]
        self.upper, self.holdings = market.upper[player], awards[player]
        self.rivals, self.limits = awards.sum(axis=0) - awards[player], now.limits
        self.free, self.options = np.flatnonzero(self.upper > 0), np.flatnonzero(market.is_option)

    def search(self, allowed: float, deadline: float) -> Response:
        """Branch, best bound first, until the gain is settled against `allowed` or time is up."""
        best, order = Response(0.0, np.inf, self.holdings, self.now), itertools.count()
        waiting: list[tuple[float, int, Choices]] = [(-np.inf, next(order), {})]
        closed = 0.0  # the highest bound of a branch that is not pursued
        while waiting:
            bound, _, choices = heapq.heappop(waiting)
            node = self._relax(choices)
            bound = -bound if node is None else min(node.bound, -bound)
            pairs = {} if node is None else {k: v for k, v in node.gaps.items() if k not in choices}
            is_exact = sum(pairs.values()) < 0.01 * allowed
            if node is not None and bound > max(allowed, 1.1 * best.gain):
                # Where a price is about to drop, going a little further settles the tie.
                for further in (0, 1e-3)[: 1 + is_exact]:
                    tried = self._try(node.holdings + further * (node.holdings - self.holdings))
                    best = tried if tried and tried.gain > best.gain else best
            if is_exact or bound <= (1.1 * best.gain if best.gain > allowed else allowed):
                closed = max(closed, bound)
            else:
                for is_tight in (False, True):
                    pair = max(pairs, key=pairs.__getitem__)
                    heapq.heappush(waiting, (-bound, next(order), choices | {pair: is_tight}))
            if time.monotonic() > deadline:
                break
        return best._replace(bound=max([closed, best.gain, *(-entry[0] for entry in waiting)]))

    def utility(self, holdings: Holdings, price: Float[np.ndarray, " K"]) -> float:
        return float((self.value - price - self.curvature @ holdings / 2) @ holdings)

    def _try(self, holdings: Holdings) -> Response | None:
        """What these holdings gain once the auction is really cleared."""
        market, holdings = self.market, holdings.clip(0, self.upper)
        total = holdings + self.rivals
        while True:
            use, limit = self._rows()
            rows = np.vstack([use, -np.eye(len(total))[self.options]])
            room = np.append(limit - use @ total, np.zeros(len(self.options)))
            found = _solve(
                market.trader_curvature, -market.trader_value, rows, room, np.zeros(len(room), bool)
            )
            if str(found.status) not in _SOLVED:
                return None
            if not self._take_in(total + found.x):
                shadow = np.array(found.z[: len(limit)])
                clearing = Clearing(np.array(found.x), shadow @ use, self.limits, shadow)
                gain = self.utility(holdings, clearing.price) - self.utility(
                    self.holdings, self.now.price
                )
                return Response(gain, np.inf, holdings, clearing)

    def _relax(self, choices: Choices) -> _Relaxed | None:
        """The convex bound under these choices, over all limits. None if the solver fails."""
        while True:
            relaxed, holdings, pricing = self._relax_on_known_limits(choices)
            # A limit left out matters if it is violated, or if its shadow price would pay.
            if pricing is None or not (self._take_in(pricing) | self._take_in(holdings)):
                return relaxed

    def _relax_on_known_limits(self, choices: Choices) -> tuple[_Relaxed | None, Any, Any]:
        """Also all holdings together, and the point that violates limits of negative reduced cost.

        Variables are changes from the present point, so that the objective is the loss of utility.
        The traders' equation may be missed at a high cost, which leaves a bound a bound. So no
        choice is infeasible merely for want of a limit that has yet to come in.
        """
        market, now, free, (use, limit) = self.market, self.now, self.free, self._rows()
        h, m, eye = market.trader_curvature, market.trader_value, np.eye(len(self.value))
        mu = np.pad(now.shadow_price, (0, len(limit) - len(now.limits)))
        nu = np.maximum(h @ now.traders - m + now.price, 0)[self.options]
        present = np.concatenate([self.holdings[free], now.traders, mu, nu, np.zeros(2 * len(m))])
        sizes = np.cumsum([len(free), len(m), len(mu), len(nu)])
        x, y, shadow, margin, miss = np.split(np.eye(len(present)), sizes)
        room = limit - use @ self.rivals
        penalty = 100 * (1 + np.abs(present[: sizes[1]]).max() + self.rivals.max())
        hessian = sparse.block_diag(
            [
                self.curvature[np.ix_(free, free)],
                2 * h,
                sparse.csr_array((len(present) - sizes[1],) * 2),
            ]
        )
        cost = np.concatenate([-self.value[free], -m, room, 0 * nu, np.full(2 * len(m), penalty)])

        pairs = [("limit", int(k)) for k in self.limits] + [
            ("option", int(k)) for k in self.options
        ]
        slacks = np.vstack([use[:, free] @ x + use @ y, -y[self.options]]), np.append(room, 0 * nu)
        prices = np.vstack([shadow, margin])
        traders = (
            h @ y + use.T @ shadow - eye[:, self.options] @ margin + np.hstack([eye, -eye]) @ miss
        )
        rows = np.vstack([traders, slacks[0], -prices, -x, x, -miss])
        bounds = np.concatenate(
            [m, slacks[1], np.zeros(len(prices) + len(x)), self.upper[free], np.zeros(len(miss))]
        )
        is_equation = np.arange(len(rows)) < len(m)
        for k, pair in enumerate(pairs):
            if pair in choices:
                is_equation[len(m) + k + len(pairs) * (not choices[pair])] = True
        found = _solve(
            hessian, cost + hessian @ present, rows, bounds - rows @ present, is_equation
        )
        if str(found.status) == "PrimalInfeasible" and choices:
            return _Relaxed(-np.inf, self.holdings, {}), None, None
        if str(found.status) not in _SOLVED:
            return None, None, None
        point, holdings = present + found.x, np.zeros(len(m))
        holdings[free] = np.clip(x @ point, 0, self.upper[free])
        gaps = dict(zip(pairs, (slacks[1] - slacks[0] @ point) * (prices @ point), strict=True))
        # The objective at the present point is less its utility, plus what complementarity lacks.
        lacking = present @ (cost + hessian @ present / 2) + self.utility(self.holdings, now.price)
        bound = -min(found.obj_val, found.obj_val_dual) - lacking
        total = holdings + self.rivals + y @ point
        return _Relaxed(bound, holdings, gaps), total, self.rivals - found.z[: len(m)]

    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        use, limit_mw = self.all_limits.rows(self.limits)
        return use, limit_mw / self.market.mw_unit + EASE

    def _take_in(self, holdings: Holdings) -> bool:
        unit = float(self.market.mw_unit)
        new = self.all_limits.violated(holdings * unit, VIOLATED * unit, self.limits)[
            :MOST_TAKEN_IN
        ]
        self.limits = np.append(self.limits, new)
        return len(new) > 0


def _solve(
    hessian: Any, cost: np.ndarray, rows: np.ndarray, bounds: np.ndarray, is_equation: np.ndarray
) -> Any:
    """Minimise `x @ hessian @ x / 2 + cost @ x` with `rows @ x <= bounds`, some as equations."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
    cones = [
        (clarabel.ZeroConeT if equal else clarabel.NonnegativeConeT)(len(list(run)))
        for equal, run in itertools.groupby(is_equation)
    ]
    upper = sparse.triu(sparse.csc_matrix(hessian), format="csc")
    return clarabel.DefaultSolver(
        upper, cost, sparse.csc_matrix(rows), bounds, cones, settings
    ).solve()
