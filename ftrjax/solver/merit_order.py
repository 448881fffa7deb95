"""A first guess of the active set by merit order: the cheapest variables are used first.

The guess ignores every row except the *balances*, each of which fixes the sum of its own group of
variables. At a price for its balance, each variable supplies

    x(price) = clip((price - cost) / curvature, lower, upper)

and bisection finds the price at which the group supplies enough. This is the lambda iteration of
economic dispatch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from ftrjax.arrays import Array
from ftrjax.solver.scaling import WIDEST
from ftrjax.solver.types import QP, ActiveSet

HALVINGS = 20  # few enough that variables of equal cost stay inside the bracket together


class _Bracket(NamedTuple):
    """Each balance's price lies between these."""

    low: Float[Array, " balances"]
    high: Float[Array, " balances"]


def merit_order(qp: QP, balances: int, slots: int) -> ActiveSet:
    """The guess for a scaled, strictly convex problem, whose first rows are its `balances`.

    A variable's bound is active if the variable stays at it all through the final bracket.
    """
    members = qp.matrix[:balances]
    demand = qp.row_lower[:balances]

    def supply(price: Float[Array, " balances"]) -> Float[Array, " n"]:
        own_price = jnp.sum(price[:, None] * members, axis=0)
        return jnp.clip((own_price - qp.cost) / qp.curvature, qp.lower, qp.upper)

    def halve(_: object, bracket: _Bracket) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        is_short = jnp.sum(members * supply(middle), axis=1) < demand
        return _Bracket(
            low=jnp.where(is_short, middle, bracket.low),
            high=jnp.where(is_short, bracket.high, middle),
        )

    marginal_cost = jnp.abs(qp.cost) + qp.curvature * jnp.minimum(jnp.abs(qp.upper), WIDEST)
    highest_price = jnp.full(balances, 1 + jnp.max(marginal_cost))
    bracket = lax.fori_loop(0, HALVINGS, halve, _Bracket(low=-highest_price, high=highest_price))

    is_full = supply(bracket.low) >= qp.upper
    is_empty = supply(bracket.high) <= qp.lower
    bound_side = 1 * is_full - 1 * is_empty

    # The balances take the first slots. At a positive price, it is the lower bound that binds.
    slot = jnp.arange(slots, dtype=jnp.int32)
    balance_side = jnp.where(bracket.low + bracket.high > 0, -1, 1)
    row_side = jnp.pad(balance_side, (0, slots))[:slots]
    return ActiveSet(
        bound_side=bound_side.astype(jnp.int8),
        rows=slot * (slot < balances),
        row_side=row_side.astype(jnp.int8),
    )
