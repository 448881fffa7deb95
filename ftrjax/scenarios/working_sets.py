"""The sampling pass of a secure dispatch: which limits to watch, and how much room to leave.

A sample of scenarios is dispatched by row generation, with ample room. The limits that bind in it
become the working set that every later scenario begins with. As in `active_sets`, the commonest
active sets are cached too.
"""

import functools
import logging
import math
from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ftrjax._jax.chunks import blank, join, row_count, take
from ftrjax._jax.compiled import compiled
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import HostArray
from ftrjax.grid.dispatch import DispatchProblems
from ftrjax.grid.secure.row_generation import Setting, Solved, generate_rows
from ftrjax.grid.secure.types import NO_LIMIT, DispatchLimits, Room, WorkingSetCache
from ftrjax.grid.types import Grid, Scenarios
from ftrjax.scenarios.active_sets import BLOCK, corridors, is_small, sets_to_cache, stacked
from ftrjax.scenarios.executors import in_order
from ftrjax.scenarios.stages import Stage
from ftrjax.solver.types import ActiveSet
from ftrjax.status import Status

FIRST_ROOM = Room(places=128, overloads=96, slots=64)
LINES_FOR_FIRST_ROOM = 5_000  # a larger grid begins with twice as much
MOST_PLACES = 4096

TIGHT = 1e-6  # in the scaled program; a row with less slack is at its limit
# With lines out, each scenario has limits of its own. One is watched if it binds in this share.
SHARE_WITH_OUTAGES = 0.05
MOST_SETS = 8  # a search on a small working set costs less than trying more regions
TRIAL_SIZE = 8  # scenarios on which the two first guesses are compared

FEWEST_SPARE_PLACES = 24
FEWEST_SPARE_SLOTS = 6
# Each slot slows every step, so the rare scenario that needs many is left to its own program.
SHARE_WITHIN_SHARED_SLOTS = 0.95
SPARE_SHARED_SLOTS = 1
MULTIPLE = 8  # of the places, so that studies of a grid mostly share their code
SLOT_MULTIPLE = 4

log = logging.getLogger(__name__)


class Sample(NamedTuple):
    """Dispatches of S scenarios. The numbers mean nothing unless the status is OK."""

    status: HostArray  # [S]
    flow: HostArray  # [S, L] MW
    lmp: HostArray  # [S, B] $/MWh


class _Search(NamedTuple):
    """The last round of a scenario's row generation. R counts the rows of its program."""

    ids: HostArray  # [R]
    overload: HostArray  # [R] each row's variable, or -1
    is_needed: HostArray  # [R] whether the row is at its limit, or helps to prove infeasibility
    active: ActiveSet
    most_held: HostArray
    steps: HostArray

    @property
    def held(self) -> int:
        """The count of active rows."""
        return int(self.active.is_used.sum())

    def needed_ids(self) -> list[int]:
        return self.ids[self.is_needed & (self.ids != NO_LIMIT)].tolist()


class _Sampled(NamedTuple):
    """One scenario's result. Its arrays are as wide as the room that it was found in."""

    sample: Sample
    search: _Search


def sampling_pass(
    grid: Grid, limits: DispatchLimits, sizes: Sizes, sample: Scenarios, typical: Scenarios
) -> tuple[WorkingSetCache, Sample]:
    """The cache for scenarios like `typical`, and the dispatches of `sample`."""
    sampler = _Sampler(grid, limits, sizes)
    sampler.start_from_a_middling_one(typical)
    if not typical.only_loads_vary:
        sampler.prefer_merit_order_if_quicker(take(typical, slice(TRIAL_SIZE)))
    found = sampler.dispatch(join([sample, typical]))

    of_sample = found[: row_count(sample)]
    of_typical = found[row_count(sample) :]
    least_count = 1 if typical.outages is None else SHARE_WITH_OUTAGES * len(found)
    counts = Counter(limit for each in found for limit in each.search.needed_ids())
    counts.update(dict.fromkeys(sampler.watched, len(found)))
    watched = sorted(limit for limit, count in counts.items() if count >= least_count)

    shared, own = _rooms(limits, watched, [each.search for each in found])
    solved = [each.search for each in of_typical if each.sample.status == Status.OK]
    fitting = [search for search in solved if search.held <= shared.slots]
    if typical.only_loads_vary and fitting:
        common = sets_to_cache([sampler.active_set(each, watched, own) for each in fitting])
    else:  # each scenario has a program of its own, and so there are no regions to cache
        common = [sampler.active_set(sampler.start, watched, own)]
    cache = sampler.cache(watched, stacked(common[:MOST_SETS], own.slots), shared, own)
    return cache, jax.tree.map(lambda *rows: np.stack(rows), *(each.sample for each in of_sample))


def sample_dispatches(setting: Setting, scenarios: Scenarios) -> _Sampled:
    """Generate each scenario's rows, and tell what its last search took."""
    secured = generate_rows(setting, scenarios, jax.tree_util.Partial(_search))
    dispatch = secured.dispatch
    sample = Sample(status=dispatch.status, flow=dispatch.flow, lmp=dispatch.lmp)
    return _Sampled(sample=sample, search=secured.extra)


def _search(posed: DispatchProblems, own: None) -> Solved:
    assert posed.rows is not None
    parametric = posed.parametric
    scenarios = jnp.arange(len(posed.shifts))
    found = parametric.search_all(posed.shifts)
    optima = parametric.solve_on(scenarios, posed.shifts, found)

    def slack(scenario: jax.Array) -> jax.Array:
        qp = parametric.problem_of(scenario).shifted(posed.shifts[scenario]).qp
        return jnp.asarray(qp.row_upper - qp.matrix @ optima.primal_dual[scenario, : qp.cost.size])

    is_tight = (jax.vmap(slack)(scenarios) < TIGHT) & (found.status == Status.OK)[:, None]
    is_in_proof = (found.ray != 0) & (found.status == Status.INFEASIBLE)[:, None]
    search = _Search(
        ids=posed.rows.ids,
        overload=posed.rows.overload,
        is_needed=is_tight | is_in_proof,
        active=found.active,
        most_held=found.most_held,
        steps=found.steps,
    )
    return Solved(optima=optima, extra=search)


class _Sampler:
    """Dispatches from one scenario's binding limits and active set, in a room that grows."""

    def __init__(self, grid: Grid, limits: DispatchLimits, sizes: Sizes) -> None:
        self.grid = grid
        self.limits = limits
        self.sizes = sizes
        self.function = compiled(sample_dispatches, "brief" if is_small(grid) else "loops")
        self.corridor = corridors(grid)
        self.room = FIRST_ROOM.times(1 if len(grid.rating) < LINES_FOR_FIRST_ROOM else 2)
        self.start: _Search | None = None
        self.by_merit = True

    @property
    def watched(self) -> list[int]:
        return [] if self.start is None else self.start.needed_ids()

    def cache(
        self, watched: list[int], common: ActiveSet, shared: Room, own: Room
    ) -> WorkingSetCache:
        return WorkingSetCache(
            watched=np.array(watched + [NO_LIMIT] * (shared.places - len(watched)), int),
            common=common,
            by_merit=np.array(self.by_merit),
            corridor=self.corridor,
            shared=shared,
            own=own,
        )

    def start_from_a_middling_one(self, typical: Scenarios) -> None:
        """That of the median load, or if it is not served, a lighter one. No line is out in it."""
        if typical.outages is not None:
            typical = typical._replace(outages=np.full_like(typical.outages, -1))
        lightest_first = np.argsort(typical.loads.sum(axis=1), kind="stable")
        count = len(lightest_first)
        for rank in (count // 2, count // 8, 0):
            (found,) = self.dispatch(take(typical, [lightest_first[rank]]))
            if found.sample.status == Status.OK:
                self.start = found.search
                self.by_merit = False
                return

    def prefer_merit_order_if_quicker(self, trial: Scenarios) -> None:
        """Where costs or units vary, a scenario's own merit order may be the better start."""
        if self.by_merit:
            return
        steps_from_start = sum(each.search.steps for each in self.dispatch(trial))
        self.by_merit = True
        steps_from_merit_order = sum(each.search.steps for each in self.dispatch(trial))
        self.by_merit = steps_from_merit_order < steps_from_start

    def dispatch(self, scenarios: Scenarios) -> list[_Sampled]:
        """The scenarios' results. The room is doubled until none runs out of it."""
        found = self._dispatch_distinct(scenarios)
        cramped = [row for row, each in enumerate(found) if self._is_out_of_room(each)]
        if not cramped or self.room.places >= MOST_PLACES:
            return found
        self.room = self.room.times(2)
        for row, again in zip(cramped, self.dispatch(take(scenarios, cramped)), strict=True):
            found[row] = again
        return found

    def active_set(self, search: _Search | None, watched: list[int], room: Room) -> ActiveSet:
        """The active set of a `search`, for a program on the limits `watched`."""
        segments = len(self.grid.segment_unit)
        bound_side = np.full(segments + room.overloads, -1, np.int8)
        rows = np.zeros(room.slots, np.int32)
        row_side = np.zeros(room.slots, np.int8)
        if search is None:
            return ActiveSet(bound_side=bound_side, rows=rows, row_side=row_side)

        balances = len(self.grid.islands)
        row_of_limit = {limit: balances + place for place, limit in enumerate(watched)}
        overload_of_flow = _overload_numbers(self.limits, watched)
        bound_side[:segments] = search.active.bound_side[:segments]
        for slot, old_slot in enumerate(np.flatnonzero(search.active.row_side)):
            row = search.active.rows[old_slot]
            limit = search.ids[row]
            rows[slot] = row if row < balances else row_of_limit[limit]
            row_side[slot] = search.active.row_side[old_slot]
            if search.overload[row] >= 0:
                overload = overload_of_flow[limit // self.limits.state_count]
                side = search.active.bound_side[segments + search.overload[row]]
                bound_side[segments + overload] = side
        return ActiveSet(bound_side=bound_side, rows=rows, row_side=row_side)

    def _dispatch_distinct(self, scenarios: Scenarios) -> list[_Sampled]:
        """Scenarios that are alike are solved once."""
        as_rows = np.hstack([field for field in scenarios if field is not None])
        unique = np.unique(as_rows, axis=0, return_index=True, return_inverse=True)
        _, distinct, place_among_distinct = unique

        start = self.active_set(self.start, self.watched, self.room)
        cache = self.cache(self.watched, stacked([start], self.room.slots), self.room, self.room)
        setting = Setting(self.grid, self.limits, cache, self.sizes, starts="cached")
        stage = Stage(function=self.function, fixed=(setting,), size=BLOCK, filler=blank)
        work = functools.partial(_dispatch_block, stage, take(scenarios, distinct))
        found: list[_Sampled] = []
        for done, block in in_order(work, start=0, count=len(distinct), size=BLOCK):
            log.info("dispatching a sample: %d of %d", done, len(distinct))
            found.extend(take(block, row) for row in range(row_count(block)))
        return [found[place] for place in place_among_distinct.ravel()]

    def _is_out_of_room(self, found: _Sampled) -> bool:
        """Whether it failed with its slots full, or with over half of its places or overloads."""
        search = found.search
        return found.sample.status == Status.NOT_CONVERGED and bool(
            search.most_held >= self.room.slots
            or 2 * np.sum(search.ids != NO_LIMIT) > self.room.places
            or 2 * search.overload.max() > self.room.overloads
        )


def _dispatch_block(stage: Stage, scenarios: Scenarios, start: int, stop: int) -> _Sampled:
    return stage(take(scenarios, slice(start, stop)))


def _overload_numbers(limits: DispatchLimits, watched: list[int]) -> dict[int, int]:
    """For each directed flow among the limits, its number as `overload_variables` gives it."""
    flows = dict.fromkeys(limit // limits.state_count for limit in watched)
    return {flow: number for number, flow in enumerate(flows)}


def _rooms(
    limits: DispatchLimits, watched: list[int], searches: list[_Search]
) -> tuple[Room, Room]:
    """The room for the `watched` limits, and that for half as many more as any search added."""
    usually_held = np.quantile([search.held for search in searches], SHARE_WITHIN_SHARED_SLOTS)
    most_held = max(int(search.most_held) for search in searches)
    shared = Room(
        places=_rounded_up(len(watched), MULTIPLE),
        overloads=_rounded_up(len(_overload_numbers(limits, watched)), SLOT_MULTIPLE),
        slots=_rounded_up(usually_held + SPARE_SHARED_SLOTS, SLOT_MULTIPLE),
    )
    most_added = max(len(np.setdiff1d(search.ids, [NO_LIMIT, *watched])) for search in searches)
    spare = _rounded_up(max(FEWEST_SPARE_PLACES, 1.5 * most_added), MULTIPLE)
    own = Room(
        places=shared.places + spare,
        overloads=shared.overloads + spare,
        slots=_rounded_up(most_held + max(FEWEST_SPARE_SLOTS, most_held // 3), SLOT_MULTIPLE),
    )
    return shared, own


def _rounded_up(count: float, multiple: int) -> int:
    """To a multiple above 0."""
    return multiple * max(math.ceil(count / multiple), 1)
