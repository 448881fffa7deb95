"""Solve the forward auction exactly from a nearby point, by the steps of `cournot_active_set`.

After each step the most violated constraint comes into the working set. The traders' holdings are
carried along and corrected, not recomputed from the prices: nearly risk-neutral traders would turn
the prices' rounding into whole MW.

Shapes: K rights, and J slots in the working set.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ftrjax._jax.packed_loop import packed_while_loop
from ftrjax.market.forward.fringe import (
    EMPTY,
    Fringe,
    Holdings,
    Slots,
    constraints_in,
    cournot_game,
    step_doubles,
    traders_under,
)
from ftrjax.market.forward.types import ForwardEquilibrium
from ftrjax.market.types import Flag, Index
from ftrjax.solver.cournot_active_set import ENTERING_SOFTNESS, ActiveSet, active_set_near, pivot
from ftrjax.solver.cournot_kkt import marginal_cost
from ftrjax.solver.cournot_newton import CournotState

# Smoothing leaves a limit at a kink a price of about 1e-6 price units. The exact one is 0, but is
# reported as this, so that a result tells which limits are full.
KINK_PRICE = 1e-7

_SPARE_SLOTS = 4  # for kinks, beyond one for each right
_BLOCK = 16  # markets that step together on a CPU
_ROUNDING = 1e-10  # MW units; far under `EASE`, or that would not select the lowest prices
_AT_BOUND = 1e-6  # MW units, for the holdings of a start
_PRICED = 1e-9  # price units, for its shadow prices
_FIRST_SOFTNESS = 0.1  # at a start's kinks, since a result does not hold theirs
_ENTER_AT = 0.3  # what a shorter step violates, the next step may yet mend


class Solution(NamedTuple):
    """A solution, or a guess at one."""

    slots: Slots
    point: ActiveSet
    traders: Holdings


class Pivoted(NamedTuple):
    """The state of the steps."""

    solution: Solution
    steps: Index
    most_steps: Index
    is_exact: Flag


def solve_exactly(fringe: Fringe, guess: Solution, most_steps: Index) -> Pivoted:
    """At most K constraints bind, so the steps need fewer slots than the smoothed ones."""
    slots = len(guess.slots)
    fewer = min(slots, len(guess.traders) + _SPARE_SLOTS + len(guess.traders) // 16)
    firmest = jnp.argsort(guess.point.softness)[:fewer]
    first = Pivoted(
        solution=_by_slot(guess, lambda values, _: values[firmest]),
        steps=jnp.zeros((), jnp.int32),
        most_steps=most_steps,
        is_exact=jnp.zeros((), bool),
    )
    doubles = step_doubles(fringe, firmest)
    last = packed_while_loop(_goes_on, _step, fringe, first, doubles, _BLOCK)

    def padded(values: Any, empty: float | int) -> Any:
        return jnp.pad(values, (0, slots - fewer), constant_values=empty)

    return last._replace(solution=_by_slot(last.solution, padded))


def _by_slot(solution: Solution, change: Callable[[Any, float], Any]) -> Solution:
    """Apply `change` to each array over the slots, with that array's value for an empty slot."""
    point = solution.point._replace(
        multiplier=change(solution.point.multiplier, 0.0),
        softness=change(solution.point.softness, jnp.inf),
        age=change(solution.point.age, 0.0),
    )
    return solution._replace(slots=change(solution.slots, EMPTY), point=point)


def _goes_on(state: Pivoted) -> Flag:
    return ~state.is_exact & (state.steps < state.most_steps)


def _step(fringe: Fringe, state: Pivoted) -> Pivoted:
    market = fringe.market
    slots, point, traders = state.solution
    slots = jnp.where(point.is_present, slots, EMPTY)
    constraints = constraints_in(fringe, slots)

    cost = market.trader_curvature @ traders + point.multiplier @ constraints.rows
    correction = fringe.traders_at(market.trader_value - cost)
    slack = constraints.slack(point.amounts.sum(axis=0), traders + correction)
    stepped = pivot(cournot_game(fringe, constraints), point, slack, state.steps)
    point = stepped.point
    response = fringe.traders_at(stepped.d_multiplier @ constraints.rows)
    traders += stepped.length * (correction - response)

    players = point.amounts.sum(axis=0)
    slack = constraints.slack(players, traders) * point.is_present
    is_tight = jnp.all(jnp.abs(slack) <= _ROUNDING * constraints.scale)
    worst = fringe.worst_violated(players, traders, _ROUNDING)
    may_enter = (stepped.length >= _ENTER_AT) & ~jnp.any(slots == worst)
    slots = jnp.where(point.is_present, slots, EMPTY)
    solution = Solution(slots=slots, point=point, traders=traders)
    return state._replace(
        solution=_entered(fringe, solution, jnp.where(may_enter, worst, EMPTY)),
        steps=state.steps + 1,
        is_exact=stepped.is_exact & is_tight & (worst == EMPTY),
    )


def _entered(fringe: Fringe, solution: Solution, constraint: Index) -> Solution:
    """With the `constraint` in the first empty slot, unless it has one already."""
    slots = solution.slots
    is_empty = slots == EMPTY
    is_new = (constraint != EMPTY) & ~jnp.any(slots == constraint)
    is_taken = is_new & is_empty & (jnp.arange(len(slots)) == jnp.argmax(is_empty))
    entering = jnp.where(fringe.market_power > 0, ENTERING_SOFTNESS, 0.0)
    softness = jnp.where(is_taken, entering, solution.point.softness)
    return solution._replace(
        slots=jnp.where(is_taken, constraint, slots),
        point=solution.point._replace(softness=softness),
    )


def guess_from_smoothed(fringe: Fringe, slots: Slots, smoothed: CournotState) -> Solution:
    """A smoothed solution on these `slots`, with a guess at each state."""
    constraints = constraints_in(fringe, slots)
    game = cournot_game(fringe, constraints)
    point = active_set_near(game, smoothed)
    is_used = slots != EMPTY
    point = point._replace(
        multiplier=point.multiplier * is_used,
        softness=jnp.where(is_used, point.softness, jnp.inf),
    )
    traders = traders_under(fringe, constraints, smoothed.best.of_constraints(game).multiplier)
    return Solution(slots=slots, point=point, traders=traders)


def guess_from_start(fringe: Fringe, start: ForwardEquilibrium, size: int) -> Solution:
    """The outcome of a similar market, with what binds there in a working set of this `size`."""
    market = fringe.market
    traders = start.traders_mw / market.mw_unit
    slots, price = priced_constraints(fringe, start, size)
    constraints = constraints_in(fringe, slots)
    is_used = slots != EMPTY
    is_kink = (price < 10 * KINK_PRICE) & (fringe.market_power > 0)
    multiplier = jnp.where(is_used & ~is_kink, price / constraints.scale, 0.0)

    x = jnp.clip(start.award_mw / market.mw_unit, market.lower, market.upper)
    at_upper = market.upper - x < _AT_BOUND
    side = jnp.where(x - market.lower < _AT_BOUND, -1.0, at_upper)
    game = cournot_game(fringe, constraints)
    profit = market.value - marginal_cost(game, x) - start.price / market.price_unit
    point = ActiveSet(
        amounts=x,
        side=side,
        bound_multiplier=jnp.maximum(side * profit, 0),
        markup=jnp.zeros_like(x),
        multiplier=multiplier,
        softness=jnp.where(is_used, _FIRST_SOFTNESS * is_kink, jnp.inf),
        age=jnp.zeros(size),
    )
    return Solution(slots=slots, point=point, traders=traders)


def priced_constraints(fringe: Fringe, start: ForwardEquilibrium, size: int) -> tuple[Slots, Any]:
    """The dearest limits of a start and the signs that hold its traders, with their prices."""
    market = fringe.market
    dearest, limits = lax.top_k(start.shadow_price, min(size, len(start.shadow_price)))
    can_bind = fringe.inverse_norm[limits] > 0

    # The traders' loss on one more MW is the multiplier that keeps them out of an option. Their
    # tolerance may have changed, so their risk is scaled to fit the rights that they do hold.
    traders = start.traders_mw / market.mw_unit
    is_out = market.is_option & (traders < _AT_BOUND)
    net_value = market.trader_value - start.price / market.price_unit
    risk = market.trader_curvature @ traders
    fit = jnp.nan_to_num((net_value @ traders) / (risk @ traders))
    loss = jnp.maximum(fit * risk - net_value, KINK_PRICE)

    prices = jnp.append(dearest * can_bind / market.price_unit, loss * is_out)
    constraints = jnp.append(limits, len(fringe.use) + jnp.arange(len(traders), dtype=jnp.int32))
    (places,) = jnp.nonzero(prices > _PRICED, size=size, fill_value=len(prices))
    slots = jnp.take(constraints, places, mode="fill", fill_value=EMPTY)
    return slots, jnp.take(prices, places, mode="fill", fill_value=0.0)
