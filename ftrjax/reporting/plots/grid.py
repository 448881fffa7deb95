"""Plots of the grid. A case holds no coordinates, so buses are placed by their connections."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from ftrjax.arrays import HostArray
from ftrjax.errors import InputError
from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import Source
from ftrjax.results.results import Results

NUMBERED_BUSES = 40  # larger grids get dots
RELAXED_BUSES = 600  # larger grids keep their first layout
MOST_PATHS = 8


def plot_grid(source: Source) -> Figure:
    """The grid, its congested lines and the paths on sale."""
    results = style.results_of(source)
    if "grid" not in results.run:
        raise InputError(f"These results of `{results.run['command']}` have no grid to plot.")
    grid = results.run["grid"]
    row = {bus: index for index, bus in enumerate(grid["buses"])}
    ends = np.array([[row[bus] for bus in grid[key]] for key in ("line_from", "line_to")], int).T
    live, congestion = np.array(grid["line_in_service"], bool), _congestion(results)
    place = _layout(len(row), ends[live])
    small, huge = len(row) <= NUMBERED_BUSES, len(row) > RELAXED_BUSES

    figure, (axes,) = style.panels(4.3)
    width = 1.4 if small else 0.6
    axes.add_collection(
        LineCollection(place[ends[live]], colors="#b4bcc5", linewidths=width, rasterized=huge)
    )
    worst = sorted(congestion, key=lambda line: -congestion[line])
    for line in worst[:200]:
        axes.plot(*place[ends[line]].T, color=style.RED, linewidth=1.5 + 3 * congestion[line])
    generating = np.isin(grid["buses"], grid["generator_bus"])
    for here, marker in ((generating, "s"), (~generating, "o")):
        look = {"markerfacecolor": "white", "markersize": 15} if small else {"markersize": 2 - huge}
        axes.plot(*place[here].T, marker, color=style.INK, rasterized=huge, **look)
    for bus in row if small else ():
        axes.text(*place[row[bus]], str(bus), ha="center", va="center", fontsize=8, zorder=4)
    paths = results.run.get("paths", [])[:MOST_PATHS]
    tags = []
    for path in paths:
        source_at, sink_at = (
            sum(weight * place[row[int(bus)]] for bus, weight in path[end].items())
            for end in ("source", "sink")
        )
        tags.append((style.label(path["name"], 16), _draw_path(axes, source_at, sink_at, small)))
    tags = tags or [(f"line {k + 1}", place[ends[k]].mean(axis=0)) for k in worst[:MOST_PATHS]]
    busy = np.vstack([place, *place[ends[worst[:MOST_PATHS]]].mean(axis=1).repeat(2, axis=0)])
    _draw_tags(axes, tags, busy, style.BLUE if paths else style.RED, small)
    axes.set_aspect("equal", "datalim")
    axes.margins(0.08)
    axes.set_axis_off()
    marks = {
        "generator bus": Line2D([], [], ls="", marker="s", color=style.INK, mfc="white"),
        "congested line": Line2D([], [], color=style.RED, linewidth=3),
        "path": Line2D([], [], color=style.BLUE, marker=">"),
    }
    drawn = (small, congestion, paths)
    style.legend(figure, (mark for mark, shown in zip(marks.items(), drawn, strict=True) if shown))
    return figure


def plot_bus_prices(source: Source) -> Figure:
    """Each bus's mean LMP and its range over the scenarios, cheapest bus first."""
    run = style.results_of(source, record="dispatch").run
    means = run["summary"]["dispatch"]
    mean, low, high = (np.array(means[key], float) for key in ("lmp", "lmp_min", "lmp_max"))
    order = np.argsort(mean)
    order = order[np.array(run["grid"]["bus_in_service"])[order]]
    figure, (axes,) = style.panels(3.0)
    few, rank = len(order) <= 20, np.arange(1, len(order) + 1)
    huge = len(order) > RELAXED_BUSES
    axes.vlines(rank, low[order], high[order], color=style.SKY, lw=3 if few else 1, rasterized=huge)
    axes.plot(rank, mean[order], "o", color=style.BLUE, markersize=6 if few else 2, rasterized=huge)
    if few:
        axes.set_xticks(rank, [str(run["grid"]["buses"][bus]) for bus in order])
    axes.set_xlabel("bus, by mean price" if few else "buses, ranked by mean price")
    axes.set_ylabel(r"LMP (\$/MWh)")
    axes.grid(axis="y", color=style.PALE, linewidth=0.6)
    return figure


def _congestion(results: Results) -> dict[int, float]:
    """For each line index that binds, the share of scenarios in which it does."""
    if "constraints" in results:
        return {int(line) - 1: 1.0 for line in results["constraints"]["line"].dropna()}
    binding = results.run.get("summary", {}).get("dispatch", {}).get("binding", [])
    return {line: share for line, share in enumerate(binding) if share}


def _draw_path(axes: Axes, source: Any, sink: Any, small: bool) -> HostArray:
    """A bent arrow, and where its middle is."""
    bend, clear = 0.3, 10 if small else 0
    arrow = {"arrowstyle": "-|>", "color": style.BLUE, "linewidth": 1.3}
    arrow |= {"connectionstyle": f"arc3,rad={bend}", "shrinkA": clear, "shrinkB": clear}
    axes.annotate("", sink, source, arrowprops=arrow, zorder=3)
    return (source + sink + bend * np.array([sink[1] - source[1], source[0] - sink[0]])) / 2


def _draw_tags(
    axes: Axes, tags: list[tuple[str, HostArray]], marks: HostArray, colour: str, small: bool
) -> None:
    """Put each text where it is least crowded on a ring about its point, and join the two."""
    reach = np.ptp(marks, axis=0).max() * (0.08 if small else 0.12)
    weight = 1 if small else 10 / len(marks)  # numbers must stay legible, and dots need not
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring, taken = reach * np.c_[np.cos(angles), np.sin(angles)], [at for _, at in tags]
    ring = np.vstack([ring, 1.7 * ring])
    farness = np.repeat([0, 0.1], len(angles))  # the outer ring is for when the inner one is full

    def crowding(spots: HostArray, others: HostArray) -> HostArray:
        apart = (spots[:, None] - others) / (reach * np.array([1.0, 0.5]))  # texts are wide
        return np.exp(-np.sum(apart**2, axis=2)).sum(axis=1)

    for text, at in tags:
        cost = crowding(at + ring, np.array(taken)) + weight * crowding(at + ring, marks)
        taken.append(at + ring[np.argmin(cost + farness)])
        axes.annotate(
            text,
            at,
            taken[-1],
            ha="center",
            va="center",
            color=colour,
            fontsize=style.FONT,
            weight="bold",
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5},
            arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.6, "shrinkB": 0},
            zorder=5,
        )
    axes.update_datalim([*taken, *marks])


def _layout(buses: int, ends: HostArray) -> HostArray:
    """Positions [B, 2] whose distances follow the number of lines between buses.

    Classical scaling on the distances to some pivot buses, then stress majorisation.
    """
    graph = sparse.csr_matrix((np.ones(len(ends)), tuple(ends.T)), (buses, buses))
    pivots = np.linspace(0, buses - 1, buses if buses <= RELAXED_BUSES else 60, dtype=int)
    hops = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # between islands
    centred = hops**2 - (hops**2).mean(axis=0)
    directions, sizes, _ = np.linalg.svd(centred - centred.mean(axis=1)[:, None], False)
    place = 1e-3 * np.random.default_rng(0).normal(size=(buses, 2))  # parts buses that coincide
    place[:, : len(sizes[:2])] += directions[:, :2] * np.sqrt(sizes[:2] / 2)
    if buses <= RELAXED_BUSES:
        weight = 1 / np.where(hops > 0, hops**2, np.inf)
        inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
        for _ in range(60):
            apart = np.hypot(*(axis[:, None] - axis for axis in place.T))
            pull = weight * hops / np.maximum(apart, 1e-9)
            place = inverse @ (pull.sum(axis=1)[:, None] * place - pull @ place)
    return place
