"""The paper's linearised equations against exact redispatch by HiGHS, and JAX's derivatives."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from ftrjax.io.studies import read_study
from ftrjax.market.bidders import bidders, profit
from ftrjax.risk import linearised as paper
from ftrjax.risk.types import Forecast

GRID = read_study("eight-bus").grid
LOADS = np.flatnonzero(GRID.load)
UNIT = GRID.shift_factors[:, GRID.unit_bus]
LOAD = GRID.shift_factors[:, LOADS]
NO_LIMIT = np.full(11, np.inf)


def redispatch(load):
    """Outputs and flows of the eight-bus grid at its linear costs."""
    drawn = LOAD @ load
    output = linprog(
        GRID.linear_cost,
        A_ub=np.vstack([UNIT, -UNIT]),
        b_ub=np.concatenate([GRID.rating + drawn, GRID.rating - drawn]),
        A_eq=np.ones((1, 6)),
        b_eq=[load.sum()],
        bounds=np.column_stack([GRID.segment_min, GRID.segment_max]),
    ).x
    return output, UNIT @ output - drawn


BASE = GRID.load[LOADS]
OUTPUT, FLOW = redispatch(BASE)


def after_sending(sent):
    """Flows and outputs once each unit sends `sent` [G, D] MW more to each load."""
    output = OUTPUT + sent.sum(axis=1)
    return UNIT @ output - LOAD @ (BASE + sent.sum(axis=0)), output


def shares_after_sending(sent):
    flow, output = after_sending(sent)
    return paper.shares(flow, UNIT, output)


def full_share_sensitivity():
    common = paper.share_sensitivity(FLOW, UNIT, LOAD, OUTPUT, 1e-5, NO_LIMIT)
    return common + paper.own_output_term(FLOW, UNIT, OUTPUT)


def test_sensitivities_are_the_derivatives_of_flows_and_shares():
    nothing = np.zeros((6, 5))
    by_flow = jax.jacfwd(lambda sent: after_sending(sent)[0])(nothing)
    np.testing.assert_allclose(paper.flow_sensitivity(UNIT, LOAD), by_flow, atol=1e-12)
    by_share = jax.jacfwd(shares_after_sending)(nothing)
    np.testing.assert_allclose(full_share_sensitivity(), by_share, atol=1e-6)


@pytest.mark.parametrize("step", [0.01, -0.01])
def test_they_predict_an_exact_redispatch(step):
    probes = [redispatch(load) for load in BASE + step * np.eye(5)]
    outputs = np.array([output for output, _ in probes])
    flows = np.array([flow for _, flow in probes])
    output_change = (outputs - OUTPUT).T
    chance = np.full(5, 0.3)
    moved = paper.redispatch_change(paper.flow_sensitivity(UNIT, LOAD), output_change, chance)
    np.testing.assert_allclose(moved, 0.3 * (flows - FLOW).T, atol=1e-10)

    exact = np.array([paper.shares(f, UNIT, p) for f, p in zip(flows, outputs, strict=True)])
    exact = 0.3 * np.moveaxis(exact - paper.shares(FLOW, UNIT, OUTPUT), 0, -1)
    moved = paper.redispatch_change(full_share_sensitivity(), output_change, chance)
    np.testing.assert_allclose(moved, exact, atol=1e-3 * np.abs(exact).max())


def test_the_expected_flow_change_is_the_mean_over_which_load_moves():
    change = 0.1 * BASE
    weight = np.arange(1.0, 6)
    expected = paper.expected_flow_change(paper.flow_sensitivity(UNIT, LOAD), change, weight)
    flows = [after_sending(np.outer(np.eye(6)[2], row))[0] for row in np.diag(change)]
    mean_change = np.average(flows, axis=0, weights=weight) - FLOW
    np.testing.assert_allclose(expected[:, 2].sum(axis=1), mean_change, rtol=0, atol=1e-12)


def test_shares_add_up_to_the_flow_whatever_the_slack_bus():
    shares = paper.shares(FLOW, UNIT, OUTPUT)
    np.testing.assert_allclose(shares.sum(axis=1), FLOW, atol=1e-12)
    np.testing.assert_allclose(paper.shares(FLOW, UNIT - UNIT[:, :1], OUTPUT), shares, atol=1e-12)


def test_both_cases_of_the_appendix():
    step = 2.0
    total = OUTPUT.sum()
    limit = GRID.rating[:, None, None]
    before = paper.slack_share_factor(FLOW, UNIT, OUTPUT)[:, None, None]
    after = paper.slack_share_factor_after_step(FLOW, UNIT, LOAD, OUTPUT, step, GRID.rating)
    free = np.array([after_sending(step * x.reshape(6, 5))[0] for x in np.eye(30)])
    free = free.T.reshape(11, 6, 5)
    within = (before * total - LOAD[:, None] * step) / (total + step)  # (63)
    headroom = np.sign(free) * limit - FLOW[:, None, None]
    at_limit = (before * total + headroom - UNIT[..., None] * step) / (total + step)  # (65)
    assert 0 < (np.abs(free) > limit).mean() < 1
    np.testing.assert_allclose(after, np.where(np.abs(free) > limit, at_limit, within), atol=1e-12)


def test_the_profit_cases_by_hand():
    assert paper.unhedged_cost(3, -1, 10) == 20 and paper.unused_cost(3, -1, 4) == 0
    assert paper.hedged_profit(5, 3, -1, 10, 4) == (5 - 2) * 10 - 5 * 4  # (30)
    assert paper.hedged_profit(5, 1, -3, 10, 4) == 5 * 10 - (5 + 2) * 4  # (32)
    assert paper.award_range(5, 1, -3) == (2, 6)


def test_the_bidders_profit_joins_the_decision_function_and_the_profit_cases():
    fcp, rcp = np.random.default_rng(0).uniform(0, 2, (2, 7, 1))
    zeta = np.full((7, 1), 0.8)
    spread = np.array([10.0])
    balanced = Forecast(spread=spread, zeta=zeta, exposure=np.full((7, 1), 5.0), fcp=fcp, rcp=fcp)
    obligation, option = bidders(balanced, 0.0, 0.0)
    both = profit(obligation, 4.0, 2.0) + profit(option, 3.0, 7.0)
    np.testing.assert_allclose(both, paper.decision_function(zeta, spread, 2.0, 7.0, 4.0, 3.0))
    sure, _ = bidders(balanced._replace(zeta=np.ones_like(zeta), rcp=rcp), 0.0, 0.0)
    np.testing.assert_allclose(
        profit(sure, 4.0, 2.0), paper.hedged_profit(4.0, fcp, rcp, 10.0, 2.0)
    )
