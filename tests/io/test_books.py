import pandas as pd
import pytest

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.books.on_grid import read_auction
from ftrjax.io.studies import read_study
from tests.io.samples import DATA, tables_of
from tests.io.settling import read_awards

STUDY = read_study({"case": tables_of("islands"), "hubs": {"HB_NORTH": {2: 0.5, 3: 0.5}}})
OURS = pd.DataFrame(
    [("A", 1, "HB_NORTH", "obligation", 10, 2.0, "buy"), ("B", 4, 1, "option", 5, -0.5, "sell")],
    columns=["bidder", "source", "sink", "type", "mw", "bid", "side"],
)
ERCOT = pd.DataFrame(
    {
        "Source": [1, 4],
        "Sink": ["hb_north", 1],
        "BidType": ["BUY", "SELL"],
        "StartDate": "03/01/2026",
        "EndDate": "03/31/2026",
        "HedgeType": ["OBL", "OPT"],
        "TimeOfUse": "PeakWD",
        "MW": [10, 5],
        "BidPricePerMWH": [2, -0.5],
    }
)
PJM = pd.DataFrame(
    {
        "source_pnode_name": [1, 4],
        "sink_pnode_name": ["HB_NORTH", 1],
        "trade_type": ["Buy", "Sell"],
        "hedge_type": ["Obligation", "Option"],
        "class_type": "OnPeak",
        "period_type": "MAR",
        "quoted_mw": [10, 5],
        "quoted_price": [704, -176],
    }
)


def read_bids(table, study, **options):
    return read_auction(table, None, study, **options).book


def read_holdings(table, study, **options):
    return read_awards(table, study, **options)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (OURS, {}),
        (ERCOT, {}),
        (PJM, {"hours": 352}),
        (PJM.assign(hours=352), {}),
        (PJM.assign(StartDate="2026-03-01", EndDate="2026-03-31"), {}),
    ],
)
def test_each_operators_words_give_the_same_book(table, options):
    book = read_bids(table, STUDY, **options)
    assert book.price.tolist() == [2, -0.5] and book.mw.tolist() == [10, 5]
    assert book.is_option.tolist() == book.is_sell.tolist() == [False, True]
    assert book.points.on_buses[book.sink, :3].tolist() == [[0, 0.5, 0.5], [1, 0, 0]]
    assert book.points.on_buses[book.source].argmax(axis=1).tolist() == [0, 3]
    assert list(book.frame)[:7] == list(OURS)


def test_an_awards_table_serves_as_bids_and_as_holdings():
    awards = read_bids(PJM, STUDY, hours=352).frame.assign(award_mw=[4, 1], price=[1.5, 0.25])
    assert read_bids(awards, STUDY).price.tolist() == [2, -0.5]
    held = read_holdings(awards, STUDY)
    assert held.mw.tolist() == [4, 1] and held.price.tolist() == [1.5, 0.25] and held.is_sell[1]
    with pytest.warns(InputWarning, match="free rights"):
        assert read_holdings(OURS.drop(columns=["bid", "side"]), STUDY).price is None


@pytest.mark.filterwarnings("ignore::ftrjax.InputWarning")
def test_options_choose_rows_of_a_mixed_book():
    mixed = pd.concat([ERCOT, ERCOT.assign(TimeOfUse="Off-peak", MW=1)])
    with pytest.raises(InputError, match="mixes time-of-use classes: 'PeakWD', 'Off-peak'"):
        read_bids(mixed.drop(columns=["StartDate", "EndDate"]), STUDY)
    assert read_bids(mixed, STUDY, time_of_use="offpeak").mw.tolist() == [1, 1]
    as_one = read_auction(mixed, None, STUDY, time_of_use="all")
    assert as_one.blocks.covered_by(as_one.book).shape == (4, 1)
    months = pd.concat([ERCOT, ERCOT.assign(StartDate="04/01/2026", EndDate="04/30/2026", MW=2)])
    with pytest.raises(InputError, match="mixes periods"):
        read_holdings(
            months.drop(columns=["StartDate", "EndDate"]).assign(month=list("aabb")), STUDY
        )
    for april in ("04/01/2026", "2026-04", "Apr 2026", "APR"):
        assert read_bids(months, STUDY, period=april).mw.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("name", "options", "sells", "options_held", "prices"),
    [("miso", {}, [0, 1], [0, 0], [60, 75]), ("pjm", {"hours": 336}, [0, 0], [0, 1], [60, 80])],
)
def test_the_award_layouts_of_miso_and_pjm(name, options, sells, options_held, prices):
    held = read_holdings(DATA / "books" / f"{name}_layout.csv", read_study("eight-bus"), **options)
    assert held.frame.bidder.tolist() == ["AAA", "BBB"] and held.mw.tolist() == [5, 3]
    assert held.is_sell.tolist() == sells and held.is_option.tolist() == options_held
    assert held.price.tolist() == prices


def test_a_price_for_a_period_of_unknown_length_is_left_empty():
    with pytest.warns(InputWarning, match="whole period.*--hours"):
        held = read_holdings(DATA / "books" / "pjm_layout.csv", read_study("eight-bus"))
    assert pd.isna(held.price).all()


def test_a_total_row_is_named():
    with pytest.raises(InputError, match="row 5.*looks like a total row"):
        read_bids(DATA / "books" / "bids_total_row.csv", read_study("eight-bus"))
    assert len(read_bids(OURS.assign(bidder="Total"), STUDY).mw) == 2


def test_all_unknown_points_come_in_one_message():
    nodes = [f"NODE_{k}" for k in range(30)]
    with pytest.raises(InputError, match="31 points are unknown") as refusal:
        read_bids(OURS.iloc[[0] * 30].assign(source=nodes, sink=99), STUDY)
    assert all(node in str(refusal.value) for node in [*nodes, "99"])


def test_holders_under_an_unknown_heading_do_not_merge_quietly():
    with pytest.warns(InputWarning, match="one bidder's.*'CRR Holder Name'"):
        read_bids(OURS.rename(columns={"bidder": "CRR Holder Name"}), STUDY)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PJM, "for the whole period.*--hours"),
        (OURS.assign(sink=[2, 99]), "row 2, column 'sink': the case has no bus '99'"),
        (OURS.assign(source="HB_NORT"), "Did you mean 'HB_NORTH'"),
        (OURS.assign(sink=[2, 6]), "row 2.*not connected"),
        (OURS.assign(mw=[1, -1]), "row 2.*is negative"),
        (OURS.rename(columns={"bidder": "biddr"}), "'biddr' is headed much like `bidder`"),
        (OURS.assign(type="swap"), "'swap' is not a known word"),
        (OURS.rename(columns={"side": "action"}), "'action' marks sales"),
        (OURS.drop(columns="side").assign(action=["B", "S"]), "'action' marks sales"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(InputError, match=message):
        read_bids(table, STUDY)


def test_a_period_that_selects_nothing_or_is_missing_is_reported():
    with pytest.warns(InputWarning, match="--period has no effect"):
        assert len(read_bids(OURS, STUDY, period="July").mw) == len(OURS)
    with pytest.raises(InputError, match="mixes periods: 'July', none in row 2"):
        read_bids(OURS.assign(period=["July", ""]), STUDY)


def test_short_words_for_the_side():
    assert read_bids(OURS.assign(side=["S", "B"]), STUDY).is_sell.tolist() == [True, False]
