"""The commands. Each hands its arguments to the Python function of the same name."""

import contextlib
import sys
from collections.abc import Callable
from enum import Enum
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any

import typer

import ftrjax
from ftrjax.cli.options import (
    CLUSTER,
    COLUMNS,
    HOURS,
    OUTPUT,
    PARAMETERS,
    SCENARIOS,
    STUDY,
    argument,
)
from ftrjax.errors import InputError, warn

FIGURE_FILE = "figure2.png"
COMMANDS: list[Callable[..., None]] = []


def command(*parts: Parameter | str) -> Callable[[Any], None]:
    """Register a command with these arguments, and the options that the texts name."""

    def register(function: Any) -> None:
        lists = ([PARAMETERS[n] for n in p.split()] if isinstance(p, str) else [p] for p in parts)
        parameters = [parameter for each in lists for parameter in each]
        function.__signature__ = Signature(parameters)
        function.__annotations__ = {each.name: each.annotation for each in parameters}
        COMMANDS.append(function)

    return register


def _run(name: str, given: dict[str, Any], counting: str | None = "scenarios") -> Any:
    """Call the function with a progress bar, and print its summary. Exits with 1 on a failure."""
    from ftrjax.reporting.text.progress import progress_bar
    from ftrjax.reporting.text.summary import print_summary, succeeded

    given = {k: v.value if isinstance(v, Enum) else v for k, v in given.items() if k != "no_cache"}
    if given.get("certify", "").isdecimal():
        given["certify"] = int(given["certify"])
    with progress_bar(counting or "") as progress:
        results = getattr(ftrjax, name)(**given | ({"progress": progress} if counting else {}))
    print_summary(results, given["out"])
    if not succeeded(results.run):
        raise typer.Exit(1)
    return results


@command(argument("case", str, "A MATPOWER case, eight-bus, or pglib:NAME."))
def init(case: str) -> None:
    """Print a commented study file for a case.

    To keep it: ftrjax init grid.m > study.toml
    """
    sys.stdout.write(ftrjax.init(case))


@command(STUDY, SCENARIOS, "solver", OUTPUT, "resume", CLUSTER, "no_cache")
def dispatch(**given: Any) -> None:
    """Solve the energy market alone: outputs, flows and bus prices."""
    _run("dispatch", given | {"tables": False})


@command(
    STUDY,
    SCENARIOS,
    "method pooled certify time_limit solver",
    OUTPUT,
    "resume",
    CLUSTER,
    "no_cache",
)
def solve(**given: Any) -> None:
    """Find and certify the auction's equilibria in every scenario."""
    _run("solve", given | {"tables": False})


@command(STUDY, SCENARIOS, "forward_wrt bootstrap time_limit", OUTPUT, CLUSTER, "no_cache")
def forward(**given: Any) -> None:
    """Hold one auction before the scenario is known: why prices differ from payouts."""
    _run("forward", given)


@command(argument("dir", Path, "A folder that a command wrote with --out."))
def report(dir: Path) -> None:
    """Write DIR/report.html: one page of charts that needs no network."""
    from ftrjax.reporting.text.terminal import say

    say(f"Wrote {ftrjax.report(dir)}")


FORECAST = (
    "A table of player, path, spread, zeta, exposure_mw, fcp_mw and rcp_mw, and optionally "
    "scenario, risk_aversion, reserve_price and capacity_mw."
)


@command(
    argument("forecast", Path, FORECAST), "method pooled", OUTPUT, "resume", CLUSTER, "no_cache"
)
def equilibrium(**given: Any) -> None:
    """Find and certify equilibria from your own forecast table."""
    _run("equilibrium", given | {"tables": False})


@command(
    STUDY,
    "wrt per_scenario step",
    SCENARIOS,
    "method certify time_limit",
    OUTPUT,
    CLUSTER,
    "no_cache",
)
def sensitivity(**given: Any) -> None:
    """Rank what moves prices and profits most."""
    if given["per_scenario"] and given["out"] is None:
        warn("--per-scenario has no effect without --out DIR.")
    _run("sensitivity", given)


OBSERVED = argument("observed", Path, "A table: scenario, state, path, price.")


@command(STUDY, OBSERVED, "fit bounds starts", SCENARIOS, "method", OUTPUT, "no_cache")
def calibrate(**given: Any) -> None:
    """Fit parameters to observed clearing prices."""
    _run("calibrate", given | {"bounds": dict(map(_search_range, given["bounds"] or []))}, "starts")


def _search_range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, span = text.rpartition("=")
    with contextlib.suppress(ValueError):
        low, high = map(float, span.split(":"))
        if name:
            return name.strip(), (low, high)
    raise InputError(f"--bounds {text}: write it like risk_aversion=0:3.")


CASE = argument(
    "case", str, "A MATPOWER or PSS/E RAW case, a study file, eight-bus, or pglib:NAME."
)
BIDS = argument("bids", Path, "A table of bidder, source, sink, type, mw, bid and maybe side.")
AWARDS = argument("awards", Path, "The awards of `clear`, or a table like them with mw and price.")


@command(
    CASE,
    BIDS,
    "capacity contingencies outage_rating ratings interfaces hubs holdings",
    HOURS,
    COLUMNS,
    OUTPUT,
    "no_cache",
)
def clear(**given: Any) -> None:
    """Clear a bid book against the grid: awards, prices, binding limits and revenue."""
    _run("clear", given, counting=None)


@command(STUDY, AWARDS, SCENARIOS, HOURS, COLUMNS, OUTPUT, CLUSTER, "no_cache")
def settle(**given: Any) -> None:
    """Work out what rights pay over the scenarios, and whether the rent covers it."""
    _run("settle", given)


PUBLISHED = argument("awards", Path, "An operator's auction results, or the awards of `clear`.")
PRICES = argument("prices", list[Path], "Hourly day-ahead prices: files, folders or ZIP archives.")


@command(PUBLISHED, PRICES, "market auction_period", COLUMNS, OUTPUT)
def backtest(**given: Any) -> None:
    """Settle published awards at published day-ahead prices: cost, payout and profit."""
    _run("backtest", given, counting=None)


@command(OUTPUT, "no_cache")
def paper(**given: Any) -> None:
    """Print the paper's tables beside ours, and check which of its results stand."""
    from ftrjax.reporting.paper import plot_paper
    from ftrjax.reporting.text.terminal import say

    results, out = _run("paper", given, counting=None), given["out"]
    if out is None:
        say(f"\nFor Figure 2, add --out DIR: it writes the tables and DIR/{FIGURE_FILE}.")
        return
    plot_paper(results).savefig(out / FIGURE_FILE, dpi=150)
    say(f"\nWrote {', '.join(results.tables)} to {out} as {given['format']}, and {FIGURE_FILE}.")
