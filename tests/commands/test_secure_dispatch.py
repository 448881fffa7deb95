"""What the commands say and write of a secure dispatch."""

import functools

import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax.commands.dispatch.summary import print_summary
from ftrjax.grid.secure.types import Room
from ftrjax.io.studies import read_study
from ftrjax.scenarios import pipeline
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.dispatch_limits import dispatch_model
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.infeasibility import explain
from ftrjax.scenarios.plan import Plan
from references.cases import read_tables
from references.secure import State

EIGHT_BUS = read_tables("eight-bus")
STUDY = {
    "case": "eight-bus",
    "dispatch": {
        "contingencies": "n-1",
        "interfaces": pd.DataFrame({"name": "West", "line": [1, 2], "limit_mw": 8.0}),
        "overload_price": 500,
    },
    "scenarios": {"count": 60, "sigma": 0.2, "line_outage_rate": 0.03},
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(pipeline, "LARGEST_CHUNK", pipeline.LARGEST_CHUNK._replace(on_cpu=16))


@functools.cache
def results():
    return ftrjax.dispatch(STUDY)


@pytest.mark.slow
def test_the_constraints_explain_the_prices_in_each_scenarios_own_grid():
    found = results()
    assert (found.scenarios.status == "ok").all()
    assert len(found.outages) and (found.constraints.interface == "West").any()
    for scenario, limits in found.constraints.groupby("scenario"):
        out = (found.outages.line[found.outages.scenario == scenario] - 1).tolist()
        if State(EIGHT_BUS, out).island_count > 1:
            continue
        buses = found.buses[found.buses.scenario == scenario]
        outputs = found.generators.output_mw[found.generators.scenario == scenario]
        unit_bus = EIGHT_BUS["gen"][:, 0].astype(int) - 1
        injections = np.bincount(unit_bus, outputs, 8) - buses.load_mw.to_numpy()

        lmp = buses.lmp.to_numpy().copy()
        for limit in limits.itertuples():
            state = State(EIGHT_BUS, out if pd.isna(limit.outage) else [*out, limit.outage - 1])
            lines = [0, 1] if limit.interface else [limit.line - 1]
            weights = limit.direction * np.bincount(lines, minlength=11)
            assert weights @ state.flows(injections) == pytest.approx(limit.flow_mw, abs=1e-6)
            lmp += limit.shadow_price * state.factors(weights)
        assert np.ptp(lmp) < 1e-6

    by_line = found.constraints.groupby(["scenario", "line"]).shadow_price.sum()
    priced = found.lines[found.lines.shadow_price > 1e-6]
    np.testing.assert_allclose(by_line, priced.shadow_price)


@pytest.mark.slow
def test_the_summary_and_the_report_name_the_line_and_the_outage(capsys, tmp_path):
    found = results()
    by_limit = found.constraints.groupby(["line", "direction", "outage"]).shadow_price.sum()
    line, _, outage = by_limit.idxmax()
    records = pd.DataFrame(found.run["summary"]["dispatch"]["security"]["limits"])
    first = records.dropna(subset="outage").iloc[0]
    assert (first.line, first.outage) == (line, outage)
    assert first.shadow_price == pytest.approx(by_limit.max() / 60)

    print_summary(found)
    printed = " ".join(capsys.readouterr().out.split())
    assert "The dispatch withstands 11 outages." in printed
    assert f"{first.from_bus:.0f} to {first.to_bus:.0f} line {outage}" in printed or (
        f"{first.to_bus:.0f} to {first.from_bus:.0f} line {outage}" in printed
    )
    ftrjax.dispatch(STUDY, out=tmp_path)
    ftrjax.report(tmp_path)
    assert "Limits that bind in the dispatch" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_an_interrupted_run_resumes(tmp_path, format):
    def interrupt(done, total):
        if done >= 32:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ftrjax.dispatch(STUDY, out=tmp_path, format=format, progress=interrupt)
    resumed = ftrjax.dispatch(STUDY, out=tmp_path, format=format, resume=True)
    assert resumed.run["summary"] == results().run["summary"]
    for name in ("constraints", "outages", "buses"):
        pd.testing.assert_frame_equal(resumed[name], results()[name])


@pytest.mark.slow
def test_a_cluster_gives_the_same_results():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        found = ftrjax.dispatch(STUDY, client=client)
    pd.testing.assert_frame_equal(found.constraints, results().constraints)


def test_a_plain_dispatch_lists_its_congested_lines():
    found = ftrjax.dispatch("eight-bus")
    limits = found.constraints
    lines = found.lines.set_index("line").loc[limits.line]
    assert sorted(limits.line) == [1, 10] and limits.outage.isna().all() and found.outages.empty
    np.testing.assert_allclose(limits.direction * lines.flow_mw.to_numpy(), limits.limit_mw)
    np.testing.assert_allclose(limits.shadow_price, lines.shadow_price)


def explanation(**dispatch):
    inputs = read_study({"case": "pglib:case14_ieee", "dispatch": dispatch})
    return explain(inputs, ScenarioSource.of(inputs).rows(0, 1))


def test_the_limit_and_the_outage_are_named_where_no_dispatch_is_secure():
    # The 259 MW of load have 59 MW at bus 2, and without line 1 the rest must come by line 2.
    said = explanation(contingencies="n-1")
    assert "line 2 (bus 1 to bus 5) is 72 MW over its outage rating of 128 MW" in said
    assert "after the outage of line 1 (bus 1 to bus 2)" in said and "set overload_price" in said
    named = pd.DataFrame({"name": ["North"], "line": [1]})
    assert "after contingency 'North'" in explanation(contingencies=named)
    out_of_bus_1 = pd.DataFrame({"name": "Out", "line": [1, 2], "limit_mw": 150})
    assert "interface 'Out' is 50 MW over its limit" in explanation(interfaces=out_of_bus_1)


def test_the_outage_rating_can_be_chosen():
    tables = EIGHT_BUS | {"branch": EIGHT_BUS["branch"].copy()}
    tables["branch"][:, 6] = 77.0
    study = {"case": tables, "dispatch": {"contingencies": "n-1", "outage_rating": "b"}}
    assert np.all(dispatch_model(read_study(study)).grid.outage_rating == 77)


@pytest.mark.slow
def test_a_scenario_that_runs_out_of_places_is_retried_with_more():
    inputs = read_study(STUDY)
    study = build_model(inputs, with_paths=False).study
    cramped = study.atlas._replace(
        watched=np.full(1, -1), by_merit=np.array(True), own=Room(places=3, overloads=3, slots=4)
    )
    run = pipeline.Pipeline(study.replace(atlas=cramped), Plan("dispatch"))
    rows = ScenarioSource.of(inputs).rows(0, 16)
    assert run.run_dispatch.function(run.study, rows).dispatch.status.any()
    solved = run(np.arange(16), rows)
    np.testing.assert_allclose(solved.dispatch.cost, results().scenarios.cost[:16], rtol=1e-9)
    priced = np.count_nonzero(solved.constraints.shadow_price > 1e-6)
    assert priced == np.count_nonzero(results().constraints.scenario < 16)


@pytest.mark.filterwarnings("error::ftrjax.InputWarning")
def test_a_secure_auction_with_a_plain_dispatch_is_told_so():
    study = {"case": "eight-bus", "auction": {"contingencies": "n-1"}}
    with pytest.warns(ftrjax.InputWarning, match="the dispatch has none"):
        read_study(study)
    read_study(study, with_costs=False)
    read_study(study | {"dispatch": {"contingencies": [3]}})


@pytest.mark.parametrize("most_factors", [2**25, 0])
def test_only_a_very_large_plain_dispatch_takes_a_working_set(monkeypatch, most_factors):
    monkeypatch.setattr("ftrjax.grid.ptdf.LARGE_GRID", 0)
    monkeypatch.setattr("ftrjax.scenarios.dispatch_limits.MOST_FACTORS_FOR_ALL_ROWS", most_factors)
    model = dispatch_model(read_study("eight-bus", dense=False))
    assert (model.limits is None) == (most_factors > 0)
    if model.limits is None:
        expected = read_study("eight-bus").grid.shift_factors
        np.testing.assert_array_equal(model.grid.shift_factors, expected)
