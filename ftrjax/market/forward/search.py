"""Search for the forward auction's solution by constraint generation, without derivatives.

A round takes smoothed Newton steps from cold, on a working set of constraints. If their holdings
violate others, the next round starts over with those. Otherwise active-set steps go on to the
exact solution. If these fail too, the next round smooths less, and then steps more cautiously.
A warm start first tries the active-set steps alone.

Shapes: K rights, and J slots in the working set.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from ftrjax._jax.masked import anywhere, choose, run_if
from ftrjax.arrays import Array
from ftrjax.market.forward.fringe import EMPTY, Fringe, Slots, constraints_in, cournot_game
from ftrjax.market.forward.market import taming_factor
from ftrjax.market.forward.pivoting import (
    Solution,
    guess_from_smoothed,
    guess_from_start,
    solve_exactly,
)
from ftrjax.market.forward.types import ForwardEquilibrium, no_outcome
from ftrjax.market.forward.working_set import with_violated
from ftrjax.market.types import Flag, Index, Scalar
from ftrjax.solver.cournot_newton import CournotNewton, PrimalDual, cold_start
from ftrjax.status import Status

FINAL_EPSILON = {"nash": 1e-12, "truthful": 1e-14}  # the least smoothing
ROUGH_EPSILON = 1e-7  # the smoothing from which it pays to try for the exact solution

# A round's level is the Newton solver's caution, with two levels that come before.
_WARM = -2
_ROUGH = -1
_MOST_CAUTION = 3
_ROUNDS_AT_A_LEVEL = 20  # a guard against cycling

_NEWTON_STEPS = 80  # allowed in a round
_STEPS_PER_CAUTION = 40  # more, since each level of caution lowers the smoothing more slowly
_PIVOTS = 60  # active-set steps allowed in a round
_LARGE_BATCH = 16  # a smaller one does not repay a pilot


class Searched(NamedTuple):
    """The state of the search between two rounds."""

    solution: Solution
    smoothed: PrimalDual  # where the Newton steps ended
    working_set: Slots  # for those of the next round
    level: Index
    rounds: Index
    steps: Index  # of both kinds, in all
    is_exact: Flag
    is_solved: Flag  # exactly, or at the least smoothing


Check = Callable[[Searched], Flag]  # whether a solution may stand


def final_epsilon(market_power: Scalar) -> Scalar:
    return jnp.where(market_power > 0, FINAL_EPSILON["nash"], FINAL_EPSILON["truthful"])


def search(
    fringe: Fringe, start: ForwardEquilibrium | None, is_valid: Flag, size: int, check: Check
) -> Searched:
    """Solve with a working set of `size` slots. A market that is not valid is left unsolved."""
    if start is None:
        return _search_from_cold(
            fringe, is_valid, _pilots_working_set(fringe, is_valid, size), check
        )
    guess = guess_from_start(fringe, start, size)
    level = jnp.where(start.status == Status.OK, _WARM, _ROUGH)
    return _search_from(fringe, is_valid, guess, guess.slots, level, check)


def _search_from_cold(fringe: Fringe, is_valid: Flag, slots: Slots, check: Check) -> Searched:
    nothing = no_outcome(fringe.market.upper.shape, limits=1)
    guess = guess_from_start(fringe, nothing, len(slots))
    return _search_from(fringe, is_valid, guess, slots, _ROUGH, check)


def _pilots_working_set(fringe: Fringe, is_valid: Flag, size: int) -> Slots:
    """Empty slots; but in a large batch, the constraints that one member turns out to need.

    Most rounds go on finding those, and the members of a sweep need much the same ones.
    """

    @custom_vmap
    def empty(fringe: Fringe, is_valid: Flag) -> Slots:
        return jnp.full(size, EMPTY, jnp.int32)

    @empty.def_vmap
    def of_pilot(members: int, is_batched: list[Any], *operands: Any) -> tuple[Slots, bool]:
        def of_middle_member(leaf: Any, has_batch_axis: bool) -> Any:
            return leaf[members // 2] if has_batch_axis else leaf

        pilot, is_valid = jax.tree.map(of_middle_member, list(operands), is_batched)
        slots = empty(pilot, is_valid)
        if members >= _LARGE_BATCH:
            searched = _search_from_cold(
                pilot, is_valid, slots, check=lambda found: found.is_solved
            )
            slots = jnp.where(searched.is_solved, _merged(searched), slots)
        return slots, False

    return empty(fringe, is_valid)


def _merged(searched: Searched) -> Slots:
    """The constraints that bind at the solution, and as many as fit of the others that it met."""
    binding = searched.solution.slots
    others = jnp.where(jnp.isin(searched.working_set, binding), EMPTY, searched.working_set)
    both = jnp.append(binding, others)
    return both[jnp.argsort(both == EMPTY)[: len(binding)]]


def _search_from(
    fringe: Fringe, is_valid: Flag, guess: Solution, slots: Slots, level: Index | int, check: Check
) -> Searched:
    def is_open(state: Searched) -> Flag:
        return is_valid & ~state.is_solved & (state.level <= _MOST_CAUTION)

    def play_round(state: Searched) -> Searched:
        played = _round(fringe, state, is_open(state))
        played = played._replace(is_solved=played.is_solved & check(played))
        return choose(is_open(state), played, state)

    working_set = first_working_set(fringe, slots, is_valid)
    zero = jnp.zeros((), jnp.int32)
    pairs = jnp.ones(2 * fringe.market.upper.size + len(slots))
    first = Searched(
        solution=guess,
        smoothed=PrimalDual(slack=pairs, multiplier=pairs),
        working_set=working_set,
        level=zero + level,
        rounds=zero,
        steps=zero,
        is_exact=jnp.zeros((), bool),
        is_solved=jnp.zeros((), bool),
    )
    return lax.while_loop(lambda state: anywhere(is_open(state)), play_round, first)


def first_working_set(fringe: Fringe, slots: Slots, is_valid: Flag) -> Slots:
    """The `slots` if they hold a limit; or else the signs, and what free rights would violate."""
    market = fringe.market
    limits = len(fringe.use)
    has_limit = jnp.any((slots != EMPTY) & (slots < limits))
    (signs,) = jnp.nonzero(market.is_option, size=len(slots), fill_value=EMPTY - limits)
    slots = jnp.where(has_limit, slots, limits + signs).astype(jnp.int32)

    wanted = fringe.traders_at(market.trader_value)
    wanted = jnp.where(market.is_option, jnp.maximum(wanted, 0), wanted)
    softness = jnp.where(slots == EMPTY, jnp.inf, 0.0)
    nothing = jnp.zeros_like(wanted)
    return with_violated(fringe, slots, softness, nothing, wanted, is_valid & ~has_limit).slots


def _round(fringe: Fringe, state: Searched, is_open: Flag) -> Searched:
    is_warm = state.level == _WARM
    is_cold = is_open & ~is_warm
    newton = run_if(is_cold, _newton_steps, fringe, state.working_set, state.level, is_cold)

    # Exact steps that must add limits end more often where a player has a better response.
    is_complete = is_warm | jnp.all(newton.working_set == state.working_set)
    guess = choose(is_warm, state.solution, newton.guess)
    pivoted = solve_exactly(fringe, guess, jnp.int32(_PIVOTS) * (is_open & is_complete))

    is_overdue = (state.rounds + 1) % _ROUNDS_AT_A_LEVEL == 0
    as_it_is = guess._replace(point=guess.point._replace(multiplier=newton.multiplier))
    return Searched(
        solution=choose(pivoted.is_exact, pivoted.solution, as_it_is),
        smoothed=newton.point,
        working_set=jnp.where(is_warm, state.working_set, newton.working_set),
        level=state.level + (is_complete | is_overdue),
        rounds=state.rounds + 1,
        steps=state.steps + newton.steps + pivoted.steps,
        is_exact=pivoted.is_exact,
        is_solved=pivoted.is_exact | (newton.solves_all & (state.level > _ROUGH)),
    )


class _NewtonResult(NamedTuple):
    """Where a round's smoothed steps end."""

    point: PrimalDual
    multiplier: Float[Array, " J"]  # of its constraints
    guess: Solution  # at the exact solution
    working_set: Slots  # with the constraints that the point violates
    steps: Index
    solves_all: Flag  # the steps converged, and no constraint is violated


def _newton_steps(fringe: Fringe, slots: Slots, level: Index, is_wanted: Flag) -> _NewtonResult:
    taming = jnp.where(level == _ROUGH, taming_factor(fringe.market), 1.0)
    tamed = fringe.with_traders_curvature_times(taming)
    game = cournot_game(tamed, constraints_in(tamed, slots))
    solver = _solver(fringe, level, is_wanted)
    point, progress = solver.run(cold_start(game), game)
    has_converged = solver.has_converged(progress)
    guess = guess_from_smoothed(tamed, slots, progress)

    # A constraint that binds or is at a kink keeps its slot.
    slack, multiplier = point.of_constraints(game)
    softness = jnp.where(guess.point.is_present, 0.0, slack / multiplier)
    softness = jnp.where(slots == EMPTY, jnp.inf, softness)
    players = guess.point.amounts.sum(axis=0)
    picked = with_violated(tamed, slots, softness, players, guess.traders, has_converged)

    # Rows are scaled by the traders' response, so the true market has other multipliers.
    untamed = guess.point._replace(multiplier=guess.point.multiplier * jnp.sqrt(taming))
    return _NewtonResult(
        point=point,
        multiplier=multiplier,
        guess=guess._replace(point=untamed),
        working_set=picked.slots,
        steps=progress.iter_num,
        solves_all=has_converged & ~picked.was_violated,
    )


def _solver(fringe: Fringe, level: Index, is_wanted: Flag) -> CournotNewton:
    """The Newton solver for one round. It takes no steps unless it `is_wanted`."""
    caution = jnp.maximum(level, 0)
    return CournotNewton(
        epsilon=jnp.where(level == _ROUGH, ROUGH_EPSILON, final_epsilon(fringe.market_power)),
        caution=caution,
        maxiter=(_NEWTON_STEPS + _STEPS_PER_CAUTION * caution) * is_wanted,
    )
