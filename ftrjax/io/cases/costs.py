"""Convex costs: from a row of MATPOWER's `gencost`, from coefficients or from points.

A polynomial cost is `constant + linear * p + quadratic * p**2`. A piecewise linear cost is kept as
`max(intercept[k] + slope[k] * p)` over its segments k, which is how MATPOWER prices it. Both are in
$/h, for an output p in MW.
"""

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Piecewise, Polynomial
from ftrjax.io.cases.matlab import COST_MODELS, position

# Points whose outputs are closer than this, in MW, give no slope.
MIN_SEGMENT_MW = 1e-12
# Published points are rounded, so one may lie under the convex curve by this share of the cost's
# span, plus this many $/h.
_ROUNDING_SHARE = 1e-3
_ROUNDING_COST = 0.01
# Lines whose slopes differ by less than this share count as parallel.
_SLOPE_TOLERANCE = 1e-10


def read_cost(row: np.ndarray, is_fixed: bool, where: str) -> Polynomial | Piecewise:
    """The cost in a row of `gencost`. A unit is fixed when its Pmin equals its Pmax."""
    model = row[position("gencost", "MODEL")]
    if model == COST_MODELS["POLYNOMIAL"]:
        return polynomial(_cost_values(row, 1, where), where)
    if model != COST_MODELS["PW_LINEAR"]:
        raise InputError(
            f"{where}: the cost model is {model:g}. Write 1 (piecewise linear) or 2 (polynomial)."
        )
    points = _cost_values(row, 2, where).reshape(-1, 2)
    # One point is all the curve that a fixed unit needs.
    if is_fixed and len(np.unique(points, axis=0)) == 1:
        _, cost = points[0]
        return Polynomial(constant=float(cost))
    return piecewise(points, where)


def polynomial(coefficients: np.ndarray, where: str) -> Polynomial:
    """The cost with these coefficients, the highest power first."""
    by_power: list[float] = coefficients[::-1].tolist()
    constant, linear, quadratic, *higher = [*by_power, 0.0, 0.0, 0.0]
    if any(higher):
        raise InputError(
            f"{where}: the cost has a term above the square. Use a linear, quadratic or piecewise "
            "linear cost."
        )
    if quadratic < 0:
        raise InputError(
            f"{where}: the quadratic coefficient is {quadratic:g}, so the cost is not convex. "
            "Make it 0 or more."
        )
    return Polynomial(constant=constant, linear=linear, quadratic=quadratic)


def piecewise(points: np.ndarray, where: str) -> Piecewise:
    """The highest of the lines through neighbouring points, each a row of MW and $/h."""
    differs_from_previous = np.diff(points, axis=0, prepend=np.nan).any(axis=1)
    output, cost = points[differs_from_previous].T
    if len(output) < 2 or (np.diff(output) <= MIN_SEGMENT_MW).any():
        raise InputError(
            f"{where}: a piecewise linear cost needs two or more points in rising order of MW. "
            "Write them as MW, $/h, MW, $/h and so on."
        )
    slopes = np.diff(cost) / np.diff(output)
    intercepts = cost[:-1] - slopes * output[:-1]
    curve = _upper_envelope(intercepts, slopes)

    # The envelope passes through every point of a convex cost, and above some point of any other.
    on_curve = np.array([np.max(curve.intercepts + np.multiply(curve.slopes, p)) for p in output])
    if (on_curve - cost).max() > _ROUNDING_SHARE * np.ptp(cost) + _ROUNDING_COST:
        before = int(np.diff(slopes).argmin())  # the segment before the steepest fall
        after = before + 1
        raise InputError(
            f"{where}: the cost is not convex: its slope falls from {slopes[before]:g} to "
            f"{slopes[after]:g} $/MWh at {output[after]:g} MW. Make the slopes rise."
        )
    return curve


def _cost_values(row: np.ndarray, values_per_item: int, where: str) -> np.ndarray:
    """The values of the row's NCOST coefficients or points. Any after them are padding."""
    count = row[position("gencost", "NCOST")]
    values = row[position("gencost", "COST") :]
    needed = count * values_per_item
    if 0 <= needed <= len(values) and count % 1 == 0:
        stated_values = values[: int(needed)]
        if np.isfinite(stated_values).all():
            return stated_values
    raise InputError(
        f"{where}: NCOST is {count:g}, which does not match the {np.isfinite(values).sum()} "
        "finite values after it. Correct NCOST or complete the row."
    )


def _upper_envelope(intercepts: np.ndarray, slopes: np.ndarray) -> Piecewise:
    """The lines that are the highest somewhere, in rising order of slope.

    This is the dual of Graham's scan for a convex hull. The lines are taken by slope, and each
    removes from a stack those that it hides.
    """

    def crossing(flatter: int, steeper: int) -> float:
        """The output at which two lines cross."""
        return (intercepts[flatter] - intercepts[steeper]) / (slopes[steeper] - slopes[flatter])

    def are_parallel(flatter: int, steeper: int) -> bool:
        return slopes[steeper] - slopes[flatter] <= _SLOPE_TOLERANCE * (1 + abs(slopes[steeper]))

    stack: list[int] = []
    for line in np.argsort(slopes):
        if stack and are_parallel(stack[-1], line):
            if intercepts[line] <= intercepts[stack[-1]]:
                continue
            stack.pop()
        # The top line is hidden if the new one overtakes it before it overtakes the one below.
        while len(stack) > 1 and crossing(stack[-1], line) <= crossing(stack[-2], stack[-1]):
            stack.pop()
        stack.append(line)
    return Piecewise(
        intercepts=tuple(intercepts[stack].tolist()), slopes=tuple(slopes[stack].tolist())
    )
