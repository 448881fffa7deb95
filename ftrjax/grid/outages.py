"""Line outage distribution factors (LODF): where a line's flow goes when it trips, on the host.

Let `T[l, k]` be the flow on line l for each MW sent from the start of line k to its end. When the
lines K go out together, each line's flow changes by `LODF @ flow[K]`, where

    LODF = T[:, K] @ inverse(I - T[K, K])

For one line the inverse is a division by its *detour*, the share of that transfer which takes
another way. A line has no detour if its loss splits the grid, or if it has next to no reactance.

Shapes: L lines, B buses, K lines that go out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ftrjax.arrays import Array
from ftrjax.grid.case import Case
from ftrjax.grid.islands import bridges
from ftrjax.grid.ptdf import SparseShiftFactors
from ftrjax.grid.types import Grid

LINES_AT_ONCE = 64  # whose outages are worked out together, which bounds the memory
_NO_DETOUR = 1e-5  # dividing by a smaller detour would magnify the shift factors' rounding too much
NOISE = 1e-11  # a smaller factor is rounding


class Outages(NamedTuple):
    """The loss of `line[k]` adds `distribution[:, k] * flow[line[k]]` to the flows."""

    line: Int[np.ndarray, " K"]
    distribution: Float[np.ndarray, "L K"]  # -1 on the tripped line itself
    skipped: Int[np.ndarray, " skipped"]  # the lines whose loss would split the grid


class Distribution(NamedTuple):
    """The LODF of some lines, and the matrix that makes them of the transfers across those."""

    lodf: Float[np.ndarray, "L K"]
    inverse_detour: sparse.sparray  # [K, K]; 0 for lines that have no detour


def outage_factors(
    grid: Grid, lines: Sequence[int] | np.ndarray, case: Case | None = None
) -> Outages:
    """The LODF for losing each of `lines` by itself. A line already out of service is no outage.

    A line of next to no reactance leaves no trace of its detours in the shift factors, so its
    outage needs the `case`, whose grid is then built again without it.
    """
    listed = np.unique(np.asarray(lines, np.int64))
    listed = listed[grid.line_in_service[listed]]
    splits = bridges(grid)[listed]
    tripped = listed[~splits]
    lodf = single_outages(grid, tripped, case).lodf
    return Outages(line=tripped, distribution=lodf, skipped=listed[splits])


def single_outages(grid: Grid, lines: Int[np.ndarray, " K"], case: Case | None) -> Distribution:
    """For losing each of `lines` by itself. They must be in service, and none may be a bridge."""
    columns = np.arange(len(lines))
    lodf = _transfer_factors(grid.shift_factors, grid, lines)
    detour = 1 - lodf[lines, columns]
    has_detour = np.abs(detour) >= _NO_DETOUR
    divisor = np.where(has_detour, detour, 1.0)
    lodf /= divisor
    for column in np.flatnonzero(~has_detour):
        line = lines[[column]]
        lodf[:, [column]] = _transfer_factors(_factors_without(case, line), grid, line)

    lodf[lines, columns] = -1.0
    lodf[np.abs(lodf) < NOISE] = 0.0
    return Distribution(lodf=lodf, inverse_detour=sparse.diags_array(has_detour / divisor))


def joint_outage(grid: Grid, lines: Int[np.ndarray, " K"], case: Case | None) -> Distribution:
    """For losing `lines` together, which must not split the grid. The columns add up."""
    transfers = _transfer_factors(grid.shift_factors, grid, lines)
    detours = np.eye(len(lines)) - transfers[lines]
    least_detour = np.linalg.svd(detours, compute_uv=False).min(initial=1)
    if least_detour < _NO_DETOUR:
        inverse_detour = np.zeros_like(detours)
        lodf = _transfer_factors(_factors_without(case, lines), grid, lines)
    else:
        inverse_detour = np.linalg.inv(detours)
        lodf = transfers @ inverse_detour

    lodf[lines] = -np.eye(len(lines))
    lodf[np.abs(lodf) < NOISE] = 0.0
    return Distribution(lodf=lodf, inverse_detour=sparse.coo_array(inverse_detour))


def with_detours(grid: Grid, case: Case, lines: np.ndarray) -> Grid:
    """The grid, ready to lose any of `lines` in a scenario, also one of next to no reactance.

    A scenario cannot build the grid again, so the LODF of such lines are stored in it.
    """
    if not len(lines):
        return grid
    detour = np.zeros(len(lines))
    for first in range(0, len(lines), LINES_AT_ONCE):
        some = lines[first : first + LINES_AT_ONCE]
        transfers = _transfer_factors(grid.shift_factors, grid, some)
        detour[first : first + LINES_AT_ONCE] = 1 - transfers[some].diagonal()
    ties = outage_factors(grid, lines[np.abs(detour) < _NO_DETOUR], case)
    if not len(ties.line):
        return grid
    return grid._replace(ties=ties.line, tie_detours=ties.distribution.T)


def transfers_across(grid: Grid, lines: Int[np.ndarray, " K"]) -> sparse.csc_array:
    """[B, K] the injections that send one MW from the start of each line to its end."""
    buses = np.concatenate([grid.line_from[lines], grid.line_to[lines]])
    columns = np.tile(np.arange(len(lines)), 2)
    mw = np.repeat([1.0, -1.0], len(lines))
    return sparse.csc_array((mw, (buses, columns)), shape=(len(grid.load), len(lines)))


def _transfer_factors(
    factors: Array | SparseShiftFactors, grid: Grid, across: Int[np.ndarray, " K"]
) -> Float[np.ndarray, "L K"]:
    """The flows for each MW sent from the start of the lines `across` to their end."""
    if isinstance(factors, SparseShiftFactors):
        return factors @ transfers_across(grid, across)
    by_bus = np.asarray(factors)
    return by_bus[:, grid.line_from[across]] - by_bus[:, grid.line_to[across]]


def _factors_without(case: Case | None, lines: Int[np.ndarray, " k"]) -> SparseShiftFactors:
    if case is None:
        raise ValueError(f"Line {lines[0] + 1} has no reactance: its outage needs the case.")
    in_service = case.lines.in_service.copy()
    in_service[lines] = False
    factors = SparseShiftFactors(replace(case, lines=replace(case.lines, in_service=in_service)))
    factors.check()
    return factors
