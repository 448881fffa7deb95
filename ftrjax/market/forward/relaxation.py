"""A convex bound on what a player can gain in the forward auction.

With the rivals' holdings r fixed, the traders' holdings y, the shadow prices mu and the options'
multipliers nu obey

    H y - m + use.T @ mu - nu = 0        use @ (x + r + y) <= limit        y[options], mu, nu >= 0

and are complementary. By strong duality the player, who holds x, then pays the convex amount

    mu @ (limit - use @ r) - m @ y + y @ H @ y

Dropping complementarity leaves a convex QP whose optimum bounds its utility. For several profiles,
their QPs are joined by equations that give them one x. Everything is in the units of a
`ScaledMarket`.

Shapes: K rights, of which the player may hold F and O are options; W limits in the working set;
W + O complementary pairs; V variables.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from ftrjax.market.forward.limits import Holdings
from ftrjax.market.forward.player import Bundle, ConvexSolution, PlayerProblem, solve_convex

_PENALTY = 100  # on a miss of the traders' equation, as a multiple of the largest holdings


class Pair(NamedTuple):
    """A slack and its price, of which one must be 0."""

    kind: Literal["limit", "option"]
    which: int  # the limit's id, or the option's place among the rights
    profile: int  # its place in the bundle


Branching = dict[Pair, Literal["slack", "price"]]  # which member of some pairs is held at 0


class Relaxed(NamedTuple):
    """The optimum of the relaxation."""

    bound: float  # on the gain in utility; -inf if no point meets the branching
    holdings: Holdings
    gaps: dict[Pair, float]  # each pair's slack times its price


def relax(problem: PlayerProblem, branching: Branching) -> Relaxed | None:
    """`relax_jointly` for one profile."""
    return relax_jointly(Bundle.of_one(problem), branching)


def relax_jointly(bundle: Bundle, branching: Branching) -> Relaxed | None:
    """The bound under this branching, which holds for all the limits. None if the solver fails.

    A limit outside the working set matters if it is violated, or if its shadow price has a negative
    reduced cost. So rows and columns are both generated until there is neither.
    """
    while True:
        parts = [_Relaxation(problem, place) for place, problem in enumerate(bundle.problems)]
        programs = [part.program(branching) for part in parts]
        joint = solve_convex(**_joined(programs, bundle.weights, len(parts[0].free))._asdict())
        if joint.is_infeasible and branching:
            return Relaxed(bound=-np.inf, holdings=bundle.problems[0].present_holdings, gaps={})
        if not joint.is_solved:
            return None
        solutions = _split(joint, programs, bundle.weights)
        added = [part.add_missing(own) for part, own in zip(parts, solutions, strict=True)]
        if not any(added):
            break

    gaps: dict[Pair, float] = {}
    for part, own, weight in zip(parts, solutions, bundle.weights, strict=True):
        gaps.update(zip(part.pairs, weight * part.gaps(own), strict=True))
    duality_gap = bundle.weights @ [part.duality_gap() for part in parts]
    return Relaxed(
        bound=float(-joint.least_cost - duality_gap),
        holdings=parts[0].holdings(solutions[0]),
        gaps=gaps,
    )


class _Program(NamedTuple):
    """The arguments of `solve_convex`."""

    hessian: Any
    cost: Float[np.ndarray, " V"]
    rows: Any
    bounds: Float[np.ndarray, " rows"]
    is_equation: Bool[np.ndarray, " rows"]


def _joined(programs: list[_Program], weights: np.ndarray, shared: int) -> _Program:
    """The weighted sum of the programs, whose first `shared` variables must be alike."""
    if len(programs) == 1:
        return programs[0]
    firsts = sparse.block_diag([sparse.eye_array(shared, len(own.cost)) for own in programs], "csr")
    links = firsts[shared:] - firsts[:-shared]
    count = links.shape[0]
    weighted = list(zip(weights, programs, strict=True))
    rows = sparse.block_diag([sparse.coo_array(own.rows) for own in programs])
    return _Program(
        hessian=sparse.block_diag([weight * own.hessian for weight, own in weighted]),
        cost=np.concatenate([weight * own.cost for weight, own in weighted]),
        rows=sparse.vstack([rows, links]),
        bounds=np.concatenate([*(own.bounds for own in programs), np.zeros(count)]),
        is_equation=np.concatenate([*(own.is_equation for own in programs), np.ones(count, bool)]),
    )


def _split(
    joint: ConvexSolution, programs: list[_Program], weights: np.ndarray
) -> list[ConvexSolution]:
    """Each program's variables and multipliers."""
    xs = np.split(joint.x, np.cumsum([len(own.cost) for own in programs]))
    multipliers = np.split(joint.multiplier, np.cumsum([len(own.bounds) for own in programs]))
    return [
        joint._replace(x=xs[place], multiplier=multipliers[place] / weight)
        for place, weight in enumerate(weights)
    ]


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

    def __init__(self, problem: PlayerProblem, profile: int) -> None:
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
        self.pairs = [Pair("limit", int(limit_id), profile) for limit_id in problem.working_set]
        self.pairs += [Pair("option", int(right), profile) for right in problem.options]
        limit_rows = self.use[:, self.free] @ self.select.x + self.use @ self.select.y
        self.slack_rows = np.vstack([limit_rows, -self.select.y[problem.options]])
        self.slack_bounds = np.append(self.room, np.zeros(len(problem.options)))
        self.price_rows = np.vstack([self.select.mu, self.select.nu])

    def program(self, branching: Branching) -> _Program:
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
        return _Program(
            hessian=self.hessian,
            cost=self.cost + self.hessian @ self.present,
            rows=rows,
            bounds=bounds - rows @ self.present,
            is_equation=self._equations(branching, len(rows)),
        )

    def holdings(self, solution: ConvexSolution) -> Holdings:
        holdings = np.zeros(self.rights)
        holdings[self.free] = self.select.x @ (self.present + solution.x)
        return holdings.clip(self.problem.lower, self.problem.upper)

    def gaps(self, solution: ConvexSolution) -> Float[np.ndarray, " pairs"]:
        point = self.present + solution.x
        return (self.slack_bounds - self.slack_rows @ point) * (self.price_rows @ point)

    def duality_gap(self) -> float:
        """By which the objective at the present point misses minus its utility."""
        present_cost = self.present @ (self.cost + self.hessian @ self.present / 2)
        return present_cost + self.problem.present_utility

    def add_missing(self, solution: ConvexSolution) -> bool:
        """Add the limits that matter to the working set, and say whether there were any.

        With z the multipliers of the traders' equation, a shadow price's reduced cost is
        `limit - use @ (r - z)`. It is negative just where the holdings `r - z` violate the limit.
        """
        problem = self.problem
        traders = self.select.y @ (self.present + solution.x)
        added_column = problem.add_violated(problem.rivals - solution.multiplier[: self.rights])
        added_row = problem.add_violated(self.holdings(solution) + problem.rivals + traders)
        return added_column or added_row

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
