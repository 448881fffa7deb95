"""Search for the forward auction's solution by constraint generation, at fixed shapes.

Few of the limits bind, so the game sees only a working set of them. Each round solves the game
roughly, adds the limits that its holdings violate, and starts over. Once none is violated, the
solution is refined to the final smoothing and checked again. A round that fails to converge is
repeated with more caution.

Shapes: K rights, R limits, and W slots in the working set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.market.forward.fringe import (
    EMPTY,
    ZERO_NORM,
    Fringe,
    Slots,
    cournot_game,
    point_near,
    traders_and_shadow_prices,
)
from ftrjax.market.forward.types import ForwardEquilibrium
from ftrjax.market.types import Flag, Index, Scalar
from ftrjax.solver.cournot_newton import CournotGame, CournotNewton, PrimalDual, cold_start
from ftrjax.status import Status

FINAL_EPSILON = {"nash": 1e-12, "truthful": 1e-14}  # the smoothing that a solution is left with
ROUGH_EPSILON = 1e-5  # the smoothing from which it pays to look for violated limits
MOST_CAUTION = 3

_NEWTON_STEPS = 80  # allowed in a round
_STEPS_PER_CAUTION = 40  # more, since each level of caution lowers the smoothing more slowly
_SLACK_SLOT = 0.01  # the firmness under which a limit may be replaced
_SATISFIED = 1e-12  # taken off each violation after a pick, so that an exact twin is not picked


class SearchState(NamedTuple):
    """The state of the search between two rounds."""

    slots: Slots
    point: PrimalDual
    starts_over: Flag  # whether the next round ignores `point`
    caution: Index  # the Newton solver's; -1 for the round from a warm start
    rounds: Index
    steps: Index  # Newton steps in all
    is_solved: Flag


class _Picking(NamedTuple):
    """The state of the loop that adds violated limits."""

    picked: Index | int
    distance: Float[Array, " R"]  # how far the traders are past each limit
    slots: Slots


def search(
    fringe: Fringe,
    market_power: Scalar,
    start: ForwardEquilibrium | None,
    *,
    size: int,
    tolerance: float,
) -> SearchState:
    """Solve with a working set of `size` slots, until no limit is violated by over `tolerance`."""
    sees_all = size == len(fringe.market.limit)
    normals = fringe.market.use @ fringe.root.T
    most_rounds = 20 + 2 * size  # only a guard against cycling

    def goes_on(state: SearchState) -> Flag:
        return ~state.is_solved & (state.caution <= MOST_CAUTION) & (state.rounds < most_rounds)

    def play_round(state: SearchState) -> SearchState:
        game = cournot_game(fringe, state.slots, market_power)
        is_rough = state.starts_over & (state.caution >= 0) & (not sees_all)
        solver = _solver(market_power, is_rough, state.caution)
        point, progress = solver.run(_first_point(fringe, game, state, start), game)
        has_converged = jnp.asarray(solver.has_converged(progress))

        slots = state.slots
        is_violated = jnp.zeros((), bool)
        if not sees_all:
            traders, _ = traders_and_shadow_prices(fringe, slots, game, point)
            excess = _excess(fringe, point.amounts(game).sum(axis=0) + traders, slots, tolerance)
            is_violated = has_converged & jnp.any(excess > 0)
            excess = jnp.where(has_converged, excess, -jnp.inf)
            slots = _add_violated(normals, excess, slots, _firmness(game, point, slots))

        # At a rough smoothing the near twins of a binding limit seem to bind too, and can fill
        # every slot. The refined solve tells them apart. If that fills them too, the search fails.
        is_full = is_violated & jnp.all(slots == state.slots)
        gives_up = is_full & ~is_rough
        return SearchState(
            slots=slots,
            point=point,
            starts_over=(is_violated & ~is_full) | ~has_converged,
            caution=jnp.where(gives_up, MOST_CAUTION + 1, state.caution + ~has_converged),
            rounds=state.rounds + 1,
            steps=state.steps + progress.iter_num,
            is_solved=has_converged & ~is_violated & ~is_rough,
        )

    slots = jnp.arange(size) if sees_all else _first_slots(fringe, normals, start, size, tolerance)
    is_warm = jnp.zeros((), bool) if start is None else start.status == Status.OK
    zero = jnp.zeros((), jnp.int32)
    first = SearchState(
        slots=slots,
        point=cold_start(cournot_game(fringe, slots, market_power)),
        starts_over=jnp.ones((), bool),
        caution=zero - is_warm,
        rounds=zero,
        steps=zero,
        is_solved=jnp.zeros((), bool),
    )
    return lax.while_loop(goes_on, play_round, first)


def _solver(market_power: Scalar, is_rough: Flag, caution: Index) -> CournotNewton:
    """The Newton solver for one round."""
    final_epsilon = jnp.where(market_power > 0, FINAL_EPSILON["nash"], FINAL_EPSILON["truthful"])
    caution = jnp.maximum(caution, 0)
    return CournotNewton(
        epsilon=jnp.where(is_rough, ROUGH_EPSILON, final_epsilon),
        caution=caution,
        maxiter=_NEWTON_STEPS + _STEPS_PER_CAUTION * caution,
    )


def _first_point(
    fringe: Fringe, game: CournotGame, state: SearchState, start: ForwardEquilibrium | None
) -> PrimalDual:
    """Where a round begins: at the last round's point, near the warm `start`, or cold."""
    fresh = cold_start(game)
    if start is not None:
        fresh = choose(state.caution < 0, point_near(start, fringe, state.slots, game), fresh)
    return choose(state.starts_over, fresh, state.point)


def _first_slots(
    fringe: Fringe,
    normals: Float[Array, "R K"],
    start: ForwardEquilibrium | None,
    size: int,
    tolerance: float,
) -> Slots:
    """The limits that `start` prices, or else those that the traders would violate at no price."""
    market = fringe.market
    wanted = fringe.traders_at(market.trader_value)
    wanted = jnp.where(market.is_option, jnp.maximum(wanted, 0), wanted)
    empty = jnp.full(size, EMPTY, jnp.int32)
    excess = _excess(fringe, wanted, empty, tolerance)
    violated = _add_violated(normals, excess, empty, firmness=jnp.zeros(size))
    if start is None:
        return violated
    shadow_price, dearest = lax.top_k(start.shadow_price, size)
    priced = jnp.where(shadow_price > 0, dearest, EMPTY)
    return jnp.where(shadow_price[0] > 0, priced, violated)


def _excess(
    fringe: Fringe, holdings: Float[Array, " K"], slots: Slots, tolerance: float
) -> Float[Array, " R"]:
    """By how much the `holdings` pass each limit and the tolerance; -inf for the working set."""
    market = fringe.market
    is_in_slots = jnp.zeros(len(market.limit), bool).at[slots].max(slots >= 0)
    return jnp.where(is_in_slots, -jnp.inf, market.use @ holdings - market.limit - tolerance)


def _firmness(game: CournotGame, point: PrimalDual, slots: Slots) -> Float[Array, " W"]:
    """Near 1 for a slot whose limit binds, and near 0 for one that is slack or empty."""
    slack, multiplier = point.of_constraints(game)
    firmness = multiplier / (multiplier + slack)
    return firmness[: len(slots)] * (slots >= 0)


def _add_violated(
    normals: Float[Array, "R K"],
    excess: Float[Array, " R"],
    slots: Slots,
    firmness: Float[Array, " W"],
) -> Slots:
    """Put violated limits into the slackest slots.

    Outages give many near twins of a limit. So, as in matching pursuit, each pick is the limit that
    is most violated once the traders have given way to those picked before it.
    """
    norm = jnp.maximum(jnp.linalg.norm(normals, axis=1), ZERO_NORM)
    slackest_first = jnp.argsort(firmness)

    def may_pick(state: _Picking) -> Flag:
        has_slot = state.picked < jnp.sum(firmness < _SLACK_SLOT)
        return has_slot & (jnp.max(state.distance) > 0)

    def pick(state: _Picking) -> _Picking:
        worst = jnp.argmax(state.distance)
        # Projecting onto that limit relieves each other one by the cosine between their normals.
        relief = state.distance[worst] * (normals @ normals[worst]) / (norm * norm[worst])
        distance = state.distance - jnp.maximum(relief, 0) - _SATISFIED
        slot = slackest_first[state.picked]
        return _Picking(
            picked=state.picked + 1,
            distance=distance.at[worst].set(-jnp.inf),
            slots=jnp.asarray(state.slots).at[slot].set(worst.astype(jnp.int32)),
        )

    first = _Picking(picked=0, distance=excess / norm, slots=slots)
    return lax.while_loop(may_pick, pick, first).slots
