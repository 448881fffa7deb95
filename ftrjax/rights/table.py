"""The one table of rights, whether they are bid for, held, published or on sale.

Shapes: R rights, P points, B buses, T terms, H holders.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
        return self.sparse_weights.toarray()

    @property
    def sparse_weights(self) -> sparse.csr_array:
        assert self.weights is not None
        return sparse.csr_array(self.weights)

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

    def take(self, rows: np.ndarray) -> "RightsTable":
        """Some of the rights, by their places or by a mask. They keep all the points and terms."""
        return replace(
            self,
            frame=self.frame.iloc[rows].reset_index(drop=True),
            source=self.source[rows],
            sink=self.sink[rows],
            is_option=self.is_option[rows],
            is_sell=self.is_sell[rows],
            mw=self.mw[rows],
            price=None if self.price is None else self.price[rows],
            term=self.term[rows],
        )

    def holders(self) -> Holders:
        holder, names = pd.factorize(self.frame.bidder)
        places = (holder, np.arange(len(self)))
        mw = sparse.csr_array((self.signed_mw, places), shape=(len(names), len(self)))
        return Holders(names=names.to_numpy(), mw=mw)


def obligations(
    name: str, frame: pd.DataFrame, weights: np.ndarray | None = None, mw: np.ndarray | None = None
) -> RightsTable:
    """An obligation for each row of `source, sink`, of 1 MW unless `mw` says otherwise.

    Where there is a grid, `weights` are those of all the sources and then of all the sinks.
    """
    count = len(frame)
    names = np.concatenate([frame.source.to_numpy(object), frame.sink.to_numpy(object)])
    return RightsTable(
        name=name,
        frame=frame,
        points=Points(names=names, ids=np.full(len(names), "", object), weights=weights),
        source=np.arange(count),
        sink=count + np.arange(count),
        is_option=np.zeros(count, bool),
        is_sell=np.zeros(count, bool),
        mw=np.ones(count) if mw is None else mw,
        term=np.zeros(count, int),
    )


def on_shared_points(tables: Sequence[RightsTable]) -> list[RightsTable]:
    """The same tables with one set of points, so that one table of prices serves them all."""
    names = np.concatenate([table.points.names for table in tables])
    ids = np.concatenate([table.points.ids for table in tables])
    place, _ = pd.MultiIndex.from_arrays([names, ids]).factorize()
    _, first = np.unique(place, return_index=True)
    weights = None
    if tables[0].points.weights is not None:
        weights = sparse.vstack([table.points.sparse_weights for table in tables], "csr")[first]
    points = Points(names=names[first], ids=ids[first], weights=weights)

    shared = []
    offset = 0
    for table in tables:
        source = place[offset + table.source]
        sink = place[offset + table.sink]
        shared.append(replace(table, points=points, source=source, sink=sink))
        offset += len(table.points.names)
    return shared
