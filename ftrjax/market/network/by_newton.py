"""Find a book's working set and active set by the dual active-set method, from where pivots ended.

Its exact Newton steps are slower than pivots, but they share out tied bids, and factorise afresh
when they lose accuracy.

Shapes are as in `working_set`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from ftrjax.arrays import Array
from ftrjax.market.network.screen import Screen, eased_room, limit_ids, use_of
from ftrjax.market.network.types import Book
from ftrjax.market.network.working_set import (
    EASINGS,
    MAX_ROUNDS,
    VIOLATED,
    WorkingSet,
    eased_program,
    free_slots,
    most_loaded,
    side_of,
    without_limits,
)
from ftrjax.market.types import Flag, Index, Scalar
from ftrjax.solver.dual_active_set import SearchResult, finish
from ftrjax.solver.kkt import Factor, equations
from ftrjax.solver.scaling import scale
from ftrjax.solver.types import QP
from ftrjax.status import Status


class _Search(NamedTuple):
    working_set: WorkingSet
    is_going: Flag
    rounds: Index


def by_newton(screen: Screen, book: Book, start: WorkingSet) -> WorkingSet:
    """A working set with as many slots as the `start`. It is not settled if they are too few."""
    unit = without_limits(book).x_unit

    def solve_at(working_set: WorkingSet, easing: Scalar) -> tuple[WorkingSet, None]:
        def one_round(search: _Search) -> _Search:
            return _one_round(screen, book, unit, easing, search)

        first = _Search(working_set=working_set, is_going=jnp.array(True), rounds=jnp.array(0))
        last = lax.while_loop(lambda search: search.is_going, one_round, first)
        return last.working_set, None

    working_set, _ = lax.scan(solve_at, start, EASINGS)
    return working_set


def _one_round(
    screen: Screen, book: Book, unit: Scalar, easing: Scalar, search: _Search
) -> _Search:
    """Solve on the working set, and put violated limits in the place of slack ones."""
    limit = search.working_set.limit
    size = len(limit.line)
    qp = scale(eased_program(screen, book, limit, easing, unit)).perturbed()
    found = finish(qp, search.working_set.active)
    is_solved = found.status == Status.OK

    # These are the awards of the eased limits. A limit outside the working set that is merely met
    # shows as violated by them, and so comes in, if it would lower the shadow prices.
    x = _perturbed_optimum(qp, found)
    awarded = book.rights._replace(mw=side_of(book.rights) * x * unit)
    worst = most_loaded(screen, awarded, easing, unit, count=size)
    used_mw = use_of(screen.test, book.rights, worst) @ awarded.mw
    is_violated = used_mw - eased_room(screen, worst, easing * unit) > VIOLATED * unit
    is_known = limit_ids(screen.test, worst)[:, None] == limit_ids(screen.test, limit)
    is_new = is_violated & ~jnp.any(is_known, axis=1)

    # Any limit that is not active may go, even one without slack, so each slack counts for 1 more.
    is_active = jnp.zeros(size).at[found.active.rows].add(found.active.row_side != 0) > 0
    slack = jnp.where(is_active, 0.0, 1 + qp.row_upper - qp.matrix @ x)
    slots = free_slots(slack, is_new)
    limit = jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), limit, worst)

    settled = is_solved & ~jnp.any(is_new)
    return _Search(
        working_set=WorkingSet(limit=limit, active=found.active, settled=settled),
        is_going=is_solved & jnp.any(slots < size) & (search.rounds < MAX_ROUNDS),
        rounds=search.rounds + 1,
    )


def _perturbed_optimum(qp: QP, found: SearchResult) -> Float[Array, " n"]:
    """The solution of the perturbed program itself, on the active set that was `found`."""
    origin, force, target = equations(qp, found.active, qp.lower)
    factor = Factor.of(qp, found.active, found.frame)
    move, _ = factor.refined(qp.curvature, force, target)
    return origin + move
