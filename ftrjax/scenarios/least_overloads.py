"""The limits to blame when the units could serve a load but the grid cannot carry it.

They are those that a dispatch with the least overload still passes. That is the elastic form of the
dispatch's linear program, which is solved by row generation on the host:

    minimise    sum(overload)       over output, and an overload >= 0 of each line in each direction
    subject to  each island's output = its demand
                directed flow in a state - its overload <= its limit
"""

import dataclasses
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ftrjax.grid.limits import LimitIds, Limits, generate_rows
from ftrjax.grid.limits.screening import Bound
from ftrjax.grid.types import Grid

TOLERANCE_MW = 1e-6
SOLVER_SECONDS = 20  # after which an explanation does without the names of the lines
MOST_ADDED = 100  # limits in a round


class Overload(NamedTuple):
    """A line or an interface, in the state in which it passes its limit most."""

    flow: int  # a line's index, or the count of lines plus an interface's
    state: int
    excess_mw: float
    limit_mw: float  # in the direction of the flow


class _Solution(NamedTuple):
    flows: np.ndarray  # [M] MW in the intact grid
    overload: np.ndarray  # [2 M] MW, forward and then in reverse


def least_overloads(grid: Grid, limits: Limits, load: np.ndarray) -> list[Overload] | None:
    """The overloads, the worst first, or None if the program was not solved.

    `limits` are those on the injections at the buses of this `grid`.
    """
    program = _ElasticProgram(grid, limits, load)
    solution, ids = generate_rows(program.solve, program.violated, np.zeros(0, int))
    if solution is None:
        return None
    excess = program.excess(solution, ids)
    overloaded = np.flatnonzero(excess > TOLERANCE_MW)
    # Where states repeat each other, the first of them is named.
    worst_first = overloaded[np.lexsort([ids[overloaded], -excess[overloaded].round(6)])]
    named = limits.one_for_each_flow(ids[worst_first])
    at = limits.locate(named)
    columns = at.flow, at.state, program.excess(solution, named), program.limits.ratings(named)
    return [Overload(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


class _ElasticProgram:
    def __init__(self, grid: Grid, limits: Limits, load: np.ndarray) -> None:
        self.grid = grid
        self.buses = np.asarray(grid.unit_bus[grid.segment_unit])
        self.demand = np.asarray(load + grid.shunt)
        self.deadline = time.monotonic() + SOLVER_SECONDS

        # Unlike an auction, a dispatch has angle limits and the flows of phase shifters.
        intact_rating = limits.flows.intact_rating.copy()
        intact_rating[:, : len(grid.rating)] = grid.flow_max, -grid.flow_min
        flows = dataclasses.replace(limits.flows, intact_rating=intact_rating)
        self.limits = Limits(flows, limits.products)
        self.offset = flows.monitored @ grid.flow_offset

    def solve(self, ids: LimitIds) -> _Solution | None:
        from scipy.optimize import (  # slow to import, and seldom needed
            Bounds,
            LinearConstraint,
            milp,
        )

        grid = self.grid
        overloaded, variable = np.unique(ids // len(self.limits.states), return_inverse=True)
        pays = sparse.eye_array(len(overloaded), format="csr")[variable]
        factors = sparse.csr_array(self.limits.shift_factors(ids)[:, self.buses])
        room = -self.excess(self._solution(np.zeros(len(self.buses))), ids)
        demand = grid.islands @ self.demand
        constraints = LinearConstraint(
            sparse.block_array([[grid.islands[:, self.buses], None], [factors, -pays]]),
            lb=np.append(demand, np.full(len(ids), -np.inf)),
            ub=np.append(demand, room),
        )
        bounds = Bounds(
            lb=np.append(grid.segment_min, np.zeros(len(overloaded))),
            ub=np.append(grid.segment_max, np.full(len(overloaded), np.inf)),
        )
        cost = np.append(np.zeros(len(self.buses)), np.ones(len(overloaded)))
        options = {"time_limit": max(self.deadline - time.monotonic(), 1e-3)}
        result = milp(cost, constraints=constraints, bounds=bounds, options=options)
        if not result.success:
            return None
        solution = self._solution(result.x[: len(self.buses)])
        solution.overload[overloaded] = result.x[len(self.buses) :]
        return solution

    def violated(self, solution: _Solution, known: LimitIds) -> LimitIds:
        """The worst new limit of each flow that passes it by more than its overload."""
        flows = self.limits.flows
        no_options = np.zeros(len(flows))
        bound = Bound(
            flows=flows,
            linear=solution.flows,
            absolute=no_options,
            gross=no_options,
            capacity=1.0,
            under=-TOLERANCE_MW,
        )
        for likeliest in (True, False):  # the quick search first, which may miss some
            ids = np.setdiff1d(bound.in_doubt(np.ones(len(flows), bool), likeliest), known)
            unpaid = self.excess(solution, ids) - solution.overload[ids // len(flows.states)]
            worst_first = np.argsort(-unpaid.round(6), kind="stable")
            violated = ids[worst_first[unpaid[worst_first] > TOLERANCE_MW]]
            if len(violated):
                break
        return self.limits.one_for_each_flow(violated)[:MOST_ADDED]

    def excess(self, solution: _Solution, ids: LimitIds) -> np.ndarray:
        """The MW by which these limits are passed."""
        at = self.limits.locate(ids)
        combinations = self.limits.flows.combinations(at.direction, at.flow, at.state)
        return combinations @ solution.flows - self.limits.ratings(ids)

    def _solution(self, output: np.ndarray) -> _Solution:
        injections = np.bincount(self.buses, output, len(self.demand)) - self.demand
        flows = self.limits.flows.of_injections(np.append(injections, 0.0)) + self.offset
        return _Solution(flows=flows, overload=np.zeros(2 * len(flows)))
