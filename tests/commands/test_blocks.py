"""Books and holdings of several periods and classes, on eight buses, where 14.78 MW fit."""

import numpy as np
import pandas as pd
import pytest
from pypower.case14 import case14
from scipy.optimize import linprog

import ftrjax
from ftrjax.io.cases.sources import read_case
from ftrjax.reporting.plots import plot_constraints
from references import network as reference
from tests.io.samples import DATA

pytestmark = pytest.mark.filterwarnings("ignore::ftrjax.InputWarning")
BOOKS = DATA / "books"


@pytest.mark.parametrize(
    ("bids", "held", "options", "award", "left_out"),
    [
        ("onpeak_bids", "held_24h", {"time_of_use": "OnPeak"}, 2.78, (1, 1)),
        ("two_months_bids", "held_strip", {"period": "02/01/2026"}, 2.78, (1, 0)),
        ("two_months_bids", "held_strip", {"period": "01/01/2026"}, 4.78, (1, 1)),
        ("onpeak_only_bids", "held_offpeak_only", {}, 14.78, (0, 1)),
    ],
)
def test_holdings_count_where_they_overlap(bids, held, options, award, left_out):
    results = ftrjax.clear(
        "eight-bus", BOOKS / f"{bids}.csv", holdings=BOOKS / f"{held}.csv", **options
    )
    assert results.awards.award_mw.tolist() == pytest.approx([award], abs=0.005)
    assert tuple(results.run["summary"]["left_out"].values()) == left_out


def test_a_24_hour_bid_competes_in_both_classes():
    results = ftrjax.clear("eight-bus", BOOKS / "three_classes_bids.csv", market="pjm")
    assert results.awards.award_mw.tolist() == pytest.approx([10, 10, 4.78], abs=0.005)
    assert results.awards.price.tolist() == pytest.approx([20.5, 5, 12])
    assert results.awards.hours.tolist() == [336, 408, 744]
    assert sorted(results.constraints.hours) == [336, 408]
    names = [text.get_text() for text in plot_constraints(results).axes[0].get_yticklabels()]
    assert [name.split()[2] for name in names] == ["OnPeak", "OffPeak"]


def test_a_book_of_strips_and_classes_matches_one_plain_linear_program():
    rng, count = np.random.default_rng(0), 60
    hours = np.array([336, 408, 320, 352])  # on and off peak in January 2026, then in February
    month, kind = rng.integers(3, size=(2, count))  # 2 is both
    covers = np.array(
        [
            np.kron(*(np.array([[1, 0], [0, 1], [1, 1]])[[m, k]]))
            for m, k in zip(month, kind, strict=True)
        ]
    )
    ends = np.array([rng.choice(8, 2, replace=False) for _ in range(count)]).T
    is_option, is_held = rng.random(count) < 0.3, np.arange(count) >= 50
    table = pd.DataFrame(
        {
            "source": ends[0] + 1,
            "sink": ends[1] + 1,
            "type": np.where(is_option, "option", "obligation"),
            "mw": np.where(is_held, 0.5, rng.uniform(2, 15, count)),
            "bid": rng.uniform(1, 30, count),
            "class_type": np.array(["OnPeak", "OffPeak", "24H"])[kind],
            "StartDate": np.where(month == 1, "2026-02-01", "2026-01-01"),
            "EndDate": np.where(month == 0, "2026-01-31", "2026-02-28"),
        }
    )
    results = ftrjax.clear(
        "eight-bus", table[~is_held], holdings=table[is_held], contingencies="n-1"
    )

    net = reference.network(read_case("eight-bus"), True)
    use = reference.all_rows(net, net.ptdf[:, ends[0]] - net.ptdf[:, ends[1]], is_option)
    use = np.vstack([use.reshape(-1, count) * block for block in covers.T])
    room = np.tile(net.rating.ravel(), 8) - use[:, is_held] @ table.mw[is_held]
    bids, own = table[~is_held], (covers @ hours)[~is_held]
    best = linprog(-own * bids.bid, use[:, ~is_held], room, bounds=np.c_[0 * own, bids.mw])
    np.testing.assert_allclose(results.awards.award_mw, best.x, atol=1e-6)
    price = -best.ineqlin.marginals @ use[:, ~is_held] / own
    np.testing.assert_allclose(results.awards.price, price, atol=1e-6)
    revenue = results.run["summary"]["revenue"] * hours.sum()
    assert revenue == pytest.approx(own * price @ best.x)


def test_a_grid_without_ratings_is_pointed_out():
    case = case14()
    case["branch"][:, 5:8] = 0
    bids = pd.DataFrame([{"source": 1, "sink": 2, "type": "option", "mw": 1e4, "bid": 10}])
    with pytest.warns(ftrjax.InputWarning, match="no line has a rating"):
        assert ftrjax.clear(case, bids).awards.award_mw.tolist() == [1e4]
