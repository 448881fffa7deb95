"""`solve` and `dispatch` from Python. All use the eight-bus study, to share compiled code."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ftrjax
from ftrjax.io import limits
from ftrjax.results.record import differences

DATA = Path(__file__).parents[1] / "data"
COUNT = 2500  # more than one chunk
PLAYERS = 6
PATHS = 5

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def solved():
    return ftrjax.solve("eight-bus", scenarios=COUNT)


def test_the_cases_own_loads_give_the_independent_forecast():
    expected = pd.read_csv(DATA / "expected" / "eight_bus_forecast.csv")
    both = expected.merge(ftrjax.solve("eight-bus").forecast, on=["player", "path"])
    assert len(both) == PLAYERS * PATHS
    for column in ("spread", "zeta", "exposure_mw", "fcp_mw", "rcp_mw"):
        np.testing.assert_allclose(both[f"{column}_y"], both[f"{column}_x"], atol=1e-5)


def test_failed_scenarios_have_rows_only_in_scenarios(solved):
    ok = solved.scenarios.status == "ok"
    assert solved.scenarios.scenario.tolist() == list(range(COUNT))
    assert 0 < ok.sum() < COUNT
    assert set(solved.scenarios.cause[~ok]) == {"lines"}
    assert solved.scenarios.cost[~ok].isna().all() and solved.scenarios.cause[ok].isna().all()
    for name in solved.tables[1:]:
        assert set(solved[name].scenario) == set(np.flatnonzero(ok))


def test_the_summary_counts_what_the_tables_hold(solved):
    summary = solved.run["summary"]
    count = (solved.scenarios.status == "ok").sum()
    assert summary["scenarios"]["ok"] == count
    assert summary["scenarios"]["causes"] == {"lines": COUNT - count}
    assert summary["dispatch"]["cost"] == pytest.approx(solved.scenarios.cost.mean())

    all_certified = solved.regret.groupby(["state", "scenario"]).certified.all()
    stated = {row["state"]: row["certified"] for row in summary["market"]["states"]}
    assert stated == all_certified.groupby("state").sum().to_dict()


def test_the_summarys_prices_are_weighted_by_award(solved):
    bids = solved.bids.assign(paid=solved.bids.price * solved.bids.award_mw)
    by_auction = bids.groupby(["path", "state", "scenario"])
    price = by_auction.paid.sum() / by_auction.award_mw.sum()
    records = solved.run["summary"]["market"]["prices"]
    assert len(records) == PATHS * 3
    for row in records:
        paid = price[row["path"], row["state"]]
        stated = [row["price"], row["price_min"], row["price_max"]]
        assert stated == pytest.approx([paid.mean(), paid.min(), paid.max()])
        sold = solved.prices.query("path == @row['path'] and state == @row['state']").dropna()
        assert row["below_truthful"] == (sold.price <= sold.truthful_price - 0.01).mean()


def test_the_summarys_profits_are_means_over_the_solved_scenarios(solved):
    count = (solved.scenarios.status == "ok").sum()
    profit = solved.bids.groupby(["player", "path", "state"]).profit.sum() / count
    records = solved.run["summary"]["market"]["positions"]
    assert len(records) == PLAYERS * PATHS
    for row in records:
        assert row["profit"] == pytest.approx(profit[row["player"], row["path"]].to_dict())


def test_the_truthful_price_is_the_highest_value_not_filled(solved):
    prices = solved.prices.set_index(["scenario", "state", "path"]).truthful_price
    capacity = solved.forecast.groupby(["scenario", "path"]).exposure_mw.sum()
    bids = solved.bids.query("scenario < 30 and state != 'choice'")
    books = bids.groupby(["scenario", "state", "path"])
    assert len(books) > 200
    for (scenario, state, path), book in books:
        book = book.sort_values("value", ascending=False)
        demand = book.min_mw.sum() + (book.max_mw - book.min_mw).cumsum()
        unfilled = book.value[demand > capacity[scenario, path] + 1e-9]
        assert prices[scenario, state, path] == pytest.approx(max([*unfilled, *book.floor]))


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_a_folder_holds_the_same_tables(solved, tmp_path, format):
    written = ftrjax.solve("eight-bus", scenarios=COUNT, out=tmp_path, format=format)
    assert written.run["summary"] == solved.run["summary"]
    for name in solved:
        assert_frame_equal(written[name], solved[name], check_exact=True)


def forbid_new_code(monkeypatch):
    def build(*_):
        raise AssertionError("A stage was compiled again.")

    # Code that cannot be shared is compiled without being looked for.
    for method in ("_build", "_compile"):
        monkeypatch.setattr(f"ftrjax._jax.compiled.compiled.{method}", build)


def test_other_players_need_no_new_dispatch_compiled(monkeypatch):
    usual = ftrjax.dispatch("eight-bus", scenarios=50)
    forbid_new_code(monkeypatch)
    other = ftrjax.dispatch(
        {"case": "eight-bus", "players": [{"generators": [1, 2]}]}, scenarios=50
    )
    assert_frame_equal(other.buses, usual.buses, check_exact=True)


def test_a_new_count_compiles_nothing_and_changes_no_scenario(solved, monkeypatch):
    forbid_new_code(monkeypatch)
    fewer = ftrjax.solve("eight-bus", scenarios=7)
    assert_frame_equal(fewer.bids, solved.bids.query("scenario < 7"))


def test_a_pooled_auction_is_valued_over_the_solved_scenarios(solved):
    pooled = ftrjax.solve("eight-bus", scenarios=COUNT, pooled=True)
    assert_frame_equal(pooled.scenarios, solved.scenarios)
    assert set(pooled.bids.scenario) == {0}
    each = solved.forecast.assign(spread=solved.forecast.spread.abs())
    means = each.groupby(["player", "path"], sort=False)[["spread", "exposure_mw"]].mean()
    np.testing.assert_allclose(pooled.forecast[["spread", "exposure_mw"]], means)


def test_tables_too_large_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 2**30)
    with pytest.raises(ftrjax.InputError, match="out="):
        ftrjax.solve("eight-bus", scenarios=10**6)


def test_the_smoothed_newton_method_gives_the_same_dispatch():
    usual = ftrjax.dispatch("eight-bus", scenarios=50)
    smoothed = ftrjax.dispatch("eight-bus", scenarios=50, solver="smoothed-newton")
    assert_frame_equal(smoothed.buses, usual.buses, atol=1e-8)
    assert smoothed.run["study"]["dispatch"]["solver"] == "smoothed-newton"


def test_a_finished_folder_of_format_1_is_still_recognised(tmp_path):
    """Its record has no version of highspy, nor any key that came later."""
    shutil.copytree(DATA / "results-format-1" / "csv", tmp_path / "old")
    stored = ftrjax.open_results(tmp_path / "old").run
    ours = ftrjax.solve("eight-bus", scenarios=2).run
    assert differences(stored, ours) == []
