"""Convex costs: from a row of MATPOWER's `gencost`, from coefficients or from points."""

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Piecewise, Polynomial

# How far rounding may leave a point under the convex curve: a share of the cost's span, plus $/h.
_ROUNDING = (1e-3, 0.01)


def read_cost(row: np.ndarray, is_fixed: bool, where: str) -> Polynomial | Piecewise:
    """The cost in a row of `gencost`. A unit is fixed when its Pmin equals its Pmax."""
    model, count, values = row[0], row[3], row[4:]
    if model not in (1, 2):
        raise InputError(
            f"{where}: the cost model is {model:g}. Write 1 (piecewise linear) or 2 (polynomial)."
        )
    needed = count * (2 if model == 1 else 1)
    if not 0 <= needed <= len(values) or count % 1 or not np.isfinite(values[: int(needed)]).all():
        raise InputError(
            f"{where}: NCOST is {count:g}, which does not match the {np.isfinite(values).sum()} "
            "finite values after it. Correct NCOST or complete the row."
        )
    values = values[: int(needed)]
    if model == 2:
        return polynomial(values, where)
    points = values.reshape(-1, 2)
    if is_fixed and len(np.unique(points, axis=0)) == 1:
        return Polynomial(float(points[0, 1]))
    return piecewise(points, where)


def polynomial(values: np.ndarray, where: str) -> Polynomial:
    """The cost with these coefficients, the highest power first."""
    if values[:-3].any():
        raise InputError(
            f"{where}: the cost has a term above the square. Use a linear, quadratic or piecewise "
            "linear cost."
        )
    cost = Polynomial(*values[::-1][:3].tolist())
    if cost.quadratic < 0:
        raise InputError(
            f"{where}: the quadratic coefficient is {cost.quadratic:g}, so the cost is not convex. "
            "Make it 0 or more."
        )
    return cost


def piecewise(points: np.ndarray, where: str) -> Piecewise:
    """The highest of the lines through neighbouring points, which is how MATPOWER prices it."""
    output, cost = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)].T
    if len(output) < 2 or (np.diff(output) <= 1e-12).any():
        raise InputError(
            f"{where}: a piecewise linear cost needs two or more points in rising order of MW. "
            "Write them as MW, $/h, MW, $/h and so on."
        )
    slopes = np.diff(cost) / np.diff(output)
    intercepts = cost[:-1] - slopes * output[:-1]
    curve = _upper_envelope(intercepts, slopes)
    highest = np.array([np.max(curve.intercepts + np.multiply(curve.slopes, p)) for p in output])
    if (highest - cost).max() > _ROUNDING[0] * np.ptp(cost) + _ROUNDING[1]:
        k = int(np.diff(slopes).argmin())
        raise InputError(
            f"{where}: the cost is not convex: its slope falls from {slopes[k]:g} to "
            f"{slopes[k + 1]:g} $/MWh at {output[k + 1]:g} MW. Make the slopes rise."
        )
    return curve


def _upper_envelope(intercepts: np.ndarray, slopes: np.ndarray) -> Piecewise:
    def crossing(low: int, high: int) -> float:
        return (intercepts[low] - intercepts[high]) / (slopes[high] - slopes[low])

    kept: list[int] = []
    for line in np.argsort(slopes):
        if kept and slopes[line] - slopes[kept[-1]] <= 1e-10 * (1 + abs(slopes[line])):
            if intercepts[line] <= intercepts[kept[-1]]:
                continue
            kept.pop()
        while len(kept) > 1 and crossing(kept[-1], line) <= crossing(kept[-2], kept[-1]):
            kept.pop()
        kept.append(line)
    return Piecewise(tuple(intercepts[kept].tolist()), tuple(slopes[kept].tolist()))
