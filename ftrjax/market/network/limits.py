"""Views of the grid's `Limits` as pytrees, for the traced code. They are built on the host.

`clear_books` takes all the limits, in factored form. A study's network design takes only the few
that its paths can reach, as rows.

Shapes: B buses, P points, K paths, M monitored flows, C states of the grid.
"""

import numpy as np
from jaxtyping import Float, Int

from ftrjax.arrays import Array
from ftrjax.grid.case import Case
from ftrjax.grid.limits import Limits, Location
from ftrjax.grid.limits.states import INTACT
from ftrjax.grid.security import Security
from ftrjax.grid.types import Grid
from ftrjax.market.network.redundancy import RedundancyFilter
from ftrjax.market.network.types import FeasibilityTest, NetworkLimits
from ftrjax.risk.types import Paths

_LEAST_MW = 1e-3  # stands for an interface's limit of 0, since rows are divided by theirs
_ROWS_AT_ONCE = 512  # limits in each direction whose rows are in memory together


def build_test(
    grid: Grid,
    security: Security,
    points: Float[Array, "P B"] | None = None,
    case: Case | None = None,
) -> FeasibilityTest:
    """The test of `clear_books`, for rights between `points`; by default the buses.

    Its factored form knows only outages of one line. So its lines are the monitored flows, and
    then those again for each outage of several lines, as lines that are rated in the intact grid.
    """
    limits = Limits.of_grid(grid, security, None if points is None else np.asarray(points), case)
    states = limits.states
    single = np.flatnonzero(states.lines_out == 1)
    joint = np.flatnonzero(states.lines_out > 1)
    kept_states = np.append(INTACT, single)

    def laid_out(by_state: Float[np.ndarray, "M C"], elsewhere: float) -> np.ndarray:
        after_joint = np.full((len(joint) * len(by_state), len(kept_states)), elsewhere)
        after_joint[:, INTACT] = by_state[:, joint].T.ravel()
        return np.vstack([by_state[:, kept_states], after_joint])

    rating, _ = limits.flows.ratings_in_every_state()  # the same in both directions
    rating[states.first_out[single], single] = np.inf  # a line that is out needs no limit
    flows = np.arange(len(limits.flows))
    joint_ids = _ids(limits, 1, np.tile(flows, len(joint)), np.repeat(joint, len(flows)))
    return FeasibilityTest(
        shift_factors=np.vstack([limits.columns(), limits.use(joint_ids)]),
        outage=states.first_out[kept_states],
        distribution=np.pad(limits.flows.lodf(single), [(0, len(joint_ids)), (1, 0)]),
        rating=laid_out(rating, elsewhere=np.inf),
        tie_weight=laid_out(limits.tie_weights_in_every_state(), elsewhere=1.0),
    )


def build_limits(
    grid: Grid, paths: Paths, security: Security, case: Case | None = None
) -> NetworkLimits:
    """The limits on `paths` that no others imply, at any capacity fraction.

    A few paths meet a few dozen of a grid's many limits, which keeps the game small. `case` is
    needed only for the outage of a line without reactance.
    """
    points = np.asarray(paths.source) - np.asarray(paths.sink)
    limits = Limits.of_grid(grid, security, points, case)
    flow, state = _most_loaded_first(limits)

    redundancy = RedundancyFilter(2 * len(points))
    kept = np.zeros(0, int)
    for first in range(0, len(flow), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        forward = _ids(limits, 1, flow[part], state[part])
        reverse = _ids(limits, -1, flow[part], state[part])
        ids = np.append(forward, reverse)
        by_obligations = limits.use(ids)
        use = np.hstack([by_obligations, np.maximum(by_obligations, 0)])
        rating = np.maximum(limits.ratings(ids), _LEAST_MW)
        kept = np.append(kept, ids[redundancy.add(use / rating[:, None])])

    needed = kept[redundancy.needed()]
    if not len(needed):  # the game needs at least one row, so it gets one that nothing uses
        return NetworkLimits(shift_factors=np.zeros((1, len(points))), rating=np.ones(1))
    return NetworkLimits(
        shift_factors=limits.use(needed), rating=np.maximum(limits.ratings(needed), _LEAST_MW)
    )


def _most_loaded_first(limits: Limits) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """The flows and states that the paths load at all. The first tend to imply the others."""
    flows = limits.flows
    by_path = limits.columns().T
    loading = np.zeros((len(flows), len(flows.states)))
    for part in flows.parts(np.arange(len(flows))):
        used = sum(np.abs(flows.in_every_state(path, part)) for path in by_path)
        loading[part] = used / np.maximum(flows.ratings_in_every_state(part).min(axis=0), _LEAST_MW)
    order = np.argsort(-loading, axis=None)[: np.count_nonzero(loading)]
    flow, state = np.unravel_index(order, loading.shape)
    return flow, state


def _ids(
    limits: Limits, direction: int, flow: Int[np.ndarray, " n"], state: Int[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    location = Location(
        block=np.zeros_like(flow), direction=np.full_like(flow, direction), flow=flow, state=state
    )
    return limits.ids_at(location)
