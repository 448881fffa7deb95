"""Which hours rights cover, against a walk through the clock hour by hour."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.books.on_grid import read_auction
from ftrjax.io.books.periods import named_period
from ftrjax.io.operators.declared import ERCOT, PJM, operator_named
from ftrjax.io.studies import read_study
from ftrjax.io.tabular.dates import read_dates
from ftrjax.rights.blocks import count_hours, cut_into_blocks
from ftrjax.rights.terms import Period, Term
from tests.io.settling import read_awards

STUDY = read_study("eight-bus")
HOLIDAYS = {  # Christmas 2022 and New Year 2023 are Sundays; New Year 2022 is a Saturday
    date.fromisoformat(day)
    for day in "2022-01-01 2022-05-30 2022-07-04 2022-09-05 2022-11-24 2022-12-26 2023-01-02 "  # noqa: SIM905
    "2023-05-29 2023-07-04 2023-09-04 2023-11-23 2023-12-25".split()
}
RULES = {
    "ercot": {
        "PeakWD": lambda working, ending: working and 7 <= ending <= 22,
        "PeakWE": lambda working, ending: not working and 7 <= ending <= 22,
        "Off-peak": lambda working, ending: not 7 <= ending <= 22,
    },
    "pjm": {
        "OnPeak": lambda working, ending: working and 8 <= ending <= 23,
        "OffPeak": lambda working, ending: not (working and 8 <= ending <= 23),
        "WkndOnPeak": lambda working, ending: not working and 8 <= ending <= 23,
        "24H": lambda working, ending: True,
    },
}


@pytest.mark.parametrize("market", RULES)
def test_blocks_give_every_overlap_its_hours(market):
    rng, start = np.random.default_rng(0), datetime(2022, 1, 1, 5, tzinfo=UTC)
    clock = [
        (start + timedelta(hours=k)).astimezone(ZoneInfo("America/New_York")) for k in range(17520)
    ]
    terms, covered = [], []
    for _ in range(12):
        first, last = (date(2022, 1, 1) + timedelta(int(k)) for k in np.sort(rng.choice(730, 2)))
        name = rng.choice(list(RULES[market]))
        terms.append(Term(Period("some", first, last), name))
        covered.append(
            [
                first <= t.date() <= last
                and RULES[market][name](t.weekday() < 5 and t.date() not in HOLIDAYS, t.hour + 1)
                for t in clock
            ]
        )
    blocks = cut_into_blocks(terms, operator_named(market))
    covers = blocks.covers
    hours = blocks.hours
    covered = np.array(covered, int)
    assert np.array_equal(covers * hours @ covers.T, covered @ covered.T)


def test_hours_are_not_counted_where_the_market_is_in_doubt():
    october = Period("October", date(2025, 10, 1), date(2025, 10, 31))
    terms = [Term(october, name) for name in ("PeakWD", "PeakWE", "Off-peak")]
    assert count_hours(terms, [ERCOT]).tolist() == [368, 128, 248]
    assert np.isnan(count_hours(terms[2:], [ERCOT, PJM])).all()


@pytest.mark.parametrize(
    "name", ["Feb 2026", "FEB26", "2026-02", "202602", "02/2026", "2026-02-01"]
)
def test_names_of_a_month(name):
    assert named_period(name, PJM)[1:3] == (date(2026, 2, 1), date(2026, 2, 28))


def test_dates_have_the_month_first_unless_one_cannot():
    assert read_dates(["01/02/2026"])["01/02/2026"] == date(2026, 1, 2)
    for text in ("01/02/2026", "1.2.26", "2026-02-01 00:00", "1-Feb-26", "Feb 1, 2026"):
        assert read_dates([text, "28/02/2026"])[text] == date(2026, 2, 1)


def rights(**columns):
    return pd.DataFrame(columns).assign(source=1, sink=2, type="obl", mw=8, bid=1, price=1)


def test_a_planning_quarter_holds_its_months():
    held = rights(period_type=["JUL", "Q1", "Q3", "All", "AUG"])
    with pytest.warns(InputWarning, match="2 of 5 rows left out.*Q3, AUG"):
        auction = read_auction(rights(period_type=["JUL"]), held, STUDY)
    assert auction.held.frame.period_type.tolist() == ["JUL", "Q1", "All"]


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"class_type": ["OnPeak", "24H"]}, {"time_of_use": "OnPeak"}),
        ({"class_type": ["24H", "OffPeak"]}, {"time_of_use": "24H"}),
        ({"period_type": ["JUL", "Q1"]}, {"period": "JUL"}),
        ({"period": ["July", ""]}, {"period": "July"}),
        (
            {"StartDate": ["2/1/26", "1/1/26"], "EndDate": ["2/28/26", "6/30/26"]},
            {"period": "2/1/26"},
        ),
    ],
)
def test_a_bid_for_the_same_hours_is_never_dropped(columns, options):
    with pytest.raises(InputError, match="row 2: this bid .* competes"):
        read_auction(rights(**columns), None, STUDY, **options)


def test_names_whose_hours_are_unknown_draw_a_warning():
    with pytest.warns(InputWarning, match="hours of 'first', 'second' are unknown"):
        read_auction(rights(period=["first", "second"]), None, STUDY, period="first")
    with pytest.warns(InputWarning, match="'annual auction' is taken to cover"):
        auction = read_auction(rights(period=["July"]), rights(period=["annual auction"]), STUDY)
    assert len(auction.held.mw) == 1


def test_a_portfolio_counts_for_the_hours_that_it_covers():
    held = rights(
        class_type=["24H", "OnPeak", "OffPeak"], StartDate="1/1/2026", EndDate="1/31/2026"
    )
    with pytest.warns(InputWarning, match="1 of 3 rows left out"):
        portfolio = read_awards(held, STUDY, time_of_use="onpeak")
    assert portfolio.frame.class_type.tolist() == ["24H", "OnPeak"]
    assert portfolio.mw.tolist() == [8, 8]
    with pytest.warns(InputWarning, match="2 rows for only some of the hours"):
        read_awards(held.drop(columns=["StartDate", "EndDate"]), STUDY, market="pjm")
    portfolio = read_awards(held, STUDY, market="pjm")
    assert portfolio.mw == pytest.approx(8 * np.array([744, 336, 408]) / 744)


def test_bad_dates_and_markets_are_refused():
    with pytest.raises(InputError, match="column 'EndDate'.*before the row's start"):
        read_auction(rights(StartDate=["2/1/26"], EndDate="1/31/26"), None, STUDY)
    with pytest.raises(InputError, match="has no hours"):
        read_auction(rights(StartDate=["2/1/26"], EndDate="2/1/26", tou="OnPeak"), None, STUDY)
    with pytest.raises(InputError, match="Did you mean 'ercot'"):
        read_auction(rights(tou=["24H"]), None, STUDY, market="ercott")
