import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

import ftrjax
from ftrjax.reporting import plots
from ftrjax.results.record import describe_run
from tests.reporting.samples import HOSTILE, STORED, cleared, random_market
from tests.results.samples import save

SENSITIVITY = pd.DataFrame(
    [
        ("option", "G1", "L1", "profit", "deviation", 100.0),
        ("option", "G2", "L1", "profit", "deviation", 200.0),
        ("option", "G1", "L1", "profit", "load[3]", -5.0),
        ("obligation", "G1", "L1", "bid", "load[3]", 1e3),
    ],
    columns=["state", "player", "path", "quantity", "parameter", "derivative"],
).assign(step=[0.01, 0.01, 1, 1], step_change=[1, 1, -4, 0])


def page_of(results, folder):
    save(folder, results)
    return ftrjax.report(folder).read_text(encoding="utf-8")


def titles(page):
    return re.findall("<h2>(.*?)</h2>", page)


@pytest.fixture(scope="module")
def hostile_page(tmp_path_factory):
    return page_of(random_market(HOSTILE, HOSTILE[:2]), tmp_path_factory.mktemp("hostile"))


@pytest.mark.slow
def test_a_solve_with_sensitivities(tmp_path):
    folder = shutil.copytree(STORED / "csv", tmp_path / "results")
    run = ftrjax.open_results(folder).run
    added = describe_run("sensitivity", run["study"], run["hashes"])
    save(folder, ftrjax.Results({"sensitivity": SENSITIVITY}, added), beside=True)
    page = ftrjax.report(folder).read_text(encoding="utf-8")
    assert {"The grid", "Spreads", "Who sets the price", "What moves profits: option"} < set(
        titles(page)
    )
    assert len(page) < 400_000
    assert not re.search("https?:|<script|<link", page)


def test_a_cleared_book(tmp_path):
    page = page_of(cleared(), tmp_path)
    assert titles(page) == ["The grid", "Bids and prices", "Awards and payments", "Binding limits"]
    assert "line 10 (with 3 out)" in page and "<script" not in page


def test_a_report_says_how_the_tables_were_read(tmp_path):
    bids = pd.DataFrame([{"source": 1, "sink": 2, "type": "option", "<b>Size": 40, "bid": 10}])
    ftrjax.clear("eight-bus", bids, column={"mw": "<b>Size"}, out=tmp_path)
    page = ftrjax.report(tmp_path).read_text("utf-8")
    assert titles(page)[-1] == "How the tables were read"
    assert "'<b>Size' as mw" in html.unescape(page) and "<b>" not in page


def test_a_command_without_a_report_is_refused(tmp_path):
    results = ftrjax.Results({"fit": SENSITIVITY}, describe_run("calibrate", {}, {}))
    with pytest.raises(ftrjax.InputError, match="`calibrate`, which have no report.* solve,"):
        page_of(results, tmp_path)


def test_names_stay_text(hostile_page):
    assert "<script" not in hostile_page and "\x1b" not in hostile_page
    drawn = {html.unescape(text) for text in re.findall("<text[^>]*>([^<]*)", hostile_page)}
    assert set(HOSTILE[:3]) | {"北京"} < drawn


def test_the_tornado_ranks_effects_not_derivatives():
    results = ftrjax.Results({"sensitivity": SENSITIVITY}, {"command": "sensitivity"})
    (axes,) = plots.plot_tornado(results).axes
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([-5, 3, 5, -3])
    assert axes.lines[0].get_xdata().tolist() == [-4, 2]
    assert axes.get_yticklabels()[0].get_text() == "load[3] +1 MW"


def test_the_tornado_takes_its_means_from_the_ranking():
    tables = {"sensitivity": SENSITIVITY.assign(scenario=0), "ranking": SENSITIVITY[:1]}
    (axes,) = plots.plot_tornado(ftrjax.Results(tables, {"command": "sensitivity"})).axes
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([1, -1])


# The map has no units, and the plots of `forward`, `settle` and `backtest`
# are drawn in their own tests.
ELSEWHERE = {"plot_grid", "plot_hedges", "plot_premiums", "plot_payouts", "plot_profits"}
ELSEWHERE |= {"plot_term_results", "plot_payout_ranges", "plot_curves", "plot_frontier"}


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - ELSEWHERE))
def test_each_plot_has_units_and_refuses_results_without_its_data(name):
    solved = ftrjax.open_results(STORED / "parquet")
    book = cleared()
    tables = {"prices": solved.prices, "sensitivity": SENSITIVITY}
    tables |= {name: book[name] for name in book}
    figure = getattr(plots, name)(ftrjax.Results(tables, solved.run))
    labels = " ".join(axes.get_xlabel() + axes.get_ylabel() for axes in figure.axes)
    assert re.search(r"\((\\\$/MWh|\\\$/h|MW|%|count)\)", labels)
    with pytest.raises(ftrjax.InputError, match="to plot"):
        getattr(plots, name)(ftrjax.Results({}, {"command": "calibrate"}))


@pytest.mark.slow
def test_in_a_browser_wide_and_narrow(hostile_page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("no chromium on PATH")
    frames = (
        f'<iframe width={width} srcdoc="{html.escape(hostile_page)}"></iframe>'
        for width in (360, 1280)
    )
    script = """onload = () => document.body.textContent = JSON.stringify(
        [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
            const boxes = q => [...page.querySelectorAll(q)].map(e => e.getBoundingClientRect());
            return {
                overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
                columns: new Set(boxes("section").map(box => box.left)).size,
                narrowest: Math.min(...boxes("svg").map(box => box.width)),
                loaded: page.defaultView.performance.getEntriesByType("resource").length,
                scripts: page.scripts.length,
            };
        }))"""
    probe = tmp_path / "probe.html"
    probe.write_text(f"<meta charset=utf-8><script>{script}</script>{''.join(frames)}", "utf-8")
    flags = "--headless --disable-gpu --no-first-run --disable-background-networking --dump-dom"
    flags += " --disable-quic --disable-component-update --disable-sync"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    command = [browser, *flags.split(), *offline, probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    narrow, wide = json.loads(re.search("<body>(.*)</body>", dom)[1])
    assert (narrow["columns"], wide["columns"]) == (1, 2)
    for seen in (narrow, wide):
        assert (seen["overflow"], seen["loaded"], seen["scripts"]) == (0, 0, 0)
        assert seen["narrowest"] > 290


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_a_report_names_interfaces_and_contingencies(format, tmp_path):
    bids = pd.DataFrame({"source": [1, 7], "sink": [2, 8], "type": "option", "mw": 99, "bid": 5})
    limits = {
        "interfaces": pd.DataFrame({"name": ["North cut"], "line": 1, "limit_mw": 2}),
        "contingencies": pd.DataFrame({"name": "Tower", "line": [3, 11]}),
    }
    ftrjax.clear("eight-bus", bids, **limits, out=tmp_path, format=format)
    names = [text.get_text() for text in plots.plot_constraints(tmp_path).axes[0].get_yticklabels()]
    assert sorted(names) == ["North cut", "line 10 (with Tower out)"]
    assert "Binding limits" in ftrjax.report(tmp_path).read_text("utf-8")
