"""Sentences on what became of a run's scenarios, for the terminal and for the page."""

from collections.abc import Mapping
from typing import Any

from ftrjax.io.names import counted, printable
from ftrjax.io.run_record import Run
from ftrjax.reporting.formats import number, percent
from ftrjax.reporting.text.security import security_sentences

BIASING_SHARE = 0.01  # If this share of the scenarios is left out, the means count as biased.
MOST_OVERLOADS = 3


def describe_case(run: Run) -> str:
    """Such as "eight-bus: 8 buses, 11 lines"."""
    buses = counted(len(run["grid"]["buses"]), "bus")
    lines = counted(len(run["grid"]["line_from"]), "line")
    return f"{run['name']}: {buses}, {lines}"


def describe_counts(counts: Mapping[str, int]) -> str:
    """Such as "829 solved, 171 infeasible", from the counts of scenarios by status."""
    parts = [f"{counts['ok']:,} solved"]
    if counts["infeasible"]:
        parts.append(f"{counts['infeasible']:,} infeasible")
    if counts["not_converged"]:
        parts.append(f"{counts['not_converged']:,} not converged")
    return ", ".join(parts)


def status_sentences(run: Run) -> list[str]:
    """A sentence that counts the scenarios, and one for each thing that went wrong with some."""
    scenarios = run["summary"]["scenarios"]
    count = counted(scenarios["count"], "scenario")
    sentences = [f"{count} ({scenarios['source']}): {describe_counts(scenarios)}."]
    sentences += security_sentences(run["summary"])
    sentences += _infeasibility_sentences(scenarios)
    sentences += bias_sentences(scenarios["causes"], scenarios["count"])
    sentences += overload_sentences(run["summary"])
    if scenarios["not_converged"]:
        sentences.append(
            f"The solver failed, first on scenario {scenarios['first_not_converged']}. "
            "Such scenarios are left out of every figure."
        )
    if scenarios["infeasible_probes"]:
        probes = counted(scenarios["infeasible_probes"], "load probe")
        sentences.append(
            f"{probes} (one load moved up or down, to measure risk) could not be served, and "
            "counted as no change."
        )
    return sentences


def _infeasibility_sentences(scenarios: Mapping[str, Any]) -> list[str]:
    first = scenarios["first_infeasible"]
    if not first:
        return []
    sentences = []
    if scenarios["infeasible"] > 1:
        causes = [f"{cause} ({count:,})" for cause, count in scenarios["causes"].items()]
        sentences.append(f"Infeasible, by cause: {', '.join(causes)}.")
    label = f" ({printable(first['label'])})" if first["label"] else ""
    sentences.append(f"Scenario {first['scenario']}{label} is infeasible. {first['explanation']}")
    return sentences


def bias_sentences(causes: Mapping[str, int], scenario_count: int) -> list[str]:
    """A warning if the lines made many scenarios infeasible. `causes` counts those by cause."""
    share = causes.get("lines", 0) / scenario_count
    if share < BIASING_SHARE or scenario_count == 1:
        return []
    return [
        f"The means are biased: they leave out the {percent(share)} of the scenarios that the "
        "lines cannot serve, in which rights would pay most. To keep those, set overload_price "
        "(in $/MWh, such as 2000) under [dispatch] in a study file."
    ]


def overload_sentences(summary: Mapping[str, Any]) -> list[str]:
    """A sentence on the worst overloads, if limits are soft and a scenario was solved."""
    means = summary.get("dispatch", {})
    if means.get("any_overloaded") is None:
        return []
    lines = [line for line, share in enumerate(means["overloaded"]) if share]
    if not lines:
        return ["No line is overloaded."]
    lines.sort(key=lambda line: means["overload"][line], reverse=True)

    parts = []
    for line in lines[:MOST_OVERLOADS]:
        how_often = percent(means["overloaded"][line])
        how_much = number(means["overload_max"][line])
        parts.append(f"line {line + 1} in {how_often}, by up to {how_much} MW")
    if len(lines) > MOST_OVERLOADS:
        parts.append(f"and {len(lines) - MOST_OVERLOADS:,} more")
    share = percent(means["any_overloaded"])
    return [f"Lines are overloaded in {share} of the solved scenarios: {'; '.join(parts)}."]
