"""DAQP and HiGHS on the secure dispatch with soft limits, by row generation and from warm starts.

A peer keeps its model, its rows and its active set from one dispatch to the next. After each solve
it checks all the limits in NumPy, where a bound spares the lines that no outage can overload.
"""

import time
from typing import NamedTuple

import daqp
import highspy
import numpy as np

from ftrjax.scenarios.dispatch_limits import limits_of_dispatch

RIDGE = 1e-6  # DAQP needs positive curvature; see `peers.warm_daqp`
INFINITE = 1e30
VIOLATED_MW = 1e-5
MOST_ADDED = 16  # rows in a round


class Timed(NamedTuple):
    """Processor time for each dispatch, and the costs of those that were reached."""

    seconds: float
    solver_seconds: float  # the part that is spent in the solver
    costs: np.ndarray


class Peer:
    """Variables are the segments and then the overloads. Rows are the balances and then limits."""

    def __init__(self, inputs):
        self.grid = grid = inputs.grid
        flows = limits_of_dispatch(inputs).flows
        assert flows.states.lines_out.max() == 1
        self.tripped = flows.states.tripped
        self.lodf = flows.lodf_rows(np.arange(len(grid.rating)))
        self.usual_mw = np.minimum(grid.rating, grid.rating[np.isfinite(grid.rating)].max())
        impact = np.abs(self.lodf) * self.usual_mw[self.tripped]
        impact[self.tripped, np.arange(len(self.tripped))] = 0
        self.reach = impact.max(axis=1)
        self.intact = np.stack([grid.flow_max, -grid.flow_min])

        self.buses = grid.unit_bus[grid.segment_unit]
        self.by_segment = np.ascontiguousarray(grid.shift_factors[:, self.buses])
        self.factors = np.array(grid.islands)  # of the rows, by bus
        self.room = np.zeros(len(grid.islands))
        self.overload_of_row = []
        self.overloaded = []  # the directed line of each overload
        self.build()

    def run(self, loads, most_seconds):
        """Dispatch the `loads` in order, until the time is up."""
        began = time.process_time()
        self.solver_seconds = 0.0
        demands = loads + self.grid.shunt
        load_flows = self.grid.flow_offset - demands @ self.grid.shift_factors.T
        ahead = (time.process_time() - began) / len(loads)

        began = time.process_time()
        costs = []
        for demand, load_flow in zip(demands, load_flows, strict=True):
            costs.append(self.dispatch(demand, load_flow))
            if len(costs) % 4 == 0 and time.process_time() - began > most_seconds:
                break
        seconds = ahead + (time.process_time() - began) / len(costs)
        return Timed(seconds, self.solver_seconds / len(costs), np.array(costs))

    def dispatch(self, demand, load_flow):
        grid = self.grid
        while True:
            bounds = self.room + self.factors @ demand
            began = time.thread_time()
            x = self.solve(bounds)
            self.solver_seconds += time.thread_time() - began
            if x is None:
                return np.nan
            output = x[: len(self.buses)]
            overloads = x[len(self.buses) :]
            if not self.add_violated(self.by_segment @ output + load_flow, overloads):
                running = output @ (grid.linear_cost + grid.quadratic_cost * output)
                return grid.fixed_cost + running + grid.overload_price * overloads.sum()

    def add_violated(self, flow, overloads):
        """Add each violated line's worst limit, and tell whether there was any."""
        allowed = np.full(self.intact.size, VIOLATED_MW)
        allowed[self.overloaded] += overloads
        unpaid = np.stack([flow, -flow]) - allowed.reshape(2, -1)
        excess = unpaid - self.intact

        size = np.abs(flow)
        loading = (size / self.usual_mw).max()
        doubtful = np.flatnonzero(size + loading * self.reach > self.grid.outage_rating)
        moved = self.lodf[doubtful]
        moved *= flow[self.tripped]
        most_moved = np.stack([moved.max(axis=1), -moved.min(axis=1)])
        after = unpaid[:, doubtful] + most_moved - self.grid.outage_rating[doubtful]
        if excess.max() <= 0 and after.max(initial=0) <= 0:
            return False

        worst = excess.copy()
        worst[:, doubtful] = np.maximum(excess[:, doubtful], after)
        for directed in np.argsort(-worst, axis=None)[: min(MOST_ADDED, np.sum(worst > 0))]:
            self.add_limit(directed, flow, is_intact=worst.flat[directed] == excess.flat[directed])
        self.build()
        return True

    def add_limit(self, directed, flow, is_intact):
        grid = self.grid
        reverse, line = divmod(directed, len(flow))
        weights = np.zeros(len(flow))
        weights[line] = 1 - 2 * reverse
        rating = self.intact[reverse, line]
        if not is_intact:
            outage = np.argmax(weights[line] * self.lodf[line] * flow[self.tripped])
            weights[self.tripped[outage]] += weights[line] * self.lodf[line, outage]
            rating = grid.outage_rating[line]
        used = np.flatnonzero(weights)
        self.factors = np.vstack([self.factors, weights[used] @ grid.shift_factors[used]])
        self.room = np.append(self.room, rating - weights @ grid.flow_offset)
        if directed not in self.overloaded:
            self.overloaded.append(directed)
        self.overload_of_row.append(self.overloaded.index(directed))

    def columns(self):
        """The curvature, cost and bounds of the variables, and the matrix."""
        grid = self.grid
        count = len(self.overloaded)
        pays = np.zeros((len(self.room), count))
        pays[len(grid.islands) + np.arange(len(self.overload_of_row)), self.overload_of_row] = 1
        return (
            np.append(2 * grid.quadratic_cost, np.zeros(count)),
            np.append(grid.linear_cost, np.full(count, grid.overload_price)),
            np.append(grid.segment_min, np.zeros(count)),
            np.append(grid.segment_max, np.full(count, INFINITE)),
            np.hstack([self.factors[:, self.buses], -pays]),
        )


class Daqp(Peer):
    def build(self):
        curvature, cost, lower, upper, matrix = self.columns()
        self.variables = len(cost)
        self.lower = np.append(lower, np.full(len(matrix), -INFINITE))
        self.upper = np.append(upper, self.room + self.factors @ self.grid.load)
        self.balances = slice(len(cost), len(cost) + len(self.grid.islands))
        self.lower[self.balances] = self.upper[self.balances]
        sense = np.zeros(len(self.upper), np.int32)
        sense[self.balances] = 5  # equality
        self.model = daqp.Model()
        hessian = np.diag(np.maximum(curvature, RIDGE))
        self.model.setup(hessian, cost, np.ascontiguousarray(matrix), self.upper, self.lower, sense)

    def solve(self, bounds):
        self.upper[self.variables :] = bounds
        self.lower[self.balances] = self.upper[self.balances]
        self.model.update(bupper=self.upper, blower=self.lower)
        x, _, flag, _ = self.model.solve()
        return x if flag > 0 else None


class Highs(Peer):
    """Rows and columns are added to one model, which so keeps its basis."""

    highs = None

    def build(self):
        if self.highs is None:
            self.highs = highspy.Highs()
            self.highs.silent()
            self.highs.setOptionValue("threads", 1)
        highs = self.highs
        curvature, cost, lower, upper, matrix = self.columns()
        for column in range(highs.getNumCol(), len(cost)):
            highs.addCol(cost[column], lower[column], upper[column], 0, [], [])
        for row in matrix[highs.getNumRow() :]:
            highs.addRow(0, 0, np.count_nonzero(row), np.flatnonzero(row), row[row != 0])
        if curvature.any():
            count = len(cost)
            highs.passHessian(count, count, 1, np.arange(count + 1), np.arange(count), curvature)
        self.rows = np.arange(len(matrix), dtype=np.int32)
        self.is_balance = self.rows < len(self.grid.islands)

    def solve(self, bounds):
        highs = self.highs
        highs.changeRowsBounds(
            len(bounds), self.rows, np.where(self.is_balance, bounds, -INFINITE), bounds
        )
        highs.setOptionValue("time_limit", highs.getRunTime() + 5)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        return np.array(highs.getSolution().col_value)
