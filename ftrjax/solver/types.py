"""The problem that the solver takes and the answer that it gives: n variables, m rows."""

from typing import NamedTuple

from jax import Array


class QP(NamedTuple):
    """Minimise `sum(curvature * x**2 / 2 + cost * x)` within bounds on x and on `matrix @ x`.

    Bounds may be infinite, and equal bounds make an equality.
    """

    curvature: Array  # [n], not negative
    cost: Array  # [n]
    lower: Array  # [n]
    upper: Array  # [n]
    matrix: Array  # [m, n]
    row_lower: Array  # [m]
    row_upper: Array  # [m]


class ActiveSet(NamedTuple):
    """The constraints held at a bound. A side is +1 for upper, -1 for lower and 0 for not held."""

    bound_side: Array  # [n]
    rows: Array  # [slots] row index; meaningless in a slot whose side is 0
    row_side: Array  # [slots]


class Solution(NamedTuple):
    """An optimum, with `curvature * x + cost + matrix.T @ row_dual + bound_dual = 0`.

    Multipliers are positive at an upper bound and negative at a lower one. They and x are 0
    unless the status is OK.
    """

    x: Array  # [n]
    row_dual: Array  # [m]
    bound_dual: Array  # [n]
    status: Array  # a `Status`
    primal_residual: Array  # largest violation of a bound, in the scaled problem
    dual_residual: Array  # largest error in stationarity or in a multiplier's sign, likewise
    iterations: Array  # smoothed steps and exact steps together
    active: ActiveSet
