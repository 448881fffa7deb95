"""What the bundled eight-bus case says about the paper's lines, at the case's own loads.

Each line points the way that it flows. Shapes: 6 players with one unit each, and 5 lines.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.commands.dispatch.function import dispatch
from ftrjax.commands.paper.published import LINES
from ftrjax.grid.types import Grid


class Reconstruction(NamedTuple):
    share_factors: HostArray  # [6, 5] a unit's share of a line's flow, for each MW of its output
    exposure: HostArray  # [6, 5] MW
    transfer: HostArray  # [5, 5] the flow on the second line for each MW sent along the first


def reconstruct(grid: Grid) -> Reconstruction:
    """Dispatch the case, whose `grid` this is, and share the flows among the units."""
    from ftrjax.risk.linearised import share_factors  # It imports JAX.

    lines = np.array(LINES) - 1
    energy = dispatch("eight-bus")
    output = energy.generators.output_mw.to_numpy()
    flow = energy.lines.flow_mw.to_numpy()[lines]
    direction = np.sign(flow)
    shift_factors = direction[:, None] * grid.shift_factors[lines]

    per_mw = np.asarray(share_factors(np.abs(flow), shift_factors[:, grid.unit_bus], output)).T
    from_end = shift_factors[:, grid.line_from[lines]]
    to_end = shift_factors[:, grid.line_to[lines]]
    return Reconstruction(
        share_factors=per_mw,
        exposure=np.abs(per_mw * output[:, None]),
        transfer=(direction * (from_end - to_end)).T,
    )
