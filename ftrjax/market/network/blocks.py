"""Several blocks of hours as one feasibility test. Shapes: A blocks, Q ways of covering them."""

import numpy as np
from jaxtyping import Bool

from ftrjax.arrays import Array
from ftrjax.market.network.types import FeasibilityTest


def stack_blocks(test: FeasibilityTest, covers: Bool[Array, "Q A"]) -> FeasibilityTest:
    """A copy of the grid for each block, and of the points for each row of `covers`.

    Line l of block a is line `a * L + l`, and point p of row q is point `q * P + p`. A right
    between the points of one row flows in every block that the row covers.
    """
    blocks, lines = covers.shape[1], len(test.rating)
    each, first_line = np.eye(blocks), lines * np.arange(blocks)[:, None]
    after = np.where(
        np.kron(each, np.ones_like(test.rating[:, 1:])),
        np.tile(test.rating[:, 1:], (blocks, blocks)),
        np.inf,
    )
    return FeasibilityTest(
        shift_factors=np.kron(covers.T, test.shift_factors),
        outage=np.r_[-1, (first_line + test.outage[1:]).ravel()],
        distribution=np.pad(np.kron(each, test.distribution[:, 1:]), [(0, 0), (1, 0)]),
        rating=np.column_stack([np.tile(test.rating[:, 0], blocks), after]),
    )
