"""Plots of what rights paid at published prices, for the results of `backtest`."""

from matplotlib.figure import Figure

from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import STATE_COLOURS, Source, label
from ftrjax.reporting.text.backtest import ranked

MOST_ROWS = 12
MOST_POINTS = 20_000


def plot_payouts(source: Source) -> Figure:
    """Each right's mean payout against its price."""
    rights = style.results_of(source, "months")["rights"].dropna(subset=["price", "mean_payout"])
    rights = rights[:: 1 + len(rights) // MOST_POINTS]
    figure, (axes,) = style.panels(3.8)
    entries, many = [], len(rights) > 300
    for kind, rows in rights.groupby("type"):
        (dots,) = axes.plot(rows.price, rows.mean_payout, "o", rasterized=many)
        dots.set(color=STATE_COLOURS[kind], markersize=2 if many else 6, alpha=0.5 if many else 1)
        entries.append((kind, dots))
    entries.append(("payout equals price", axes.axline((0, 0), slope=1, color=style.GREY, lw=0.8)))
    axes.set(xlabel=r"auction price (\$/MWh)", ylabel=r"mean payout (\$/MWh)")
    style.legend(figure, entries, 3)
    return figure


def plot_profits(source: Source, by: str = "holders") -> Figure:
    """Cost beside payout for the largest gains and losses: of `holders`, `classes` or `months`."""
    totals = style.results_of(source, by)[by].dropna(subset=["payout"])
    totals = ranked(totals)[:MOST_ROWS]
    totals = totals.sort_index() if by == "months" else totals
    figure, (axes,) = style.panels(1.1 + 0.36 * len(totals))
    bars = (("cost", style.GREY), ("payout", style.GREEN))
    for shift, (name, colour) in zip((-0.18, 0.18), bars, strict=True):
        axes.barh([k + shift for k in range(len(totals))], totals[name] / 1000, 0.36, color=colour)
    style.name_rows(axes, (label(name, 16) for name in totals.iloc[:, 0]))
    axes.set_xlabel("thousands of dollars")
    style.legend(figure, bars)
    return figure
