"""How much work is done at once. It changes no result, and depends on the device.

A CPU is fastest on what fits its cache. A GPU needs wide arrays, and waits for the host at each
step of a loop whose length depends on the data.
"""

import os
from dataclasses import dataclass

import jax

# Entries that a step of the solver reads. Above it, a CPU loses more by making problems wait for
# the slowest than it gains by stepping them together.
COSTLY_STEP = int(os.environ.get("CS", 20_000))
BLOCK = int(os.environ.get("BL", 8))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sizes:
    """The default is a CPU's."""

    is_cpu: bool = True
    doubles: int = 2**21  # in a chunk's largest array

    def block(self, count: int, entries: int, slots: int) -> int:
        """How many of `count` possible solves, each on a matrix of `entries`, make a block."""
        return 16 if entries < 1000 else BLOCK

    def steps_together(self, entries: int, slots: int) -> bool:
        return not self.is_cpu or entries < COSTLY_STEP
