"""The Karush-Kuhn-Tucker (KKT) system of one active set: its solution, and the derivative of that.

Fix each variable whose bound is active. The free variables x and the multipliers y of the active
rows A then solve a linear system:

    curvature * x + A.T @ y = dual_rhs          stationarity
    A @ x = primal_rhs                          the active rows are at their bounds

It is solved by the range-space method, from the QR factors in `qr`, with one step of iterative
refinement. A soft row that exceeds its bound has no equation. Its multiplier is its penalty, which
moves to the right-hand side.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.solver.qr import Frame, add_rows
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import QP, ActiveSet, Penalty

ByVariable = Float[Array, " n"]
BySlot = Float[Array, " slots"]

REAL_MOVE = 1e-6  # a move along a tie that is larger than this is no rounding error


class KKTSolution(NamedTuple):
    """The variables, or their move from a start, and the multiplier in each slot."""

    x: ByVariable
    y: BySlot

    def stacked(self) -> Float[Array, " kkt"]:
        return jnp.concatenate([self.x, self.y])


class Equations(NamedTuple):
    """The right-hand side of the system, for the move from a `start` to the solution."""

    start: ByVariable  # each variable with an active bound is at that bound already
    dual_rhs: ByVariable
    primal_rhs: BySlot


class Factor(NamedTuple):
    """QR factors of the active rows, with each free variable weighted by `curvature ** -0.5`.

    Ties make those weights span four decades. The normal equations would square that range, which
    is why QR factors are used and not a Cholesky factor.
    """

    active_rows: Float[Array, "slots n"]
    weight: ByVariable  # 0 for a variable at a bound
    frame: Frame

    @classmethod
    def of(cls, qp: QP, active: ActiveSet, frame: Frame) -> "Factor":
        """The factors of a strictly convex problem, on the active set that `frame` belongs to."""
        weight = jnp.where(active.is_free, lax.rsqrt(qp.curvature), 0.0)
        return cls(active_rows=active_rows(qp, active), weight=weight, frame=frame)

    def solve(self, dual_rhs: ByVariable, primal_rhs: BySlot) -> KKTSolution:
        """With `u = Q.T @ weighted - T.T @ primal_rhs`, y is `T @ u` and x follows from `Q @ u`."""
        n = dual_rhs.size
        weighted = _rounded(self.weight * dual_rhs)
        u = self.frame @ jnp.concatenate([weighted, -primal_rhs])
        products = u @ self.frame
        x = self.weight * (weighted - _rounded(products[:n]))
        return KKTSolution(x=x, y=products[n:])

    def refined(
        self, curvature: ByVariable, dual_rhs: ByVariable, primal_rhs: BySlot
    ) -> KKTSolution:
        """`solve`, then one step of iterative refinement on the system with this `curvature`."""
        return _solve_and_refine(self, curvature, dual_rhs, primal_rhs)


class BasisInverse(NamedTuple):
    """Stands in for a `Factor` at a vertex of a linear program, where the active rows fix x."""

    active_rows: Float[Array, "slots n"]
    inverse: Float[Array, "n slots"]  # of the active rows, on the free variables

    def solve(self, dual_rhs: ByVariable, primal_rhs: BySlot) -> KKTSolution:
        return KKTSolution(x=self.inverse @ primal_rhs, y=dual_rhs @ self.inverse)


Factors = Factor | BasisInverse


def factorise(qp: QP, active: ActiveSet) -> tuple[Frame, Bool[Array, " slots"]]:
    """The frame of a strictly convex problem, and the active rows left out of it as dependent."""
    slots = active.rows.size
    empty = Factor.of(qp, active, frame=jnp.zeros((slots, qp.cost.size + slots)))
    return add_rows(empty.frame, empty.active_rows, empty.weight, wanted=active.is_at_bound)


def active_rows(qp: QP, active: ActiveSet) -> Float[Array, "slots n"]:
    """The matrix's row for each slot, or zeros for an empty slot."""
    return jnp.where(active.row_side[:, None] != 0, qp.matrix[active.rows], 0.0)


def bound_on_side(qp: QP, active: ActiveSet) -> BySlot:
    """The bound of each slot's row on the slot's side. It means nothing in an empty slot."""
    return jnp.where(active.row_side > 0, qp.row_upper[active.rows], qp.row_lower[active.rows])


def active_bounds(qp: QP, active: ActiveSet) -> BySlot:
    """The bound of each slot's row on the slot's side, or 0 for an empty slot."""
    return jnp.where(active.is_used, bound_on_side(qp, active), 0.0)


def equations(qp: QP, active: ActiveSet, origin: ByVariable, penalty: Penalty = None) -> Equations:
    """The right-hand side on an active set, with the free variables starting at `origin`."""
    rows = active_rows(qp, active)
    start = jnp.where(active.bound_side < 0, qp.lower, origin)
    start = jnp.where(active.bound_side > 0, qp.upper, start)
    primal_rhs = active_bounds(qp, active) - rows @ start
    dual_rhs = -(qp.cost + qp.curvature * start)
    if penalty is not None:
        dual_rhs -= _rounded(_penalty_multipliers(active, penalty) @ rows)
    return Equations(start=start, dual_rhs=dual_rhs, primal_rhs=primal_rhs)


def optimum(problem: Scaled, active: ActiveSet, factor: Factors) -> KKTSolution:
    """The unperturbed problem's solution on an active set, given the perturbed one's factors."""
    system = equations(problem.qp, active, problem.origin, problem.penalty)
    move, along_ties = solve_unperturbed(
        problem, active, factor, system.dual_rhs, system.primal_rhs
    )
    # If more than rounding was taken out along a tie, its costs differ, though by less than TIE.
    # The active set was chosen with that move, so it is put back. Half of it is enough, since the
    # solve and its refinement each added it once.
    is_real = jnp.max(jnp.abs(along_ties)) > REAL_MOVE
    put_back = jnp.where(is_real, along_ties / 2, 0.0)
    return KKTSolution(
        x=system.start + move.x + stop_gradient(put_back),
        y=move.y + _penalty_multipliers(active, problem.penalty),
    )


def solve_unperturbed(
    problem: Scaled, active: ActiveSet, factor: Factors, dual_rhs: ByVariable, primal_rhs: BySlot
) -> tuple[KKTSolution, ByVariable]:
    """Solve the unperturbed KKT system. Ties make it singular, so the shortest x is taken.

    The derivative is that of the linear system: the implicit function theorem on the active set.

    Returns:
        The solution, and the part of x along the ties that was taken out of it.
    """
    is_free = active.is_free
    on_free = factor._replace(active_rows=active_rows(problem.qp, active) * is_free)
    curvature = problem.qp.curvature * is_free
    found = _solve_implicitly(on_free, curvature, dual_rhs * is_free, primal_rhs * active.is_used)

    # A solve for `tie_curvature * x` keeps the directions of no cost, and shrinks all others to
    # about TIE. So two such solves project x on the ties, to rounding.
    no_move = jnp.zeros_like(primal_rhs)
    along_ties = factor.solve(problem.tie_curvature * found.x, no_move).x
    along_ties = factor.solve(stop_gradient(problem.tie_curvature) * along_ties, no_move).x
    return KKTSolution(x=found.x - along_ties, y=found.y), along_ties


def _penalty_multipliers(active: ActiveSet, penalty: Penalty) -> BySlot:
    """The multipliers of the soft rows that exceed their bounds, and 0 in the other slots."""
    if penalty is None:
        return jnp.zeros(active.rows.size)
    return jnp.sign(active.row_side) * jnp.where(active.is_exceeded, penalty[active.rows], 0.0)


@jax.custom_jvp
def _solve_implicitly(
    factor: Factors, curvature: ByVariable, dual_rhs: ByVariable, primal_rhs: BySlot
) -> KKTSolution:
    """A solve whose derivative is that of the system of `curvature` and `factor.active_rows`.

    The other factors only serve to solve that system, so no derivative passes through them.
    """
    return _solve_and_refine(factor, curvature, dual_rhs, primal_rhs)


@_solve_implicitly.defjvp
def _solve_implicitly_jvp(primals: Any, tangents: Any) -> tuple[KKTSolution, KKTSolution]:
    """The tangents solve the same system. That is linear in them, so JAX can transpose it."""
    factor, curvature, dual_rhs, primal_rhs = primals
    d_factor, d_curvature, d_dual_rhs, d_primal_rhs = tangents
    found = _solve_implicitly(factor, curvature, dual_rhs, primal_rhs)
    dual_change = d_dual_rhs - d_curvature * found.x - found.y @ d_factor.active_rows
    primal_change = d_primal_rhs - d_factor.active_rows @ found.x
    return found, _solve_and_refine(factor, curvature, dual_change, primal_change)


def _solve_and_refine(
    factor: Factors, curvature: ByVariable, dual_rhs: ByVariable, primal_rhs: BySlot
) -> KKTSolution:
    rows = factor.active_rows
    first = factor.solve(dual_rhs, primal_rhs)
    dual_residual = dual_rhs - _rounded(curvature * first.x) - _rounded(first.y @ rows)
    primal_residual = primal_rhs - rows @ first.x
    correction = factor.solve(dual_residual, primal_residual)
    return KKTSolution(x=first.x + correction.x, y=first.y + correction.y)


def _rounded(product: Float[Array, " k"]) -> Float[Array, " k"]:
    """The product, rounded before anything is added to it.

    XLA may work out a difference twice, once with a fused multiply-add. Ties magnify that last
    digit, and a correction worked out for one copy would then be added to the other. A double has
    52 bits of mantissa, so rounding to 51 is the least that XLA cannot optimise away.
    """
    return lax.reduce_precision(product, exponent_bits=11, mantissa_bits=51)
