"""A convex bound on what a player can gain in the forward auction.

With the rivals' holdings r fixed, the traders' holdings y, the shadow prices mu and the options'
multipliers nu obey

    H y - m + use.T @ mu - nu = 0        use @ (x + r + y) <= limit        y[options], mu, nu >= 0

and are complementary. By strong duality the player, who holds x, then pays the convex amount

    mu @ (limit - use @ r) - m @ y + y @ H @ y

Dropping complementarity leaves a convex QP whose optimum bounds its utility. Everything is in the
units of a `ScaledMarket`.

Shapes: K rights, of which the player may hold F and O are options; W limits in the working set;
W + O complementary pairs; V variables.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from ftrjax.market.forward.limits import Holdings
from ftrjax.market.forward.player import ConvexSolution, PlayerProblem, solve_convex

_PENALTY = 100  # on a miss of the traders' equation, as a multiple of the largest holdings


class Pair(NamedTuple):
    """A slack and its price, of which one must be 0."""

    kind: Literal["limit", "option"]
    which: int  # the limit's id, or the option's place among the rights


Branching = dict[Pair, Literal["slack", "price"]]  # which member of some pairs is held at 0


class Relaxed(NamedTuple):
    """The optimum of the relaxation."""

    bound: float  # on the gain in utility; -inf if no point meets the branching
    holdings: Holdings
    gaps: dict[Pair, float]  # each pair's slack times its price


def relax(problem: PlayerProblem, branching: Branching) -> Relaxed | None:
    """The bound under this branching, which holds for all the limits. None if the solver fails.

    A limit outside the working set matters if it is violated, or if its shadow price has a negative
    reduced cost. So rows and columns are both generated until there is neither.
    """
    while True:
        program = _Relaxation(problem)
        solution = program.solve(branching)
        if solution.is_infeasible and branching:
            return Relaxed(bound=-np.inf, holdings=problem.present_holdings, gaps={})
        if not solution.is_solved:
            return None
        relaxed = program.optimum(solution)
        added_column = problem.add_violated(program.pricing_point(solution))
        added_row = problem.add_violated(
            relaxed.holdings + problem.rivals + program.traders(solution)
        )
        if not (added_column or added_row):
            return relaxed


class _Selectors(NamedTuple):
    """Rows of the identity matrix, each block of which picks its variables out of all V."""

    x: Float[np.ndarray, "F V"]
    y: Float[np.ndarray, "K V"]
    mu: Float[np.ndarray, "W V"]
    nu: Float[np.ndarray, "O V"]
    miss: Float[np.ndarray, "2*K V"]  # by which the traders' equation is missed, each way


class _Relaxation:
    """The convex QP on the present working set.

    It is solved for the change from the present point, so that its objective is a loss of utility
    and no large terms cancel. The traders' equation may be missed at a high cost, which can only
    raise the bound. So no branching is infeasible merely for want of a limit yet to be added.
    """

    def __init__(self, problem: PlayerProblem) -> None:
        self.problem = problem
        self.rights = len(problem.value)
        self.free = np.flatnonzero(problem.upper > problem.lower)  # what the player may trade
        self.use, limit = problem.working_rows()
        self.room = limit - self.use @ problem.rivals

        blocks = self._present_blocks()
        self.present = np.concatenate(blocks)
        ends = np.cumsum([len(block) for block in blocks])
        self.select = _Selectors._make(np.split(np.eye(len(self.present)), ends[:-1]))
        self.hessian, self.cost = self._objective()

        # Each pair's slack is `slack_bounds - slack_rows @ point`, and its price
        # `price_rows @ point`.
        self.pairs = [Pair("limit", int(limit_id)) for limit_id in problem.working_set]
        self.pairs += [Pair("option", int(right)) for right in problem.options]
        limit_rows = self.use[:, self.free] @ self.select.x + self.use @ self.select.y
        self.slack_rows = np.vstack([limit_rows, -self.select.y[problem.options]])
        self.slack_bounds = np.append(self.room, np.zeros(len(problem.options)))
        self.price_rows = np.vstack([self.select.mu, self.select.nu])

    def solve(self, branching: Branching) -> ConvexSolution:
        select = self.select
        constraints = [
            (self._traders_rows(), self.problem.market.trader_value),
            (self.slack_rows, self.slack_bounds),
            (-self.price_rows, np.zeros(len(self.pairs))),
            (-select.x, -self.problem.lower[self.free]),
            (select.x, self.problem.upper[self.free]),
            (-select.miss, np.zeros(len(select.miss))),
        ]
        rows = np.vstack([block for block, _ in constraints])
        bounds = np.concatenate([bound for _, bound in constraints])
        return solve_convex(
            hessian=self.hessian,
            cost=self.cost + self.hessian @ self.present,
            rows=rows,
            bounds=bounds - rows @ self.present,
            is_equation=self._equations(branching, len(rows)),
        )

    def optimum(self, solution: ConvexSolution) -> Relaxed:
        point = self.present + solution.x
        holdings = np.zeros(self.rights)
        holdings[self.free] = self.select.x @ point
        holdings = holdings.clip(self.problem.lower, self.problem.upper)
        slack = self.slack_bounds - self.slack_rows @ point
        gaps = slack * (self.price_rows @ point)

        # The objective at the present point is minus its utility, but for any duality gap there.
        present_cost = self.present @ (self.cost + self.hessian @ self.present / 2)
        duality_gap = present_cost + self.problem.present_utility
        return Relaxed(
            bound=-solution.least_cost - duality_gap,
            holdings=holdings,
            gaps=dict(zip(self.pairs, gaps, strict=True)),
        )

    def traders(self, solution: ConvexSolution) -> Holdings:
        return self.select.y @ (self.present + solution.x)

    def pricing_point(self, solution: ConvexSolution) -> Holdings:
        """Holdings that violate just those limits whose shadow price has a negative reduced cost.

        With z the multipliers of the traders' equation, that cost is `limit - use @ (r - z)`.
        """
        return self.problem.rivals - solution.multiplier[: self.rights]

    def _present_blocks(self) -> list[np.ndarray]:
        """The variables at the present outcome, in the order of `_Selectors`."""
        problem = self.problem
        market = problem.market
        fringe = problem.present_fringe
        added_limits = len(problem.working_set) - len(fringe.limits)
        traders_loss = market.trader_curvature @ fringe.traders - market.trader_value + fringe.price
        return [
            problem.present_holdings[self.free],
            fringe.traders,
            np.pad(fringe.shadow_price, (0, added_limits)),
            np.maximum(traders_loss, 0)[problem.options],
            np.zeros(2 * self.rights),
        ]

    def _objective(self) -> tuple[sparse.sparray, Float[np.ndarray, " V"]]:
        """The Hessian and the linear cost of the payment less the holdings' worth."""
        problem = self.problem
        market = problem.market
        holdings = len(self.free) + self.rights  # x and y come first; the rest enter linearly
        others = len(self.present) - holdings
        hessian = sparse.block_diag(
            [
                problem.curvature[np.ix_(self.free, self.free)],
                2 * market.trader_curvature,
                sparse.csr_array((others, others)),
            ]
        )
        largest = np.abs(self.present[:holdings]).max() + np.abs(problem.rivals).max()
        penalty = _PENALTY * (1 + largest)
        cost = [
            -problem.value[self.free],
            -market.trader_value,
            self.room,
            np.zeros(len(problem.options)),
            np.full(2 * self.rights, penalty),
        ]
        return hessian, np.concatenate(cost)

    def _traders_rows(self) -> Float[np.ndarray, "K V"]:
        """The left side of `H y + use.T @ mu - nu + miss = m`."""
        select = self.select
        identity = np.eye(self.rights)
        return (
            self.problem.market.trader_curvature @ select.y
            + self.use.T @ select.mu
            - identity[:, self.problem.options] @ select.nu
            + np.hstack([identity, -identity]) @ select.miss
        )

    def _equations(self, branching: Branching, rows: int) -> Bool[np.ndarray, " rows"]:
        """Which rows hold with equality: the traders' own, and those that the branching fixes."""
        is_equation = np.arange(rows) < self.rights
        first_row = {"slack": self.rights, "price": self.rights + len(self.pairs)}
        for place, pair in enumerate(self.pairs):
            if pair in branching:
                is_equation[first_row[branching[pair]] + place] = True
        return is_equation
