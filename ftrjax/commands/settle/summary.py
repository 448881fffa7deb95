"""The printed summary of `settle`: what the holders earn, and whether the rent covers it."""

import math
from typing import Any

import pandas as pd

from ftrjax.io.names import counted
from ftrjax.reporting.formats import MISSING, number
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.security import security_sentences
from ftrjax.reporting.text.status import bias_sentences, overload_sentences
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results

MOST_HOLDERS = 20


def print_summary(results: Results) -> None:
    summary = results.run["summary"]
    counts = summary["scenarios"]
    rights = counted(summary["rights"], "right")
    holders = counted(len(results.holders), "holder")
    scenarios = counted(counts["ok"], "scenario")
    say(f"{results.run['name']}: {rights} of {holders}, settled over {scenarios}.")
    if summary["hours"]:
        say(f"Every scenario is taken as an hour of: {summary['hours']}.")
    _print_left_out(summary)
    if counts["ok"]:
        _print_holders(results.holders, counts["count"])
        _print_operator(summary["operator"])


def _print_left_out(summary: dict[str, Any]) -> None:
    counts = summary["scenarios"]
    if counts["infeasible"]:
        say(f"Left out: {counted(counts['infeasible'], 'scenario')} infeasible.")
    if counts["not_converged"]:
        say(f"Left out: {counted(counts['not_converged'], 'scenario')} not converged.")
    first = summary["first_infeasible"]
    if first:
        say(f"Scenario {first['scenario']}: {first['explanation']}")
    for sentence in bias_sentences(summary.get("causes", {}), counts["count"]):
        say(sentence)
    for sentence in security_sentences(summary) + overload_sentences(summary):
        say(sentence)


def _print_holders(holders: pd.DataFrame, scenario_count: int) -> None:
    columns = {
        "holder": holders.bidder,
        "price\npaid": holders.cost,
        "mean\npayout": holders.payout,
        "mean\nprofit": holders.profit,
        "profit\n5%": holders.profit_p5,
        "\nmedian": holders.profit_p50,
        "\n95%": holders.profit_p95,
        "CVaR\nworst 5%": holders.profit_cvar,
        "variance\nremoved": [_share_removed(share) for share in holders.variance_removed],
    }
    print_table("Holders, in $/h", Table.from_columns(columns).first(MOST_HOLDERS))
    if scenario_count > 1:
        say(
            "Variance is that of the congestion charges: on the generators and loads of a holder "
            "who is a player in the study, and else on deliveries that match the holder's rights."
        )
    else:
        say("One scenario shows no risk. Add --scenarios N, or --loads FILE.")


def _share_removed(share: float) -> str:
    return MISSING if math.isnan(share) else f"{share:.1%}"


def _print_operator(operator: dict[str, Any]) -> None:
    say(
        f"\nThe operator collects {number(operator['congestion_rent'])} $/h of congestion rent on "
        f"average, and pays out {number(operator['payout'])} $/h."
    )
    if operator["shortfalls"]:
        scenarios = counted(operator["shortfalls"], "scenario")
        largest_shortfall = number(-operator["least_surplus"])
        say(f"The rent falls short in {scenarios}, by up to {largest_shortfall} $/h.")
    else:
        say("The rent covers the payouts in every scenario.")
