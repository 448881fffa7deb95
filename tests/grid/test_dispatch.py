"""The dispatch against PYPOWER and HiGHS, and its rules for ties."""

import copy
from pathlib import Path

import jax
import numpy as np
import pytest
from pypower.api import ppoption, rundcopf
from pypower.idx_brch import BR_X, F_BUS, PF, RATE_A, T_BUS
from pypower.idx_bus import BUS_I, LAM_P, PD
from pypower.idx_cost import COST
from pypower.idx_gen import GEN_BUS, PMIN

import ftrjax
from ftrjax import Status
from ftrjax._jax.compiled import compiled
from ftrjax.io.studies import read_study
from ftrjax.scenarios.build import build_model
from references.cases import read_tables
from references.dispatch import highs_cost

CASES = Path(__file__).parents[1] / "data" / "cases"
TIGHT = {f"PDIPM_{name}TOL": 1e-10 for name in ("GRAD", "COMP", "COST")}


def dispatch(source, factors=1.0):
    study = build_model(read_study(source), with_paths=False).study
    loads = np.asarray(study.grid.load) * factors
    return loads, compiled(ftrjax.run_dispatch)(study, loads)


def as_islands(cases):
    """One case with each of these as an island, so that one compiled dispatch serves them all."""
    parts = copy.deepcopy(cases)
    for island, tables in enumerate(parts):
        offset = 10_000 * island
        tables["bus"][:, BUS_I] += offset
        tables["gen"][:, GEN_BUS] += offset
        tables["branch"][:, [F_BUS, T_BUS]] += offset
    names = ("bus", "gen", "branch", "gencost")
    return parts[0] | {name: np.vstack([tables[name] for tables in parts]) for name in names}


def solved_by_pypower(tables, load):
    tables["bus"][:, PD] = load
    peer = rundcopf(tables, ppoption(VERBOSE=0, OUT_ALL=0, **TIGHT))
    assert peer["success"]
    return peer


@pytest.mark.parametrize(
    "names",
    [
        "5_pjm 14_ieee 30_ieee 57_ieee",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("39_epri", "118_ieee", "300_ieee")
        ),
    ],
)
def test_costs_and_prices_agree_with_pypower(names):
    sources = [f"pglib:case{name}" for name in names.split()]
    cases = [read_tables(source) for source in sources]
    bus_counts = [len(tables["bus"]) for tables in cases]
    factors = np.hstack([np.random.default_rng(0).uniform(0.8, 1.05, (3, n)) for n in bus_counts])
    factors[0] = 1
    loads, ours = dispatch(as_islands(cases) if len(cases) > 1 else sources[0], factors)
    for k, load in enumerate(loads):
        load_by_case = np.split(load, np.cumsum(bus_counts)[:-1])
        peers = list(map(solved_by_pypower, cases, load_by_case))
        lmp = np.concatenate([peer["bus"][:, LAM_P] for peer in peers])
        flow = np.concatenate([peer["branch"][:, PF] for peer in peers])
        assert ours.status[k] == Status.OK
        # The tolerance is that of the cheapest island, which the others' costs must not hide.
        costs = [peer["f"] for peer in peers]
        assert ours.cost[k] == pytest.approx(sum(costs), abs=1e-6 * min(costs))
        np.testing.assert_allclose(ours.lmp[k], lmp, atol=1e-4, rtol=0)
        np.testing.assert_allclose(ours.flow[k], flow, atol=1e-4)


@pytest.mark.slow
def test_kept_proofs_of_infeasibility_refute_only_what_highs_cannot_serve():
    source = "pglib:case14_ieee__sad"
    tables = read_tables(source)
    study = build_model(read_study(source), with_paths=False).study
    assert study.atlas.rays is not None
    random = np.random.default_rng(0)
    level = np.linspace(0.3, 1.1, 40)[:, None]
    loads = study.grid.load * level * random.uniform(0.9, 1.1, (40, 14))
    ours = jax.device_get(compiled(ftrjax.run_dispatch)(study, loads))
    assert set(ours.status.tolist()) == {Status.OK, Status.INFEASIBLE}
    for load, status, cost in zip(loads, ours.status, ours.cost, strict=True):
        tables["bus"][:, PD] = load
        our_cost = cost if status == Status.OK else np.inf
        assert highs_cost(tables) == pytest.approx(our_cost, rel=1e-6)


@pytest.mark.slow
def test_units_of_equal_cost_share_in_proportion_to_their_range():
    tables = read_tables(CASES / "plain.m")
    tables["gencost"][:, COST : COST + 2] = 0, 20  # a linear cost of 20 $/MWh
    tables["gen"][:, PMIN] = 0, 20, 50
    tables["branch"][:, RATE_A] = 0  # no limits
    _, result = dispatch(tables)
    np.testing.assert_allclose(result.output, [108, 56, 86], atol=1e-9)
    np.testing.assert_allclose(result.lmp, 20, atol=1e-12)


@pytest.mark.slow
def test_parallel_lines_that_bind_together_share_one_shadow_price():
    tables = read_tables(CASES / "plain.m")
    _, whole = dispatch(tables)

    # Split the second line into two equal halves, of which one is listed the other way round.
    tables["branch"][1, [BR_X, RATE_A]] *= 2, 0.5
    tables["branch"] = tables["branch"][[0, 1, 2, 3, 4, 1]]
    tables["branch"][5, [F_BUS, T_BUS]] = 3, 1
    _, halves = dispatch(tables)
    assert whole.shadow_price[1] > 1
    np.testing.assert_allclose(np.asarray(halves.shadow_price)[[1, 5]], whole.shadow_price[1])
    np.testing.assert_allclose(halves.lmp, whole.lmp)
