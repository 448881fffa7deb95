"""The problem that the solver takes and the answer that it gives: n variables, m rows."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array

# The cost of each unit by which a row exceeds its bounds: inf for a hard row, None if all are hard.
Penalty = Float[Array, " m"] | None

# A soft row that exceeds its upper bound has this side, and its negative for the lower bound.
EXCEEDED = 2


class QP(NamedTuple):
    """A linear or separable quadratic program in n variables and m rows, for `solve_qp`.

        minimise    sum(curvature * x**2 / 2 + cost * x)
        subject to  lower <= x <= upper
                    row_lower <= matrix @ x <= row_upper

    Bounds may be infinite, and equal bounds make an equality. `solve_qp` takes lists and arrays
    of any real type, and a number in place of a vector.

    Args:
        curvature: The diagonal of the Hessian. Not negative, and 0 for a linear program.
        cost: The linear cost of each variable.
        lower: Each variable's lower bound, or -inf.
        upper: Each variable's upper bound, or inf.
        matrix: The rows, dense. It sets n and m, and m may be 0.
        row_lower: Each row's lower bound, or -inf.
        row_upper: Each row's upper bound, or inf.

    Example:
        Two units of 60 MW, at 10 and 30 $/MWh, serve 100 MW.

        >>> from ftrjax import QP
        >>> qp = QP(0, [10, 30], 0, 60, matrix=[[1, 1]], row_lower=100, row_upper=100)
        >>> qp._replace(upper=[80, 60]).upper
        [80, 60]
    """

    curvature: Float[Array, " n"]
    cost: Float[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    matrix: Float[Array, "m n"]
    row_lower: Float[Array, " m"]
    row_upper: Float[Array, " m"]


class ActiveSet(NamedTuple):
    """The constraints held at a bound. A side is +1 for upper, -1 for lower and 0 for neither.

    JAX needs fixed shapes, so the active rows are listed in a fixed number of slots. So are the
    soft rows that exceed a bound, with a side of +2 or -2.

    Attributes:
        bound_side: The side of each variable.
        rows: The index of the row in each slot. It means nothing where the slot's side is 0.
        row_side: The side of the row in each slot.
    """

    bound_side: Int[Array, "*batch n"]
    rows: Int[Array, "*batch slots"]
    row_side: Int[Array, "*batch slots"]

    @property
    def is_free(self) -> Bool[Array, "*batch n"]:
        """The variables that are at neither bound."""
        return self.bound_side == 0

    @property
    def is_used(self) -> Bool[Array, "*batch slots"]:
        """The slots that list a row."""
        return self.row_side != 0

    @property
    def is_at_bound(self) -> Bool[Array, "*batch slots"]:
        """The slots whose row is exactly at its bound, and so gives an equation."""
        xp = self.row_side.__array_namespace__()
        return xp.abs(self.row_side) == 1

    @property
    def is_exceeded(self) -> Bool[Array, "*batch slots"]:
        """The slots whose row is soft and beyond its bound."""
        xp = self.row_side.__array_namespace__()
        return xp.abs(self.row_side) == EXCEEDED


class Solution(NamedTuple):
    """What `solve_qp` returns: an optimum and its multipliers, which satisfy

        curvature * x + cost + matrix.T @ row_dual + bound_dual = 0

    A multiplier is the fall in cost for each unit that its bound rises: positive at an upper
    bound and negative at a lower one. The multipliers and x are 0 unless the status is OK.

    Attributes:
        x: The optimal point.
        row_dual: The multipliers of the rows.
        bound_dual: The multipliers of the variables' bounds.
        status: A `Status`.
        primal_residual: The largest violation of a bound, in the scaled problem.
        dual_residual: The largest error in stationarity or in a multiplier's sign, likewise.
        iterations: Smoothed Newton steps and exact steps together.
        active: The constraints that are held at a bound, from which a warm start begins.
        smoothed_iterations: The smoothed Newton steps alone; 0 after a warm start.
    """

    x: Float[Array, " n"]
    row_dual: Float[Array, " m"]
    bound_dual: Float[Array, " n"]
    status: Int[Array, ""]
    primal_residual: Float[Array, ""]
    dual_residual: Float[Array, ""]
    iterations: Int[Array, ""]
    active: ActiveSet
    smoothed_iterations: Int[Array, ""]
