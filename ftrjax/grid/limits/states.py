"""The states in which the grid is tested: intact, and then after each outage.

Shapes: B buses, C states, K lines out in all the states together.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from ftrjax.grid.islands import bridges
from ftrjax.grid.security import Security
from ftrjax.grid.taps import lines_that_go_out
from ftrjax.grid.types import Grid

INTACT = 0  # the state with no line out


@dataclass(frozen=True, eq=False)
class States:
    """The lines that each state has out."""

    tripped: Int[np.ndarray, " K"]  # the lines, one state after another
    lines_out: Int[np.ndarray, " C"]  # how many of them belong to each state
    names: tuple[str, ...]  # [C] the contingency's name, or "" for a state that has none
    skipped: list[int | str]  # outages that would split the grid: a line from 1, or a name

    @classmethod
    def intact(cls) -> "States":
        """The intact grid alone."""
        return cls(tripped=np.zeros(0, int), lines_out=np.zeros(1, int), names=("",), skipped=[])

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


def outage_states(grid: Grid, security: Security, has_rights: Bool[np.ndarray, " B"]) -> States:
    """The states that `security` asks for. A line that is already out of service is no outage."""
    in_service = np.asarray(grid.line_in_service)
    is_bridge = bridges(grid)
    single = np.unique(np.asarray(security.single, np.int64))
    single = single[in_service[single]]

    tripped = [single[~is_bridge[single]]]
    lines_out = [0] + [1] * len(tripped[0])
    names = [""] * len(lines_out)
    skipped = (single[is_bridge[single]] + 1).tolist()
    for name, listed in security.contingencies.items():
        lines = listed[in_service[listed]]
        if len(lines) > 1:
            out = lines_that_go_out(grid, lines, has_rights)
        else:
            out = lines[~is_bridge[lines]]
        if len(out):
            tripped.append(out)
            lines_out.append(len(out))
            names.append(name)
        elif len(lines):
            skipped.append(name)

    return States(
        tripped=np.concatenate(tripped),
        lines_out=np.array(lines_out),
        names=tuple(names),
        skipped=skipped,
    )
