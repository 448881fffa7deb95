"""What one player knows before the auction, whether from a grid or from published prices.

Shapes: K rights, O outcomes of the term.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.books.auction_prices import PlaceOf
from ftrjax.io.names import folded, quoted, suggestion
from ftrjax.io.players import Player
from ftrjax.rights.table import RightsTable


class Hedger(NamedTuple):
    """Payoffs are in $/MWh of each right's own hours, and amounts in $/h over the term's."""

    player: Player
    risk_tolerance: float
    model_risk: float
    term_hours: float | None
    rights: RightsTable  # on sale
    reasons: dict[str, str]  # by path, why it was picked; empty if the study lists the paths
    place_of: PlaceOf
    share: np.ndarray  # [K] of the term's hours
    min_mw: np.ndarray  # [K]
    max_mw: np.ndarray  # [K]
    mean_payoff: np.ndarray  # [K]
    payoff_covariance: np.ndarray  # [K, K]
    charge_covariance: np.ndarray  # [K]
    payoff: np.ndarray  # [O, K] in the outcomes, or in a sample of the scenarios
    charge: np.ndarray  # [O] likewise, less what its earlier rights pay
    summary: dict[str, Any]


def place_of_player(name: str, players: Sequence[Player], study_name: str) -> int:
    """The place of the player who bids, which must know its own tolerance."""
    names = [player.name for player in players]
    alike = [place for place, own in enumerate(names) if folded(own) == folded(str(name))]
    if name not in names and len(alike) != 1:
        no_players = "It lists none. Write a study file with the player under [[players]]."
        remedy = suggestion(str(name), names) if names else no_players
        raise InputError(f"--player {quoted(name)}: {study_name} has no such player. {remedy}")
    place = names.index(name) if name in names else alike[0]
    tolerances = players[place].risk_tolerances(term_hours=1.0)
    if tolerances is not None and not tolerances.is_single:
        raise InputError(
            f"{study_name}: {quoted(names[place])} has several risk tolerances, but whoever bids"
            " knows its own. Give it one number."
        )
    return place
