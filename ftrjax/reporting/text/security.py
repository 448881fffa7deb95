"""What a run's dispatch withstands, and which line binds under which outage."""

from collections.abc import Mapping
from typing import Any

from ftrjax.io.names import counted
from ftrjax.io.run_record import Run
from ftrjax.io.security.sources import INSECURE_DISPATCH
from ftrjax.reporting.formats import percent
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.limits import list_outages, name_limits
from ftrjax.reporting.text.terminal import print_table

MOST_ROWS = 10
LIMITS_TITLE = "Limits that bind in the dispatch"
OVERLOADED_MW = 1e-6


def security_of(summary: Mapping[str, Any]) -> dict[str, Any] | None:
    """The record of a dispatch that has contingencies or interfaces, or else None."""
    return summary.get("dispatch", {}).get("security")


def security_sentences(summary: Mapping[str, Any]) -> list[str]:
    """What the dispatch respects beside the lines' own ratings, and what was left out of that."""
    security = security_of(summary)
    if security is None:
        return []
    sentences = []
    if security["outages"] or security["skipped_outages"]:
        sentences.append(f"The dispatch withstands {counted(security['outages'], 'outage')}.")
    if skipped := security["skipped_outages"]:
        sentences[-1] += (
            f" It skips {len(skipped):,} that would split the grid: {list_outages(skipped)}."
        )
    if security["split_scenarios"]:
        scenarios = counted(security["split_scenarios"], "scenario")
        sentences.append(
            f"In {scenarios} with lines out, further outages would split the grid. They are "
            "skipped there."
        )
    if security["interfaces"]:
        sentences.append(f"The dispatch is held to {counted(security['interfaces'], 'interface')}.")
    if overloaded := _overloaded_interfaces(security):
        sentences.append(f"Overloaded interfaces: {', '.join(overloaded)}.")
    return sentences


def _overloaded_interfaces(security: Mapping[str, Any]) -> list[str]:
    names = (
        limit["interface"]
        for limit in security["limits"]
        if limit.get("interface") and limit["flow_mw"] > limit["limit_mw"] + OVERLOADED_MW
    )
    return list(dict.fromkeys(names))


def binding_limits_table(summary: Mapping[str, Any]) -> Table | None:
    """A row for each limit that ever binds, or None if there is none or the dispatch is plain."""
    security = security_of(summary)
    if security is None or not security["limits"]:
        return None
    limits = security["limits"]
    names = name_limits(limits)
    figures = {
        "flow\nMW": [limit["flow_mw"] for limit in limits],
        "limit\nMW": [limit["limit_mw"] for limit in limits],
        "shadow price\n$/MWh": [limit["shadow_price"] for limit in limits],
    }
    if summary["scenarios"]["ok"] > 1:
        figures["binds\nin"] = [percent(limit["binding"]) for limit in limits]
    return Table.from_columns(names | figures, text_columns=len(names))


def print_dispatch_limits(summary: Mapping[str, Any], most_rows: int = MOST_ROWS) -> None:
    """Print the `binding_limits_table`, if there is one."""
    table = binding_limits_table(summary)
    if table is None:
        return
    title = LIMITS_TITLE
    if summary["scenarios"]["ok"] > 1:
        title += ": mean prices, and mean flows where they bind"
    print_table(title, table.first(most_rows))


def insecure_dispatch_notices(run: Run) -> list[str]:
    """A notice if the study's auction has contingencies and its dispatch has none."""
    study = run.get("study", {})
    in_auction = study.get("auction", {}).get("contingencies", "none")
    in_dispatch = study.get("dispatch", {}).get("contingencies", "none")
    if in_auction in ("none", []) or in_dispatch not in ("none", []):
        return []
    return [INSECURE_DISPATCH]
