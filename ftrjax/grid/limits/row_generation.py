"""Row generation: solve a program on a few limits, add those that it violates, and solve again.

A grid under N-1 has millions of limits, of which hundreds bind. A solution on some of them that
violates none of the others is a solution on all.
"""

import itertools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ftrjax.grid.limits.limits import LimitIds

Solution = TypeVar("Solution")


def generate_rows(
    solve: Callable[[LimitIds], Solution | None],
    violated: Callable[[Solution, LimitIds], LimitIds],
    working_set: LimitIds,
    most_rounds: int | None = None,
) -> tuple[Solution | None, LimitIds]:
    """A solution that violates no limit, and the working set of limits that it was found on.

    Args:
        solve: Solves the program on a working set, or gives None if it cannot. Each working set
            begins with the one before it, so a solver can go on from where it was.
        violated: Some of the limits that a solution violates and its working set lacks. It must
            give at least one if there is any, as `Limits.violated` does.
        working_set: The limits to begin with.
        most_rounds: How often to solve before giving up; by default there is no bound.

    Returns:
        The solution, which is None if `solve` failed or the rounds ran out, and the working set.
    """
    for _ in itertools.islice(itertools.count(), most_rounds):
        solution = solve(working_set)
        if solution is None:
            break
        new = violated(solution, working_set)
        if not len(new):
            return solution, working_set
        working_set = np.append(working_set, new)
    return None, working_set
