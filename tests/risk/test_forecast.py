"""The forecast against stored results, and against its definition with no shortcut."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax import Forecast, Status
from ftrjax._jax.compiled import compiled
from ftrjax.grid.opf import dispatch_problem, withdrawals
from ftrjax.solver.qp import solve_qp

DATA = Path(__file__).parents[1] / "data"
SCENARIOS = 24  # in every test, so that they share their compiled code
forecast = compiled(ftrjax.run_forecast)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("eight_bus_forecast", {}),
        ("eight_bus_forecast_net_up70", {"netting": "net", "up_probability": 0.7}),
    ],
)
def test_eight_buses_match_the_stored_forecast(name, changes):
    study = ftrjax.load_study("eight-bus").replace(**changes)
    _, ours, _ = forecast(study, np.tile(np.asarray(study.grid.load), (SCENARIOS, 1)))
    expected = pd.read_csv(DATA / "expected" / f"{name}.csv").iloc[:, 2:]
    for column, values in zip(expected, ours, strict=True):
        np.testing.assert_allclose(
            np.broadcast_to(values[0], (6, 5)).ravel(), expected[column], atol=2e-6, rtol=0
        )


@jax.jit
def solve_cold(grid, loads):
    qp = dispatch_problem(grid)

    def solve(shift):
        return solve_qp(qp._replace(row_lower=qp.row_lower + shift, row_upper=qp.row_upper + shift))

    return jax.vmap(solve)(withdrawals(grid, loads))


class Probes(NamedTuple):
    """A scenario's dispatch, and then each load's rise and fall in turn."""

    output: np.ndarray
    flow: np.ndarray
    lmp: np.ndarray
    infeasible: int  # how many could not be served; the scenario's dispatch stands in for those


def probes_solved_cold(study, load):
    """Every probe by the Newton solver, or None if the scenario itself cannot be served."""
    grid = study.grid
    loads = [load]
    for bus in study.load_buses:
        for sign in (1, -1):
            moved = load.copy()
            moved[bus] *= 1 + sign * study.deviation[bus]
            loads.append(moved)
    loads = np.array(loads)

    solved = jax.device_get(solve_cold(grid, loads))
    assert Status.NOT_CONVERGED not in solved.status
    if solved.status[0] != Status.OK:
        return None

    served = np.where(solved.status == Status.OK, np.arange(len(loads)), 0)
    output = solved.x[served] @ np.eye(len(grid.unit_bus))[grid.segment_unit]
    injection = output @ np.eye(len(load))[grid.unit_bus] - loads[served] - grid.shunt
    return Probes(
        output=output,
        flow=injection @ grid.shift_factors.T + grid.flow_offset,
        lmp=-solved.row_dual[served] @ np.vstack([grid.islands, grid.shift_factors]),
        infeasible=np.sum(solved.status == Status.INFEASIBLE),
    )


def potentials_by_definition(study, quantity):
    """The forward and reverse potentials of a quantity that is given for each of the `Probes`."""
    up = study.up_probability[study.load_buses]
    sign = -1 if quantity[0] < -1e-9 else 1
    change = np.column_stack([up, 1 - up]) * sign * (quantity[1:] - quantity[0]).reshape(-1, 2)
    favourable = np.maximum(change, 0).sum(axis=1)
    adverse = np.maximum(-change, 0).sum(axis=1)
    weight = adverse if adverse.sum() > 1e-6 else np.ones(len(adverse))
    return np.average(favourable, weights=weight), np.average(adverse, weights=weight)


def shares_of_line(grid, line, probes):
    """Each unit's share of the line's flow, in each probe."""
    factors = grid.shift_factors[line, grid.unit_bus]
    in_island = grid.islands[:, grid.line_from[line]] @ grid.islands[:, grid.unit_bus]
    slack_factor = (probes.flow[:, line] - probes.output @ factors) / (probes.output @ in_island)
    return (factors + slack_factor[:, None]) * probes.output * in_island


def forecast_by_definition(study, probes):
    """The forecast of one scenario, with every field by player and path."""
    shape = (len(study.units), len(study.paths.line))
    expected = Forecast._make(np.zeros(shape) for _ in Forecast._fields)
    for path, line in enumerate(study.paths.line):
        source = study.paths.source[path]
        spread = probes.lmp @ (study.paths.sink[path] - source)
        if line >= 0:
            quantity = probes.flow[:, line]
            shares = shares_of_line(study.grid, line, probes)
        else:
            quantity = spread
            shares = probes.output * (source[study.grid.unit_bus] > 0)

        forward, reverse = potentials_by_definition(study, quantity)
        total = abs(quantity[0]) + forward + reverse
        expected.spread[:, path] = spread[0]
        expected.zeta[:, path] = 1 - reverse / total if total > 1e-6 else 1
        for player, units in enumerate(study.units):
            exposure = np.abs(shares[:, units[units >= 0]].sum(axis=1))
            fcp, rcp = potentials_by_definition(study, exposure)
            expected.exposure[player, path] = exposure[0]
            expected.fcp[player, path] = fcp
            expected.rcp[player, path] = rcp
    return expected


ISLANDS = f"""
case = "{(DATA / "cases" / "islands.m").as_posix()}"
paths = [{{line = 2}}, {{line = 6}}, {{name = "in", source = "west", sink = 3}}]
hubs = {{west = {{1 = 0.7, 2 = 0.3}}}}
players = [{{name = "A", generators = [1, 3, 4]}}, {{name = "B", generators = [2]}}]
risk = {{deviation = 0.3, up_probability = 0.6}}
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "as_if_large"),
    [
        ("eight-bus", False),
        (ISLANDS, False),
        ("pglib:case39_epri", False),
        ("pglib:case39_epri", True),
    ],
    ids=["8", "6", "39", "39 as if large"],
)
def test_shortcuts_agree_with_solving_every_probe_cold(source, as_if_large, tmp_path, monkeypatch):
    if source == ISLANDS:
        source = tmp_path / "study.toml"
        source.write_text(ISLANDS)
    study = ftrjax.load_study(source)
    run = forecast
    if as_if_large:
        monkeypatch.setattr("ftrjax._jax.sizes.COSTLY_STEP", 0)
        monkeypatch.setattr("ftrjax.solver.point_location.FEW_ROWS", 0)
        run = compiled(lambda *arguments: ftrjax.run_forecast(*arguments), "loops")
    on_host = jax.device_get(study)
    factors = np.random.default_rng(0).lognormal(0, 0.25, (SCENARIOS, len(study.grid.load)))
    loads = on_host.grid.load * factors
    dispatch, ours, infeasible_probes = jax.device_get(run(study, loads))
    assert np.sum(dispatch.status == Status.OK) > 8
    for k, load in enumerate(loads):
        probes = probes_solved_cold(on_host, load)
        assert dispatch.status[k] == (Status.INFEASIBLE if probes is None else Status.OK)
        if probes is not None:
            found = np.broadcast_arrays(*(field[k] for field in ours))
            np.testing.assert_allclose(found, forecast_by_definition(on_host, probes), atol=1e-8)
            assert infeasible_probes[k] == probes.infeasible
