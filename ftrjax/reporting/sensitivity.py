"""The printed summaries of `sensitivity` and `calibrate`."""

from ftrjax.io.results import Results
from ftrjax.reporting.terminal import counted, percent, print_table, say

ROWS = 15
UNITS = {"price": ("path", "$/MWh"), "profit": ("player", "$/h")}


def print_sensitivity(results: Results) -> None:
    run, summary, ranking = results.run, results.run["summary"], results.ranking
    status = summary["status"]
    say(
        f"{run['name']}, method {run['method']}: {counted(summary['count'], 'scenario')}. "
        f"Left out: {status['infeasible']:,} infeasible, {status['not_converged']:,} not converged."
    )
    for state, used, unchecked in zip(
        summary["states"], summary["used"], summary["unchecked"], strict=True
    ):
        doubt = f" ({unchecked:,} of them not checked)" if unchecked else ""
        say(
            f"  {state}: {used:,} in the means{doubt}, {status['ok'] - used:,} uncertified left out"
        )
    if not summary["any_bids"]:
        say("\nNobody bids, so nothing moves. `ftrjax solve` says why, and what to try.")
        return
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


def print_calibration(results: Results) -> None:
    summary = results.run["summary"]
    say(
        f"{results.run['name']}: fitted to {counted(summary['used'], 'price')}, best of "
        f"{counted(summary['starts'], 'start')}. {summary['left_out']:,} left out, from scenarios "
        "that failed or were uncertified."
    )
    cells = [
        (
            row.parameter,
            f"{row.estimate:.5g}" if row.identified else "not identified",
            f"{row.standard_error:.2g}" if row.identified else "-",
            f"{row.lower:.4g} to {row.upper:.4g}",
            "at a bound" if row.identified and row.estimate in (row.lower, row.upper) else "",
        )
        for row in results.fit.itertuples()
    ]
    print_table("", ["parameter", "estimate", "standard error", "bounds", ""], cells)
    if summary["used"]:
        say(
            f"\nPrice error: root mean square {summary['rms_error']:.3g} $/MWh, median "
            f"{summary['median_error']:.3g}. With the study's own values it was "
            f"{summary['rms_error_before']:.3g} root mean square."
        )
    if not results.fit.identified.all():
        say(
            "Not identified: other values fit these prices as well. A player's risk aversion shows "
            "only where its value sets an obligation's price."
        )
