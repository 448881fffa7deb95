"""The report: one HTML page of a folder's results, with a section for each thing it holds."""

import itertools
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path

from matplotlib.figure import Figure

from ftrjax.errors import InputError
from ftrjax.io.names import counted
from ftrjax.io.results import Results, Run, open_results
from ftrjax.io.results_folder import REPORT_FILE, write_whole
from ftrjax.market.types import STATES
from ftrjax.reporting import markup, plots
from ftrjax.reporting.account import account, binding_lines, no_congestion
from ftrjax.reporting.market import certificates, price_figures
from ftrjax.reporting.plots_market import MOST_PATHS, MOST_PLAYERS
from ftrjax.reporting.terminal import number, percent
from ftrjax.reporting.written import HAVE_A_REPORT

SAMPLED_BEYOND = 20_000  # scenarios; roughly where `Results.sample` stops reading all


def report(folder: str | PathLike[str]) -> Path:
    """Write `report.html` into a folder of results, and return its path."""
    results = open_results(folder)
    run = results.run
    if run["command"] not in HAVE_A_REPORT:
        raise InputError(
            f"{folder}: holds the results of `{run['command']}`, which have no report. "
            f"Name a folder written by one of: {', '.join(HAVE_A_REPORT)}."
        )
    parts = (_grid_sections, _market_sections, _clearing_sections, _sensitivity_sections)
    sections = [section for part in parts for section in part(results)]
    title = f"ftrjax {run['command']}" + (f": {run['name']}" if run.get("name") else "")
    lead = [f"{run['design']} auction"] if run.get("design") and "method" in run else []
    lead += [f"method {run['method']}"] if "method" in run else []
    lead += ["pooled"] if run.get("pooled") else []
    lead += [counted(len(run["grid"]["buses"]), "bus")] if "grid" in run else []
    head = [markup.headline(_headline(results)), *map(markup.notice, _notices(run))]
    foot = f"From run.json and the tables {', '.join(results.tables)}."
    path = Path(folder) / REPORT_FILE
    write_whole(path, markup.page(title, " · ".join(lead), head, sections, foot).encode())
    return path


def _headline(results: Results) -> dict[str, str]:
    summary, figures = results.run.get("summary", {}), {}
    if scenarios := summary.get("scenarios"):
        figures = {"Scenarios": f"{scenarios['count']:,}", "Solved": f"{scenarios['ok']:,}"}
        figures["Infeasible"] = f"{scenarios.get('infeasible', 0):,}"
        if scenarios.get("not_converged"):
            figures["Not converged"] = f"{scenarios['not_converged']:,}"
    elif "status" in summary and "count" in summary:
        figures = {"Scenarios": f"{summary['count']:,}", "Solved": f"{summary['status']['ok']:,}"}
    if "dispatch" in summary:
        figures["Congested"] = percent(summary["dispatch"]["congested"])
    if (market := summary.get("market")) and market["auctions"] and market["paths"]:
        for state in market["states"]:
            certified, checked = state["certified"], state["certified"] + state["failed"]
            figures[f"Certified, {state['state']}"] = (
                f"{certified:,} of {checked:,} checked"
                if state["not_checked"]
                else percent(certified / checked)
            )
    if "awards" in results and "constraints" in results:
        awards = results["awards"]
        figures["Bids"] = f"{len(awards):,}"
        figures["Awarded"] = f"{number(awards.award_mw.sum())} MW"
        figures["Revenue"] = f"{number(summary.get('revenue'))} $/h"
        figures["Binding limits"] = f"{len(results['constraints']):,}"
    return figures


def _notices(run: Run) -> list[str]:
    if run["command"] not in ("solve", "dispatch"):
        return []
    solved, sentences = run["summary"]["scenarios"]["ok"], account(run)
    notices = [" ".join(sentences)] if len(sentences) > 1 else []
    return [*notices, no_congestion(run)] if solved and not binding_lines(run) else notices


def _plotted(
    results: Results, plot: Callable[[Results], Figure], title: str, caption: str, *more: str
) -> str:
    return markup.section(title, caption, markup.picture(plot(results), title), *more)


def _grid_sections(results: Results) -> Iterator[str]:
    run = results.run
    if "grid" in run:
        caption = "Buses are placed by their connections, not by geography."
        caption += " Arrows run from a path's source to its sink." * bool(run.get("paths"))
        yield _plotted(results, plots.plot_grid, "The grid", caption)
    if "dispatch" in run.get("summary", {}) and run["summary"]["scenarios"]["ok"]:
        means, grid = run["summary"]["dispatch"], run["grid"]
        rows = [
            [
                f"{line + 1} (bus {grid['line_from'][line]} to {grid['line_to'][line]})",
                percent(means["binding"][line]),
                means["shadow_price"][line],
            ]
            for line in binding_lines(run)[:6]
        ]
        header = ["congested line", "binds in", "mean shadow price ($/MWh)"]
        lines = markup.table(header, rows) if rows else ""
        caption = "Each bus's mean LMP, with its range over the scenarios."
        yield _plotted(results, plots.plot_bus_prices, "Energy prices", caption, lines)


def _market_sections(results: Results) -> Iterator[str]:
    market = results.run.get("summary", {}).get("market")
    if not market or not market["auctions"] or not market["paths"]:
        return
    paths = f" The {MOST_PATHS} paths of widest spread." * (len(market["paths"]) > MOST_PATHS)
    paths += " From a sample of the scenarios." * (market["auctions"] > SAMPLED_BEYOND)
    players = f" At most {MOST_PLAYERS} players, by profit." * (
        len(market["players"]) > MOST_PLAYERS
    )
    caption = "The sink's LMP less the source's."
    yield _plotted(results, plots.plot_spreads, "Spreads", caption + paths)
    if market["positions"]:
        for plot, title, caption in (
            (
                plots.plot_prices,
                "Prices against truthful bidding",
                f"Median, middle half and middle 90% of the scenarios.{paths}",
            ),
            (plots.plot_players, "Awards and profits", f"Summed over paths.{players}"),
            (
                plots.plot_preferred_types,
                "Preferred type",
                f"Whether a player earns more when all hold options, or obligations.{players}",
            ),
            (
                plots.plot_price_setters,
                "Who sets the price",
                f"The bidder whose unfilled bid the price equals, unless the floor does.{paths}",
            ),
        ):
            yield _plotted(results, plot, title, caption)
    counts = markup.table(*certificates(market))
    caption = "Certified: an exact check found that no player gains more than 0.1% of its stake."
    yield _plotted(results, plots.plot_outcomes, "Solved and certified", caption, counts)
    prices = markup.table(
        [
            "path",
            "state",
            "spread",
            "mean price",
            "lowest",
            "highest",
            "truthful",
            "below truthful",
            "sells in",
        ],
        (
            [row["path"], row["state"], row.get("spread"), *price_figures(row)]
            + [percent(row[key]) for key in ("below_truthful", "sold")]
            for row in market["prices"]
        ),
        text_columns=2,
    )
    yield markup.section(
        "Prices in figures", "In $/MWh, over the scenarios with a sale.", prices, wide=True
    )


def _clearing_sections(results: Results) -> Iterator[str]:
    if "awards" not in results or "constraints" not in results:
        return
    caption = "A purchase clears above the diagonal, and a sale below it."
    yield _plotted(results, plots.plot_bids, "Bids and prices", caption)
    caption = "The bidders with the largest awards. A sale counts as a negative payment."
    yield _plotted(results, plots.plot_awards, "Awards and payments", caption)
    if len(results["constraints"]):
        caption = "What one more MW of each limit would add to the value of the awards."
        yield _plotted(results, plots.plot_constraints, "Binding limits", caption)


def _sensitivity_sections(results: Results) -> Iterator[str]:
    if "sensitivity" not in results:
        return
    caption = "Bars are the mean derivative times the step. A diamond far off means jumps matter."
    held = results.sample("sensitivity", ["state", "quantity"]).drop_duplicates()
    for state, quantity in itertools.product(STATES, ("price", "profit")):
        if ((held.state == state) & (held.quantity == quantity)).any():
            title = f"What moves {quantity}s: {state}"
            figure = plots.plot_tornado(results, quantity, state)
            yield markup.section(title, caption, markup.picture(figure, title))
