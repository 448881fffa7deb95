"""Deliveries: MW that a player moves from a source to a sink, and is charged the spread on.

Shapes: V deliveries, P points, N players, S scenarios or hours.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.rights.payoffs import spreads
from ftrjax.rights.table import RightsTable


class Deliveries(NamedTuple):
    """Those of all the players of a study."""

    paths: RightsTable  # an obligation for each, with its peak MW
    player: np.ndarray  # [V] place among the players
    mw: np.ndarray  # [V, S], or [V, 1] if none varies; NaN where a table has no such hour

    def in_hours(self, chosen: np.ndarray) -> "Deliveries":
        return self if self.mw.shape[1] == 1 else self._replace(mw=self.mw[:, chosen])

    def charges(self, price: np.ndarray, player_count: int) -> np.ndarray:
        """[N, S] in $/h, from the `price` [P, S] at the points of the paths."""
        charge = np.zeros((player_count, price.shape[1]))
        np.add.at(charge, self.player, self.mw * spreads(self.paths, price))
        return charge
