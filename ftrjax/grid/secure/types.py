"""The records of the secure dispatch. The package's docstring names their axes."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array
from ftrjax.solver.types import ActiveSet

NO_LIMIT = -1  # the id in a vacant place

AMPLE_FACTOR = 3
FEWEST_AMPLE_PLACES = 256


class Reach(NamedTuple):
    """A bound on what outages move onto each line, which spares checking most lines.

    An outage's *impact* on a line is the most that it moves there if the lines that go out carry
    their usual MW. Each line lists the J outages with the most impact on it.
    """

    usual_mw: Float[Array, "C W"]
    nearest: Int[Array, "M J"]  # states
    impact: Float[Array, "M J"]  # MW
    other_impact: Float[Array, " M"]  # MW, the most of any state that is not listed


class DispatchLimits(NamedTuple):
    """What a dispatch must respect beside the intact grid's lines. The `Grid` has the ratings.

    A line's *circulation* is the flow of one MW that is sent across it and returns over the line
    itself. Enough of it cancels the line's flow, which is what an outage does. The shift factors
    give the circulations, except those of lines with next to no reactance, which are stored.
    """

    tripped: Int[Array, "C W"]  # each state's lines, the last first, padded with -1
    mutual: Float[Array, "C W W"]  # the flow on each of them in the circulation of each
    stored_index: Int[Array, "C W"]  # the row of `stored` that has a line's circulation, or -1
    stored: Float[Array, "T L"]
    interfaces: Float[Array, "F L"]  # each one's weights on the lines' flows
    interface_factors: Float[Array, "F B"]  # their shift factors
    interface_limits: Float[Array, "2 F"]  # MW, forward and in reverse
    reach: Reach

    @property
    def state_count(self) -> int:
        return len(self.tripped)

    @property
    def flow_count(self) -> int:
        return sum(self.interfaces.shape)

    @property
    def has_only_lines(self) -> bool:
        """Whether there are no outages and no interfaces, so that a line has one limit each way."""
        return self.state_count == 1 and len(self.interfaces) == 0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Room:
    """The fixed sizes of a program on a working set."""

    places: int  # for limits
    overloads: int  # variables, one for each line and direction among those limits
    slots: int  # for the rows that are active at once

    def times(self, factor: int) -> "Room":
        return Room(
            places=factor * self.places,
            overloads=factor * self.overloads,
            slots=factor * self.slots,
        )

    def ample(self) -> "Room":
        """The room for a retry, which few scenarios need."""
        places = max(AMPLE_FACTOR * self.places, FEWEST_AMPLE_PLACES)
        return Room(places=places, overloads=places, slots=max(places, AMPLE_FACTOR * self.slots))


class WorkingSetCache(NamedTuple):
    """What a sampling pass learns about a grid's secure dispatches, to speed up later ones.

    It changes no result, except the choice among prices that are equally valid.

    Attributes:
        watched: The limits that every scenario begins with. Any vacant places come last.
        common: A stack of the active sets met most often, on those limits.
        by_merit: Whether the merit order is a better guess than the first of `common`.
        corridor: The lines between each line's two buses, padded with -1.
        shared: The room of the program on the `watched` limits alone.
        own: The room of a scenario's own program, which has vacant places for more.
    """

    watched: Int[Array, " watched"]
    common: ActiveSet
    by_merit: Bool[Array, ""]
    corridor: Int[Array, "L parallel"]
    shared: Room
    own: Room


class Constraints(NamedTuple):
    """The limits that bind in each scenario, by slot. A slot without a price means nothing."""

    ids: Int[Array, "*batch slots"]
    shadow_price: Float[Array, "*batch slots"]  # $/MWh
    flow_mw: Float[Array, "*batch slots"]  # in the limit's direction and state
    limit_mw: Float[Array, "*batch slots"]
    overload_mw: Float[Array, "*batch M"] | None  # both directions added; None if limits are hard
    splits: Int[Array, "*batch"]  # contingencies that split the grid, given the scenario's outages
