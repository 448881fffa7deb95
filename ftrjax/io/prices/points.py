"""Which of a table's series of prices belong to the points that are wanted."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from ftrjax.io.names import folded, rows_by_name
from ftrjax.rights.table import Points


def match_points(points: Points, names: Sequence[str], ids: Sequence[str]) -> pd.DataFrame:
    """Pairs of a `point` and one of a table's `series`, which have these names and IDs.

    An ID comes before a name, which PJM gives to several points. A name may also be an ID.
    """
    by_id = rows_by_name(ids)
    by_name = rows_by_name(names)
    pairs = []
    for point, (name, own_id) in enumerate(zip(_folded_names(points), points.ids, strict=True)):
        # Two IDs that differ are two points, whatever their names.
        named = [series for series in by_name.get(name, ()) if not (own_id and ids[series])]
        found = by_id.get(folded(own_id)) or named or by_id.get(name, [])
        pairs += [(point, series) for series in found]
    return pd.DataFrame(np.array(pairs, np.int64).reshape(-1, 2), columns=["point", "series"])


@lru_cache(maxsize=1)  # the same points are looked for in each file of a folder
def _folded_names(points: Points) -> list[str]:
    return list(map(folded, points.names))
