"""The one table of rights, whether they are bid for, held, published or on sale.

Shapes: R rights, P points, B buses, T terms, H holders.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ftrjax.rights.terms import Term


@dataclass(frozen=True, eq=False, kw_only=True)
class Points:
    """The distinct sources and sinks of some rights: buses, hubs or an operator's nodes."""

    names: np.ndarray  # [P]
    ids: np.ndarray  # [P] the operator's numbers, or empty texts
    # [P, B] each point's buses, where there is a grid; sparse if they come from a table of rights
    weights: np.ndarray | sparse.csr_array | None = None

    @property
    def on_buses(self) -> np.ndarray:
        """[P, B] the weights of points that have been located on a grid."""
        assert self.weights is not None
        return sparse.csr_array(self.weights).toarray()

    def prices(self, lmp: np.ndarray) -> np.ndarray:
        """[P, S] their prices in S scenarios, from the buses' `lmp` [S, B]."""
        assert self.weights is not None
        return self.weights @ lmp.T


class Holders(NamedTuple):
    names: np.ndarray  # [H] in the order in which the table first names them
    mw: sparse.csr_array  # [H, R] what each holds of each right; negative for a sale


@dataclass(frozen=True, eq=False, kw_only=True)
class RightsTable:
    """Rights with their hours, in the order of their table's rows."""

    name: str  # of its source, for messages
    frame: pd.DataFrame  # the columns with which results show each right
    points: Points
    source: np.ndarray  # [R] place in `points`
    sink: np.ndarray  # [R]
    is_option: np.ndarray  # [R] bool
    is_sell: np.ndarray  # [R] bool
    mw: np.ndarray  # [R] never negative; a sale counts against a holding
    price: np.ndarray | None = None  # [R] $/MWh: the bid, or the cost if that is known
    terms: Sequence[Term] = (Term(),)  # [T]
    term: np.ndarray  # [R] place in `terms`

    def __len__(self) -> int:
        return len(self.mw)

    @property
    def signed_mw(self) -> np.ndarray:
        return np.where(self.is_sell, -self.mw, self.mw)

    def holders(self) -> Holders:
        holder, names = pd.factorize(self.frame.bidder)
        places = (holder, np.arange(len(self)))
        mw = sparse.csr_array((self.signed_mw, places), shape=(len(names), len(self)))
        return Holders(names=names.to_numpy(), mw=mw)
