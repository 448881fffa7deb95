from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax import Status
from ftrjax._jax.compiled import compiled
from ftrjax.grid.dispatch import dispatch_problem, withdrawals
from ftrjax.solver.qp import solve_qp

DATA = Path(__file__).parents[1] / "data"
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
    ours = forecast(study, study.grid.load)[1]
    expected = pd.read_csv(DATA / "expected" / f"{name}.csv").iloc[:, 2:]
    for column, values in zip(expected, ours, strict=True):
        np.testing.assert_allclose(
            np.broadcast_to(values, (6, 5)).ravel(), expected[column], atol=2e-6, rtol=0
        )


@jax.jit
def solve_cold(grid, loads):
    qp = dispatch_problem(grid)

    def solve(shift):
        return solve_qp(qp._replace(row_lower=qp.row_lower + shift, row_upper=qp.row_upper + shift))

    return jax.vmap(solve)(withdrawals(grid, loads))


def by_the_book(study, load):
    """The forecast by its definition, with every probe solved cold by the Newton solver."""
    study = jax.device_get(study)
    grid, buses = study.grid, study.load_buses
    loads = np.tile(load, (1 + 2 * len(buses), 1))
    for side, sign in enumerate((1, -1)):
        loads[1 + side + 2 * np.arange(len(buses)), buses] *= 1 + sign * study.deviation[buses]
    solved = jax.device_get(solve_cold(grid, loads))
    assert Status.NOT_CONVERGED not in solved.status
    if solved.status[0] != Status.OK:
        return None
    served = np.where(solved.status == Status.OK, np.arange(len(loads)), 0)
    output = solved.x[served] @ np.eye(len(grid.unit_bus))[grid.segment_unit]
    lmp = -solved.row_dual[served] @ np.vstack([grid.islands, grid.shift_factors])
    injection = output @ np.eye(len(load))[grid.unit_bus] - loads[served] - grid.shunt
    flow = injection @ grid.shift_factors.T + grid.flow_offset
    weight = np.stack([study.up_probability, 1 - study.up_probability], axis=1)[buses]

    def potentials(q):
        c = weight * (-1 if q[0] < -1e-9 else 1) * (q[1:] - q[0]).reshape(-1, 2)
        adverse = np.maximum(-c, 0).sum(axis=1)
        w = adverse / adverse.sum() if adverse.sum() > 1e-6 else np.full(len(c), 1 / len(c))
        return w @ np.maximum(c, 0).sum(axis=1), w @ adverse

    rows = []
    for source, sink, line in zip(*study.paths, strict=True):
        quantity = spread = lmp @ (sink - source)
        shares = output * (source[grid.unit_bus] > 0)
        if line >= 0:
            quantity, factors = flow[:, line], grid.shift_factors[line, grid.unit_bus]
            inside = grid.islands[:, grid.line_from[line]] @ grid.islands[:, grid.unit_bus]
            common = (quantity - output @ factors) / (output @ inside)
            shares = (factors + common[:, None]) * output * inside
        forward, reverse = potentials(quantity)
        whole = abs(quantity[0]) + forward + reverse
        zeta = 1 - reverse / whole if whole > 1e-6 else 1
        exposures = np.abs((shares[:, study.units] * (study.units >= 0)).sum(axis=2)).T
        rows.append([(spread[0], zeta, e[0], *potentials(e)) for e in exposures])
    return np.transpose(rows), np.sum(solved.status == Status.INFEASIBLE)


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
    [("eight-bus", False), (ISLANDS, False), *(("pglib:case39_epri", x) for x in (False, True))],
    ids=["8", "6", "39", "39 as if large"],
)
def test_shortcuts_agree_with_solving_every_probe_cold(source, as_if_large, tmp_path, monkeypatch):
    if source == ISLANDS:
        source = tmp_path / "study.toml"
        source.write_text(ISLANDS)
    study, run = ftrjax.load_study(source), forecast
    if as_if_large:
        monkeypatch.setattr("ftrjax._jax.sizes.COSTLY_STEP", 0)
        monkeypatch.setattr("ftrjax.solver.point_location.FEW_ROWS", 0)
        run = compiled(lambda *arguments: ftrjax.run_forecast(*arguments), "loops")
    loads = study.grid.load * np.random.default_rng(0).lognormal(
        0, 0.25, (24, len(study.grid.load))
    )
    dispatch, ours, infeasible_probes = jax.device_get(run(study, loads))
    assert np.sum(dispatch.status == Status.OK) > 8
    for k, load in enumerate(np.asarray(loads)):
        expected = by_the_book(study, load)
        assert dispatch.status[k] == (Status.INFEASIBLE if expected is None else Status.OK)
        if expected is not None:
            got = np.broadcast_arrays(*(part[k] for part in ours))
            np.testing.assert_allclose(got, expected[0], atol=1e-8)
            assert infeasible_probes[k] == expected[1]
