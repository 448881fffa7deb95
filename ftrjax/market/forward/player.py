"""One player's problem in the forward auction, with its rivals' holdings fixed. It is on the host.

The player picks holdings x, and the traders and the operator respond by the convex QP

    minimise  y @ H @ y / 2 - m @ y,  subject to  use @ (x + rivals + y) <= limit,  y[options] >= 0

whose multipliers give the prices. Everything is in the units of a `ScaledMarket`.

Shapes: N players, K rights, and the W limits in the working set.
"""

import itertools
from typing import Any, NamedTuple

import clarabel
import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from ftrjax.grid.limits import LimitIds
from ftrjax.market.forward.limits import Holdings, Limits
from ftrjax.market.forward.market import EASE, ScaledMarket

ROUNDING = 1e-7  # a limit's excess, or a reduced cost, under this counts as none
MOST_ADDED = 8  # limits at a time, which keeps the programs small

_ACCURACY = 1e-10  # that Clarabel aims for
_LEAST_ACCURACY = 1e-7  # at which it calls a program almost solved


class FringeOutcome(NamedTuple):
    """What the traders and the operator make of the players' holdings."""

    traders: Holdings
    price: Float[np.ndarray, " K"]
    limits: LimitIds
    shadow_price: Float[np.ndarray, " W"]  # of those limits


class ConvexSolution(NamedTuple):
    """The result of `solve_convex`."""

    is_solved: bool
    is_infeasible: bool  # whether that is proved
    x: Float[np.ndarray, " variables"]
    multiplier: Float[np.ndarray, " rows"]
    least_cost: float  # the lower of the primal and the dual objective


class PlayerProblem:
    """A player's terms, the present outcome, and a working set of limits that grows as needed.

    The `market` is in NumPy. Its own limits go unused, since `limits` knows them all.
    """

    def __init__(
        self,
        market: ScaledMarket,
        limits: Limits,
        holdings: Float[np.ndarray, "N K"],
        fringe: FringeOutcome,
        player: int,
    ) -> None:
        self.market: Any = market  # type checkers cannot tell that its arrays are NumPy's
        self.value = np.asarray(market.value[player])
        self.curvature = np.asarray(market.curvature[player])
        self.lower = np.asarray(market.lower[player])
        self.upper = np.asarray(market.upper[player])
        self.options = np.flatnonzero(market.is_option)

        self.present_holdings = holdings[player]
        self.present_fringe = fringe
        self.present_utility = self.utility(self.present_holdings, fringe.price)
        self.rivals = holdings.sum(axis=0) - holdings[player]

        self.limits = limits
        self.working_set = fringe.limits

    def utility(self, holdings: Holdings, price: Float[np.ndarray, " K"]) -> float:
        return float((self.value - price - self.curvature @ holdings / 2) @ holdings)

    def working_rows(self) -> tuple[Float[np.ndarray, "W K"], Float[np.ndarray, " W"]]:
        """The use and the limits of the working set."""
        use, limit_mw = self.limits.rows(self.working_set)
        return use, limit_mw / self.market.mw_unit + EASE

    def add_violated(self, total: Holdings) -> bool:
        """Add limits that `total` violates to the working set, and say whether there were any."""
        mw_unit = float(self.market.mw_unit)
        violated = self.limits.violated(total * mw_unit, ROUNDING * mw_unit, self.working_set)
        self.working_set = np.append(self.working_set, violated[:MOST_ADDED])
        return len(violated) > 0

    def clear(self, holdings: Holdings) -> FringeOutcome | None:
        """The fringe's response to these holdings, over all limits. None if the solver fails."""
        players_total = holdings + self.rivals
        sign_rows = -np.eye(len(holdings))[self.options]
        while True:
            use, limit = self.working_rows()
            bounds = np.append(limit - use @ players_total, np.zeros(len(sign_rows)))
            solution = solve_convex(
                hessian=self.market.trader_curvature,
                cost=-self.market.trader_value,
                rows=np.vstack([use, sign_rows]),
                bounds=bounds,
                is_equation=np.zeros(len(bounds), bool),
            )
            if not solution.is_solved:
                return None
            if not self.add_violated(players_total + solution.x):
                break
        shadow_price = solution.multiplier[: len(limit)]
        return FringeOutcome(
            traders=solution.x,
            price=shadow_price @ use,
            limits=self.working_set,
            shadow_price=shadow_price,
        )


class Bundle(NamedTuple):
    """One player's problems in several profiles, in all of which it must hold the same."""

    problems: list[PlayerProblem]
    weights: Float[np.ndarray, " profiles"]  # these add up to 1

    @classmethod
    def of_one(cls, problem: PlayerProblem) -> "Bundle":
        return cls(problems=[problem], weights=np.ones(1))

    def present(self) -> "Response":
        return Response(
            gain=0.0,
            gains=np.zeros(len(self.problems)),
            holdings=self.problems[0].present_holdings,
            fringes=[problem.present_fringe for problem in self.problems],
        )

    def better_of(self, best: "Response", candidate: Holdings) -> "Response":
        """Clear each profile with the `candidate`, and keep it if it beats `best`."""
        holdings = candidate.clip(self.problems[0].lower, self.problems[0].upper)
        gains = np.zeros(len(self.problems))
        fringes = []
        for place, problem in enumerate(self.problems):
            fringe = problem.clear(holdings)
            if fringe is None:
                return best
            gains[place] = problem.utility(holdings, fringe.price) - problem.present_utility
            fringes.append(fringe)
        gain = float(self.weights @ gains)
        if gain > best.gain:
            return Response(gain=gain, gains=gains, holdings=holdings, fringes=fringes)
        return best


class Response(NamedTuple):
    """Holdings that were tried in the real auction. Gains are over the present utility."""

    gain: float  # the mean of the `gains`
    gains: Float[np.ndarray, " profiles"]
    holdings: Holdings
    fringes: list[FringeOutcome]  # the response to them in each profile


def solve_convex(
    hessian: Any,
    cost: Float[np.ndarray, " variables"],
    rows: Any,
    bounds: Float[np.ndarray, " rows"],
    is_equation: Bool[np.ndarray, " rows"],
) -> ConvexSolution:
    """Minimise `x @ hessian @ x / 2 + cost @ x` with `rows @ x <= bounds`, some as equations.

    It uses Clarabel's interior-point method. The two matrices may be dense or sparse.
    """
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for tolerance in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        setattr(settings, tolerance, _ACCURACY)
        setattr(settings, f"reduced_{tolerance}", _LEAST_ACCURACY)

    # Clarabel takes a cone for each run of rows of one kind.
    cones = []
    for are_equations, run in itertools.groupby(is_equation):
        cone = clarabel.ZeroConeT if are_equations else clarabel.NonnegativeConeT
        cones.append(cone(len(list(run))))

    upper_triangle = sparse.triu(sparse.csc_matrix(hessian), format="csc")
    matrix = sparse.csc_matrix(rows)
    found = clarabel.DefaultSolver(upper_triangle, cost, matrix, bounds, cones, settings).solve()
    return ConvexSolution(
        is_solved=str(found.status) in ("Solved", "AlmostSolved"),
        is_infeasible=str(found.status) == "PrimalInfeasible",
        x=np.array(found.x),
        multiplier=np.array(found.z),
        least_cost=min(found.obj_val, found.obj_val_dual),
    )
