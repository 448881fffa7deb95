"""Find a book's working set and active set by the dual simplex method, from no limits at all.

This is the quick way, and under `vmap` a block of books pivots together. It gives up on a book
with tied bids, or whose pivots stall or lose accuracy.

In the tableau the n bids have the labels 0 to n - 1, and a limit has n plus its id. Shapes are as
in `working_set`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import anywhere, packed, take
from ftrjax.arrays import Array
from ftrjax.market.network.screen import Limit, Screen, eased_room, limit_ids, limits_at, use_of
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
from ftrjax.solver import dual_simplex
from ftrjax.solver.dual_simplex import Tableau
from ftrjax.solver.scaling import EASE, TIE, Scaled
from ftrjax.solver.types import ActiveSet

# How far a tableau may have drifted from its program: well under what decides either kind of tie.
SLACK_DRIFT = 0.1 * EASE
COST_DRIFT = 0.2 * TIE


class _Search(NamedTuple):
    tableau: Tableau
    is_going: Flag
    rounds: Index


def by_pivots(screen: Screen, book: Book, size: int) -> WorkingSet:
    """The working set of `size` slots. It is settled unless the book is left to `by_newton`."""
    problem = without_limits(book)

    def solve_at(tableau: Tableau, stage: tuple[Scalar, Scalar]) -> tuple[Tableau, Flag]:
        easing, tightening = stage

        def goes_on(search: _Search) -> Flag:
            return anywhere(search.is_going) & (search.rounds < MAX_ROUNDS)

        def one_round(search: _Search) -> _Search:
            return _one_round(screen, book, problem.x_unit, easing, search)

        tableau = _tightened(screen, tableau, tightening)
        first = _Search(tableau=tableau, is_going=jnp.array(True), rounds=jnp.array(0))
        last = lax.while_loop(goes_on, one_round, first)
        return last.tableau, ~last.is_going

    cost = jnp.asarray(problem.qp.cost)
    width = jnp.asarray(problem.qp.upper)
    tightenings = -np.diff(EASINGS, prepend=EASINGS[0])
    first_tableau = dual_simplex.first_tableau(cost, width, size)
    tableau, has_finished = lax.scan(solve_at, first_tableau, (EASINGS, tightenings))
    return _read_tableau(screen, book, problem, tableau, has_finished[-1])


def _one_round(
    screen: Screen, book: Book, unit: Scalar, easing: Scalar, search: _Search
) -> _Search:
    """Put violated limits in the place of slack ones, and pivot a while."""
    tableau = search.tableau
    size, n = tableau.slope.shape
    side = side_of(book.rights)

    # A book that has finished awards nothing here, so that it adds no work to its block's search.
    awarded_mw = search.is_going * side * unit * tableau.by_variable(tableau.value)
    awarded = book.rights._replace(mw=awarded_mw)
    worst = most_loaded(screen, awarded, easing, unit, count=2 * size // 5)

    rows = use_of(screen.test, take(book.rights, tableau.label), worst)
    rows *= jnp.where(tableau.is_row, 0.0, side[tableau.label])
    slack = eased_room(screen, worst, easing * unit) / unit - rows @ tableau.value
    label = n + limit_ids(screen.test, worst)
    is_unknown = jnp.all(label[:, None] != tableau.label, axis=1)
    is_new = search.is_going & (slack < -VIOLATED) & is_unknown
    is_going = jnp.any(is_new) | (jnp.max(tableau.violation) > dual_simplex.MET)

    basic_slack = jnp.where(tableau.is_row[n:], tableau.value[n:], 0.0)
    slots = jnp.asarray(free_slots(basic_slack, is_new))
    tableau = dual_simplex.replace_rows(
        tableau, slots, jnp.asarray(label), jnp.asarray(rows), jnp.asarray(slack)
    )
    tableau = dual_simplex.pivot_until_met(tableau, 1 + size // 4)
    return _Search(tableau=tableau, is_going=is_going, rounds=search.rounds + 1)


def _tightened(screen: Screen, tableau: Tableau, tightening: Scalar) -> Tableau:
    """The tableau at the same basis, once each limit has lost `tightening` times its tie weight.

    An active limit pushes the basic variables back by that much, and any other loses it in slack.
    """
    n = tableau.reduced_cost.size
    limit = _limits_of(screen, tableau.label, n)
    weight = screen.test.tie_weight[limit.line, limit.outage]
    lost_room = jnp.where(limit.line >= 0, tightening * weight, 0.0)
    change = tableau.slope @ lost_room[:n] - lost_room[n:]
    return tableau._replace(value=tableau.value.at[n:].add(change))


def _read_tableau(
    screen: Screen, book: Book, problem: Scaled, tableau: Tableau, has_finished: Flag
) -> WorkingSet:
    """The working set and active set of the final tableau. A vertex with a tie is not settled."""
    size, n = tableau.slope.shape
    # The active limits are the nonbasic ones, whose positions are under n and so come first.
    positions, _ = packed(tableau.is_row, size)
    limit_position = positions[0]
    limit = _limits_of(screen, tableau.label[limit_position], n)
    slot_position = limit_position[: min(size, n)]
    is_active = (slot_position < n).astype(jnp.int8)

    x = tableau.by_variable(tableau.value)
    basic_row = tableau.by_variable(jnp.arange(n + size)) - n  # negative for a nonbasic bid
    is_tied = dual_simplex.tied(tableau)
    # Tied bids start free, since exact steps would release them only one by one.
    is_free = (basic_row >= 0) | tableau.by_variable(is_tied)
    nearer_bound = jnp.where(x > 0, 1, -1)
    active = ActiveSet(
        bound_side=jnp.where(is_free, 0, nearer_bound).astype(jnp.int8),
        rows=jnp.arange(slot_position.size, dtype=jnp.int32),
        row_side=is_active,
    )

    basic_response = -tableau.slope[:, slot_position] * is_active
    response = (basic_row[:, None] == jnp.arange(size)).astype(float) @ basic_response

    is_accurate = _is_accurate(screen, book, problem, tableau, limit, limit_position)
    settled = has_finished & is_accurate & ~jnp.any(is_tied)
    return WorkingSet(
        limit=limit, active=active, settled=settled, response=jnp.where(settled, response, 0.0)
    )


def _is_accurate(
    screen: Screen,
    book: Book,
    problem: Scaled,
    tableau: Tableau,
    limit: Limit,
    position: Int[Array, " W"],
) -> Bool[Array, ""]:
    """Whether the tableau still agrees with the program's own rows, as pivots gather rounding."""
    qp = eased_program(screen, book, limit, EASINGS[-1].item(), problem.x_unit)
    slack = qp.row_upper / problem.x_unit + EASE - qp.matrix @ tableau.by_variable(tableau.value)
    slacks_agree = (limit.line < 0) | (jnp.abs(slack - tableau.value[position]) < SLACK_DRIFT)

    reduced_cost: Float[Array, " bounded"]
    reduced_cost = jnp.pad(tableau.reduced_cost, (0, len(tableau.slope)))
    gradient = problem.qp.cost + reduced_cost[position] @ qp.matrix
    costs_agree = jnp.abs(gradient - tableau.by_variable(reduced_cost)) < COST_DRIFT
    return jnp.all(slacks_agree) & jnp.all(costs_agree)


def _limits_of(screen: Screen, label: Int[Array, " k"], bids: int) -> Limit:
    """The limits with these labels. That of a bid or of an empty row gives an unused slot."""
    return limits_at(screen.test, label - bids)
