"""The summary of `equilibrium`, printed from the run's record."""

from ftrjax.io.names import counted
from ftrjax.reporting.text.market import print_market
from ftrjax.reporting.text.terminal import say
from ftrjax.results.results import Results


def print_equilibrium(results: Results) -> None:
    run = results.run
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
