"""Search for the Bayesian equilibrium by constraint generation, without derivatives.

As in `search`, a round takes smoothed Newton steps on a working set, and starts over if their
holdings violate other constraints. Each profile has its own working set. There is no exact finish:
once nothing is violated, the steps go on to the least smoothing.

Shapes: K rights, T types, P profiles, and J slots in each working set.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from ftrjax._jax.masked import anywhere, choose
from ftrjax.arrays import Array
from ftrjax.market.forward.fringe import (
    EMPTY,
    Fringe,
    Holdings,
    Slots,
    constraints_in,
    cournot_game,
    traders_under,
)
from ftrjax.market.forward.pivoting import priced_constraints
from ftrjax.market.forward.profiles import PROFILE_AXES
from ftrjax.market.forward.search import FINAL_EPSILON, ROUGH_EPSILON, first_working_set
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardTypes
from ftrjax.market.forward.working_set import with_violated
from ftrjax.market.types import Flag, Index
from ftrjax.solver.cournot_bayesian import BayesianGame
from ftrjax.solver.cournot_kkt import PrimalDual
from ftrjax.solver.cournot_newton import CournotNewton, cold_start, warm_start
from ftrjax.status import Status

_WARM = -1  # the level of a start's rounds, which comes before the solver's levels of caution
_MOST_CAUTION = 3
_ROUNDS_AT_A_LEVEL = 20  # a guard against cycling
_NEWTON_STEPS = 150  # allowed in a round
_STEPS_PER_CAUTION = 50
_WARM_EPSILON = 1e-6

WorkingSets = Int[Array, "P J"]


class Profiles(NamedTuple):
    """The fringe of a market that has each type as a player, and how each profile differs."""

    fringe: Fringe
    aversion: Float[Array, " P"]  # the traders' curvature, as a multiple of that fringe's
    types: ForwardTypes

    def map(self, function: Callable[..., Any], *rows: Any, axes: tuple[Any, ...] = ()) -> Any:
        """`function(fringe, *row)` in each profile. `axes` are those of the `rows` for `vmap`."""

        def in_one(aversion: Any, *row: Any) -> Any:
            return function(self.fringe.with_traders_curvature_times(aversion), *row)

        return jax.vmap(in_one, (0, *axes) if axes else 0)(self.aversion, *rows)

    def game(self, slots: WorkingSets) -> BayesianGame:
        games = self.map(
            lambda fringe, own: cournot_game(fringe, constraints_in(fringe, own)), slots
        )
        market = self.fringe.market
        return BayesianGame(
            curvature=market.curvature,
            value=market.value,
            lower=market.lower,
            upper=market.upper,
            use=games.use,
            response=games.response,
            room=games.room,
            has_type=self.types.has_type().astype(float),
            beliefs=self.types.beliefs(),
        )


class Searched(NamedTuple):
    """The state of the search between two rounds."""

    slots: WorkingSets
    point: PrimalDual
    markup: Float[Array, "T K"]
    goes_on: Flag  # whether the next round begins at the point, and not from cold
    is_fine: Flag  # whether it goes to the least smoothing
    level: Index
    rounds: Index
    steps: Index
    is_solved: Flag


def search(
    profiles: Profiles,
    start: ForwardEquilibrium | None,
    is_valid: Flag,
    size: int,
    check: Callable[[Searched], Flag],
) -> Searched:
    """Solve with working sets of `size` slots. A solution stands only if it passes the `check`."""

    def is_open(state: Searched) -> Flag:
        return is_valid & ~state.is_solved & (state.level <= _MOST_CAUTION)

    def play_round(state: Searched) -> Searched:
        return choose(is_open(state), _round(profiles, state, is_open(state), check), state)

    first = _first_state(profiles, start, is_valid, size)
    return lax.while_loop(lambda state: anywhere(is_open(state)), play_round, first)


def _first_state(
    profiles: Profiles, start: ForwardEquilibrium | None, is_valid: Flag, size: int
) -> Searched:
    if start is None:
        slots = first_working_set(profiles.fringe, jnp.full(size, EMPTY, jnp.int32), is_valid)
        slots = jnp.tile(slots, (len(profiles.aversion), 1))
        pairs = jnp.ones(2 * profiles.fringe.market.upper.size + slots.size)
        point = PrimalDual(slack=pairs, multiplier=pairs)
        is_warm = jnp.zeros((), bool)
    else:
        slots, point = _near(profiles, start, size)
        is_warm = start.status == Status.OK
    zero = jnp.zeros((), jnp.int32)
    return Searched(
        slots=slots,
        point=point,
        markup=jnp.zeros_like(profiles.fringe.market.value),
        goes_on=is_warm,
        is_fine=jnp.zeros((), bool),
        level=jnp.where(is_warm, _WARM, zero),
        rounds=zero,
        steps=zero,
        is_solved=jnp.zeros((), bool),
    )


def _near(
    profiles: Profiles, start: ForwardEquilibrium, size: int
) -> tuple[WorkingSets, PrimalDual]:
    """The working sets that a start suggests, and a smoothed point next to it."""
    mw_unit = profiles.fringe.market.mw_unit
    priced, prices = profiles.map(
        lambda fringe, own: priced_constraints(fringe, own, size), start, axes=(PROFILE_AXES,)
    )
    players = start.award_mw.sum(axis=1) / mw_unit
    slots = _shared(profiles, priced, priced != EMPTY, players, start.traders_mw / mw_unit)

    scale = profiles.map(lambda fringe, own: constraints_in(fringe, own).scale, slots)
    price = jnp.sum((slots[..., None] == priced[:, None]) * prices[:, None], axis=2)
    multiplier = jnp.where(scale > 0, price / scale, 0.0)
    game = profiles.game(slots)
    x = profiles.types.mean_by_type(start.award_mw) / mw_unit
    slack = game.constraint_slack(x, multiplier)
    return slots, warm_start(game, x, multiplier, slack, _WARM_EPSILON)


def _round(
    profiles: Profiles, state: Searched, is_open: Flag, check: Callable[[Searched], Flag]
) -> Searched:
    game = profiles.game(state.slots)
    caution = jnp.maximum(state.level, 0)
    solver = CournotNewton(
        epsilon=jnp.where(state.is_fine, FINAL_EPSILON["nash"], ROUGH_EPSILON),
        caution=caution,
        maxiter=(_NEWTON_STEPS + _STEPS_PER_CAUTION * caution) * is_open,
    )
    point, progress = solver.run(choose(state.goes_on, state.point, cold_start(game)), game)
    slots, was_violated = _next_working_sets(profiles, game, state.slots, point, is_open)

    is_complete = solver.has_converged(progress) & ~was_violated
    ended = state._replace(point=point, markup=progress.markup)
    goes_on = is_complete & ~state.is_fine
    has_failed = ~goes_on & (~was_violated | (state.level == _WARM))
    is_overdue = (state.rounds + 1) % _ROUNDS_AT_A_LEVEL == 0
    return ended._replace(
        slots=jnp.where(was_violated, slots, state.slots),
        goes_on=goes_on,
        is_fine=goes_on,
        level=state.level + (has_failed | is_overdue),
        rounds=state.rounds + 1,
        steps=state.steps + progress.iter_num,
        is_solved=is_complete & state.is_fine & check(ended),
    )


def _next_working_sets(
    profiles: Profiles, game: BayesianGame, slots: WorkingSets, point: PrimalDual, is_open: Flag
) -> tuple[WorkingSets, Flag]:
    """With the constraints that the point violates, and whether there were any."""
    players = game.has_type @ point.amounts(game)

    def add_violated(fringe: Fringe, own: Slots, pairs: PrimalDual, players: Holdings) -> Any:
        traders = traders_under(fringe, constraints_in(fringe, own), pairs.multiplier)
        softness = jnp.where(own == EMPTY, jnp.inf, pairs.slack / pairs.multiplier)
        picked = with_violated(fringe, own, softness, players, traders, is_open)
        return picked, traders

    picked, traders = profiles.map(add_violated, slots, game.by_profile(point), players)
    shared = _shared(profiles, picked.slots, picked.softness < 1, players, traders)
    return shared, jnp.any(picked.was_violated)


def _shared(
    profiles: Profiles,
    slots: WorkingSets,
    is_needed: Any,
    players: Float[Array, "P K"],
    traders: Float[Array, "P K"],
) -> WorkingSets:
    """Each profile's tightest constraints, among its own and those that most profiles need.

    What binds in one profile is apt to bind in another once the holdings move, so it saves rounds.
    """
    size = slots.shape[1]
    limits, rights = profiles.fringe.use.shape
    votes = jnp.zeros(limits + rights).at[slots].add(is_needed & (slots != EMPTY))
    most_votes, popular = lax.top_k(votes, min(2 * size, len(votes)))
    popular = jnp.where(most_votes > 0, popular, EMPTY)

    def tightest(fringe: Fringe, own: Slots, is_kept: Any, players: Any, traders: Any) -> Slots:
        candidates = jnp.append(own, jnp.where(jnp.isin(popular, own), EMPTY, popular))
        slack = constraints_in(fringe, candidates).slack(players, traders)
        slack = jnp.where(jnp.pad(is_kept, (0, len(popular))), -jnp.inf, slack)
        return candidates[jnp.argsort(jnp.where(candidates == EMPTY, jnp.inf, slack))[:size]]

    return profiles.map(tightest, slots, is_needed, players, traders)
