"""A scenario in which more lines bind than its study has room for, through every command."""

import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax._jax.compiled import compiled

pytestmark = pytest.mark.slow

LEAVES, HARD = 11, 1
# A cheap unit at bus 1 feeds eleven leaves over lines of 10 MW. Each leaf has a dearer unit.
BUS = np.tile([0, 1, 5, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9], (1 + LEAVES, 1))
BUS[:, 0] = np.arange(1, 2 + LEAVES)
CASE = {
    "baseMVA": 100,
    "bus": BUS,
    "gen": np.array([[bus, 0, 0, 0, 0, 1, 100, 1, 2000, 0] for bus in BUS[:, 0]]),
    "branch": np.array([[1, bus, 0, 0.1, 0, 10, 0, 0, 0, 0, 1, -360, 360] for bus in BUS[1:, 0]]),
    "gencost": np.array([[2, 0, 0, 3, 0.01 * (bus > 1), 10 * bus, 0] for bus in BUS[:, 0]]),
}
STUDY = {"case": CASE, "paths": [{"line": 1}], "players": [{"generators": [1]}]}
# One line binds, but all do in one scenario, whose total load hides it from the sampling pass.
LOADS = pd.DataFrame(5.0, range(600), [f"bus {bus:.0f}" for bus in BUS[:, 0]])
LOADS["bus 1"], LOADS["bus 2"] = 100.0 + LOADS.index, 12.0
LOADS.iloc[HARD] = [101 - 70, *[12] * LEAVES]


def test_it_overflows_and_dispatch_solves_it_all_the_same():
    study = ftrjax.load_study(STUDY, loads=LOADS)
    status = compiled(ftrjax.run_dispatch)(study, LOADS.to_numpy()[:3]).status
    assert status.tolist() == [0, ftrjax.Status.NOT_CONVERGED, 0]
    buses = ftrjax.dispatch(STUDY, loads=LOADS).buses
    expected = [10, *(10 * BUS[1:, 0] + 0.02 * 2)]
    np.testing.assert_allclose(buses.lmp[buses.scenario == HARD], expected)


def test_sensitivity_and_calibrate_keep_it():
    results = ftrjax.sensitivity(STUDY, "load[2]", loads=LOADS, per_scenario=True)
    assert results.run["summary"]["status"] == {"ok": 600, "infeasible": 0, "not_converged": 0}
    prices = results.sensitivity.query("quantity == 'bid' and state == 'option'")
    assert prices.derivative[prices.scenario == HARD].tolist() == pytest.approx([0.02])

    observed = pd.DataFrame(
        {"scenario": [0, HARD], "state": "option", "path": "L1", "price": 10.04}
    )
    fitted = ftrjax.calibrate(STUDY, observed, "reserve_price", loads=LOADS, starts=1)
    assert (fitted.run["summary"]["used"], fitted.run["summary"]["left_out"]) == (2, 0)
