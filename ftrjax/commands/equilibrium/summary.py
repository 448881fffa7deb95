"""The printed summary of `equilibrium`: the scenarios and the auction's outcome."""

from ftrjax.io.names import counted
from ftrjax.reporting.text.market import print_market
from ftrjax.reporting.text.terminal import say
from ftrjax.results.results import Results


def print_summary(results: Results) -> None:
    run = results.run
    market = run["summary"]["market"]
    players = counted(len(market["players"]), "player")
    paths = counted(len(market["paths"]), "path")
    say(f"{run['name']}: {players}, {paths}; path auction, method {run['method']}")

    counts = run["summary"]["scenarios"]
    scenarios = counted(counts["count"], "scenario")
    if run["pooled"]:
        say(f"Pooled: one auction, valued over {scenarios}.")
    else:
        say(f"{scenarios}: {counts['ok']:,} solved.")
    if counts["not_converged"]:
        failed = counted(counts["not_converged"], "scenario")
        say(f"The solver failed on {failed}, left out of tables and figures.")
    print_market(market, run["method"])
