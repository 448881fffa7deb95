"""Availability, cost factors, outages and soft limits, against cases edited for each scenario."""

from pathlib import Path

import jax
import numpy as np
import pytest

import ftrjax
from ftrjax import Status
from ftrjax._jax.compiled import compiled
from references.cases import read_tables
from references.dispatch import highs_cost, highs_dispatch, scenario_tables

CASES = Path(__file__).parents[1] / "data" / "cases"


def varied(case, count, line_rate, price=None):
    draws = {"cost_sigma": 0.2, "unit_outage_rate": 0.02, "line_outage_rate": line_rate}
    dispatch = {"overload_price": price} if price else {}
    return {"case": case, "dispatch": dispatch, "scenarios": {"count": count, "seed": 5} | draws}


def edited(tables, rows, k):
    """The case's tables with scenario k written into them."""
    scenario = jax.tree.map(lambda x: x[k], rows)
    return scenario_tables(tables, *scenario)


def highs_lmp(tables, rows, k, price):
    """HiGHS's LMPs in scenario k, or None if it cannot be served."""
    _, lmp = highs_dispatch(edited(tables, rows, k), price, 1e-11)
    return lmp


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "count", "line_rate", "price"),
    [
        ("pglib:case39_epri", 30, 0.02, None),
        ("pglib:case118_ieee__api", 20, 0.01, 300),
        ("pglib:case500_goc", 4, 0.002, 2000),
    ],
)
def test_costs_and_unique_prices_agree_with_highs_when_all_varies(case, count, line_rate, price):
    study = varied(case, count, line_rate, price)
    tables = read_tables(case)
    rows = ftrjax.load_scenarios(study)
    ours = ftrjax.dispatch(study)

    # A price is taken as unique if a small nudge of the loads to either side leaves it as it is.
    nudge = np.random.default_rng(0).normal(0, 1e-3, rows.loads.shape[1])
    compared = 0
    for k, cost in enumerate(ours.scenarios.cost.fillna(np.inf)):
        assert cost == pytest.approx(highs_cost(edited(tables, rows, k), price), rel=1e-6)
        up = highs_lmp(tables, rows._replace(loads=rows.loads + nudge), k, price)
        down = highs_lmp(tables, rows._replace(loads=rows.loads - nudge), k, price)
        if np.isfinite(cost) and up is not None and down is not None:
            is_unique = np.abs(up - down) < 1e-3
            lmp = ours.buses.lmp[ours.buses.scenario == k]
            np.testing.assert_allclose(lmp[is_unique], up[is_unique], atol=0.01)
            compared += is_unique.mean()
    assert compared > count / 4
    assert "not_converged" not in set(ours.scenarios.status)
    if price:
        assert ours.lines.shadow_price.max() <= price * (1 + 1e-9)
        by_scenario = ours.lines.groupby("scenario").overload_mw.sum()
        np.testing.assert_allclose(by_scenario, ours.scenarios.overload_mw.dropna())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["piecewise", "phase_shift", "zero_reactance", "islands"])
def test_any_few_outages_and_any_supply_give_the_cost_of_the_edited_case(name):
    """On five lines, most sets of outages split the grid."""
    tables = read_tables(CASES / f"{name}.m")
    given = varied(str(CASES / f"{name}.m"), 64, 0.25, 500)
    study = ftrjax.load_study(given)
    rows = ftrjax.load_scenarios(given)
    shares = np.random.default_rng(1).uniform(0.3, 1.6, rows.availability.shape)
    rows = rows._replace(availability=rows.availability * shares)
    ours = jax.device_get(compiled(ftrjax.run_dispatch)(study, rows))
    assert set(ours.status.tolist()) == {Status.OK, Status.INFEASIBLE}
    expected = [highs_cost(edited(tables, rows, k), 500) for k in range(64)]
    np.testing.assert_allclose(np.where(ours.status, np.inf, ours.cost), expected, rtol=1e-6)


@pytest.fixture(scope="module")
def eight():
    given = varied("eight-bus", 12, 0.08, 400) | {"paths": [{"line": k} for k in (1, 4, 10)]}
    return given, ftrjax.load_study(given), ftrjax.load_scenarios(given)


@pytest.mark.slow
def test_probes_move_loads_in_their_scenarios_own_grid_and_supply(eight):
    given, study, rows = eight
    tables = read_tables("eight-bus")
    dispatch, forecast, _ = jax.device_get(compiled(ftrjax.run_forecast)(study, rows))
    has_outage = rows.outages[:, 0] >= 0
    for k in np.flatnonzero((dispatch.status == Status.OK) & has_outage)[:3]:
        is_in = ~np.isin([0, 3, 9], rows.outages[k])
        paths = [path for path, kept in zip(given["paths"], is_in, strict=True) if kept]
        players = [{"generators": [unit]} for unit in range(1, 7)]
        own = {"case": edited(tables, rows, k), "paths": paths, "players": players}
        alone = ftrjax.load_study(own | {"dispatch": given["dispatch"]})
        ends = jax.tree.map(lambda x, is_in=is_in: x[is_in], study.paths)
        expected = compiled(ftrjax.run_forecast)(alone.replace(paths=ends), rows.loads[k])[1]
        for ours, theirs in zip(forecast, expected, strict=True):
            np.testing.assert_allclose(ours[k][..., is_in], theirs, atol=1e-6)
        assert not forecast.exposure[k][:, ~is_in].any()
        spread = (study.paths.sink - study.paths.source) @ dispatch.lmp[k]
        np.testing.assert_allclose(forecast.spread[k], spread, atol=1e-6)


@pytest.mark.slow
def test_derivatives_by_availability_and_cost_match_finite_differences(eight):
    _, study, rows = eight
    rows = rows._replace(availability=rows.availability * 0.77)
    direction = np.random.default_rng(0).normal(size=(12, 6))

    def figure(by):
        moved = rows._replace(
            availability=rows.availability * (1 + by[0] * direction),
            cost_factors=rows.cost_factors * (1 + by[1] * direction),
        )
        dispatch, forecast, _ = ftrjax.run_forecast(study, moved)
        return dispatch.cost.sum() + (dispatch.lmp**2).sum() + forecast.fcp.sum()

    both = jax.jit(jax.value_and_grad(figure))
    slopes = both(np.zeros(2))[1]
    differences = [(both(step)[0] - both(-step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)
    assert np.all(np.abs(slopes) > 1)


def test_an_unusable_value_spoils_its_own_scenario_alone(eight):
    _, study, rows = eight
    good = compiled(ftrjax.run_dispatch)(study, rows)
    bad = jax.tree.map(np.copy, rows)
    bad.availability[0, 1] = np.nan
    bad.availability[1, 1] = -1
    bad.cost_factors[2, 0] = np.inf
    bad.outages[3, 0] = 11  # the indices of the lines end at 10
    found = compiled(ftrjax.run_dispatch)(study, bad)
    assert np.all(found.status[:4] == Status.NOT_CONVERGED)
    np.testing.assert_allclose(found.lmp[4:], good.lmp[4:], atol=1e-9)
    with pytest.raises(ftrjax.InputError, match="need 6 units"):
        ftrjax.run_dispatch(study, rows._replace(availability=np.ones(5)))
