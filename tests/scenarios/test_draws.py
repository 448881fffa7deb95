from pathlib import Path

import numpy as np
import pytest
from pypower.api import case30

from ftrjax.io.studies import read_study
from ftrjax.scenarios.draws import scenario_loads

PLAIN = Path(__file__).parents[1] / "data" / "cases" / "plain.m"


def drawn(case, **scenarios):
    return read_study({"case": case, "scenarios": {"count": 10, **scenarios}})


def test_a_scenario_depends_on_the_seed_and_its_number_alone():
    inputs = drawn(PLAIN, seed=3)
    whole = scenario_loads(inputs, 0, 1000)
    for start, stop in [(0, 1), (255, 257), (256, 512), (700, 701), (999, 1000), (5, 5)]:
        np.testing.assert_array_equal(scenario_loads(inputs, start, stop), whole[start:stop])
    assert len(np.unique(whole, axis=0)) == 1000
    others = scenario_loads(drawn(PLAIN, seed=4), 0, 1000)
    assert not np.isin(others[others > 0], whole).any()


@pytest.mark.parametrize(("sigma", "correlation"), [(0.05, 0.5), (0.3, 0.0), (0.2, 1.0)])
def test_factors_have_mean_one_and_the_stated_spread(sigma, correlation):
    inputs = drawn(PLAIN, sigma=sigma, correlation=correlation)
    base, loads = inputs.grid.load, scenario_loads(inputs, 0, 100_000)
    assert not loads[:, base == 0].any()
    factors = loads[:, base > 0] / base[base > 0]
    np.testing.assert_allclose(factors.mean(axis=0), 1, atol=4 * sigma / 100_000**0.5)
    np.testing.assert_allclose(np.log(factors).std(axis=0), sigma, rtol=0.01)
    pairs = np.corrcoef(np.log(factors).T)[np.triu_indices(factors.shape[1], 1)]
    np.testing.assert_allclose(pairs, correlation, atol=0.012)


def test_draws_follow_their_buses_through_reordering_and_renumbering():
    case, rng = case30(), np.random.default_rng(0)
    case["bus"][:, 2] = np.where(case["bus"][:, 2] > 0, 5.0, 0.0)  # size tells no two apart
    number, order = np.r_[0, 100 + rng.permutation(30)], rng.permutation(30)
    other = {key: np.copy(value) if np.ndim(value) else value for key, value in case.items()}
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        other[table][:, columns] = number[case[table][:, columns].astype(int)]
    other["bus"], other["branch"] = other["bus"][order], rng.permutation(other["branch"])
    np.testing.assert_array_equal(
        scenario_loads(drawn(other), 0, 5), scenario_loads(drawn(case), 0, 5)[:, order]
    )
