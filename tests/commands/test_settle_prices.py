"""`settle` on published prices, against a reference that builds each outcome by itself."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax import InputError, InputWarning
from ftrjax.cli.output import print_results
from ftrjax.reporting.plots import plot_payout_ranges
from references import term as reference

# No clock changes between these days.
PRICES = reference.persistent_prices(
    np.random.default_rng(5), "2025-04-01", "2025-10-31", list("ABC")
)
HOURS = {"PeakWD": 368, "PeakWE": 128, "Off-peak": 248, "24H": 744}  # of ERCOT's July 2026
AWARDS = pd.DataFrame(
    [
        ("Farm", "A", "B", "obligation", "buy", "PeakWD", 30, 1.5),
        ("Farm", "A", "B", "option", "buy", "Off-peak", 20, 3.0),
        ("Farm", "A", "C", "obligation", "sell", "PeakWE", 5, -1.0),
        ("Fund", "C", "B", "option", "buy", "24H", 10, 2.0),
    ],
    columns=["bidder", "source", "sink", "type", "side", "class", "mw", "price"],
).assign(StartDate="2026-07-01", EndDate="2026-07-31")


def as_table(prices):
    return prices.rename_axis("datetime_beginning").reset_index()


def study(prices=PRICES, mw=50, **term):
    farm = {"name": "Farm", "deliveries": [{"source": "A", "sink": "B", "mw": mw}]}
    term = {"period": "2026-07", "market": "ercot"} | term
    return {"prices": as_table(prices), "term": term, "players": [farm]}


def payoffs_of(right, prices=PRICES, part=slice(None)):
    spread = prices[right["sink"]] - prices[right["source"]]
    hourly = spread.clip(lower=0) if right["type"] == "option" else spread
    return reference.outcome_means(hourly, right["class"], 31, part)


def charge_of(hourly):
    classes = ("PeakWD", "PeakWE", "Off-peak")
    return sum(HOURS[name] * reference.outcome_means(hourly, name, 31) for name in classes)


def test_rights_and_holders_agree_with_the_reference():
    results = ftrjax.settle(study(), AWARDS)
    payoff = np.array([payoffs_of(right) for right in AWARDS.to_dict("records")])
    rights = results.rights
    assert rights.hours.tolist() == AWARDS["class"].map(HOURS).tolist()
    np.testing.assert_allclose(rights.expected_payout, payoff.mean(axis=1))
    np.testing.assert_allclose(rights.payout_p5, np.percentile(payoff, 5, axis=1))
    np.testing.assert_allclose(rights.payout_p95, np.percentile(payoff, 95, axis=1))

    mwh = np.array([30 * 368, 20 * 248, -5 * 128, 0])
    profit = mwh @ payoff - mwh @ AWARDS.price
    charge = charge_of(50 * (PRICES.B - PRICES.A))
    farm, fund = results.holders.itertuples()
    assert farm.cost_usd == pytest.approx(mwh @ AWARDS.price)
    assert farm.profit_usd == pytest.approx(profit.mean()) == pytest.approx(744 * farm.profit)
    assert farm.profit_p5_usd == pytest.approx(np.percentile(profit, 5))
    assert np.sort(profit)[:10].mean() < farm.profit_cvar_usd < np.sort(profit)[:11].mean()
    assert farm.charge_std_usd == pytest.approx(charge.std())
    assert farm.hedged_std_usd == pytest.approx((charge - profit).std())
    assert farm.hedged_p5_usd == pytest.approx(np.percentile(profit - charge, 5))
    assert 0 < farm.variance_removed < 1 and np.isnan(fund.variance_removed)


def test_a_right_for_part_of_the_period_takes_that_part_of_each_run():
    awards = AWARDS.assign(StartDate=["2026-07-13", *["2026-07-01"] * 3])
    results = ftrjax.settle(study(), awards.assign(bidder=list("WXYZ")))
    payoff = payoffs_of(awards.iloc[0], part=slice(12, None))
    assert results.rights.hours[0] == 15 * 16
    np.testing.assert_allclose(results.outcomes.query("bidder == 'W'").payout_usd, 7200 * payoff)


def test_holdings_come_off_the_charge_and_a_full_hedge_leaves_no_risk():
    hedge = AWARDS.iloc[[0, 0, 0]].assign(**{"class": ["PeakWD", "PeakWE", "Off-peak"]})
    held = hedge.assign(mw=20, StartDate="2026-01-01", EndDate="2026-12-31").drop(columns="bidder")
    before = ftrjax.settle(study(), hedge).holders.iloc[0]
    after = ftrjax.settle(study(), hedge, holdings=held).holders.iloc[0]
    assert before.variance_removed == pytest.approx(1 - 0.4**2)
    assert after.charge_std_usd == pytest.approx(0.6 * before.charge_std_usd)
    assert after.hedged_std_usd == pytest.approx(0, abs=1e-6) and after.cost == before.cost


def test_deliveries_by_the_hour_are_matched_by_their_times():
    mw = pd.Series(np.random.default_rng(1).uniform(0, 80, len(PRICES)), PRICES.index)
    wind = pd.DataFrame({"date": mw.index.date, "hour_ending": mw.index.hour + 1, "mw": mw.values})
    farm = ftrjax.settle(study(mw=wind[::-1]), AWARDS).holders.iloc[0]
    assert farm.unhedged_usd == pytest.approx(-charge_of(mw * (PRICES.B - PRICES.A)).mean())

    shape = pd.DataFrame({"hour": range(1, 25), "mw": np.arange(24.0)})
    farm = ftrjax.settle(study(mw=shape), AWARDS).holders.iloc[0]
    by_hour = (PRICES.B - PRICES.A) * PRICES.index.hour
    assert farm.unhedged_usd == pytest.approx(-charge_of(by_hour).mean())

    with pytest.raises(InputError, match="its table has no hour from 2025-04-01 to 2025-10-31"):
        ftrjax.settle(study(mw=wind.assign(date="2026-07-01").head(24)), AWARDS)


def test_no_hour_from_the_period_on_is_used_unless_the_history_says_so():
    awards = AWARDS.assign(StartDate="2025-08-01", EndDate="2025-08-31")
    spoilt = PRICES.copy()
    spoilt.loc["2025-08-01":, "B"] += 1000
    honest = ftrjax.settle(as_table(PRICES[:"2025-07-31"]), awards)
    results = ftrjax.settle(as_table(spoilt), awards)
    pd.testing.assert_frame_equal(results.rights, honest.rights)
    assert results.run["summary"]["history"]["last_day"] == "2025-07-31"
    knowing = ftrjax.settle(as_table(spoilt), awards, history="2025-08-01..2025-10")
    assert knowing.rights.expected_payout[0] > 900


def test_a_short_history_is_drawn_in_weeks_and_keeps_its_mean(capsys):
    short = study(history=["2025-09-01", "2025-10-10"])
    first, again, other = (ftrjax.settle(short, AWARDS, seed=seed) for seed in (1, 1, 2))
    hours = PRICES["2025-09-01":"2025-10-10"]
    mean = (hours.B - hours.A)[reference.ercot_classes(hours.index) == "PeakWD"].mean()
    assert first.rights.expected_payout[0] == pytest.approx(mean, abs=1e-9)
    assert other.rights.expected_payout[0] == pytest.approx(mean, abs=1e-9)
    assert again.rights.payout_p5[0] == first.rights.payout_p5[0] != other.rights.payout_p5[0]
    print_results(first)
    assert "understates the risk" in " ".join(capsys.readouterr().out.split())


def test_the_bootstrap_sees_that_hours_are_not_independent():
    def valued(seed, **options):
        rng = np.random.default_rng(seed)
        prices = reference.persistent_prices(rng, "2025-04-01", "2025-10-31", list("ABC"))
        return ftrjax.settle(study(prices), AWARDS.head(1), **options).rights.iloc[0]

    true_error = np.std([valued(seed).expected_payout for seed in range(25)])
    errors = [valued(seed, bootstrap=40).expected_payout_standard_error for seed in range(5)]
    by_hours = (PRICES.B - PRICES.A).std() / np.sqrt(len(PRICES) / 2)
    assert 0.5 * true_error < np.mean(errors) < 1.5 * true_error and true_error > 5 * by_hours


def test_missing_hours_and_points_are_counted_aloud(capsys):
    prices = PRICES.drop(PRICES.index[100:105])
    prices.loc[:"2025-06-30", "C"] = np.nan
    awards = pd.concat([AWARDS, AWARDS.head(1).assign(sink="Nowhere")])
    results = ftrjax.settle(study(prices), awards)
    missing = results.run["summary"]["missing"]
    assert (missing["hours"], missing["points"]) == (5, ["Nowhere"])
    assert missing["hours_by_point"] == {"C": 91 * 24 - 5}
    assert results.rights.expected_payout.isna().tolist() == [False] * 4 + [True]
    assert results.holders.cost_usd[0] == pytest.approx(results.rights.cost_usd[:3].sum())
    assert results.holders.payout_usd[0] == pytest.approx(results.rights.payout_usd[:3].sum())
    print_results(results)
    said = " ".join(capsys.readouterr().out.split())
    assert "5 hours with no price" in said and "Nowhere" in said and "C (2,179 hours)" in said


WEEKDAYS = PRICES[reference.ercot_classes(PRICES.index) != "PeakWE"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (study(PRICES[:"2025-04-03"]), "the history is too short.* 3 days"),
        (study(period="2025-03", history=None), "no row covers|too short"),
        (study(WEEKDAYS), "no hour of the class 'PeakWE'"),
        (study(period="Julyish"), "term.period: 'Julyish' cannot be read as a period"),
        (study(history=["2025-06-01", "soon"]), "term.history: 'soon' is not a date"),
        (study(history=["2024-01-01", "2024-12-31"]), "runs from 2025-04-01 to 2025-10-31"),
        (study(classes=["Shoulder"]), "'Shoulder' is no class of ERCOT"),
        (study(market="erkot"), "term.market 'erkot' is unknown. Did you mean 'ercot'"),
        (study(mw=pd.DataFrame({"month": range(1, 25), "mw": 3})), "24 rows go by 'month'"),
        (study(mw=-5), r"deliveries\[1\].mw .*swap the source and the sink"),
        (study(PRICES.rename(columns={"A": "Z"})), "no price at 'A'"),
        (study() | {"case": "eight-bus"}, "both `case` and `prices`"),
        (study() | {"players": [{"generators": [1]}]}, "`generators` and `loads` need a grid"),
        (study() | {"auction": {"capacity": 0.5}}, "`auction` needs a grid"),
    ],
)
@pytest.mark.filterwarnings("ignore::ftrjax.InputWarning")
def test_a_study_that_cannot_be_valued_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        ftrjax.settle(given, AWARDS)


def test_awards_without_dates_need_a_period():
    undated = AWARDS.drop(columns=["StartDate", "EndDate"])
    with pytest.raises(InputError, match="period of the rights is not known.*--period"):
        ftrjax.settle(as_table(PRICES), undated)
    results = ftrjax.settle(as_table(PRICES), undated, period="2026-07")
    assert results.rights.hours.tolist() == [368, 248, 128, 744]


def test_one_class_can_be_chosen():
    with pytest.warns(InputWarning, match="2 of 4 rows left out"):
        results = ftrjax.settle(study(), AWARDS, time_of_use="PeakWD")
    assert results.rights.hours.tolist() == [368, 368]
    assert results.holders.payout[0] == pytest.approx(30 * payoffs_of(AWARDS.iloc[0]).mean())


def test_forward_says_that_it_needs_a_grid():
    with pytest.raises(InputError, match="needs a grid"):
        ftrjax.forward(study())


def test_a_folder_is_valued_and_reported_without_jax_and_its_rights_are_read_again(tmp_path):
    (tmp_path / "prices").mkdir()
    for month, hours in PRICES.groupby(PRICES.index.month):
        as_table(hours).to_csv(tmp_path / "prices" / f"{month}.csv", index=False)
    AWARDS.head(2).to_csv(tmp_path / "awards.csv", index=False)
    script = (
        "import sys, ftrjax; ftrjax.settle('prices', 'awards.csv', out='out', format='csv');"
        "ftrjax.report('out'); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)

    stored = ftrjax.open_results(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert f'"conclusion">The rights cost ${stored.holders.cost_usd[0]:,.0f} and are likely' in page
    again = ftrjax.settle(tmp_path / "prices", tmp_path / "out")
    np.testing.assert_allclose(again.holders.profit_cvar_usd, stored.holders.profit_cvar_usd)


def printed(results, capsys):
    print_results(results)
    return " ".join(capsys.readouterr().out.split())


SHAPE = pd.DataFrame({"hour_ending": range(1, 25), "mw": np.arange(24.0)})
AS_CLOCK = SHAPE.assign(hour_ending=[f"{hour % 24:02}:00" for hour in range(1, 25)])


@pytest.mark.parametrize(
    "shape",
    [
        SHAPE[::-1],
        SHAPE[["mw"]],
        AS_CLOCK,
        pd.DataFrame({"hour": range(24), "mw": np.arange(24.0)})[::-1],
    ],
)
def test_a_daily_shape_goes_by_its_hours(shape):
    results = ftrjax.settle(study(mw=shape), AWARDS)
    charge = charge_of(PRICES.index.hour * (PRICES.B - PRICES.A))
    assert results.holders.unhedged_usd[0] == pytest.approx(-charge.mean())


def test_deliveries_that_give_an_hour_twice_are_refused():
    farm = pd.DataFrame({"time": PRICES.index, "mw": 5.0})
    with pytest.raises(InputError, match="an earlier row has this hour too"):
        ftrjax.settle(study(mw=pd.concat([farm, farm.assign(mw=7.0)])), AWARDS)
    with pytest.raises(InputError, match="an earlier row has this hour too"):
        ftrjax.settle(study(mw=SHAPE.replace({"hour_ending": {5: 6}})), AWARDS)


def test_a_hedge_is_judged_on_the_outcomes_that_have_its_deliveries(capsys):
    full_hedge = pd.concat(
        [AWARDS.head(1).assign(**{"class": name}) for name in ("PeakWD", "PeakWE", "Off-peak")]
    )
    farm = pd.DataFrame({"time": PRICES.index, "mw": 30.0})
    results = ftrjax.settle(study(mw=farm[farm.time >= "2025-09-01"]), full_hedge)
    known = results.outcomes.dropna()
    after = known.profit_usd - known.charge_usd
    assert results.holders.hedged_usd[0] == pytest.approx(after.mean())
    assert f"judged on {len(known)} outcomes alone" in printed(results, capsys)

    by_day = farm[farm.time.dt.hour.between(8, 17)].assign(mw=30.0)
    assert "Farm has no figures" in printed(ftrjax.settle(study(mw=by_day), AWARDS), capsys)


def test_a_history_without_some_class_is_not_taken_for_all_hours_in_silence():
    with pytest.warns(InputWarning, match="no hour of 'PeakWE'. So a right that also covers"):
        ftrjax.settle(study(WEEKDAYS), AWARDS.tail(1))


def test_rights_that_all_lack_prices_are_not_said_to_be_worth_nothing(capsys, tmp_path):
    prices = PRICES.copy()
    prices.loc[:"2025-10-24", "C"] = np.nan
    said = printed(ftrjax.settle(study(prices), AWARDS.tail(1), out=tmp_path), capsys)
    assert "No right has enough prices" in said and "--history" in said
    assert "$0" not in ftrjax.report(tmp_path).read_text()
    remedied = ftrjax.settle(study(prices), AWARDS.tail(1), history="2025-10-25..2025-10-31")
    assert remedied.holders.payout_usd.notna().all()


@pytest.mark.filterwarnings("ignore:.*counts as another name")
def test_holdings_that_do_not_count_are_named(capsys):
    held = pd.concat([AWARDS.head(1).assign(bidder="farm"), AWARDS.head(1).assign(sink="Nowhere")])
    with pytest.warns(InputWarning, match="'farm' is not the holder 'Farm'"):
        results = ftrjax.settle(study(), AWARDS, holdings=held)
    assert "Not taken off the charges: 1 right" in printed(results, capsys)


def test_options_of_the_term_are_checked_as_on_a_grid():
    assert ftrjax.settle(study(), AWARDS, history="2025-06").run["summary"]["history"]["days"] == 30
    with pytest.raises(InputError, match="--seed is -1"):
        ftrjax.settle(study(), AWARDS, seed=-1)
    with pytest.warns(InputWarning, match="pays every right in every hour"):
        ftrjax.settle(study(), AWARDS, time_of_use="all")


def test_a_solvers_rounding_is_no_right():
    results = ftrjax.settle(study(), AWARDS.assign(mw=[30, 1e-9, 0, 10]))
    assert results.run["summary"]["rights"] == 2
    assert len(plot_payout_ranges(results).axes[0].get_yticks()) == 2
