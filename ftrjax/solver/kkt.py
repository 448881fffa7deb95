"""The KKT system of one active set: its factors, its exact solution and the derivative of that.

With the held variables fixed, the free ones x and the held rows' multipliers y solve

    curvature * x + held.T @ y = force
    held @ x = target

A soft row past its bound has no equation. Its multiplier is its penalty, which joins `force`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from ftrjax.arrays import Array
from ftrjax.solver.qr import Frame, hold_rows
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import PASSED, QP, ActiveSet, Penalty

Variables = Float[Array, " n"]
Slots = Float[Array, " slots"]
PrimalDual = tuple[Variables, Slots]  # x and y


class Factor(NamedTuple):
    """QR factors of the held rows, each free variable weighted by `curvature ** -0.5`.

    Ties make those weights span four decades, which normal equations would square.
    """

    held: Float[Array, "slots n"]  # the rows in the slots; zeros in unused ones
    weight: Variables  # 0 for a variable at a bound
    frame: Frame

    @classmethod
    def of(cls, qp: QP, active: ActiveSet, frame: Frame) -> "Factor":
        """The factors of a strictly convex problem, on the active set that `frame` belongs to."""
        weight = jnp.where(active.bound_side == 0, lax.rsqrt(qp.curvature), 0.0)
        return cls(held_rows(qp, active), weight, frame)

    def solve(self, force: Variables, target: Slots) -> PrimalDual:
        """x and y for this right-hand side."""
        weighted = _rounded(self.weight * force)
        both = (self.frame @ jnp.concatenate([weighted, -target])) @ self.frame
        return self.weight * (weighted - _rounded(both[: force.size])), both[force.size :]

    def refined(self, curvature: Variables, force: Variables, target: Slots) -> PrimalDual:
        return _refined(self, curvature, force, target)


class Vertex(NamedTuple):
    """Stands in for a `Factor` at a vertex of a linear program, where the held rows fix x."""

    held: Float[Array, "slots n"]
    response: Float[Array, "n slots"]  # the inverse of `held` on the free variables

    def solve(self, force: Variables, target: Slots) -> PrimalDual:
        return self.response @ target, force @ self.response

    def refined(self, curvature: Variables, force: Variables, target: Slots) -> PrimalDual:
        return _refined(self, curvature, force, target)


Factors = Factor | Vertex


def _refined(factor: Factors, curvature: Variables, force: Variables, target: Slots) -> PrimalDual:
    """`solve`, then one step of iterative refinement on the system with this `curvature`."""
    x, y = factor.solve(force, target)
    dx, dy = factor.solve(
        force - _rounded(curvature * x) - _rounded(y @ factor.held), target - factor.held @ x
    )
    return x + dx, y + dy


def _rounded(product: Float[Array, " k"]) -> Float[Array, " k"]:
    """The product, rounded before anything is added to it.

    XLA may work out a difference twice, once with a fused multiply-add. Ties magnify that last
    digit, and a correction worked out for one copy would then be added to the other.
    """
    return lax.reduce_precision(product, exponent_bits=11, mantissa_bits=51)


def held_rows(qp: QP, active: ActiveSet) -> Float[Array, "slots n"]:
    """The matrix's rows that are in the slots; zeros for an unused slot."""
    return jnp.where(active.row_side[:, None] != 0, qp.matrix[active.rows], 0.0)


def factorise(qp: QP, active: ActiveSet) -> tuple[Frame, Bool[Array, " slots"]]:
    """The frame of a strictly convex problem, and the held rows that it leaves out as dependent."""
    slots = active.rows.size
    held, weight, empty = Factor.of(qp, active, jnp.zeros((slots, qp.cost.size + slots)))
    return hold_rows(empty, held, weight, jnp.abs(active.row_side) == 1)


def passed_multipliers(active: ActiveSet, penalty: Penalty) -> Slots:
    """The multipliers of the soft rows that are past their bounds, and 0 in other slots."""
    if penalty is None:
        return jnp.zeros(active.rows.size)
    is_passed = jnp.abs(active.row_side) == PASSED
    return jnp.sign(active.row_side) * jnp.where(is_passed, penalty[active.rows], 0.0)


def equations(
    qp: QP, active: ActiveSet, origin: Variables, penalty: Penalty = None
) -> tuple[Variables, Variables, Slots]:
    """A start with the held variables at their bounds, and `force` and `target` from there."""
    side, held = active.bound_side, held_rows(qp, active)
    start = jnp.where(side > 0, qp.upper, jnp.where(side < 0, qp.lower, origin))
    bound = jnp.where(active.row_side > 0, qp.row_upper[active.rows], qp.row_lower[active.rows])
    target = jnp.where(active.row_side != 0, bound, 0.0) - held @ start
    force = -(qp.cost + qp.curvature * start)
    if penalty is not None:
        force -= _rounded(passed_multipliers(active, penalty) @ held)
    return start, force, target


def solve_unperturbed(
    problem: Scaled, active: ActiveSet, factor: Factors, force: Variables, target: Slots
) -> tuple[Variables, Slots, Variables]:
    """Solve the unperturbed KKT system. Ties make it singular, so take the shortest x.

    Returns x, y and the part of x along ties that was taken out. The derivative is that of the
    linear system: the implicit function theorem on the active set.
    """
    qp, free, used = problem.qp, active.bound_side == 0, active.row_side != 0
    held, curvature = held_rows(qp, active) * free, qp.curvature * free
    x, y = _solve(factor._replace(held=held), curvature, force * free, target * used)
    # A solve with the tie's own force keeps directions of no cost and shrinks all others to
    # about TIE, so two of them project on those directions.
    zero = jnp.zeros_like(target)
    along = factor.solve(problem.tie * x, zero)[0]
    along = factor.solve(stop_gradient(problem.tie) * along, zero)[0]
    return x - along, y, along


@jax.custom_jvp
def _solve(factor: Factors, curvature: Variables, force: Variables, target: Slots) -> PrimalDual:
    """The system is that of `curvature` and `factor.held`; the other factors only solve it."""
    return factor.refined(curvature, force, target)


@_solve.defjvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[PrimalDual, PrimalDual]:
    """Linear in the tangents, so JAX transposes it for reverse mode."""
    factor, curvature = primals[:2]
    d_factor, d_curvature, d_force, d_target = tangents
    x, y = _solve(*primals)
    force = d_force - d_curvature * x - y @ d_factor.held
    return (x, y), factor.refined(curvature, force, d_target - d_factor.held @ x)


def optimum(problem: Scaled, active: ActiveSet, factor: Factors) -> PrimalDual:
    """The unperturbed problem's solution on an active set, given the perturbed one's factors."""
    start, force, target = equations(problem.qp, active, problem.origin, problem.penalty)
    x, y, along = solve_unperturbed(problem, active, factor, force, target)
    # If more than rounding was taken out along a tie, its costs differ, though by less than TIE.
    # The active set was chosen with that move, so put it back: half of it, since each of the two
    # solves in `refined` added it once.
    offset = jnp.where(jnp.max(jnp.abs(along)) > 1e-6, along / 2, 0.0)
    return start + x + stop_gradient(offset), y + passed_multipliers(active, problem.penalty)
