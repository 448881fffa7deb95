"""`nash` as the manual names it, on the players' terms for several one-path auctions."""

import jax
import numpy as np
import pytest

from ftrjax._jax.sizes import CPU, Sizes
from ftrjax.market.bidders import bidders
from ftrjax.market.search import LEAST_BLOCK, nash
from ftrjax.market.types import OBLIGATION
from ftrjax.risk.types import Forecast

# Two worked games side by side, as [player, game]. In the first, the first player can absorb the
# excess demand and the third is absent. In the second, nobody can.
WORKED_GAMES = Forecast(
    spread=np.full(2, 10.0),
    zeta=np.full((3, 2), 0.9),
    exposure=np.array([[10.0, 5.0], [5.0, 5.0], [0.0, 5.0]]),
    fcp=np.array([[1.0, 1.0], [1.0, 1.0], [0.0, 1.0]]),
    rcp=np.array([[6.0, 1.0], [1.0, 1.0], [0.0, 1.0]]),
)
CAPACITY_MW = np.full((1, 2), 15.0)


@pytest.mark.slow
def test_nash_needs_only_the_terms_and_the_capacity():
    types = bidders(WORKED_GAMES, risk_aversion=0.0, reserve_price=1.0)
    found = jax.jit(nash)(types, CAPACITY_MW)
    np.testing.assert_allclose(found.strategy.bid[OBLIGATION], [[1, 8], [8, 8], [0, 8]])
    np.testing.assert_allclose(found.margin[OBLIGATION], [[1, 8]])
    np.testing.assert_allclose(found.regret[OBLIGATION], 0, atol=1e-9)


def test_the_default_sizes_are_those_of_the_device(monkeypatch):
    games, capacity_mw = jax.tree.map(
        lambda x: np.tile(x, LEAST_BLOCK), (WORKED_GAMES, CAPACITY_MW)
    )
    types = bidders(games, risk_aversion=0.0, reserve_price=1.0)

    def program(*sizes):
        return str(jax.make_jaxpr(lambda: nash(types, capacity_mw, *sizes))())

    smallest_blocks = Sizes(is_cpu=False, doubles=1)
    monkeypatch.setattr(Sizes, "current", lambda: smallest_blocks)
    assert program() == program(smallest_blocks) != program(CPU)
