"""Farkas proofs of infeasibility: a sum of rows that no x within its bounds can meet."""

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.solver.types import QP

ROUNDING = 1e-9  # violations and pivots under this prove nothing


def refutes(qp: QP, ray: Float[Array, " m"]) -> Bool[Array, ""]:
    """Whether the rows' multipliers `ray`, positive on upper bounds, are such a proof."""
    bound = jnp.where(ray > 0, qp.row_upper, jnp.where(ray < 0, qp.row_lower, 0.0))
    weight = jnp.sum(jnp.abs(ray))
    return unreachable(qp, ray @ qp.matrix, ray @ bound + ROUNDING * weight, weight)


def unreachable(
    qp: QP, row: Float[Array, " n"], limit: Float[Array, ""], weight: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether no x within its bounds has `row @ x <= limit`.

    The row is a sum of the problem's own, with multipliers whose sizes add up to `weight`.
    """
    corner = jnp.where(row > 0, qp.lower, qp.upper)
    ignored = jnp.isinf(corner) & (jnp.abs(row) <= ROUNDING * weight)
    terms = jnp.where(ignored, 0.0, row * corner)
    return jnp.sum(terms) - limit > 1e-14 * (jnp.sum(jnp.abs(terms)) + weight)
