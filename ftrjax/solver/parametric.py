"""A parametric QP: many problems that differ by a shift of their rows' bounds, and maybe more.

Where the shift is all, each is first tried on a few cached critical regions. One that lies in none
takes dual active-set steps from the nearest. Everything here is in the units of the scaled problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import apart, fused_excesses, one_kernel, sparse_sum, whole_loops
from ftrjax._jax.masked import choose, map_where, take, take_or_share
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.solver.critical_regions import CriticalRegion, critical_region
from ftrjax.solver.dual_active_set import RowValues, SearchResult, finish
from ftrjax.solver.farkas import hard_part, shortfall
from ftrjax.solver.kkt import Factor, optimum
from ftrjax.solver.qp import find_active
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status

Shifts = Float[Array, "S m"]  # what is added to both bounds of each row, in S problems
Members = Int[Array, " J"]  # which of the S problems each of J solves belongs to


class Optima(NamedTuple):
    """The solutions at a batch of shifts. An answer means nothing unless its status is OK."""

    status: Int[Array, "*batch"]
    active: ActiveSet
    answer: Float[Array, "*batch kkt"]  # x, then the multipliers of the slots


class Start(NamedTuple):
    """Active sets that exact steps begin from, and their factors."""

    active: ActiveSet
    frame: Float[Array, "*batch slots kkt"]


class Anchor(NamedTuple):
    """A solution of each problem. One nearby differs in few variables, so reads few columns."""

    x: Float[Array, "S n"]
    rows: Float[Array, "S m"]  # `matrix @ x`
    columns: Float[Array, "n m"]  # of the matrix

    def row_values(self, s: Int[Array, ""]) -> RowValues:
        near, rows = self.x[s], self.rows[s]
        return lambda x: rows + sparse_sum(x - near, self.columns)


class ParametricQP(NamedTuple):
    """S problems in the same units, and how to find their active sets.

    A search begins at the nearest `known` region, or else at the `guess`. With neither it starts
    cold, by the smoothed Newton method, which is then also the remedy for a warm start that fails.
    """

    problem: Scaled  # what the problems share
    slots: int
    sizes: Sizes
    own: Callable[[Int[Array, ""]], Scaled] | None = None  # one of them, if they differ in more
    known: CriticalRegion | None = None  # a stack of A; only where there is no `own`
    guess: Callable[[QP], ActiveSet] | None = None  # from the perturbed problem
    rays: Float[Array, "R m"] | None = None  # Farkas rays of other shifts; likewise
    wanted: Bool[Array, " S"] | None = None  # the others need not be solved

    def knowing(self, likely: ActiveSet) -> "ParametricQP":
        """A copy that knows the critical regions of the `likely` active sets."""
        return self._replace(known=jax.vmap(lambda one: critical_region(self.problem, one))(likely))

    @property
    def steps_together(self) -> bool:
        """Whether the exact searches of a block step side by side, and not one after another."""
        return self.sizes.steps_together(self.problem.qp.matrix.size) and not whole_loops.value

    @property
    def block(self) -> int:
        rows, variables = self.problem.qp.matrix.shape
        return self.sizes.block(rows, variables, self.slots)

    def anchor(self, answer: Float[Array, "S kkt"]) -> Anchor | None:
        """An anchor at these solutions, where searches near them would gain by one."""
        matrix = stop_gradient(self.problem.qp.matrix)
        if self.own or not whole_loops.value or self.sizes.steps_together(matrix.size):
            return None
        x = stop_gradient(answer[:, : matrix.shape[1]])
        return Anchor(x, x @ matrix.T, matrix.T)

    def refuted(
        self, shifts: Shifts, directions: Float[Array, "#S P m"], steps: Float[Array, "S P"]
    ) -> Bool[Array, "S P"]:
        """Where one of the rays proves `shifts[s] + steps[s, p] * directions[s, p]` infeasible."""
        if self.rays is None:
            return jnp.zeros(steps.shape, bool)
        rays, qp = hard_part(self.rays, self.problem.penalty), self.problem.perturbed()
        left = jax.vmap(lambda ray: shortfall(qp, ray))(rays) - shifts @ rays.T
        return jnp.any(left[:, None] > steps[..., None] * (directions @ rays.T), axis=2)

    def locate(self, shifts: Shifts) -> Optima:
        """Solve each problem at its shift."""
        return jax.tree.map(lambda x: x[:, 0], self.locate_around(shifts, *_still(shifts)))

    def locate_around(
        self, shifts: Shifts, directions: Float[Array, "#S P m"], steps: Float[Array, "S P"]
    ) -> Optima:
        """The [S, P] solutions at `shifts[s] + steps[s, p] * directions[s, p]`."""
        known = self.known
        holds: Bool[Array, "S P"] = jnp.zeros(steps.shape, bool)
        if known is not None:
            index, holds = _nearest(known, shifts, directions, steps)

        def afresh(point: Int[Array, " J"]) -> Optima:
            s, p = jnp.divmod(point, steps.shape[1])
            start = None if known is None else take(Start(known.active, known.frame), index[s, p])
            shift = shifts[s] + steps[s, p, None] * take_or_share(directions, s, p)
            return self.solve_on(s, shift, self.search(s, shift, start))

        refuted = self.refuted(shifts, directions, steps)
        need = (~holds & ~refuted & self._is_wanted()[:, None]).ravel()
        new = map_where(afresh, need, jnp.arange(steps.size), self.block)
        new = jax.tree.map(lambda x: x.reshape(steps.shape + x.shape[1:]), new)
        new = new._replace(status=jnp.where(refuted, Status.INFEASIBLE, new.status))
        if known is None:
            return new
        start = _for_each(CriticalRegion.at, known, shifts)[jnp.arange(len(shifts))[:, None], index]
        slope = _for_each(CriticalRegion.along, known, directions[0])
        answer = start + steps[..., None] * slope[jnp.arange(len(slope)), index]
        return choose(holds, Optima(new.status, take(known.active, index), answer), new)

    def find_regions(self, shifts: Shifts) -> tuple[CriticalRegion, Int[Array, " S"]]:
        """The critical region that contains each problem's shift, and the status of the search."""
        known, members = self.known, jnp.arange(len(shifts))
        holds: Bool[Array, " S"] = jnp.zeros(len(shifts), bool)
        if known is not None:
            index, holds = (x[:, 0] for x in _nearest(known, shifts, *_still(shifts)))

        def region(s: Int[Array, ""], found: SearchResult) -> CriticalRegion:
            return critical_region(self.problem_of(s), found.active, found.frame)

        def afresh(s: Members) -> tuple[CriticalRegion, Int[Array, " J"]]:
            start = None if known is None else take(Start(known.active, known.frame), index[s])
            found = self.search(s, shifts[s], start)
            return jax.vmap(region)(s, found), found.status

        refuted = self.refuted(shifts, *_still(shifts))[:, 0]
        need = ~holds & ~refuted & self._is_wanted()
        new, status = map_where(afresh, need, members, self.block)
        status = jnp.where(refuted, Status.INFEASIBLE, status)
        return new if known is None else choose(holds, take(known, index), new), status

    def search_all(self, shifts: Shifts) -> SearchResult:
        """The search for each problem's active set, from the guess or from a cold start."""
        refuted = self.refuted(shifts, *_still(shifts))[:, 0]
        found = map_where(
            lambda s: self.search(s, shifts[s], None),
            ~refuted & self._is_wanted(),
            jnp.arange(len(shifts)),
            self.block,
        )
        return found._replace(status=jnp.where(refuted, Status.INFEASIBLE, found.status))

    def search(
        self,
        members: Members,
        shifts: Float[Array, "J m"],
        start: Start | None,
        family: Int[Array, " J"] | None = None,
        anchor: Anchor | None = None,
    ) -> SearchResult:
        """The active set of each of the `members` at a shift, from `start` if there is one.

        A search may begin where the one before it ended, if the two are of one `family`.
        """

        def posed(s: Int[Array, ""], shift: Float[Array, " m"]) -> Scaled:
            return stop_gradient(self.problem_of(s).shifted(shift))

        def cold(job: tuple[Any, Any]) -> SearchResult:
            return find_active(posed(*job), self.slots)[0]

        def warm(job: tuple[Any, Any, Any]) -> SearchResult:
            problem, start = posed(*job[:2]), job[2]
            qp = problem.perturbed()
            active, frame = start or (self.guess(qp), None)  # type: ignore[misc]
            values = anchor.row_values(job[0]) if anchor else None
            return finish(qp, active, frame=frame, penalty=problem.penalty, row_values=values)

        def follow(last: tuple[Any, Start], job: Any) -> tuple[tuple[Any, Start], SearchResult]:
            s, shift, start, family = job
            found = warm((s, shift, choose(last[0] == family, last[1], start)))
            family = jnp.where(found.status == Status.OK, family, -1)
            return (family, Start(found.active, found.frame)), found

        jobs, is_plain = (members, stop_gradient(shifts)), self.known is None and not self.guess
        if is_plain and start is None:
            together = self.sizes.steps_together(self.problem.qp.matrix.size)
            return jax.vmap(cold)(jobs) if together else lax.map(cold, jobs)
        if self.steps_together:
            found = jax.vmap(warm)((*jobs, start))
        elif family is None:
            found = one_kernel(lambda: lax.map(warm, (*jobs, start)))
        else:
            first, chain = (family[0] * 0 - 1, take(start, 0)), (*jobs, start, family)
            found = one_kernel(lambda: lax.scan(follow, first, chain)[1])
        if not is_plain:
            return found
        failed = found.status == Status.NOT_CONVERGED
        return choose(failed, map_where(jax.vmap(cold), failed, jobs, 1), found)

    def solve_on(
        self, members: Members, shifts: Float[Array, "J m"], found: SearchResult
    ) -> Optima:
        """The solution of each of the `members` at a shift, on the active set found for it."""

        def answer(s: Int[Array, ""], shift: Float[Array, " m"], found: SearchResult) -> Array:
            problem = self.problem_of(s)
            factor = Factor.of(problem.perturbed(), found.active, found.frame)
            return jnp.concatenate(optimum(problem.shifted(shift), found.active, factor))

        return Optima(found.status, found.active, jax.vmap(answer)(members, shifts, found))

    def problem_of(self, member: Int[Array, ""]) -> Scaled:
        return self.problem if self.own is None else self.own(member)

    def _is_wanted(self) -> Bool[Array, " #S"]:
        return jnp.ones(1, bool) if self.wanted is None else self.wanted


def _still(shifts: Shifts) -> tuple[Float[Array, "1 1 m"], Float[Array, "S 1"]]:
    """Directions and steps that stand for the shifts themselves."""
    return jnp.zeros((1, 1, shifts.shape[1])), jnp.zeros((len(shifts), 1))


def _for_each(
    method: Callable[..., Any], known: CriticalRegion, shifts: Shifts
) -> Float[Array, "S A k"]:
    """A method of each known region at each shift."""
    return jax.vmap(jax.vmap(method, (0, None)), (None, 0))(known, shifts)


def _nearest(
    known: CriticalRegion,
    shifts: Shifts,
    directions: Float[Array, "1 P m"],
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

    def worsen(missed: Float[Array, "A P S"], condition: Any) -> tuple[Any, None]:
        start, slope, low, high = condition
        value = start[:, None] + slope[..., None] * steps.T
        over = jnp.maximum(low[:, None, None] - value, value - high[:, None, None])
        return jnp.where(over <= missed, missed, over), None

    start, slope = (_for_each(CriticalRegion.drift, known, x) for x in (shifts, directions[0]))
    start += known.condition
    if steps.shape[1] == 1:
        missed = apart(violation, steps, start, slope, known.low, known.high).T
    else:  # the probes of a small grid, whose few conditions are too short an axis to vectorise
        conditions = start.T, slope.T, known.low.T, known.high.T
        missed = lax.scan(
            worsen, jnp.zeros((len(known.low), *steps.T.shape)), conditions, unroll=4
        )[0]
    return jnp.argmin(missed, axis=0).T, jnp.min(missed, axis=0).T == 0
