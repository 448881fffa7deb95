"""`equilibrium` on users' forecasts. Every table has at most 3 players on 2 paths a scenario."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import ftrjax
from ftrjax.cli.main import app

pytestmark = pytest.mark.slow

COLUMNS = ["scenario", "player", "path", "spread", "zeta", "exposure_mw", "fcp_mw", "rcp_mw"]
MIXED = pd.DataFrame(
    [
        ["wide", "A", "north", 10, 0.9, 10, 1, -6, 0, 15],
        ["wide", "B", "north", 10, 0.9, 5, 1, -1, 0, 15],
        ["wide", "B", "south", -10, 0.2, 4, 0, 0, 0, 2],
        ["averse", "E", "east", 10, 0.9, 5, 1, 1, 2, 15],
        ["averse", "D", "east", 10, 0.9, 5, 1, 1, 1, 15],
        ["averse", "A", "east", 10, 0.9, 5, 1, 1, 0, 15],
        ["unsure", "C", "south", 10, 0.4, 3, 0, 0, 0, 3],
        ["empty", "C", "north", 10, 0.9, 0, 0, 0, 0, 0],
    ],
    columns=[*COLUMNS, "risk_aversion", "capacity_mw"],
).assign(reserve_price=1)


def rows(table, **where):
    return table[(table[list(where)].astype(str) == pd.Series(where)).all(axis=1)]


def test_each_scenario_keeps_its_own_players_and_paths():
    results = ftrjax.equilibrium(MIXED)
    bids = rows(results.bids, state="obligation")
    assert list(bids.player) == list("ABBEDA")
    assert list(bids.path) == ["north", "north", "south", "east", "east", "east"]
    np.testing.assert_allclose(bids.award_mw, [9, 6, 2, 4, 5, 6])
    np.testing.assert_allclose(bids.price, [1, 1, 1, 6, 6, 6], atol=1e-5)
    assert list(rows(results.prices, scenario="averse", state="obligation").set_by) == ["D"]
    assert list(rows(results.bids, scenario="unsure").type) == ["option", "option"]
    assert rows(results.bids, scenario="empty").empty
    assert len(results.regret) == 3 * 7 and results.regret.certified.all()


def random_forecast(count):
    """Each scenario has 3 of 40 players on 2 of 5 paths."""
    rng = np.random.default_rng(0)
    players = rng.random((count, 40)).argsort()[:, :3]
    paths = rng.random((count, 5)).argsort()[:, :2]
    spreads = rng.normal(5, 10, (count, 2))
    table = pd.DataFrame(
        {
            "scenario": np.repeat(np.arange(count), 6),
            "player": np.repeat(players, 2).astype(str),
            "path": np.tile(paths, 3).ravel().astype(str),
            "spread": np.tile(spreads, 3).ravel(),
        }
    )
    table[["zeta", "exposure_mw", "fcp_mw", "rcp_mw"]] = rng.random((len(table), 4)) * [1, 10, 2, 2]
    return table


def test_the_summary_agrees_with_the_tables_over_several_chunks():
    count = 6000
    table = random_forecast(count)
    results = ftrjax.equilibrium(table.sample(frac=0.9, random_state=0))
    market = results.run["summary"]["market"]
    assert [state["certified"] for state in market["states"][:2]] == [count, count]
    assert len(market["positions"]) == 40 * 5 and len(market["prices"]) == 5 * 3
    profit = results.bids.groupby(["player", "path", "state"], observed=True).profit.sum() / count
    for held in market["positions"]:
        assert held["profit"]["option"] == pytest.approx(
            profit[held["player"], held["path"], "option"]
        )
    prices = results.prices.groupby(["path", "state"], observed=True).price.agg(["mean", "max"])
    for price in market["prices"]:
        expected = prices.loc[price["path"], price["state"]]
        assert [price["price"], price["price_max"]] == pytest.approx(list(expected))


def test_pooling_holds_one_auction():
    players_and_paths = pd.DataFrame({"player": list("AABBCC"), "path": list("pqpqpq")})
    first = players_and_paths.assign(scenario=0, spread=30, exposure_mw=4)
    # The second scenario lists its players in another order.
    second = first.assign(player=list("CCBBAA"), scenario=1, spread=-10, exposure_mw=8)
    table = pd.concat([first, second]).assign(zeta=1, fcp_mw=0, rcp_mw=0)
    results = ftrjax.equilibrium(table, pooled=True)
    pooled = results.forecast[["spread", "zeta", "exposure_mw", "fcp_mw", "rcp_mw"]]
    np.testing.assert_allclose(pooled, [[20, 0.75, 6, 1, 1]] * 6)
    np.testing.assert_allclose(rows(results.bids, state="obligation").value, [10] * 6)


def test_the_command_writes_a_folder_that_can_be_reported(tmp_path):
    MIXED.to_csv(tmp_path / "forecast.csv", index=False)
    command = ["equilibrium", str(tmp_path / "forecast.csv"), "--out", str(tmp_path / "out")]
    first = CliRunner().invoke(app, [*command, "--format", "csv"])
    assert first.exit_code == 0 and "4 scenarios: 4 solved" in first.stdout
    assert list(pd.read_csv(tmp_path / "out" / "bids.csv").award_mw[:3]) == [9, 6, 2]
    assert "north" in ftrjax.report(tmp_path / "out").read_text()
    assert CliRunner().invoke(app, command).exit_code == 2


def test_a_bad_row_is_refused_by_its_place():
    with pytest.raises(ftrjax.InputError, match=r"row \d.*outside 0 to 1"):
        ftrjax.equilibrium(MIXED.assign(zeta=MIXED.zeta + 0.2))


def test_an_interrupted_run_resumes(tmp_path):
    table = pd.concat([MIXED.assign(scenario=MIXED.scenario + str(k)) for k in range(1500)])

    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ftrjax.equilibrium(table, out=tmp_path, progress=interrupt)
    counts = []
    resumed = ftrjax.equilibrium(
        table, out=tmp_path, resume=True, progress=lambda done, total: counts.append(done)
    )
    whole = ftrjax.equilibrium(table)
    assert 0 < counts[0] < 6000
    assert resumed.run["summary"] == whole.run["summary"]
    pd.testing.assert_frame_equal(resumed.bids, whole.bids, check_exact=True)

    again = ftrjax.equilibrium(table, out=tmp_path, resume=True, progress=interrupt)
    assert again.run["summary"] == whole.run["summary"]
