"""Which of a market's rights each observed price is for.

Shapes: K rights on sale, M rights that have a price in some auction, J auctions, B buses.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.commands.forward.on_sale import OnSale
from ftrjax.errors import InputError
from ftrjax.io.books.auction_prices import ANY_CLASS, AuctionPrices
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.studies import PathInput, StudyInput
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.products import same_path
from ftrjax.rights.table import RightsTable
from ftrjax.rights.terms import Term

MOST_OBSERVED_PATHS = 20  # to put on sale, if the study lists no paths


class Matched(NamedTuple):
    rights: pd.DataFrame  # [M] `path, type, class`
    weights: np.ndarray  # [M, K] from the market's prices to theirs, in $/MWh of their own hours
    prices: pd.DataFrame  # [J, M] by the auctions' names, with NaN where one has none


class Places:
    """Where on a study's grid the points are that a table names."""

    def __init__(self, study: StudyInput) -> None:
        self._nodes = PricingNodes(study.case, study.grid, study.hubs, study.load_hubs)
        self.weights = functools.cache(self._weights)

    def _weights(self, name: str) -> np.ndarray | None:
        """[B] None for a point that the study does not know."""
        try:
            return self._nodes.weights(name, where="")
        except InputError:
            return None

    def key(self, name: str) -> Hashable:
        """What all the names of one place share."""
        weights = self.weights(name)
        if weights is None:
            return None
        buses = np.flatnonzero(weights)
        return buses.tobytes() + weights[buses].tobytes()

    def path(self, source: str, sink: str) -> PathInput | None:
        """None unless both ends are known, differ, and are connected."""
        source_weights = self.weights(source)
        sink_weights = self.weights(sink)
        if source_weights is None or sink_weights is None or self.key(source) == self.key(sink):
            return None
        try:
            self._nodes.island(source_weights + sink_weights, where="")
        except InputError:
            return None
        return PathInput(
            name=f"{source}-{sink}",
            line=None,
            source=source_weights,
            sink=sink_weights,
            reserve_price=0.0,
            ends=(source, sink),
        )


def most_priced_paths(prices: AuctionPrices, places: Places) -> list[PathInput]:
    """The paths on the grid that have the most rows."""
    counts = prices.rows.groupby(["source", "sink"], sort=False).size()
    paths: list[PathInput] = []
    for source, sink in counts.sort_values(ascending=False, kind="stable").index:
        if len(paths) < MOST_OBSERVED_PATHS and (path := places.path(source, sink)):
            paths.append(path)
    return paths


def match_prices(
    prices: AuctionPrices, on_sale: OnSale, term: AuctionTerm | None, places: Places
) -> Matched:
    """A class that is not on sale is the sum of the classes that make it up, if some do."""
    rights = on_sale.rights
    class_count = len(rights.terms)
    # The rights come path by path, each in all its classes. So these lead their path and type.
    leading = np.flatnonzero(rights.term == 0)
    leading = leading[~_repeats_an_earlier(rights.take(leading))]
    on_paths = {places.key(name) for name in rights.points.names}

    def place_of(name: str) -> Hashable:
        key = places.key(name)
        return key if key in on_paths else None

    parts = []
    for time_of_use, rows in prices.rows.groupby("time_of_use", sort=False):
        name = "" if time_of_use == ANY_CLASS else str(time_of_use)
        classes = [0] if term is None else _classes_that_make_up(name, term)
        in_class = dataclasses.replace(
            rights.take(leading), terms=[Term(time_of_use=name)] * class_count
        )
        found = prices._replace(rows=rows).of_rights(in_class, place_of).dropna(axis=1, how="all")
        if classes and not found.empty:
            parts.append(_in_classes(found, leading[found.columns], classes, on_sale, term))
    if not parts:
        return Matched(pd.DataFrame(), np.zeros((0, len(rights))), pd.DataFrame())
    return Matched(
        rights=pd.concat([part.rights for part in parts], ignore_index=True),
        weights=np.vstack([part.weights for part in parts]),
        prices=pd.concat([part.prices for part in parts], axis=1, ignore_index=True),
    )


def _in_classes(
    prices: pd.DataFrame,
    leading: np.ndarray,
    classes: list[int],
    on_sale: OnSale,
    term: AuctionTerm | None,
) -> Matched:
    """The rights that are the sums of some `classes`, on the paths and types of the `leading`."""
    is_part = np.zeros((len(leading), len(on_sale.rights)))
    np.put_along_axis(is_part, leading[:, None] + classes, 1.0, axis=1)
    rights = on_sale.rights.frame.iloc[leading][["path", "type"]]
    rights["class"] = "" if term is None else " + ".join(term.classes[each] for each in classes)
    weights = is_part / (is_part @ on_sale.share)[:, None]
    return Matched(rights=rights, weights=weights, prices=prices)


def _repeats_an_earlier(rights: RightsTable) -> np.ndarray:
    """Twins, and obligations on a path and on its reverse, would count one price twice."""
    is_twin = same_path(rights, rights) & (rights.is_option[:, None] == rights.is_option)
    reverse = dataclasses.replace(rights, source=rights.sink, sink=rights.source)
    is_reverse = same_path(rights, reverse) & ~(rights.is_option[:, None] | rights.is_option)
    return np.tril(is_twin | is_reverse, -1).any(axis=1)


def _classes_that_make_up(time_of_use: str, term: AuctionTerm) -> list[int]:
    """The places of some classes on sale that cover its hours once, longest first; or none."""
    left = term.slots_of(Term(time_of_use=time_of_use))
    slots = [term.slots_of(each) for each in term.terms_on_sale]
    chosen = []
    for place in sorted(range(len(slots)), key=lambda place: -slots[place].sum()):
        if left[slots[place]].all():
            chosen.append(place)
            left = left & ~slots[place]
    return [] if left.any() else sorted(chosen)
