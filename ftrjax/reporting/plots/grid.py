"""The map of a grid, with its congested lines and the paths on sale.

Shapes: B buses, L lines.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ftrjax.arrays import HostArray
from ftrjax.errors import InputError
from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.layout import bus_positions, label_positions
from ftrjax.reporting.plots.style import Source
from ftrjax.results.results import Results

SMALL_GRID = 40  # Up to this many buses, each shows its number. Larger grids get dots.
LARGE_GRID = 600  # With more buses, they are drawn as one image, which keeps the page small.
MOST_LABELS = 8
MOST_CONGESTED_LINES = 200
LINE_COLOUR = "#b4bcc5"
ARROW_BEND = 0.3  # A straight arrow would hide the line that its path runs along.


@dataclass(frozen=True, kw_only=True)
class _Map:
    """A grid laid out in the plane."""

    index_of_bus: dict[int, int]  # By the bus's number in the case.
    position: HostArray  # [B, 2]
    has_generator: HostArray  # [B]
    segments: HostArray  # [L, 2, 2], the positions of each line's two ends.
    in_service: HostArray  # [L]

    @property
    def is_small(self) -> bool:
        return len(self.position) <= SMALL_GRID

    @property
    def is_large(self) -> bool:
        return len(self.position) > LARGE_GRID

    def midpoints(self, lines: list[int]) -> HostArray:
        return self.segments[lines].mean(axis=1)

    def centre(self, weights: dict[str, float]) -> HostArray:
        """The position of a path's source or sink, from its weights by bus number."""
        return sum(
            weight * self.position[self.index_of_bus[int(bus)]] for bus, weight in weights.items()
        )


class _Label(NamedTuple):
    text: str
    anchor: HostArray  # The point that it names.
    colour: str


def plot_grid(source: Source) -> Figure:
    """The grid, its congested lines and the paths on sale."""
    results = style.results_of(source)
    if "grid" not in results.run:
        raise InputError(f"These results of `{results.run['command']}` have no grid to plot.")
    grid = _lay_out(results.run["grid"])
    congestion = _congestion(results)
    most_congested = list(congestion)[:MOST_LABELS]
    paths = results.run.get("paths", [])[:MOST_LABELS]

    figure, (axes,) = style.panels(height=4.3)
    _draw_lines(axes, grid, congestion)
    _draw_buses(axes, grid)
    if paths:
        labels = [_draw_path(axes, grid, path) for path in paths]
    else:
        labels = _line_labels(grid, most_congested)
    _draw_labels(axes, grid, labels, most_congested)
    axes.set_aspect("equal", "datalim")
    axes.margins(0.08)
    axes.set_axis_off()

    marks = {}
    if grid.is_small:
        marks["generator bus"] = Line2D(
            [], [], linestyle="", marker="s", color=style.INK, markerfacecolor="white"
        )
    if congestion:
        marks["congested line"] = Line2D([], [], color=style.RED, linewidth=3)
    if paths:
        marks["path"] = Line2D([], [], color=style.BLUE, marker=">")
    style.legend(figure, marks.items())
    return figure


def _lay_out(record: dict[str, Any]) -> _Map:
    """The map of the grid that a run's record describes."""
    index_of_bus = {bus: index for index, bus in enumerate(record["buses"])}
    from_bus = [index_of_bus[bus] for bus in record["line_from"]]
    to_bus = [index_of_bus[bus] for bus in record["line_to"]]
    line_ends = np.array([from_bus, to_bus], int).T
    in_service = np.array(record["line_in_service"], bool)
    position = bus_positions(len(index_of_bus), line_ends[in_service])
    return _Map(
        index_of_bus=index_of_bus,
        position=position,
        has_generator=np.isin(record["buses"], record["generator_bus"]),
        segments=position[line_ends],
        in_service=in_service,
    )


def _congestion(results: Results) -> dict[int, float]:
    """By the index of each line that binds, the share of scenarios in which it does; most first.

    Of results that have an auction's own limits, those are shown, and each counts in full.
    """
    if "constraints" in results:
        return {int(line) - 1: 1.0 for line in results.constraints.line.dropna()}
    shares = results.run.get("summary", {}).get("dispatch", {}).get("binding", [])
    lines = [line for line, share in enumerate(shares) if share]
    lines.sort(key=lambda line: shares[line], reverse=True)
    return {line: shares[line] for line in lines}


def _draw_lines(axes: Axes, grid: _Map, congestion: dict[int, float]) -> None:
    lines = LineCollection(
        grid.segments[grid.in_service],
        colors=LINE_COLOUR,
        linewidths=1.4 if grid.is_small else 0.6,
        rasterized=grid.is_large,
    )
    axes.add_collection(lines)
    for line, share in list(congestion.items())[:MOST_CONGESTED_LINES]:
        x, y = grid.segments[line].T
        axes.plot(x, y, color=style.RED, linewidth=1.5 + 3 * share)


def _draw_buses(axes: Axes, grid: _Map) -> None:
    """Draw a square for each bus with a generator, and a circle for each other."""
    look: dict[str, Any] = {"color": style.INK, "rasterized": grid.is_large}
    if grid.is_small:
        look |= {"markerfacecolor": "white", "markersize": 15}
    else:
        look["markersize"] = 1 if grid.is_large else 2
    for marker, is_marked in {"s": grid.has_generator, "o": ~grid.has_generator}.items():
        x, y = grid.position[is_marked].T
        axes.plot(x, y, marker, **look)

    if grid.is_small:
        for bus, index in grid.index_of_bus.items():
            x, y = grid.position[index]
            axes.text(x, y, str(bus), ha="center", va="center", fontsize=8, zorder=4)


def _draw_path(axes: Axes, grid: _Map, path: dict[str, Any]) -> _Label:
    """Draw a bent arrow from the path's source to its sink, and return the label for its middle."""
    source = grid.centre(path["source"])
    sink = grid.centre(path["sink"])
    clearance = 10 if grid.is_small else 0  # In points. It keeps the arrow off the buses' numbers.
    arrow = {
        "arrowstyle": "-|>",
        "color": style.BLUE,
        "linewidth": 1.3,
        "connectionstyle": f"arc3,rad={ARROW_BEND}",
        "shrinkA": clearance,
        "shrinkB": clearance,
    }
    axes.annotate("", xy=tuple(sink), xytext=tuple(source), arrowprops=arrow, zorder=3)

    # The arrow is a quadratic Bezier curve, whose middle lies halfway to its control point.
    across, up = sink - source
    to_the_right = np.array([up, -across])
    middle = (source + sink + ARROW_BEND * to_the_right) / 2
    return _Label(text=style.label(path["name"], width=16), anchor=middle, colour=style.BLUE)


def _line_labels(grid: _Map, lines: list[int]) -> list[_Label]:
    return [
        _Label(text=f"line {line + 1}", anchor=midpoint, colour=style.RED)
        for line, midpoint in zip(lines, grid.midpoints(lines), strict=True)
    ]


def _draw_labels(axes: Axes, grid: _Map, labels: list[_Label], congested: list[int]) -> None:
    """Put each label where it hides least, and join it to its anchor by a thin line."""
    # To hide one of the congested lines counts twice as much as to hide a bus.
    marks = np.vstack([grid.position, grid.midpoints(congested).repeat(2, axis=0)])
    extent = np.ptp(marks, axis=0).max()
    anchors = [label.anchor for label in labels]
    if grid.is_small:
        spots = label_positions(anchors, marks, radius=0.08 * extent, mark_weight=1)
    else:  # A bus's number must stay legible, but a dot need not.
        spots = label_positions(anchors, marks, radius=0.12 * extent, mark_weight=10 / len(marks))

    for label, spot in zip(labels, spots, strict=True):
        axes.annotate(
            label.text,
            xy=label.anchor,
            xytext=spot,
            ha="center",
            va="center",
            color=label.colour,
            fontsize=style.FONT,
            weight="bold",
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5},
            arrowprops={"arrowstyle": "-", "color": label.colour, "linewidth": 0.6, "shrinkB": 0},
            zorder=5,
        )
    # Matplotlib does not widen the axes for annotations by itself.
    axes.update_datalim([*anchors, *spots, *marks])
