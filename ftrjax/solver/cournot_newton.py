"""A Cournot game's joint KKT system, by smoothed-complementarity Newton steps, as a jaxopt solver.

N players each choose K amounts x. A competitive fringe responds to their sum under J constraints,
whose multipliers set the prices:

    slack = room - use @ sum(x) + response @ multiplier        slack * multiplier = epsilon
    price = use.T @ multiplier
    impact = use.T @ inv(diag(slack / multiplier) + response) @ use          d price / d sum(x)
    curvature[i] @ x[i] - value[i] + price + impact @ x[i] = the multipliers of x[i]'s bounds

Mehrotra's predictor and corrector drive epsilon toward 0. The Jacobian includes how the impact
moves, which also finds equilibria at a kink, where a slack and its multiplier vanish together. The
players meet only through the constraints, so a step costs N factorisations of size K and two of J.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.lapack import inverse, inverse_root
from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.solver.smoothed_newton import IterativeSolver, OptStep

TO_BOUNDARY = 0.98  # the share of the way to a bound that a step may go
SHORT = 0.05  # a step of less than this length has stalled
RECOVERY = 4  # half steps with the impact held fixed, after a stall
_DEPENDENT = 1e-9  # keeps the impact finite where the fringe cannot respond

Scalar = Float[Array, ""]
Pairs = Float[Array, " pairs"]  # 2 N K + J: x's lower bounds, its upper bounds, the constraints


class CournotGame(NamedTuple):
    """Of about unit size, with a unit diagonal in `response`."""

    curvature: Float[Array, "N K K"]  # positive definite
    value: Float[Array, "N K"]
    upper: Float[Array, "N K"]  # 0 for what a player cannot have
    use: Float[Array, "J K"]
    response: Float[Array, "J J"]  # positive semidefinite
    room: Float[Array, " J"]
    market_power: Scalar  # 1 if players reckon with their impact, 0 if they take prices as given


class PrimalDual(NamedTuple):
    """Each inequality's slack and multiplier, both positive."""

    slack: Pairs
    multiplier: Pairs

    def amounts(self, game: CournotGame) -> Float[Array, "N K"]:
        return self.slack[: game.upper.size].reshape(game.upper.shape) * (game.upper > 0)

    def of_constraints(self, game: CournotGame) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
        return self.slack[2 * game.upper.size :], self.multiplier[2 * game.upper.size :]


class CournotState(NamedTuple):
    iter_num: Int[Array, ""]
    error: Scalar  # of `best`, as a multiple of the root of the final epsilon
    best: PrimalDual
    since_best: Int[Array, ""]  # steps
    recovering: Int[Array, ""]  # steps left with the impact held fixed


@dataclass(eq=False)
class CournotNewton(IterativeSolver):
    """Run with `CournotNewton().run(cold_start(game), game)`.

    It ends with every product at `epsilon`, so the result is a smooth function of the game. At a
    kink it is off by about the root of that. The game is not monotone, so Newton steps can stall
    where the path of solutions folds. Damped steps with the impact held fixed then cross the fold.
    """

    epsilon: Any = 1e-12
    caution: Any = 0  # each level lowers epsilon more slowly
    maxiter: Any = 100
    tol: float = 0.01
    verbose: bool = False
    implicit_diff: bool = False  # jaxopt's has no forward mode: see `at_equilibrium`
    jit: bool = True
    unroll: bool = False

    def init_state(self, init_params: PrimalDual, game: CournotGame) -> CournotState:
        zero = jnp.zeros((), jnp.int32)
        return CournotState(zero, jnp.full((), jnp.inf, float), init_params, zero, zero)

    def has_converged(self, state: CournotState) -> Bool[Array, ""]:
        """Nearly dependent constraints can hold the error a little above the tolerance."""
        return (state.error <= self.tol) | (
            (state.error <= 100 * self.tol) & (state.since_best > 3)
        )

    def run(self, init_params: PrimalDual, game: CournotGame) -> OptStep:
        """As jaxopt's, which would compile the first step a second time."""
        _, state = lax.while_loop(
            lambda at: ~self.has_converged(at.state) & (at.state.iter_num < self.maxiter),
            lambda at: self.update(at.params, at.state, game),
            OptStep(init_params, self.init_state(init_params, game)),
        )
        return OptStep(state.best, state)

    def update(self, params: PrimalDual, state: CournotState, game: CournotGame) -> OptStep:
        live, product = _is_live(game), params.slack * params.multiplier
        impact, is_recovering = _impact(game, params), state.recovering > 0
        residuals = _residuals(game, params, impact[0])
        newton = _newton_system(game, params, *impact, is_recovering)
        size = 1 + jnp.max(params.of_constraints(game)[1]) / 100
        residual = jnp.max(jnp.abs(jnp.append(*residuals))) / size
        off_centre = jnp.max(jnp.abs(product / self.epsilon - 1) * live)
        error = jnp.maximum(residual / jnp.sqrt(self.epsilon), 0.1 * off_centre)

        def step_toward(change: Pairs, share: Any) -> tuple[PrimalDual, Scalar]:
            """The step that changes each product so, and how much of it keeps all positive."""
            step = newton(residuals, change)
            shrink = jnp.maximum(-step.slack / params.slack, -step.multiplier / params.multiplier)
            return step, 1 / jnp.maximum(jnp.max(jnp.where(live, shrink, 0.0)) / share, 1.0)

        mean = jnp.sum(product) / jnp.sum(live)
        trial, length = step_toward(-product, 1.0)
        reached = jnp.sum(jnp.multiply(*_moved(params, trial, length))) / jnp.sum(product)
        target = mean * jnp.where(is_recovering, 1.0, jnp.clip(reached**3, 0.2 * self.caution, 1))
        second_order = (
            length * trial.slack * trial.multiplier * ~(is_recovering | (mean < 3 * self.epsilon))
        )
        step, length = step_toward(
            jnp.maximum(target, self.epsilon) - product - second_order, TO_BOUNDARY
        )

        is_best, has_stalled = (
            error < state.error,
            (length < SHORT) & ~is_recovering & (game.market_power > 0),
        )
        state = CournotState(
            iter_num=state.iter_num + 1,
            error=jnp.where(is_best, error, state.error),
            best=choose(is_best, params, state.best),
            since_best=jnp.where(is_best, 0, state.since_best + 1),
            recovering=jnp.where(has_stalled, RECOVERY, state.recovering - is_recovering),
        )
        return OptStep(
            _moved(params, step, jnp.where(is_recovering, jnp.minimum(length, 0.5), length)), state
        )


def cold_start(game: CournotGame) -> PrimalDual:
    """A point with equal products, as large as the worst violation squared."""
    size, upper = 1 + jnp.max(-game.room, initial=0.0), _widths(game)
    x = jnp.minimum(upper / 2, 1.0)
    slack = jnp.concatenate([x, upper - x, jnp.maximum(game.room, size)])
    return PrimalDual(slack, size**2 / slack * _is_live(game))


def warm_start(
    game: CournotGame, x: Float[Array, "N K"], multiplier: Float[Array, " J"], epsilon: Scalar
) -> PrimalDual:
    """The point near these amounts and multipliers at which every product is `epsilon`."""

    def smoothed(t: Float[Array, " n"]) -> Float[Array, " n"]:
        """phi(t) = (t + sqrt(t^2 + 4 epsilon)) / 2, so that phi(t) * phi(-t) = epsilon."""
        larger = (jnp.abs(t) + jnp.sqrt(t**2 + 4 * epsilon)) / 2
        return jnp.where(t > 0, larger, epsilon / larger)

    upper, slack = _widths(game), game.room - game.use @ x.sum(axis=0) + game.response @ multiplier
    force = (game.value - _own(game, x) - multiplier @ game.use).ravel()
    low, high = (
        smoothed(x.ravel() + jnp.minimum(force, 0)),
        smoothed(upper - x.ravel() - jnp.maximum(force, 0)),
    )
    inside = (x.ravel() > 1e-5) & (x.ravel() < upper - 1e-5)
    low, high = jnp.where(inside, x.ravel(), low), jnp.where(inside, upper - x.ravel(), high)
    fit = upper / (low + high)
    slack = jnp.concatenate([low * fit, high * fit, smoothed(slack - multiplier)])
    return PrimalDual(slack, epsilon / slack * _is_live(game))


@jax.custom_jvp
def at_equilibrium(game: CournotGame, point: PrimalDual) -> PrimalDual:
    """The `point`, which solves the game, with the derivative of the implicit function theorem."""
    return point


@at_equilibrium.defjvp
def _at_equilibrium_jvp(primals: Any, tangents: Any) -> tuple[PrimalDual, PrimalDual]:
    """Linear in the tangents, so JAX transposes it for reverse mode."""
    game, point = primals[0], at_equilibrium(*primals)
    moved = jax.jvp(lambda g: _residuals(g, point, _impact(g, point)[0]), (game,), tangents[:1])[1]
    # A wider range adds to the upper bound's slack before x moves.
    widened = jnp.pad(tangents[0].upper.ravel(), (game.upper.size, game.room.size))
    step = _newton_system(game, point, *_impact(game, point), False)(
        moved, -point.multiplier * widened
    )
    return point, step._replace(slack=step.slack + widened)


def _own(game: CournotGame, x: Float[Array, "N K"]) -> Float[Array, "N K"]:
    return jnp.sum(game.curvature * x[:, None], axis=2)


def _widths(game: CournotGame) -> Float[Array, " NK"]:
    return jnp.where(game.upper > 0, game.upper, 2.0).ravel()


def _is_live(game: CournotGame) -> Bool[Array, " pairs"]:
    free = game.upper.ravel() > 0
    return jnp.concatenate([free, free, jnp.ones(game.room.size, bool)])


def _moved(point: PrimalDual, step: PrimalDual, length: Scalar) -> PrimalDual:
    return PrimalDual(*(old + length * change for old, change in zip(point, step, strict=True)))


def _impact(
    game: CournotGame, point: PrimalDual
) -> tuple[Float[Array, "K K"], Float[Array, "J K"]]:
    """The impact, and V such that its change is `V.T @ diag(change of firmness) @ V`.

    A constraint's firmness, multiplier / (multiplier + slack), is 1 if it binds and 0 if not.
    Scaling by its root leaves a matrix of unit diagonal to factorise.
    """
    slack, multiplier = point.of_constraints(game)
    root = jnp.sqrt(multiplier / (multiplier + slack))[:, None]
    diagonal = (slack + _DEPENDENT * multiplier) / (multiplier + slack)
    factor = inverse_root(jnp.diag(diagonal) + root * game.response * root.T)
    half = factor @ (root * game.use) * game.market_power
    return half.T @ half, factor.T @ half / root


def _residuals(
    game: CournotGame, point: PrimalDual, impact: Float[Array, "K K"]
) -> tuple[Float[Array, "N K"], Float[Array, " J"]]:
    """The errors in the players' conditions and in the fringe's."""
    x, (slack, multiplier) = point.amounts(game), point.of_constraints(game)
    low, high = point.multiplier[: 2 * x.size].reshape(2, *x.shape)
    players = _own(game, x) - game.value + multiplier @ game.use + x @ impact - low + high
    fringe = game.room - game.use @ x.sum(axis=0) + game.response @ multiplier - slack
    return players * (game.upper > 0), fringe


def _newton_system(
    game: CournotGame,
    point: PrimalDual,
    impact: Float[Array, "K K"],
    v: Float[Array, "J K"],
    is_fixed: Any,
) -> Callable[[Any, Pairs], PrimalDual]:
    """Factor the Jacobian: eliminate each player's amounts, and leave the J multipliers.

    The result takes the residuals, and the change wanted in each slack times its multiplier.
    """
    x, (slack, multiplier), free = point.amounts(game), point.of_constraints(game), game.upper > 0
    n, total, both = x.size, slack + multiplier, free[:, :, None] & free[:, None]
    stiffness = (point.multiplier / point.slack)[: 2 * n]
    barrier = jnp.eye(x.shape[1]) * (stiffness[:n] + stiffness[n:]).reshape(x.shape)[:, None]
    # A force f moves player i by root[i].T @ root[i] @ f. Products are kept to two dimensions,
    # since XLA's batched ones are slow on small matrices.
    own = jnp.where(both, game.curvature + impact + barrier, jnp.eye(x.shape[1]))
    root = jax.vmap(inverse_root)(own) * both
    stacked = root.reshape(n, -1)
    # d firmness = (2 * slack * d multiplier - change) / total**2
    lever = jnp.where(is_fixed, 0.0, x @ v.T / total**2)
    pushed = stacked @ game.use.T
    half = pushed + (stacked @ v.T) * jnp.repeat(2 * slack * lever, x.shape[1], axis=0)  # [N K, J]
    matrix = jnp.diag(slack / multiplier) + game.response + game.use @ (stacked.T @ half)
    reduced = inverse(matrix)

    def solve(residuals: Any, change: Pairs) -> PrimalDual:
        pull = (change / point.slack * _is_live(game))[: 2 * n]
        gain = change[2 * n :] / multiplier
        force = (
            (pull[:n] - pull[n:]).reshape(x.shape) - residuals[0] + (lever * change[2 * n :]) @ v
        )
        unhindered = jnp.sum(root * force[:, None], axis=2).ravel()
        shortfall = gain - residuals[1] + unhindered @ pushed
        d_multiplier = reduced @ shortfall
        d_multiplier += reduced @ (shortfall - matrix @ d_multiplier)  # an inverse loses digits
        dx = jnp.sum(root * (unhindered - half @ d_multiplier).reshape(*x.shape, 1), axis=1).ravel()
        room = jnp.concatenate([dx, -dx])
        return PrimalDual(
            jnp.concatenate([room, gain - slack / multiplier * d_multiplier]),
            jnp.concatenate([pull - stiffness * room, d_multiplier]),
        )

    return solve
