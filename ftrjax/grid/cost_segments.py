"""The units' cost curves as segments, which are the variables of the dispatch.

A unit's output is the sum of its segments, and its cost in $/h is

    fixed cost + sum(linear_cost * x + quadratic_cost * x**2)

A polynomial cost is one segment. A piecewise linear cost has one for each piece. It is convex, so
the least-cost dispatch fills them in order.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.grid.case import Piecewise, Polynomial, Units

SAME_MW = 1e-9  # a breakpoint this near to a limit, relatively, would leave a sliver of a segment


class Segment(NamedTuple):
    """One variable of the dispatch."""

    unit: int
    low: float  # MW
    high: float  # MW
    linear_cost: float  # $/MWh
    quadratic_cost: float  # $/MW^2h
    start: float  # MW of its unit at which it begins; 0 for a first one


def cost_segments(units: Units, lowest_output: np.ndarray) -> tuple[list[Segment], np.ndarray]:
    """The segments in the order of their units, and each unit's fixed cost in $/h.

    A unit that is out of service or held at zero has no segment.
    """
    segments: list[Segment] = []
    fixed_costs = np.zeros(len(lowest_output))
    for unit in np.flatnonzero(units.in_service).tolist():
        cost = units.cost[unit]
        low = lowest_output[unit]
        high = units.max_output[unit]
        if isinstance(cost, Polynomial):
            own_segments, fixed_costs[unit] = _polynomial_segments(unit, cost, low, high)
        else:
            own_segments, fixed_costs[unit] = _piecewise_segments(unit, cost, low, high)
        if low != 0 or high != 0:
            segments += own_segments
    return segments, fixed_costs


def _polynomial_segments(
    unit: int, cost: Polynomial, low: float, high: float
) -> tuple[list[Segment], float]:
    segment = Segment(
        unit=unit,
        low=low,
        high=high,
        linear_cost=cost.linear,
        quadratic_cost=cost.quadratic,
        start=0.0,
    )
    return [segment], cost.constant


def _piecewise_segments(
    unit: int, cost: Piecewise, low: float, high: float
) -> tuple[list[Segment], float]:
    """The segments from 0 MW up, or from `low` if that is negative, and the fixed cost.

    Pieces outside [low, high] are kept, full or empty, since a scenario's availability may reach
    them. The first and the last piece run on without end.
    """
    breakpoints = -np.diff(cost.intercepts) / np.diff(cost.slopes)
    for limit in (0, low, high):
        is_at_limit = np.abs(breakpoints - limit) <= SAME_MW * (1 + np.abs(breakpoints))
        breakpoints = np.where(is_at_limit, limit, breakpoints)

    first_piece = int(np.sum(breakpoints <= min(low, 0)))
    breakpoints = breakpoints[first_piece:]
    lower_ends = np.append(-np.inf, breakpoints)
    upper_ends = np.append(breakpoints, np.inf)
    starts = np.append(0, breakpoints)
    lows = np.clip(low, lower_ends, upper_ends) - starts
    highs = np.clip(high, lower_ends, upper_ends) - starts

    segments = [
        Segment(
            unit=unit,
            low=lows[piece],
            high=highs[piece],
            linear_cost=slope,
            quadratic_cost=0.0,
            start=starts[piece],
        )
        for piece, slope in enumerate(cost.slopes[first_piece:])
    ]
    return segments, cost.intercepts[first_piece]
