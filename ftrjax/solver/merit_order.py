"""A first active set that ignores every row except the balances: the cheapest variables first."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from ftrjax.arrays import Array
from ftrjax.solver.types import QP, ActiveSet

HALVINGS = 20  # few enough that variables of equal cost stay inside the bracket together


def merit_order(qp: QP, balances: int, slots: int) -> ActiveSet:
    """The guess for a scaled, strictly convex problem.

    Its first `balances` rows must be equalities, each a sum of its own variables. Their prices are
    bracketed by bisection, and a variable is held if it is at one bound all through the bracket.
    """
    members, wanted = qp.matrix[:balances], qp.row_lower[:balances]
    reach = 1 + jnp.max(jnp.abs(qp.cost) + qp.curvature * jnp.minimum(jnp.abs(qp.upper), 1e3))

    def supply(price: Float[Array, " balances"]) -> Float[Array, " n"]:
        own = jnp.sum(price[:, None] * members, axis=0)
        return jnp.clip((own - qp.cost) / qp.curvature, qp.lower, qp.upper)

    def halve(_: object, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_short = jnp.sum(members * supply(middle), axis=1) < wanted
        return jnp.where(is_short, middle, low), jnp.where(is_short, high, middle)

    ends = jnp.full(balances, reach)
    low, high = lax.fori_loop(0, HALVINGS, halve, (-ends, ends))
    side = 1 * (supply(low) >= qp.upper) - 1 * (supply(high) <= qp.lower)
    rows = jnp.arange(slots, dtype=jnp.int32)
    row_side = jnp.pad(jnp.where(low + high > 0, -1, 1), (0, slots))[:slots]
    return ActiveSet(side.astype(jnp.int8), rows * (rows < balances), row_side.astype(jnp.int8))
