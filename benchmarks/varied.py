"""Scenarios in which loads, availability, costs and lines all vary, beside warm DAQP and HiGHS.

    python -m benchmarks varied

The peers get each scenario's problem ready made, and begin at the last one's active set or basis.
"""

import time

import daqp
import highspy
import jax
import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.common import first_scenarios, isolated, run_in_memory, timed
from ftrjax.grid.dispatch import pose
from ftrjax.io.studies import read_study
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import ScenarioSource

# The case, the chance that each line is out, and the scenarios for us and for the peers.
RUNS = (
    ("case39_epri", 0.005, 40_000, 1000),
    ("case118_ieee__api", 0.002, 8000, 500),
    ("case500_goc", 0.001, 2000, 64),
)
DRAWS = {"seed": 11, "cost_sigma": 0.15, "unit_outage_rate": 0.02}
REPEATS = 3


def measure():
    return pd.DataFrame([isolated(_compare, *run) for run in RUNS])


def _compare(case, line_rate, count, peer_count):
    draws = DRAWS | {"count": count, "line_outage_rate": line_rate}
    inputs = read_study({"case": f"pglib:{case}", "scenarios": draws})
    model = build_model(inputs, with_paths=False)

    def dispatch(inputs, tables=()):
        return run_in_memory(inputs, model, tables, last_stage="dispatch")

    ours = dispatch(first_scenarios(inputs, peer_count), ("scenarios",)).scenarios.cost.to_numpy()
    problems, cost = _problems(model.study, ScenarioSource.of(inputs).rows(0, peer_count))
    dispatch(first_scenarios(inputs, 1))
    turns = []
    for _ in range(REPEATS):
        seconds, results = timed(dispatch, inputs)
        by_daqp, by_highs = _daqp(problems), _highs(problems)
        turns.append((seconds / count, by_daqp[0] / peer_count, by_highs[0] / peer_count))
    each, statuses, theirs = np.min(turns, axis=0), results.run["summary"]["scenarios"], by_highs[1]
    return {
        "grid": case,
        "scenarios": count,
        "infeasible": statuses["infeasible"],
        "not converged": statuses["not_converged"],
        "ftrjax, µs": 1e6 * each[0],
        "DAQP, µs": 1e6 * each[1],
        "HiGHS, µs": 1e6 * each[2],
        "times as fast as the faster": each[1:].min() / each[0],
        "worst relative gap to HiGHS's cost": np.nanmax(np.abs(cost(theirs) / ours - 1)),
        "statuses unlike DAQP's": int(np.sum(np.isnan(cost(by_daqp[1])) != np.isnan(ours))),
    }


def _problems(study, rows):
    """Each scenario's scaled QP, and the function from their solutions to costs in $/h."""
    posed = pose(study.grid, study.atlas, jax.device_put(rows), "cached", study.sizes)
    own = jax.vmap(lambda s, shift: posed.parametric.problem_of(s).shifted(shift).qp)
    stacked = jax.device_get(own(np.arange(len(posed.shifts)), posed.shifts))
    offers, unit = jax.device_get((posed.supply, posed.parametric.problem.x_unit))

    def cost(x):
        x = x * unit
        return offers.fixed_cost + np.sum(x * (offers.linear_cost + x * offers.quadratic_cost), 1)

    return [type(stacked)(*map(np.array, fields)) for fields in zip(*stacked, strict=True)], cost


def _daqp(problems):
    """The seconds and the solutions. One workspace, with the last solution's limits as active."""
    terms = []
    for qp in problems:
        upper = np.r_[qp.upper, qp.row_upper].clip(-1e30, 1e30)
        lower = np.r_[qp.lower, qp.row_lower].clip(-1e30, 1e30)
        curvature = np.diag(np.maximum(qp.curvature, peers.RIDGE))
        terms.append((curvature, qp.cost, qp.matrix, upper, lower))
    is_equal = [np.abs(upper - lower) < 1e-12 for *_, upper, lower in terms]
    model, x = daqp.Model(), np.full((len(problems), len(problems[0].cost)), np.nan)
    model.setup(*terms[0], np.zeros(len(is_equal[0]), np.int32))
    active, seconds = np.zeros(len(is_equal[0]), np.int32), 0.0
    for k, each in enumerate(terms):
        sense = np.where(is_equal[k], 5, active * (each[3] < 1e30)).astype(np.int32)
        began = time.perf_counter()
        model.update(*each, sense)
        solution, _, flag, info = model.solve()
        seconds += time.perf_counter() - began
        if flag > 0:
            x[k], active = solution, (info["lam"] > 0) + 3 * (info["lam"] < 0)
    return seconds, x


def _highs(problems):
    """Likewise. Only the solves are timed, and not the building of each model."""
    x, basis, seconds = np.full((len(problems), len(problems[0].cost)), np.nan), None, 0.0
    for k, qp in enumerate(problems):
        highs = peers.highs_model(qp, qp.row_lower, qp.row_upper)
        if basis is not None:
            highs.setBasis(basis)
        seconds += timed(highs.run)[0]
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            x[k], basis = highs.getSolution().col_value, highs.getBasis()
    return seconds, x
