"""Where a line's flow goes when it trips: outage distribution factors, on the host."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ftrjax.arrays import Array
from ftrjax.grid.case import Case
from ftrjax.grid.network import build_grid
from ftrjax.grid.types import Grid

_NO_DETOUR = 1e-5  # share of a transfer across a line that takes another way
_NOISE = 1e-11


class Outages(NamedTuple):
    """After outage c, `flow = flow before + distribution[:, c] * flow before[line[c]]`."""

    line: Int[np.ndarray, " C"]  # line index
    distribution: Float[np.ndarray, "L C"]  # -1 on the tripped line itself
    skipped: Int[np.ndarray, " skipped"]  # indices of the lines whose loss would split the grid


def outage_factors(
    grid: Grid, lines: Sequence[int] | np.ndarray, case: Case | None = None
) -> Outages:
    """The factors for losing each of `lines`. A line already out of service is no outage.

    A line of next to no reactance leaves no trace of its detours in the shift factors, so its
    outage needs the `case`, whose grid is then built again without it.
    """
    listed = np.unique(np.asarray(lines, np.int64))
    listed = listed[grid.line_in_service[listed]]
    factors = _transfer(grid, listed)
    detour = 1 - factors[listed, np.arange(listed.size)]
    no_detour = np.abs(detour) < _NO_DETOUR
    factors /= np.where(no_detour, 1.0, detour)
    splits = np.zeros(listed.size, bool)
    for c in np.flatnonzero(no_detour):
        remaining = grid.line_in_service & (np.arange(len(factors)) != listed[c])
        label = _components(grid, remaining)
        splits[c] = label[grid.line_from[listed[c]]] != label[grid.line_to[listed[c]]]
        if not splits[c]:
            factors[:, c] = _transfer(_rebuilt(case, listed[c : c + 1]), listed[c])
    factors[listed, np.arange(listed.size)] = -1.0
    factors[np.abs(factors) < _NOISE] = 0.0
    return Outages(listed[~splits], factors[:, ~splits], listed[splits])


def joint_outage(
    grid: Grid, lines: Int[np.ndarray, " k"], is_live: Bool[np.ndarray, " B"], case: Case | None
) -> Outages | None:
    """The factors for losing `lines` together, whose columns add up; None if that splits the grid.

    Cutting off buses that are not live is no split. The last line to them carries nothing once the
    others are out, so it stays in.
    """
    lines = lines[grid.line_in_service[lines]]
    stays = np.asarray(grid.line_in_service) & ~np.isin(np.arange(len(grid.rating)), lines)
    label = _components(grid, stays)
    live, out = set(label[is_live].tolist()), []
    for line in lines.tolist():
        start, end = label[grid.line_from[line]], label[grid.line_to[line]]
        if start == end:
            out.append(line)
        elif start in live and end in live:
            return None
        else:
            kept, joined = (start, end) if start in live else (end, start)
            label = np.where(label == joined, kept, label)
    if len(lines) and not out:
        return None
    tripped = np.array(out, int)
    factors = _transfer(grid, tripped)
    detours = np.eye(len(out)) - factors[tripped]
    if np.linalg.svd(detours, compute_uv=False).min(initial=1) < _NO_DETOUR:
        factors = _transfer(_rebuilt(case, tripped), tripped)
    else:
        factors = factors @ np.linalg.inv(detours)
    factors[tripped] = -np.eye(len(out))
    factors[np.abs(factors) < _NOISE] = 0.0
    return Outages(tripped, factors, tripped[:0])


def _rebuilt(case: Case | None, lines: Int[np.ndarray, " k"]) -> Grid:
    if case is None:
        raise ValueError(f"Line {lines[0] + 1} has no reactance: its outage needs the case.")
    remaining = case.lines.in_service & ~np.isin(np.arange(len(case.lines.from_bus)), lines)
    return build_grid(replace(case, lines=replace(case.lines, in_service=remaining)))


def with_detours(grid: Grid, case: Case, lines: np.ndarray) -> Grid:
    """The grid ready to lose any of `lines` in a scenario, also one of next to no reactance."""
    carried = grid.shift_factors[lines, grid.line_from[lines]]
    carried = carried - grid.shift_factors[lines, grid.line_to[lines]]
    found = outage_factors(grid, lines[np.abs(1 - carried) < _NO_DETOUR], case)
    if not len(found.line):
        return grid
    return grid._replace(ties=found.line, tie_detours=found.distribution.T)


def _transfer(grid: Grid, across: Int[Array, "*C"]) -> Float[np.ndarray, " L *C"]:
    """Flows for each MW sent from the start of the lines `across` to their end."""
    factors = np.asarray(grid.shift_factors)
    return factors[:, grid.line_from[across]] - factors[:, grid.line_to[across]]


def _components(grid: Grid, used: Bool[np.ndarray, " L"]) -> Int[np.ndarray, " B"]:
    """A label for each bus, the same for those that the `used` lines connect."""
    size = grid.load.size
    links = sparse.coo_array(
        (np.ones(used.sum()), (grid.line_from[used], grid.line_to[used])), shape=(size, size)
    )
    return connected_components(links, directed=False)[1]
