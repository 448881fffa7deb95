"""Clearing by a walk down the bids, against the Newton solver and against HiGHS."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from ftrjax.market.auction import clear, marginal_bid, open_book
from ftrjax.solver.qp import solve_qp
from ftrjax.solver.types import QP
from ftrjax.status import Status

PLAYERS, GAMES = 6, 120


@jax.jit
def cleared(bid, low, high, capacity):
    book = open_book(low, high, capacity[None])
    award, price = clear(book, bid, 0 * bid, marginal_bid(book, bid))
    return award, price[0]


def books():
    """Whole numbers, so that bids tie and the capacity often ends just where a bid does."""
    rng = np.random.default_rng(0)
    bid, low, width = rng.integers([[[1]], [[0]], [[0]]], 5, (3, PLAYERS, GAMES)).astype(float)
    return bid, low, low + width, low.sum(axis=0) + rng.integers(0, 14, GAMES)


def test_highs_finds_no_better_awards_and_the_same_lowest_price():
    bid, low, high, capacity = books()
    award, price = map(np.asarray, cleared(bid, low, high, capacity))
    assert (award.sum(axis=0) <= capacity + 1e-9).all()
    for g in range(GAMES):
        bounds = np.c_[low[:, g], high[:, g]]
        best, eased = (
            -linprog(-bid[:, g], np.ones((1, PLAYERS)), [capacity[g] + more], bounds=bounds).fun
            for more in (0, 0.5)
        )
        assert bid[:, g] @ award[:, g] == pytest.approx(best)
        assert price[g] == pytest.approx((eased - best) / 0.5, abs=1e-9)


@pytest.mark.slow
def test_the_newton_solver_gives_the_same_awards_and_price():
    def solve(bid, low, high, capacity):
        row = np.ones((1, PLAYERS))
        return solve_qp(QP(0 * bid, -bid, low, high, row, np.full(1, -np.inf), capacity[None]))

    solution = jax.jit(jax.vmap(solve, -1))(*books())
    award, price = cleared(*books())
    assert (solution.status == Status.OK).all()
    np.testing.assert_allclose(award, solution.x.T, atol=1e-6)
    np.testing.assert_allclose(price, solution.row_dual[:, 0], atol=1e-6)


def test_minimums_beyond_the_capacity_are_scaled_down():
    bid, low, high, _ = books()
    award, price = cleared(bid, low, high, low.sum(axis=0) / 4)
    np.testing.assert_allclose(award, low / 4)
    np.testing.assert_allclose(price, (bid * (high > 0)).max(axis=0))
