"""`settle` and `forward` over a term on a grid, against the tables of `dispatch` and DAQP."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax import InputError, InputWarning
from ftrjax.cli.output import print_results
from ftrjax.io.operators.declared import operator_named
from ftrjax.io.studies import read_study
from ftrjax.io.term.dated_scenarios import scenario_times
from references import forward as forward_reference
from references import network
from references import term as reference

BEGINS = pd.date_range("2025-04-01", "2025-07-31 23:00", freq="h")
CLASSES = reference.ercot_classes(BEGINS)
HOURS = {"PeakWD": 368, "PeakWE": 128, "Off-peak": 248}  # of ERCOT's July 2026
PLAYERS = [
    {"name": "West", "generators": [1, "G2"], "risk_tolerance_usd": 744 * 20},
    {"name": "Town", "loads": [2], "deliveries": [{"source": 1, "sink": 2, "mw": 3}]},
]


def loads():
    rng = np.random.default_rng(3)
    daily = pd.Series(rng.normal(0, 0.3, len(BEGINS) // 24)).ewm(span=10).mean().repeat(24)
    shape = 0.78 + daily.to_numpy() + 0.08 * (CLASSES == "PeakWD")
    return pd.DataFrame({"time": BEGINS, "total": 71 * shape.clip(0.5, 1)})


LOADS = loads()
STUDY = {
    "case": "eight-bus",
    "paths": [{"source": 1, "sink": 2}, {"source": 3, "sink": 2}],
    "players": PLAYERS,
}
AWARDS = pd.DataFrame({"bidder": "Fund", "source": 1, "sink": 2, "type": "obligation"}, range(3))
AWARDS = AWARDS.assign(**{"class": list(HOURS)}, mw=14.7, price=[20.0, 10.0, 5.0])


@pytest.fixture(scope="module")
def energy():
    results = ftrjax.dispatch("eight-bus", loads=LOADS)
    assert (results.scenarios.status == "ok").all()

    def by_hour(table, columns, values):
        return table.pivot(index="scenario", columns=columns, values=values).set_axis(BEGINS)

    lmp = by_hour(results.buses, "bus", "lmp")
    load = by_hour(results.buses, "bus", "load_mw")
    output = by_hour(results.generators, "generator", "output_mw")
    above_hub = lmp.sub((lmp * load).sum(axis=1) / load.sum(axis=1), axis=0)
    case = read_study("eight-bus").case
    unit_bus = case.buses.number[case.units.bus]
    charges = {
        "West": -sum(output[unit] * above_hub[unit_bus[unit - 1]] for unit in (1, 2)),
        "Town": load[2] * above_hub[2] + 3 * (lmp[2] - lmp[1]),
    }
    return SimpleNamespace(lmp=lmp, charges=charges, case=case)


def test_a_period_and_a_class_choose_their_scenarios(energy):
    with pytest.warns(InputWarning, match="2 of 3 rows left out"):
        results = ftrjax.settle(STUDY, AWARDS, loads=LOADS, period="2025-07", time_of_use="PeakWD")
    is_chosen = (BEGINS.month == 7) & (CLASSES == "PeakWD")
    spread = (energy.lmp[2] - energy.lmp[1])[is_chosen]
    assert results.scenarios.scenario.tolist() == np.flatnonzero(is_chosen).tolist()
    assert results.holders.profit[0] == pytest.approx(14.7 * (spread.mean() - 20))
    assert results.holders.payout_usd[0] == pytest.approx(14.7 * spread.sum())


def test_each_right_is_paid_in_its_own_hours_with_no_false_shortfall(energy):
    awards = AWARDS.assign(
        StartDate=["2025-06-01", "2025-07-01", "2025-07-10"], EndDate="2025-07-31"
    )
    results = ftrjax.settle(STUDY, awards, loads=LOADS)
    spread = energy.lmp[2] - energy.lmp[1]
    is_own = [
        (name == CLASSES) & (start <= BEGINS)
        for name, start in zip(HOURS, awards.StartDate, strict=True)
    ]
    np.testing.assert_allclose(results.rights.payout_usd, [14.7 * spread[o].sum() for o in is_own])
    hourly = (14.7 * spread * np.any(is_own, axis=0))["2025-06-01":]
    np.testing.assert_allclose(results.scenarios.payout, hourly, atol=1e-6)
    assert results.run["summary"]["operator"]["shortfalls"] == 0

    with pytest.warns(InputWarning, match="may show shortfalls that do not exist"):
        as_one = ftrjax.settle(STUDY, AWARDS, loads=LOADS, time_of_use="all")
    assert as_one.run["summary"]["operator"]["shortfalls"] > 0


def test_rights_with_classes_and_no_dates_are_paid_in_their_classes(energy):
    results = ftrjax.settle(STUDY, AWARDS.head(2), loads=LOADS)
    is_peak = CLASSES != "Off-peak"
    price = pd.Series(CLASSES).map({"PeakWD": 20, "PeakWE": 10, "Off-peak": 0}).to_numpy()
    profit = 14.7 * ((energy.lmp[2] - energy.lmp[1]) * is_peak - price)
    np.testing.assert_allclose(results.payouts.profit, profit, atol=1e-6)
    assert results.holders.profit[0] == pytest.approx(profit.mean()) and "rights" not in results


def test_undated_scenarios_each_last_the_whole_term():
    whole = ftrjax.settle(STUDY, AWARDS.head(1).drop(columns="class"), scenarios=40)
    results = ftrjax.settle(STUDY, AWARDS, scenarios=40, period="2026-07")
    holder = results.holders.iloc[0]
    assert holder.payout_usd == pytest.approx(744 * whole.holders.payout[0])
    assert holder.cost_usd == pytest.approx(14.7 * (368 * 20 + 128 * 10 + 248 * 5))
    np.testing.assert_allclose(results.rights.expected_payout, whole.holders.payout[0] / 14.7)
    assert results.run["summary"]["operator"]["shortfalls"] == 0


HELD = pd.DataFrame(
    [("West", 3, 2, "option", "24H", 6.0), ("Other", 1, 2, "obligation", "PeakWD", 8.0)],
    columns=["bidder", "source", "sink", "type", "class", "mw"],
).assign(StartDate="2026-01-01", EndDate="2026-12-31")
WITH_TERM = STUDY | {"term": {"period": "2026-07", "market": "ercot", "holdings": HELD}}


@pytest.fixture(scope="module")
def auction(tmp_path_factory):
    folder = tmp_path_factory.mktemp("auction")
    return ftrjax.forward(WITH_TERM, loads=LOADS, out=folder, format="csv"), folder


def reference_market(energy, results):
    """The auction of `WITH_TERM`, with a row for every limit of every class."""
    rights = results.rights
    share = rights["class"].map(HOURS).to_numpy() / 744

    def payoff(source, is_option, time_of_use):
        spread = energy.lmp[2] - energy.lmp[int(source)]
        return reference.outcome_means(
            spread.clip(lower=0) if is_option else spread, time_of_use, 31
        )

    is_option = (rights.type == "option").to_numpy()
    payoffs = share[:, None] * list(map(payoff, rights.source, is_option, rights["class"]))
    charges = np.array(
        [
            sum(h / 744 * reference.outcome_means(hourly, name, 31) for name, h in HOURS.items())
            for hourly in energy.charges.values()
        ]
    )
    charges[0] -= 6 * payoff(3, True, "24H")
    covariance = np.cov(payoffs, charges, bias=True)

    net = network.network(energy.case, False)

    def use_of(sources, are_options):
        flows = net.ptdf[:, np.array(sources, int) - 1] - net.ptdf[:, [1]]
        return network.all_rows(net, flows, np.array(are_options)).reshape(-1, len(sources))

    use = use_of(rights.source, is_option)
    held_use = use_of([3, 1], [True, False])
    used = results.run["forward"]
    return SimpleNamespace(
        mean_payoff=payoffs.mean(axis=1),
        payoff_covariance=covariance[:12, :12],
        charge_covariance=covariance[12:, :12],
        is_option=is_option,
        min_mw=np.outer([-6, 0], is_option & (rights.source == "3")),
        max_mw=results.positions.max_mw.to_numpy().reshape(2, -1),
        risk_tolerance=np.array([20, used["risk_tolerance"]["Town"]]),
        trader_tolerance=used["trader_tolerance"],
        model_risk=used["model_risk"] * share,
        use=np.vstack([use * (rights["class"] == name).to_numpy() for name in HOURS]),
        held_use=np.concatenate([held_use @ [6, 8 * (name == "PeakWD")] for name in HOURS]),
        limit_mw=np.tile(net.rating.ravel(), 6),
        capacity=1.0,
        share=share,
    )


def test_classes_holdings_and_sales_agree_with_daqp(energy, auction):
    results, _ = auction
    market = reference_market(energy, results)
    award_mw, _, price = forward_reference.truthful(market)
    positions = results.positions
    np.testing.assert_allclose(results.rights.expected_payout * market.share, market.mean_payoff)
    np.testing.assert_allclose(results.rights.truthful_price * market.share, price, atol=1e-5)
    np.testing.assert_allclose(positions.truthful_award_mw, award_mw.ravel(), atol=1e-3)
    np.testing.assert_array_equal(positions.min_mw, market.min_mw.ravel())
    assert results.regret.certified.all() and results.constraints.block.nunique() > 1
    assert results.run["summary"]["operator"]["shortfall_share"] == 0

    # A delivery adds its MW to the load's peak, on its own path alone.
    town = positions.query("player == 'Town'").groupby("source").max_mw.max()
    assert town["1"] - town["3"] == pytest.approx(3)


def test_positions_go_into_settle_as_they_are(auction, capsys):
    results, folder = auction
    settled = ftrjax.settle(WITH_TERM, folder, loads=LOADS)
    dollars = results.holders.filter(like="_usd").head(2)
    np.testing.assert_allclose(settled.holders[list(dollars)], dollars, rtol=1e-6, atol=1e-3)
    assert settled.holders.charged_on.tolist() == ["generators", "loads and deliveries"]
    print_results(settled)
    said = " ".join(capsys.readouterr().out.split())
    assert (
        "122 days from 2025-04-01 to 2025-07-31" in said and "West is charged on G1 at bus" in said
    )
    assert "Before and after the hedge" in ftrjax.report(folder).read_text()


def test_a_sale_in_the_positions_is_settled_as_a_sale(auction):
    positions = auction[0].positions.head(1)
    bought, sold = (
        ftrjax.settle(WITH_TERM, positions.assign(award_mw=mw), loads=LOADS) for mw in (4, -4)
    )
    assert sold.holders.profit_usd[0] == pytest.approx(-bought.holders.profit_usd[0])


def test_positions_on_the_default_paths_go_into_settle():
    study = {"case": "eight-bus", "scenarios": {"count": 200}}
    results = ftrjax.forward(study)
    settled = ftrjax.settle(study, results.positions)
    assert set(results.positions.sink) == {"load hub"}
    for column in ("cost", "payout", "hedged_std"):
        np.testing.assert_allclose(settled.holders[column], results.holders[column][:-1], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "soon"}, "--period: 'soon' cannot be read"),
        ({"period": "2026-07", "history": "2025-05-01..2025-05-03"}, "too short"),
        ({"holdings": HELD}, "different hours, so the auction needs a term"),
    ],
)
def test_a_term_that_cannot_be_sold_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        ftrjax.forward(STUDY, loads=LOADS, **options)


DAYS = BEGINS[24 * 12 : 24 * 14]  # 13 and 14 April
NUMBERED = {"hour": DAYS.hour + 1}
TIMES = {
    "beginnings": {"time": DAYS},
    "endings": {"datetime_ending": DAYS + pd.Timedelta(hours=1)},
    "numbered": {"date": DAYS.strftime("%m/%d/%Y"), **NUMBERED},
    "day first": {"Datum": DAYS.strftime("%d.%m.%Y"), "HE": DAYS.hour + 1},
    "parts": {"Year": DAYS.year, "Month": DAYS.month, "Day": DAYS.day, "Period": DAYS.hour + 1},
    "day numbers": {"time": [f"{45760 + hour / 24:.11g}" for hour in range(48)]},
    "utc": {"snapshot": DAYS.tz_localize("America/Chicago").tz_convert("UTC").astype(str)},
}


@pytest.mark.parametrize("layout", TIMES)
def test_the_times_of_scenarios_are_read_in_any_layout(layout):
    study = read_study("eight-bus", loads=pd.DataFrame(TIMES[layout]).assign(total=60.0))
    times = scenario_times(study, operator_named("ercot"))
    assert times.day.tolist() == list(DAYS.date)
    assert times.slot.tolist() == [*range(24, 48), *range(24)]  # a Sunday, then a Monday


def test_times_that_are_not_hours_are_never_used_in_silence():
    daily = pd.DataFrame({"date": ["2025-04-01", "2025-04-02"], "total": 60.0})
    with pytest.warns(InputWarning, match="no hours.* every scenario is taken as an hour"):
        ftrjax.settle(STUDY, AWARDS, loads=daily, period="2025-04")
    with pytest.raises(InputError, match="its dates have no hours"):
        ftrjax.forward(STUDY, loads=daily, period="2025-04")


def test_shortfalls_are_explained_by_the_line_that_was_out(tmp_path, capsys):
    # Bus 3 hangs on line 3 and has a unit of its own, so without that line it is an island.
    case = {
        "baseMVA": 100,
        "bus": [
            [k, 3 if k == 1 else 1, mw, *[0] * 3, 1, 1, 0, 230, 1, 1.1, 0.9]
            for k, mw in ((1, 0), (2, 100), (3, 10))
        ],
        "gen": [[k, *[0] * 4, 1, 100, 1, 200, 0] for k in (1, 2, 3)],
        "gencost": [[2, 0, 0, 2, cost, 0] for cost in (10, 30, 50)],
        "branch": [[*ends, 0, 0.1, 0, 30, *[0] * 4, 1] for ends in ((1, 2), (1, 2), (2, 3))],
    }
    outages = pd.DataFrame({"scenario": [1, 2, 3], "line": [1, 1, 3]})
    study = {"case": case, "scenarios": {"count": 4, "sigma": 0, "outages": outages}}
    awards = pd.DataFrame({"source": [1, 2], "sink": [2, 3], "mw": [60, 10], "price": 0})
    results = ftrjax.settle(study, awards.assign(type="obligation"), out=tmp_path)

    np.testing.assert_allclose(results.scenarios.shortfall, [0, 600, 600, 200], atol=1e-4)
    assert results.scenarios.cause.tolist() == ["", "lines out", "lines out", "islands"]
    by_line = results.shortfalls.set_index("line")
    np.testing.assert_allclose(by_line.shortfall, [1200, 200, 0], atol=1e-4)
    assert by_line.funding_ratio[1] == pytest.approx(0.5) and by_line.islanded[3] == 1
    operator = results.run["summary"]["operator"]
    assert operator["funding_ratio"] == pytest.approx(3600 / 5000)
    assert operator["total_shortfall"] == pytest.approx(1400)
    print_results(results)
    assert "different islands" in " ".join(capsys.readouterr().out.split())
    assert "Does the rent cover it?" in ftrjax.report(tmp_path).read_text()
