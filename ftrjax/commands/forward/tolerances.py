"""The risk tolerances that a study allows each player and the traders."""

from typing import Any, NamedTuple

import numpy as np

from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.errors import InputError
from ftrjax.io.studies import StudyInput
from ftrjax.io.tolerances import Tolerances


class Priors(NamedTuple):
    players: list[Tolerances]
    traders: Tolerances


def has_types(study: StudyInput, but: str | None = None) -> bool:
    """Whether the traders, or any player `but` the one of that name, have several tolerances."""
    written = [player.written_tolerance for player in study.players if player.name != but]
    written.append(study.forward.trader_tolerance)
    has_list = any(not Tolerances.of(own).is_single for own in filter(None, written))
    return has_list or (study.forward.tolerance_spread or 1) > 1


def priors_of(
    inputs: ForwardInput,
    defaults: Any = 1.0,
    trader_default: Any = 1.0,
    spread: float | None = None,
    known: str | None = None,
) -> Priors:
    """The defaults wait for the scenarios, but the count and the chances of the types do not.

    `spread` and `known` are as for `with_types`.
    """
    study = inputs.study
    spread = spread or study.forward.tolerance_spread
    players = []
    defaults = np.broadcast_to(defaults, len(study.players))
    for player, default in zip(study.players, defaults, strict=True):
        own = player.risk_tolerances(inputs.term_hours) or Tolerances.of(default)
        players.append(own if player.name == known else own.spread_by(spread))
    traders = Tolerances.of(study.forward.trader_tolerance or trader_default).spread_by(spread)

    most_types = max(len(own.values) for own in (*players, traders))
    if study.forward.profiles < most_types:
        raise InputError(
            f"{study.name}: forward.profiles is {study.forward.profiles}, too few to have each of"
            f" {most_types} types. Raise it, or leave it to its default."
        )
    return Priors(players=players, traders=traders)
