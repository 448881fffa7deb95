"""The commands. Each hands its arguments to the Python function of the same name."""

import sys
from enum import Enum
from typing import Any

import typer

import ftrjax
from ftrjax.cli import options
from ftrjax.errors import warn

FIGURE_FILE = "figure2.png"


def _run(
    command: str, arguments: dict[str, Any], counting: str | None = "scenarios", **more: Any
) -> Any:
    """Call the function with a progress bar, and print its summary. Exits with 1 on a failure."""
    from ftrjax.reporting.text.progress import progress_bar
    from ftrjax.reporting.text.summary import print_summary, succeeded

    given = {
        k: v.value if isinstance(v, Enum) else v for k, v in arguments.items() if k != "no_cache"
    }
    if given.get("certify", "").isdecimal():
        given["certify"] = int(given["certify"])
    with progress_bar(counting or "") as progress:
        results = getattr(ftrjax, command)(
            **given | more | ({"progress": progress} if counting else {})
        )
    print_summary(results, given["out"])
    if not succeeded(results.run):
        raise typer.Exit(1)
    return results


def init(case: options.Case) -> None:
    """Print a commented study file for a case.

    To keep it: ftrjax init grid.m > study.toml
    """
    sys.stdout.write(ftrjax.init(case))


def dispatch(
    study: options.Study,
    scenarios: options.Scenarios = None,
    seed: options.Seed = None,
    loads: options.Loads = None,
    profile: options.Profile = None,
    skip_blank: options.SkipBlank = False,
    solver: options.Solver = None,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    resume: options.Resume = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
) -> None:
    """Solve the energy market alone: outputs, flows and bus prices."""
    _run("dispatch", locals(), tables=False)


def solve(
    study: options.Study,
    scenarios: options.Scenarios = None,
    seed: options.Seed = None,
    loads: options.Loads = None,
    profile: options.Profile = None,
    skip_blank: options.SkipBlank = False,
    method: options.Method = options.MethodName.nash,
    pooled: options.Pooled = False,
    certify: options.Certify = "50",
    time_limit: options.TimeLimit = 60.0,
    solver: options.Solver = None,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    resume: options.Resume = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
) -> None:
    """Find and certify the auction's equilibria in every scenario."""
    _run("solve", locals(), tables=False)


def report(folder: options.Folder) -> None:
    """Write DIR/report.html: one page of charts that needs no network."""
    from ftrjax.reporting.text.terminal import say

    say(f"Wrote {ftrjax.report(folder)}")


def equilibrium(
    forecast: options.Forecast,
    method: options.Method = options.MethodName.nash,
    pooled: options.Pooled = False,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    resume: options.Resume = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
) -> None:
    """Find and certify equilibria from your own forecast table."""
    _run("equilibrium", locals(), tables=False)


def sensitivity(
    study: options.Study,
    wrt: options.Wrt,
    per_scenario: options.PerScenario = False,
    step: options.Step = 1.0,
    scenarios: options.Scenarios = None,
    seed: options.Seed = None,
    loads: options.Loads = None,
    profile: options.Profile = None,
    skip_blank: options.SkipBlank = False,
    method: options.Method = options.MethodName.nash,
    certify: options.Certify = "50",
    time_limit: options.TimeLimit = 60.0,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
) -> None:
    """Rank what moves prices and profits most."""
    if per_scenario and out is None:
        warn("--per-scenario has no effect without --out DIR.")
    _run("sensitivity", locals())


def calibrate(
    study: options.Study,
    observed: options.Observed,
    fit: options.Fit,
    bounds: options.Bounds = None,
    starts: options.Starts = 4,
    scenarios: options.Scenarios = None,
    seed: options.Seed = None,
    loads: options.Loads = None,
    profile: options.Profile = None,
    skip_blank: options.SkipBlank = False,
    method: options.Method = options.MethodName.nash,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    no_cache: options.NoCache = False,
) -> None:
    """Fit parameters to observed clearing prices."""
    _run("calibrate", locals(), "starts", bounds=dict(map(options.search_range, bounds or [])))


def clear(
    case: options.CaseOrStudy,
    bids: options.Bids,
    capacity: options.Capacity = None,
    contingencies: options.Contingencies = None,
    holdings: options.Holdings = None,
    hours: options.Hours = None,
    period: options.Period = None,
    time_of_use: options.TimeOfUse = None,
    market: options.Market = None,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    no_cache: options.NoCache = False,
) -> None:
    """Clear a bid book against the grid: awards, prices, binding limits and revenue."""
    _run("clear", locals(), None)


def settle(
    study: options.Study,
    awards: options.Awards,
    scenarios: options.Scenarios = None,
    seed: options.Seed = None,
    loads: options.Loads = None,
    profile: options.Profile = None,
    skip_blank: options.SkipBlank = False,
    hours: options.Hours = None,
    period: options.Period = None,
    time_of_use: options.TimeOfUse = None,
    market: options.Market = None,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
) -> None:
    """Work out what rights pay over the scenarios, and whether the rent covers it."""
    _run("settle", locals())


def paper(
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    no_cache: options.NoCache = False,
) -> None:
    """Print the paper's tables beside ours, and check which of its results stand."""
    results = _run("paper", locals(), None)

    from ftrjax.reporting.paper import plot_paper
    from ftrjax.reporting.text.terminal import say

    if out is None:
        say(f"\nFor Figure 2, add --out DIR: it writes the tables and DIR/{FIGURE_FILE}.")
        return
    plot_paper(results).savefig(out / FIGURE_FILE, dpi=150)
    say(f"\nWrote {', '.join(results.tables)} to {out} as {format.value}, and {FIGURE_FILE}.")


COMMANDS = (
    init,
    dispatch,
    solve,
    report,
    equilibrium,
    sensitivity,
    calibrate,
    clear,
    settle,
    paper,
)
