"""How a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """The codes in every `status` array. Tables hold the name in lower case."""

    OK = 0
    INFEASIBLE = 1
    NOT_CONVERGED = 2
