"""Clear bid books against the feasibility test, in JAX.

Every book is tried by pivots, and those that pivots do not settle go on by Newton steps. Either
way the search gives only an active set. The awards and prices come from the KKT system on that
set, and so do their derivatives.

Shapes are as in `types`, with S books.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import choose, map_where
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.market.network.by_newton import by_newton
from ftrjax.market.network.by_pivots import by_pivots
from ftrjax.market.network.screen import build_screen, room_left, use_of
from ftrjax.market.network.ties import fill_in_order
from ftrjax.market.network.types import Book, Clearing, FeasibilityTest, Rights
from ftrjax.market.network.working_set import WorkingSet, auction_program, widened
from ftrjax.market.types import Number, Scalar
from ftrjax.solver.qp import checked_solution
from ftrjax.solver.scaling import scale
from ftrjax.status import Status

BLOCK_DOUBLES = 64_000  # in the tableaux that step together, which should stay in a CPU's cache
PIVOT_SHARE = 5 / 8  # of the slots that pivots use, which is quicker and enough for most books


def default_working_set_size(bids: int) -> int:
    """A size of working set that suits most books of this many bids.

    The limits that bind grow more slowly than the bids. Sizes are multiples of 16, from 32.
    """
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
    leading, books = _as_rows(books)
    places = places or default_working_set_size(jnp.shape(books.bid)[1])
    cleared, working_sets = _clear_by_pivots(test, books, capacity, held, places)
    is_left = cleared.status != Status.OK
    again, _ = _clear(test, books, capacity, held, by_newton, (working_sets,), is_left, block=1)
    cleared = choose(is_left, again, cleared)
    return jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), cleared)


def _as_rows(books: Book) -> tuple[tuple[int, ...], Book]:
    """The books' leading axes, and the books with each field as an array of [S, n]."""
    rights = books.rights
    fields = jnp.broadcast_arrays(
        rights.source, rights.sink, rights.is_option, rights.mw, books.bid
    )
    shape = fields[0].shape
    source, sink, is_option, mw, bid = (field.reshape(-1, shape[-1]) for field in fields)
    rights = Rights(source=source, sink=sink, is_option=is_option, mw=mw.astype(float))
    return shape[:-1], Book(rights=rights, bid=bid.astype(float))


def _clear_by_pivots(
    test: FeasibilityTest, books: Book, capacity: Number, held: Rights | None, places: int
) -> tuple[Clearing, WorkingSet]:
    """The books as pivots leave them, and their working sets, both with `places` slots."""
    count, bids = jnp.shape(books.bid)
    slots = math.ceil(PIVOT_SHARE * places)
    sizes = Sizes.current()
    doubles = BLOCK_DOUBLES if sizes.is_cpu else sizes.doubles
    block = max(1, doubles // (slots * bids))

    search = partial(by_pivots, size=slots)
    every_book = jnp.ones(count, bool)
    cleared, working_sets = _clear(test, books, capacity, held, search, (), every_book, block)
    cleared = cleared._replace(
        line=widened(cleared.line, places, unused=-1),
        direction=widened(cleared.direction, places, unused=1),
        outage=widened(cleared.outage, places, unused=-1),
        flow_mw=widened(cleared.flow_mw, places),
        limit_mw=widened(cleared.limit_mw, places),
        shadow_price=widened(cleared.shadow_price, places),
    )
    return cleared, working_sets.widened(places)


def _clear(
    test: FeasibilityTest,
    books: Book,
    capacity: Number,
    held: Rights | None,
    search: Callable[..., WorkingSet],
    starts: tuple[WorkingSet, ...],
    wanted: Bool[Array, " S"],
    block: int,
) -> tuple[Clearing, WorkingSet]:
    """Run `search(screen, book, *starts)` on each valid and `wanted` book, `block` at a time.

    The other books give zeros.
    """
    held = _nothing_held() if held is None else held
    capacity = jnp.asarray(capacity, float)
    wanted &= _is_valid(test, books, capacity, held)
    books = choose(wanted, books, jax.tree.map(jnp.zeros_like, books))
    screen = build_screen(
        lax.stop_gradient(test), lax.stop_gradient(capacity), lax.stop_gradient(held)
    )

    def clear_one(job: tuple[Book, tuple[WorkingSet, ...]]) -> tuple[Clearing, WorkingSet]:
        book, start = job
        working_set = search(screen, lax.stop_gradient(book), *lax.stop_gradient(start))
        cleared = _clearing(test, capacity, held, book, working_set)
        return cleared, working_set._replace(response=None)

    clear_block: Callable[[Any], Any]
    # A block of one book needs no `vmap`, under which its loops and branches would cost more.
    clear_block = (
        jax.vmap(clear_one) if min(block, wanted.size) > 1 else partial(lax.map, clear_one)
    )
    cleared, working_sets = map_where(clear_block, wanted, (books, starts), block)

    is_solved = wanted & (cleared.status == Status.OK)
    cleared = choose(is_solved, cleared, jax.tree.map(jnp.zeros_like, cleared))
    cleared = cleared._replace(
        status=jnp.where(is_solved, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32),
        line=jnp.where(is_solved[:, None], cleared.line, -1),
    )
    return cleared, working_sets


def _nothing_held() -> Rights:
    point = jnp.zeros(1, int)
    return Rights(source=point, sink=point, is_option=jnp.zeros(1, bool), mw=jnp.zeros(1))


def _is_valid(
    test: FeasibilityTest, books: Book, capacity: Scalar, held: Rights
) -> Bool[Array, " S"]:
    """Which books can be cleared. Under `jit` the others cannot raise an error."""
    ends = jnp.stack([books.rights.source, books.rights.sink])
    has_known_points = jnp.all((ends >= 0) & (ends < test.shift_factors.shape[1]), axis=(0, 2))
    has_finite_bids = jnp.all(jnp.isfinite(books.bid + books.rights.mw), axis=1)
    return has_known_points & has_finite_bids & ~jnp.any(jnp.isnan(held.mw)) & (capacity >= 0)


def _clearing(
    test: FeasibilityTest, capacity: Scalar, held: Rights, book: Book, working_set: WorkingSet
) -> Clearing:
    """Awards and prices from the KKT system on the active set, without any easing."""
    rights = book.rights
    limit = working_set.limit
    is_used = limit.line >= 0
    use = use_of(test, rights, limit)
    held_use = use_of(test, held, limit) @ held.mw
    room = room_left(test.rating[limit.line, limit.outage], capacity, held_use)
    qp = auction_program(book, use, jnp.where(is_used, room, jnp.inf))
    status = jnp.where(working_set.settled, Status.OK, Status.NOT_CONVERGED)
    solution = checked_solution(scale(qp), working_set.active, status, working_set.response)

    # Clipping takes away rounding, and must leave the derivative alone.
    filled: Float[Array, " n"]
    filled = solution.x + lax.stop_gradient(jnp.clip(solution.x, 0.0, qp.upper) - solution.x)
    if working_set.response is None:  # at a vertex, no bids are close enough to need this
        filled = fill_in_order(_queues(test, rights), -qp.cost, qp.upper, filled)
    award_mw = jnp.where(rights.mw < 0, -filled, filled)
    return Clearing(
        status=solution.status,
        award_mw=award_mw,
        price=solution.row_dual @ use,
        line=limit.line,
        direction=limit.direction,
        outage=test.outage[limit.outage],
        flow_mw=held_use + use @ award_mw,
        limit_mw=jnp.where(is_used, held_use + room, 0.0),
        shadow_price=solution.row_dual,
    )


def _queues(test: FeasibilityTest, rights: Rights) -> Int[Array, " n"]:
    """A number for each bid, the same for those with the same path, type and side."""
    path = rights.source.astype(int) * test.shift_factors.shape[1] + rights.sink
    return 4 * path + 2 * rights.is_option + (rights.mw < 0)
