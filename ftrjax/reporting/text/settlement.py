"""The printed summary of `settle`."""

import math
from typing import Any

import pandas as pd

from ftrjax.io.names import counted
from ftrjax.reporting.text.status import bias_warning, overload_summary
from ftrjax.reporting.text.terminal import number, print_table, say
from ftrjax.results.results import Results

MOST_ROWS = 20


def print_settlement(results: Results) -> None:
    summary, holders = results.run["summary"], results.holders
    counts = summary["scenarios"]
    say(
        f"{results.run['name']}: {counted(summary['rights'], 'right')} of "
        f"{counted(len(holders), 'holder')}, settled over {counted(counts['ok'], 'scenario')}."
    )
    if summary["hours"]:
        say(f"Every scenario is taken as an hour of: {summary['hours']}.")
    for status, words in (("infeasible", "infeasible"), ("not_converged", "not converged")):
        if counts[status]:
            say(f"Left out: {counted(counts[status], 'scenario')} {words}.")
    if first := summary["first_infeasible"]:
        say(f"Scenario {first['scenario']}: {first['explanation']}")
    for line in bias_warning(summary.get("causes", {}), counts["count"]) + overload_summary(
        summary
    ):
        say(line)
    if counts["ok"]:
        _print_holders(holders, many=counts["count"] > 1)
        _print_operator(summary["operator"])


def _print_holders(holders: pd.DataFrame, many: bool) -> None:
    columns = ["cost", "payout", "profit", "profit_p5", "profit_p50", "profit_p95", "profit_cvar"]
    rows = [
        [row.bidder, *(getattr(row, name) for name in columns), _removed(row.variance_removed)]
        for row in holders.itertuples()
    ]
    header = ["holder", "price\npaid", "mean\npayout", "mean\nprofit", "profit\n5%", "\nmedian"]
    header += ["\n95%", "CVaR\nworst 5%", "variance\nremoved"]
    print_table("Holders, in $/h", header, rows, limit=MOST_ROWS)
    if not many:
        say("One scenario shows no risk. Add --scenarios N, or --loads FILE.")
    else:
        say(
            "Variance is that of the congestion charges: on the generators of a holder who is a "
            "player in the study, and else on deliveries that match the holder's rights."
        )


def _print_operator(operator: dict[str, Any]) -> None:
    say(
        f"\nThe operator collects {number(operator['congestion_rent'])} $/h of congestion rent on "
        f"average, and pays out {number(operator['payout'])} $/h."
    )
    if short := operator["shortfalls"]:
        say(
            f"The rent falls short in {counted(short, 'scenario')}, by up to "
            f"{number(-operator['least_surplus'])} $/h."
        )
    else:
        say("The rent covers the payouts in every scenario.")


def _removed(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.1%}"
