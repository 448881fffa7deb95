"""The states in which the grid is tested: intact, and then after each outage.

Shapes: L lines, B buses, C states, K lines out in all the states together.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ftrjax.grid.case import Case
from ftrjax.grid.outages import joint_outage, outage_factors
from ftrjax.grid.security import Security
from ftrjax.grid.types import Grid

INTACT = 0  # the state with no line out


@dataclass(frozen=True, eq=False)
class States:
    """The lines that each state has out."""

    tripped: Int[np.ndarray, " K"]  # the lines, one state after another
    lines_out: Int[np.ndarray, " C"]  # how many of them belong to each state
    names: tuple[str, ...]  # [C] the contingency's name, or "" for a state that has none
    skipped: list[int | str]  # outages that would split the grid: a line from 1, or a name

    def __len__(self) -> int:
        return len(self.lines_out)

    @cached_property
    def starts(self) -> Int[np.ndarray, " C"]:
        """Where each state's lines begin in `tripped`."""
        return np.cumsum(self.lines_out) - self.lines_out

    @cached_property
    def members(self) -> sparse.csr_array:
        """[C, K] 1 where an entry of `tripped` belongs to a state."""
        total = len(self.tripped)
        entries = np.ones(total), np.arange(total), np.append(self.starts, total)
        return sparse.csr_array(entries, shape=(len(self), total))

    @cached_property
    def first_out(self) -> Int[np.ndarray, " C"]:
        """The first line that each state has out, and -1 for the intact grid."""
        return np.append(-1, self.tripped[self.starts[1:]])


def outage_states(
    grid: Grid, security: Security, has_rights: Bool[np.ndarray, " B"], case: Case | None
) -> tuple[States, Float[np.ndarray, "L K"]]:
    """The states that `security` asks for, and the LODF of each line in `States.tripped`."""
    single = outage_factors(grid, security.single, case)
    outages = [single]
    lines_out = [0] + [1] * len(single.line)
    names = [""] * len(lines_out)
    skipped = (single.skipped + 1).tolist()

    for name, lines in security.contingencies.items():
        joint = joint_outage(grid, lines, has_rights, case)
        if joint is None:
            skipped.append(name)
        elif len(joint.line):
            outages.append(joint)
            lines_out.append(len(joint.line))
            names.append(name)

    states = States(
        tripped=np.concatenate([outage.line for outage in outages]),
        lines_out=np.array(lines_out),
        names=tuple(names),
        skipped=skipped,
    )
    return states, np.hstack([outage.distribution for outage in outages])
