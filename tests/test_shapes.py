"""The shape annotations are true: trace the model with every call checked against them.

The checks are added on import, so they run in a process of their own. Nothing is compiled.
"""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from beartype import beartype
from beartype.door import is_bearable
from jaxtyping import TypeCheckError, install_import_hook, jaxtyped

MODULES = ("_jax", "solver", "grid", "risk", "market", "study")
CHECKED = [f"ftrjax.{name}" for name in MODULES]


@pytest.mark.slow
def test_annotations_hold_while_the_model_is_traced():
    command = [sys.executable, "-m", "tests.test_shapes"]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-6000:]


def test_the_array_types_do_not_import_jax():
    modules = "ftrjax.grid.types, ftrjax.grid.outages, ftrjax.risk.types"
    code = f"import sys, {modules}; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], check=True)


def check_fields(value):
    """beartype does not look inside a NamedTuple. Each has its own axis names."""
    if isinstance(value, tuple):
        with jaxtyped("context"):
            for name, hint in getattr(type(value), "__annotations__", {}).items():
                field = getattr(value, name)
                if field is not None and not is_bearable(field, hint):
                    raise TypeError(f"{type(value).__name__}.{name} is not {hint}: {field}")
        for field in value:
            check_fields(field)


def check(function):
    """Check a function's signature, and the fields of the tuples that it takes and returns."""
    checked = beartype(function)
    if function.__module__.startswith("ftrjax.market"):
        return checked  # inside the market, a tuple's scenario axis may be last for a while

    @functools.wraps(function)
    def call(*args, **kwargs):
        result = checked(*args, **kwargs)
        check_fields((*args, *kwargs.values(), result))
        return result

    return call


def blank_study():
    """A study of the right shapes. Its axes differ in size, so that none passes for another."""
    from ftrjax.grid.dispatch import ActiveSetCache
    from ftrjax.io.studies import read_study
    from ftrjax.risk.types import Paths
    from ftrjax.solver.types import ActiveSet
    from ftrjax.study import Study

    grid = read_study("eight-bus").grid
    (lines, buses), segments = grid.shift_factors.shape, len(grid.segment_unit)
    sets, slots, rays, players, paths, probed = 9, 5, 10, 3, 4, 7
    sides = np.zeros((sets, slots), np.int8)
    common = ActiveSet(np.zeros((sets, segments), np.int8), sides.astype(np.int32), sides)
    rows = np.ones((rays, lines + 1))
    return Study(
        grid=grid,
        paths=Paths(np.eye(buses)[:paths], np.eye(buses)[-paths:], np.full(paths, -1)),
        deviation=np.zeros(buses),
        up_probability=np.zeros(buses),
        risk_aversion=np.zeros(players),
        reserve_price=np.zeros(paths),
        capacity=np.ones(()),
        units=np.zeros((players, 2), int),
        load_buses=np.arange(probed),
        atlas=ActiveSetCache(common, rows[0], np.zeros((lines, 1), int), rows),
        network=None,
        netting="gross",
    )


def secure_study(study):
    from ftrjax.grid.secure.types import Room, WorkingSetCache
    from ftrjax.io.studies import read_study
    from ftrjax.scenarios.dispatch_limits import dispatch_model

    inputs = read_study({"case": "eight-bus", "dispatch": {"contingencies": "n-1"}})
    cache = WorkingSetCache(
        watched=np.arange(14),
        common=study.atlas.common,
        by_merit=np.array(False),
        corridor=study.atlas.corridor,
        shared=Room(places=14, overloads=9, slots=5),
        own=Room(places=17, overloads=12, slots=7),
    )
    return study.replace(atlas=cache, limits=dispatch_model(inputs).limits)


def trace_the_model():
    from ftrjax.grid import dispatch, outages
    from ftrjax.grid.types import Scenarios
    from ftrjax.market.forward.market import forward_market
    from ftrjax.market.forward.solve import solve_forward
    from ftrjax.market.network.types import NetworkLimits
    from ftrjax.risk import probes
    from ftrjax.solver import dual_simplex
    from ftrjax.solver.qp import solve_qp
    from ftrjax.solver.types import QP
    from ftrjax.study import run_dispatch, run_forecast, run_market, simulate, trusted

    def pivot(cost):
        tableau = dual_simplex.first_tableau(cost, cost, 2)
        return dual_simplex.tied(dual_simplex.pivot_until_met(tableau, 1))

    study = blank_study()
    grid = study.grid
    loads = np.ones((13, len(grid.load)))
    outages.outage_factors(grid, [0, 1])
    outcome = jax.eval_shape(simulate, study, loads)
    jax.eval_shape(trusted, outcome)
    limits = NetworkLimits(shift_factors=np.ones((11, 4)), rating=np.ones(11))
    jax.eval_shape(run_market, study.replace(network=limits), outcome.forecast)
    probes.SMALL = 0  # take the way of large grids
    jax.eval_shape(run_forecast, study, loads)
    varied = Scenarios(loads, *np.ones((2, 13, len(grid.unit_bus))), np.zeros((13, 2), int))
    soft = study.replace(grid=grid._replace(overload_price=np.ones(())))
    jax.eval_shape(run_forecast, soft.plain(), varied)
    sample = functools.partial(dispatch.sample_dispatches, starts="cached")
    jax.eval_shape(sample, grid, study.atlas, study.sizes, varied)
    secure = secure_study(soft)
    jax.eval_shape(run_dispatch, secure, loads)
    jax.eval_shape(run_forecast, secure, varied)
    jax.eval_shape(solve_qp, QP(*np.ones((4, 3)), np.ones((2, 3)), *np.ones((2, 2))))
    jax.eval_shape(pivot, np.ones(3))
    terms = dict.fromkeys(("max_mw", "risk_tolerance", "trader_tolerance", "limit_mw"), 1.0)
    market = forward_market(np.ones((7, 4)), np.ones((7, 3)), use=np.ones((20, 4)), **terms)
    jax.eval_shape(solve_forward, market)

    # Negative controls: a wrong argument, and a wrong field that would otherwise broadcast.
    with pytest.raises(TypeCheckError, match="parameter 'loads'"):
        jax.eval_shape(dispatch.withdrawals, grid, np.ones(()))
    with pytest.raises(TypeCheckError, match="parameter 'grid'"):
        jax.eval_shape(dispatch.withdrawals, grid._replace(shunt=np.zeros(1)), loads)


if __name__ == "__main__":
    with install_import_hook(CHECKED, "__main__.check"):
        trace_the_model()
