"""Clear bid books against the feasibility test."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ftrjax.market.network.screening import Screen, build_screen, path_factors, room_left, use_of
from ftrjax.market.network.ties import fill_in_order
from ftrjax.market.network.types import Book, Clearing, FeasibilityTest, Rights
from ftrjax.market.network.working_set import auction_program, find_limits
from ftrjax.solver.qp import solve_qp
from ftrjax.solver.types import Solution
from ftrjax.status import Status


def default_places(bids: int) -> int:
    """A size of working set that suits most books of this many bids."""
    return 16 * round(2 + min(bids, 5 * bids**0.6) / 48)


@partial(jax.jit, static_argnames="places")
def clear_books(
    test: FeasibilityTest,
    books: Book,
    capacity: Array | float = 1.0,
    held: Rights | None = None,
    *,
    places: int | None = None,
) -> Clearing:
    """Clear each book along the leading axes, within `capacity` times each rating.

    `held` [h] are the rights sold earlier, the same for all books. `places` is the size of the
    working set of limits: fewer are faster, and a book in which more bind ends NOT_CONVERGED.
    Awards and prices have implicit derivatives in both modes, with respect to every number given.
    """
    if held is None:
        held = Rights(jnp.zeros(1, int), jnp.zeros(1, int), jnp.zeros(1, bool), jnp.zeros(1))
    *rights, bid = jnp.broadcast_arrays(*books.rights, books.bid)
    books = Book(Rights(*rights)._replace(mw=rights[-1].astype(float)), bid.astype(float))
    *leading, n = bid.shape
    capacity = jnp.asarray(capacity, float)
    screen = build_screen(*lax.stop_gradient((test, capacity, held)))
    one = partial(_clear_book, test, capacity, held, screen, places or default_places(n))
    # One book after another, since each needs its own number of rounds.
    cleared = lax.map(one, jax.tree.map(lambda x: x.reshape(-1, n), books))
    return jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), cleared)


def _clear_book(
    test: FeasibilityTest, capacity: Array, held: Rights, screen: Screen, places: int, book: Book
) -> Clearing:
    points = test.shift_factors.shape[1]
    ends = jnp.stack([book.rights.source, book.rights.sink])
    usable = jnp.all(jnp.isfinite(book.bid + book.rights.mw) & (ends >= 0) & (ends < points))
    usable &= ~jnp.any(jnp.isnan(held.mw)) & (capacity >= 0)
    book = jax.tree.map(lambda x: jnp.where(usable, x, jnp.zeros_like(x)), book)
    rights = book.rights
    limit, active, found = find_limits(*lax.stop_gradient((test, screen, book)), places)

    use = use_of(test, path_factors(test, rights), rights.is_option, limit)
    before = use_of(test, path_factors(test, held), held.is_option, limit) @ held.mw
    left = room_left(test.rating[limit.line, limit.outage], capacity, before)
    qp = auction_program(book, use, jnp.where(limit.line >= 0, left, jnp.inf))
    unread = dict.fromkeys(Solution._fields, jnp.zeros(()))
    solution = solve_qp(qp, start=Solution._make(unread.values())._replace(active=active))

    path = rights.source.astype(int) * points + rights.sink
    group = 4 * path + 2 * rights.is_option + (rights.mw < 0)
    award = jnp.where(rights.mw < 0, -1, 1) * fill_in_order(group, -qp.cost, qp.upper, solution.x)
    ok = usable & found & (solution.status == Status.OK)
    watched = ok & (limit.line >= 0)
    return Clearing(
        status=jnp.where(ok, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32),
        award_mw=jnp.where(ok, award, 0.0),
        price=jnp.where(ok, solution.row_dual @ use, 0.0),
        line=jnp.where(watched, limit.line, -1),
        direction=limit.direction,
        outage=test.outage[limit.outage],
        flow_mw=jnp.where(watched, before + use @ award, 0.0),
        limit_mw=jnp.where(watched, before + left, 0.0),
        shadow_price=jnp.where(watched, solution.row_dual, 0.0),
    )
