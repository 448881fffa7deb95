"""Find the few limits that bind in a book, and the active set among them.

Rounds of smoothed Newton steps alternate with a search for violated limits, which take the
places of slack ones. Early rounds are rough, later ones are fine, and exact steps come last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ftrjax.market.network.screening import Limit, Screen, path_factors, use_of, worst_limits
from ftrjax.market.network.types import Book, FeasibilityTest
from ftrjax.solver.exact import finish
from ftrjax.solver.kkt import equations, factorise
from ftrjax.solver.scaling import EASE, scale
from ftrjax.solver.smoothed import Iterate, SmoothedNewton, first_iterate
from ftrjax.solver.sparse import choose
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status

ROUGH, FINE, EXACT, DONE, FAILED = range(5)
SMOOTHING = (0.1, 1e-8)  # at which a rough and a fine round end
OVERLOOKED = (0.1, 1e-5, 1.05 * EASE)  # excess, in typical bid sizes, that each stage lets pass
RESTART = 0.2  # added to slacks and multipliers, to move a warm start off the old boundary
MAX_ROUNDS = 100


class _Round(NamedTuple):
    limit: Limit  # [W]
    iterate: Iterate
    active: ActiveSet
    multiplier: Array  # [n + slots] sizes for `active`
    stage: Array
    rounds: Array


def auction_program(book: Book, use: Array, room: Array) -> QP:
    """Most bid value within the limits. The variables are MW bought or sold, never negative."""
    mw = book.rights.mw
    sign, zero = jnp.where(mw < 0, -1.0, 1.0), jnp.zeros(mw.shape)
    return QP(
        zero, -sign * book.bid, zero, sign * mw, sign * use, jnp.full(len(use), -jnp.inf), room
    )


def find_limits(
    test: FeasibilityTest, screen: Screen, book: Book, places: int
) -> tuple[Limit, ActiveSet, Array]:
    """A working set [places] outside which no limit is violated, its active set, and success."""
    rights, n = book.rights, book.bid.size
    factors, slots = path_factors(test, rights), min(places, n)

    def program(limit: Limit) -> QP:
        left = screen.room[limit.line, (limit.direction < 0).astype(int), limit.outage]
        use = use_of(test, factors, rights.is_option, limit)
        return auction_program(book, use, jnp.where(limit.line >= 0, left, jnp.inf))

    def play(state: _Round) -> _Round:
        problem = scale(program(state.limit))
        exact = state.stage == EXACT
        state, x, firmness = lax.cond(exact, _exact, _smoothed, state, problem.perturbed())
        tolerance = jnp.array(OVERLOOKED)[state.stage] * problem.x_unit
        mw = jnp.sign(rights.mw) * x * problem.x_unit
        worst, excess = worst_limits(
            test, screen, factors, rights.is_option, mw, tolerance, state.stage > ROUGH
        )
        known = jnp.all(jnp.array(worst)[:, :, None] == jnp.array(state.limit)[:, None], axis=0)
        violated = (excess > tolerance) & ~jnp.any(known, axis=1)
        loading = excess / test.rating[worst.line, worst.outage]
        limit, fresh = _admit(state.limit, firmness, worst, jnp.where(violated, loading, 0.0))
        stuck = (exact & jnp.any(violated) & ~jnp.any(fresh)) | (state.rounds >= MAX_ROUNDS)
        stage = jnp.where(stuck, FAILED, state.stage + ~jnp.any(fresh))
        iterate = _restart(state.iterate, fresh)
        return state._replace(limit=limit, iterate=iterate, stage=stage, rounds=state.rounds + 1)

    none = jnp.zeros(places, int)
    empty = Limit(none - 1, none + 1, none)
    start = _Round(
        empty,
        first_iterate(scale(program(empty)).perturbed()),
        ActiveSet(jnp.zeros(n, jnp.int8), jnp.zeros(slots, jnp.int32), jnp.zeros(slots, jnp.int8)),
        jnp.zeros(n + slots),
        jnp.asarray(ROUGH, int),
        jnp.zeros((), int),
    )
    end = lax.while_loop(lambda state: state.stage < DONE, play, start)
    return end.limit, end.active, end.stage == DONE


def _smoothed(state: _Round, qp: QP) -> tuple[_Round, Array, Array]:
    """Smoothed steps. Returns also x, and each row's firmness, which is above 1 if it binds."""
    newton, target = SmoothedNewton(), jnp.array(SMOOTHING)[state.stage]
    iterate, _ = lax.while_loop(
        lambda step: (step[1].error > target) & (step[1].iter_num < newton.maxiter),
        lambda step: tuple(newton.update(step[0], step[1], qp)),
        (state.iterate, newton.init_state(state.iterate, qp)),
    )
    n, net = qp.cost.size, iterate.multiplier[1] - iterate.multiplier[0]
    firmness = jnp.abs(net) / jnp.where(net > 0, iterate.slack[1], iterate.slack[0])
    side = jnp.where(firmness > 1, jnp.sign(net), 0).astype(jnp.int8)
    rows = lax.top_k(firmness[n:], state.active.rows.size)[1]
    state = state._replace(
        iterate=iterate,
        active=ActiveSet(side[:n], rows, side[n + rows]),
        multiplier=jnp.abs(jnp.append(net[:n], net[n + rows])),
    )
    return state, iterate.x, firmness[n:]


def _exact(state: _Round, qp: QP) -> tuple[_Round, Array, Array]:
    """Exact steps, with the results of `_smoothed`.

    x is that of the eased limits. A limit outside the working set that is merely met then shows
    as violated, and comes in if it would lower the shadow prices.
    """
    found = finish(qp, state.active, state.multiplier)
    start, force, target = equations(qp, found.active, qp.lower)
    x = start + factorise(qp, found.active).refined(qp.curvature, force, target)[0]
    held = jnp.zeros(qp.row_upper.size).at[found.active.rows].add(found.active.row_side != 0)
    state = state._replace(
        active=found.active,
        multiplier=jnp.zeros_like(state.multiplier),
        stage=jnp.where(found.status == Status.OK, EXACT, FAILED).astype(int),
    )
    return state, x, 2 * held + 1 / (2 + qp.row_upper - qp.matrix @ x)


def _admit(limit: Limit, firmness: Array, worst: Limit, loading: Array) -> tuple[Limit, Array]:
    """Put the most overloaded limits in the slackest places, and tell which places changed."""
    count = min(firmness.size, loading.size)
    place = lax.top_k(-firmness, count)[1]
    loading, entering = lax.top_k(loading, count)
    place = jnp.where((loading > 0) & (firmness[place] < 1), place, firmness.size)
    parts = (
        old.at[place].set(new[entering], mode="drop") for old, new in zip(limit, worst, strict=True)
    )
    return Limit(*parts), jnp.zeros(firmness.size, bool).at[place].set(True, mode="drop")


def _restart(iterate: Iterate, fresh: Array) -> Iterate:
    """Where to go on from, once the places `fresh` [W] hold new limits."""
    x, slack, multiplier = iterate
    new = jnp.zeros(slack.shape, bool).at[1, x.size :].set(fresh)
    centred = Iterate(
        x,
        jnp.where(new, 1.0, slack + RESTART),
        jnp.where(new, RESTART, multiplier + RESTART * (multiplier > 0)),
    )
    return choose(jnp.any(fresh), centred, iterate)
