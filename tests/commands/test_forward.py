"""`forward`, from a study to its tables, summary and report."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax.cli.output import print_results
from ftrjax.commands.forward.summary import explain_failure
from ftrjax.io.cases.sources import read_case
from references import forward as reference

STUDY = {
    "case": "eight-bus",
    "hubs": {"city": {2: 0.6, 3: 0.4}},
    "paths": [{"source": 1, "sink": "city"}, {"source": 7, "sink": 8}, {"source": 4, "sink": 2}],
    "players": [
        {"name": "North", "generators": [1, 4], "risk_tolerance": 300},
        {"name": "South", "generators": [5, 6], "risk_tolerance": 500},
        {"name": "Town", "loads": [2, 3], "risk_tolerance": 200, "max_mw": {"7-8": 4}},
    ],
    "auction": {"capacity": 0.8, "contingencies": "n-1"},
    "forward": {"trader_tolerance": 2000, "model_risk": 1.5},
    "scenarios": {"count": 400, "sigma": 0.1},
}


def changed(**sections):
    return copy.deepcopy(STUDY) | sections


def printed(results, capsys):
    print_results(results)
    return " ".join(capsys.readouterr().out.split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("forward")


@pytest.fixture(scope="module")
def results(folder):
    wrt = "risk_tolerance,trader_tolerance,model_risk,capacity"
    return ftrjax.forward(STUDY, wrt=wrt, bootstrap=32, out=folder)


@pytest.fixture(scope="module")
def market(results):
    """Rebuilt from the tables of `dispatch`."""
    most = results.positions.max_mw.to_numpy().reshape(3, -1)
    energy, case = ftrjax.dispatch(STUDY), read_case("eight-bus")
    return reference.market_of(case, energy, results.run, STUDY["players"], most, True, 0.8)


def test_the_streamed_moments_and_truthful_prices_agree_with_the_reference(results, market):
    rights, (award, traders, price) = results.rights, reference.truthful(market)
    np.testing.assert_allclose(rights.expected_payout, market.payoffs.mean(axis=0), atol=1e-8)
    np.testing.assert_allclose(rights.payout_std, market.payoffs.std(axis=0), atol=1e-8)
    np.testing.assert_allclose(results.positions.truthful_award_mw, award.ravel(), atol=1e-4)
    is_unique = ~market.is_option | (award.sum(axis=0) + traders > 1e-3)
    error = np.abs(rights.truthful_price - price)[is_unique]
    assert error.max() < 1e-6 * rights.payout_std.max()
    premium = price - market.payoffs.mean(axis=0)
    for ours, expected in (
        (rights.risk_premium, premium),
        (rights.market_power, rights.price - price),
    ):
        assert np.abs(expected[is_unique]).max() > 0.01
        assert np.abs(ours - expected)[is_unique].max() < 1e-6 * rights.payout_std.max()


def test_nash_passes_every_limit_and_an_outside_search(results, market):
    rights, award = results.rights, results.positions.award_mw.to_numpy().reshape(3, -1)
    flows = market.use @ (rights.players_mw + rights.traders_mw)
    assert np.all(flows <= 0.8 * market.limit_mw + 1e-4) and len(results.constraints)
    gains = reference.regrets(market, award, rights.price.to_numpy(), starts=3)
    assert results.regret.certified.all() and np.all(gains <= 1e-3 * results.regret.stake)


def test_the_holders_risk_and_the_operators_account_are_those_of_the_scenarios(results, market):
    award, holders = results.positions.award_mw.to_numpy().reshape(3, -1), results.holders
    hedged = market.charges - market.payoffs @ award.T
    np.testing.assert_allclose(holders.charge_std[:3], market.charges.std(axis=0), rtol=1e-7)
    np.testing.assert_allclose(holders.hedged_std[:3], hedged.std(axis=0), rtol=1e-7)
    account, limits = results.run["summary"]["operator"], results.constraints
    assert account["revenue"] == pytest.approx(limits.shadow_price @ limits.limit_mw, rel=1e-5)
    assert account["payout"] == pytest.approx(holders.payout.sum())
    assert account["shortfall_share"] == 0


def test_a_player_may_hold_only_what_hedges_it(results):
    most = results.positions.query("type == 'option'").set_index(["player", "path"]).max_mw
    assert most["North", "1-city"] == read_case("eight-bus").units.max_output[0]
    assert most["South", "1-city"] == 0 and most["Town", "7-8"] == 4 and most["Town", "4-2"] > 0


@pytest.mark.parametrize("name", ["risk_tolerance", "trader_tolerance", "model_risk", "capacity"])
def test_wrt_matches_central_differences(results, name):
    step, ends = 1e-4 if name in ("model_risk", "capacity") else 0.05, []
    for change in (step, -step):
        study = changed()
        tables = study["players"] if name == "risk_tolerance" else [study["forward"]]
        for table in [study["auction"]] if name == "capacity" else tables:
            table[name] += change
        ends.append(ftrjax.forward(study))
    slopes = results.sensitivity[results.sensitivity.parameter == name]
    for table, quantity in (("rights", "price"), ("positions", "award_mw")):
        central = (ends[0][table][quantity] - ends[1][table][quantity]) / (2 * step)
        found = slopes.derivative[slopes.quantity == quantity]
        np.testing.assert_allclose(found, central, atol=1e-4 * central.abs().max())


def test_the_bootstrap_finds_the_standard_error_of_a_mean(results, market):
    usual = market.payoffs.std(axis=0) / np.sqrt(len(market.payoffs))
    np.testing.assert_allclose(results.rights.expected_payout_standard_error, usual, rtol=0.4)
    assert results.run["summary"]["bootstrap"] == {"resamples": 32, "solved": 32}
    assert results.rights.price_standard_error.max() > 0


def test_the_folder_the_summary_and_the_report(results, folder, capsys):
    stored = ftrjax.open_results(folder)
    pd.testing.assert_frame_equal(stored.rights, results.rights, check_dtype=False)
    text = printed(stored, capsys)
    for phrase in ("risk premium", "variance", "The operator takes in", "Certified: 3 of 3"):
        assert phrase in text
    page = ftrjax.report(folder).read_text("utf-8")
    assert "market power" in page and "North" in page and "The operator takes in" in page


def test_the_pure_functions_give_the_commands_prices(results):
    with pytest.warns(ftrjax.InputWarning, match="scenarios were not solved"):
        market = ftrjax.load_forward_market(STUDY)
    found = ftrjax.solve_forward(market)
    np.testing.assert_allclose(found.award_mw.ravel(), results.positions.award_mw, atol=1e-3)


def test_one_scenario_has_no_risk(capsys):
    results = ftrjax.forward(changed(scenarios={"count": 1, "sigma": 0}, forward={}))
    np.testing.assert_array_equal(results.rights.price, results.rights.expected_payout)
    assert "One scenario shows no risk" in printed(results, capsys)


def test_no_congestion_and_no_solved_scenario_are_explained(capsys):
    study, load = changed(scenarios={}), read_case("eight-bus").buses.load
    light, heavy = (pd.DataFrame({"total": load.sum() * k * np.ones(3)}) for k in (0.2, 9))
    results = ftrjax.forward(study | {"forward": {}}, loads=light.mul([1, 1.01, 1.02], axis=0))
    assert not results.rights.price.any() and "ongest" in printed(results, capsys)
    results = ftrjax.forward(study, loads=heavy)
    assert results.rights.price.isna().all() and "3 infeasible" in printed(results, capsys)


def test_twin_paths_share_a_price_or_are_refused_without_model_risk():
    study = changed(paths=[*STUDY["paths"][:2], {"name": "again", "source": 7, "sink": 8}])
    with pytest.warns(ftrjax.InputWarning, match="are the same path"):
        price = ftrjax.forward(study).rights.price
    assert price[1] == pytest.approx(price[2])
    with pytest.raises(ftrjax.InputError, match="no risk in a mix of"):
        ftrjax.forward(study | {"forward": {"model_risk": 0}})


def test_a_player_with_nothing_to_hedge_is_named(capsys):
    players = [*STUDY["players"][:2], {"name": "Idle", "generators": [2]}]
    results = ftrjax.forward(changed(players=players))
    assert results.regret.certified.all()
    assert "Nothing to hedge on these paths, so no rights: Idle" in printed(results, capsys)


def test_with_nothing_on_sale_no_limit_is_passed(market):
    rights = ftrjax.forward(changed(auction={"capacity": 0, "contingencies": "n-1"})).rights
    assert np.max(market.use @ (rights.players_mw + rights.traders_mw)) < 1e-4


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (changed(forward={"trader_tolerance": 0}), {}, "trader_tolerance"),
        (changed(players=[{"generators": [1], "risk_tolerance": 0}]), {}, "risk_tolerance"),
        (changed(players=[{"generators": [1], "max_mw": {"7-9": 1}}]), {}, "no path .7-9."),
        (STUDY, {"wrt": "deviation"}, "no such parameter"),
        (STUDY, {"bootstrap": 1}, "2 or more"),
    ],
)
def test_bad_input_is_named(study, options, message):
    with pytest.raises(ftrjax.InputError, match=message):
        ftrjax.forward(study, **options)


@pytest.mark.filterwarnings("ignore::ftrjax.InputWarning")
def test_nearly_risk_neutral_traders_oversell_no_limit():
    study = Path(__file__).parents[1] / "data/typed/extreme_tolerance/study.toml"
    results = ftrjax.forward(study)
    assert results.run["summary"]["status"] == "ok" and results.regret.certified.all()
    market = ftrjax.load_forward_market(study)
    awards = results.positions.award_mw.to_numpy().reshape(market.max_mw.shape)
    flow = market.use @ (awards.sum(axis=0) + results.rights.traders_mw.to_numpy())
    assert np.max(flow - market.limit_mw) == pytest.approx(0, abs=1e-4)


def test_a_failure_names_tolerances_that_are_far_apart():
    settings = {"risk_tolerance": {"North": 100.0}, "trader_tolerance": 1e14}
    assert "1e+12 times the smallest" in explain_failure({"forward": settings})
    assert "model_risk" in explain_failure({"forward": settings | {"trader_tolerance": 500.0}})
