import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax.io.studies import read_study
from ftrjax.scenarios.parameters import select

KEYS = ["scenario", "state", "player", "path"]
BUSES = pd.Series({"2": 15, "3": 11, "4": 15, "6": 15, "8": 15})
LOADS = (
    pd.DataFrame(np.random.default_rng(0).lognormal(0, 0.05, (40, 5)), columns=BUSES.index) * BUSES
)
LOADS.loc[7] *= 10  # cannot be served


@pytest.fixture(scope="module")
def each():
    return ftrjax.sensitivity("eight-bus", ["load", "deviation"], loads=LOADS, per_scenario=True)


@pytest.mark.slow
def test_each_scenario_matches_differences_of_solve(each):
    up, down = (
        ftrjax.solve("eight-bus", loads=LOADS + step * (BUSES.index == "4")).bids.set_index(KEYS)
        for step in (1e-5, -1e-5)
    )
    rows = each.sensitivity[each.sensitivity.parameter == "load[4]"]
    assert set(rows.scenario) == set(range(40)) - {7}
    for quantity in ("bid", "price", "award_mw", "profit"):
        ours = rows[rows.quantity == quantity].set_index(KEYS).derivative
        expected = ((up[quantity] - down[quantity]) / 2e-5).loc[ours.index]
        np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_means_leave_out_the_infeasible_scenario_and_count_it(each, tmp_path):
    ftrjax.sensitivity("eight-bus", ["load", "deviation"], loads=LOADS, out=tmp_path)
    results = ftrjax.open_results(tmp_path)
    assert results.run["summary"]["status"] == {"ok": 39, "infeasible": 1, "not_converged": 0}
    keys = ["state", "player", "path", "parameter"]
    means = results.sensitivity.query("quantity == 'price'").set_index(keys)
    rows = each.sensitivity.query("quantity == 'price'").groupby(keys, observed=True)
    expected = rows.agg(
        derivative=("derivative", "mean"),
        standard_error=("derivative", "sem"),
        step_change=("step_change", "mean"),
        jumped=("jumped", "mean"),
    )
    np.testing.assert_allclose(means[expected.columns], expected.loc[means.index], atol=1e-6)
    assert 0 < means.jumped.mean() < 1
    size = results.ranking.eval("total_derivative * step").fillna(results.ranking.step_change)
    assert size.abs().is_monotonic_decreasing


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("deviaton", "Did you mean 'deviation'"),
        ("risk_aversion[G9]", "there is no 'G9'"),
        ("load[1]", "has no load"),
        ("capacity[2]", "Write capacity alone"),
    ],
)
def test_bad_parameter_names_are_refused(name, message):
    with pytest.raises(ftrjax.InputError, match=message):
        ftrjax.sensitivity("eight-bus", name)


def test_commas_join_names_and_equal_members_reach_their_limits_exactly():
    study = {"case": "eight-bus", "players": [{"name": "Acme, Inc", "generators": [1]}]}
    chosen = select("deviation, risk_aversion[Acme, Inc]", read_study(study), [], "--wrt")
    assert [p.name for p in chosen] == ["deviation", "risk_aversion[Acme, Inc]"]
    (many,) = select("deviation", read_study("pglib:case30_as"), [], "--fit")
    assert (many.value, many.valid) == (0.1, (0, 1))
