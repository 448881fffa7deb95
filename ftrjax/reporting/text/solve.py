"""The summary of `solve`, printed from the run's record."""

from ftrjax.io.names import counted
from ftrjax.io.run_record import Run
from ftrjax.reporting.text.market import print_market
from ftrjax.reporting.text.status import binding_lines, heading, no_congestion, status_summary
from ftrjax.reporting.text.terminal import percent, say
from ftrjax.results.results import Results


def print_solve(results: Results) -> None:
    run = results.run
    summary = run["summary"]
    market = summary["market"]
    players, paths = (
        counted(len(market["players"]), "player"),
        counted(len(market["paths"]), "path"),
    )
    say(f"{heading(run)}, {players}, {paths}; {run['design']} auction, method {run['method']}")
    say("\n".join(status_summary(run)))
    if summary["scenarios"]["ok"]:
        _print_congestion(run)
    if pool_failed(run):
        say("\nThe solver failed on the pooled auction, so there are no prices.")
    elif run["pooled"] and market["auctions"]:
        say(f"Pooled: one auction, valued over {counted(summary['scenarios']['ok'], 'scenario')}.")
    if _spreads(run):
        print_market(market, run["method"])
        if any(state["not_checked"] for state in market["states"]):
            say(
                f"Not checked: the exact check ran on {counted(run['certify'], 'scenario')}, with "
                f"{run['time_limit']:g} s for each state. For more, raise --certify (to a "
                "number, or all) or --time-limit."
            )


def pool_failed(run: Run) -> bool:
    summary = run["summary"]
    return bool(
        run.get("pooled") and summary["scenarios"]["ok"] and not summary["market"]["auctions"]
    )


def _spreads(run: Run) -> bool:
    paths = run["summary"]["market"]["paths"]
    return any(abs(path[key] or 0) > 1e-6 for path in paths for key in ("spread_min", "spread_max"))


def _print_congestion(run: Run) -> None:
    means, lines = run["summary"]["dispatch"], binding_lines(run)
    if not lines:
        say(f"\n{no_congestion(run)}")
        return
    many = run["summary"]["scenarios"]["ok"] > 1
    shown = [
        f"{line + 1}" + (f" ({percent(means['binding'][line])})" if many else "")
        for line in lines[:6]
    ]
    more = f" and {len(lines) - len(shown):,} more" if len(lines) > len(shown) else ""
    say(f"Congested lines{', and how often' * many}: {', '.join(shown)}{more}.")
    if means["congested"] < 1:
        say(f"No line is congested in {percent(1 - means['congested'])} of the solved scenarios.")
    if run["summary"]["market"]["auctions"] and not _spreads(run):
        say(
            "\nNo path of the study has a spread, so every right is worth nothing. Name a "
            f"congested line in the study file, such as `line = {lines[0] + 1}` under [[paths]]."
        )
