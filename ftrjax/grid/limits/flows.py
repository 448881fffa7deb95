"""The flows that are monitored, in every state of the grid, with their ratings.

The monitored flows are the lines and then the interfaces. There are too many pairs of a flow and a
state to store a row for each, so they are kept in factored form. In a state with the lines K out,

    flow = intact flow + LODF[:, K] @ intact flow[K]

Only this record holds the shift factors and the LODF, as `point_factors` and `lodf` keep them.
Others ask it for the flows of injections, the columns of paths, or the rows of limits.

Shapes: B buses, L lines, M monitored flows, P points, C states, K lines out in all the states
together, n limits.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ftrjax.grid.case import Case
from ftrjax.grid.limits.lodf import NearOutages, SparseLodf, StoredLodf, lodf_of
from ftrjax.grid.limits.point_factors import SolvedFactors, StoredFactors, point_factors
from ftrjax.grid.limits.states import INTACT, States, outage_states
from ftrjax.grid.limits.tie_weights import marker_injections
from ftrjax.grid.ptdf import host_factors
from ftrjax.grid.security import Interface, Security
from ftrjax.grid.types import Grid

CACHED_DOUBLES = 2**17  # the size of an array that stays in a CPU's cache while it is worked on
EVERY_FLOW = slice(None)

ByLimit = Int[np.ndarray, " n"]
Part = Int[np.ndarray, " part"] | slice  # some of the flows


@dataclass(frozen=True, eq=False)
class MonitoredFlows:
    """The flows that injections at P points cause. The last point is the grid's slack."""

    states: States
    interfaces: tuple[str, ...]  # the names of the flows that follow the lines
    monitored: sparse.csr_array  # [M, L] each flow as a weighted sum of the lines'
    intact_rating: Float[np.ndarray, "2 M"]  # MW, forward and in reverse; inf for none
    outage_rating: Float[np.ndarray, " M"]  # MW, in both directions
    marker_flows: Float[np.ndarray, " M"]  # in the intact grid; see `tie_weights`
    _at_points: StoredFactors | SolvedFactors
    _lodf: StoredLodf | SparseLodf

    def __len__(self) -> int:
        return len(self.outage_rating)

    @property
    def point_count(self) -> int:
        return self._at_points.point_count

    @property
    def rated_count(self) -> int:
        """How many limits with a rating one block of hours has."""
        after_outages = 2 * (len(self.states) - 1) * np.isfinite(self.outage_rating).sum()
        return int(np.isfinite(self.intact_rating).sum() + after_outages)

    @property
    def near(self) -> NearOutages | None:
        """The outages that matter to each flow, on a grid too large to try them all."""
        return self._lodf.near

    def of_injections(self, mw: Float[np.ndarray, " P *batch"]) -> Float[np.ndarray, " M *batch"]:
        """The intact grid's flows."""
        return self._at_points.flows(mw)

    def of_paths(
        self, source: Int[np.ndarray, " paths"], sink: Int[np.ndarray, " paths"]
    ) -> Float[np.ndarray, "M paths"]:
        """The intact grid's flows for one MW sent from each `source` to its `sink`."""
        return self._at_points.path_flows(source, sink)

    def combinations(self, direction: ByLimit, flow: ByLimit, state: ByLimit) -> sparse.csr_array:
        """[n, M] some directed flows in their states, each as a sum of the intact grid's flows."""
        limit, outage = self.states.members[state].nonzero()
        shares = direction[limit] * self._lodf.entries(flow[limit], outage)
        values = np.concatenate([direction, shares])
        rows = np.concatenate([np.arange(len(flow)), limit])
        columns = np.concatenate([flow, self.states.tripped[outage]])
        return sparse.csr_array((values, (rows, columns)), shape=(len(flow), len(self)))

    def shift_factors(self, combinations: sparse.csr_array) -> Float[np.ndarray, "n P"]:
        """The rows of such `combinations`: their flows for one MW injected at each point."""
        return self._at_points.rows(combinations)

    def lodf(self, states: Int[np.ndarray, " some"]) -> Float[np.ndarray, "M some"]:
        """The line outage distribution factors of `states` that have one line out each."""
        return self._lodf.columns(self.states.starts[states])

    def lodf_rows(self, flows: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some K"]:
        """The line outage distribution factors of some flows, for each line in `states.tripped`."""
        return self._lodf.rows(flows)

    def in_every_state(
        self, intact: Float[np.ndarray, " M"], part: Part = EVERY_FLOW
    ) -> Float[np.ndarray, "part C"]:
        """What each state makes of a `part` of the `intact` flows."""
        moved = self._lodf.rows(part) * intact[self.states.tripped]
        return intact[part, None] + self._sum_by_state(moved)

    def most_moved(self, size: Float[np.ndarray, " M"], part: Part) -> Float[np.ndarray, "part C"]:
        """The most that each state can move onto a `part` of the flows, if they have this size."""
        moved = self._lodf.rows(part) * size[self.states.tripped]
        return self._sum_by_state(np.abs(moved, out=moved))

    def ratings_in_every_state(self, part: Part = EVERY_FLOW) -> Float[np.ndarray, "2 part C"]:
        """MW forward and in reverse; inf for none."""
        after_outage = self.outage_rating[part]
        ratings = np.empty((2, len(after_outage), len(self.states)))
        ratings[:] = after_outage[:, None]
        ratings[:, :, INTACT] = self.intact_rating[:, part]
        return ratings

    def parts(self, flows: Int[np.ndarray, " some"]) -> Iterator[Int[np.ndarray, " part"]]:
        """The `flows` in parts so small that a few arrays over their states stay in the cache."""
        step = max(CACHED_DOUBLES // (4 * len(self.states)), 1)
        for first in range(0, len(flows), step):
            yield flows[first : first + step]

    def is_repeat(self, part: Int[np.ndarray, " part"]) -> Bool[np.ndarray, "part C"]:
        """Outages that leave a flow as it is give it one limit. This marks all but the first."""
        is_unmoved = self.most_moved(np.ones(len(self)), part) == 0
        is_unmoved[:, INTACT] = False  # it has a rating of its own
        is_unmoved[np.arange(len(part)), is_unmoved.argmax(axis=1)] = False
        return is_unmoved

    def _sum_by_state(self, by_line: Float[np.ndarray, "part K"]) -> Float[np.ndarray, "part C"]:
        outages = len(self.states) - 1
        by_outage = by_line
        if len(self.states.tripped) > outages:
            by_outage = np.add.reduceat(by_line, self.states.starts[1:], axis=1)
        intact = np.zeros((len(by_outage), 1))
        return np.concatenate([intact, by_outage], axis=1)


def monitor_flows(
    grid: Grid,
    security: Security,
    points: sparse.csr_array,
    has_rights: Bool[np.ndarray, " B"],
    case: Case | None,
) -> MonitoredFlows:
    """The flows of injections at `points`, which are rows of weights by bus, and at the slack."""
    states = outage_states(grid, security, has_rights)
    interfaces = list(security.interfaces.values())

    monitored = _monitored(len(grid.rating), interfaces)
    by_bus = host_factors(grid.shift_factors)
    slack = sparse.csr_array((1, len(grid.load)))
    bus_numbers = np.arange(1, len(grid.load) + 1) if case is None else case.buses.number

    # Interfaces hold in the intact grid alone, so they need no LODF and have no outage rating.
    ratings = security.ratings_of(grid)
    forward = np.append(ratings.intact, [each.limit_mw for each in interfaces])
    reverse = np.append(ratings.intact, [each.reverse_limit_mw for each in interfaces])
    outage_rating = np.append(ratings.after_outage, np.full(len(interfaces), np.inf))
    return MonitoredFlows(
        states=states,
        interfaces=tuple(security.interfaces),
        monitored=monitored,
        intact_rating=np.stack([forward, reverse]),
        outage_rating=outage_rating,
        marker_flows=monitored @ (by_bus @ marker_injections(bus_numbers)),
        _at_points=point_factors(by_bus, monitored, sparse.vstack([points, slack], format="csr")),
        _lodf=lodf_of(grid, states, outage_rating, case),
    )


def _monitored(line_count: int, interfaces: list[Interface]) -> sparse.csr_array:
    """[M, L] each monitored flow as a weighted sum of the lines' flows."""
    rows = [sparse.eye_array(line_count, format="csr")]
    for interface in interfaces:
        places = np.zeros_like(interface.lines), interface.lines
        rows.append(sparse.csr_array((interface.factors, places), shape=(1, line_count)))
    return sparse.vstack(rows, format="csr")
