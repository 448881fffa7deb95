"""Each holder's account: its rights, what it held before, and what it is charged on.

A holder who is a player of the study is charged as that player. Any other is taken to deliver its
rights' MW from source to sink, and so is charged their spreads. What rights held before pay comes
off the charge.

Shapes: H holders, R rights, N players.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ftrjax.errors import warn
from ftrjax.io.books.held import Portfolio
from ftrjax.io.names import folded, quoted
from ftrjax.io.players import NO_PLAYER, Player, places_among_players
from ftrjax.rights.table import RightsTable, on_shared_points


class Book(NamedTuple):
    """Some rights, with who holds how much of each."""

    rights: RightsTable
    share: np.ndarray  # [R] of the hours settled that each covers
    mw: sparse.csr_array  # [H, R] negative for a sale

    @property
    def mean_mw(self) -> sparse.csr_array:
        """[H, R] over the hours settled."""
        return sparse.csr_array(self.mw * self.share)


class Accounts:
    """The holders are those of the awards. Their rights and the holdings share their points."""

    def __init__(
        self, awards: Portfolio, holdings: Portfolio | None, players: Sequence[Player]
    ) -> None:
        self.names = awards.rights.holders().names
        self.player = places_among_players(self.names, players, awards.rights.name)
        self.is_player = self.player != NO_PLAYER
        self.charged_on = [
            "deliveries" if place == NO_PLAYER else players[place].charged_on
            for place in self.player
        ]
        self.held = None
        rights = awards.rights
        if holdings is not None:
            rights, held = on_shared_points([rights, holdings.rights])
            self._warn_of_near_misses(held)
            self.held = self._book(held, holdings.share)
        self.awards = self._book(rights, awards.share)

    @property
    def price(self) -> np.ndarray:
        """[R] what each award cost, in $/MWh."""
        rights = self.awards.rights
        return np.zeros(len(rights)) if rights.price is None else rights.price

    def charges(self, of_players: np.ndarray, on_own_rights: np.ndarray) -> np.ndarray:
        """[H, S] from the players' charges [N, S], and the spreads of each holder's rights."""
        charge = on_own_rights.copy()
        charge[self.is_player] = of_players[self.player[self.is_player]]
        return charge

    def _warn_of_near_misses(self, held: RightsTable) -> None:
        alike = {folded(name): name for name in self.names}
        for owner in sorted(set(held.frame.bidder) - set(self.names)):
            if folded(owner) in alike:
                warn(
                    f"{held.name}: {quoted(owner)} is not the holder {quoted(alike[folded(owner)])}"
                    ", so its rights do not count for that holder. If they are one, spell them"
                    " alike."
                )

    def _book(self, rights: RightsTable, share: np.ndarray) -> Book:
        holder = pd.Index(self.names).get_indexer(rights.frame.bidder)
        rows = np.flatnonzero((holder >= 0) & (rights.mw > 0))
        entries = (rights.signed_mw[rows], (holder[rows], rows))
        mw = sparse.csr_array(entries, shape=(len(self.names), len(rights)))
        return Book(rights=rights, share=share, mw=mw)
