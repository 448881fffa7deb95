"""Solve many problems that differ only by a shift of their rows' bounds.

Each is tried on a few known pieces first. Whatever they leave takes exact Newton steps from the
nearest of them. Everything here is in the units of the scaled problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ftrjax._jax.fusion import apart, fused_excesses
from ftrjax._jax.masked import choose, map_where, take
from ftrjax.solver.critical_regions import CriticalRegion, make_piece
from ftrjax.solver.dual_active_set import Found, finish
from ftrjax.solver.farkas import refutes
from ftrjax.solver.kkt import factorise, optimum
from ftrjax.solver.qp import find_active
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import ActiveSet
from ftrjax.status import Status

# Operations in a step's factorisation. Above it, a CPU loses more by making problems wait for the
# slowest than it gains by stepping them together.
COSTLY_STEP = 100_000


class Located(NamedTuple):
    """Solutions. The answer means nothing unless the status is OK."""

    status: Array  # [...]
    active: ActiveSet  # [...]
    answer: Array  # [..., n + slots] x, then the multipliers of the slots


class ParametricQP(NamedTuple):
    """A problem, and the pieces that it is likely to meet.

    Without known pieces it takes the plain way: the smoothed Newton method, and every slot.
    """

    problem: Scaled
    known: CriticalRegion | None  # [A]
    rays: Array | None  # [R, m] that have proved other shifts infeasible

    @classmethod
    def of(
        cls, problem: Scaled, likely: ActiveSet | None, rays: Array | None = None
    ) -> "ParametricQP":
        return cls(problem, None if likely is None else _pieces(problem, likely), rays)

    @property
    def block(self) -> int:
        """How many to step together: enough to share overheads, and few to wait for."""
        return 16 if self.problem.qp.matrix.size < 1000 else 8

    def locate(self, shifts: Array, guesses: ActiveSet | None = None) -> Located:
        """Solve at each of `shifts` [S, m]. Any steps start from `guesses` [S], if given."""
        still = jnp.zeros((1, shifts.shape[1])), jnp.zeros((len(shifts), 1))
        return jax.tree.map(lambda x: x[:, 0], self.locate_around(shifts, *still, guesses))

    def locate_around(
        self, shifts: Array, directions: Array, steps: Array, guesses: ActiveSet | None = None
    ) -> Located:
        """[S, P] solutions at `shifts[s] + steps[s, p] * directions[p]`."""
        problem, known, _ = self
        holds = jnp.zeros(steps.shape, bool)
        if known is not None:
            index, holds = _nearest(known, shifts, directions, steps)

        def afresh(point: Array) -> Located:
            s, p = jnp.divmod(point, steps.shape[1])
            start = take(guesses, s)
            if start is None and known is not None:
                start = take(known.active, index[s, p])
            shift = shifts[s] + steps[s, p, None] * directions[p]
            return solve_on(problem, shift, self._search(shift, start))

        new = map_where(afresh, ~holds.ravel(), jnp.arange(steps.size), self.block)
        new = jax.tree.map(lambda x: x.reshape(steps.shape + x.shape[1:]), new)
        if known is None:
            return new
        start = _for_each(CriticalRegion.at, known, shifts)[jnp.arange(len(shifts))[:, None], index]
        slope = _for_each(CriticalRegion.along, known, directions)[
            jnp.arange(len(directions)), index
        ]
        answer = start + steps[..., None] * slope
        return choose(holds, Located(new.status, take(known.active, index), answer), new)

    def find_pieces(self, shifts: Array) -> tuple[CriticalRegion, Array]:
        """The piece that holds each of `shifts` [S, m], and the status of the search."""

        def afresh(job: tuple[Array, ActiveSet | None]) -> tuple[CriticalRegion, Array]:
            found = self._search(*job)
            return _pieces(self.problem, found.active), found.status

        if self.known is None:
            return map_where(afresh, jnp.ones(len(shifts), bool), (shifts, None), 1)
        still = jnp.zeros((1, shifts.shape[1])), jnp.zeros((len(shifts), 1))
        index, holds = (x[:, 0] for x in _nearest(self.known, shifts, *still))
        guesses = take(self.known, index)
        new, status = map_where(afresh, ~holds, (shifts, guesses.active), self.block)
        return choose(holds, guesses, new), status

    def _search(self, shifts: Array, guesses: ActiveSet | None) -> Found:
        problem, shifts = stop_gradient((self.problem, shifts))
        slots = min(problem.qp.matrix.shape)
        cold = jax.vmap(lambda shift: find_active(problem.shifted(shift).perturbed(), slots)[0])
        if guesses is None:
            return cold(shifts)
        warm = step_from(problem, shifts, guesses, self.rays)
        if self.known is not None:
            return warm
        failed = warm.status == Status.NOT_CONVERGED
        return choose(failed, map_where(cold, failed, shifts, 1), warm)


def step_from(problem: Scaled, shifts: Array, guesses: ActiveSet, rays: Array | None) -> Found:
    """The active set at each of `shifts` [S, m], by exact steps from `guesses` [S].

    Steps can take long to prove a problem infeasible, so the `rays` [R, m] are tried first.
    """

    def one(shift: Array, guess: ActiveSet) -> Found:
        qp = problem.shifted(shift).perturbed()
        refuted = False if rays is None else jnp.any(jax.vmap(refutes, (None, 0))(qp, rays))
        return finish(qp, guess, refuted=refuted)

    n, slots = guesses.bound_side.shape[1], guesses.rows.shape[1]
    if (n + slots) * slots**2 < COSTLY_STEP:
        return jax.vmap(one)(shifts, guesses)
    return lax.platform_dependent(
        shifts,
        guesses,
        cpu=lambda *jobs: lax.map(lambda job: one(*job), jobs),
        default=jax.vmap(one),
    )


def solve_on(problem: Scaled, shifts: Array, found: Found) -> Located:
    """The solution at each of `shifts` [S, m] on the active set found for it."""
    qp = problem.perturbed()

    def answer(shift: Array, active: ActiveSet) -> Array:
        return jnp.concatenate(optimum(problem.shifted(shift), active, factorise(qp, active)))

    return Located(found.status, found.active, jax.vmap(answer)(shifts, found.active))


def _pieces(problem: Scaled, active: ActiveSet) -> CriticalRegion:
    return jax.vmap(lambda one: make_piece(problem, one))(active)


def _for_each(
    method: Callable[[CriticalRegion, Array], Array], known: CriticalRegion, shifts: Array
) -> Array:
    """[shifts, pieces, ...]"""
    return jax.vmap(jax.vmap(method, (0, None)), (None, 0))(known, shifts)


def _nearest(
    known: CriticalRegion, shifts: Array, directions: Array, steps: Array
) -> tuple[Array, Array]:
    """[S, P] the known piece that each point violates least, and whether that one holds it."""
    known, shifts, directions, steps = stop_gradient((known, shifts, directions, steps))

    def violation(steps: Array, start: Array, slope: Array, low: Array, high: Array) -> Array:
        value = start[:, None] + steps[:, :, None, None] * slope
        return jnp.add(*fused_excesses([low - value, value - high], 3))

    start, slope = (_for_each(CriticalRegion.drift, known, x) for x in (shifts, directions))
    shortfall = apart(violation, steps, known.watched + start, slope, known.low, known.high)
    index = jnp.argmin(shortfall, axis=2)
    return index, jnp.take_along_axis(shortfall, index[..., None], axis=2)[..., 0] == 0
