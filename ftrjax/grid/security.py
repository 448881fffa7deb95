"""What a feasibility test is asked to cover: its outages, its interfaces and its ratings.

These records hold the request as a study or a command gives it. `grid.limits` turns it into limits.

Shapes: L lines, k lines in one interface or contingency.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ftrjax.grid.types import Grid

if TYPE_CHECKING:
    pass

Numbers = Int[np.ndarray, " n"]  # limit ids


class Interface(NamedTuple):
    """A limit on a weighted sum of the intact grid's flows."""

    lines: Int[np.ndarray, " k"]
    factors: Float[np.ndarray, " k"]
    limit_mw: float
    reverse_limit_mw: float


class Ratings(NamedTuple):
    """The MW that each line is held to; inf for none."""

    intact: Float[np.ndarray, " L"]
    after_outage: Float[np.ndarray, " L"]


@dataclass(frozen=True)
class Security:
    """The outages, interfaces and ratings of a feasibility test. Lines are given by their index.

    Attributes:
        single: The lines that go out one at a time.
        contingencies: By name, the lines that go out together.
        interfaces: By name, the limits on sums of flows.
        ratings: Ratings that replace the grid's own.
    """

    single: Int[np.ndarray, " outages"] = field(default_factory=lambda: np.zeros(0, int))
    contingencies: Mapping[str, Int[np.ndarray, " k"]] = field(default_factory=dict)
    interfaces: Mapping[str, Interface] = field(default_factory=dict)
    ratings: Ratings | None = None

    @property
    def has_outages(self) -> bool:
        return bool(len(self.single) or self.contingencies)

    @property
    def is_empty(self) -> bool:
        """Whether it asks for nothing beyond the intact grid's lines."""
        return not (self.has_outages or self.interfaces)

    def ratings_of(self, grid: Grid) -> Ratings:
        """The ratings that apply on this grid. A line that is out of service has none."""
        if self.ratings is None:
            return Ratings(
                intact=np.asarray(grid.rating), after_outage=np.asarray(grid.outage_rating)
            )
        return Ratings(
            intact=np.where(grid.line_in_service, self.ratings.intact, np.inf),
            after_outage=np.where(grid.line_in_service, self.ratings.after_outage, np.inf),
        )


def on_sale(rating: Float[np.ndarray, "*limits"], capacity: float) -> Float[np.ndarray, "*limits"]:
    """The share `capacity` of each rating. No limit stays no limit, even at a share of 0."""
    if capacity:
        return capacity * rating
    return np.where(np.isfinite(rating), 0.0, np.inf)
