"""`sensitivity`: its derivatives against differences of `solve`, and the slopes of means."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import ftrjax
from ftrjax.commands.sensitivity.summary import print_summary
from ftrjax.commands.sensitivity.total_derivatives import (
    SHAPES,
    Sample,
    difference_terms,
    tiny_step_terms,
    total_derivative_columns,
)
from ftrjax.io.studies import read_study
from ftrjax.reporting import plots
from ftrjax.reporting.plots.style import PALE
from ftrjax.reporting.slopes import surest_first
from ftrjax.scenarios.parameters import TINY, Parameter, select

KEYS = ["scenario", "state", "player", "path"]
BUSES = pd.Series({"2": 15, "3": 11, "4": 15, "6": 15, "8": 15})
LOADS = (
    pd.DataFrame(np.random.default_rng(0).lognormal(0, 0.05, (40, 5)), columns=BUSES.index) * BUSES
)
LOADS.loc[7] *= 10  # cannot be served


@pytest.fixture(scope="module")
def each():
    return ftrjax.sensitivity("eight-bus", ["load", "deviation"], loads=LOADS, per_scenario=True)


@pytest.mark.slow
def test_each_scenario_matches_differences_of_solve(each):
    step = 1e-5 * (BUSES.index == "4")
    up = ftrjax.solve("eight-bus", loads=LOADS + step).bids.set_index(KEYS)
    down = ftrjax.solve("eight-bus", loads=LOADS - step).bids.set_index(KEYS)
    rows = each.sensitivity[each.sensitivity.parameter == "load[4]"]
    assert set(rows.scenario) == set(range(40)) - {7}
    for quantity in ("bid", "price", "award_mw", "profit"):
        ours = rows[rows.quantity == quantity].set_index(KEYS).derivative
        assert len(ours) == len(up)
        expected = ((up[quantity] - down[quantity]) / 2e-5).loc[ours.index]
        np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_means_leave_out_the_infeasible_scenario_and_count_it(each, tmp_path):
    ftrjax.sensitivity("eight-bus", ["load", "deviation"], loads=LOADS, out=tmp_path)
    results = ftrjax.open_results(tmp_path)
    assert results.run["summary"]["status"] == {"ok": 39, "infeasible": 1, "not_converged": 0}
    keys = ["state", "player", "path", "parameter"]
    means = results.sensitivity.query("quantity == 'price'").set_index(keys)
    rows = each.sensitivity.query("quantity == 'price'").groupby(keys, observed=True)
    expected = rows.agg(
        derivative=("derivative", "mean"),
        standard_error=("derivative", "sem"),
        step_change=("step_change", "mean"),
        jumped=("jumped", "mean"),
    )
    np.testing.assert_allclose(means[expected.columns], expected.loc[means.index], atol=1e-6)
    assert 0 < means.jumped.mean() < 1
    assert results.ranking.within_noise.is_monotonic_increasing
    assert list(results.ranking)[-1] == list(results.sensitivity)[-1] == "within_noise"


def test_a_slope_that_may_be_noise_is_marked_and_heads_nothing(capsys):
    ranking = pd.DataFrame(
        {
            "parameter": ["noisy", "doubtful", "clear", "jumping"],
            "total_derivative": [900, -137, -121, np.nan],
            "total_standard_error": [500, 66, 25, np.nan],
            "mean_shape": ["smooth", "smooth", "smooth", "jump"],
            "step_change": [5, 0.01, -0.95, 0.5],
        }
    ).assign(state="option", quantity="price", subject="L1", derivative=0.0, step=0.01)
    order = ["clear", "jumping", "doubtful", "noisy"]
    assert surest_first(ranking).parameter.tolist() == order
    assert surest_first(ranking).within_noise.tolist() == [False, False, False, True]

    summary = {"count": 9, "status": {"ok": 9, "infeasible": 0, "not_converged": 0}, "jumps": []}
    summary |= {"states": [], "used": [], "unchecked": [], "any_bids": True}
    run = {"command": "sensitivity", "name": "study", "method": "nash", "summary": summary}
    results = ftrjax.Results({"sensitivity": ranking, "ranking": ranking}, run)
    print_summary(results)
    rows = [line for line in capsys.readouterr().out.splitlines() if " L1 " in line]
    assert [row.split()[0] for row in rows] == order
    assert ["noise" in row for row in rows] == [False, False, False, True]

    (axes,) = plots.plot_tornado(results, "price").axes
    assert [label.get_text().split()[0] for label in axes.get_yticklabels()] == order
    is_grey = [to_hex(bar.get_facecolor()) == PALE for bar in axes.patches[:4]]
    assert is_grey == [False, False, False, True]


def slope_of_mean(figure, width=0.01):
    """The columns for the mean of `figure(change)`, an array with a value for each scenario."""

    def sample(change):
        value = figure(change)[:, None]  # There is one parameter.
        return Sample(value=value, exists=np.ones(value.shape, int))

    terms = difference_terms(sample(0), sample(width), sample(-width))
    terms |= tiny_step_terms(sample(0), sample(TINY * width), sample(-TINY * width))
    sums = {key: term.sum(axis=0) for key, term in terms.items()}
    parameter = Parameter(
        name="x", kind="capacity", members=None, value=1, valid=(0, 2), step=width, width=width
    )
    return total_derivative_columns(sums, [parameter])


THRESHOLDS = np.linspace(-1, 1, 20_000)


@pytest.mark.parametrize(
    ("figure", "shape", "slope"),
    [
        (lambda change: THRESHOLDS + 3 * change, "smooth", 3),
        (lambda change: 4.0 * (change > THRESHOLDS), "smooth", 2),
        (lambda change: THRESHOLDS + max(change, 0), "kink", 0.5),
        (lambda change: THRESHOLDS + (change > 0), "jump", np.nan),
    ],
    ids=["all slope", "each jumps elsewhere", "all bend", "all jump"],
)
def test_a_mean_breaks_only_where_many_scenarios_do(figure, shape, slope):
    columns = slope_of_mean(figure)
    assert SHAPES[columns["mean_shape"].codes[0]] == shape
    np.testing.assert_allclose(columns["total_derivative"], slope)


def test_the_total_standard_error_is_that_of_the_scenarios_own_slopes():
    slopes = pd.Series(np.random.default_rng(0).normal(2, 5, 100))
    columns = slope_of_mean(lambda change: 7 + change * slopes.to_numpy())
    np.testing.assert_allclose(columns["total_standard_error"], slopes.sem())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("deviaton", "Did you mean 'deviation'"),
        ("risk_aversion[G9]", "there is no 'G9'"),
        ("load[1]", "has no load"),
        ("capacity[2]", "Write capacity alone"),
    ],
)
def test_bad_parameter_names_are_refused(name, message):
    with pytest.raises(ftrjax.InputError, match=message):
        ftrjax.sensitivity("eight-bus", name)


def test_commas_join_names_and_equal_members_reach_their_limits_exactly():
    study = {"case": "eight-bus", "players": [{"name": "Acme, Inc", "generators": [1]}]}
    chosen = select("deviation, risk_aversion[Acme, Inc]", read_study(study), [], "--wrt")
    assert [p.name for p in chosen] == ["deviation", "risk_aversion[Acme, Inc]"]
    (many,) = select("deviation", read_study("pglib:case30_as"), [], "--fit")
    assert (many.value, many.valid) == (0.1, (0, 1))
