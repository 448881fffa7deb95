"""The parameters of `forward --wrt`, as directions in which its market can move."""

from collections.abc import Sequence

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.names import quoted, suggestion
from ftrjax.scenarios.parameters import listed_names

KINDS = ("risk_tolerance", "trader_tolerance", "model_risk", "capacity")


def directions(
    wrt: str | Sequence[str], players: Sequence[str]
) -> tuple[list[str], dict[str, np.ndarray]]:
    """The P parameters' names, and for each field of the market [P, ...] how it moves with them.

    `risk_tolerance` moves every player's by the same amount, and `risk_tolerance[G2]` one player's.
    """
    names = list(dict.fromkeys(listed_names(wrt, "--wrt"))) if len(wrt) else []
    own = [f"risk_tolerance[{player}]" for player in players]
    for name in names:
        if name not in (*KINDS, *own):
            hint = suggestion(name, own if name.startswith("risk_tolerance[") else KINDS)
            raise InputError(f"--wrt {quoted(name)}: there is no such parameter. {hint}")
    moves = {kind: np.array([name == kind for name in names], float) for kind in KINDS}
    moves["risk_tolerance"] = np.array(
        [[name in (KINDS[0], one) for one in own] for name in names], float
    )
    return names, moves
