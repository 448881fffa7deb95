"""The search and the test of identifiability of `calibrate`, on prices that are plain formulas."""

from types import SimpleNamespace

import numpy as np
import pytest

import ftrjax
from ftrjax.commands.calibrate.bounds import Box, search_box
from ftrjax.commands.calibrate.fitting import fit_prices
from ftrjax.io.studies import read_study
from ftrjax.scenarios.parameters import select

COUNT = 200
FEATURES = np.random.default_rng(0).normal(size=(COUNT, 2))
BASE_PRICE = 50


class LinearPrices:
    """Stands in for a `PriceModel` whose prices are `BASE_PRICE + slopes @ values`."""

    def __init__(self, slopes, truth, errors=0.0):
        self.slopes = slopes
        self.own_values = np.ones(len(truth))
        self.parameters = [SimpleNamespace(kind="risk_aversion")] * len(truth)
        same = np.zeros(COUNT, int)
        price = BASE_PRICE + slopes @ truth + errors
        self.observed = SimpleNamespace(state=same, path=same, price=price)

    def misfit(self, values):
        return BASE_PRICE + self.slopes @ values - self.observed.price

    def misfit_and_slopes(self, values):
        return self.misfit(values), self.slopes


def fit(model):
    count = len(model.parameters)
    return fit_prices(model, Box(lower=np.zeros(count), upper=np.full(count, 10.0)), starts=1)


def test_under_small_noise_the_fit_is_that_of_least_squares():
    noise = np.random.default_rng(1).normal(0, 0.05, COUNT)
    model = LinearPrices(FEATURES, truth=[2, 7], errors=noise)
    estimate, (squares,), *_ = np.linalg.lstsq(FEATURES, model.observed.price - BASE_PRICE)
    covariance = squares / (COUNT - 2) * np.linalg.inv(FEATURES.T @ FEATURES)
    found = fit(model)
    assert found.identified.all()
    np.testing.assert_allclose(found.estimate, estimate, atol=1e-4)
    np.testing.assert_allclose(found.standard_error, np.sqrt(covariance.diagonal()), rtol=0.01)


def test_a_few_wild_prices_hardly_move_the_fit():
    errors = np.where(np.arange(COUNT) < 10, 300.0, 0.0)
    found = fit(LinearPrices(FEATURES, truth=[2, 7], errors=errors))
    np.testing.assert_allclose(found.estimate, [2, 7], atol=1e-3)


def test_parameters_that_mimic_each_other_or_do_nothing_are_not_identified():
    first, second = FEATURES.T
    slopes = np.column_stack([first, second, 2 * second, np.zeros(COUNT)])
    found = fit(LinearPrices(slopes, truth=[2, 3, 4, 5]))
    assert found.identified.tolist() == [True, False, False, False]
    assert np.isnan(found.standard_error).tolist() == [False, True, True, True]
    assert found.estimate[0] == pytest.approx(2)
    assert found.estimate[3] == 1  # the study's own value


def box_of(names, bounds):
    inputs = read_study("eight-bus")
    parameters = select(names, inputs, [path.name for path in inputs.paths], "--fit")
    box = search_box(parameters, bounds, top_price=80.0)
    return list(zip(box.lower, box.upper, strict=True))


def test_a_members_bounds_stand_before_its_kinds_and_those_before_the_usual_ones():
    names = "risk_aversion[G1], risk_aversion[G2], load[2], reserve_price"
    bounds = {"risk_aversion": (0, 3), "risk_aversion[G2]": (1, 2)}
    assert box_of(names, bounds) == [(0, 3), (1, 2), (7.5, 22.5), (0, 80)]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"capacity": (0, 1)}, "is not fitted"),
        ({"deviation": (0.3, 0.2)}, "no range to search"),
        ({"deviation": (0, 2)}, "within 0 to 1"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ftrjax.InputError, match=message):
        box_of("deviation", bounds)
