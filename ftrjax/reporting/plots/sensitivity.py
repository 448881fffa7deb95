"""The tornado chart of a `sensitivity` table."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ftrjax.errors import InputError
from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import Source

MOST_PARAMETERS = 12
UNITS = {"reserve_price": r" \$/MWh", "load": " MW"}  # the other parameters have none
AXES = {
    "profit": r"change in total profit (\$/h)",
    "award_mw": "change in total award (MW)",
    "price": r"change in the mean price (\$/MWh)",
    "bid": r"change in the mean bid (\$/MWh)",
}


def plot_tornado(source: Source, quantity: str = "profit", state: str = "option") -> Figure:
    """What moves `quantity` most in a `state`: the total derivative times each parameter's step.

    A diamond marks the change found by really taking that step. A mean that jumps has no bar.
    Tables without total derivatives are drawn from their derivatives.
    """
    if quantity not in AXES:
        raise InputError(f"quantity {quantity!r} is unknown. Choose from: {', '.join(AXES)}.")
    effects = _effects(source, quantity, state)
    largest = effects[["linear", "step_change"]].abs().max(axis=1).nlargest(MOST_PARAMETERS)
    effects = effects.loc[largest.index]
    figure, (axes,) = style.panels(1.2 + 0.26 * len(effects))
    rows, colours = range(len(effects)), {"step taken": style.BLUE, "step reversed": style.ORANGE}
    for sign, colour in zip((1, -1), colours.values(), strict=True):
        axes.barh(rows, sign * effects.linear.to_numpy(), 0.7, color=colour)
    (found,) = axes.plot(effects.step_change, rows, "D", color=style.INK, mec="white", markersize=6)
    for row in np.flatnonzero(effects.jumps):
        axes.text(0, row, " mean jumps", va="center", fontsize=style.FONT, color=style.INK)
    names = (
        f"{style.label(name, 24)} {step:+.3g}{UNITS.get(name.partition('[')[0], '')}"
        for name, step in effects.step.items()
    )
    style.name_rows(axes, names)
    axes.axvline(0, color=style.INK, linewidth=0.8)
    axes.locator_params(axis="x", nbins=4)
    axes.set_xlabel(AXES[quantity])
    style.legend(figure, [*colours.items(), ("solved again", found)])
    return figure


def _effects(source: Source, quantity: str, state: str) -> pd.DataFrame:
    """By parameter: its step, and the changes summed over players and paths (prices: averaged)."""
    columns = ["scenario", "state", "quantity", "parameter", "derivative", "step", "step_change"]
    columns += ["total_derivative", "mean_shape"]
    results = style.results_of(source, "sensitivity")
    # The ranking's means are over all scenarios, also those in which nobody has a row.
    name = "ranking" if quantity in ("price", "profit") and "ranking" in results else "sensitivity"
    table = results.sample(name, columns, rows=1_000_000)
    slope = "total_derivative" if "total_derivative" in table else "derivative"
    table = table[(table.quantity == quantity) & (table.state == state)].reindex(columns=columns)
    table = table.fillna({"step": 1.0, "scenario": 0})
    table = table.assign(linear=table[slope] * table.step, jumps=table.mean_shape == "jump")
    groups = table.groupby("parameter")
    changes = groups[["linear", "step_change"]]
    is_averaged = quantity in ("price", "bid")
    effects = changes.mean() if is_averaged else changes.sum(min_count=1) / table.scenario.nunique()
    jumps = groups.jumps.any()
    return effects.assign(
        linear=effects.linear.mask(jumps, 0.0), step=groups.step.first(), jumps=jumps
    )
