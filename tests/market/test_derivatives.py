"""Derivatives of the market within a piece, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ftrjax.market.equilibrium import solve_paths
from ftrjax.market.piece import piece
from references.games import awkward_games, one_game, random_games

pytestmark = pytest.mark.slow

STEP = 1e-6


def outcomes(games, method):
    result = solve_paths(*games, method)
    return jnp.stack([result.bid, result.price, result.award_mw, result.profit], axis=2)


def direction(games):
    """A change that keeps absent players absent, and equal values and floors equal."""
    rng = np.random.default_rng(0)
    forecast, *others = jax.tree.map(lambda x: x * rng.normal(size=x.shape), games)
    zeta, reserve = (x[:, :1] + 0 * x for x in (forecast.zeta, others[1]))
    return forecast._replace(zeta=zeta), others[0], reserve, others[2]


@pytest.mark.parametrize("method", ["nash", "joint"])
def test_reverse_derivatives_match_central_differences_and_have_no_nan(method):
    games = random_games(7)
    change = direction(games)
    ends = [jax.tree.map(lambda x, dx, h=h: x + h * dx, games, change) for h in (STEP, -STEP)]
    pieces = [np.asarray(piece(solve_paths(*each, method))) for each in (games, *ends)]
    smooth = ((pieces[0] == pieces[1]) & (pieces[0] == pieces[2])).all(axis=1)
    weights = np.random.default_rng(1).normal(size=(3, 4, 8, 1))
    ahead, behind = (np.sum(weights * outcomes(end, method), axis=(1, 2, 3, 4)) for end in ends)

    gradient = jax.jit(jax.grad(lambda games: jnp.sum(weights * outcomes(games, method))))
    parts = jax.tree.map(lambda g, dx: (g * dx).reshape(len(g), -1).sum(1), gradient(games), change)
    slope = sum(jax.tree.leaves(parts))
    assert smooth.mean() > 0.99
    np.testing.assert_allclose(slope[smooth], ((ahead - behind) / (2 * STEP))[smooth], 1e-4, 1e-3)

    awkward = awkward_games(7)
    awkward[0].zeta[0] = np.nan
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient(awkward)))


def test_under_vmap_the_price_follows_the_risk_aversion_of_the_loser():
    forecast, risk_aversion, *others = jax.tree.map(
        lambda x: x[0], one_game([(5, 1, 1)] * 3, risk_aversion=[0, 1, 2])
    )

    def price(risk_aversion):
        return solve_paths(forecast, risk_aversion, *others).price[0, 0, 0]

    reordered = risk_aversion[[2, 1, 0, *range(3, 8)]]
    slopes = jax.jit(jax.vmap(jax.jacfwd(price)))(np.stack([risk_aversion, reordered]))
    np.testing.assert_allclose(slopes[:, :3, 0], [[0, 0, -1], [-1, 0, 0]], atol=1e-6)


def test_the_piece_changes_when_another_player_sets_the_price():
    def at(*risk_aversion):
        return int(piece(solve_paths(*one_game([(5, 1, 1)] * 3, 15, risk_aversion)))[0, 0])

    assert at(0, 1, 2) == at(0.5, 1.5, 2.5) != at(1.5, 1, 2)
