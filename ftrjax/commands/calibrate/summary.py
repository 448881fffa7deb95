"""The printed summary of `calibrate`: the estimates, and how well they fit the prices."""

from typing import Any

import pandas as pd

from ftrjax.commands.calibrate.tolerances import summary as of_tolerances
from ftrjax.io.names import counted
from ftrjax.reporting.formats import MISSING
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results


def print_summary(results: Results) -> None:
    summary = results.run["summary"]
    if summary.get("auction") == "forward":
        of_tolerances.print_summary(results)
        return
    prices = counted(summary["used"], "price")
    starts = counted(summary["starts"], "start")
    say(f"{results.run['name']}: fitted to {prices}, best of {starts}.")
    if summary["left_out"]:
        left_out = counted(summary["left_out"], "price")
        say(f"Left out: {left_out} of scenarios that failed or were uncertified.")

    rows = [_estimate_cells(parameter) for parameter in results.fit.itertuples()]
    print_table("", Table.from_records(rows))
    if summary["used"]:
        say(
            f"\nPrice error: root mean square {summary['rms_error']:.3g} $/MWh, median "
            f"{summary['median_error']:.3g}. With the study's own values it was "
            f"{summary['rms_error_before']:.3g} root mean square."
        )
    _print_unidentified(results.fit)


def _estimate_cells(fit: Any) -> dict[str, str]:
    """One row of the table `fit`, by heading."""
    is_at_bound = fit.identified and fit.estimate in (fit.lower, fit.upper)
    return {
        "parameter": fit.parameter,
        "estimate": f"{fit.estimate:.5g}" if fit.identified else "not identified",
        "standard error": f"{fit.standard_error:.2g}" if fit.identified else MISSING,
        "bounds": f"{fit.lower:.4g} to {fit.upper:.4g}",
        "": "at a bound" if is_at_bound else "",
    }


def _print_unidentified(fit: pd.DataFrame) -> None:
    unidentified = fit.parameter[~fit.identified]
    if unidentified.empty:
        return
    say("Not identified: other values fit these prices as well.")
    if unidentified.str.startswith("risk_aversion").any():
        say("A player's risk aversion shows only where its value sets an obligation's price.")
