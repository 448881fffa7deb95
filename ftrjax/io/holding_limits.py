"""The most that players may hold of each right, by their deliveries and their own `max_mw`.

Shapes: N players, K rights.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.names import quoted, suggestion
from ftrjax.io.players import Player
from ftrjax.rights.products import same_path
from ftrjax.rights.table import RightsTable, on_shared_points


def delivered_mw(rights: RightsTable, deliveries: RightsTable, player_count: int) -> np.ndarray:
    """[N, K] the peaks of each player's deliveries on each right's own path."""
    rights, deliveries = on_shared_points([rights, deliveries])
    peak_mw = np.zeros((player_count, len(rights)))
    by_delivery = (same_path(rights, deliveries) * deliveries.mw).T
    np.add.at(peak_mw, deliveries.frame.player.to_numpy(int), by_delivery)
    return peak_mw


def with_given_max_mw(
    by_default: np.ndarray, rights: RightsTable, players: Sequence[Player]
) -> np.ndarray:
    """[N, K] with each player's own figure wherever the study gives one."""
    max_mw = by_default.copy()
    path = rights.frame.path.to_numpy()
    for k, player in enumerate(players):
        if player.max_mw is None or not len(path):
            continue
        if not isinstance(player.max_mw, Mapping):
            max_mw[k] = player.max_mw
            continue
        for name, mw in player.max_mw.items():
            if name not in path:
                raise InputError(
                    f"{rights.name}: players[{k + 1}].max_mw: there is no path {quoted(name)}. "
                    f"{suggestion(name, path)}"
                )
            max_mw[k, path == name] = mw
    return max_mw
