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
    grid: Grid, lines: Int[np.ndarray, " k"], has_rights: Bool[np.ndarray, " B"], case: Case | None
) -> Outages | None:
    """The factors for losing `lines` together, whose columns add up; None if that splits the grid.

    Cutting off a tap is no split. The first line to the tap stays in, and the others go out. With
    no right at the tap that line carries nothing, so the flows are those of the whole outage.
    """
    lines = lines[grid.line_in_service[lines]]
    out = _lines_that_go_out(grid, lines, has_rights)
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


def _lines_that_go_out(
    grid: Grid, lines: Int[np.ndarray, " k"], has_rights: Bool[np.ndarray, " B"]
) -> list[int]:
    """All but those that keep taps connected. None go out if the grid would split."""
    stays = np.asarray(grid.line_in_service) & ~np.isin(np.arange(len(grid.rating)), lines)
    piece = _components(grid, stays)
    ends = np.stack([piece[grid.line_from[lines]], piece[grid.line_to[lines]]], axis=1)
    pieces = np.unique(ends)
    is_tap = [_is_tap(grid, piece, each, pieces, stays, has_rights) for each in pieces]
    main_pieces = pieces[~np.array(is_tap, bool)]

    group = np.arange(piece.max() + 1)  # the same for pieces that the lines kept so far join
    out, kept = [], []
    for line, (start, end) in zip(lines.tolist(), ends, strict=True):
        if group[start] == group[end]:
            out.append(line)
        elif group[start] in group[main_pieces] and group[end] in group[main_pieces]:
            return []
        else:
            group[group == group[end]] = group[start]
            kept.append(line)

    def buses(line: int) -> set[int]:
        return {int(grid.line_from[line]), int(grid.line_to[line])}

    # Losing every circuit to a tap is nothing but the tap's loss.
    only_cuts_off = all(buses(line) in map(buses, kept) for line in out)
    return [] if only_cuts_off else out


def _is_tap(
    grid: Grid,
    piece: Int[np.ndarray, " B"],
    which: int,
    pieces: Int[np.ndarray, " pieces"],
    stays: Bool[np.ndarray, " L"],
    has_rights: Bool[np.ndarray, " B"],
) -> bool:
    """Whether a piece of the grid has no rights, or is a small spur beside a larger one that has.

    A spur has no loop. The larger piece needs two buses with rights, or no right stays within it.
    """
    is_inside = piece == which
    if not has_rights[is_inside].any():
        return True
    sizes = np.bincount(piece)
    largest = pieces[sizes[pieces].argmax()]
    if sizes[which] == sizes[largest] or has_rights[piece == largest].sum() < 2:
        return False
    own_lines = stays & is_inside[grid.line_from]
    links = np.sort(np.stack([grid.line_from[own_lines], grid.line_to[own_lines]], axis=1))
    return len(np.unique(links, axis=0)) < sizes[which]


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
