import pandas as pd
import pytest

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.books import read_bids, read_holdings
from ftrjax.io.studies import read_study
from tests.io.samples import tables_of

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


@pytest.mark.parametrize(
    ("table", "options"),
    [(OURS, {}), (ERCOT, {}), (PJM, {"hours": 352}), (PJM.assign(hours=352), {})],
)
def test_each_operators_words_give_the_same_book(table, options):
    book = read_bids(table, STUDY, **options)
    assert book.price.tolist() == [2, -0.5] and book.mw.tolist() == [10, 5]
    assert book.is_option.tolist() == book.is_sell.tolist() == [False, True]
    assert book.places[book.sink, :3].tolist() == [[0, 0.5, 0.5], [1, 0, 0]]
    assert book.places[book.source].argmax(axis=1).tolist() == [0, 3]
    assert list(book.frame)[:7] == list(OURS)


def test_an_awards_table_serves_as_bids_and_as_holdings():
    awards = read_bids(PJM, STUDY, hours=352).frame.assign(award_mw=[4, 1], price=[1.5, 0.25])
    assert read_bids(awards, STUDY).price.tolist() == [2, -0.5]
    held = read_holdings(awards, STUDY)
    assert held.mw.tolist() == [4, 1] and held.price.tolist() == [1.5, 0.25] and held.is_sell[1]
    assert read_holdings(OURS.drop(columns=["bid", "side"]), STUDY).price is None


def test_a_mixed_book_is_one_auction_only_when_asked():
    mixed = pd.concat([ERCOT, ERCOT.assign(TimeOfUse="Off-peak", MW=1)])
    with pytest.raises(InputError, match="mixes time-of-use classes: 'PeakWD', 'Off-peak'"):
        read_bids(mixed, STUDY)
    assert read_bids(mixed, STUDY, time_of_use="offpeak").mw.tolist() == [1, 1]
    assert len(read_bids(mixed, STUDY, time_of_use="all").mw) == 4
    months = pd.concat([ERCOT, ERCOT.assign(StartDate="04/01/2026", EndDate="04/30/2026", MW=2)])
    with pytest.raises(InputError, match="mixes periods"):
        read_holdings(months, STUDY)
    assert read_bids(months, STUDY, period="04/01/2026").mw.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PJM, "for the whole period.*--hours"),
        (OURS.assign(sink=[2, 99]), "row 2, column 'sink': the case has no bus '99'"),
        (OURS.assign(source="HB_NORT"), "Did you mean 'HB_NORTH'"),
        (OURS.assign(sink=[2, 6]), "row 2.*not connected"),
        (OURS.assign(mw=[1, -1]), "row 2.*is negative"),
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


def test_short_words_for_the_side_and_a_misspelt_bidder():
    with pytest.warns(InputWarning, match="'biddr' is not used. Did you mean 'bidder'"):
        book = read_bids(OURS.rename(columns={"bidder": "biddr"}).assign(side=["S", "B"]), STUDY)
    assert book.is_sell.tolist() == [True, False]
