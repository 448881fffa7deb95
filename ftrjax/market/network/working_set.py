"""Constraint generation: find the few limits that bind in a book, and the active set.

Steps on a small working set of W limits alternate with a search for violated limits, which take
the slots of slack ones. Dual simplex pivots settle most books. Those with ties, or where pivots
stall or lose accuracy, go on by the solver's exact Newton steps.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int, Shaped

from ftrjax._jax.masked import anywhere, packed, take
from ftrjax.arrays import Array
from ftrjax.market.network.screening import Limit, Screen, room_under, use_of, worst_limits
from ftrjax.market.network.types import Book, Rights
from ftrjax.market.types import Flag, Index, Scalar
from ftrjax.solver import dual_simplex
from ftrjax.solver.dual_active_set import finish
from ftrjax.solver.kkt import Factor, equations
from ftrjax.solver.scaling import EASE, TIE, Scaled, scale
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status

TOLERANCE = 1.005 * EASE  # violation allowed, in typical bid sizes: just over the solver's own
MAX_ROUNDS = 100


class WorkingSet(NamedTuple):
    """The limits in a book's linear program, and the active set among them and its n bids."""

    limit: Limit
    active: ActiveSet
    settled: Bool[Array, " *batch"]  # the active set is optimal, and no other limit is violated
    response: Float[Array, "n A"] | None = None  # d award / d limit, for A active rows

    def widened(self, size: int) -> "WorkingSet":
        """Padded to `size` slots along the last axis, as a start for `by_newton`."""
        bound_side, *by_slot = self.active
        most = min(size, bound_side.shape[-1])
        active = ActiveSet(bound_side, *(widened(most, part) for part in by_slot))
        limit = Limit(*map(partial(widened, size), self.limit, (-1, 1, 0)))
        return WorkingSet(limit, active, self.settled)


def widened(
    size: int, values: Shaped[Array, "*batch W"], unused: int = 0
) -> Shaped[Array, "*batch {size}"]:
    padding = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return jnp.pad(values, padding, constant_values=unused)


def auction_program(book: Book, use: Float[Array, "W n"], room: Float[Array, " W"]) -> QP:
    """Most bid value within the limits. The variables are MW bought or sold, never negative."""
    mw = book.rights.mw
    sign, zero = jnp.where(mw < 0, -1.0, 1.0), jnp.zeros(jnp.shape(mw))
    return QP(
        zero, -sign * book.bid, zero, sign * mw, sign * use, jnp.full(len(use), -jnp.inf), room
    )


def by_pivots(screen: Screen, book: Book, size: int) -> WorkingSet:
    """Solve by dual simplex from an empty working set. Under `vmap`, books stay independent."""
    rights, n = book.rights, jnp.size(book.bid)
    problem = _unconstrained(book)
    unit, sign = problem.x_unit, jnp.where(rights.mw < 0, -1.0, 1.0)

    def one_round(state: tuple[dual_simplex.Tableau, Flag, Index]) -> tuple[Any, ...]:
        tableau, going, rounds = state
        awarded = rights._replace(mw=going * sign * unit * tableau.by_variable(tableau.value))
        worst = _most_loaded(screen, awarded, TOLERANCE * unit, 2 * size // 5)
        rows = use_of(screen.test, take(rights, tableau.label), worst)
        rows *= jnp.where(tableau.is_row, 0.0, sign[tableau.label])
        slack = room_under(screen, worst, TOLERANCE * unit) / unit + EASE - rows @ tableau.value
        label = _label(screen, worst, n)
        new = going & (slack < EASE - TOLERANCE) & jnp.all(label[:, None] != tableau.label, axis=1)
        spare = jnp.where(tableau.is_row[n:], tableau.value[n:], 0.0)
        going = jnp.any(new) | (jnp.max(tableau.violation) > dual_simplex.MET)
        entering = map(jnp.asarray, (_free_slots(spare, new), label, rows, slack))
        tableau = dual_simplex.replace_rows(tableau, *entering)
        tableau = dual_simplex.pivot_until_met(tableau, 1 + size // 4)
        return tableau, going, rounds + 1

    cost, upper = jnp.asarray(problem.qp.cost), jnp.asarray(problem.qp.upper)
    first = dual_simplex.first_tableau(cost, upper, size), jnp.array(True), jnp.array(0)
    tableau, going, _ = lax.while_loop(
        lambda state: anywhere(state[1]) & (state[2] < MAX_ROUNDS), one_round, first
    )
    return _read_tableau(screen, book, problem, tableau, ~going)


def _read_tableau(
    screen: Screen, book: Book, problem: Scaled, tableau: dual_simplex.Tableau, finished: Flag
) -> WorkingSet:
    """The working set and active set of the final tableau.

    They count as settled if the vertex has no tie, and if the tableau's slacks and reduced costs
    still agree with the program's own rows, since pivots accumulate rounding error.
    """
    size, n = tableau.slope.shape
    row = packed(tableau.is_row, size)[0][0]  # the active rows come first
    limit, held = _limit(screen, tableau.label[row], n), row[: min(size, n)]
    follows = tableau.by_variable(jnp.arange(n + size)) - n
    x = tableau.by_variable(tableau.value)
    tied = dual_simplex.tied(tableau)
    # Tied bids start free, since exact steps would release them only one by one.
    free = (follows >= 0) | tableau.by_variable(tied)
    side = jnp.where(free, 0, jnp.where(x > 0, 1, -1)).astype(jnp.int8)
    active = ActiveSet(side, jnp.arange(held.size, dtype=jnp.int32), (held < n).astype(jnp.int8))
    by_slot = -tableau.slope[:, held] * active.row_side
    response = (follows[:, None] == jnp.arange(size)).astype(float) @ by_slot

    qp, reduced_cost = _program(screen, book, limit), jnp.pad(tableau.reduced_cost, (0, size))
    slack = qp.row_upper / problem.x_unit + EASE - qp.matrix @ x
    gradient = problem.qp.cost + reduced_cost[row] @ qp.matrix
    valid = jnp.all((limit.line < 0) | (jnp.abs(slack - tableau.value[row]) < 0.1 * EASE))
    valid &= jnp.all(jnp.abs(gradient - tableau.by_variable(reduced_cost)) < 0.2 * TIE)
    settled = finished & valid & ~jnp.any(tied)
    return WorkingSet(limit, active, settled, jnp.where(settled, response, 0.0))


def by_newton(screen: Screen, book: Book, start: WorkingSet) -> WorkingSet:
    """Solve by exact Newton steps from where the pivots ended: slower, but it handles ties."""
    rights = book.rights

    def one_round(state: tuple[WorkingSet, Flag, Index]) -> tuple[Any, ...]:
        (limit, active, *_), _, rounds = state
        problem = scale(_program(screen, book, limit))
        qp, tolerance = problem.perturbed(), TOLERANCE * problem.x_unit
        found = finish(qp, active)
        # x is that of the eased limits. A limit outside the working set that is merely met then
        # shows as violated, and comes in if it would lower the shadow prices.
        origin, force, target = equations(qp, found.active, qp.lower)
        factor = Factor.of(qp, found.active, found.frame)
        x = origin + factor.refined(qp.curvature, force, target)[0]
        awarded = rights._replace(mw=jnp.sign(rights.mw) * x * problem.x_unit)
        worst = _most_loaded(screen, awarded, tolerance, len(limit.line))
        flow = use_of(screen.test, rights, worst) @ awarded.mw
        excess = flow - room_under(screen, worst, tolerance)
        known = _label(screen, worst, 0)[:, None] == _label(screen, limit, 0)
        new = (excess > tolerance) & ~jnp.any(known, axis=1)
        held = jnp.zeros(len(limit.line)).at[found.active.rows].add(found.active.row_side != 0)
        slot = _free_slots(jnp.where(held > 0, 0.0, 1 + qp.row_upper - qp.matrix @ x), new)
        limit = jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), limit, worst)
        solved = found.status == Status.OK
        going = solved & jnp.any(slot < len(limit.line)) & (rounds < MAX_ROUNDS)
        reached = WorkingSet(limit, found.active, solved & ~jnp.any(new))
        return reached, going, rounds + 1

    first = start, jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda state: state[1], one_round, first)[0]


def _program(screen: Screen, book: Book, limit: Limit) -> QP:
    room = room_under(screen, limit, TOLERANCE * _unconstrained(book).x_unit)
    return auction_program(book, use_of(screen.test, book.rights, limit), room)


def _unconstrained(book: Book) -> Scaled:
    return scale(auction_program(book, jnp.zeros((1, jnp.size(book.bid))), jnp.zeros(1)))


def _most_loaded(screen: Screen, awarded: Rights, tolerance: Scalar, count: int) -> Limit:
    """The limits of `count` lines that are likeliest to be violated, the most overloaded first."""
    worst, excess = worst_limits(screen, awarded, tolerance)
    rating = screen.test.rating[worst.line, worst.outage]
    loading = jnp.where(jnp.isfinite(rating), (excess - tolerance) / rating, -jnp.inf)
    return take(worst, lax.top_k(loading.astype(jnp.float32), min(max(count, 1), excess.size))[1])


def _free_slots(spare: Float[Array, " W"], new: Bool[Array, " m"]) -> Int[Array, " m"]:
    """For each `new` limit the slackest slot left, or W if none has any slack to `spare`."""
    most, slackest = lax.top_k(spare.astype(jnp.float32), new.size)
    turn = jnp.cumsum(new) - 1
    return jnp.where(new & (most[turn] > 0), slackest[turn], spare.size)


def _label(screen: Screen, limit: Limit, first: int) -> Int[Array, " W"]:
    """A number for each limit, from `first` up."""
    outages = screen.test.outage.size
    return first + 2 * (limit.line * outages + limit.outage) + (limit.direction < 0)


def _limit(screen: Screen, label: Int[Array, " W"], first: int) -> Limit:
    """The inverse of `_label`."""
    rest, reverse = jnp.divmod(jnp.maximum(label - first, 0), 2)
    line, outage = jnp.divmod(rest, screen.test.outage.size)
    return Limit(jnp.where(label == dual_simplex.UNUSED, -1, line), 1 - 2 * reverse, outage)
