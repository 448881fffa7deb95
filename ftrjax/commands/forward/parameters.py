"""The parameters of `forward --wrt`, as directions in which its market can move.

Shapes: D parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ftrjax.commands.forward.tolerances import Priors
from ftrjax.errors import InputError
from ftrjax.io.names import quoted, suggestion
from ftrjax.scenarios.parameters import listed_names

KINDS = ("risk_tolerance", "trader_tolerance", "model_risk", "capacity")


class Directions(NamedTuple):
    names: list[str]  # [D]
    tangents: dict[
        str, np.ndarray
    ]  # [D, ...] how each field of the market or its types moves with them


class _Move(NamedTuple):
    field: str
    change: np.ndarray


def directions(wrt: str | Sequence[str], players: Sequence[str], priors: Priors) -> Directions:
    """`risk_tolerance` moves every player's alike, and `risk_tolerance[G2]` one player's.

    `risk_tolerance[G2][1]` moves only its first type's, and `chance[G2][1]` that type's chance.
    """
    names = list(dict.fromkeys(listed_names(wrt, "--wrt"))) if len(wrt) else []
    moves = _moves(players, priors)
    tangents = {move.field: np.zeros((len(names), *move.change.shape)) for move in moves.values()}
    for row, name in enumerate(names):
        if name not in moves:
            kind = name.partition("[")[0]
            alike = [known for known in moves if known.startswith(f"{kind}[")]
            hint = suggestion(name, alike if alike and "[" in name else KINDS)
            raise InputError(f"--wrt {quoted(name)}: there is no such parameter. {hint}")
        tangents[moves[name].field][row] = moves[name].change
    return Directions(names=names, tangents=tangents)


def _moves(players: Sequence[str], priors: Priors) -> dict[str, _Move]:
    """Every parameter, by its name."""
    owner = np.repeat(players, [len(own.values) for own in priors.players])
    every_trader = np.ones(len(priors.traders.values), bool)
    moves = {
        "risk_tolerance": _Move("risk_tolerance", np.ones(len(owner))),
        "trader_tolerance": _Move("trader_tolerance", every_trader),
        "model_risk": _Move("model_risk", np.ones(())),
        "capacity": _Move("capacity", np.ones(())),
    }
    for player, own in zip(players, priors.players, strict=True):
        moves[f"risk_tolerance[{player}]"] = _Move("risk_tolerance", owner == player)
        moves |= _of_types("risk_tolerance", "chance", f"[{player}]", owner == player, own.chances)
    chances = priors.traders.chances
    return moves | _of_types("trader_tolerance", "trader_chance", "", every_trader, chances)


def _of_types(
    tolerance: str, chance: str, holder: str, is_own: np.ndarray, chances: Sequence[float]
) -> dict[str, _Move]:
    """The moves of these two fields for each type of a holder, if it has several."""
    if len(chances) == 1:
        return {}
    moves = {}
    for place, own in enumerate(np.flatnonzero(is_own)):
        alone = np.arange(len(is_own)) == own
        moves[f"{tolerance}{holder}[{place + 1}]"] = _Move(tolerance, alone)
        # Chances count as shares of their sum, so the other types give way in proportion.
        moves[f"{chance}{holder}[{place + 1}]"] = _Move(chance, alone / (1 - chances[place]))
    return moves
