"""A convex QP with a dense Hessian whose rows come in blocks, by the smoothed Newton method.

    minimise    x @ hessian @ x / 2 + cost @ x
    subject to  rows[k] @ x[k] <= bounds[k]   for each block k
                sum(shared_row * x) <= shared_bound

Write all the rows as `G @ x + slack = h`. As in `smoothed_newton`, each slack times its multiplier
is held at a common value that Mehrotra's predictor and corrector drive toward 0. `G.T @ D @ G` is
block diagonal but for the shared row, so a step costs one Cholesky factorisation of x's size.

The problem must be scaled to about unit size. Shapes: K blocks of V variables and R rows each, and
K R + 1 pairs of a slack and a multiplier, of which the shared row's is the last.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.lapack import cholesky, cholesky_solve, inverse_cholesky
from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.solver.smoothed_newton import IterativeSolver, OptStep

TO_BOUNDARY = 0.99  # the share of the way to a zero slack or multiplier that a step may go
PROXIMAL = 1e-11  # regularises each step where the Hessian is singular, and moves no solution
DIAGONAL_BOOST = 1e-15  # lets a factorisation through once rounding has cancelled its pivots
ACCEPTABLE = 1e-7  # the error at which a run that stops short of its tolerance still counts

Scalar = Float[Array, ""]
Variables = Float[Array, "K V"]
Pairs = Float[Array, " pairs"]


class BlockQP(NamedTuple):
    hessian: Float[Array, "K V K V"]
    cost: Variables
    rows: Float[Array, "K R V"]
    bounds: Float[Array, "K R"]
    shared_row: Variables
    shared_bound: Scalar


class Point(NamedTuple):
    """A primal and dual point, or a step."""

    x: Variables
    slack: Pairs
    multiplier: Pairs


class BlockSolution(NamedTuple):
    is_solved: Bool[Array, ""]
    x: Variables
    shared_multiplier: Scalar  # the fall in cost for each unit that the shared bound rises
    iterations: Int[Array, ""]


class _Residuals(NamedTuple):
    stationarity: Variables
    feasibility: Pairs


class _State(NamedTuple):
    """jaxopt expects the first two names."""

    iter_num: Int[Array, ""]
    error: Scalar  # of `best`
    best: Point
    is_lost: Bool[Array, ""]  # whether rounding has made the last step useless


def solve_block_qp(qp: BlockQP) -> BlockSolution:
    """It works under `jit` and `vmap`, and has implicit derivatives in both modes."""
    constant = lax.stop_gradient(qp)
    start = _first_point(constant)
    point, state = BlockNewton().run(start, constant)
    is_solved = state.error <= ACCEPTABLE
    point = _at_optimum(qp, choose(is_solved, point, start))
    return BlockSolution(
        is_solved=is_solved,
        x=point.x,
        shared_multiplier=point.multiplier[-1],
        iterations=state.iter_num,
    )


@dataclass(eq=False)
class BlockNewton(IterativeSolver):
    maxiter: int = 80
    tol: float = 1e-11
    verbose: bool = False
    implicit_diff: bool = False  # jaxopt's has no forward mode: see `_at_optimum`
    jit: bool = True
    unroll: bool = False

    def init_state(self, init_params: Point, qp: BlockQP) -> _State:
        return _State(
            iter_num=jnp.zeros((), jnp.int32),
            error=_error(qp, init_params),
            best=init_params,
            is_lost=jnp.zeros((), bool),
        )

    def run(self, init_params: Point, qp: BlockQP) -> OptStep:
        """Step to the best point. jaxopt's own loop would compile the first step a second time."""

        def goes_on(at: OptStep) -> Bool[Array, ""]:
            state = at.state
            return (state.error > self.tol) & (state.iter_num < self.maxiter) & ~state.is_lost

        start = OptStep(params=init_params, state=self.init_state(init_params, qp))
        state = lax.while_loop(
            goes_on, lambda at: self.update(at.params, at.state, qp), start
        ).state
        return OptStep(params=state.best, state=state)

    def update(self, params: Point, state: _State, qp: BlockQP) -> OptStep:
        """One predictor-corrector step. Both directions share one factorisation."""
        factor = cholesky(_newton_matrix(qp, params))
        residuals = _residuals(qp, params)
        product = params.slack * params.multiplier

        def step_for(product_change: Pairs) -> Point:
            return _newton_step(
                qp, params, residuals, product_change, lambda rhs: cholesky_solve(factor, rhs)
            )

        predictor = step_for(-product)
        predicted = _moved(params, predictor, to_boundary=1.0)
        share_left = (predicted.slack @ predicted.multiplier) / product.sum()
        target = jnp.maximum(share_left**3 * product.mean(), self.tol / 10)
        corrector = step_for(target - product - predictor.slack * predictor.multiplier)
        point = _moved(params, corrector, TO_BOUNDARY)

        error = _error(qp, point)
        is_best = error < state.error
        state = _State(
            iter_num=state.iter_num + 1,
            error=jnp.where(is_best, error, state.error),
            best=choose(is_best, point, state.best),
            is_lost=jnp.isnan(error) | (~is_best & (state.error <= ACCEPTABLE / 100)),
        )
        return OptStep(params=point, state=state)


def _first_point(qp: BlockQP) -> Point:
    slack = jnp.maximum(_bounds(qp), 1.0)
    return Point(x=jnp.zeros_like(qp.cost), slack=slack, multiplier=1 / slack)


def _bounds(qp: BlockQP) -> Pairs:
    return jnp.append(qp.bounds.ravel(), qp.shared_bound)


def _times_rows(qp: BlockQP, x: Variables) -> Pairs:
    """`G @ x`"""
    return jnp.append(jnp.sum(qp.rows * x[:, None], axis=2).ravel(), jnp.sum(qp.shared_row * x))


def _rows_times(qp: BlockQP, weight: Pairs) -> Variables:
    """`G.T @ weight`"""
    by_block = weight[:-1].reshape(qp.bounds.shape)
    return jnp.sum(qp.rows * by_block[:, :, None], axis=1) + weight[-1] * qp.shared_row


def _residuals(qp: BlockQP, point: Point) -> _Residuals:
    gradient = jnp.tensordot(qp.hessian, point.x, 2) + qp.cost
    return _Residuals(
        stationarity=gradient + _rows_times(qp, point.multiplier),
        feasibility=_times_rows(qp, point.x) + point.slack - _bounds(qp),
    )


def _error(qp: BlockQP, point: Point) -> Scalar:
    residuals = _residuals(qp, point)
    infeasibility = jnp.abs(residuals.feasibility) / (1 + jnp.abs(_bounds(qp)))
    worst = jnp.maximum(jnp.max(jnp.abs(residuals.stationarity)), jnp.max(infeasibility))
    return jnp.maximum(worst / 100, jnp.mean(point.slack * point.multiplier))


def _newton_matrix(qp: BlockQP, point: Point) -> Float[Array, "KV KV"]:
    """`hessian + G.T @ diag(multiplier / slack) @ G`, in which both have been eliminated."""
    blocks, width = qp.cost.shape
    weight = point.multiplier / point.slack
    by_block = weight[:-1].reshape(qp.bounds.shape)
    diagonal_blocks = jnp.einsum("krv,kr,krw->kvw", qp.rows, by_block, qp.rows)
    diagonal_blocks += jnp.eye(width) * (PROXIMAL + DIAGONAL_BOOST * diagonal_blocks)

    block = jnp.arange(blocks)
    matrix = jnp.asarray(qp.hessian).at[block, :, block, :].add(diagonal_blocks)
    shared = jnp.ravel(qp.shared_row)
    return matrix.reshape(shared.size, shared.size) + weight[-1] * jnp.outer(shared, shared)


def _newton_step(
    qp: BlockQP,
    point: Point,
    residuals: _Residuals,
    product_change: Pairs,
    solve: Callable[[Float[Array, " KV"]], Float[Array, " KV"]],
) -> Point:
    """The step that cancels the residuals, and changes each slack times its multiplier so much."""
    pull = (product_change + point.multiplier * residuals.feasibility) / point.slack
    rhs = -residuals.stationarity - _rows_times(qp, pull)
    dx = solve(rhs.ravel()).reshape(rhs.shape)
    d_slack = -residuals.feasibility - _times_rows(qp, dx)
    d_multiplier = (product_change - point.multiplier * d_slack) / point.slack
    return Point(x=dx, slack=d_slack, multiplier=d_multiplier)


def _moved(point: Point, step: Point, to_boundary: float) -> Point:
    """Along the step as far as the fraction-to-boundary rule allows."""
    share_lost = jnp.maximum(-step.slack / point.slack, -step.multiplier / point.multiplier)
    length = 1 / jnp.maximum(jnp.max(share_lost) / to_boundary, 1.0)
    return jax.tree.map(lambda at, change: at + length * change, point, step)


@jax.custom_jvp
def _at_optimum(qp: BlockQP, point: Point) -> Point:
    """The `point`, which solves the QP, with the derivative of the implicit function theorem."""
    return point


@_at_optimum.defjvp
def _at_optimum_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    """The tangent is the Newton step that undoes the change in the residuals."""
    qp, point = primals
    d_qp, _ = tangents
    point = _at_optimum(qp, point)
    _, d_residuals = jax.jvp(lambda moved: _residuals(moved, point), (qp,), (d_qp,))
    root = inverse_cholesky(lax.stop_gradient(_newton_matrix(qp, point)))
    unchanged = jnp.zeros_like(point.slack)
    return point, _newton_step(qp, point, d_residuals, unchanged, lambda rhs: root @ rhs @ root)
