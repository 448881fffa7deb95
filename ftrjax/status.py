"""How a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """How a solve ended: the codes in every `status` array. Tables hold the name in lower case.

    Attributes:
        OK: Solved.
        INFEASIBLE: Proved to have no solution, as when the grid cannot serve the loads.
        NOT_CONVERGED: Neither solved nor proved infeasible. The solver ran out of steps or of
            room for binding limits, or the input was unusable, such as a NaN.

    Example:
        >>> from ftrjax import Status
        >>> Status(1).name
        'INFEASIBLE'
    """

    OK = 0
    INFEASIBLE = 1
    NOT_CONVERGED = 2
