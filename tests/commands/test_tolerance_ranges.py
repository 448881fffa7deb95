"""The ranges of fitted tolerances, on prices that are plain formulas of them."""

import tomllib
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

from ftrjax.commands.calibrate.bounds import Box
from ftrjax.commands.calibrate.tolerances.misfit import Misfit, Scales
from ftrjax.commands.calibrate.tolerances.ranges import fit_with_ranges
from ftrjax.commands.calibrate.tolerances.search import Search
from ftrjax.commands.calibrate.tolerances.study_lines import study_lines
from ftrjax.commands.calibrate.tolerances.unknowns import choose_unknowns
from ftrjax.io.studies import read_study

X = np.linspace(1, 3, 12)
NOISE = np.random.default_rng(0).normal(0, 0.02, len(X))


def fitted(formula, observed, unknowns):
    """Rights without risk leave only errors that are alike, as in ordinary least squares."""

    def jacobian(logs):
        return np.nan_to_num(np.atleast_2d(approx_fprime(logs, formula, 1e-7)))

    model = SimpleNamespace(prices=formula, jacobian=jacobian)
    count = len(observed)
    misfit = Misfit([Scales(mean=np.zeros(count), covariance=np.zeros((count, count)))])
    box = Box(lower=np.full(unknowns, -7.0), upper=np.full(unknowns, 7.0))
    return fit_with_ranges(Search(model, observed, misfit, box), np.full(unknowns, 0.5), starts=2)


def ends(fit):
    return np.array([[each.lower.log, each.upper.log] for each in fit.ranges])


def test_linear_prices_give_the_intervals_of_linear_regression():
    observed = 0.7 * X - 1 + NOISE
    fit = fitted(lambda logs: logs[0] * X + logs[1], observed, 2)
    line = stats.linregress(X, observed)
    half_width = stats.t.ppf(0.975, len(X) - 2) * np.array([line.stderr, line.intercept_stderr])
    np.testing.assert_allclose(fit.estimate.logs, [line.slope, line.intercept], atol=1e-5)
    np.testing.assert_allclose(
        ends(fit) - fit.estimate.logs[:, None], np.outer(half_width, [-1, 1]), 0.02
    )


def test_a_premium_lost_in_the_noise_gives_only_a_lower_bound():
    observed = 1e-3 * X + NOISE
    fit = fitted(lambda logs: X / np.exp(logs[0]) + 0 * logs[1], observed, 2)
    slope = X @ observed / (X @ X)
    error = np.linalg.norm(observed - slope * X) / np.sqrt((len(X) - 1) * X @ X)
    least = 1 / (slope + stats.t.ppf(0.975, len(X) - 1) * error)
    np.testing.assert_allclose(np.exp(ends(fit)), [[least, np.inf], [0, np.inf]], 0.03)
    assert fit.estimate.logs[1] == 0.5  # the study's own, since it moves no price
    assert fit.ties == [None, None]


def test_prices_that_tell_a_sum_bound_each_part_and_tie_them():
    fit = fitted(lambda logs: X / np.exp(logs).sum(), X / 2 + NOISE, 2)
    whole = fitted(lambda logs: X / np.exp(logs).sum(), X / 2 + NOISE, 1).ranges[0]
    np.testing.assert_allclose(ends(fit), [[-np.inf, whole.upper.log]] * 2, atol=2e-3)
    assert {tie.partner for tie in fit.ties if tie} <= {0, 1} and any(fit.ties)


def test_a_range_spans_two_valleys():
    fit = fitted(lambda logs: X * (logs[0] ** 2 - 9) / 20, NOISE, 1)
    np.testing.assert_allclose(ends(fit), [[-3, 3]], atol=0.1)


def test_a_failure_of_the_solver_rules_nothing_out():
    def formula(logs):
        return X / np.exp(logs[0]) + (np.nan if logs[0] > 6 else 0.0)

    assert ends(fitted(formula, 1e-3 * X + NOISE, 1))[0, 1] == np.inf
    assert fitted(lambda logs: X * np.nan, X, 1) is None


def test_one_price_gives_an_estimate_and_rules_nothing_out():
    fit = fitted(lambda logs: np.exp(-logs), np.array([0.25]), 1)
    assert np.exp(fit.estimate.logs) == pytest.approx([4], rel=1e-3)
    assert fit.degrees_of_freedom == 0 and ends(fit).tolist() == [[-np.inf, np.inf]]


def test_the_residuals_give_the_misfit_and_its_gradient():
    rng = np.random.default_rng(1)
    payoffs = [rng.normal(2, 1, (rights, 3)) for rights in (4, 5)]
    misfit = Misfit([Scales(mean=each.mean(axis=1), covariance=np.cov(each)) for each in payoffs])
    error = rng.normal(size=9)
    residuals = misfit.residuals(error)
    assert residuals @ residuals == pytest.approx(misfit(error))
    gradient = 2 * residuals @ misfit.jacobian(error, np.eye(9))
    np.testing.assert_allclose(gradient, approx_fprime(error, misfit, 1e-7), atol=1e-5)


def test_the_lines_for_a_study_without_players_keep_them_all():
    study = read_study("eight-bus")
    fit = "trader_tolerance,risk_tolerance[G2],risk_tolerance[G3],risk_tolerance[G4]"
    table = pd.DataFrame(
        {
            "estimate": [2000.4, 1e7, 1e-3, 500.01],
            "lower": [1234.5, 100, 0, 500],
            "upper": [3e5, np.inf, 50, 500.02],
        }
    )
    lines = study_lines(table, choose_unknowns(fit, study.player_names), study.players)
    again = read_study({"case": "eight-bus"} | tomllib.loads("\n".join(lines)))
    assert again.player_names == study.player_names
    assert again.forward.trader_tolerance.values == [1230, 2000, 3e5]
    types = [player.risk_tolerances(None) for player in again.players]
    assert [own and own.values for own in types[:4]] == [
        None,
        (100, 1e3, 3e3),
        (1.67, 5, 50),
        (500,),
    ]
