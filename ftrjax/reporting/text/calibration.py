"""The printed summary of `calibrate`."""

from ftrjax.io.names import counted
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results


def print_calibration(results: Results) -> None:
    summary = results.run["summary"]
    say(
        f"{results.run['name']}: fitted to {counted(summary['used'], 'price')}, best of "
        f"{counted(summary['starts'], 'start')}."
    )
    if left_out := summary["left_out"]:
        say(f"Left out: {counted(left_out, 'price')} of scenarios that failed or were uncertified.")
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
    if len(loose := results.fit.parameter[~results.fit.identified]):
        say("Not identified: other values fit these prices as well.")
        if loose.str.startswith("risk_aversion").any():
            say("A player's risk aversion shows only where its value sets an obligation's price.")
