"""The tornado chart of a `sensitivity` table."""

import pandas as pd
from matplotlib.figure import Figure

from ftrjax.errors import InputError
from ftrjax.reporting import figures as fig
from ftrjax.reporting.figures import Source

MOST_PARAMETERS = 12
# Parameters differ in unit, so each derivative is shown over a change of this size.
CHANGES = {
    "deviation": (0.01, ""),
    "up_probability": (0.05, ""),
    "reserve_price": (0.1, r" \$/MWh"),
    "capacity": (0.01, ""),
    "risk_aversion": (0.1, ""),
    "load": (1, " MW"),
}
AXES = {
    "profit": r"change in total profit (\$/h)",
    "award_mw": "change in total award (MW)",
    "price": r"change in the mean price (\$/MWh)",
    "bid": r"change in the mean bid (\$/MWh)",
}


def plot_tornado(source: Source, quantity: str = "profit", state: str = "option") -> Figure:
    """What moves `quantity` most in a `state`, to first order, as each parameter rises or falls."""
    if quantity not in AXES:
        raise InputError(f"quantity {quantity!r} is unknown. Choose from: {', '.join(AXES)}.")
    slopes = _slopes(source, quantity, state)
    changes = {name: CHANGES.get(name.partition("[")[0], (1, "")) for name in slopes.index}
    effects = slopes * [size for size, _ in changes.values()]
    effects = effects[effects.abs().nlargest(MOST_PARAMETERS).index]
    figure, (axes,) = fig.panels(1.2 + 0.26 * len(effects))
    colours = {"parameter rises": fig.BLUE, "parameter falls": fig.ORANGE}
    for sign, colour in zip((1, -1), colours.values(), strict=True):
        axes.barh(range(len(effects)), sign * effects.to_numpy(), 0.7, color=colour)
    names = ("{} ± {}{}".format(fig.label(name, 26), *changes[name]) for name in effects.index)
    fig.name_rows(axes, names)
    axes.axvline(0, color=fig.INK, linewidth=0.8)
    axes.locator_params(axis="x", nbins=4)
    axes.set_xlabel(f"{AXES[quantity]}, {state} state")
    fig.legend(figure, colours.items())
    return figure


def _slopes(source: Source, quantity: str, state: str) -> pd.Series:
    """By parameter: the derivative summed over players and paths, or averaged if it is a price."""
    results = fig.results_of(source, "sensitivity")
    columns = ["state", "player", "path", "quantity", "parameter", "derivative"]
    table = results.sample("sensitivity", columns, rows=1_000_000)
    table = table[(table.quantity == quantity) & (table.state == state)]
    means = table.groupby(["parameter", "player", "path"], dropna=False).derivative.mean()
    return means.groupby("parameter").agg("mean" if quantity in ("price", "bid") else "sum")
