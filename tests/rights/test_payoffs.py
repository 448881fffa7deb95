"""One payoff and one charge, which every command must agree on."""

import numpy as np
import pandas as pd
import pytest

import ftrjax

PLAYERS = [
    {"name": "Plant", "generators": [1]},
    {"name": "Utility", "generators": [2], "loads": [2]},
    {"name": "Retailer", "loads": [8]},
]
STUDY = {"case": "eight-bus", "players": PLAYERS, "paths": [{"source": 1, "sink": 2}]}
HOURS = pd.date_range("2026-01-05", periods=48, freq="h")
RIGHTS = pd.DataFrame(
    {
        "bidder": ["Plant", "Utility", "Retailer", "Trader"],
        "source": [1, 1, 2, 8],
        "sink": [2, 2, 1, 7],
        "type": ["obligation", "option", "option", "obligation"],
        "side": ["buy", "buy", "buy", "sell"],
        "mw": [10.0, 4.0, 3.0, 2.0],
        "price": 1.0,
    }
)


@pytest.fixture(scope="module")
def energy():
    return ftrjax.dispatch(STUDY, scenarios=len(HOURS))


@pytest.fixture(scope="module")
def settled():
    return ftrjax.settle(STUDY, RIGHTS, scenarios=len(HOURS))


def by_bus(energy, column):
    return energy.buses.pivot(index="scenario", columns="bus", values=column)


def test_settle_charges_a_players_loads_and_generators(energy, settled):
    lmp = by_bus(energy, "lmp")
    load = by_bus(energy, "load_mw")
    hub = (lmp * load).sum(axis=1) / load.sum(axis=1)
    output = energy.generators.query("generator == 2").set_index("scenario").output_mw
    unit_bus = lmp.columns[int(ftrjax.load_study("eight-bus").grid.unit_bus[1])]
    expected = output * (hub - lmp[unit_bus]) + load[2] * (lmp[2] - hub)

    charges = settled.payouts.query("bidder == 'Utility'").congestion_charge
    assert (load[2] * (lmp[2] - hub)).abs().mean() > 1
    np.testing.assert_allclose(charges, expected, atol=1e-6)
    charged_on = ["generators", "generators and loads", "loads", "deliveries"]
    assert settled.holders.charged_on.tolist() == charged_on


@pytest.mark.slow
def test_forward_and_settle_agree_on_each_players_charge(settled):
    forward = ftrjax.forward(STUDY, scenarios=len(HOURS))
    columns = ["bidder", "charged_on", "congestion_charge", "charge_std"]
    pd.testing.assert_frame_equal(forward.holders[columns][:3], settled.holders[columns][:3])


def test_a_backtest_on_the_dispatchs_prices_pays_what_settle_does(energy, settled):
    prices = by_bus(energy, "lmp")
    prices = prices.assign(datetime_beginning=HOURS[prices.index])
    dated = RIGHTS.assign(StartDate="2026-01-05", EndDate="2026-01-06")
    paid = ftrjax.backtest(dated, prices, market="ercot").holders
    np.testing.assert_allclose(paid.payout, settled.holders.payout * len(prices), atol=1e-6)
