"""The printed summary of `sensitivity`."""

from typing import Any

import pandas as pd

from ftrjax.io.names import counted, listing
from ftrjax.io.run_record import Run
from ftrjax.reporting.text.status import bias_warning, outcomes
from ftrjax.reporting.text.terminal import number, print_table, say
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
        _print_jumps(summary["jumps"])


def _print_counts(run: Run) -> None:
    summary, status = run["summary"], run["summary"]["status"]
    scenarios = counted(summary["count"], "scenario")
    say(f"{run['name']}, method {run['method']}\n{scenarios}: {outcomes(status)}.")
    for line in bias_warning(summary.get("causes", {}), summary["count"]):
        say(line)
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
        moves = rows[["total_derivative", "derivative", "step_change"]].abs().max(axis=1) > 1e-9
        rows = rows[moves | (rows.mean_shape == "jump")]
        if rows.empty:
            say(f"\nNo {quantity} moves with these parameters.")
            continue
        # One parameter's many rows would crowd out the others.
        each = max(2, ROWS // rows.parameter.nunique())
        rows = rows.groupby("parameter", observed=True).head(each)
        header = ["parameter", subject, "state", "total\nderivative", "standard\nerror"]
        header += ["without\njumps", "step", "change\nover step"]
        cells = [
            (
                *(row.parameter, row.subject, row.state),
                _total(row),
                *(row.total_standard_error, row.derivative, f"{row.step:.3g}", row.step_change),
            )
            for row in rows.itertuples()
        ]
        title = f"What moves each {subject}'s {quantity} most ({unit})"
        print_table(title, header, cells[:ROWS], text_columns=3)
    say(
        "\nThe total derivative is the slope of the mean, with the scenarios that jump. It takes "
        "thousands of scenarios to measure. Where it does not foretell the change over the step, "
        "the mean bends within that step."
    )
    if kinks := ranking.parameter[ranking.mean_shape == "kink"].unique().tolist():
        say(
            f"\nKink: the slopes up and down differ at this {listing(kinks)}, and the total "
            "derivative is their mean. The change over the step shows one side."
        )


def _print_jumps(jumps: list[dict[str, str]]) -> None:
    if jumps:
        parameters, quantities = (
            dict.fromkeys(x[k] for x in jumps) for k in ("parameter", "quantity")
        )
        say(
            f"\nNo slope: some means of {listing(quantities)} jump at this {listing(parameters)}, "
            "as awards do at equal risk aversions. Their total derivatives are left blank, so read "
            "the change over the step."
        )


def _total(row: Any) -> str:
    if row.mean_shape == "jump":
        return "mean jumps"
    return ("kink " if row.mean_shape == "kink" else "") + number(row.total_derivative)
