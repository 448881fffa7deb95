"""The points whose prices are wanted, and which of a table's series they are. Shapes: P points."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.io.names import folded


class Points(NamedTuple):
    """The distinct sources and sinks of some rights."""

    names: np.ndarray  # [P]
    ids: np.ndarray  # [P] the operator's numbers, or empty texts


def match_points(points: Points, names: Iterable[str], ids: Iterable[str]) -> pd.DataFrame:
    """Pairs of a `point` and one of a table's `series`, which have these names and IDs.

    An ID comes before a name, which PJM gives to several points.
    """
    theirs = pd.DataFrame({"name": list(map(folded, names)), "id": list(ids)}, dtype=object)
    theirs = theirs.reset_index(names="series")
    ours = pd.DataFrame({"name": list(map(folded, points.names)), "id": points.ids}, dtype=object)
    ours = ours.reset_index(names="point")
    numbered = theirs[theirs.id != ""]
    found = []
    for our_key, their_key, among in (
        ("id", "id", numbered),
        ("name", "name", theirs),
        ("name", "id", numbered),
    ):
        pairs = ours.merge(among, left_on=our_key, right_on=their_key, suffixes=("", "_theirs"))
        if their_key == "name":  # two IDs that differ are two points
            pairs = pairs[(pairs.id == "") | (pairs.id_theirs == "")]
        found.append(pairs[["point", "series"]])
        ours = ours[~ours.point.isin(pairs.point)]
    return pd.concat(found, ignore_index=True)
