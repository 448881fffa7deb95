"""The summary of `equilibrium`, printed from the run's record."""

from pathlib import Path

from ftrjax.io.names import counted
from ftrjax.io.results import Run
from ftrjax.reporting.market import print_market
from ftrjax.reporting.terminal import say
from ftrjax.reporting.written import print_written


def print_equilibrium(run: Run, out: Path | None = None) -> None:
    scenarios, market = run["summary"]["scenarios"], run["summary"]["market"]
    sizes = ", ".join(counted(len(market[f"{noun}s"]), noun) for noun in ("player", "path"))
    say(f"{run['name']}: {sizes}; path auction, method {run['method']}")
    listed = counted(scenarios["count"], "scenario")
    if run["pooled"]:
        say(f"Pooled: one auction, valued over {listed}.")
    else:
        say(f"{listed}: {scenarios['ok']:,} solved.")
    if failed := scenarios["not_converged"]:
        say(f"The solver failed on {counted(failed, 'scenario')}, left out of tables and figures.")
    print_market(market, run["method"])
    print_written(out)
