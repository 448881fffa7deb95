"""The tornado chart of the results of `sensitivity`.

Derivatives by different parameters have different units, so the chart ranks their effects:

    effect = derivative * the parameter's step.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ftrjax.errors import InputError
from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import Source
from ftrjax.reporting.slopes import is_within_noise, sure_size
from ftrjax.results.results import Results

MOST_PARAMETERS = 12
MOST_ROWS_READ = 1_000_000
UNITS = {"reserve_price": r" \$/MWh", "load": " MW"}  # The other parameters have none.
AXIS_LABELS = {
    "profit": r"change in total profit (\$/h)",
    "award_mw": "change in total award (MW)",
    "price": r"change in the mean price (\$/MWh)",
    "bid": r"change in the mean bid (\$/MWh)",
}
AVERAGED = ("price", "bid")  # The other quantities are summed over players and paths.
RANKED = ("price", "profit")  # The table `ranking` has only these.
COLUMNS = [
    "scenario",
    "state",
    "quantity",
    "parameter",
    "derivative",
    "total_derivative",
    "total_standard_error",
    "step",
    "step_change",
    "mean_shape",
]


def plot_tornado(source: Source, quantity: str = "profit", state: str = "option") -> Figure:
    """What moves `quantity` most in a `state`: the total derivative times each parameter's step.

    A diamond marks the change found by really taking that step. A mean that jumps has no bar.
    A bar within two standard errors of 0 is grey, and comes last.
    Tables without total derivatives are drawn from their derivatives.
    """
    if quantity not in AXIS_LABELS:
        raise InputError(
            f"quantity {quantity!r} is unknown. Choose from: {', '.join(AXIS_LABELS)}."
        )
    results = style.results_of(source, table="sensitivity")
    effects = _effects_by_parameter(_derivatives(results, quantity, state), quantity)
    effects = _surest_first(effects).head(MOST_PARAMETERS)

    figure, (axes,) = style.panels(height=1.2 + 0.26 * len(effects))
    rows = range(len(effects))
    effect = effects.effect.to_numpy()
    for length, colour in ((effect, style.BLUE), (-effect, style.ORANGE)):
        colours = np.where(effects.within_noise, style.PALE, colour)
        axes.barh(rows, length, height=style.BAR, color=colours)
    (diamonds,) = axes.plot(
        effects.step_change, rows, "D", color=style.INK, markeredgecolor="white", markersize=6
    )
    for row in np.flatnonzero(effects.jumps):
        axes.text(0, row, " mean jumps", va="center", fontsize=style.FONT, color=style.INK)
    style.name_rows(axes, [_name_with_step(name, step) for name, step in effects.step.items()])
    axes.axvline(0, color=style.INK, linewidth=0.8)
    axes.locator_params(axis="x", nbins=4)
    axes.set_xlabel(AXIS_LABELS[quantity])
    marks = {"step taken": style.BLUE, "step reversed": style.ORANGE, "solved again": diamonds}
    if effects.within_noise.any():
        style.legend(figure, [*marks.items(), ("within noise", style.PALE)], columns=2)
    else:
        style.legend(figure, marks.items())
    return figure


def _surest_first(effects: pd.DataFrame) -> pd.DataFrame:
    """With the column `within_noise`. The others rank by their sure effect or measured change."""
    effects = effects.assign(
        within_noise=is_within_noise(effects.effect, effects.error) & ~effects.jumps,
        size=np.fmax(sure_size(effects.effect, effects.error), effects.step_change.abs()),
    )
    return effects.sort_values(["within_noise", "size"], ascending=[True, False])


def _name_with_step(parameter: str, step: float) -> str:
    """Such as "load[3] +1 MW"."""
    family, _, _ = parameter.partition("[")
    return f"{style.label(parameter, width=24)} {step:+.3g}{UNITS.get(family, '')}"


def _derivatives(results: Results, quantity: str, state: str) -> pd.DataFrame:
    """The rows of one quantity in one state, with all the `COLUMNS` and the `slope` to draw."""
    # The ranking's means are over all scenarios, also those in which nobody has a row.
    has_ranking = quantity in RANKED and "ranking" in results
    table = results.sample("ranking" if has_ranking else "sensitivity", COLUMNS, MOST_ROWS_READ)
    slope_column = "total_derivative" if "total_derivative" in table else "derivative"
    rows = table[(table.quantity == quantity) & (table.state == state)]
    # A table of means has no scenarios, and counts as one. A table without steps has steps of 1.
    rows = rows.reindex(columns=COLUMNS).fillna({"scenario": 0, "step": 1.0})
    return rows.assign(slope=rows[slope_column])


def _effects_by_parameter(rows: pd.DataFrame, quantity: str) -> pd.DataFrame:
    """Each parameter's `effect`, `error`, `step_change` and `step`, and whether a mean `jumps`.

    The rows' standard errors add up as if they all moved together, which is the most they can.
    """
    rows = rows.assign(
        effect=rows.slope * rows.step,
        error=rows.total_standard_error * rows.step.abs(),
        jumps=rows.mean_shape == "jump",
    )
    by_parameter = rows.groupby("parameter")
    changes = by_parameter[["effect", "error", "step_change"]]
    if quantity in AVERAGED:
        effects = changes.mean()
    else:
        effects = changes.sum(min_count=1) / rows.scenario.nunique()
    jumps = by_parameter.jumps.any()
    return effects.assign(
        effect=effects.effect.mask(jumps, 0.0), step=by_parameter.step.first(), jumps=jumps
    )
