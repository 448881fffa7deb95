"""The command `bid`: its three sources of prices, its answers, and the commands that follow it."""

import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax import InputError, InputWarning
from ftrjax.cli.output import print_results
from references import term as reference

PRICES = reference.persistent_prices(
    np.random.default_rng(8), "2025-04-01", "2025-10-31", ["A", "B"]
)
PRICES = PRICES.assign(B=PRICES.B + 8).rename_axis("datetime_beginning").reset_index()
FARM = {"name": "Farm", "deliveries": [{"source": "A", "sink": "B", "mw": 50}]}
STUDY = {
    "prices": PRICES,
    "term": {"period": "2026-07", "market": "ercot", "classes": ["PeakWD", "Off-peak"]},
    "players": [FARM | {"risk_tolerance_usd": 50_000}],
}
HOURS = {"PeakWD": 368, "PeakWE": 128, "Off-peak": 248}
KEYS = ["source", "sink", "type", "class"]


def said(results, capsys):
    print_results(results)
    return " ".join(capsys.readouterr().out.split())


def greatest_cost(bids):
    buys = bids[bids.side == "buy"].sort_values("bid", ascending=False)
    cost = buys.bid.clip(lower=0) * buys.groupby(KEYS).mw.cumsum() * buys["class"].map(HOURS)
    return cost.groupby([buys[key] for key in KEYS]).max().sum()


def awards_at(bids, prices):
    """The steps that win at the prices of one auction."""
    steps = bids.merge(prices[[*KEYS, "price"]])
    return steps[np.where(steps.side == "buy", steps.bid >= steps.price, steps.bid <= steps.price)]


def past_auctions(*levels):
    rows = [
        (f"2025-{month:02}", "A", "B", kind, name, level + (kind == "option") / 2)
        for month, level in enumerate(levels, 1)
        for kind in ("obligation", "option")
        for name in ("PeakWD", "Off-peak")
    ]
    return pd.DataFrame(rows, columns=["auction", *KEYS, "price"])


def test_from_prices_alone_within_a_budget(tmp_path, capsys):
    results = ftrjax.bid(STUDY, "Farm", budget=150_000, out=tmp_path, format="csv")
    bids = results.bids
    assert list(bids) == ["bidder", *KEYS[:3], "side", "mw", "bid", "class", "StartDate", "EndDate"]
    assert 145_000 < greatest_cost(bids) <= 150_000
    assert results.run["summary"]["greatest_cost"] == pytest.approx(greatest_cost(bids))
    assert results.run["summary"]["budget_value"] > 0
    assert results.frontier.hedged_std.is_monotonic_increasing
    assert results.holders.hedged_std_usd[0] < results.holders.charge_std_usd[0]
    text = said(results, capsys)
    assert text.startswith("Farm should bid for") and "since it delivers power along it" in text
    assert ftrjax.report(tmp_path).read_text().count("a model&#39;s advice") == 1


def test_the_figures_are_those_of_settling_what_each_past_auction_would_award():
    past = past_auctions(5.0, 7.5, 9.0)
    results = ftrjax.bid(STUDY, "Farm", auction_prices=past)
    settled = [
        ftrjax.settle(STUDY, awards_at(results.bids, prices).drop(columns="bid"))
        for _, prices in past.groupby("auction")
    ]
    outcomes = pd.concat([each.outcomes for each in settled])
    holder = results.holders.iloc[0]
    assert holder.profit_usd == pytest.approx(outcomes.profit_usd.mean())
    assert holder.hedged_std_usd == pytest.approx(
        (outcomes.profit_usd - outcomes.charge_usd).std(ddof=0)
    )
    assert results.rights.expected_price.tolist() == pytest.approx([21.5 / 3] * 2 + [23 / 3] * 2)
    assert awards_at(results.bids, past_auctions(200.0)).empty


def test_an_operators_results_serve_as_past_auctions():
    past = past_auctions(5.0, 7.5, 9.0)
    theirs = pd.DataFrame(
        {
            "AccountHolder": "X",
            "HedgeType": past.type.map({"obligation": "OBL", "option": "OPT"}),
            "BidType": "BUY",
            "Source": "A",
            "Sink": "B",
            "StartDate": past.auction + "-01",
            "EndDate": past.auction + "-28",
            "TimeOfUse": past["class"],
            "MW": 3.0,
            "ShadowPricePerMWH": past.price,
        }
    )
    # An obligation the other way round has minus the price.
    theirs.loc[0, ["Source", "Sink", "ShadowPricePerMWH"]] = "B", "A", -5.0
    by_month = [rows for _, rows in theirs.groupby("StartDate")]
    expected = ftrjax.bid(STUDY, "Farm", auction_prices=past).bids
    pd.testing.assert_frame_equal(ftrjax.bid(STUDY, "Farm", auction_prices=by_month).bids, expected)


def test_it_offers_what_it_holds_and_should_not():
    held = pd.DataFrame([{"source": "A", "sink": "B", "type": "obligation", "mw": 140}])
    results = ftrjax.bid(STUDY, "Farm", holdings=held, auction_prices=past_auctions(5.0, 7.5, 9.0))
    offers = results.bids.query("side == 'sell'")
    assert (
        set(offers.type) == {"obligation"} and offers.groupby("class").mw.sum().max() <= 140 + 1e-9
    )
    assert results.rights.expected_award_mw.sum() < -100


def test_a_right_that_the_auctions_lack_is_named(capsys):
    past = past_auctions(5.0, 7.5, 9.0)
    with pytest.raises(InputError, match="no price for any right.*A-B obligation PeakWD"):
        ftrjax.bid(STUDY, "Farm", auction_prices=past.assign(sink="C"))
    with pytest.warns(InputWarning, match="no price for A-B option PeakWD, A-B option Off-peak"):
        results = ftrjax.bid(STUDY, "Farm", auction_prices=past.query("type == 'obligation'")[1:])
    assert set(results.bids.type) == {"obligation"}
    assert "For 1 missing price" in said(results, capsys)


def test_a_player_with_nothing_to_gain_is_told_so(tmp_path, capsys):
    results = ftrjax.bid(STUDY, "Farm", auction_prices=past_auctions(500, 600, 700), out=tmp_path)
    assert results.bids.empty and "nothing to gain" in said(results, capsys)
    assert "no right is worth" in ftrjax.report(tmp_path).read_text()
    elsewhere = ftrjax.bid(STUDY | {"paths": [{"source": "B", "sink": "A"}]}, "Farm")
    assert elsewhere.bids.empty and "give it a `max_mw`" in said(elsewhere, capsys)


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (STUDY, {"player": "Fram"}, "no such player. Did you mean 'Farm'"),
        (PRICES, {"player": "Farm"}, "It lists none. Write a study file"),
        (
            STUDY | {"players": [FARM | {"risk_tolerance": [5, 9]}]},
            {"player": "Farm"},
            "one number",
        ),
        (STUDY, {"player": "Farm", "budget": 0}, "--budget 0: .* above 0"),
        (STUDY, {"player": "Farm", "budget": -5}, "--budget -5: .* above 0"),
        (STUDY, {"player": "Farm", "steps": 0}, "--steps 0"),
        (STUDY | {"term": {}}, {"player": "Farm"}, "--period"),
        (STUDY | {"paths": [{"source": "A", "sink": "Z"}]}, {"player": "Farm"}, "no price at 'Z'"),
    ],
)
def test_bad_input_is_refused(study, options, message):
    with pytest.raises(InputError, match=message):
        ftrjax.bid(study, **options)


@pytest.mark.slow
def test_on_a_grid_the_bid_file_is_cleared_settled_and_backtested(tmp_path, capsys):
    results = ftrjax.bid("wind-farm", "Farm", budget=350_000, out=tmp_path / "bids", format="csv")
    summary = results.run["summary"]
    assert greatest_cost(results.bids) <= 350_000
    assert (
        744 * summary["price_outcomes"]["fixed_mw_utility"]
        <= summary["utility"]
        <= summary["bound"]
    )
    text = said(results, capsys)
    assert "`tolerance_spread` of 3" in text and "200 MW of units at the source" in text

    ftrjax.clear("wind-farm", tmp_path / "bids", capacity=0.3, out=tmp_path / "cleared")
    settled = ftrjax.settle("wind-farm", tmp_path / "cleared").holders.iloc[0]
    assert 0 < settled.cost_usd <= 350_000 and settled.variance_removed > 0.3
    assert settled.charge_std_usd == pytest.approx(results.holders.charge_std_usd[0])

    july = pd.date_range("2026-07-01", periods=744, freq="h")
    prices = pd.DataFrame({"datetime_beginning": july, "1": 20.0, "load hub": 23.0})
    paid = ftrjax.backtest(tmp_path / "cleared", prices).holders.iloc[0]
    assert paid.payout == pytest.approx(3 * paid.mwh) and paid.cost == pytest.approx(
        settled.cost_usd
    )

    # What `clear` wrote serves as a past auction too.
    again = ftrjax.bid("wind-farm", "Farm", auction_prices=tmp_path / "cleared")
    assert again.run["summary"]["price_outcomes"]["count"] == 1 and len(again.bids)
