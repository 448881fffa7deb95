"""Newton's method on the KKT conditions with smoothed complementarity, as a jaxopt solver.

This is an infeasible primal-dual interior-point method, with Mehrotra's predictor and corrector.
Write every finite bound as `G @ x + h >= 0`, with a slack s and a multiplier z. Each step is a
Newton step on

    curvature * x + cost - G.T @ z = 0      stationarity
    G @ x + h - s = 0                       feasibility
    s * z = mu                              complementarity, smoothed by mu > 0

The steps keep s and z positive, and drive mu toward 0 until the active set shows.

A soft row's bound has an excess e too, so that `G @ x + h + e >= 0`, and one more smoothed
condition: `e * (penalty - z) = mu`.

Arrays of shape [2, bounded] have a row for the lower bounds and one for the upper bounds.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.lapack import cholesky, cholesky_solve
from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.solver.farkas import proves_infeasible
from ftrjax.solver.types import EXCEEDED, QP, ActiveSet, Penalty

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # jaxopt announces on import that it is unmaintained
    from jaxopt.base import IterativeSolver, OptStep

LOWER = 0
UPPER = 1

PROXIMAL = 1e-8  # regularises each step in x and in the multipliers, and moves no solution
TO_BOUNDARY = 0.995  # the share of the way to a zero slack or multiplier that a step may go
RESIDUAL_WEIGHT = 1e-3  # residuals count for less than mu, since only the active set is wanted
DIVERGED = 1e9  # multipliers grow beyond this on an infeasible problem
DIAGONAL_BOOST = 1e-14  # lets a Cholesky factorisation through where rows are dependent

Scalar = Float[Array, ""]
ByBound = Float[Array, "2 bounded"]
NewtonSolve = Callable[[Float[Array, " n"], Float[Array, " bounded"]], Float[Array, " n"]]


class Iterate(NamedTuple):
    """A point, or a step."""

    x: Float[Array, " n"]
    slack: ByBound
    multiplier: ByBound
    excess: ByBound  # 0 for a hard bound

    @property
    def net_multiplier(self) -> Float[Array, " bounded"]:
        """One multiplier for both bounds: positive at the upper and negative at the lower."""
        return self.multiplier[UPPER] - self.multiplier[LOWER]


class NewtonState(NamedTuple):
    """The loop's state, under the names that jaxopt expects."""

    iter_num: Int[Array, ""]
    error: Scalar  # 0 once no further step is of use, which ends the loop


class ActiveSetGuess(NamedTuple):
    """The active set that the smoothed steps point to, for the exact steps to start from."""

    active: ActiveSet
    multiplier: Float[Array, " kkt"]  # magnitudes
    is_infeasible: Bool[Array, ""]  # whether the rows' multipliers are a Farkas certificate
    steps: Int[Array, ""]


class _Bounds(NamedTuple):
    """The bounds as `G @ x + h >= 0`. Where all are hard, the last two fields only broadcast."""

    h: ByBound  # 0 for an infinite bound
    is_finite: Bool[Array, "2 bounded"]
    is_soft: Bool[Array, "#sides #bounded"]
    penalty: Float[Array, "#sides #bounded"]  # 1 for a hard bound, so that it can be divided by


class _Linearised(NamedTuple):
    """The Newton system at a point, which the predictor and the corrector share."""

    point: Iterate
    dual_residual: Float[Array, " n"]
    primal_residual: ByBound
    headroom: ByBound  # penalty - z, or 1 for a hard bound
    compliance: ByBound  # how far a bound yields for each unit that its multiplier grows
    divisor: ByBound  # s + compliance * z, which is left when s and e are eliminated
    solve: NewtonSolve


@dataclass(eq=False)
class SmoothedNewton(IterativeSolver):
    """Run with `SmoothedNewton().run(first_iterate(qp), qp)` on a scaled problem."""

    maxiter: int = 60
    tol: float = 1e-10
    verbose: bool = False
    implicit_diff: bool = False  # the derivative is taken on the exact active set instead
    jit: bool = True
    unroll: bool = False

    def init_state(self, init_params: Iterate, qp: QP, penalty: Penalty = None) -> NewtonState:
        return NewtonState(iter_num=jnp.zeros((), jnp.int32), error=jnp.full((), jnp.inf, float))

    def run(self, init_params: Iterate, qp: QP, penalty: Penalty = None) -> OptStep:
        """Step until converged. jaxopt's own loop would compile the first step a second time."""

        def goes_on(at: OptStep) -> Bool[Array, ""]:
            return (at.state.error > self.tol) & (at.state.iter_num < self.maxiter)

        def step(at: OptStep) -> OptStep:
            return self.update(at.params, at.state, qp, penalty)

        start = OptStep(params=init_params, state=self.init_state(init_params, qp))
        return lax.while_loop(goes_on, step, start)

    def update(
        self, params: Iterate, state: NewtonState, qp: QP, penalty: Penalty = None
    ) -> OptStep:
        """One predictor-corrector step. Both directions share one factorisation."""
        bounds = _bounds(qp, penalty)
        system = _linearise(qp, bounds, params)
        pairs = jnp.maximum(jnp.sum(bounds.is_finite) + jnp.sum(bounds.is_soft), 1)

        def mean_product(point: Iterate, headroom: ByBound) -> Scalar:
            return jnp.sum(point.slack * point.multiplier + point.excess * headroom) / pairs

        def advance(step: Iterate, length: Scalar) -> tuple[Iterate, Scalar]:
            """The new point, and its mu."""
            point = jax.tree.map(lambda old, change: old + length * change, params, step)
            headroom = jnp.where(bounds.is_soft, bounds.penalty - point.multiplier, 0.0)
            return point, mean_product(point, headroom)

        # The predictor aims at mu = 0.
        mu = mean_product(params, system.headroom)
        no_step = jax.tree.map(jnp.zeros_like, params)
        predictor = _newton_step(qp, bounds, system, target=0.0, predictor=no_step)
        _, predicted_mu = advance(predictor, _step_length(bounds, system, predictor))

        # Mehrotra's rule: the further the predictor got, the lower the corrector aims.
        target = mu * (predicted_mu / mu) ** 3
        corrector = _newton_step(qp, bounds, system, target, predictor)
        length = _step_length(bounds, system, corrector)
        point, new_mu = advance(corrector, length)

        # The residuals are linear in the point, so a step leaves the share `1 - length` of them.
        primal_error = jnp.max(jnp.abs(system.primal_residual))
        dual_error = jnp.max(jnp.abs(system.dual_residual))
        residual = jnp.maximum(primal_error, dual_error)
        error = jnp.maximum(new_mu, RESIDUAL_WEIGHT * residual * (1 - length))

        is_usable = jnp.isfinite(error) & (jnp.max(point.multiplier) < DIVERGED)
        state = NewtonState(iter_num=state.iter_num + 1, error=jnp.where(is_usable, error, 0.0))
        return OptStep(params=choose(is_usable, point, params), state=state)


def first_iterate(qp: QP, penalty: Penalty = None) -> Iterate:
    """A start near the middle of the bounds, with products near 1. It need not be feasible."""
    bounds = _bounds(qp, penalty)
    middle = jnp.where(jnp.isfinite(qp.upper - qp.lower), (qp.lower + qp.upper) / 2, 0.0)
    x = jnp.clip(middle, qp.lower, qp.upper)
    slack = jnp.where(bounds.is_finite, jnp.maximum(_times_g(qp, x) + bounds.h, 1.0), 1.0)
    soft_multiplier = jnp.minimum(1 / slack, bounds.penalty / 2)
    return Iterate(
        x=x,
        slack=slack,
        multiplier=jnp.where(bounds.is_soft, soft_multiplier, bounds.is_finite / slack),
        excess=bounds.is_soft / (1 + bounds.penalty) * bounds.is_finite,
    )


def guess_active(qp: QP, slots: int, penalty: Penalty = None) -> ActiveSetGuess:
    """Run the method, and take each bound as active whose multiplier is larger than its slack."""
    n = qp.cost.size
    point, state = SmoothedNewton().run(first_iterate(qp, penalty), qp, penalty)
    multiplier = point.net_multiplier
    slack = jnp.where(multiplier > 0, point.slack[UPPER], point.slack[LOWER])
    activity = jnp.abs(multiplier) / slack

    # Likewise, a soft row is exceeded if its excess is larger than its multiplier's headroom.
    bounds = _bounds(qp, penalty)
    headroom = bounds.penalty - point.multiplier
    is_exceeded = jnp.any(bounds.is_soft & (point.excess > headroom), axis=0)
    side = jnp.sign(multiplier) * jnp.where(is_exceeded, EXCEEDED, activity > 1)
    side = side.astype(jnp.int8)

    _, rows = lax.top_k(activity[n:], slots)
    row_multiplier = multiplier[n:]
    return ActiveSetGuess(
        active=ActiveSet(bound_side=side[:n], rows=rows, row_side=side[n:][rows]),
        multiplier=jnp.abs(jnp.concatenate([multiplier[:n], row_multiplier[rows]])),
        is_infeasible=proves_infeasible(qp, row_multiplier, penalty),
        steps=state.iter_num,
    )


def _bounds(qp: QP, penalty: Penalty) -> _Bounds:
    lower = jnp.concatenate([qp.lower, qp.row_lower])
    upper = jnp.concatenate([qp.upper, qp.row_upper])
    h = jnp.stack([-lower, upper])
    is_finite = jnp.isfinite(h)
    if penalty is None:
        is_soft = jnp.zeros((1, 1), bool)
        by_bound = jnp.ones((1, 1))
    else:
        padded = jnp.pad(penalty, (qp.cost.size, 0), constant_values=jnp.inf)
        is_soft = is_finite & jnp.isfinite(padded)
        by_bound = jnp.where(is_soft, padded, 1.0)
    return _Bounds(
        h=jnp.where(is_finite, h, 0.0), is_finite=is_finite, is_soft=is_soft, penalty=by_bound
    )


def _times_g(qp: QP, x: Float[Array, " n"]) -> ByBound:
    """`G @ x`: the variables and rows for their lower bounds, and their negatives for the upper."""
    value = jnp.concatenate([x, qp.matrix @ x])
    return jnp.stack([value, -value])


def _linearise(qp: QP, bounds: _Bounds, point: Iterate) -> _Linearised:
    n = qp.cost.size
    net = point.net_multiplier
    dual_residual = qp.curvature * point.x + qp.cost + net[:n] + net[n:] @ qp.matrix
    primal_residual = _times_g(qp, point.x) + bounds.h + point.excess - point.slack
    headroom = jnp.where(bounds.is_soft, bounds.penalty - point.multiplier, 1.0)
    compliance = PROXIMAL + point.excess / headroom
    divisor = point.slack + compliance * point.multiplier
    return _Linearised(
        point=point,
        dual_residual=dual_residual,
        primal_residual=jnp.where(bounds.is_finite, primal_residual, 0.0),
        headroom=headroom,
        compliance=compliance,
        divisor=divisor,
        solve=_factorise(qp, weight=jnp.sum(point.multiplier / divisor, axis=0)),
    )


def _newton_step(
    qp: QP, bounds: _Bounds, system: _Linearised, target: Scalar | float, predictor: Iterate
) -> Iterate:
    """The step toward mu = `target`, which makes up for the `predictor`'s second-order terms."""
    point = system.point
    product_gap = target - point.slack * point.multiplier - predictor.slack * predictor.multiplier

    # The gaps are the step of e if z stayed as it is, and the step of z if x stayed as it is.
    wanted_excess = (target + predictor.excess * predictor.multiplier) / system.headroom
    excess_gap = jnp.where(bounds.is_soft, wanted_excess - point.excess, 0.0)
    slack_gap = system.primal_residual + excess_gap
    multiplier_gap = (product_gap - point.multiplier * slack_gap) / system.divisor

    dx = system.solve(-system.dual_residual, multiplier_gap[UPPER] - multiplier_gap[LOWER])

    # Back-substitute for the variables that were eliminated.
    d_value = _times_g(qp, dx)
    d_multiplier = multiplier_gap - point.multiplier * d_value / system.divisor
    d_multiplier = jnp.where(bounds.is_finite, d_multiplier, 0.0)
    d_slack = d_value + system.primal_residual + excess_gap + system.compliance * d_multiplier
    return Iterate(
        x=dx,
        slack=jnp.where(bounds.is_finite, d_slack, 0.0),
        multiplier=d_multiplier,
        excess=excess_gap + point.excess / system.headroom * d_multiplier,
    )


def _step_length(bounds: _Bounds, system: _Linearised, step: Iterate) -> Scalar:
    """The fraction-to-boundary rule: the longest step, up to 1, that keeps each pair positive."""
    point = system.point
    hard_loss = jnp.maximum(-step.slack / point.slack, -step.multiplier / point.multiplier)
    soft_loss = jnp.maximum(-step.excess / point.excess, step.multiplier / system.headroom)
    share_lost = jnp.maximum(
        jnp.where(bounds.is_finite, hard_loss, 0.0),
        jnp.where(bounds.is_soft, soft_loss, 0),
    )
    return 1 / jnp.maximum(jnp.max(share_lost) / TO_BOUNDARY, 1.0)


def _factorise(qp: QP, weight: Float[Array, " bounded"]) -> NewtonSolve:
    """Factorise the normal equations in their smaller dimension. With J = [I; matrix] they are

        (curvature + J.T @ diag(weight) @ J) @ dx = rhs - J.T @ gap

    The result takes `rhs` and `gap`, and returns dx.
    """
    m, n = qp.matrix.shape
    diagonal = qp.curvature + weight[:n] + PROXIMAL
    root_weight = jnp.sqrt(weight[n:])
    rows = root_weight[:, None] * qp.matrix

    def solve_directly(rhs: Float[Array, " n"], gap: Float[Array, " bounded"]) -> Array:
        return cholesky_solve(factor, rhs - gap[:n] - gap[n:] @ qp.matrix)

    def solve_by_woodbury(rhs: Float[Array, " n"], gap: Float[Array, " bounded"]) -> Array:
        row_gap = gap[n:] / jnp.where(root_weight > 0, root_weight, 1.0)
        without_rows = (rhs - gap[:n]) / diagonal
        row_step = cholesky_solve(factor, rows @ without_rows + row_gap)
        dx = without_rows - (row_step @ rows) / diagonal
        # A free variable has a diagonal near 0, which magnifies the rounding in the rows' step.
        # Their large weights would pass that on to their multipliers, so it is refined once.
        residual = rows @ dx + row_gap - row_step
        return dx - (cholesky_solve(factor, residual) @ rows) / diagonal

    if n <= m:
        factor = _boosted_cholesky(rows.T @ rows + jnp.diag(diagonal))
        return solve_directly
    factor = _boosted_cholesky((rows / diagonal) @ rows.T + jnp.eye(m))
    return solve_by_woodbury


def _boosted_cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return cholesky(matrix * (1 + DIAGONAL_BOOST * jnp.eye(len(matrix))))
