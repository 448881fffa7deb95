"""`calibrate` recovers the parameters of prices that `solve` gave, and no others."""

import numpy as np
import pytest

import ftrjax

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]
TRUTH = np.array([0.4, 1.5, 0.8, 2.5, 0.2, 1.1])
# G6's value sets two prices as well, but a player who sets none could stand in for it.
SET_PRICES = [False, True, False, True, False, False]


def study(risk_aversion=(0.0,) * 6, **sections):
    players = [
        {"name": f"G{unit}", "generators": [unit], "risk_aversion": float(value)}
        for unit, value in enumerate(risk_aversion, 1)
    ]
    paths = [{"line": line} for line in (1, 2, 8, 10, 11)]
    scenarios = {"count": 120, "sigma": 0.1}
    return {
        "case": "eight-bus",
        "paths": paths,
        "players": players,
        "scenarios": scenarios,
    } | sections


@pytest.fixture(scope="module")
def prices():
    bids = ftrjax.solve(study(TRUTH)).bids
    return bids.drop_duplicates(["scenario", "state", "path", "type"])


def test_risk_aversions_are_recovered_and_stay_near_under_noise(prices):
    fit = ftrjax.calibrate(study(), prices, "risk_aversion").fit
    assert list(fit.identified) == SET_PRICES
    np.testing.assert_allclose(fit.estimate[fit.identified], TRUTH[fit.identified], rtol=0.01)

    noise = np.random.default_rng(0).normal(1, 0.01, len(prices))
    noisy = prices.assign(price=prices.price * noise)
    fit = ftrjax.calibrate(study(), noisy, "risk_aversion", starts=2).fit
    assert list(fit.identified) == SET_PRICES
    np.testing.assert_allclose(fit.estimate[fit.identified], TRUTH[fit.identified], rtol=0.1)


def test_capacity_is_identified_by_jumps_alone(prices):
    start = study(TRUTH, auction={"capacity": 0.97})
    fit = ftrjax.calibrate(start, prices, "capacity", bounds={"capacity": (0.9, 1.1)}).fit
    assert fit.identified[0]
    assert fit.estimate[0] == pytest.approx(1, rel=0.01)


def test_option_prices_say_nothing_of_risk_aversion(prices):
    options = prices[prices.state == "option"]
    fit = ftrjax.calibrate(study(), options, "risk_aversion", bounds={"risk_aversion": (0, 3)}).fit
    assert not fit.identified.any()
    assert list(fit.estimate) == [0] * 6


def test_parameters_of_the_probes_are_recovered():
    bids = ftrjax.solve(study(risk={"deviation": 0.16, "up_probability": 0.62})).bids
    fit = ftrjax.calibrate(study(), bids, ["deviation", "up_probability"], starts=2).fit
    assert fit.identified.all()
    np.testing.assert_allclose(fit.estimate, [0.16, 0.62], rtol=0.01)
