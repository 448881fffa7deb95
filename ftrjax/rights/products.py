"""An auction's products: each path as an obligation and an option, in each class of the term.

Shapes: K products, R rights held, N holders, A blocks of hours.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.blocks import Blocks
from ftrjax.rights.table import Points, RightsTable
from ftrjax.rights.terms import Term


def every_product(paths: RightsTable, with_options: bool, term: AuctionTerm | None) -> RightsTable:
    """One MW of each: all the obligations and then all the options, each path class by class.

    `paths` has a row for each path, with the columns `path, source, sink`.
    """
    types = ["obligation", "option"] if with_options else ["obligation"]
    terms = [Term()] if term is None else term.terms_on_sale
    kind, path, own_term = np.indices((len(types), len(paths), len(terms))).reshape(3, -1)

    products = paths.take(path)
    frame = products.frame
    frame.insert(1, "type", np.array(types, object)[kind])
    if term is not None:
        frame.insert(2, "class", np.array(term.classes, object)[own_term])
        first, last = term.period.days
        frame = frame.assign(StartDate=str(first), EndDate=str(last))
    return replace(
        products,
        frame=frame.astype(str),
        is_option=kind == 1,
        mw=np.ones(len(path)),
        terms=terms,
        term=own_term,
    )


def right_names(table: pd.DataFrame) -> list[str]:
    """Each row's path and type, and its class if the table has one."""
    return [" ".join(words) for words in table.filter(["path", "type", "class"]).to_numpy()]


def same_path(products: RightsTable, others: RightsTable) -> np.ndarray:
    """[K, R] where two rights join the same places, by whatever names. They share their points."""
    place = _places(products.points)
    same_source = place[products.source][:, None] == place[others.source]
    same_sink = place[products.sink][:, None] == place[others.sink]
    return same_source & same_sink


def mw_to_sell(
    products: RightsTable, held: RightsTable, held_mw: np.ndarray, blocks: Blocks
) -> np.ndarray:
    """[N, K] what each holder has of each product in all its hours, from its `held_mw` [N, R].

    Where classes overlap, a right that is held goes to the longest product that it covers, so that
    it cannot be sold twice.
    """
    is_same = same_path(products, held) & (products.is_option[:, None] == held.is_option)
    covers = blocks.covered_by(products)
    held_covers = blocks.covered_by(held)
    to_sell = np.zeros((len(held_mw), len(products)))
    left: dict[bytes, np.ndarray] = {}  # [N, A] for each path and type
    for product in np.argsort(-(covers @ blocks.hours), kind="stable"):
        rows = is_same[product]
        if rows.any():
            by_block = left.setdefault(rows.tobytes(), held_mw[:, rows] @ held_covers[rows])
            to_sell[:, product] = by_block[:, covers[product]].min(axis=1).clip(0)
            by_block -= np.outer(to_sell[:, product], covers[product])
    return to_sell


def _places(points: Points) -> np.ndarray:
    """[P] a number that points share if they are the same buses, or have the same name."""
    if points.weights is None:
        keys = [name.casefold().encode() for name in points.names]
    else:
        weights = points.sparse_weights.sorted_indices()
        ends = weights.indptr[1:-1]
        rows = zip(np.split(weights.indices, ends), np.split(weights.data, ends), strict=True)
        keys = [buses.tobytes() + shares.tobytes() for buses, shares in rows]
    return pd.factorize(np.array(keys, object))[0]
