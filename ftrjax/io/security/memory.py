"""The memory that a grid's limits need before any of them is in a working set."""

import numpy as np

from ftrjax.grid.islands import bridges
from ftrjax.grid.limits.lodf import lodf_bytes
from ftrjax.grid.limits.options import option_bytes
from ftrjax.grid.limits.point_factors import point_factor_bytes
from ftrjax.io.limits import require_memory
from ftrjax.io.studies import StudyInput


def require_memory_for_limits(
    name: str, inputs: StudyInput, points: int, option_paths: int
) -> None:
    """Refuse the input called `name` if the limits on rights between its points would not fit."""
    security = inputs.security
    flows = len(inputs.grid.rating) + len(security.interfaces)
    tripped = np.concatenate([security.single, *security.contingencies.values()]).astype(int)
    tripped = tripped[~bridges(inputs.grid)[tripped]]
    ties = np.count_nonzero(inputs.case.lines.reactance[tripped] == 0)
    needed = (
        point_factor_bytes(flows, points)
        + lodf_bytes(flows, len(tripped), int(ties))
        + option_bytes(flows, option_paths)
    )
    outages = len(security.single) + len(security.contingencies)
    require_memory(
        needed,
        f"{name}: {points:,} points under {outages:,} outages",
        "List fewer contingencies, or use a machine with more memory.",
    )
