"""A parametric QP: many problems that differ only by a shift of their rows' bounds.

Each shift is first tried on a few cached critical regions. One that lies in none takes dual
active-set steps from the nearest. Everything here is in the units of the scaled problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import apart, fused_excesses
from ftrjax._jax.masked import choose, map_where, take
from ftrjax.arrays import Array
from ftrjax.solver.critical_regions import CriticalRegion, critical_region
from ftrjax.solver.dual_active_set import SearchResult, finish
from ftrjax.solver.farkas import refutes
from ftrjax.solver.kkt import factorise, optimum
from ftrjax.solver.qp import find_active
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import ActiveSet
from ftrjax.status import Status

# Operations in a step's factorisation. Above it, a CPU loses more by making problems wait for the
# slowest than it gains by stepping them together.
COSTLY_STEP = 100_000

Shifts = Float[Array, "S m"]  # what is added to both bounds of each row, in S problems


class Optima(NamedTuple):
    """The solutions at a batch of shifts. An answer means nothing unless its status is OK."""

    status: Int[Array, "*batch"]
    active: ActiveSet
    answer: Float[Array, "*batch kkt"]  # x, then the multipliers of the slots


class ParametricQP(NamedTuple):
    """A problem, and the critical regions that its shifts are likely to fall in.

    Without `known` regions it has a slot for every row that can be held, and a shift with no
    guess starts cold, by the smoothed Newton method.
    """

    problem: Scaled
    known: CriticalRegion | None  # a stack of A
    rays: Float[Array, "R m"] | None  # Farkas rays that proved other shifts infeasible

    @classmethod
    def of(
        cls, problem: Scaled, likely: ActiveSet | None, rays: Float[Array, "R m"] | None = None
    ) -> "ParametricQP":
        """The parametric QP that knows the critical regions of the `likely` active sets."""
        return cls(problem, None if likely is None else _regions(problem, likely), rays)

    @property
    def block(self) -> int:
        """How many problems step together. More share overheads, but wait for the slowest."""
        return 16 if self.problem.qp.matrix.size < 1000 else 8

    def locate(self, shifts: Shifts, guesses: ActiveSet | None = None) -> Optima:
        """Solve at each of `shifts`. Any steps start from `guesses` [S], if given."""
        still = jnp.zeros((1, shifts.shape[1])), jnp.zeros((len(shifts), 1))
        return jax.tree.map(lambda x: x[:, 0], self.locate_around(shifts, *still, guesses))

    def locate_around(
        self,
        shifts: Shifts,
        directions: Float[Array, "P m"],
        steps: Float[Array, "S P"],
        guesses: ActiveSet | None = None,
    ) -> Optima:
        """The [S, P] solutions at `shifts[s] + steps[s, p] * directions[p]`."""
        problem, known, _ = self
        holds: Bool[Array, "S P"] = jnp.zeros(steps.shape, bool)
        if known is not None:
            index, holds = _nearest(known, shifts, directions, steps)

        def afresh(point: Int[Array, " block"]) -> Optima:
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
        return choose(holds, Optima(new.status, take(known.active, index), answer), new)

    def find_regions(self, shifts: Shifts) -> tuple[CriticalRegion, Int[Array, " S"]]:
        """The critical region that contains each of `shifts`, and the status of the search."""

        def afresh(job: tuple[Any, Any]) -> tuple[CriticalRegion, Int[Array, " block"]]:
            found = self._search(*job)
            return _regions(self.problem, found.active), found.status

        if self.known is None:
            return map_where(afresh, jnp.ones(len(shifts), bool), (shifts, None), 1)
        still = jnp.zeros((1, shifts.shape[1])), jnp.zeros((len(shifts), 1))
        index, holds = (x[:, 0] for x in _nearest(self.known, shifts, *still))
        guesses = take(self.known, index)
        new, status = map_where(afresh, ~holds, (shifts, guesses.active), self.block)
        return choose(holds, guesses, new), status

    def _search(self, shifts: Shifts, guesses: ActiveSet | None) -> SearchResult:
        """Search cold without guesses. With no known regions, also where a warm start fails."""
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


def step_from(
    problem: Scaled, shifts: Shifts, guesses: ActiveSet, rays: Float[Array, "R m"] | None
) -> SearchResult:
    """The active set at each of `shifts`, by exact steps from `guesses` [S].

    Steps can take long to prove a problem infeasible, so the `rays` are tried first.
    """

    def one(shift: Float[Array, " m"], guess: ActiveSet) -> SearchResult:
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


def solve_on(problem: Scaled, shifts: Shifts, found: SearchResult) -> Optima:
    """The solution at each of `shifts` on the active set found for it."""
    qp = problem.perturbed()

    def answer(shift: Float[Array, " m"], active: ActiveSet) -> Float[Array, " kkt"]:
        return jnp.concatenate(optimum(problem.shifted(shift), active, factorise(qp, active)))

    return Optima(found.status, found.active, jax.vmap(answer)(shifts, found.active))


def _regions(problem: Scaled, active: ActiveSet) -> CriticalRegion:
    return jax.vmap(lambda one: critical_region(problem, one))(active)


def _for_each(
    method: Callable[..., Any], known: CriticalRegion, shifts: Shifts
) -> Float[Array, "S A k"]:
    """A method of each known region at each shift."""
    return jax.vmap(jax.vmap(method, (0, None)), (None, 0))(known, shifts)


def _nearest(
    known: CriticalRegion,
    shifts: Shifts,
    directions: Float[Array, "P m"],
    steps: Float[Array, "S P"],
) -> tuple[Int[Array, "S P"], Bool[Array, "S P"]]:
    """The known region whose conditions each point violates least, and whether it is inside."""
    known, shifts, directions, steps = stop_gradient((known, shifts, directions, steps))

    def violation(
        steps: Float[Array, "S P"],
        start: Float[Array, "S A c"],
        slope: Float[Array, "P A c"],
        low: Float[Array, "A c"],
        high: Float[Array, "A c"],
    ) -> Float[Array, "S P A"]:
        value = start[:, None] + steps[:, :, None, None] * slope
        return jnp.add(*fused_excesses([low - value, value - high], 3))

    start, slope = (_for_each(CriticalRegion.drift, known, x) for x in (shifts, directions))
    shortfall = apart(violation, steps, known.condition + start, slope, known.low, known.high)
    index = jnp.argmin(shortfall, axis=2)
    return index, jnp.take_along_axis(shortfall, index[..., None], axis=2)[..., 0] == 0
