"""Newton's method on the KKT conditions with smoothed complementarity, as a jaxopt solver.

Write every finite bound as `G @ x + h >= 0`, with a slack s and a multiplier z. Each step is a
Newton step on

    curvature * x + cost - G.T @ z = 0      stationarity
    G @ x + h - s = 0                       feasibility
    s * z = mu                              complementarity, smoothed by mu > 0

Mehrotra's predictor and corrector drive mu towards 0, until the active set shows.

A soft row's bound has an excess e too, so that `G @ x + h + e >= 0`, and one more smoothed
condition: `e * (penalty - z) = mu`.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.lapack import cholesky, cholesky_solve
from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.solver.farkas import refutes
from ftrjax.solver.types import PASSED, QP, ActiveSet, Penalty

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # jaxopt announces on import that it is unmaintained
    from jaxopt.base import IterativeSolver, OptStep

PROXIMAL = 1e-8  # damps each step in x and in the multipliers; moves no solution


class Iterate(NamedTuple):
    """A point, or a step. Bounds are stacked lower then upper, the variables then the rows."""

    x: Float[Array, " n"]
    slack: Float[Array, "2 bounded"]
    multiplier: Float[Array, "2 bounded"]
    excess: Float[Array, "2 bounded"]  # 0 for a hard bound


class NewtonState(NamedTuple):
    """The loop's state, under the names that jaxopt expects."""

    iter_num: Int[Array, ""]
    error: Float[Array, ""]  # 0 once no further step is of use, which ends the loop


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
        return NewtonState(jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, float))

    def run(self, init_params: Iterate, qp: QP, penalty: Penalty = None) -> OptStep:
        """Step until converged. jaxopt's own loop would compile the first step a second time."""
        return lax.while_loop(
            lambda at: (at.state.error > self.tol) & (at.state.iter_num < self.maxiter),
            lambda at: self.update(at.params, at.state, qp, penalty),
            OptStep(init_params, self.init_state(init_params, qp)),
        )

    def update(
        self, params: Iterate, state: NewtonState, qp: QP, penalty: Penalty = None
    ) -> OptStep:
        """One predictor-corrector step. Both directions share one factorisation."""
        x, slack, multiplier, excess = params
        bounds, finite = _bounds(qp)
        is_soft, ceiling = _ceilings(qp, penalty)
        n, count = x.size, jnp.maximum(jnp.sum(finite) + jnp.sum(is_soft), 1)
        net = multiplier[1] - multiplier[0]
        dual_residual = qp.curvature * x + qp.cost + net[:n] + net[n:] @ qp.matrix
        primal_residual = jnp.where(finite, _signed_values(qp, x) + bounds + excess - slack, 0.0)
        room = jnp.where(is_soft, ceiling - multiplier, 1.0)
        mu = jnp.sum(slack * multiplier + excess * room) / count
        give = PROXIMAL + excess / room
        damped = slack + give * multiplier
        solve = _newton_system(qp, jnp.sum(multiplier / damped, axis=0))

        def direction(
            target: Float[Array, ""] | float, trial: Iterate
        ) -> tuple[Iterate, Float[Array, ""]]:
            """The Newton direction, and the longest step along it that keeps each pair positive."""
            product_residual = target - slack * multiplier - trial.slack * trial.multiplier
            own = jnp.where(
                is_soft, (target + trial.excess * trial.multiplier) / room - excess, 0.0
            )
            pull = (product_residual - multiplier * (primal_residual + own)) / damped
            dx = solve(-dual_residual, pull[1] - pull[0])
            d_values = _signed_values(qp, dx)
            dm = jnp.where(finite, pull - multiplier * d_values / damped, 0.0)
            ds = jnp.where(finite, d_values + primal_residual + own + give * dm, 0.0)
            de = own + excess / room * dm
            shrink = jnp.where(finite, jnp.maximum(-ds / slack, -dm / multiplier), 0.0)
            shrink = jnp.maximum(
                shrink, jnp.where(is_soft, jnp.maximum(-de / excess, dm / room), 0)
            )
            return Iterate(dx, ds, dm, de), 1 / jnp.maximum(jnp.max(shrink) / 0.995, 1.0)

        def stepped(step: Iterate, length: Float[Array, ""]) -> tuple[Iterate, Float[Array, ""]]:
            """The new point, and its mu."""
            new = Iterate(
                *(old + length * change for old, change in zip(params, step, strict=True))
            )
            room = jnp.where(is_soft, ceiling - new.multiplier, 0.0)
            return new, jnp.sum(new.slack * new.multiplier + new.excess * room) / count

        # The predictor aims at mu = 0. The corrector aims at mu * (mu reached / mu)**3, and
        # makes up for the predictor's second-order terms, such as ds * dz.
        trial, length = direction(0.0, Iterate(*map(jnp.zeros_like, params)))
        step, length = direction(mu * (stepped(trial, length)[1] / mu) ** 3, trial)
        new, reached = stepped(step, length)

        residual = jnp.maximum(jnp.max(jnp.abs(primal_residual)), jnp.max(jnp.abs(dual_residual)))
        error = jnp.maximum(reached, 1e-3 * residual * (1 - length))
        # Multipliers blow up on an infeasible problem.
        usable = jnp.isfinite(error) & (jnp.max(new.multiplier) < 1e9)
        state = NewtonState(state.iter_num + 1, jnp.where(usable, error, 0.0))
        return OptStep(choose(usable, new, params), state)


def first_iterate(qp: QP, penalty: Penalty = None) -> Iterate:
    """A start near the middle of the bounds. It need not be feasible."""
    bounds, finite = _bounds(qp)
    middle = jnp.where(jnp.isfinite(qp.upper - qp.lower), (qp.lower + qp.upper) / 2, 0.0)
    x = jnp.clip(middle, qp.lower, qp.upper)
    slack = jnp.where(finite, jnp.maximum(_signed_values(qp, x) + bounds, 1.0), 1.0)
    is_soft, ceiling = _ceilings(qp, penalty)
    multiplier = jnp.where(is_soft, jnp.minimum(1 / slack, ceiling / 2), finite / slack)
    return Iterate(x, slack, multiplier, is_soft / (1 + ceiling) * finite)


class ActiveSetGuess(NamedTuple):
    """The active set that the smoothed steps point to, for the exact steps to start from."""

    active: ActiveSet
    multiplier: Float[Array, " kkt"]  # magnitudes
    # the rows' multipliers, which grow without end if the problem is infeasible
    ray: Float[Array, " m"]
    refuted: Bool[Array, ""]  # whether they prove that it is
    steps: Int[Array, ""]


def guess_active(qp: QP, slots: int, penalty: Penalty = None) -> ActiveSetGuess:
    """Run the method, and hold each bound whose multiplier is larger than its slack."""
    first = first_iterate(qp, penalty)
    (x, slack, multiplier, excess), state = SmoothedNewton().run(first, qp, penalty)
    n, net = x.size, multiplier[1] - multiplier[0]
    activity = jnp.abs(net) / jnp.where(net > 0, slack[1], slack[0])
    is_soft, ceiling = _ceilings(qp, penalty)
    is_passed = jnp.any(is_soft & (excess > ceiling - multiplier), axis=0)
    side = (jnp.sign(net) * jnp.where(is_passed, PASSED, activity > 1)).astype(jnp.int8)
    rows = lax.top_k(activity[n:], slots)[1]
    size = jnp.abs(jnp.concatenate([net[:n], net[n:][rows]]))
    active = ActiveSet(side[:n], rows, side[n:][rows])
    return ActiveSetGuess(active, size, net[n:], refutes(qp, net[n:], penalty), state.iter_num)


def _bounds(qp: QP) -> tuple[Float[Array, "2 bounded"], Bool[Array, "2 bounded"]]:
    """h in `G @ x + h >= 0`, and which bounds are finite."""
    bounds = jnp.stack(
        [-jnp.concatenate([qp.lower, qp.row_lower]), jnp.concatenate([qp.upper, qp.row_upper])]
    )
    finite = jnp.isfinite(bounds)
    return jnp.where(finite, bounds, 0.0), finite


def _ceilings(
    qp: QP, penalty: Penalty
) -> tuple[Bool[Array, "#sides #bounded"], Float[Array, "#sides #bounded"]]:
    """Which bounds are soft, and their penalties."""
    if penalty is None:
        return jnp.zeros((1, 1), bool), jnp.ones((1, 1))
    ceiling = jnp.pad(penalty, (qp.cost.size, 0), constant_values=jnp.inf)
    is_soft = _bounds(qp)[1] & jnp.isfinite(ceiling)
    return is_soft, jnp.where(is_soft, ceiling, 1.0)


def _signed_values(qp: QP, x: Float[Array, " n"]) -> Float[Array, "2 bounded"]:
    """`G @ x`: the variables and rows for their lower bounds, and negated for the upper."""
    value = jnp.concatenate([x, qp.matrix @ x])
    return jnp.stack([value, -value])


def _newton_system(qp: QP, weight: Float[Array, " bounded"]) -> Callable[..., Float[Array, " n"]]:
    """Factor `curvature + J.T @ weight @ J`, with J = [I; matrix], in its smaller dimension.

    The result takes `force` [n] and `pull` [n + m], and solves for `force - J.T @ pull`. With
    more variables than rows it does so by the Woodbury identity.
    """
    m, n = qp.matrix.shape
    diagonal = qp.curvature + weight[:n] + PROXIMAL
    root = jnp.sqrt(weight[n:])
    rows = root[:, None] * qp.matrix
    if n <= m:
        factor = _cholesky(rows.T @ rows + jnp.diag(diagonal))
        return lambda force, pull: cholesky_solve(factor, force - pull[:n] - pull[n:] @ qp.matrix)
    factor = _cholesky((rows / diagonal) @ rows.T + jnp.eye(m))

    def solve(force: Float[Array, " n"], pull: Float[Array, " bounded"]) -> Float[Array, " n"]:
        free = (force - pull[:n]) / diagonal
        w = cholesky_solve(factor, rows @ free + pull[n:] / jnp.where(root > 0, root, 1.0))
        dx = free - (w @ rows) / diagonal
        # A variable between its bounds has a diagonal near 0, which magnifies the rounding in w.
        # The rows' large weights would pass that on to their multipliers, so correct it once.
        missed = rows @ dx + pull[n:] / jnp.where(root > 0, root, 1.0) - w
        return dx - (cholesky_solve(factor, missed) @ rows) / diagonal

    return solve


def _cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return cholesky(matrix * (1 + 1e-14 * jnp.eye(len(matrix))))  # rows may be dependent
