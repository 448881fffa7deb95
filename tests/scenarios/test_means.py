"""Slopes of means, against central differences of what pandas makes of the tables of `solve`."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax.commands.sensitivity.summary import print_summary
from ftrjax.reporting import plots

pytestmark = pytest.mark.slow

BUSES = [str(bus) for bus in range(1, 9)]
BASE = np.array([0, 15, 11, 15, 0, 15, 0, 15])
LOADS = pd.DataFrame(BASE * np.random.default_rng(3).lognormal(0, 0.05, (2048, 8)), columns=BUSES)
PATHS = [{"line": line} for line in (1, 2, 8, 10, 11)]
SIDES = {"deviation": (0.11, 0.09), "capacity": (1.0003, 0.9997), "reserve_price": (0.03, 0)}


def given(**values):
    risk = {"deviation": values.pop("deviation", 0.1)}
    return {"case": "eight-bus", "paths": PATHS, "risk": risk, "auction": values}


def obligations(loads=LOADS, **values):
    """A row for each scenario: each path's price where it sells, then each player's profit."""
    bids = ftrjax.solve(given(**values), loads=loads).bids.query("state == 'obligation'")
    by_path = bids.assign(paid=bids.price * bids.award_mw).groupby(["scenario", "path"])
    prices = (by_path.paid.sum() / by_path.award_mw.sum()).unstack()
    profits = bids.groupby(["scenario", "player"]).profit.sum().unstack().fillna(0)
    return prices[[f"L{path['line']}" for path in PATHS]].join(profits)


@pytest.fixture(scope="module")
def changes():
    """By parameter, the figures above and below, each divided by the distance between them."""
    return {
        name: [obligations(**{name: value}) / (up - down) for value in (up, down)]
        for name, (up, down) in SIDES.items()
    }


@pytest.fixture(scope="module")
def means():
    study = ftrjax.load_study("eight-bus")

    def figures(values, loads):
        found = ftrjax.scenario_means(study.replace(**values), loads)
        return jax.numpy.append(found.price[0], found.profit[0]), found

    return figures


def test_total_derivatives_are_slopes_of_the_means_that_solve_gives(changes):
    ranking = ftrjax.sensitivity(given(), list(SIDES), loads=LOADS).ranking
    sure = ranking.eval("(abs(total_derivative) - 2 * total_standard_error) * abs(step)")
    assert sure.clip(0).round(8).is_monotonic_decreasing
    assert ranking.within_noise.tolist() == (sure < 1e-12).tolist()
    assert "jump" not in set(ranking.mean_shape)
    rows = ranking.query("state == 'obligation'").set_index(["parameter", "subject"]).sort_index()
    for name, (above, below) in changes.items():
        ours = rows.loc[name].loc[above.columns]
        np.testing.assert_allclose(ours.total_derivative, above.mean() - below.mean(), 1e-6, 1e-4)
        always = (above - below).dropna(axis=1).sem()
        np.testing.assert_allclose(ours.total_standard_error[always.index], always, 1e-3, 1e-4)
    jumpy = rows.loc["deviation", "L1"]
    assert abs(jumpy.derivative) < 1e-9 and jumpy.total_derivative < -3 * jumpy.total_standard_error


def test_the_gradient_is_that_slope_and_a_jump_of_the_mean_is_announced(means, changes):
    slopes = jax.jit(jax.jacrev(means, has_aux=True))
    at = {"deviation": 0.1, "capacity": 1.0}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ftrjax.InputWarning)
        found, value = jax.device_get(slopes(at, LOADS.to_numpy()))
    plain = obligations()
    np.testing.assert_allclose(np.r_[value.price[0], value.profit[0]], plain.mean(), rtol=1e-9)
    assert value.scenarios[0] == len(plain) < len(LOADS)
    for name in at:
        above, below = changes[name]
        np.testing.assert_allclose(found[name], above.mean() - below.mean(), 0.01, 1e-3)
    with pytest.warns(ftrjax.InputWarning) as caught:  # with no deviation, demand equals supply
        jax.block_until_ready(slopes(at | {"deviation": 0.0}, LOADS.to_numpy()))
        jax.effects_barrier()
    assert any("jump at this capacity" in str(each.message) for each in caught)


def test_many_parameters_share_the_scenarios(means):
    # With one scenario repeated there is no sampling error, so each slope must come out exactly.
    values = {"up_probability": np.full(8, 0.5), "risk_aversion": np.linspace(0, 2, 6)}
    values |= {"reserve_price": np.full(5, 0.5), "load": BASE * 1.01}

    def figures(values):
        fields = {name: x for name, x in values.items() if name != "load"}
        return means(fields, jax.numpy.tile(values["load"], (16, 1)))[0]

    found, plain = jax.jit(jax.jacfwd(figures))(values), jax.jit(figures)
    widths = {"up_probability": 0.015, "risk_aversion": 0.03, "reserve_price": 0.03}
    for name, value in values.items():
        for k in np.flatnonzero(BASE) if len(value) == 8 else range(len(value)):
            move = widths.get(name, 0.003 * value[k]) * np.eye(len(value))[k]
            above, below = (plain(values | {name: value + sign * move}) for sign in (1, -1))
            np.testing.assert_allclose(found[name][:, k], (above - below) / 2 / move[k], 1e-6, 1e-6)
        assert np.abs(found[name]).max() > 0.01


def test_a_mean_that_jumps_gets_no_slope(capsys):
    results = ftrjax.sensitivity(given(deviation=0), "capacity", loads=LOADS[:50])
    prices = results.ranking.query("quantity == 'price' and state == 'obligation'")
    assert set(prices.mean_shape) == {"jump"} and prices.total_derivative.isna().all()
    print_summary(results)
    assert "mean jumps" in capsys.readouterr().out
    (axes,) = plots.plot_tornado(results, "price", "obligation").axes
    assert [text.get_text().strip() for text in axes.texts] == ["mean jumps"]


def test_at_equal_risk_aversions_awards_jump_and_prices_kink(capsys):
    results = ftrjax.sensitivity(given(), "risk_aversion[G1]", loads=LOADS[:256])
    rows = results.sensitivity.query("state == 'obligation' and player == 'G1' and path == 'L2'")
    shapes = rows.set_index("quantity").mean_shape
    assert (shapes["award_mw"], shapes["price"]) == ("jump", "kink")
    print_summary(results)
    text = capsys.readouterr().out
    assert "No slope" in text and "Kink" in text


def test_what_has_no_slope_is_refused(means):
    study, loads = ftrjax.load_study("eight-bus"), LOADS.to_numpy()
    with pytest.raises(ftrjax.InputError, match="at least half as many scenarios"):
        jax.jacfwd(lambda x: means({"risk_aversion": x}, loads[:1])[0])(np.zeros(6))
    with pytest.raises(ftrjax.InputError, match="not by the rest of the study"):
        jax.jacfwd(lambda x: means({"grid": study.grid._replace(flow_max=x)}, loads)[0])(
            study.grid.flow_max
        )
    with pytest.raises(ftrjax.InputError, match="no scenarios"):
        means({}, loads[:0])


def test_every_parameter_can_vary_by_scenario_under_the_network_design():
    study = ftrjax.load_study(given(design="network"))
    names = ("deviation", "up_probability", "risk_aversion", "reserve_price", "capacity")
    values = {name: getattr(study, name) for name in names}

    def profit(values):
        return ftrjax.scenario_means(study.replace(**values), LOADS.to_numpy()[:16]).profit

    slopes = jax.eval_shape(jax.jacrev(profit), values)
    assert all(slopes[name].shape == (3, 6, *np.shape(values[name])) for name in names)
