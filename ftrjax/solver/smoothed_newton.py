"""Newton's method on the KKT conditions with smoothed complementarity, as a jaxopt solver.

Each finite bound has a slack and a multiplier whose product is held near a smoothing parameter.
Mehrotra's predictor and corrector drive that parameter down, until the active set shows.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ftrjax._jax.lapack import cholesky, cholesky_solve
from ftrjax._jax.masked import choose
from ftrjax.solver.farkas import refutes
from ftrjax.solver.types import QP, ActiveSet

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # jaxopt announces on import that it is unmaintained
    from jaxopt.base import IterativeSolver, OptStep

PROXIMAL = 1e-8  # damps each step in x and in the multipliers; moves no solution


class Iterate(NamedTuple):
    """Bounds are stacked [2, n + m]: lower then upper, the variables then the rows."""

    x: Array
    slack: Array
    multiplier: Array


class Progress(NamedTuple):
    iter_num: Array
    error: Array  # 0 once no further step is of use, which ends the loop


@dataclass(eq=False)
class SmoothedNewton(IterativeSolver):
    """Run with `SmoothedNewton().run(first_iterate(qp), qp)` on a scaled problem."""

    maxiter: int = 60
    tol: float = 1e-10
    verbose: bool = False
    implicit_diff: bool = False  # the derivative is taken on the exact active set instead
    jit: bool = True
    unroll: bool = False

    def init_state(self, init_params: Iterate, qp: QP) -> Progress:
        return Progress(jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, float))

    def run(self, init_params: Iterate, qp: QP) -> OptStep:
        """As jaxopt's, which would compile the first step a second time."""
        return lax.while_loop(
            lambda at: (at.state.error > self.tol) & (at.state.iter_num < self.maxiter),
            lambda at: self.update(at.params, at.state, qp),
            OptStep(init_params, self.init_state(init_params, qp)),
        )

    def update(self, params: Iterate, state: Progress, qp: QP) -> OptStep:
        x, slack, multiplier = params
        bounds, finite = _bounds(qp)
        n, count = x.size, jnp.maximum(jnp.sum(finite), 1)
        net = multiplier[1] - multiplier[0]
        dual_gap = qp.curvature * x + qp.cost + net[:n] + net[n:] @ qp.matrix
        primal_gap = jnp.where(finite, _room(qp, x) + bounds - slack, 0.0)
        smoothing = jnp.sum(slack * multiplier) / count
        damped = slack + PROXIMAL * multiplier
        solve = _newton_system(qp, jnp.sum(multiplier / damped, axis=0))

        def direction(product_gap: Array) -> tuple[Iterate, Array]:
            pull = (product_gap - multiplier * primal_gap) / damped
            dx = solve(-dual_gap, pull[1] - pull[0])
            widening = _room(qp, dx)
            dm = jnp.where(finite, pull - multiplier * widening / damped, 0.0)
            ds = jnp.where(finite, widening + primal_gap + PROXIMAL * dm, 0.0)
            shrink = jnp.where(finite, jnp.maximum(-ds / slack, -dm / multiplier), 0.0)
            return Iterate(dx, ds, dm), 1 / jnp.maximum(jnp.max(shrink) / 0.995, 1.0)

        trial, length = direction(-slack * multiplier)
        reached = (slack + length * trial.slack) * (multiplier + length * trial.multiplier)
        target = smoothing * (jnp.sum(reached) / count / smoothing) ** 3
        step, length = direction(target - slack * multiplier - trial.slack * trial.multiplier)
        new = Iterate(*(old + length * change for old, change in zip(params, step, strict=True)))

        gap = jnp.maximum(jnp.max(jnp.abs(primal_gap)), jnp.max(jnp.abs(dual_gap))) * (1 - length)
        error = jnp.maximum(jnp.sum(new.slack * new.multiplier) / count, 1e-3 * gap)
        # Multipliers blow up on an infeasible problem.
        usable = jnp.isfinite(error) & (jnp.max(new.multiplier) < 1e9)
        progress = Progress(state.iter_num + 1, jnp.where(usable, error, 0.0))
        return OptStep(choose(usable, new, params), progress)


def first_iterate(qp: QP) -> Iterate:
    """A start near the middle of the bounds. It need not be feasible."""
    bounds, finite = _bounds(qp)
    middle = jnp.where(jnp.isfinite(qp.upper - qp.lower), (qp.lower + qp.upper) / 2, 0.0)
    x = jnp.clip(middle, qp.lower, qp.upper)
    slack = jnp.where(finite, jnp.maximum(_room(qp, x) + bounds, 1.0), 1.0)
    return Iterate(x, slack, finite / slack)


class Guess(NamedTuple):
    """Where the smoothed steps point."""

    active: ActiveSet
    multiplier: Array  # [n + slots] sizes
    ray: Array  # [m] the rows' multipliers, which grow without end if the problem is infeasible
    refuted: Array  # whether they prove that it is
    steps: Array


def guess_active(qp: QP, slots: int) -> Guess:
    (x, slack, multiplier), progress = SmoothedNewton().run(first_iterate(qp), qp)
    n, net = x.size, multiplier[1] - multiplier[0]
    firmness = jnp.abs(net) / jnp.where(net > 0, slack[1], slack[0])
    side = (jnp.sign(net) * (firmness > 1)).astype(jnp.int8)
    rows = lax.top_k(firmness[n:], slots)[1]
    size = jnp.abs(jnp.concatenate([net[:n], net[n:][rows]]))
    active = ActiveSet(side[:n], rows, side[n:][rows])
    return Guess(active, size, net[n:], refutes(qp, net[n:]), progress.iter_num)


def _bounds(qp: QP) -> tuple[Array, Array]:
    """What to add to `_room` to get each slack, and which bounds are finite."""
    bounds = jnp.stack(
        [-jnp.concatenate([qp.lower, qp.row_lower]), jnp.concatenate([qp.upper, qp.row_upper])]
    )
    finite = jnp.isfinite(bounds)
    return jnp.where(finite, bounds, 0.0), finite


def _room(qp: QP, x: Array) -> Array:
    value = jnp.concatenate([x, qp.matrix @ x])
    return jnp.stack([value, -value])


def _newton_system(qp: QP, stiffness: Array) -> Callable[[Array, Array], Array]:
    """Factor `curvature + G.T @ stiffness @ G`, with G = [I; matrix], in its smaller dimension.

    The result takes a force [n] and a pull [n + m], and solves for `force - G.T @ pull`.
    """
    m, n = qp.matrix.shape
    diagonal = qp.curvature + stiffness[:n] + PROXIMAL
    root = jnp.sqrt(stiffness[n:])
    rows = root[:, None] * qp.matrix
    if n <= m:
        factor = _cholesky(rows.T @ rows + jnp.diag(diagonal))
        return lambda force, pull: cholesky_solve(factor, force - pull[:n] - pull[n:] @ qp.matrix)
    factor = _cholesky((rows / diagonal) @ rows.T + jnp.eye(m))

    def solve(force: Array, pull: Array) -> Array:
        free = (force - pull[:n]) / diagonal
        w = cholesky_solve(factor, rows @ free + pull[n:] / jnp.where(root > 0, root, 1.0))
        return free - (w @ rows) / diagonal

    return solve


def _cholesky(matrix: Array) -> Array:
    return cholesky(matrix * (1 + 1e-14 * jnp.eye(len(matrix))))  # lifted, for dependent rows
