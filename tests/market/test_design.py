"""Both designs through their one interface, on a single path whose outcome is known by hand."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from ftrjax._jax.sizes import CPU
from ftrjax.market.design import design_of
from ftrjax.market.network.types import NetworkLimits
from ftrjax.market.types import OBLIGATION, Rules
from ftrjax.risk.types import Forecast

# In each of two scenarios, two players value the right at 8 and 7, and each wants up to 10 MW.
BY_PLAYER = np.ones((2, 2, 1))
FORECAST = Forecast(
    spread=np.full((2, 1), 10.0),
    zeta=0.9 * BY_PLAYER,
    exposure=10 * BY_PLAYER,
    fcp=0 * BY_PLAYER,
    rcp=10 * BY_PLAYER,
)
RULES = Rules(risk_aversion=np.array([[0.0], [1.0]]), reserve_price=1.0, capacity=0.75)

# At full capacity each sells 20 MW: the sum of the exposures, or twice the rating of the line.
ONE_LINE = NetworkLimits(shift_factors=np.array([[0.5]]), rating=np.array([10.0]))
NETWORKS = {"path": None, "network": ONE_LINE}


def solve(design, capacity):
    rules = RULES._replace(capacity=design.capacity_by_scenario(np.array(capacity)[:, None]))
    return jax.device_get(design.solve(FORECAST, rules, "truthful", CPU))


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_each_scenario_can_have_its_own_capacity(name):
    found = solve(design_of(NETWORKS[name]), capacity=[0.75, 0.25])
    np.testing.assert_allclose(found.award_mw[:, OBLIGATION, :, 0], [[10, 5], [5, 0]], atol=1e-7)
    np.testing.assert_allclose(found.price[:, OBLIGATION, 0, 0], [7, 8], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_the_chosen_scenarios_end_up_checked(name):
    design = design_of(NETWORKS[name])
    solved = solve(design, capacity=[0.75, 0.75])
    chosen = np.array([True, False])
    found = design.certify(FORECAST, RULES, solved, chosen, "truthful", time_limit=60)

    # Either player could bid the floor, and get 5 MW at 1 $/MWh. With its 10 spare MW the second
    # then earns 35 - 15 instead of 35 - 105, and the first 40 - 15 instead of 80 - 140.
    assert found.checked[0].all() and not found.certified[0, OBLIGATION].any()
    np.testing.assert_allclose(found.regret[0, OBLIGATION], [85, 90], atol=0.05)
    assert found.checked[1].all() == (not design.needs_exact_check)


def test_a_design_can_be_asked_about_without_jax():
    code = "import sys, ftrjax.market.design; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
