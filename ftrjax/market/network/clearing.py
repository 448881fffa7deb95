"""Clear bid books against the feasibility test."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from ftrjax._jax.masked import choose, map_where
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.market.network.screening import build_screen, room_left, use_of
from ftrjax.market.network.ties import fill_in_order
from ftrjax.market.network.types import Book, Clearing, FeasibilityTest, Rights
from ftrjax.market.network.working_set import (
    WorkingSet,
    auction_program,
    by_newton,
    by_pivots,
    widened,
)
from ftrjax.market.types import Number, Scalar
from ftrjax.solver.qp import checked_solution
from ftrjax.solver.scaling import scale
from ftrjax.status import Status

BLOCK_DOUBLES = 64_000  # in the tableaux that step together, which should stay in a CPU's cache


def default_working_set_size(bids: int) -> int:
    """A size of working set that suits most books of this many bids."""
    return 16 * round(2 + min(bids, 5 * bids**0.6) / 48)


@partial(jax.jit, static_argnames="places")
def clear_books(
    test: FeasibilityTest,
    books: Book,
    capacity: Number = 1.0,
    held: Rights | None = None,
    *,
    places: int | None = None,
) -> Clearing:
    """Clear bid books against the simultaneous feasibility test of a grid.

    Each book is a linear program, with a row for each line, direction and outage:

        maximise    bid @ award,  each award between 0 and its right's mw
        subject to  use @ award + held use <= max(capacity * rating, held use)

    An obligation's use is its path's shift factor, and an option's the positive part of that.
    The function works under `jit` and `vmap`. Awards and prices have implicit derivatives in both
    modes, with respect to every number given.

    Args:
        test: The grid's limits, from `load_feasibility_test`.
        books: Books of n bids, along any leading axes.
        capacity: The share of each rating that is on sale.
        held: Rights sold earlier, the same for all books. Each field is a vector.
        places: The size W of the working set of limits, by default chosen from n. A smaller one
            is faster, but a book in which more limits bind ends NOT_CONVERGED.

    Returns:
        A named tuple of arrays, with the books' leading axes. `status` is a `Status`, and numbers
        are 0 unless it is OK. For each bid there are `award_mw`, negative for a sale, and `price`
        in $/MWh. For each of the W slots there are `line` (-1 if unused), `direction` (+1 or -1),
        `outage` (the tripped line, or -1), `flow_mw`, `limit_mw` and `shadow_price` in $/MWh.

    Example:
        >>> import numpy as np
        >>> import ftrjax
        >>> test = ftrjax.load_feasibility_test("eight-bus", contingencies="n-1")
        >>> rights = ftrjax.Rights(
        ...     np.array([0, 6]), np.array([1, 7]), is_option=np.array([False, True]), mw=20.0
        ... )
        >>> cleared = ftrjax.clear_books(test, ftrjax.Book(rights, np.array([60.0, 90.0])), 0.9)
        >>> cleared.award_mw.round().tolist()  # the grid cannot carry 20 MW of either
        [8.0, 7.0]
        >>> cleared.price.round().tolist()  # so each bid sets its own price
        [60.0, 90.0]
    """
    *rights, bid = jnp.broadcast_arrays(*books.rights, books.bid)
    *leading, n = bid.shape
    books = Book(Rights(*rights)._replace(mw=rights[-1].astype(float)), bid.astype(float))
    books = jax.tree.map(lambda x: x.reshape(-1, n), books)
    places = places or default_working_set_size(n)
    cleared, tried = clear_by_pivots(test, books, capacity, held, places=places)
    again = clear_by_newton(test, books, capacity, held, tried, cleared.status != Status.OK)
    cleared = choose(cleared.status == Status.OK, cleared, again)
    return jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), cleared)


def clear_by_pivots(
    test: FeasibilityTest,
    books: Book,
    capacity: Number,
    held: Rights | None,
    *,
    places: int,
) -> tuple[Clearing, WorkingSet]:
    """The first stage: clear S books by dual simplex pivots, and return their working sets too.

    For speed it fills only 5/8 of a working set of size `places`. A book that needs more, or that
    has ties, ends NOT_CONVERGED and is left to `clear_by_newton`.
    """
    sizes = Sizes.current()
    doubles = BLOCK_DOUBLES if sizes.is_cpu else sizes.doubles
    used = -(-5 * places // 8)
    block = max(1, doubles // (used * jnp.shape(books.bid)[1]))
    search, every = partial(by_pivots, size=used), jnp.ones(len(books.rights.source), bool)
    cleared, found = _clear(test, books, capacity, held, search, (), every, block)
    listed = map(partial(widened, places), cleared[3:], (-1, 1, -1, 0, 0, 0))
    return Clearing(*cleared[:3], *listed), found.widened(places)


def clear_by_newton(
    test: FeasibilityTest,
    books: Book,
    capacity: Number,
    held: Rights | None,
    start: WorkingSet,
    wanted: Bool[Array, " S"],
) -> Clearing:
    """The second stage: clear the `wanted` books by Newton steps, from the working sets `start`."""
    return _clear(test, books, capacity, held, by_newton, (start,), wanted, 1)[0]


def _clear(
    test: FeasibilityTest,
    books: Book,
    capacity: Number,
    held: Rights | None,
    search: Callable[..., WorkingSet],
    hints: tuple[Any, ...],
    wanted: Bool[Array, " S"],
    block: int,
) -> tuple[Clearing, WorkingSet]:
    """Run `search` on each valid and `wanted` book, `block` at a time. The others give zeros."""
    if held is None:
        held = Rights(jnp.zeros(1, int), jnp.zeros(1, int), jnp.zeros(1, bool), jnp.zeros(1))
    capacity, ends = jnp.asarray(capacity, float), jnp.stack(books.rights[:2])
    wanted &= jnp.all((ends >= 0) & (ends < test.shift_factors.shape[1]), axis=(0, 2))
    wanted &= jnp.all(jnp.isfinite(books.bid + books.rights.mw), axis=1)
    wanted &= ~jnp.any(jnp.isnan(held.mw)) & (capacity >= 0)
    books = choose(wanted, books, jax.tree.map(jnp.zeros_like, books))
    screen = build_screen(*lax.stop_gradient((test, capacity, held)))

    def one(job: tuple[Any, ...]) -> tuple[Clearing, WorkingSet]:
        found = search(screen, *lax.stop_gradient(job))
        return _clearing(test, capacity, held, job[0], found), found._replace(response=None)

    each = jax.vmap(one) if min(block, wanted.size) > 1 else partial(lax.map, one)
    cleared, found = map_where(each, wanted, (books, *hints), block)
    ok = wanted & (cleared.status == Status.OK)
    cleared = choose(ok, cleared, jax.tree.map(jnp.zeros_like, cleared))
    return cleared._replace(
        status=jnp.where(ok, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32),
        line=jnp.where(ok[:, None], cleared.line, -1),
    ), found


def _clearing(
    test: FeasibilityTest, capacity: Scalar, held: Rights, book: Book, found: WorkingSet
) -> Clearing:
    """Awards and prices from the KKT system on the active set found, which gives derivatives."""
    rights, limit = book.rights, found.limit
    use, before = use_of(test, rights, limit), use_of(test, held, limit) @ held.mw
    left = room_left(test.rating[limit.line, limit.outage], capacity, before)
    qp = auction_program(book, use, jnp.where(limit.line >= 0, left, jnp.inf))
    status = jnp.where(found.settled, Status.OK, Status.NOT_CONVERGED)
    solution = checked_solution(scale(qp), found.active, status, found.response)

    amount: Float[Array, " n"]
    amount = solution.x + lax.stop_gradient(jnp.clip(solution.x, 0.0, qp.upper) - solution.x)
    if found.response is None:  # at a vertex, no bids are close enough to need this
        path = rights.source.astype(int) * test.shift_factors.shape[1] + rights.sink
        group = 4 * path + 2 * rights.is_option + (rights.mw < 0)
        amount = fill_in_order(group, -qp.cost, qp.upper, amount)
    award, in_use = jnp.where(rights.mw < 0, -amount, amount), limit.line >= 0
    return Clearing(
        status=solution.status,
        award_mw=award,
        price=solution.row_dual @ use,
        line=limit.line,
        direction=limit.direction,
        outage=test.outage[limit.outage],
        flow_mw=before + use @ award,
        limit_mw=jnp.where(in_use, before + left, 0.0),
        shadow_price=solution.row_dual,
    )
