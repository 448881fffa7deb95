"""`clear` and `settle`, on grids small enough to work by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import ftrjax
from ftrjax.cli.main import app
from ftrjax.results.holders import cvar

# A triangle of equal lines, and bus 4 on a radial line. Only line 1 and the radial line are tight.
CASE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 90 0 0 0 1 1 0 230 1 1.1 0.9;
           3 1 30 0 3 0 1 1 0 230 1 1.1 0.9; 4 1 20 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 200 0; 2 0 0 0 0 1 100 1 60 0; 4 0 0 0 0 1 100 1 100 0];
mpc.branch = [1 2 0 0.1 0 60 0 75 0 0 1 -360 360; 2 3 0 0.1 0 500 0 0 0 0 1 -360 360;
              1 3 0 0.1 0 500 0 0 0 0 1 -360 360; 3 4 0 0.1 0 10 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 3 0.01 10 0; 2 0 0 3 0.3 30 0; 2 0 0 3 0.4 12 0];
"""
COLUMNS = ["bidder", "source", "sink", "type", "mw", "bid", "side"]


@pytest.fixture
def study(tmp_path):
    (tmp_path / "triangle.m").write_text(CASE)
    path = tmp_path / "study.toml"
    path.write_text('case = "triangle.m"\n[hubs]\ncity = { 2 = 0.5, 3 = 0.5 }\n')
    return path


def book(*rows):
    """Rows of source, sink, type, MW, bid and maybe side. Every place is named, at 0 MW."""
    filler = [(1, 2, "option", 0, 0), (3, 4, "option", 0, 0), (1, "city", "option", 0, 0)]
    rows = [(f"B{k}", *row, "buy")[:7] for k, row in enumerate([*rows, *filler])]
    return pd.DataFrame(rows, columns=COLUMNS)


def clear(study, *rows, held=(), **options):
    results = ftrjax.clear(study, book(*rows), holdings=book(*held), contingencies="n-1", **options)
    return results.awards.iloc[: len(rows)], results.constraints, results.run["summary"]


def test_an_outage_binds_at_its_own_rating_and_a_radial_line_is_skipped(study):
    awards, constraints, summary = clear(study, (1, 2, "obligation", 200, 6))
    assert (awards.award_mw[0], awards.price[0]) == pytest.approx((75, 6))
    assert constraints[["line", "direction", "limit_mw"]].to_numpy().tolist() == [[1, 1, 75]]
    assert constraints.outage[0] in (2, 3) and summary["skipped_outages"] == [4]
    assert summary["revenue"] == pytest.approx(450)


@pytest.mark.parametrize(("kind", "forward", "price"), [("obligation", 95, -6), ("option", 75, 0)])
def test_only_an_obligation_frees_capacity_by_counterflow(study, kind, forward, price):
    awards = clear(study, (1, 2, "obligation", 200, 6), (2, 1, kind, 20, 1))[0]
    np.testing.assert_allclose(
        awards[["award_mw", "price"]], [[forward, 6], [20, price]], atol=1e-9
    )


def test_options_use_capacity_in_both_directions_and_after_outages(study):
    awards, constraints, _ = clear(study, (1, 2, "option", 200, 6), (2, 1, "option", 200, 2))
    np.testing.assert_allclose(awards[["award_mw", "price"]], [[75, 6], [75, 2]])
    assert sorted(constraints.direction) == [-1, 1] and constraints.outage.notna().all()


def test_an_oversold_line_clears_and_a_sale_frees_its_use(study):
    rows = [
        (3, 4, "obligation", 50, 9),
        (3, 4, "option", 4, 5, "sell"),
        (4, 3, "obligation", 2, -12),
    ]
    awards, constraints, _ = clear(study, *rows, held=[(3, 4, "option", 25, 0)])
    np.testing.assert_allclose(awards[["award_mw", "price"]], [[4, 9], [4, 9], [0, -9]], atol=1e-9)
    assert constraints[["flow_mw", "limit_mw", "oversold"]].iloc[0].tolist() == pytest.approx(
        [25, 25, 1]
    )
    with pytest.warns(ftrjax.InputWarning, match="more is offered for sale than is held"):
        clear(study, *rows)


@pytest.mark.parametrize(
    ("bids", "awards", "price"),
    [
        ([(30, 7), (10, 7)], [7.5, 2.5], 7),
        ([(30, 7), (10, 7 + 1e-8)], [0, 10], None),
        ([(6, 7), (4, 5), (3, 2)], [6, 4, 0], 2),
        ([(6, 7), (4, 5)], [6, 4], 0),
    ],
)
def test_equal_bids_share_and_the_lowest_price_stands(study, bids, awards, price):
    found = clear(study, *((3, 4, "obligation", *bid) for bid in bids))[0]
    np.testing.assert_allclose(found.award_mw, awards, atol=1e-7)
    assert found.price[0] == pytest.approx(7 if price is None else price, abs=1e-7)


@pytest.mark.slow
def test_cleared_rights_never_pay_more_than_the_congestion_rent(study):
    random, places = np.random.default_rng(0), [1, 2, 3, 4, "city"]
    for seed in range(10):
        rows = [
            (*(places[k] for k in random.permutation(5)[:2]), kind, random.uniform(5, 80), bid)
            for kind, bid in zip(
                random.choice(["obl", "opt"], 12), random.normal(5, 4, 12), strict=True
            )
        ]
        rows += [(1, 2, "obl", 200, 12)] * (seed % 2)
        settled = ftrjax.settle(study, clear(study, *rows)[0], scenarios=100, seed=seed)
        solved = settled.scenarios.dropna()
        assert len(solved) > 90 and solved.congestion_rent.min() > 0
        assert solved.surplus.min() > -1e-6


@pytest.mark.slow
def test_settlement_matches_the_bus_prices(study):
    held = pd.DataFrame(
        [
            ("G1", 1, "city", "obligation", 80, 9.0, "buy"),
            ("T", 4, 3, "option", 50, 1.0, "buy"),
            ("T", 4, 3, "option", 10, 2.0, "sell"),
        ],
        columns=[*COLUMNS[:5], "price", "side"],
    )
    loads = pd.DataFrame({2: [90, 70, 110, 900], 4: [20, 25, 5, 20]})
    settled, energy = ftrjax.settle(study, held, loads=loads), ftrjax.dispatch(study, loads=loads)
    lmp = energy.buses.pivot(index="scenario", columns="bus", values="lmp").dropna()
    assert (lmp[3] - lmp[4]).min() < 0 < (lmp[3] - lmp[4]).max()
    payout = np.c_[80 * ((lmp[2] + lmp[3]) / 2 - lmp[1]), 40 * np.maximum(lmp[3] - lmp[4], 0)]
    np.testing.assert_allclose(settled.payouts.profit, (payout - [720, 30]).ravel(), atol=1e-8)
    assert settled.scenarios.status.tolist() == ["ok", "ok", "ok", "infeasible"]
    lines = energy.lines.assign(rent=lambda t: t.flow_mw.abs() * t.shadow_price)
    rent = lines.groupby("scenario").rent.sum()[:3]
    np.testing.assert_allclose(settled.scenarios.congestion_rent[:3], rent)

    demand = np.c_[[0] * 3, loads[2][:3], [33] * 3, loads[4][:3]]
    output = energy.generators.query("generator == 1").output_mw.to_numpy()[:3]
    charge = np.c_[output * (np.average(lmp, 1, demand) - lmp[1]), 40 * (lmp[3] - lmp[4])]
    removed = 1 - (charge - payout).var(axis=0) / charge.var(axis=0)
    np.testing.assert_allclose(settled.holders.hedged_std, (charge - payout).std(axis=0))
    np.testing.assert_allclose(settled.holders.variance_removed, [removed[0], np.nan])
    oversold = ftrjax.settle(study, held.assign(mw=held.mw * 5), loads=loads)
    assert oversold.run["summary"]["operator"]["shortfalls"] > 0


def test_cvar_splits_the_scenario_at_the_edge_of_the_tail():
    assert cvar(np.arange(50.0)[::-1]) == pytest.approx((0 + 1 + 2 / 2) / 2.5)


@pytest.mark.slow
def test_the_commands_write_tables_that_feed_each_other(study, tmp_path):
    bids, held, out = tmp_path / "bids.csv", tmp_path / "held.csv", tmp_path / "out"
    book((1, "city", "option", 400, 6)).to_csv(bids, index=False)
    book().to_csv(held, index=False)
    options = ["--contingencies", "1,2,3,4", "--holdings", held, "--out", out, "--format", "csv"]
    command = list(map(str, ["clear", study, bids, *options]))
    done = CliRunner().invoke(app, command)
    assert done.exit_code == 0 and "would split the grid: line 4" in done.stdout
    assert json.loads((out / "run.json").read_text())["summary"]["revenue"] == pytest.approx(450)
    assert CliRunner().invoke(app, command).exit_code == 2
    done = CliRunner().invoke(
        app, ["settle", str(study), str(out / "awards.csv"), "--scenarios", "9"]
    )
    assert done.exit_code == 0 and "covers the payouts" in done.stdout


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"capacity": -1}, "--capacity"),
        ({"capacity": float("nan")}, "--capacity"),
        ({"contingencies": "n-2"}, "such as 3,7,12"),
        ({"contingencies": [9]}, "9"),
        ({"contingencies": " "}, "such as 3,7,12"),
        ({"contingencies": [1.5]}, "such as 3,7,12"),
    ],
)
def test_bad_options_are_refused(study, options, words):
    with pytest.raises(ftrjax.InputError, match=words):
        ftrjax.clear(study, book(), **options)


@pytest.mark.parametrize(
    "lines", [(1, 2), range(1, 3), np.array([1.0, 2.0]), pd.Series([2, 1]), {1, 2}]
)
def test_any_sequence_lists_contingencies(lines):
    assert ftrjax.load_feasibility_test("eight-bus", contingencies=lines).outage.tolist() == [
        -1,
        0,
        1,
    ]
