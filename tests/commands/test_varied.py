"""The commands on scenarios in which more than loads vary, against the tables of `dispatch`."""

import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax.cli.output import print_results

pytestmark = pytest.mark.slow

HOURS = 200
WIND = pd.DataFrame({"G1": 35 * np.random.default_rng(2).beta(2, 2, HOURS)})
HARD = {
    "case": "eight-bus",
    "paths": [{"name": "wind", "source": 1, "sink": 2}, {"line": 4}],
    "scenarios": {
        "count": HOURS,
        "availability": WIND,
        "cost_sigma": 0.2,
        "line_outage_rate": 0.03,
    },
}
SOFT = HARD | {"dispatch": {"overload_price": 500}}


@pytest.fixture(scope="module")
def dispatched():
    return ftrjax.dispatch(SOFT)


@pytest.fixture(scope="module")
def spread(dispatched):
    lmp = dispatched.buses.pivot(index="scenario", columns="bus", values="lmp")
    return lmp[2] - lmp[1]


def printed(results, capsys):
    print_results(results, None)
    return " ".join(capsys.readouterr().out.split())


def test_soft_limits_keep_the_hours_whose_loss_biases_the_means(dispatched, capsys):
    hard = ftrjax.dispatch(HARD)
    hard_summary = printed(hard, capsys)
    assert "means are biased" in hard_summary and "overload_price" in hard_summary
    soft_summary = printed(dispatched, capsys)
    assert "biased" not in soft_summary and "are overloaded" in soft_summary

    soft = dispatched.scenarios
    was_lost = (hard.scenarios.cause == "lines") & (soft.status == "ok")
    assert was_lost.sum() > 10 and (soft.overload_mw[was_lost] > 0).all()
    within = soft.overload_mw == 0
    assert within.sum() > 10
    np.testing.assert_allclose(soft.cost[within], hard.scenarios.cost[within])


def test_settle_pays_the_spreads_of_those_scenarios(spread):
    right = pd.DataFrame(
        [{"bidder": "G1", "source": 1, "sink": 2, "type": "option", "mw": 3, "price": 1}]
    )
    payouts = ftrjax.settle(SOFT, right).payouts.set_index("scenario")
    np.testing.assert_allclose(payouts.payout, 3 * spread.clip(lower=0), atol=1e-7)


def test_solve_and_forward_see_those_spreads(spread):
    prices = ftrjax.solve(SOFT).prices.query("path == 'wind' and state == 'option'")
    np.testing.assert_allclose(prices.spread, spread, atol=1e-7)
    rights = ftrjax.forward(SOFT).rights.set_index(["path", "type"])
    assert rights.expected_payout["wind", "obligation"] == pytest.approx(spread.mean())
