"""Sentences on a run's scenarios and congestion, for the terminal and for the page."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ftrjax.io.names import counted, printable
from ftrjax.io.run_record import Run
from ftrjax.reporting.text.terminal import number, percent

MANY = 0.01  # the share of scenarios whose absence biases the means


def heading(run: Run) -> str:
    grid = run["grid"]
    buses, lines = counted(len(grid["buses"]), "bus"), counted(len(grid["line_from"]), "line")
    return f"{run['name']}: {buses}, {lines}"


def outcomes(counts: Mapping[str, int]) -> str:
    """Such as "829 solved, 171 infeasible", from the counts by status."""
    failures = [key for key in ("infeasible", "not_converged") if counts[key]]
    others = "".join(f", {counts[key]:,} {key.replace('_', ' ')}" for key in failures)
    return f"{counts['ok']:,} solved{others}"


def status_summary(run: Run) -> list[str]:
    """Sentences on what became of the scenarios."""
    scenarios = run["summary"]["scenarios"]
    count = counted(scenarios["count"], "scenario")
    lines = [f"{count} ({scenarios['source']}): {outcomes(scenarios)}."]
    if first := scenarios["first_infeasible"]:
        if scenarios["infeasible"] > 1:
            causes = (f"{cause} ({count:,})" for cause, count in scenarios["causes"].items())
            lines.append(f"Infeasible, by cause: {', '.join(causes)}.")
        label = f" ({printable(first['label'])})" if first["label"] else ""
        lines.append(f"Scenario {first['scenario']}{label} is infeasible. {first['explanation']}")
    lines += bias_warning(scenarios["causes"], scenarios["count"]) + overload_summary(
        run["summary"]
    )
    if scenarios["not_converged"]:
        lines.append(
            f"The solver failed, first on scenario {scenarios['first_not_converged']}. "
            "Such scenarios are left out of every figure."
        )
    if probes := scenarios["infeasible_probes"]:
        lines.append(
            f"{counted(probes, 'load probe')} (one load moved up or down, to measure risk) "
            "could not be served, and counted as no change."
        )
    return lines


def bias_warning(causes: Mapping[str, int], count: int) -> list[str]:
    """A sentence or none, from the counts of infeasible scenarios by cause."""
    if (share := causes.get("lines", 0) / count) < MANY or count == 1:
        return []
    return [
        f"The means are biased: they leave out the {percent(share)} of the scenarios that the "
        "lines cannot serve, in which rights would pay most. To keep those, set overload_price "
        "(in $/MWh, such as 2000) under [dispatch] in a study file."
    ]


def overload_summary(summary: Mapping[str, Any]) -> list[str]:
    """A sentence on the overloads, if limits are soft and a scenario was solved."""
    means = summary.get("dispatch", {})
    if means.get("any_overloaded") is None:
        return []
    lines = sorted(np.flatnonzero(means["overloaded"]), key=lambda k: -means["overload"][k])
    if not lines:
        return ["No line is overloaded."]
    shown = [
        f"line {k + 1} in {percent(means['overloaded'][k])}, by up to "
        f"{number(means['overload_max'][k])} MW"
        for k in lines[:3]
    ]
    more = f"; and {len(lines) - 3:,} more" * (len(lines) > 3)
    share = percent(means["any_overloaded"])
    return [f"Lines are overloaded in {share} of the solved scenarios: {'; '.join(shown)}{more}."]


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
