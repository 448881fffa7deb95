"""A parametric QP: S problems that differ by a shift of their rows' bounds, and maybe by more.

    minimise    sum(curvature * x**2 / 2 + cost * x)
    subject to  lower <= x <= upper
                row_lower + shift <= matrix @ x <= row_upper + shift

Where only the shift differs, each problem is first tried on a few cached critical regions, and on a
few cached Farkas certificates. Those that neither settles are packed into blocks, and take dual
active-set steps from the nearest region. Everything here is in the units of the scaled problem.

A problem's index among the S is its *member*. Other axes: P points near each problem's shift, J
searches in a block, R certificates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import one_kernel, sparse_sum, whole_loops
from ftrjax._jax.masked import choose, map_where, take, take_or_share
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.solver.active_set_state import RowValues
from ftrjax.solver.critical_regions import CriticalRegion, critical_region
from ftrjax.solver.dual_active_set import SearchResult, finish
from ftrjax.solver.farkas import hard_part, shortfall
from ftrjax.solver.kkt import Factor, optimum
from ftrjax.solver.point_location import Points, Shifts, nearest_region, primal_dual_in
from ftrjax.solver.qp import search_from_cold
from ftrjax.solver.scaling import Scaled
from ftrjax.solver.types import QP, ActiveSet
from ftrjax.status import Status

Member = Int[Array, ""]
Members = Int[Array, " J"]

NO_FAMILY = -1
LONGEST_CHAIN = 64  # of searches, the first of which begins at a cached region
FEW_INSIDE = 0.4  # the share of the problems in cached regions, below which a chain is quicker


class Optima(NamedTuple):
    """The solutions at a batch of shifts. One means nothing unless its status is OK."""

    status: Int[Array, "*batch"]
    active: ActiveSet
    primal_dual: Float[Array, "*batch kkt"]  # x, then the multipliers of the slots


class WarmStart(NamedTuple):
    """Active sets that exact steps begin from, and their QR factors."""

    active: ActiveSet
    frame: Float[Array, "*batch slots kkt"]

    @classmethod
    def from_regions(cls, regions: CriticalRegion, index: Int[Array, " J"]) -> "WarmStart":
        """The starts in the regions at `index`."""
        return take(cls(active=regions.active, frame=regions.frame), index)


class BasePoints(NamedTuple):
    """A solution of each problem, from which the rows' values at a nearby x follow cheaply.

    A nearby solution differs in few variables, so only their columns of the matrix are read.
    """

    x: Float[Array, "S n"]
    row_value: Float[Array, "S m"]  # `matrix @ x`
    columns: Float[Array, "n m"]  # of the matrix

    def row_values(self, member: Member) -> RowValues:
        """A function that gives `matrix @ x` for an x near this member's solution."""
        base_x = self.x[member]
        base_value = self.row_value[member]
        return lambda x: base_value + sparse_sum(x - base_x, self.columns)


class _Job(NamedTuple):
    """One search, or a block of them."""

    member: Int[Array, "*J"]
    shift: Float[Array, "*J m"]
    start: WarmStart | None = None


class _LastSearch(NamedTuple):
    """Where the search before this one ended."""

    family: Int[Array, ""]  # NO_FAMILY if it failed
    end: WarmStart


class ParametricQP(NamedTuple):
    """S problems in the same units, and how to find their active sets.

    A search begins at the nearest of the cached `regions`, or else at the `guess`. With neither it
    starts cold, by the smoothed Newton method.

    Attributes:
        problem: What the problems share.
        slots: The most rows that can be active at once.
        sizes: How much work is done at once.
        own_problem: Gives a member's problem, if they differ by more than their shifts. The
            `regions` and `rays` must then be None, since they belong to the shared problem.
        regions: A stack of cached critical regions.
        guess: Gives a first active set for a member, from its perturbed problem.
        rays: Cached Farkas certificates, which were found at other shifts.
        wanted: Which problems need to be solved. None stands for all.
        chain: The members in an order in which each is like the one before it. If few lie in a
            cached region, each search then begins where the last one ended.
    """

    problem: Scaled
    slots: int
    sizes: Sizes
    own_problem: Callable[[Member], Scaled] | None = None
    regions: CriticalRegion | None = None
    guess: Callable[[Member, QP], ActiveSet] | None = None
    rays: Float[Array, "R m"] | None = None
    wanted: Bool[Array, " S"] | None = None
    chain: Int[Array, " S"] | None = None

    def with_regions(self, likely: ActiveSet) -> "ParametricQP":
        """A copy that has cached the critical regions of a stack of `likely` active sets."""
        regions = jax.vmap(lambda active: critical_region(self.problem, active))(likely)
        return self._replace(regions=regions)

    def problem_of(self, member: Member) -> Scaled:
        """A member's problem, before its shift."""
        if self.own_problem is None:
            return self.problem
        return self.own_problem(member)

    @property
    def block(self) -> int:
        """How many searches are packed together."""
        rows, variables = self.problem.qp.matrix.shape
        if self.chain is not None and not self.steps_together:
            return LONGEST_CHAIN
        return self.sizes.block(rows, variables, self.slots)

    @property
    def steps_together(self) -> bool:
        """Whether the exact searches of a block step side by side, and not one after another."""
        return self._has_cheap_steps and not whole_loops.value

    def locate(self, shifts: Shifts) -> Optima:
        """Solve each problem at its shift."""
        return first_point(self.locate_points(Points.at(shifts)))

    def locate_points(self, points: Points) -> Optima:
        """The [S, P] solutions at the points."""
        regions = self.regions
        shape = points.steps.shape
        is_inside: Bool[Array, "S P"] = jnp.zeros(shape, bool)
        if regions is not None:
            nearest, is_inside = nearest_region(regions, points)

        few_are_inside = jnp.mean(is_inside) < FEW_INSIDE

        def search_and_solve(flat_index: Int[Array, " J"]) -> Optima:
            member, point = jnp.divmod(flat_index, shape[1])
            start = None
            if regions is not None:
                start = WarmStart.from_regions(regions, nearest[member, point])
            direction = take_or_share(points.directions, member, point)
            shift = points.shifts[member] + points.steps[member, point, None] * direction
            family = None if self.chain is None else jnp.where(few_are_inside, 0, member)
            return self.solve_on(member, shift, self.search(member, shift, start, family))

        is_infeasible = self.proved_infeasible(points)
        needs_search = ~is_inside & ~is_infeasible & self._is_wanted()[:, None]
        searched = self._search_where(search_and_solve, needs_search)
        searched = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), searched)

        # A point that needed no search has a status of 0, which is OK.
        status = jnp.where(is_infeasible, Status.INFEASIBLE, searched.status)
        searched = searched._replace(status=status)
        if regions is None:
            return searched
        cached = Optima(
            status=status,
            active=take(regions.active, nearest),
            primal_dual=primal_dual_in(regions, nearest, points),
        )
        return choose(is_inside, cached, searched)

    def find_regions(self, shifts: Shifts) -> tuple[CriticalRegion, Int[Array, " S"]]:
        """The critical region that contains each problem's shift, and the status of the search."""
        regions = self.regions
        points = Points.at(shifts)
        is_inside: Bool[Array, " S"] = jnp.zeros(len(shifts), bool)
        if regions is not None:
            nearest, is_inside = first_point(nearest_region(regions, points))

        def region_of(member: Member, found: SearchResult) -> CriticalRegion:
            return critical_region(self.problem_of(member), found.active, found.frame)

        def search_for_regions(members: Members) -> tuple[CriticalRegion, Int[Array, " J"]]:
            start = None
            if regions is not None:
                start = WarmStart.from_regions(regions, nearest[members])
            found = self.search(members, shifts[members], start)
            return jax.vmap(region_of)(members, found), found.status

        is_infeasible = first_point(self.proved_infeasible(points))
        needs_search = ~is_inside & ~is_infeasible & self._is_wanted()
        members = jnp.arange(len(shifts))
        searched, status = map_where(search_for_regions, needs_search, members, self.block)
        status = jnp.where(is_infeasible, Status.INFEASIBLE, status)
        if regions is None:
            return searched, status
        return choose(is_inside, take(regions, nearest), searched), status

    def search_all(self, shifts: Shifts) -> SearchResult:
        """Search for each problem's active set, from the guess or from a cold start."""

        def search(members: Members) -> SearchResult:
            return self.search(members, shifts[members], start=None)

        is_infeasible = first_point(self.proved_infeasible(Points.at(shifts)))
        needs_search = ~is_infeasible & self._is_wanted()
        found = map_where(search, needs_search, jnp.arange(len(shifts)), self.block)
        return found._replace(status=jnp.where(is_infeasible, Status.INFEASIBLE, found.status))

    def proved_infeasible(self, points: Points) -> Bool[Array, "S P"]:
        """The points at which one of the cached rays is a Farkas certificate."""
        if self.rays is None:
            return jnp.zeros(points.steps.shape, bool)
        rays = hard_part(self.rays, self.problem.penalty)
        qp = self.problem.perturbed()
        shortfall_at_shift = jax.vmap(lambda ray: shortfall(qp, ray))(rays) - points.shifts @ rays.T
        relief_by_step = points.steps[..., None] * (points.directions @ rays.T)
        return jnp.any(shortfall_at_shift[:, None] > relief_by_step, axis=2)

    def base_points(self, primal_dual: Float[Array, "S kkt"]) -> BasePoints | None:
        """These solutions as base points, or None if searches near them would not gain by that.

        They gain only on a large shared matrix, in a loop that is compiled as one kernel.
        """
        if self.own_problem is not None or not whole_loops.value or self._has_cheap_steps:
            return None
        matrix = stop_gradient(self.problem.qp.matrix)
        x = stop_gradient(primal_dual[:, : matrix.shape[1]])
        return BasePoints(x=x, row_value=x @ matrix.T, columns=matrix.T)

    def search(
        self,
        members: Members,
        shifts: Float[Array, "J m"],
        start: WarmStart | None,
        family: Int[Array, " J"] | None = None,
        base: BasePoints | None = None,
    ) -> SearchResult:
        """Find the active set of each of the `members` at a shift.

        Args:
            members: Which problem each search belongs to.
            shifts: The shift of each search.
            start: Where each search begins. Without it, they begin at the guess, or cold.
            family: A search may begin where the one before it ended, if the two have one family.
            base: Solutions near which the searches will stay.
        """
        cold_jobs = _Job(member=members, shift=stop_gradient(shifts))
        has_no_shortcuts = self.regions is None and self.guess is None
        if has_no_shortcuts and start is None:
            if self._has_cheap_steps:
                return jax.vmap(self._search_cold)(cold_jobs)
            return lax.map(self._search_cold, cold_jobs)

        def search_warm(job: _Job) -> SearchResult:
            return self._search_warm(job, base)

        jobs = cold_jobs._replace(start=start)
        if self.steps_together:
            found = jax.vmap(search_warm)(jobs)
        elif family is None:
            found = one_kernel(lambda: lax.map(search_warm, jobs))
        else:
            found = _search_in_a_chain(search_warm, jobs, family)
        if not has_no_shortcuts:
            return found

        # A problem without shortcuts is the last resort, so a failed warm start is repeated cold.
        has_failed = found.status == Status.NOT_CONVERGED
        repeated = map_where(jax.vmap(self._search_cold), has_failed, cold_jobs, 1)
        return choose(has_failed, repeated, found)

    def solve_on(
        self, members: Members, shifts: Float[Array, "J m"], found: SearchResult
    ) -> Optima:
        """The solution of each of the `members` at a shift, on the active set found for it."""

        def solve(member: Member, shift: Float[Array, " m"], found: SearchResult) -> Array:
            problem = self.problem_of(member)
            factor = Factor.of(problem.perturbed(), found.active, found.frame)
            return optimum(problem.shifted(shift), found.active, factor).stacked()

        primal_dual = jax.vmap(solve)(members, shifts, found)
        return Optima(status=found.status, active=found.active, primal_dual=primal_dual)

    @property
    def _has_cheap_steps(self) -> bool:
        """Whether a step costs so little that searches may as well wait for the slowest."""
        return self.sizes.steps_together(self.problem.qp.matrix.size)

    def _search_where(
        self, search: Callable[[Int[Array, " J"]], Optima], need: Bool[Array, "S P"]
    ) -> Optima:
        """`search` at the flat indices of the points that `need` it, in the order of any chain."""
        flat_index = jnp.arange(need.size)
        if self.chain is None:
            return map_where(search, need.ravel(), flat_index, self.block)
        order = flat_index.reshape(need.shape)[self.chain].ravel()
        return take(map_where(search, need.ravel()[order], order, self.block), jnp.argsort(order))

    def _is_wanted(self) -> Bool[Array, " #S"]:
        return jnp.ones(1, bool) if self.wanted is None else self.wanted

    def _shifted_problem(self, job: _Job) -> Scaled:
        return stop_gradient(self.problem_of(job.member).shifted(job.shift))

    def _search_cold(self, job: _Job) -> SearchResult:
        found, _ = search_from_cold(self._shifted_problem(job), self.slots)
        return found

    def _search_warm(self, job: _Job, base: BasePoints | None) -> SearchResult:
        problem = self._shifted_problem(job)
        qp = problem.perturbed()
        if job.start is not None:
            active = job.start.active
            frame = job.start.frame
        else:
            assert self.guess is not None
            active = self.guess(job.member, qp)
            frame = None
        row_values = None if base is None else base.row_values(job.member)
        return finish(qp, active, frame=frame, penalty=problem.penalty, row_values=row_values)


def first_point(results: Any) -> Any:
    """Results for [S, P] points, cut down to the first point of each problem."""
    return jax.tree.map(lambda x: x[:, 0], results)


def _search_in_a_chain(
    search: Callable[[_Job], SearchResult], jobs: _Job, family: Int[Array, " J"]
) -> SearchResult:
    """Search in turn. Each begins where the last one ended, if that was of its own family."""

    def follow(last: _LastSearch, link: tuple[_Job, Array]) -> tuple[_LastSearch, SearchResult]:
        job, own_family = link
        start = choose(last.family == own_family, last.end, job.start)
        found = search(job._replace(start=start))
        this = _LastSearch(
            family=jnp.where(found.status == Status.OK, own_family, NO_FAMILY),
            end=WarmStart(active=found.active, frame=found.frame),
        )
        return this, found

    def search_all() -> SearchResult:
        _, found = lax.scan(follow, before_first, (jobs, family))
        return found

    # The first family is NO_FAMILY, in the families' own integer type, which the scan must keep.
    before_first = _LastSearch(family=family[0] * 0 - 1, end=take(jobs.start, 0))
    return one_kernel(search_all)
