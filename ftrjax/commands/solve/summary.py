"""The printed summary of `solve`: the scenarios, their congestion and the auction's outcome."""

from ftrjax.io.names import counted
from ftrjax.io.run_record import Run
from ftrjax.reporting.formats import percent
from ftrjax.reporting.text.congestion import binding_lines, explain_no_congestion, is_congested
from ftrjax.reporting.text.market import print_market
from ftrjax.reporting.text.security import print_dispatch_limits
from ftrjax.reporting.text.status import describe_case, status_sentences
from ftrjax.reporting.text.terminal import say
from ftrjax.results.results import Results

MOST_LINES = 6
NO_SPREAD = 1e-6  # A spread of at most this many $/MWh is round-off.
WHICH_GAME = {
    "path": "This is the paper's game, which sells each path by itself with no feasibility test",
    "network": "This is the paper's game, with the grid's feasibility test added",
}


def print_summary(results: Results) -> None:
    run = results.run
    market = run["summary"]["market"]
    players = counted(len(market["players"]), "player")
    paths = counted(len(market["paths"]), "path")
    auction = f"{run['design']} auction, method {run['method']}"
    say(f"{describe_case(run)}, {players}, {paths}; {auction}")
    say("\n".join(status_sentences(run)))
    if run["summary"]["scenarios"]["ok"]:
        _print_congestion(run)
        if run["pooled"]:
            _print_pooling(run)
    if _has_spreads(run):
        print_market(market, run["method"])
        _print_unchecked(run)
    say(f"\n{WHICH_GAME[run['design']]}; to value rights for trading, use `ftrjax forward`.")


def _has_spreads(run: Run) -> bool:
    """Whether some path had a spread in some scenario."""
    for path in run["summary"]["market"]["paths"]:
        extremes = (path["spread_min"] or 0, path["spread_max"] or 0)
        if any(abs(spread) > NO_SPREAD for spread in extremes):
            return True
    return False


def _print_congestion(run: Run) -> None:
    if not is_congested(run):
        say(f"\n{explain_no_congestion(run)}")
        return
    lines = binding_lines(run)
    if lines:  # or else only interfaces bind
        say(_list_congested_lines(run, lines))
    congested_share = run["summary"]["dispatch"]["congested"]
    if congested_share < 1:
        say(f"No line is congested in {percent(1 - congested_share)} of the solved scenarios.")
    print_dispatch_limits(run["summary"], MOST_LINES)
    if lines and run["summary"]["market"]["auctions"] and not _has_spreads(run):
        say(
            "\nNo path of the study has a spread, so every right is worth nothing. Name a "
            f"congested line in the study file, such as `line = {lines[0] + 1}` under [[paths]]."
        )


def _list_congested_lines(run: Run, lines: list[int]) -> str:
    shown = lines[:MOST_LINES]
    if run["summary"]["scenarios"]["ok"] > 1:
        binding_share = run["summary"]["dispatch"]["binding"]
        subject = "Congested lines, and how often"
        names = [f"{line + 1} ({percent(binding_share[line])})" for line in shown]
    else:
        subject = "Congested lines"
        names = [str(line + 1) for line in shown]
    others = f" and {len(lines) - len(shown):,} more" if len(lines) > len(shown) else ""
    return f"{subject}: {', '.join(names)}{others}."


def _print_pooling(run: Run) -> None:
    summary = run["summary"]
    if summary["market"]["auctions"]:
        say(f"Pooled: one auction, valued over {counted(summary['scenarios']['ok'], 'scenario')}.")
    else:
        say("\nThe solver failed on the pooled auction, so there are no prices.")


def _print_unchecked(run: Run) -> None:
    if any(state["not_checked"] for state in run["summary"]["market"]["states"]):
        say(
            f"Not checked: the exact check ran on {counted(run['certify'], 'scenario')}, with "
            f"{run['time_limit']:g} s for each state. For more, raise --certify (to a "
            "number, or all) or --time-limit."
        )
