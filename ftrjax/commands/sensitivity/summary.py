"""The printed summary of `sensitivity`: the parameters that move prices and profits most."""

from typing import Any

import pandas as pd

from ftrjax.io.names import counted, listing
from ftrjax.io.run_record import Run
from ftrjax.reporting.formats import ROUND_OFF, number
from ftrjax.reporting.slopes import surest_first
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.status import bias_sentences, describe_counts
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results

MOST_ROWS = 15
LEAST_ROWS_OF_A_PARAMETER = 2


def print_summary(results: Results) -> None:
    summary = results.run["summary"]
    _print_counts(results.run)
    if not summary["status"]["ok"]:
        say("\nNo scenario was solved. `ftrjax dispatch` says why, and what to try.")
        return
    if not summary["any_bids"]:
        say("\nNobody bids, so nothing moves. `ftrjax solve` says why, and what to try.")
        return
    ranking = surest_first(results.ranking)  # Stored results may lack its marks and its order.
    _print_ranking(ranking, quantity="price", subject="path", unit="$/MWh")
    _print_ranking(ranking, quantity="profit", subject="player", unit="$/h")
    say(
        "\nThe total derivative is the slope of the mean, with the scenarios that jump. It takes "
        "thousands of scenarios to measure. Where it does not foretell the change over the step, "
        "the mean bends within that step."
    )
    _print_noise(ranking)
    _print_kinks(ranking)
    _print_jumps(summary["jumps"])


def _print_counts(run: Run) -> None:
    summary = run["summary"]
    say(f"{run['name']}, method {run['method']}")
    say(f"{counted(summary['count'], 'scenario')}: {describe_counts(summary['status'])}.")
    for sentence in bias_sentences(summary.get("causes", {}), summary["count"]):
        say(sentence)

    by_state = zip(summary["states"], summary["used"], summary["unchecked"], strict=True)
    for state, used, unchecked in by_state:
        uncertified = summary["status"]["ok"] - used
        remarks = ""
        if unchecked:
            remarks += f" ({unchecked:,} of them not checked)"
        if uncertified:
            remarks += f", {uncertified:,} uncertified left out"
        if remarks:
            say(f"  {state}: {used:,} in the means{remarks}")


def _print_ranking(ranking: pd.DataFrame, *, quantity: str, subject: str, unit: str) -> None:
    """Print the largest effects on one quantity. `subject` is what has it: a path or a player."""
    effects = _moving(ranking[ranking.quantity == quantity])
    if effects.empty:
        say(f"\nNo {quantity} moves with these parameters.")
        return

    # One parameter's many rows would crowd out the others.
    rows_each = max(LEAST_ROWS_OF_A_PARAMETER, MOST_ROWS // effects.parameter.nunique())
    shown = effects.groupby("parameter", observed=True).head(rows_each).head(MOST_ROWS)
    columns = {
        "parameter": shown.parameter,
        subject: shown.subject,
        "state": shown.state,
        "total\nderivative": [_total_derivative(effect) for effect in shown.itertuples()],
        "standard\nerror": shown.total_standard_error,
        "without\njumps": shown.derivative,
        "step": [f"{step:.3g}" for step in shown.step],
        "change\nover step": shown.step_change,
    }
    title = f"What moves each {subject}'s {quantity} most ({unit})"
    print_table(title, Table.from_columns(columns, text_columns=3))


def _moving(effects: pd.DataFrame) -> pd.DataFrame:
    """The rows in which any measure shows a change."""
    size = effects[["total_derivative", "derivative", "step_change"]].abs().max(axis=1)
    return effects[(size > ROUND_OFF) | (effects.mean_shape == "jump")]


def _total_derivative(effect: Any) -> str:
    if effect.mean_shape == "jump":
        return "mean jumps"
    marks = {"kink": effect.mean_shape == "kink", "noise": effect.within_noise}
    return " ".join([*filter(marks.get, marks), number(effect.total_derivative)])


def _print_noise(ranking: pd.DataFrame) -> None:
    say("\nRows rank by the slope's size less two standard errors, times the step.")
    if noisy := int(_moving(ranking).within_noise.sum()):
        say(
            f"Noise: 0 lies within two standard errors of {counted(noisy, 'slope')}, so even the "
            "sign is not known. Those rank last. More scenarios would tell."
        )


def _print_kinks(ranking: pd.DataFrame) -> None:
    parameters = ranking.parameter[ranking.mean_shape == "kink"].unique()
    if len(parameters):
        say(
            f"\nKink: the slopes up and down differ at this {listing(parameters)}, and the total "
            "derivative is their mean. The change over the step shows one side."
        )


def _print_jumps(jumps: list[dict[str, str]]) -> None:
    if not jumps:
        return
    # The keys of a dictionary drop repeats and, unlike a set, keep their order.
    parameters = dict.fromkeys(jump["parameter"] for jump in jumps)
    quantities = dict.fromkeys(jump["quantity"] for jump in jumps)
    say(
        f"\nNo slope: some means of {listing(quantities)} jump at this {listing(parameters)}, "
        "as awards do at equal risk aversions. Their total derivatives are left blank, so read "
        "the change over the step."
    )
