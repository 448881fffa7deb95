"""The feasibility test, bid books and their clearing as arrays.

Shapes: L lines; C outages, the first being the intact grid; P points (buses or hubs) at which a
right may start or end; n rights; W places in the working set of limits.
"""

from typing import NamedTuple

from ftrjax.grid.types import Array


class FeasibilityTest(NamedTuple):
    """All the limits that rights must respect together, in factored form."""

    shift_factors: Array  # [L, P]
    outage: Array  # [C] index of the tripped line, -1 for the intact grid
    distribution: Array  # [L, C] share of the tripped line's flow that each line takes up
    rating: Array  # [L, C] MW; inf for none


class Rights(NamedTuple):
    """Rights held or bid for. One of 0 MW is inert padding."""

    source: Array  # [..., n] point index
    sink: Array  # [..., n] point index
    is_option: Array  # [..., n] bool
    mw: Array  # [..., n] negative for a sale


class Book(NamedTuple):
    """Bids to buy rights and offers to sell them. Leading axes broadcast against each other."""

    rights: Rights
    bid: Array  # [..., n] $/MWh: the most that a buyer pays, the least that a seller takes


class Clearing(NamedTuple):
    """A cleared book and the limits that were watched. Numbers are 0 unless the status is OK."""

    status: Array  # [...] a `Status`
    award_mw: Array  # [..., n] negative for a sale
    price: Array  # [..., n] $/MWh
    line: Array  # [..., W] line index, -1 in an unused place
    direction: Array  # [..., W] +1 from the line's start to its end, -1 against that
    outage: Array  # [..., W] index of the tripped line, -1 for the intact grid
    flow_mw: Array  # [..., W] use by the awards and the rights held before
    limit_mw: Array  # [..., W]
    shadow_price: Array  # [..., W] $/MWh


class NetworkLimits(NamedTuple):
    """The R limits that K paths can run into: `use @ awards <= capacity * rating`."""

    shift_factors: Array  # [R, K] directed; an option uses the positive part
    rating: Array  # [R] MW
