"""A secure DC dispatch from MATPOWER's tables by HiGHS, in code that shares nothing with ftrjax.

There are no outage distribution factors here. Each contingency's grid is factorised by itself, and
gives a row to the linear program wherever it overloads a line.
"""

from typing import NamedTuple

import highspy
import numpy as np
from pypower import idx_brch as br
from pypower import idx_bus, idx_gen
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from references.dispatch import _add_units, _Program, _widened

VIOLATED_MW = 1e-6
MOST_ROUNDS = 300


class Secure(NamedTuple):
    cost: float  # inf if no dispatch is secure
    lmp: np.ndarray | None = None
    overload: np.ndarray | None = None  # MW by line


class State:
    """The grid without some lines. Its flows are `factors(lines) @ injections + offset[lines]`."""

    def __init__(self, tables, out=()):
        lines = _widened(tables["branch"], 13)
        place = {number: k for k, number in enumerate(tables["bus"][:, idx_bus.BUS_I])}
        ends = np.array([[place[bus] for bus in line[:2]] for line in lines])
        self.is_in = lines[:, br.BR_STATUS] > 0
        self.is_in[list(out)] = False
        used = np.flatnonzero(self.is_in)
        signs = np.tile([1.0, -1.0], len(used)), (np.repeat(used, 2), ends[used].ravel())
        incidence = sparse.csr_array(signs, shape=(len(lines), len(place)))
        self.island_count, self.island = connected_components(incidence.T @ incidence)

        self.has_angle = np.ones(len(place), bool)
        self.has_angle[np.unique(self.island, return_index=True)[1]] = False
        tap = np.where(lines[:, br.TAP] == 0, 1, lines[:, br.TAP])
        susceptance = self.is_in / (lines[:, br.BR_X] * tap)
        reduced = incidence[:, self.has_angle]
        self.by_angle = sparse.csr_array(sparse.diags_array(susceptance) @ reduced)
        self.lu = splu(sparse.csc_array(reduced.T @ self.by_angle))
        self.mw_by_degree = np.radians(np.asarray(tables["baseMVA"]).item()) * susceptance
        shifted = -self.mw_by_degree * lines[:, br.SHIFT]
        self.offset = shifted - self.by_angle @ self.lu.solve(reduced.T @ shifted)

    def flows(self, injections):
        return self.by_angle @ self.lu.solve(injections[self.has_angle]) + self.offset

    def factors(self, weights):
        """The shift factors of a weighted sum of the lines' flows."""
        row = np.zeros(len(self.has_angle))
        row[self.has_angle] = self.lu.solve(weights @ self.by_angle)
        return row


def secure_states(tables, contingencies):
    """The intact grid, and that after each contingency which takes out a line and splits none."""
    intact = State(tables)
    after = (State(tables, out) for out in contingencies if intact.is_in[list(out)].any())
    return [intact, *(state for state in after if state.island_count == intact.island_count)]


def n_minus_1(tables):
    return [[line] for line in range(len(tables["branch"]))]


def line_limits(tables, intact):
    """The most MW forward and in reverse [2, L], in the intact grid and after an outage."""
    lines = _widened(tables["branch"], 13)
    rating = np.where(lines[:, br.RATE_A] > 0, lines[:, br.RATE_A], np.inf)
    after_outage = np.where(lines[:, br.RATE_C] > 0, lines[:, br.RATE_C], rating)
    angles = lines[:, [br.ANGMIN, br.ANGMAX]].T
    has_angles = angles.any(axis=0) & (np.abs(angles) < 360).any(axis=0) & intact.is_in
    low, high = np.sort(intact.mw_by_degree * (angles - lines[:, br.SHIFT]), axis=0)
    by_angle = np.where(has_angles, [high, -low], np.inf)
    return np.minimum(rating, by_angle), np.stack([after_outage, after_outage])


def highs_secure(tables, states, overload_price=None, interfaces=(), gap=1e-10):
    """The least cost and the LMPs. An interface is (weights on the lines, limit, reverse limit).

    Quadratic costs are closed in on by tangents, as in `references.dispatch`.
    """
    program = _Program()
    program.highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
    program.highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
    bus = tables["bus"]
    inflows = {number: {} for number in bus[:, idx_bus.BUS_I]}
    curves = _add_units(program, tables, inflows)
    is_running = tables["gen"][:, idx_gen.GEN_STATUS] > 0
    assert sum(map(len, inflows.values())) == is_running.sum()

    # A bus's injection is a column, so that its own row's dual is its LMP.
    injection = np.array([program.column() for _ in bus])
    balances = program.highs.getNumRow() + np.arange(len(bus))
    demands = bus[:, idx_bus.PD] + bus[:, idx_bus.GS]
    for outputs, column, demand in zip(inflows.values(), injection, demands, strict=True):
        program.row(outputs | {column: -1.0}, demand, demand)
    for island in range(states[0].island_count):
        program.row(dict.fromkeys(injection[states[0].island == island], 1.0), 0, 0)

    line_count = len(tables["branch"])
    monitored = np.vstack([np.eye(line_count), *(weights for weights, *_ in interfaces)])
    intact, after_outage = line_limits(tables, states[0])
    of_interfaces = np.reshape([limits for _, *limits in interfaces], (-1, 2)).T
    limits = np.stack([np.hstack([after_outage, of_interfaces + np.inf])] * len(states))
    limits[0] = np.hstack([intact, of_interfaces])
    most = 0 if overload_price is None else np.inf
    overload = np.array([program.column(0, most, overload_price or 0) for _ in limits[0].flat])
    overload = overload.reshape(2, -1)

    for _ in range(MOST_ROUNDS):
        program.highs.run()
        status = program.highs.getModelStatus()
        if status == highspy.HighsModelStatus.kInfeasible:
            return Secure(np.inf)
        assert status == highspy.HighsModelStatus.kOptimal, status
        solution = program.highs.getSolution()
        values = np.array(solution.col_value)
        bound = program.highs.getObjectiveValue()

        flows = np.array([state.flows(values[injection]) for state in states]) @ monitored.T
        excess = np.stack([flows, -flows], axis=1) - limits - values[overload]
        violated = np.argwhere(excess.max(axis=0) > VIOLATED_MW)
        for reverse, flow in violated:
            worst = excess[:, reverse, flow].argmax()
            weights = (1 - 2 * reverse) * monitored[flow]
            factors = states[worst].factors(weights)
            room = limits[worst, reverse, flow] - weights @ states[worst].offset
            terms = dict(zip(injection, factors, strict=True)) | {overload[reverse, flow]: -1.0}
            program.row(terms, -np.inf, room)

        gaps = [curve(values[output]) - values[cost] for curve, output, cost in curves]
        if not len(violated) and sum(gaps) <= gap * max(abs(bound), 1):
            lmp = np.array(solution.row_dual)[balances]
            return Secure(bound + sum(gaps), lmp, values[overload].sum(axis=0)[:line_count])
        for own_gap, (curve, output, cost) in zip(gaps, curves, strict=True):
            if own_gap > 0:
                program.tangent(curve, output, cost, values[output])
    raise RuntimeError("The rounds ran out.")


def lmp_error(tables, states, lmp, found, step_mw=0.05, **options):
    """How far `lmp` is from being valid prices, in $/MWh, given what HiGHS has `found`.

    Limits that bind as one leave a choice of prices. All valid ones are subgradients of the cost,
    so moving the loads along the difference must cost at least what `lmp` says.
    """
    difference = lmp - found.lmp
    if np.abs(difference).max() < 1e-6:
        return np.abs(difference).max()
    direction = difference / np.abs(difference).sum()
    bus = tables["bus"].copy()
    bus[:, idx_bus.PD] += step_mw * direction
    moved = highs_secure(tables | {"bus": bus}, states, **options)
    return max(lmp @ direction - (moved.cost - found.cost) / step_mw, 0.0)
