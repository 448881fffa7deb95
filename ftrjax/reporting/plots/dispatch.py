"""The plot of the energy market's prices, for any results whose scenarios were dispatched."""

import numpy as np
from matplotlib.figure import Figure

from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.grid import LARGE_GRID
from ftrjax.reporting.plots.style import Source

MOST_NAMED_BUSES = 20  # With more, the axis has no room for their numbers.


def plot_bus_prices(source: Source) -> Figure:
    """Each bus's mean LMP and its range over the scenarios, cheapest bus first."""
    run = style.results_of(source, record="dispatch").run
    means = run["summary"]["dispatch"]
    # As floats, the nulls that run.json has for buses out of service become NaN.
    mean = np.array(means["lmp"], float)
    lowest = np.array(means["lmp_min"], float)
    highest = np.array(means["lmp_max"], float)
    in_service = run["grid"]["bus_in_service"]
    buses = [bus for bus in np.argsort(mean) if in_service[bus]]
    ranks = np.arange(1, len(buses) + 1)
    is_named = len(buses) <= MOST_NAMED_BUSES
    is_large = len(buses) > LARGE_GRID

    figure, (axes,) = style.panels(height=3.0)
    axes.vlines(
        ranks,
        ymin=lowest[buses],
        ymax=highest[buses],
        color=style.SKY,
        linewidth=3 if is_named else 1,
        rasterized=is_large,
    )
    point_size = 6 if is_named else 2
    axes.plot(ranks, mean[buses], "o", color=style.BLUE, markersize=point_size, rasterized=is_large)
    if is_named:
        axes.set_xticks(ranks, [str(run["grid"]["buses"][bus]) for bus in buses])
    axes.set_xlabel("bus, by mean price" if is_named else "buses, ranked by mean price")
    axes.set_ylabel(r"LMP (\$/MWh)")
    axes.grid(axis="y", color=style.PALE, linewidth=0.6)
    return figure
