"""The parameters of `forward --wrt`, as directions in which its market can move.

Shapes: D parameters, N players.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.names import quoted, suggestion
from ftrjax.scenarios.parameters import listed_names

KINDS = ("risk_tolerance", "trader_tolerance", "model_risk", "capacity")


class Directions(NamedTuple):
    names: list[str]  # [D]
    tangents: dict[str, np.ndarray]  # [D, ...] how each field of the market moves with them


def directions(wrt: str | Sequence[str], players: Sequence[str]) -> Directions:
    """`risk_tolerance` moves every player's alike, and `risk_tolerance[G2]` one player's."""
    names = list(dict.fromkeys(listed_names(wrt, "--wrt"))) if len(wrt) else []
    of_players = [f"risk_tolerance[{player}]" for player in players]
    tangents = {kind: np.zeros(len(names)) for kind in KINDS}
    tangents["risk_tolerance"] = np.zeros((len(names), len(players)))
    for row, name in enumerate(names):
        if name in KINDS:
            tangents[name][row] = 1.0
        elif name in of_players:
            tangents["risk_tolerance"][row, of_players.index(name)] = 1.0
        else:
            hint = suggestion(name, of_players if name.startswith("risk_tolerance[") else KINDS)
            raise InputError(f"--wrt {quoted(name)}: there is no such parameter. {hint}")
    return Directions(names=names, tangents=tangents)
