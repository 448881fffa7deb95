"""Farkas certificates of infeasibility.

Take a multiplier for each row, positive for its upper bound and negative for its lower one. Such a
vector is called a *ray*. Every feasible x meets the weighted sum of those rows:

    (ray @ matrix) @ x <= ray @ bound

If no x within its own bounds meets that one inequality, the ray proves the problem infeasible. By
Farkas' lemma every infeasible problem has such a ray. Here the problem must be scaled.
"""

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.solver.types import QP, Penalty

ROUNDING = 1e-9  # violations and pivots under this prove nothing
SUM_ERROR = 1e-14  # the rounding error of a sum, as a share of the sizes of its terms


def proves_infeasible(qp: QP, ray: Float[Array, " m"], penalty: Penalty = None) -> Bool[Array, ""]:
    """Whether the ray's part on the hard rows is a certificate."""
    return shortfall(qp, hard_part(ray, penalty)) > 0


def hard_part(rays: Float[Array, "*R m"], penalty: Penalty) -> Float[Array, "*R m"]:
    """The rays without the soft rows, which can always be exceeded and so prove nothing."""
    if penalty is None:
        return rays
    return jnp.where(jnp.isinf(penalty), rays, 0.0)


def shortfall(qp: QP, ray: Float[Array, " m"]) -> Float[Array, ""]:
    """By how much every x misses the ray's sum of rows. The ray is a certificate if this is > 0.

    A shift of the rows' bounds takes `ray @ shift` from it, so one ray serves many shifts.
    """
    lower_bound = jnp.where(ray < 0, qp.row_lower, 0.0)
    bound = jnp.where(ray > 0, qp.row_upper, lower_bound)
    ray_size = jnp.sum(jnp.abs(ray))
    return least_violation(qp, ray @ qp.matrix, ray @ bound + ROUNDING * ray_size, ray_size)


def least_violation(
    qp: QP, row: Float[Array, " n"], bound: Float[Array, ""], ray_size: Float[Array, ""]
) -> Float[Array, ""]:
    """By how much, beyond rounding, every x within its bounds misses `row @ x <= bound`.

    The row is a sum of the problem's own, with multipliers whose sizes add up to `ray_size`.
    """
    best_x = jnp.where(row > 0, qp.lower, qp.upper)
    # An entry that should have cancelled to 0 must not be multiplied by an infinite bound.
    is_noise = jnp.isinf(best_x) & (jnp.abs(row) <= ROUNDING * ray_size)
    terms = jnp.where(is_noise, 0.0, row * best_x)
    rounding_error = SUM_ERROR * (jnp.sum(jnp.abs(terms)) + ray_size)
    return jnp.sum(terms) - bound - rounding_error
