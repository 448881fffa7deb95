"""A study's risk tolerances, as the types of its forward market."""

import numpy as np

from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.errors import InputError
from ftrjax.io.limits import require_memory
from ftrjax.io.studies import StudyInput
from ftrjax.io.tolerances import Tolerances
from ftrjax.market.forward.profiles import forward_types
from ftrjax.market.forward.types import ForwardMarket, ForwardTypes


def has_types(study: StudyInput, but: str | None = None) -> bool:
    """Whether the traders, or any player `but` the one of that name, have several tolerances."""
    written = [player.written_tolerance for player in study.players if player.name != but]
    written.append(study.forward.trader_tolerance)
    has_list = any(not Tolerances.of(own).is_single for own in filter(None, written))
    return has_list or (study.forward.tolerance_spread or 1) > 1


def with_types(
    inputs: ForwardInput,
    market: ForwardMarket,
    *,
    spread: float | None = None,
    known: str | None = None,
) -> ForwardMarket:
    """The `market` of `build_market` with its types, even if that is one each.

    A `spread` takes the place of the study's `tolerance_spread`. Neither applies to the player
    whose name is `known`.
    """
    study = inputs.study
    spread = spread or study.forward.tolerance_spread
    players = []
    for player, default in zip(study.players, np.asarray(market.risk_tolerance), strict=True):
        own = player.risk_tolerances(inputs.term_hours) or Tolerances.of(default)
        players.append(own if player.name == known else own.spread_by(spread))
    written = study.forward.trader_tolerance or float(market.trader_tolerance)
    traders = Tolerances.of(written).spread_by(spread)

    most_types = max(len(own.values) for own in (*players, traders))
    if study.forward.profiles < most_types:
        raise InputError(
            f"{study.name}: forward.profiles is {study.forward.profiles}, too few to have each of"
            f" {most_types} types. Raise it, or leave it to its default."
        )
    types = forward_types(
        [own.values for own in players],
        traders.values,
        chances=[own.chances for own in players],
        trader_chances=traders.chances,
        profiles=study.forward.profiles,
        seed=study.settings["scenarios"].get("seed") or 0,
    )
    _require_memory(study, types, rights=len(market.mean_payoff))
    return market._replace(types=types)


def _require_memory(study: StudyInput, types: ForwardTypes, rights: int) -> None:
    """For the Newton system: its matrix, and each profile's terms by type and by constraint."""
    profiles = len(types.profiles)
    if profiles > 1:
        count = len(types.player)
        doubles = rights**2 * (4 * count**2 + 2 * profiles * (count + 3 * rights))
        require_memory(
            8 * doubles,
            f"{study.name}: {count:,} types with {rights:,} rights in {profiles:,} profiles",
            "List fewer types or paths, or lower `profiles` under [forward].",
        )
