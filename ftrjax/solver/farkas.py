"""Farkas proofs of infeasibility: a sum of rows that no x within its bounds can meet."""

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.solver.types import QP, Penalty

ROUNDING = 1e-9  # violations and pivots under this prove nothing


def refutes(qp: QP, ray: Float[Array, " m"], penalty: Penalty = None) -> Bool[Array, ""]:
    return shortfall(qp, hard_part(ray, penalty)) > 0


def hard_part(rays: Float[Array, "*R m"], penalty: Penalty) -> Float[Array, "*R m"]:
    """Soft rows can take no part in a proof."""
    return rays if penalty is None else jnp.where(jnp.isinf(penalty), rays, 0.0)


def shortfall(qp: QP, ray: Float[Array, " m"]) -> Float[Array, ""]:
    """The multipliers in `ray`, positive on upper bounds, are such a proof if this is above 0.

    A shift of the rows' bounds takes `ray @ shift` from it.
    """
    bound = jnp.where(ray > 0, qp.row_upper, jnp.where(ray < 0, qp.row_lower, 0.0))
    weight = jnp.sum(jnp.abs(ray))
    return out_of_reach(qp, ray @ qp.matrix, ray @ bound + ROUNDING * weight, weight)


def out_of_reach(
    qp: QP, row: Float[Array, " n"], limit: Float[Array, ""], weight: Float[Array, ""]
) -> Float[Array, ""]:
    """By how much, beyond rounding, every x within its bounds misses `row @ x <= limit`.

    The row is a sum of the problem's own, with multipliers whose sizes add up to `weight`.
    """
    corner = jnp.where(row > 0, qp.lower, qp.upper)
    ignored = jnp.isinf(corner) & (jnp.abs(row) <= ROUNDING * weight)
    terms = jnp.where(ignored, 0.0, row * corner)
    return jnp.sum(terms) - limit - 1e-14 * (jnp.sum(jnp.abs(terms)) + weight)
