"""The joint KKT conditions of a Cournot game with a competitive fringe, and their Newton system.

N players each choose K amounts x, between a lower and an upper bound. A fringe of price takers
responds to their sum under J constraints, whose multipliers set the prices:

    slack = room - use @ sum(x) + response @ multiplier        slack * multiplier = epsilon
    price = use.T @ multiplier
    impact = use.T @ inv(diag(slack / multiplier) + response) @ use          d price / d sum(x)
    curvature[i] @ x[i] - value[i] + price + impact @ x[i] = the multipliers of x[i]'s bounds

At epsilon = 0 this is a mixed complementarity problem, and the impact jumps where a constraint
starts to bind. A positive epsilon smooths both. The Jacobian includes how the impact moves, so
Newton steps also find equilibria at a kink, where a slack and its multiplier vanish together.

The axis `pairs` has an entry for each inequality: the N K lower bounds of x, then its N K upper
bounds, then the J constraints.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ftrjax._jax.elimination import inverse_root
from ftrjax._jax.lapack import inverse
from ftrjax.arrays import Array

REGULARISATION = 1e-9  # keeps the impact finite where the fringe cannot respond

Scalar = Float[Array, ""]
Pairs = Float[Array, " pairs"]


@runtime_checkable
class Game(Protocol):
    """What the Newton steps need of a `CournotGame`, or of a `BayesianGame`."""

    @property
    def lower(self) -> Any: ...
    @property
    def upper(self) -> Any: ...
    @property
    def room(self) -> Any: ...
    @property
    def market_power(self) -> Any: ...
    @property
    def is_allowed(self) -> Any: ...
    def conditions(self, point: "PrimalDual") -> "Conditions": ...


class CournotGame(NamedTuple):
    """The game's data, scaled to about unit size and to a unit diagonal in `response`."""

    curvature: Float[Array, "N K K"]  # positive definite
    value: Float[Array, "N K"]
    lower: Float[Array, "N K"]  # at most 0
    upper: Float[Array, "N K"]  # at least 0; both bounds are 0 for what a player cannot have
    use: Float[Array, "J K"]
    response: Float[Array, "J J"]  # positive semidefinite
    room: Float[Array, " J"]
    market_power: Scalar  # 1 if players reckon with their impact, 0 if they take prices as given

    @property
    def is_allowed(self) -> Bool[Array, "N K"]:
        """What each player can have."""
        return self.upper > self.lower

    def conditions(self, point: "PrimalDual") -> "Conditions":
        x = point.amounts(self)
        constraints = point.of_constraints(self)
        impact = price_impact(self.use, self.response, constraints, self.market_power)
        markup = x @ impact.matrix
        residuals = Residuals(
            players=stationarity(self, point, constraints.multiplier @ self.use, markup),
            fringe=constraint_slack(self, x, constraints.multiplier) - constraints.slack,
        )
        factorise = partial(_newton_system, self, point, impact)
        return Conditions(residuals=residuals, markup=markup, factorise=factorise)


class PrimalDual(NamedTuple):
    """Each inequality's slack and multiplier, both positive; or a step in them."""

    slack: Float[Array, "*profiles pairs"]
    multiplier: Float[Array, "*profiles pairs"]

    def amounts(self, game: Game) -> Float[Array, "N K"]:
        """x, from the slack of its lower bound."""
        above_lower = self.slack[: game.upper.size].reshape(game.upper.shape)
        return (game.lower + above_lower) * game.is_allowed

    def of_constraints(self, game: Game) -> "PrimalDual":
        """The pairs of the J constraints alone."""
        first = 2 * game.upper.size
        return PrimalDual(slack=self.slack[first:], multiplier=self.multiplier[first:])


class PriceImpact(NamedTuple):
    """How prices move with the players' total, and how that changes with the point.

    A constraint's *firmness* is `multiplier / (multiplier + slack)`: 1 if it binds, and 0 if not.
    The matrix changes by `sensitivity.T @ diag(change of firmness) @ sensitivity`.
    """

    matrix: Float[Array, "*profiles K K"]
    sensitivity: Float[Array, "*profiles J K"]
    root: Float[Array, "*profiles J J"]  # root.T @ root inverts diag(slack / multiplier) + response


class Residuals(NamedTuple):
    """The errors in the players' first-order conditions, and in the equation for the slacks."""

    players: Float[Array, "N K"]
    fringe: Float[Array, " J"]


# From the residuals, and the change wanted in each slack times its multiplier, to the Newton step
NewtonSolve = Callable[[Residuals, Pairs], PrimalDual]


class Conditions(NamedTuple):
    """A game's conditions at a point, all but complementarity."""

    residuals: Residuals
    markup: Float[Array, "N K"]  # impact @ x[i], which a player adds to the price
    factorise: Callable[[Any], NewtonSolve]  # the Jacobian, given whether the impact is held fixed


def live_pairs(game: Game) -> Bool[Array, " pairs"]:
    """All pairs but the bounds of what a player cannot have, which only fill their places."""
    is_allowed = game.is_allowed.ravel()
    return jnp.concatenate([is_allowed, is_allowed, jnp.ones(game.room.size, bool)])


def marginal_cost(game: Any, x: Float[Array, "N K"]) -> Float[Array, "N K"]:
    """`curvature[i] @ x[i]` for each player i."""
    return jnp.sum(game.curvature * x[:, None], axis=2)


def constraint_slack(
    game: CournotGame, x: Float[Array, "N K"], multiplier: Float[Array, " J"]
) -> Float[Array, " J"]:
    """The room that the players and the fringe leave under each constraint."""
    return game.room - game.use @ x.sum(axis=0) + game.response @ multiplier


def price_impact(
    use: Float[Array, "J K"],
    response: Float[Array, "J J"],
    constraints: PrimalDual,
    market_power: Scalar | float,
) -> PriceImpact:
    """The impact at these pairs of the constraints. It is 0 if the players have no market power."""
    slack = constraints.slack
    multiplier = constraints.multiplier
    # Scaling by the root of the firmness leaves a matrix of unit diagonal to factorise, however
    # large `slack / multiplier` is.
    root_firmness = jnp.sqrt(multiplier / (multiplier + slack))[:, None]
    diagonal = (slack + REGULARISATION * multiplier) / (multiplier + slack)
    factor = inverse_root(jnp.diag(diagonal) + root_firmness * response * root_firmness.T)
    root_impact = factor @ (root_firmness * use) * market_power
    return PriceImpact(
        matrix=root_impact.T @ root_impact,
        sensitivity=factor.T @ root_impact / root_firmness,
        root=factor * root_firmness.T,
    )


def stationarity(
    game: Any, point: PrimalDual, price: Float[Array, "*players K"], markup: Float[Array, "N K"]
) -> Float[Array, "N K"]:
    """The errors in the players' first-order conditions."""
    x = point.amounts(game)
    lower_dual, upper_dual = point.multiplier[: 2 * x.size].reshape(2, *x.shape)
    gradient = marginal_cost(game, x) - game.value + price + markup
    return (gradient - lower_dual + upper_dual) * game.is_allowed


def barrier_hessians(game: Game, point: PrimalDual) -> Float[Array, "N K K"]:
    """What eliminating the bounds' multipliers adds to each Hessian, as a barrier would."""
    shape = game.upper.shape
    lower, upper = (point.multiplier / point.slack)[: 2 * game.upper.size].reshape(2, *shape)
    return jnp.eye(shape[1]) * (lower + upper)[:, None]


def net_dual_gap(game: Game, point: PrimalDual, product_change: Pairs) -> Float[Array, "N K"]:
    """The step of the lower bounds' multipliers less that of the upper ones, if x stayed put."""
    gap = product_change / point.slack * live_pairs(game)
    lower, upper = gap[: 2 * game.upper.size].reshape(2, *game.upper.shape)
    return lower - upper


def whole_step(
    game: Game,
    point: PrimalDual,
    product_change: Pairs,
    dx: Float[Array, " NK"],
    d_multiplier: Float[Array, " constraints"],
) -> PrimalDual:
    """Back-substitute for the slacks and the bounds' multipliers."""
    bounds = 2 * dx.size
    slack, multiplier = point.of_constraints(game)
    d_bound_slack = jnp.concatenate([dx, -dx])
    d_slack = product_change[bounds:] / multiplier - slack / multiplier * d_multiplier
    bound_dual_gap = (product_change / point.slack * live_pairs(game))[:bounds]
    d_bound_dual = bound_dual_gap - (point.multiplier / point.slack)[:bounds] * d_bound_slack
    return PrimalDual(
        slack=jnp.concatenate([d_bound_slack, d_slack]),
        multiplier=jnp.concatenate([d_bound_dual, d_multiplier]),
    )


def _newton_system(
    game: CournotGame,
    point: PrimalDual,
    impact: PriceImpact,
    is_impact_fixed: Bool[Array, ""] | bool,
) -> NewtonSolve:
    """Factorise the Jacobian by block elimination, with or without the change of the impact.

    The players meet only through the constraints. So each player's amounts are eliminated by a
    factorisation of size K, which leaves a Schur complement in the J multipliers.
    """
    x = point.amounts(game)
    n = x.size
    amounts_each = x.shape[1]
    constraints = point.of_constraints(game)
    slack = constraints.slack
    multiplier = constraints.multiplier

    hessians = game.curvature + impact.matrix + barrier_hessians(game, point)
    root = inverse_roots(hessians, game.is_allowed)
    # The players are stacked, since XLA's batched products are slow on small matrices.
    stacked_root = root.reshape(n, -1)

    # A constraint's firmness changes by
    #     (2 * slack * d multiplier - change of their product) / (slack + multiplier)**2
    # For each unit of that numerator, a player's gradient moves by `coupling * sensitivity`.
    coupling = x @ impact.sensitivity.T / (slack + multiplier) ** 2
    coupling = jnp.where(is_impact_fixed, 0.0, coupling)

    # A multiplier moves the players through the price, and through the impact. Both are [N K, J].
    through_price = stacked_root @ game.use.T
    impact_weight = jnp.repeat(2 * slack * coupling, amounts_each, axis=0)
    through_both = through_price + (stacked_root @ impact.sensitivity.T) * impact_weight
    players_response = game.use @ (stacked_root.T @ through_both)
    schur = jnp.diag(slack / multiplier) + game.response + players_response
    schur_inverse = inverse(schur)

    def solve(residuals: Residuals, product_change: Pairs) -> PrimalDual:
        # First come the steps that would be taken if the constraints' multipliers stayed put.
        constraint_change = product_change[2 * n :]
        slack_gap = constraint_change / multiplier
        impact_gap = (coupling * constraint_change) @ impact.sensitivity
        players_rhs = net_dual_gap(game, point, product_change) - residuals.players + impact_gap
        half_solved = jnp.sum(root * players_rhs[:, None], axis=2).ravel()

        # An explicit inverse loses digits, which one step of iterative refinement wins back.
        schur_rhs = slack_gap - residuals.fringe + half_solved @ through_price
        d_multiplier = schur_inverse @ schur_rhs
        d_multiplier += schur_inverse @ (schur_rhs - schur @ d_multiplier)

        half_solved -= through_both @ d_multiplier
        dx = jnp.sum(root * half_solved.reshape(*x.shape, 1), axis=1).ravel()
        return whole_step(game, point, product_change, dx, d_multiplier)

    return solve


def inverse_roots(
    hessians: Float[Array, "N K K"], is_free: Bool[Array, "N K"]
) -> Float[Array, "N K K"]:
    """For each player, R such that `R.T @ R` inverts its Hessian on the amounts that are free."""
    both_free = is_free[:, :, None] & is_free[:, None]
    hessians = jnp.where(both_free, hessians, jnp.eye(is_free.shape[1]))
    return jax.vmap(inverse_root)(hessians) * both_free
