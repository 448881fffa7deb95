"""Solve a Cournot game exactly from a nearby point, by an active-set method.

This is the game of `cournot_kkt` at epsilon = 0. Each amount is free or at a bound. A constraint's
*softness* is the limit of its slack over its multiplier, and tells its three states apart:

    binding     softness 0          no slack; its multiplier is unknown
    at a kink   a finite softness   no slack and no multiplier; its softness is unknown
    absent      infinite softness   left out

With these states fixed the conditions are linear, but for the softness at kinks. A step is a Newton
step on them, cut short by a ratio test where some state must change. As in Harris's ratio test it
may overshoot by a margin, so that one step changes several states. The margin shrinks from step
to step, which ends most cycles. Nothing proves that it converges, so the caller needs a fallback.

Shapes: N players, K amounts each, J constraints.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ftrjax._jax.elimination import inverse_root, solve_with_positive_pivots
from ftrjax.arrays import Array
from ftrjax.solver.cournot_kkt import (
    REGULARISATION,
    CournotGame,
    PrimalDual,
    Scalar,
    inverse_roots,
    live_pairs,
    marginal_cost,
)
from ftrjax.solver.cournot_newton import CournotState

ENTERING_SOFTNESS = 1e4  # of a constraint that was absent; it hardly adds to the impact
LEAVING_SOFTNESS = 1e-4  # of one whose multiplier has just fallen to 0

# The ratio test's margin, as a share of the largest number of its kind, and its factor at each step
_FIRST_MARGIN = 0.3
_MARGIN_DECAY = 0.9
_DUAL_SHARE = 0.03  # of that margin, for the bounds' multipliers

_KINK_SHARE = 0.25  # a kink's indicator is at least this far from 0 and from 1
_LEAST_PIVOT = 1e-12
_AMOUNT_ROUNDING = 1e-11
_PRICE_ROUNDING = 1e-13
_SETTLED = 1e-6  # a step that moves the markups less leaves an error of about its square

Amounts = Float[Array, "N K"]
ByConstraint = Float[Array, " J"]


class ActiveSet(NamedTuple):
    """A point of the game, with the state of each bound and each constraint."""

    amounts: Amounts
    side: Amounts  # -1 at the lower bound, 1 at the upper bound, and 0 if free
    bound_multiplier: Amounts
    markup: Amounts  # impact @ x[i], which a player adds to the price
    multiplier: ByConstraint
    softness: ByConstraint
    age: ByConstraint  # the steps for which each has been at its kink

    @property
    def is_present(self) -> Bool[Array, " J"]:
        return jnp.isfinite(self.softness)

    @property
    def is_kink(self) -> Bool[Array, " J"]:
        return self.is_present & (self.softness > 0)


class Pivot(NamedTuple):
    """The result of `pivot`."""

    point: ActiveSet
    length: Scalar  # the share of the Newton step that was taken
    d_multiplier: ByConstraint  # along the whole Newton step
    is_exact: Bool[Array, ""]  # whether the point solves the game on the constraints present


class _Impact(NamedTuple):
    """The price impact. As a constraint firms, it grows by `d weight * outer(axis, axis)`."""

    matrix: Float[Array, "K K"]
    axis: Float[Array, "J K"]
    weight: ByConstraint  # 1 / (softness + the fringe's response with the others held)


class _Direction(NamedTuple):
    """A Newton step.

    Players give way to a rising weight less and less. So a kink's unknown is its *firming*,
    `d weight / (1 + give * d weight)`, to which one player's response is exactly linear.
    """

    amounts: Amounts
    bound_multiplier: Amounts
    multiplier: ByConstraint
    firming: ByConstraint
    give: ByConstraint  # how far a typical player moves along the axis for a unit of its price


def pivot(game: CournotGame, point: ActiveSet, slack: ByConstraint, steps_taken: Any) -> Pivot:
    """One step. The caller gives the `slack` at the point, which it knows to more digits."""
    impact = _impact(game, point)
    step = _direction(game, point, impact, slack)
    margin = _FIRST_MARGIN * _MARGIN_DECAY**steps_taken
    blockers = _blockers(game, point, impact, step)
    reach = [jnp.min(blocker.reach(margin), initial=1.0) for blocker in blockers]
    length = jnp.min(jnp.stack(reach))
    passed = _Events._make(blocker.is_passed(length) for blocker in blockers)
    moved = _moved(game, point, impact, step, length, passed)

    has_event = jnp.any(jnp.stack([jnp.any(event) for event in passed]))
    position = jnp.abs(point.amounts @ impact.axis.T) + jnp.abs(moved.amounts @ impact.axis.T)
    markup_change = jnp.max((position * jnp.abs(step.firming)) @ jnp.abs(impact.axis))
    is_settled = markup_change + _stationarity_error(game, moved) < _SETTLED * _price_size(game)
    return Pivot(
        point=moved,
        length=length,
        d_multiplier=step.multiplier,
        is_exact=~has_event & is_settled,
    )


def active_set_near(game: CournotGame, smoothed: CournotState) -> ActiveSet:
    """Guess each state from a smoothed point, by Tapia's indicators, which need no scale.

    A Newton step toward products of 0 takes all of a binding pair's slack, half of a kink's, and
    none of the others'.
    """
    point = smoothed.best
    share_lost = smoothed.share_lost
    x = point.amounts(game)
    bounds = 2 * x.size
    lower_lost, upper_lost = share_lost[:bounds].reshape(2, *x.shape)
    lower_dual, upper_dual = point.multiplier[:bounds].reshape(2, *x.shape)
    is_held = jnp.maximum(lower_lost, upper_lost) > 0.5
    side = jnp.where(is_held, jnp.sign(upper_lost - lower_lost), 0.0)

    slack, multiplier = point.of_constraints(game)
    is_binding = share_lost[bounds:] > 1 - _KINK_SHARE
    is_absent = share_lost[bounds:] < _KINK_SHARE
    return ActiveSet(
        amounts=x,
        side=jnp.where(game.is_allowed, side, -1.0),
        bound_multiplier=jnp.where(side > 0, upper_dual, lower_dual) * is_held,
        markup=smoothed.markup,
        multiplier=jnp.where(is_binding, multiplier, 0.0),
        softness=jnp.where(is_binding, 0.0, jnp.where(is_absent, jnp.inf, slack / multiplier)),
        age=jnp.zeros_like(slack),
    )


def smoothed_point(game: CournotGame, point: ActiveSet, epsilon: Scalar) -> PrimalDual:
    """The point with products of `epsilon` next to an exact one. Absent rows must be empty."""
    least = jnp.sqrt(epsilon)
    at_bound = jnp.stack([point.side < 0, point.side > 0])
    distance = jnp.stack([point.amounts - game.lower, game.upper - point.amounts])
    held_slack = epsilon / jnp.maximum(point.bound_multiplier, least)
    bound_slack = jnp.where(at_bound, held_slack, jnp.maximum(distance, epsilon))
    bound_slack = jnp.where(game.is_allowed, bound_slack, 1.0)

    # A binding constraint gets a softness of about epsilon, however small its multiplier is.
    is_binding = point.softness == 0
    softness = jnp.where(point.is_kink, point.softness, 1 / epsilon)
    multiplier = jnp.where(is_binding, point.multiplier + least**2, least / jnp.sqrt(softness))
    softness = jnp.where(is_binding, epsilon / (1 + multiplier**2), softness)
    return PrimalDual(
        slack=jnp.append(bound_slack, softness * multiplier),
        multiplier=jnp.append(epsilon / bound_slack, multiplier) * live_pairs(game),
    )


def _impact(game: CournotGame, point: ActiveSet) -> _Impact:
    is_present = point.is_present
    diagonal = jnp.where(is_present, point.softness + REGULARISATION, 1.0)
    factor = inverse_root(game.response * is_present * is_present[:, None] + jnp.diag(diagonal))
    root_impact = factor @ (game.use * is_present[:, None]) * game.market_power
    weight = jnp.sum(factor**2, axis=0)
    return _Impact(
        matrix=root_impact.T @ root_impact,
        axis=factor.T @ root_impact / weight[:, None],
        weight=weight,
    )


def _direction(
    game: CournotGame, point: ActiveSet, impact: _Impact, slack: ByConstraint
) -> _Direction:
    """The Newton step with every state fixed, by the block elimination of `cournot_kkt`."""
    x = point.amounts
    players, amounts_each = x.shape
    hessian = game.curvature + impact.matrix
    root = inverse_roots(hessian, is_free=point.side == 0)
    stacked_root = root.reshape(x.size, amounts_each)

    # An amount that is held at a bound may not have reached it yet.
    bound = jnp.where(point.side > 0, game.upper, game.lower)
    to_bound = jnp.where(point.side == 0, 0.0, bound - x)
    gradient = _times(hessian, x + to_bound) - game.value + point.multiplier @ game.use

    # A multiplier raises every player's price by its row of `use`. A kink's firming raises each
    # player's markup along the axis, in proportion to that player's position on it.
    is_kink = point.is_kink
    row = jnp.where(is_kink[:, None], impact.axis, game.use)
    share = jnp.where(is_kink, x @ impact.axis.T, 1.0)
    half_response = (stacked_root @ row.T).reshape(players, amounts_each, -1)
    shared_response = (half_response * share[:, None]).reshape(x.size, -1)
    schur = game.use @ (stacked_root.T @ shared_response) + game.response * ~is_kink

    half_solved = _times(root, gradient).ravel()
    slack_then = slack + game.use @ (half_solved @ stacked_root - to_bound.sum(axis=0))
    unknown = _solve_kinks_last(schur, -slack_then, point)

    half_solved += shared_response @ unknown
    dx = -jnp.sum(root * half_solved.reshape(players, amounts_each, 1), axis=1)
    gradient += _times(hessian, dx) + (share * unknown) @ row
    own_give = jnp.sum(half_response**2, axis=1)
    influence = own_give * jnp.abs(share)
    return _Direction(
        amounts=dx + to_bound,
        bound_multiplier=-point.side * gradient - point.bound_multiplier,
        multiplier=jnp.where(is_kink, 0.0, unknown),
        firming=jnp.where(is_kink, unknown, 0.0),
        give=jnp.sum(influence * own_give, axis=0) / (jnp.sum(influence, axis=0) + 1e-300),
    )


def _solve_kinks_last(
    schur: Float[Array, "J J"], rhs: ByConstraint, point: ActiveSet
) -> ByConstraint:
    """Once the binding constraints are eliminated, a kink's pivot is what firming adds to slack.

    Unless that is positive the players do not stay at the kink. The raised pivot then carries them
    through it: to binding if the constraint is violated, and to absent if it is slack. The newest
    kink comes last, or it would only be sent back to the state that it has just left.
    """
    is_present = point.is_present
    schur = jnp.where(is_present & is_present[:, None], schur, jnp.eye(len(rhs)))

    # On so few rows, a permutation matrix is quicker than a sort and its gathers.
    place = jnp.arange(len(rhs))
    key = jnp.where(point.is_kink, 1 / (1 + point.age), 0.0)
    comes_before = (key < key[:, None]) | ((key == key[:, None]) & (place < place[:, None]))
    permutation = (place[:, None] == jnp.sum(comes_before, axis=1)).astype(float)
    ordered = solve_with_positive_pivots(
        permutation @ schur @ permutation.T, permutation @ (rhs * is_present), _LEAST_PIVOT
    )
    return ordered @ permutation


class _Blocker(NamedTuple):
    """Numbers that must stay positive while their states hold."""

    applies: Any
    gap: Any
    speed: Any  # at which the step closes the gap
    size: Any  # of which the margin is a share
    rounding: Any

    def reach(self, margin: Scalar) -> Any:
        """The length of step at which each is passed by the margin."""
        allowed = jnp.maximum(self.gap, 0) + margin * self.size + 2 * self.rounding
        return jnp.where(self.applies & (self.speed > 0), allowed / self.speed, 1.0)

    def is_passed(self, length: Scalar) -> Any:
        return self.applies & (length * self.speed - self.gap > self.rounding)


class _Events(NamedTuple):
    """Something for each way in which a state can change."""

    meets_lower: Any
    meets_upper: Any
    leaves_bound: Any
    loses_price: Any  # a binding constraint comes to its kink
    binds: Any  # a kink's softness falls to 0
    drops: Any  # a kink's weight falls to 0


def _blockers(game: CournotGame, point: ActiveSet, impact: _Impact, step: _Direction) -> _Events:
    x = point.amounts
    is_free = point.side == 0
    amount_size = jnp.max(jnp.abs(x))
    price_rounding = _PRICE_ROUNDING * (1 + jnp.max(jnp.abs(game.value), axis=1, keepdims=True))

    # The firming that takes a kink's weight to its most, and that which takes it to 0.
    softness = jnp.where(point.is_kink, point.softness, 1.0)
    response = jnp.maximum(1 / impact.weight - softness, REGULARISATION)
    to_binding = 1 / (response / (softness * impact.weight) + step.give)
    to_absent = impact.weight / jnp.maximum(1 - impact.weight * step.give, _LEAST_PIVOT)
    return _Events(
        meets_lower=_Blocker(is_free, x - game.lower, -step.amounts, amount_size, _AMOUNT_ROUNDING),
        meets_upper=_Blocker(is_free, game.upper - x, step.amounts, amount_size, _AMOUNT_ROUNDING),
        leaves_bound=_Blocker(
            applies=~is_free & game.is_allowed,
            gap=point.bound_multiplier,
            speed=-step.bound_multiplier,
            size=_DUAL_SHARE * jnp.max(point.bound_multiplier * game.is_allowed),
            rounding=price_rounding,
        ),
        loses_price=_Blocker(
            applies=point.softness == 0,
            gap=point.multiplier,
            speed=-step.multiplier,
            size=point.multiplier,
            rounding=_PRICE_ROUNDING * (1 + jnp.max(point.multiplier)),
        ),
        binds=_Blocker(point.is_kink, to_binding, step.firming, 0.0, 1e-9 * to_binding),
        drops=_Blocker(point.is_kink, to_absent, -step.firming, 0.0, 1e-9 * to_absent),
    )


def _moved(
    game: CournotGame,
    point: ActiveSet,
    impact: _Impact,
    step: _Direction,
    length: Scalar,
    passed: _Events,
) -> ActiveSet:
    """The point after so much of the step, with the states changed that it has passed."""
    x = jnp.clip(point.amounts + length * step.amounts, game.lower, game.upper)
    side = jnp.where(passed.leaves_bound, 0.0, point.side) + passed.meets_upper - passed.meets_lower

    # 1 / weight is the softness plus a constant.
    firming = length * step.firming
    weight = impact.weight
    softness = point.softness - firming / (weight * (weight * (1 - firming * step.give) + firming))
    softness = jnp.where(point.is_kink, jnp.maximum(softness, 0), point.softness)
    # Without market power a kink has no width.
    leaving = jnp.where(game.market_power > 0, LEAVING_SOFTNESS, jnp.inf)
    softness = jnp.where(passed.loses_price, leaving, softness)
    softness = jnp.where(passed.binds, 0.0, jnp.where(passed.drops, jnp.inf, softness))
    return ActiveSet(
        amounts=x,
        side=side,
        bound_multiplier=jnp.maximum(point.bound_multiplier + length * step.bound_multiplier, 0),
        markup=x @ impact.matrix + (point.amounts @ impact.axis.T * firming) @ impact.axis,
        multiplier=jnp.maximum(point.multiplier + length * step.multiplier, 0),
        softness=softness,
        age=jnp.where(point.is_kink & ~passed.drops, point.age + 1, 0.0),
    )


def _stationarity_error(game: CournotGame, point: ActiveSet) -> Scalar:
    """What rounding has left of the gradient of the free amounts."""
    price = point.multiplier @ game.use
    gradient = marginal_cost(game, point.amounts) - game.value + price + point.markup
    return jnp.max(jnp.abs(gradient) * (point.side == 0))


def _price_size(game: CournotGame) -> Scalar:
    """About 1, unless values are so large that their rounding counts."""
    return 1 + 1e-6 * jnp.max(jnp.abs(game.value))


def _times(matrices: Float[Array, "N K K"], vectors: Amounts) -> Amounts:
    return jnp.sum(matrices * vectors[:, None], axis=2)
