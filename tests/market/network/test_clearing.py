from functools import cache

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from ftrjax.grid.network import build_grid
from ftrjax.grid.security import Security
from ftrjax.io.cases.sources import read_case
from ftrjax.market.network.clearing import clear_books
from ftrjax.market.network.limits import build_limits, build_test
from ftrjax.market.network.screen import build_screen
from ftrjax.market.network.screening import worst_limits
from ftrjax.market.network.ties import fill_in_order
from ftrjax.market.network.types import Book, Rights
from ftrjax.risk.types import Paths
from ftrjax.status import Status
from references import network as reference
from references.books import random_books, support_error

BOOKS, BIDS, HELD = 12, 40, 6


@cache
def system():
    case = read_case("pglib:case39_epri")
    grid = build_grid(case)
    test = build_test(grid, Security(np.arange(len(grid.rating))))
    return grid, test, reference.network(case, n_minus_1=True)


def take(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


def holdings(scale):
    rights = take(random_books(system()[0], 1, HELD, seed=9).rights, 0)
    return rights._replace(mw=scale * np.abs(rights.mw))


def rows_of(rights):
    net = system()[2]
    intact = net.ptdf[:, rights.source] - net.ptdf[:, rights.sink]
    return reference.all_rows(net, intact, rights.is_option).reshape(-1, len(rights.mw))


@jax.jit
def cleared_and_slope(books, capacity, held, direction):
    """One compilation serves every test."""

    def moved(step):
        book = books._replace(
            rights=books.rights._replace(mw=books.rights.mw * (1 + step * direction[0])),
            bid=books.bid + step * direction[1],
        )
        earlier = held._replace(mw=held.mw * (1 + step))
        return clear_books(system()[1], book, capacity + 2 * step, earlier)

    return jax.jvp(moved, (direction[2, 0],), (1.0,))


def clear(books, capacity=1.0, held=0.0, step=0.0):
    direction = np.random.default_rng(0).normal(size=(3, BIDS))
    direction[2] = step
    books = jax.tree.map(np.array, books)
    return jax.device_get(cleared_and_slope(books, capacity, holdings(held), direction))


@pytest.mark.slow
@pytest.mark.parametrize(("capacity", "held"), [(1.0, 0.0), (0.4, 0.02), (0.5, 0.4), (0.0, 0.0)])
def test_random_books_match_highs_on_every_row_at_once(capacity, held):
    grid, _, net = system()
    books = random_books(grid, BOOKS, BIDS, seed=int(10 * capacity))
    cleared = clear(books, capacity, held)[0]
    assert np.all(cleared.status == Status.OK)
    assert support_error(books, cleared) < 1e-6
    room = capacity * np.tile(net.rating.ravel(), 2) - rows_of(holdings(held)) @ holdings(held).mw
    assert np.any(room < 0) == (held == 0.4)  # some lines are oversold
    for k in range(0, BOOKS, 3):
        book, award = take(books, k), cleared.award_mw[k]
        rows, bounds = rows_of(book.rights), np.sort([0 * book.bid, book.rights.mw], axis=0).T
        best = linprog(-book.bid, rows, np.maximum(room, 0), bounds=bounds)
        assert book.bid @ award == pytest.approx(-best.fun, rel=1e-7, abs=1e-6)
        assert np.all(rows @ award <= np.maximum(room, 0) + 1e-6)


@pytest.mark.slow
def test_equal_bids_for_one_right_fill_equal_fractions_at_the_optimum():
    grid, _, net = system()
    books = random_books(grid, BOOKS, BIDS, seed=5)
    twin = np.arange(BIDS) // 2
    rights = Rights(*(x[:, twin] for x in books.rights[:3]), np.abs(books.rights.mw))
    books = Book(rights, books.bid[:, twin].round())
    cleared = clear(books)[0]
    assert np.all(cleared.status == Status.OK) and support_error(books, cleared) < 1e-6
    filled = cleared.award_mw / rights.mw
    assert np.any((filled > 0.01) & (filled < 0.99), axis=1).all()
    np.testing.assert_allclose(filled[:, ::2], filled[:, 1::2], atol=1e-7)
    for k in range(BOOKS):
        overload = rows_of(take(rights, k)) @ cleared.award_mw[k] - np.tile(net.rating.ravel(), 2)
        assert overload.max() < 1e-6


@pytest.mark.slow
def test_derivatives_match_central_differences():
    books = random_books(system()[0], BOOKS, BIDS, seed=3)
    slope = clear(books, 0.6, 0.02)[1]
    up, down = (clear(books, 0.6, 0.02, step)[0] for step in (1e-6, -1e-6))
    for name in ("award_mw", "price"):
        difference = (getattr(up, name) - getattr(down, name)) / 2e-6
        assert np.abs(difference).max() > 0.1
        np.testing.assert_allclose(getattr(slope, name), difference, rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_the_order_of_bids_changes_no_award_and_no_price():
    books = random_books(system()[0], BOOKS, BIDS, seed=3)
    order = np.random.default_rng(0).permutation(BIDS)
    first, second = clear(books)[0], clear(take(books, (..., order)))[0]
    np.testing.assert_allclose(first.award_mw[:, order], second.award_mw, atol=1e-7)
    np.testing.assert_allclose(first.price[:, order], second.price, atol=1e-7)


@pytest.mark.slow
def test_a_damaged_book_spoils_no_other():
    books = random_books(system()[0], BOOKS, BIDS)
    sound = clear(books)[0]
    books.bid[4, 7] = np.nan
    cleared, slope = clear(books)
    assert cleared.status.tolist() == [Status.NOT_CONVERGED * (k == 4) for k in range(BOOKS)]
    np.testing.assert_array_equal(np.delete(cleared.price, 4, 0), np.delete(sound.price, 4, 0))
    assert np.isfinite(slope.price).all() and not cleared.award_mw[4].any()


def test_screening_misses_no_violated_limit():
    grid, test, net = system()
    screen = jax.jit(build_screen)(test, 1.0, holdings(0.0))
    for seed in range(10):
        rights = take(random_books(grid, 1, BIDS, seed=seed).rights, 0)
        rights = Rights(*rights[:2], ~rights.is_option, rights.mw / 5)
        excess = rows_of(rights) @ rights.mw - np.tile(net.rating.ravel(), 2)
        violated = excess.reshape(-1, len(grid.rating)).max(axis=0) > 0
        found = jax.jit(worst_limits)(screen, rights, 0.0)[1]
        assert violated.any() and np.array_equal(found > 0, violated)


def test_screening_finds_a_limit_that_only_a_far_outage_violates():
    grid, test, net = system()
    rights = take(random_books(grid, 1, BIDS).rights, 0)
    rights = rights._replace(mw=rights.mw / 1000)
    use = (rows_of(rights) @ rights.mw).reshape(2, *net.rating.shape).max(axis=0).T
    near = np.asarray(jax.jit(build_screen)(test, 1.0, holdings(0.0)).near)
    for line in range(0, len(grid.rating), 5):
        far = np.flatnonzero(np.isfinite(test.rating[line]) & (use[line] > 0))
        outage, rating = np.setdiff1d(far, near[:, line])[0], test.rating.copy()
        rating[line, outage] = 0.999 * use[line, outage]
        screen = jax.jit(build_screen)(test._replace(rating=rating), 1.0, holdings(0.0))
        worst, excess = jax.jit(worst_limits)(screen, rights, 0.0)
        assert np.flatnonzero(excess > 0).tolist() == [line] and worst.outage[line] == outage


def test_only_bids_within_a_billionth_share_pro_rata():
    bid = np.array([5, 5 + 5e-10, 5 + 1e-8, 4, 9])
    size, award = np.array([10.0, 30, 4, 5, 2]), np.array([3.0, 7, 2, 0, 1])
    due = jax.jit(fill_in_order)(np.array([1, 1, 1, 1, 0]), bid, size, award)
    np.testing.assert_allclose(due, [2, 6, 4, 0, 1])


def test_the_limits_kept_for_a_study_bound_the_same_awards_as_all_limits():
    grid, _, net = system()
    random, buses = np.random.default_rng(0), np.eye(len(grid.load))
    hub = buses[[3, 7, 19]].mean(axis=0)
    paths = Paths(buses[[30, 32, 1, 15]], np.array([hub, *buses[[14, 2, 30]]]), np.full(4, -1))
    limits = build_limits(grid, paths, Security(np.arange(len(grid.rating))))
    use = np.hstack([limits.shift_factors, np.maximum(limits.shift_factors, 0)])
    intact = np.tile(net.ptdf @ (paths.source - paths.sink).T, 2)
    every = reference.all_rows(net, intact, np.arange(8) >= 4).reshape(-1, 8)
    awards = random.random((8, 2000)) * (random.random((8, 2000)) < 0.5)
    loading = np.max(every @ awards / np.tile(net.rating.ravel(), 2)[:, None], axis=0)
    np.testing.assert_allclose(np.max(use @ awards / limits.rating[:, None], axis=0), loading)
    assert len(use) < 100
