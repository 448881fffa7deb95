"""Solve a Cournot game by Newton steps with smoothed complementarity, as a jaxopt solver.

`cournot_kkt` has the game's conditions, in which each slack times its multiplier equals epsilon.
This is a primal-dual path-following method: Mehrotra's predictor and corrector lower the products
to a small final epsilon. The result is a smooth function of the game, and `at_equilibrium` gives it
the derivative of the implicit function theorem. `cournot_bayesian` takes the same steps.

Shapes: N players, K amounts each, J constraints.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import choose
from ftrjax._jax.packed_loop import packed_while_loop
from ftrjax.arrays import Array
from ftrjax.solver.cournot_kkt import Game, PrimalDual, Residuals, Scalar, live_pairs
from ftrjax.solver.smoothed_newton import IterativeSolver, OptStep

TO_BOUNDARY = 0.98  # the share of the way to a zero slack or multiplier that a step may go
CAUTION_STEP = 0.2  # at each level of caution, a step keeps at least this much more of the products
NEAR_THE_END = 3  # within this factor of the final epsilon, plain Newton steps converge best

# A step shorter than STALLED starts a recovery: so many damped steps, with the impact held fixed.
STALLED = 0.05
RECOVERY_STEPS = 4
RECOVERY_LENGTH = 0.5

# Nearly dependent constraints can hold the error a little above the tolerance. It is accepted up to
# this multiple, once more than so many steps have failed to lower it.
ACCEPTABLE = 100
PATIENCE = 3

LARGE_MULTIPLIER = 100  # beyond this, residuals are measured against the largest multiplier
CENTRING_WEIGHT = 0.1  # in the error, of each product's relative distance from epsilon
IDLE_WIDTH = 2.0  # for what a player cannot have, so that both of its slacks start at 1


class CournotState(NamedTuple):
    """The loop's state. jaxopt expects the first two names."""

    iter_num: Int[Array, ""]
    error: Scalar  # of `best`, as a multiple of the root of the final epsilon
    best: PrimalDual  # the point of least error so far
    markup: Float[Array, "N K"]  # impact @ x[i] at that point
    share_lost: Float[Array, " pairs"]  # of each of its slacks, in a step toward products of 0
    steps_since_best: Int[Array, ""]
    recovery_steps_left: Int[Array, ""]


@dataclass(eq=False)
class CournotNewton(IterativeSolver):
    """Run with `CournotNewton().run(cold_start(game), game)`.

    It ends with every product at `epsilon`. At a kink the result is off by about the root of that.
    The game is not monotone, so Newton steps can stall where the path of solutions folds. Damped
    steps with the impact held fixed then cross the fold.
    """

    epsilon: Any = 1e-12
    caution: Any = 0  # each level lowers the products more slowly
    maxiter: Any = 100
    tol: float = 0.01
    verbose: bool = False
    implicit_diff: bool = False  # jaxopt's has no forward mode: see `at_equilibrium`
    jit: bool = True
    unroll: bool = False

    def init_state(self, init_params: PrimalDual, game: Game) -> CournotState:
        zero = jnp.zeros((), jnp.int32)
        return CournotState(
            iter_num=zero,
            error=jnp.full((), jnp.inf, float),
            best=init_params,
            markup=jnp.zeros_like(game.upper),
            share_lost=jnp.zeros_like(init_params.slack),
            steps_since_best=zero,
            recovery_steps_left=zero,
        )

    def has_converged(self, state: CournotState) -> Bool[Array, ""]:
        """Whether the error is within the tolerance, or has settled close to it."""
        has_settled = (state.error <= ACCEPTABLE * self.tol) & (state.steps_since_best > PATIENCE)
        return (state.error <= self.tol) | has_settled

    def run(self, init_params: PrimalDual, game: Game) -> OptStep:
        """Step to the best point. In jaxopt's own loop a batch waits for its slowest member."""
        settings = {"epsilon": self.epsilon, "caution": self.caution, "maxiter": self.maxiter}

        # Each member of a batch has its own settings, so they travel with its state.
        def goes_on(carried: tuple[OptStep, Any]) -> Bool[Array, ""]:
            at, own = carried
            return ~self.has_converged(at.state) & (at.state.iter_num < own["maxiter"])

        def step(game: Game, carried: tuple[OptStep, Any]) -> tuple[OptStep, Any]:
            at, own = carried
            return replace(self, **own).update(at.params, at.state, game), own

        start = OptStep(params=init_params, state=self.init_state(init_params, game))
        doubles = game.upper.size * game.room.size
        end, _ = packed_while_loop(goes_on, step, game, (start, settings), doubles)
        return OptStep(params=end.state.best, state=end.state)

    def update(self, params: PrimalDual, state: CournotState, game: Game) -> OptStep:
        """One predictor-corrector step. Both directions share one factorisation."""
        is_live = live_pairs(game)
        is_recovering = state.recovery_steps_left > 0
        product = params.slack * params.multiplier
        conditions = game.conditions(params)
        residuals = conditions.residuals
        solve = conditions.factorise(is_recovering)

        # The predictor aims at products of 0.
        predictor = solve(residuals, -product)
        predictor_length = _step_length(params, predictor, is_live, to_boundary=1.0)
        predicted = _moved(params, predictor, predictor_length)
        share_left = jnp.sum(predicted.slack * predicted.multiplier) / jnp.sum(product)

        # Mehrotra's rule: the further the predictor got, the lower the corrector aims. A recovery
        # only centres the point, and does not lower the products.
        mean_product = jnp.sum(product) / jnp.sum(is_live)
        centring = jnp.clip(share_left**3, CAUTION_STEP * self.caution, 1)
        target = mean_product * jnp.where(is_recovering, 1.0, centring)
        target = jnp.maximum(target, self.epsilon)

        is_plain_step = is_recovering | (mean_product < NEAR_THE_END * self.epsilon)
        second_order = predictor_length * predictor.slack * predictor.multiplier * ~is_plain_step
        corrector = solve(residuals, target - product - second_order)
        length = _step_length(params, corrector, is_live, to_boundary=TO_BOUNDARY)

        # Without market power the game is a convex program, whose path has no fold.
        has_stalled = (length < STALLED) & ~is_recovering & (game.market_power > 0)
        recovery_steps_left = state.recovery_steps_left - is_recovering
        length = jnp.where(is_recovering, jnp.minimum(length, RECOVERY_LENGTH), length)

        error = self._error(game, params, residuals, product, is_live)
        is_best = error < state.error
        state = CournotState(
            iter_num=state.iter_num + 1,
            error=jnp.where(is_best, error, state.error),
            best=choose(is_best, params, state.best),
            markup=jnp.where(is_best, conditions.markup, state.markup),
            share_lost=jnp.where(is_best, -predictor.slack / params.slack, state.share_lost),
            steps_since_best=jnp.where(is_best, 0, state.steps_since_best + 1),
            recovery_steps_left=jnp.where(has_stalled, RECOVERY_STEPS, recovery_steps_left),
        )
        return OptStep(params=_moved(params, corrector, length), state=state)

    def _error(
        self,
        game: Game,
        point: PrimalDual,
        residuals: Residuals,
        product: Float[Array, " pairs"],
        is_live: Bool[Array, " pairs"],
    ) -> Scalar:
        """How far the point is from solving the conditions at the final epsilon."""
        size = 1 + jnp.max(point.of_constraints(game).multiplier) / LARGE_MULTIPLIER
        residual = jnp.max(jnp.abs(jnp.append(residuals.players, residuals.fringe))) / size
        off_centre = jnp.max(jnp.abs(product / self.epsilon - 1) * is_live)
        return jnp.maximum(residual / jnp.sqrt(self.epsilon), CENTRING_WEIGHT * off_centre)


def cold_start(game: Game) -> PrimalDual:
    """A point with equal products, as large as the worst violation squared."""
    size = 1 + jnp.max(-game.room, initial=0.0)
    width = _widths(game)
    above_lower = jnp.minimum(width / 2, 1.0 - game.lower.ravel())
    room = jnp.maximum(game.room.ravel(), size)
    slack = jnp.concatenate([above_lower, width - above_lower, room])
    return PrimalDual(slack=slack, multiplier=size**2 / slack * live_pairs(game))


def warm_start(
    game: Game, x: Float[Array, "N K"], multiplier: Float[Array, "..."], slack: Any, epsilon: float
) -> PrimalDual:
    """A point with products of `epsilon`, near these amounts and these pairs of the constraints."""
    # Each pair keeps its difference, as in the smoothing of Chen, Harker, Kanzow and Smale.
    difference = (slack - multiplier).ravel()
    larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * epsilon)) / 2
    slack = jnp.where(difference > 0, larger, epsilon / larger)
    width = _widths(game)

    def inside_by(margin: Any) -> PrimalDual:
        margin = jnp.minimum(margin, width / 2)
        above_lower = jnp.clip((x - game.lower).ravel(), margin, width - margin)
        slacks = jnp.concatenate([above_lower, width - above_lower, slack])
        return PrimalDual(slack=slacks, multiplier=epsilon / slacks * live_pairs(game))

    # An amount at a bound lies as close to it as makes its multiplier equal its gradient.
    gradient = game.conditions(inside_by(epsilon**0.5)).residuals.players.ravel()
    return inside_by(epsilon / (jnp.abs(gradient) + epsilon**0.5))


@jax.custom_jvp
def at_equilibrium(game: Game, point: PrimalDual) -> PrimalDual:
    """The `point`, which solves the game, with the derivative of the implicit function theorem."""
    return point


@at_equilibrium.defjvp
def _at_equilibrium_jvp(primals: Any, tangents: Any) -> tuple[PrimalDual, PrimalDual]:
    """The tangent is the Newton step that undoes the change in the residuals.

    It is linear in the game's tangent, so JAX transposes it for reverse mode.
    """
    game, point = primals
    d_game, _ = tangents
    point = at_equilibrium(game, point)

    def residuals_of(game: Game) -> Residuals:
        return game.conditions(point).residuals

    _, d_residuals = jax.jvp(residuals_of, (game,), (d_game,))

    # A wider range adds to the upper bound's slack before x moves.
    d_width = d_game.upper - d_game.lower
    widening = jnp.pad(d_width.ravel(), (game.upper.size, game.room.size))
    solve = game.conditions(point).factorise(False)
    step = solve(d_residuals, -point.multiplier * widening)
    return point, step._replace(slack=step.slack + widening)


def _widths(game: Game) -> Float[Array, " NK"]:
    return jnp.where(game.is_allowed, game.upper - game.lower, IDLE_WIDTH).ravel()


def _step_length(
    point: PrimalDual, step: PrimalDual, is_live: Bool[Array, " pairs"], to_boundary: float
) -> Scalar:
    """The fraction-to-boundary rule: the longest step, up to 1, that keeps each pair positive."""
    share_lost = jnp.maximum(-step.slack / point.slack, -step.multiplier / point.multiplier)
    most_lost = jnp.max(jnp.where(is_live, share_lost, 0.0))
    return 1 / jnp.maximum(most_lost / to_boundary, 1.0)


def _moved(point: PrimalDual, step: PrimalDual, length: Scalar) -> PrimalDual:
    return PrimalDual(
        slack=point.slack + length * step.slack,
        multiplier=point.multiplier + length * step.multiplier,
    )
