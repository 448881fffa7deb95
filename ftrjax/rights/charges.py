"""What congestion costs the players of a dispatch, which is what rights hedge, in $/h.

Without congestion, every bus of an island would have one price. Its load-weighted price stands
for that, as the *hub price*:

    a unit's charge = output * (hub price - price at its bus)
    a load's charge = load * (price at its bus - hub price)

A player's deliveries add to its charge; see `deliveries.py`.
Shapes: S scenarios, B buses, G units, N players.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.grid.islands import Islands
from ftrjax.grid.types import Dispatch, Grid, Scenarios

_LEAST_WEIGHT = 1e-12  # MW; an island without load then has the plain mean of its prices


class Congestion(NamedTuple):
    rent: np.ndarray  # [S] what the operator collects: the loads' payments less the units' income
    unit_charge: np.ndarray  # [S, G]
    load_charge: np.ndarray  # [S, B]

    def of_players(self, ownership: np.ndarray, served: np.ndarray) -> np.ndarray:
        """[S, N] from each player's share of each unit [N, G] and of each bus's load [N, B]."""
        return self.unit_charge @ ownership.T + self.load_charge @ served.T


def congestion(grid: Grid, scenarios: Scenarios, dispatch: Dispatch) -> Congestion:
    lmp = np.asarray(dispatch.lmp)
    output = np.asarray(dispatch.output)
    lmp_at_unit = lmp[:, grid.unit_bus]
    is_in_service = grid.islands.any(axis=0)
    demand = (scenarios.loads + grid.shunt) * is_in_service

    islands = Islands(grid, scenarios.outages)
    weight = np.maximum(demand, 0) + _LEAST_WEIGHT
    hub_price = islands.totals(weight * lmp) / np.maximum(islands.totals(weight), _LEAST_WEIGHT)
    return Congestion(
        rent=np.sum(lmp * demand, axis=1) - np.sum(lmp_at_unit * output, axis=1),
        unit_charge=np.asarray((hub_price[:, grid.unit_bus] - lmp_at_unit) * output),
        load_charge=np.asarray((lmp - hub_price) * scenarios.loads),
    )
