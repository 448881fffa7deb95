"""The joint KKT conditions of a Cournot game whose players have private types.

Each of T types chooses its amounts x without knowing the *profile*, which is one type for each
player. In each profile the fringe responds to the sum of its types' amounts, with its own slacks,
price and impact as in `cournot_kkt`. A type reckons with their mean under its beliefs:

    curvature[t] @ x[t] - value[t] + mean(price + impact @ x[t]) = the multipliers of x[t]'s bounds

The pairs are the T K lower bounds, the T K upper bounds, and the J constraints of each profile.

Shapes: T types, K amounts each, P profiles, J constraints in each.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ftrjax._jax.lapack import inverse
from ftrjax.arrays import Array
from ftrjax.solver.cournot_kkt import (
    Conditions,
    NewtonSolve,
    Pairs,
    PriceImpact,
    PrimalDual,
    Residuals,
    barrier_hessians,
    net_dual_gap,
    price_impact,
    stationarity,
    whole_step,
)

ByType = Float[Array, "T K"]
ByConstraint = Float[Array, "P J"]


class BayesianGame(NamedTuple):
    """The fields of a `CournotGame`, by type and by profile, and what ties the two together."""

    curvature: Float[Array, "T K K"]
    value: ByType
    lower: ByType
    upper: ByType
    use: Float[Array, "P J K"]
    response: Float[Array, "P J J"]
    room: ByConstraint
    has_type: Float[Array, "P T"]  # 1 or 0
    beliefs: Float[Array, "P T"]  # the chance of each profile, given the type

    @property
    def is_allowed(self) -> Bool[Array, "T K"]:
        return self.upper > self.lower

    @property
    def market_power(self) -> float:
        """Types that took prices as given would have no need to guess at their rivals."""
        return 1.0

    def by_profile(self, point: PrimalDual) -> PrimalDual:
        """The constraints' pairs, with a row for each profile."""
        return jax.tree.map(lambda flat: flat.reshape(self.room.shape), point.of_constraints(self))

    def constraint_slack(self, x: ByType, multiplier: ByConstraint) -> ByConstraint:
        """The room that the types and the fringe leave under each constraint."""
        return self.room - _times(self.use, self.has_type @ x) + _times(self.response, multiplier)

    def conditions(self, point: PrimalDual) -> Conditions:
        x = point.amounts(self)
        constraints = self.by_profile(point)
        impact = jax.vmap(partial(price_impact, market_power=1.0))(
            self.use, self.response, constraints
        )
        mean_impact = jnp.tensordot(self.beliefs.T, impact.matrix, axes=1)
        mean_price = self.beliefs.T @ _transposed_times(self.use, constraints.multiplier)
        markup = _times(mean_impact, x)
        residuals = Residuals(
            players=stationarity(self, point, mean_price, markup),
            fringe=(self.constraint_slack(x, constraints.multiplier) - constraints.slack).ravel(),
        )
        factorise = partial(_newton_system, self, point, impact, mean_impact)
        return Conditions(residuals=residuals, markup=markup, factorise=factorise)


def _newton_system(
    game: BayesianGame,
    point: PrimalDual,
    impact: PriceImpact,
    mean_impact: Float[Array, "T K K"],
    is_impact_fixed: Any,
) -> NewtonSolve:
    """Factorise the Jacobian by block elimination, with or without the change of the impact.

    The profiles meet only through the types. So each profile's multipliers are eliminated, which
    leaves a Schur complement in the T K amounts. The work is linear in the profiles.
    """
    x = point.amounts(game)
    slack, multiplier = game.by_profile(point)
    sensitivity = impact.sensitivity
    firmness = multiplier / (multiplier + slack)

    # As in `cournot_kkt`, a type's gradient moves by `coupling * sensitivity` for each unit of
    #     2 * slack * d multiplier - change of their product
    # and a multiplier moves by `firmness * sensitivity` for each unit of the profile's total.
    position = sensitivity @ x.T * game.beliefs[:, None]
    coupling = jnp.where(is_impact_fixed, 0.0, position / (slack + multiplier)[..., None] ** 2)
    outer = sensitivity[..., None] * sensitivity[..., None, :]
    by_total = jnp.einsum("pjt,pjab->ptab", coupling * (2 * slack * firmness)[..., None], outer)
    by_total += game.beliefs[..., None, None] * impact.matrix[:, None]

    schur = jnp.tensordot(game.has_type.T, by_total, axes=1).transpose(1, 2, 0, 3)
    own = game.curvature + mean_impact + barrier_hessians(game, point)
    schur += jnp.eye(len(x))[:, None, :, None] * own[:, :, None]

    # The barrier's terms span many powers of ten, so they are scaled out before the inversion.
    scale = jnp.ravel(game.is_allowed / jnp.sqrt(jnp.diagonal(own, axis1=1, axis2=2)))
    matrix = jnp.outer(scale, scale) * schur.reshape(x.size, x.size) + jnp.diag(scale == 0)
    inverted = inverse(matrix)

    def solve(residuals: Residuals, product_change: Pairs) -> PrimalDual:
        # First come the multipliers' steps if the amounts stayed put.
        change = product_change[2 * x.size :].reshape(slack.shape)
        gap = change / multiplier - residuals.fringe.reshape(slack.shape)
        d_multiplier = _transposed_times(impact.root, _times(impact.root, gap))
        d_price = game.beliefs.T @ _transposed_times(game.use, d_multiplier)
        firming = (2 * slack * d_multiplier - change)[..., None] * sensitivity
        d_markup = jnp.tensordot(coupling, firming, axes=((0, 1), (0, 1)))
        rhs = net_dual_gap(game, point, product_change) - residuals.players - d_price - d_markup

        # An explicit inverse loses digits, which one step of iterative refinement wins back.
        scaled_rhs = scale * rhs.ravel()
        scaled_dx = inverted @ scaled_rhs
        scaled_dx += inverted @ (scaled_rhs - matrix @ scaled_dx)
        dx = scale * scaled_dx

        d_multiplier += firmness * _times(sensitivity, game.has_type @ dx.reshape(x.shape))
        return whole_step(game, point, product_change, dx, d_multiplier.ravel())

    return solve


def _times(matrices: Float[Array, "B m n"], vectors: Float[Array, "B n"]) -> Float[Array, "B m"]:
    return jnp.sum(matrices * vectors[:, None], axis=2)


def _transposed_times(
    matrices: Float[Array, "B m n"], vectors: Float[Array, "B m"]
) -> Float[Array, "B n"]:
    return jnp.sum(matrices * vectors[..., None], axis=1)
