"""The summaries of `solve` and `dispatch`, printed from the run's record."""

import shlex
from pathlib import Path

from ftrjax.io.names import printable
from ftrjax.io.results import Run
from ftrjax.reporting.market import print_market
from ftrjax.reporting.terminal import counted, number, percent, print_table, say

MOST_ROWS = 10


def succeeded(run: Run) -> bool:
    """Whether some scenario was solved and no solver failed."""
    scenarios = run["summary"]["scenarios"]
    return scenarios["ok"] > 0 and not scenarios["not_converged"] and not _pool_failed(run)


def print_solve(run: Run, out: Path | None = None) -> None:
    summary = run["summary"]
    market = summary["market"]
    players, paths = (
        counted(len(market["players"]), "player"),
        counted(len(market["paths"]), "path"),
    )
    say(f"{heading(run)}, {players}, {paths}; {run['design']} auction, method {run['method']}")
    say("\n".join(account(run)))
    if summary["scenarios"]["ok"]:
        _print_congestion(run)
    if _pool_failed(run):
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
    print_next(run, out)


def print_dispatch(run: Run, out: Path | None = None) -> None:
    say(f"{heading(run)}, {counted(len(run['grid']['generator_bus']), 'generator')}")
    say("\n".join(account(run)))
    summary, grid = run["summary"], run["grid"]
    means, many = summary["dispatch"], summary["scenarios"]["ok"] > 1
    if summary["scenarios"]["ok"]:
        low, mean, high = (f"{means[key]:,.2f}" for key in ("cost_min", "cost", "cost_max"))
        say(f"Cost: {mean} $/h" + (f" on average, from {low} to {high}." if many else "."))
        _print_lines(run, many)
        buses = [row for row, live in enumerate(grid["bus_in_service"]) if live]
        title, keys = "Bus prices in $/MWh", ("lmp", "lmp_min", "lmp_max")[: 3 if many else 1]
        if len(buses) > MOST_ROWS:
            buses.sort(key=lambda row: -means["lmp"][row])
            buses = buses[: MOST_ROWS // 2] + buses[-MOST_ROWS // 2 :]
            title += f": the {MOST_ROWS // 2} highest and the {MOST_ROWS // 2} lowest"
        rows = [[grid["buses"][row], *(means[key][row] for key in keys)] for row in buses]
        print_table(title, ["bus", "mean", "lowest", "highest"] if many else ["bus", "LMP"], rows)
    print_next(run, out)


def account(run: Run) -> list[str]:
    """Sentences on what became of the scenarios."""
    scenarios = run["summary"]["scenarios"]
    outcome = f"{scenarios['ok']:,} solved"
    for key in ("infeasible", "not_converged"):
        outcome += f", {scenarios[key]:,} {key.replace('_', ' ')}" if scenarios[key] else ""
    lines = [f"{counted(scenarios['count'], 'scenario')} ({scenarios['source']}): {outcome}."]
    if first := scenarios["first_infeasible"]:
        if scenarios["infeasible"] > 1:
            causes = (f"{cause} ({count:,})" for cause, count in scenarios["causes"].items())
            lines.append(f"Infeasible, by cause: {', '.join(causes)}.")
        label = f" ({printable(first['label'])})" if first["label"] else ""
        lines.append(f"Scenario {first['scenario']}{label} is infeasible. {first['explanation']}")
    if scenarios["not_converged"]:
        lines.append(
            f"The solver failed, first on scenario {scenarios['first_not_converged']}. "
            "Such scenarios are left out of every figure."
        )
    if probes := scenarios["infeasible_probes"]:
        lines.append(f"{counted(probes, 'load probe')} could not be served, and changed nothing.")
    return lines


def no_congestion(run: Run) -> str:
    """What to say of a run in which no line binds."""
    return (
        "No congestion: no line limit binds in any solved scenario, so prices do not differ "
        f"across the grid and every right is worth nothing. {_advice(run)}"
    )


def binding_lines(run: Run) -> list[int]:
    """The indices of the lines that ever bind, by falling mean shadow price."""
    means = run["summary"]["dispatch"]
    lines = [line for line, share in enumerate(means["binding"]) if share]
    return sorted(lines, key=lambda line: -means["shadow_price"][line])


def _pool_failed(run: Run) -> bool:
    summary = run["summary"]
    return bool(
        run.get("pooled") and summary["scenarios"]["ok"] and not summary["market"]["auctions"]
    )


def _spreads(run: Run) -> bool:
    paths = run["summary"]["market"]["paths"]
    return any(abs(path[key] or 0) > 1e-6 for path in paths for key in ("spread_min", "spread_max"))


def heading(run: Run) -> str:
    grid = run["grid"]
    buses, lines = counted(len(grid["buses"]), "bus"), counted(len(grid["line_from"]), "line")
    return f"{run['name']}: {buses}, {lines}"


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


def _advice(run: Run) -> str:
    flows, ratings = run["summary"]["dispatch"]["flow"], run["grid"]["rating"]
    loading = {line: abs(flows[line]) / rating for line, rating in enumerate(ratings) if rating}
    if not loading:
        return "No line of the case has a rating. Set RATE_A on the lines that limit transfers."
    line = max(loading, key=loading.__getitem__)
    return (
        "Try heavier or more varied loads (--loads FILE, or --scenarios N with a larger sigma in "
        "the study file), lower ratings (RATE_A), or a stressed case such as "
        f"pglib:case118_ieee__api. The most loaded line is {line + 1}, at "
        f"{number(abs(flows[line]))} of {number(ratings[line])} MW."
    )


def _print_lines(run: Run, many: bool) -> None:
    means, grid, lines = run["summary"]["dispatch"], run["grid"], binding_lines(run)
    if not lines:
        say("No congestion: no line limit binds in any solved scenario.")
        return
    header = ["line", "from", "to", "flow\nMW", "rating\nMW", "shadow price\n$/MWh", "binds\nin"]
    rows = [
        [
            line + 1,
            *(grid[key][line] for key in ("line_from", "line_to")),
            *(means["flow"][line], grid["rating"][line], means["shadow_price"][line]),
            percent(means["binding"][line]),
        ][: 6 + many]
        for line in lines
    ]
    title = "Congested lines" + (": means over the scenarios" if many else "")
    print_table(title, header[: 6 + many], rows, limit=MOST_ROWS)


def print_next(run: Run, out: Path | None) -> None:
    if out is None:
        say("\nAdd --out DIR to keep the tables.")
        return
    say(f"\nWrote {', '.join(run['tables'])} to {out} as {run['format']}.")
    say(f"For a page of charts: ftrjax report {shlex.quote(str(out))}")
