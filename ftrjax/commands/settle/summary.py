"""The printed summary of `settle`, and the sentences and tables that its report shares."""

from typing import Any

import pandas as pd

from ftrjax.io.names import counted, listing
from ftrjax.reporting.formats import dollars, number, percent, whole
from ftrjax.reporting.table import Table
from ftrjax.reporting.text import term
from ftrjax.reporting.text.security import security_sentences
from ftrjax.reporting.text.status import bias_sentences, overload_sentences
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.holders import LEAST_MW
from ftrjax.results.results import Results

Summary = dict[str, Any]

MOST_HOLDERS = 20
MOST_RIGHTS = 12
MOST_LINES = 8


def print_summary(results: Results) -> None:
    summary = results.run["summary"]
    rights = counted(summary["rights"], "right")
    holders = counted(len(results.holders), "holder")
    if "scenarios" in summary:
        basis = f"settled over {counted(summary['scenarios']['ok'], 'scenario')}"
    else:
        basis = (
            f"valued on the {summary['spread']} in {counted(summary['history']['hours'], 'hour')}"
        )
    say(f"{results.run['name']}: {rights} of {holders}, {basis}.")
    for paragraph in filter(None, (hours_sentences(summary), gap_sentences(summary))):
        say(" ".join(paragraph))
    if not has_figures(summary):
        return
    if "term" in summary:
        say(f"\n{conclusion(results)}")
        _print_term(results)
    else:
        _print_holders(results)
    if "operator" in summary:
        say(f"\n{' '.join(adequacy_sentences(summary))}")
    if "shortfalls" in results and summary["operator"]["shortfalls"]:
        print_table("Shortfalls, by the line that was out", lines_table(results).first(MOST_LINES))


def has_figures(summary: Summary) -> bool:
    return "scenarios" not in summary or summary["scenarios"]["ok"] > 0


def conclusion(results: Results) -> str:
    """What all the rights cost, what they are likely to pay, and how bad a bad term is."""
    summary = results.run["summary"]
    if not has_figures(summary):
        return "No scenario was solved, so the rights have no value to show."
    if results.holders.payout.isna().all():
        return "No right has enough prices to be valued."
    has_term = "term" in summary
    figures = summary.get("portfolio") or _portfolio_of(results.holders)

    def amount(value: float) -> str:
        return dollars(value) if has_term else f"{number(value)} $/h"

    cost = figures["cost"]
    whose = "The rights" if len(results.holders) == 1 else "All the holders' rights"
    if cost is None:
        opening = f"{whose}, whose cost is not known,"
    else:
        opening = f"{whose} {'cost' if cost >= 0 else 'bring in'} {amount(abs(cost))} and"
    period = _during(summary["term"]["period"]) if has_term else ""
    text = f"{opening} are likely to pay {amount(figures['payout'])}{period}"
    tail = figures["payout_cvar"]
    if tail is None or summary.get("scenarios", {}).get("ok") == 1:
        return f"{text}."
    text += f"; in a bad {term.name_of_period(summary)}, the worst 1 in 20, they pay {amount(tail)}"
    if cost is None:
        return f"{text}."
    return f"{text}, a {'loss' if tail < cost else 'profit'} of {amount(abs(tail - cost))}."


def _during(period: str) -> str:
    return f" from {period}" if " to " in period else f" in {period}"


def _portfolio_of(holders: pd.DataFrame) -> Summary:
    """For stored results whose record has no such figures. Holders' bad hours do not add up."""
    cost = holders.cost.sum(skipna=False)
    is_known = not pd.isna(cost)
    has_tail = is_known and len(holders) == 1
    return {
        "cost": cost if is_known else None,
        "payout": holders.payout.sum(),
        "payout_cvar": cost + holders.profit_cvar.sum() if has_tail else None,
    }


def hours_sentences(summary: Summary) -> list[str]:
    """Which hours the rights were paid in."""
    if "term" in summary:
        return term.term_sentences(summary) if has_figures(summary) else []
    if summary.get("follows_calendar"):
        return ["Each right is paid in the scenarios of its own hours, by their dates."]
    if summary.get("hours"):
        return [f"Every scenario is taken as an hour of: {summary['hours']}."]
    return []


def gap_sentences(summary: Summary) -> list[str]:
    """What was left out, for want of a solved scenario or of a price."""
    if "scenarios" in summary:
        sentences = _unsolved_sentences(summary)
    else:
        sentences = term.missing_price_sentences(summary["missing"])
    return [*sentences, *_outcome_gap_sentences(summary)] if "history" in summary else sentences


def _outcome_gap_sentences(summary: Summary) -> list[str]:
    """The rights and the charges that lack a figure in some outcomes, or in all."""
    sentences = []
    if summary["unvalued_rights"]:
        sentences.append(
            f"Left out of the holders' totals, cost and all: "
            f"{counted(summary['unvalued_rights'], 'right')} with too few prices."
        )
    if summary.get("unvalued_holdings"):
        held = counted(summary["unvalued_holdings"], "right")
        sentences.append(f"Not taken off the charges: {held} held before, with too few prices.")
    sentences += term.outcomes_left_out(summary)
    for player, count in summary.get("charge_outcomes", {}).items():
        if count:
            sentences.append(f"The hedge of {player} is judged on {count:,} outcomes alone.")
        else:
            sentences.append(
                f"The hedge of {player} has no figures, since every outcome lacks most hours of"
                " some class."
            )
    missing = summary.get("missing", {})
    if sentences and (missing.get("hours_by_point") or missing.get("charge_hours")):
        sentences.append("If only some days have these data, choose those with --history.")
    return sentences


def _unsolved_sentences(summary: Summary) -> list[str]:
    counts = summary["scenarios"]
    sentences = []
    if counts["infeasible"]:
        sentences.append(f"Left out: {counted(counts['infeasible'], 'scenario')} infeasible.")
    if counts["not_converged"]:
        sentences.append(f"Left out: {counted(counts['not_converged'], 'scenario')} not converged.")
    first = summary["first_infeasible"]
    if first:
        sentences.append(f"Scenario {first['scenario']}: {first['explanation']}")
    sentences += bias_sentences(summary.get("causes", {}), counts["count"])
    return [*sentences, *security_sentences(summary), *overload_sentences(summary)]


def _print_term(results: Results) -> None:
    summary = results.run["summary"]
    holders = results.holders
    print_table("Holders, in dollars for the term", term.profits_table(holders).first(MOST_HOLDERS))
    hedges = term.hedges_table(holders)
    if hedges.rows:
        title = "The term's result from congestion, in dollars, before and after the hedge"
        print_table(title, hedges.first(MOST_HOLDERS))
    _print_notes_on_charges(summary, holders)
    print_table("Rights, in $/MWh of their own hours", rights_table(results).first(MOST_RIGHTS))
    if "bootstrap" in summary:
        resamples = counted(summary["bootstrap"]["resamples"], "resample")
        say(f"Standard errors are from {resamples} of the history, by runs of days.")


def _print_holders(results: Results) -> None:
    summary = results.run["summary"]
    print_table("Holders, in $/h", hourly_table(results.holders).first(MOST_HOLDERS))
    if summary["scenarios"]["count"] > 1:
        _print_notes_on_charges(summary, results.holders)
    else:
        say("One scenario shows no risk. Add --scenarios N, or --loads FILE.")


def _print_notes_on_charges(summary: Summary, holders: pd.DataFrame) -> None:
    sentences = term.asset_sentences(summary, list(holders.bidder))
    if len(summary.get("players", ())) < len(holders):
        sentences.append(
            "A holder who is no player of the study has nothing known to hedge. To see a hedge,"
            " give a player of that name its `generators`, `loads` or `deliveries`."
        )
    say(" ".join([*sentences, *term.holdings_sentences(summary)]))


def hourly_table(holders: pd.DataFrame) -> Table:
    columns = {
        "holder": holders.bidder,
        "price\npaid": holders.cost,
        "mean\npayout": holders.payout,
        "mean\nprofit": holders.profit,
        "profit\n5%": holders.profit_p5,
        "\nmedian": holders.profit_p50,
        "\n95%": holders.profit_p95,
        "CVaR\nworst 5%": holders.profit_cvar,
        "variance\nremoved": [term.share_removed(share, 1) for share in holders.variance_removed],
    }
    return Table.from_columns(columns)


def rights_table(results: Results) -> Table:
    """The rights with any MW, by the size of their likely payout."""
    rights = results.rights[results.rights.mw >= LEAST_MW]
    rights = rights.sort_values("payout_usd", key=abs, ascending=False, kind="stable")
    columns = {
        "holder": rights.bidder,
        "source": rights.source,
        "sink": rights.sink,
        "type": rights.type,
        "MW": rights.mw.where(rights.side == "buy", -rights.mw),
        "hours": [whole(hours) for hours in rights.hours],
        "price": rights.get("price", [None] * len(rights)),
        "likely\npayout": rights.expected_payout,
        "5%": rights.payout_p5,
        "95%": rights.payout_p95,
    }
    return Table.from_columns(columns, text_columns=4)


def adequacy_sentences(summary: Summary) -> list[str]:
    """Whether the operator's rent covers the payouts, and if not, by how much and why."""
    operator = summary["operator"]
    text = (
        f"The operator collects {number(operator['congestion_rent'])} $/h of congestion rent on "
        f"average, and pays out {number(operator['payout'])} $/h"
    )
    ratio = operator.get("funding_ratio")
    sentences = [f"{text}." if ratio is None else f"{text}: a funding ratio of {number(ratio)}."]
    if not operator["shortfalls"]:
        sentences.append("The rent covers the payouts in every scenario.")
    else:
        scenarios = counted(operator["shortfalls"], "scenario")
        largest = number(-operator["least_surplus"])
        sentences.append(f"The rent falls short in {scenarios}, by up to {largest} $/h.")
        sentences += _shortfall_sentences(operator)
    islands = summary.get("islands")
    if islands:
        noun = "line" if len(islands["lines_out"]) == 1 else "lines"
        lines = f"{noun} {listing(islands['lines_out'])}"
        sentences.append(
            f"In {counted(islands['scenarios'], 'scenario')} a right's ends lie in different"
            f" islands, so it pays a spread that earns no rent. The first is"
            f" {islands['label'] or islands['first']}, with {lines} out."
        )
    return sentences


def _shortfall_sentences(operator: Summary) -> list[str]:
    if "total_shortfall" not in operator:
        return []
    text = f"At an hour each, the total shortfall is {dollars(operator['total_shortfall'])}"
    if (share_paid := operator["share_paid"]) is not None and share_paid >= 0:
        text += f", or {percent(1 - share_paid)} of the payouts"
    sentences = [f"{text}."]
    if operator["shortfalls_with_no_line_out"]:
        sentences.append(
            f"In {operator['shortfalls_with_no_line_out']:,} of those the grid is intact, so these"
            " rights ask more of it than it carries, unless others' counterflow is missing."
        )
    return sentences


def lines_table(results: Results) -> Table:
    """The lines under whose outage the rent falls short."""
    lines = results.shortfalls[results.shortfalls.shortfalls > 0]
    names = [
        "none" if pd.isna(row.line) else f"{row.line} (bus {row.from_bus} to {row.to_bus})"
        for row in lines.itertuples()
    ]
    columns = {
        "line out": names,
        "scenarios": lines.scenarios,
        "with a\nshortfall": lines.shortfalls,
        "with\nislands": lines.islanded,
        "shortfall\n$": [whole(amount) for amount in lines.shortfall],
        "funding\nratio": lines.funding_ratio,
    }
    return Table.from_columns(columns)
