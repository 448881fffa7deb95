"""The printed summary of `sensitivity`."""

import pandas as pd

from ftrjax.io.names import counted
from ftrjax.io.run_record import Run
from ftrjax.reporting.text.status import outcomes
from ftrjax.reporting.text.terminal import percent, print_table, say
from ftrjax.results.results import Results

ROWS = 15
UNITS = {"price": ("path", "$/MWh"), "profit": ("player", "$/h")}


def print_sensitivity(results: Results) -> None:
    summary = results.run["summary"]
    _print_counts(results.run)
    if not summary["status"]["ok"]:
        say("\nNo scenario was solved. `ftrjax dispatch` says why, and what to try.")
    elif not summary["any_bids"]:
        say("\nNobody bids, so nothing moves. `ftrjax solve` says why, and what to try.")
    else:
        _print_ranking(results.ranking)


def _print_counts(run: Run) -> None:
    summary, status = run["summary"], run["summary"]["status"]
    scenarios = counted(summary["count"], "scenario")
    say(f"{run['name']}, method {run['method']}\n{scenarios}: {outcomes(status)}.")
    for state, used, unchecked in zip(
        summary["states"], summary["used"], summary["unchecked"], strict=True
    ):
        doubt = f" ({unchecked:,} of them not checked)" if unchecked else ""
        lost = f", {status['ok'] - used:,} uncertified left out" if used < status["ok"] else ""
        if doubt or lost:
            say(f"  {state}: {used:,} in the means{doubt}{lost}")


def _print_ranking(ranking: pd.DataFrame) -> None:
    for quantity, (subject, unit) in UNITS.items():
        rows = ranking[ranking.quantity == quantity]
        rows = rows[(rows.derivative.abs() > 1e-9) | (rows.step_change.abs() > 1e-9)]
        if rows.empty:
            say(f"\nNo {quantity} moves with these parameters.")
            continue
        # One parameter's many rows would crowd out the others.
        each = max(2, ROWS // rows.parameter.nunique())
        rows = rows.groupby("parameter", observed=True).head(each)
        header = ["parameter", subject, "state", "mean\nderivative", "standard\nerror", "step"]
        header += ["derivative\nx step", "change\nover step", "jumped"]
        cells = [
            (
                *(row.parameter, row.subject, row.state, row.derivative, row.standard_error),
                *(f"{row.step:.3g}", row.derivative * row.step, row.step_change),
                percent(row.jumped),
            )
            for row in rows.itertuples()
        ]
        title = f"What moves each {subject}'s {quantity} most ({unit})"
        print_table(title, header, cells[:ROWS], text_columns=3)
    say(
        "\nA derivative holds inside one smooth piece. `jumped` is the share of scenarios that the "
        "step takes to another. Where the two changes differ, trust the change over the step."
    )
