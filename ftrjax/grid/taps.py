"""Which lines of a contingency go out when it cuts off a tap.

An outage that splits the grid is skipped. But operators' contingencies often open every section of
a line with a tap on it, which cuts the tap off and is no reason to skip them. The first line to the
tap then stays in, and the others go out. With no right at the tap that line carries nothing, so the
flows are those of the whole outage.

The lines that stay in service divide the grid into *pieces*. A piece is a tap if it has no rights,
or if it is a spur: a piece without a loop, beside a larger piece that has rights within it.

Shapes: L lines, B buses, k lines in the contingency.
"""

import numpy as np
from jaxtyping import Bool, Int

from ftrjax.grid.islands import components
from ftrjax.grid.types import Grid


def lines_that_go_out(
    grid: Grid, lines: Int[np.ndarray, " k"], has_rights: Bool[np.ndarray, " B"]
) -> Int[np.ndarray, " out"]:
    """All the `lines` but those that keep taps connected. None go out if the grid would split."""
    no_lines = np.zeros(0, int)
    stays = np.array(grid.line_in_service)
    stays[lines] = False
    piece = components(grid, stays)
    starts = piece[grid.line_from[lines]]
    ends = piece[grid.line_to[lines]]
    main_pieces = _main_pieces(grid, stays, piece, np.union1d(starts, ends), has_rights)

    # As in Kruskal's method, a line is kept if it joins pieces that those kept so far do not.
    group = np.arange(piece.max() + 1)
    out = []
    kept = []
    for line, start, end in zip(lines.tolist(), starts, ends, strict=True):
        main_groups = group[main_pieces]
        if group[start] == group[end]:
            out.append(line)
        elif group[start] in main_groups and group[end] in main_groups:
            return no_lines
        else:
            group[group == group[end]] = group[start]
            kept.append(line)

    # Losing every circuit to a tap is nothing but the tap's loss.
    kept_links = {_link(grid, line) for line in kept}
    if all(_link(grid, line) in kept_links for line in out):
        return no_lines
    return np.array(out, int)


def _main_pieces(
    grid: Grid,
    stays: Bool[np.ndarray, " L"],
    piece: Int[np.ndarray, " B"],
    touched: Int[np.ndarray, " pieces"],
    has_rights: Bool[np.ndarray, " B"],
) -> list[int]:
    """Those of the pieces `touched` by the outage that are no taps."""
    if not len(touched):
        return []
    buses = np.bincount(piece)
    buses_with_rights = np.bincount(piece, has_rights)
    largest = touched[buses[touched].argmax()]
    largest_holds_a_right = buses_with_rights[largest] >= 2  # a right needs two ends

    def is_spur(candidate: int) -> bool:
        if buses[candidate] == buses[largest] or not largest_holds_a_right:
            return False
        own_lines = np.flatnonzero(stays & (piece[grid.line_from] == candidate))
        links = {_link(grid, line) for line in own_lines.tolist()}
        return bool(len(links) < buses[candidate])  # a tree has fewer links than buses

    return [each for each in touched.tolist() if buses_with_rights[each] and not is_spur(each)]


def _link(grid: Grid, line: int) -> frozenset[int]:
    """The buses that a line joins, which parallel circuits share."""
    return frozenset((int(grid.line_from[line]), int(grid.line_to[line])))
