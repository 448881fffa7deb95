"""The report: one HTML page of a folder's results, with a section for each thing it holds."""

import itertools
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from ftrjax.errors import InputError
from ftrjax.io.names import counted
from ftrjax.io.run_record import Run
from ftrjax.market.types import STATES
from ftrjax.reporting import plots
from ftrjax.reporting.html.markup import Section, render
from ftrjax.reporting.plots.market import MOST_PATHS, MOST_PLAYERS
from ftrjax.reporting.text import backtest, forward
from ftrjax.reporting.text.market import certificates, price_figures
from ftrjax.reporting.text.status import binding_lines, no_congestion, status_summary
from ftrjax.reporting.text.summary import HAVE_A_REPORT
from ftrjax.reporting.text.terminal import number, percent
from ftrjax.results.folder import REPORT_FILE, write_whole
from ftrjax.results.results import Results, open_results

SAMPLED_BEYOND = 20_000  # scenarios; roughly where `Results.sample` stops reading all


def report(folder: str | PathLike[str]) -> Path:
    """Draw a folder of results as one page of charts that needs no network.

    Args:
        folder: A folder that a command wrote with `out=`.

    Returns:
        The path of `report.html` in that folder.

    Example:
        >>> import ftrjax
        >>> _ = ftrjax.dispatch("eight-bus", out="drawn")
        >>> ftrjax.report("drawn").name
        'report.html'
    """
    results = open_results(folder)
    run = results.run
    if run["command"] not in HAVE_A_REPORT:
        raise InputError(
            f"{folder}: holds the results of `{run['command']}`, which have no report. "
            f"Name a folder written by one of: {', '.join(HAVE_A_REPORT)}."
        )
    parts = (
        _forward_sections,
        _grid_sections,
        _market_sections,
        _clearing_sections,
        _backtest_sections,
        _sensitivity_sections,
    )
    sections = [section for part in parts for section in part(results)]
    title = f"ftrjax {run['command']}" + (f": {run['name']}" if run.get("name") else "")
    lead = [f"{run['design']} auction"] if run.get("design") and "method" in run else []
    lead += [f"method {run['method']}"] if "method" in run else []
    lead += ["pooled"] if run.get("pooled") else []
    lead += [counted(len(run["grid"]["buses"]), "bus")] if "grid" in run else []
    page = render(
        title=title,
        lead=lead,
        headline=_headline(results),
        notices=_notices(run),
        sections=sections,
        tables=results.tables,
    )
    path = Path(folder) / REPORT_FILE
    write_whole(path, f"{page}\n".encode())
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
    if summary.get("has_risk"):
        figures["Players certified"] = (
            f"{results.regret.certified.sum():,} of {len(results.regret):,}"
        )
        for name, key in (("Auction revenue", "revenue"), ("Expected payout", "payout")):
            figures[name] = f"{number(round(summary['operator'][key], 3))} $/h"
    if results.run["command"] == "backtest":
        figures = {
            "Rights": f"{summary['rights']:,}",
            "With every price": f"{summary['complete']:,}",
        }
        figures |= {
            key.title(): f"{backtest.whole(summary[key])} $" for key in ("cost", "payout", "profit")
        }
    if "awards" in results and "constraints" in results:
        awards = results["awards"]
        figures["Bids"] = f"{len(awards):,}"
        figures["Awarded"] = f"{number(awards.award_mw.sum())} MW"
        figures["Revenue"] = f"{number(summary.get('revenue'))} $/h"
        figures["Binding limits"] = f"{len(results['constraints']):,}"
    return figures


def _notices(run: Run) -> list[str]:
    if run["command"] == "backtest":
        return [" ".join(gaps)] if (gaps := backtest.gaps(run["summary"])) else []
    if run["command"] not in ("solve", "dispatch", "forward"):
        return []
    solved, sentences = run["summary"]["scenarios"]["ok"], status_summary(run)
    notices = [" ".join(sentences)] if len(sentences) > 1 else []
    if not run["summary"].get("has_risk", True):
        return [*notices, forward.no_risk(run)]
    return [*notices, no_congestion(run)] if solved and not binding_lines(run) else notices


def _forward_sections(results: Results) -> Iterator[Section]:
    run = results.run
    if not run.get("summary", {}).get("has_risk"):
        return
    caption = (
        "The risk premium is the truthful price less the expected payout. Market power is the"
        " equilibrium price less the truthful one."
    )
    yield Section("Why prices differ from payouts", caption, plots.plot_premiums(results))
    caption = "The risk of each player's congestion charge, before and after its rights pay."
    yield Section("Who hedges, and how well", caption, plots.plot_hedges(results))
    notes = (
        forward.settings(run),
        forward.certificate(results),
        forward.unheld_options(results.rights),
    )
    caption = " ".join(("In $/MWh.", *notes))
    yield Section("Rights", caption, None, *forward.rights_table(results.rights), text_columns=2)
    caption = f"In $/h. {forward.operator_account(run)}"
    yield Section("Holders", caption, None, *forward.holders_table(results), text_columns=2)
    if "sensitivity" in results:
        caption = "In $/MWh for each unit of the parameter."
        yield Section(
            "Derivatives of the prices",
            caption,
            None,
            *forward.derivatives_table(results),
            text_columns=2,
        )
    if len(results.constraints):
        caption = (
            "What one more MW of each limit is worth. At 0, players hold back just enough to keep"
            " it free."
        )
        yield Section("Binding limits", caption, plots.plot_constraints(results))


def _grid_sections(results: Results) -> Iterator[Section]:
    run = results.run
    if "grid" in run:
        caption = "Buses are placed by their connections, not by geography."
        caption += " Arrows run from a path's source to its sink." * bool(run.get("paths"))
        yield Section("The grid", caption, plots.plot_grid(results))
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
        caption = "Each bus's mean LMP, with its range over the scenarios."
        yield Section("Energy prices", caption, plots.plot_bus_prices(results), header, rows)


def _market_sections(results: Results) -> Iterator[Section]:
    market = results.run.get("summary", {}).get("market")
    if not market or not market["auctions"] or not market["paths"]:
        return
    paths = f" The {MOST_PATHS} paths of widest spread." * (len(market["paths"]) > MOST_PATHS)
    paths += " From a sample of the scenarios." * (market["auctions"] > SAMPLED_BEYOND)
    players = f" At most {MOST_PLAYERS} players, by profit." * (
        len(market["players"]) > MOST_PLAYERS
    )
    caption = "The sink's LMP less the source's."
    yield Section("Spreads", caption + paths, plots.plot_spreads(results))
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
            yield Section(title, caption, plot(results))
    caption = "Certified: an exact check found that no player gains more than 0.1% of its stake."
    yield Section(
        "Solved and certified", caption, plots.plot_outcomes(results), *certificates(market)
    )
    header = ["path", "state", "spread", "mean price", "lowest", "highest", "truthful"]
    header += ["below truthful", "sells in"]
    rows = [
        [row["path"], row["state"], row.get("spread"), *price_figures(row)]
        + [percent(row[key]) for key in ("below_truthful", "sold")]
        for row in market["prices"]
    ]
    caption = "In $/MWh, over the scenarios with a sale."
    yield Section("Prices in figures", caption, None, header, rows, text_columns=2)


def _clearing_sections(results: Results) -> Iterator[Section]:
    if "awards" not in results or "constraints" not in results:
        return
    caption = "A purchase clears above the diagonal, and a sale below it."
    yield Section("Bids and prices", caption, plots.plot_bids(results))
    caption = "The bidders with the largest awards. A sale counts as a negative payment."
    yield Section("Awards and payments", caption, plots.plot_awards(results))
    if len(results["constraints"]):
        caption = "What one more MW of each limit would add to the value of the awards."
        yield Section("Binding limits", caption, plots.plot_constraints(results))


def _backtest_sections(results: Results) -> Iterator[Section]:
    if results.run["command"] != "backtest":
        return
    summary = results.run["summary"]
    if summary["unpriced"] < summary["rights"]:
        caption = "A point for each right. Above the diagonal its buyer gained."
        yield Section("Price against payout", caption, plots.plot_payouts(results))
        caption = "The largest gains and losses. A sale counts with the opposite sign."
        for name in ("holders", "classes", "months"):
            yield Section(f"By {backtest.GROUPS[name]}", caption, plots.plot_profits(results, name))
        for name in ("holders", "paths"):
            title = f"{name.title()} in figures"
            yield Section(title, caption, None, *backtest.totals_table(results, name))
    if summary["complete"] < summary["rights"]:
        caption, table = "Numbered in the awards' order.", backtest.missing_table(results)
        yield Section("Rights with missing prices", caption, None, *table, text_columns=5)


def _sensitivity_sections(results: Results) -> Iterator[Section]:
    if "sensitivity" not in results or results.run["command"] == "forward":
        return
    caption = "Bars are the slope times the step. A diamond is the change that the step makes."
    held = results.sample("sensitivity", ["state", "quantity"]).drop_duplicates()
    for state, quantity in itertools.product(STATES, ("price", "profit")):
        if ((held.state == state) & (held.quantity == quantity)).any():
            title = f"What moves {quantity}s: {state}"
            yield Section(title, caption, plots.plot_tornado(results, quantity, state))
