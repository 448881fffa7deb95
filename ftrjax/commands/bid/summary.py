"""The printed summary of `bid`, and the sentences and tables that its report shares."""

from typing import Any

import pandas as pd

from ftrjax.io.names import counted, listing
from ftrjax.reporting.formats import dollars, number, percent, whole
from ftrjax.reporting.rankings import steps_of
from ftrjax.reporting.table import Table
from ftrjax.reporting.text import term
from ftrjax.reporting.text.status import status_sentences
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results

Summary = dict[str, Any]

MOST_RIGHTS = 20
MOST_PATHS = 4
DISCLAIMER = "This is a model's advice, and is only as good as what it assumes."

_WHY_NO_BIDS = {
    "no_room": (
        "It may hold none of these rights, since none of their paths hedges it. To let it, list a"
        " path from its units or to its loads, or give it a `max_mw`."
    ),
    "no_risk": (
        "No right's payout varies, so there is nothing to hedge. Give more varied scenarios, or a"
        " dispatch with contingencies."
    ),
    "no_gain": "At the likely prices, no right is worth what it would cost.",
}


def print_summary(results: Results) -> None:
    summary = results.run["summary"]
    if summary["status"] != "ok":
        say(f"{results.run['name']}: no bids were found for {summary['player']}.")
        say(" ".join(failure_sentences(results)))
        return
    for paragraph in advice_paragraphs(results):
        say(f"{paragraph}\n")
    say(DISCLAIMER)
    if len(results.rights):
        print_table("The curves, in $/MWh", curves_table(results).first(MOST_RIGHTS))
    if len(results.bids):
        title = f"With other risk tolerances, in {unit_name(summary)}"
        print_table(title, frontier_table(results))
    say("\nWhat was assumed")
    for paragraph in assumption_paragraphs(results):
        say(f"- {paragraph}", indent=2)


def failure_sentences(results: Results) -> list[str]:
    summary = results.run["summary"]
    if summary["status"] == "no_scenario":
        return status_sentences(results.run)
    if summary["price_outcomes"]["source"] == "rivals":
        return [
            "The auction with its rivals could not be solved. Try a larger `model_risk`, fewer"
            " paths, or --auction-prices."
        ]
    return ["The solver did not converge. Try a larger `model_risk`, or fewer paths."]


def unit_name(summary: Summary) -> str:
    return "dollars for the term" if "term" in summary else "$/h"


def _hours(summary: Summary) -> float:
    return summary["term"]["hours"] if "term" in summary else 1.0


def amount(summary: Summary, value: float | None) -> str:
    return dollars(value) if "term" in summary else f"{number(value)} $/h"


def holder_figure(results: Results, name: str) -> float:
    """A column of `holders`, in dollars where there is a term."""
    column = f"{name}_usd" if "term" in results.run["summary"] else name
    return float(results.holders[column].iloc[0])


def advice_paragraphs(results: Results) -> list[str]:
    """What to bid and what it is likely to win and cost, and then what that does for the player."""
    summary = results.run["summary"]
    period = f" for {summary['term']['period']}" if "term" in summary else ""
    if "no_bids" in summary:
        why = _WHY_NO_BIDS[summary["no_bids"]]
        return [f"{summary['player']} has nothing to gain, and should not bid{period}. {why}"]
    actions = " and ".join(_actions(results.bids))
    opening = [f"{summary['player']} should {actions}{period}.", *_cost_sentences(results)]
    return [" ".join(opening), " ".join(_result_sentences(results))]


def _actions(bids: pd.DataFrame) -> list[str]:
    actions = []
    for side, verb in (("buy", "bid for"), ("sell", "offer to sell")):
        own = bids[bids.side == side]
        if len(own):
            rights = len(own.filter(["source", "sink", "type", "class"]).drop_duplicates())
            paths = listing(dict.fromkeys(own.source + " to " + own.sink), MOST_PATHS)
            actions.append(f"{verb} {counted(rights, 'right')} ({paths})")
    return actions


def _cost_sentences(results: Results) -> list[str]:
    summary = results.run["summary"]
    traded = f"win {summary['bought_mw']:,.1f} MW"
    if summary["sold_mw"] >= 0.05:
        traded += f" and sell {summary['sold_mw']:,.1f} MW"
    cost = holder_figure(results, "cost")
    paying = "cost" if cost >= 0 else "bring in"
    payout = amount(summary, holder_figure(results, "payout"))
    sentences = [
        f"In an average hour it is likely to {traded}. That would {paying}"
        f" {amount(summary, abs(cost))}, and pay about {payout}."
    ]
    most = f"At most the bids could cost {amount(summary, summary['greatest_cost'])}"
    if summary["budget"] is None:
        return [*sentences, f"{most}."]
    used = percent(round(summary["greatest_cost"] / summary["budget"], 2))
    sentences.append(f"{most}, which is {used} of the budget.")
    if summary["budget_value"] < 5e-4:
        return [*sentences, "One more dollar of budget would be worth nothing."]
    return [*sentences, f"One more dollar of budget would be worth ${summary['budget_value']:.3f}."]


def _result_sentences(results: Results) -> list[str]:
    summary = results.run["summary"]
    own = results.frontier[results.frontier.is_own].iloc[0]
    before = summary["unhedged"]
    bad = f"a bad {term.name_of_period(summary)}, the worst 1 in 20"
    return [
        f"Without these bids, its result from congestion is {amount(summary, before['mean'])} on"
        f" average, and {amount(summary, before['cvar'])} in {bad}.",
        f"With them it is {amount(summary, own.hedged_mean)} on average, and"
        f" {amount(summary, own.hedged_cvar)} in a bad one.",
        f"Its standard deviation goes from {amount(summary, before['std'])} to"
        f" {amount(summary, own.hedged_std)}.",
    ]


def assumption_paragraphs(results: Results) -> list[str]:
    summary = results.run["summary"]
    paragraphs = [
        term.term_sentences(summary) or ["There is no term, so the risk is that of one hour."],
        _gap_sentences(results),
        [*term.asset_sentences(summary, [summary["player"]]), *term.holdings_sentences(summary)],
        _candidate_sentences(results),
        _tolerance_sentences(summary),
        _price_sentences(summary),
        _bound_sentences(summary),
    ]
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def _gap_sentences(results: Results) -> list[str]:
    summary = results.run["summary"]
    if "scenarios" in summary:
        return status_sentences(results.run)
    return [*term.missing_price_sentences(summary["missing"]), *term.outcomes_left_out(summary)]


def _candidate_sentences(results: Results) -> list[str]:
    paths = set(results.rights.path)
    reasons = results.run["summary"]["candidates"]
    picked = [f"{path}, since {why}" for path, why in reasons.items() if path in paths]
    return [f"No paths were listed, so these were picked: {'; '.join(picked)}."] if picked else []


def _tolerance_sentences(summary: Summary) -> list[str]:
    text = f"Its risk tolerance is {amount(summary, _hours(summary) * summary['risk_tolerance'])}"
    if summary["has_default_tolerance"]:
        key = "risk_tolerance_usd" if "term" in summary else "risk_tolerance"
        of_what = "the congestion rent" if "scenarios" in summary else "its own charge"
        text += f". That is only a default, the standard deviation of {of_what}: set `{key}`"
    return [
        f"{text}.",
        f"Each payout has a further error of {number(summary['model_risk'])} $/MWh.",
    ]


def _price_sentences(summary: Summary) -> list[str]:
    outcomes = summary["price_outcomes"]
    if summary.get("no_bids") in ("no_room", "no_risk"):
        return []
    if outcomes["source"] == "rivals":
        return _rivals_sentences(summary)
    if outcomes["source"] == "payoffs":
        return [
            "Nothing is known of the auction. So its possible prices are taken as what each right"
            " paid in the outcomes, moved halfway to its mean, and the bids move none of them."
            " That counts every low price as a bargain, and so flatters the mean result. Past"
            " auctions are a better guide: give them with --auction-prices."
        ]
    sentences = [
        f"The possible prices are those of {counted(outcomes['count'], 'past auction')}, and the"
        " bids move none of them."
    ]
    if outcomes["lacks_classes"]:
        sentences.append("They name no classes, so each price stands for every class.")
    if outcomes["filled"]:
        gaps = counted(outcomes["filled"], "missing price")
        sentences.append(f"For {gaps}, that right's prices in other auctions stand in.")
    if outcomes["lacking"]:
        sentences.append(f"No bid, for want of any price: {listing(outcomes['lacking'], 6)}.")
    return sentences


def _rivals_sentences(summary: Summary) -> list[str]:
    outcomes = summary["price_outcomes"]
    sample = "a fresh sample of " if outcomes["is_sampled"] else ""
    rivals = counted(outcomes["rivals"], "rival")
    sentences = [
        f"The possible prices come from clearing the bids against {rivals} and the traders, in"
        f" {sample}{counted(outcomes['count'], 'profile')} of their risk tolerances. The rivals bid"
        " the MW of an equilibrium."
    ]
    if spread := outcomes["tolerance_spread"]:
        sentences.append(
            "The study gives them no range of tolerances, so each has a `tolerance_spread` of"
            f" {spread:g}: its tolerance, or {spread:g} times more or less."
        )
    if not outcomes["certified"]:
        sentences.append("That equilibrium is not certified: some player might gain by other MW.")
    return sentences


def _bound_sentences(summary: Summary) -> list[str]:
    if "no_bids" in summary:
        return []
    text = f"Counting its risk, the bids are worth {amount(summary, summary['utility'])} to it."
    sentences = [text]
    if summary["share_of_bound"] is not None:
        sentences.append(
            f"That is {summary['share_of_bound']:.0%} of a bound that even a bidder who saw the"
            " prices first could not pass."
        )
    fixed = summary["price_outcomes"].get("fixed_mw_utility")
    if fixed is not None:
        worth = amount(summary, _hours(summary) * fixed)
        within = "" if summary["budget"] is None else ", cut to the budget,"
        sentences.append(f"The equilibrium's fixed MW{within} would be worth {worth}.")
    return sentences


def curves_table(results: Results) -> Table:
    """Each right with the ends of its curve, those that are likely to be traded most first."""
    rights = results.rights.sort_values(
        "expected_award_mw", key=abs, ascending=False, kind="stable"
    )
    rows = []
    for right in rights.to_dict("records"):
        steps = steps_of(results.bids, right)
        bids = steps[steps.side == "buy"]
        offers = steps[steps.side == "sell"]
        row = {
            "path": right["path"],
            "type": right["type"],
            "class": right["class"],
            "likely\npayout": right["expected_payout"],
            "likely\nprice": right["expected_price"],
            "likely\nMW": f"{right['expected_award_mw']:z,.1f}",
            "top\nbid": bids.bid.max(),
            "MW\nbid": f"{bids.mw.sum():,.1f}",
        }
        if (results.bids.side == "sell").any():
            row |= {"lowest\noffer": offers.bid.min(), "MW\noffered": f"{offers.mw.sum():,.1f}"}
        rows.append(row)
    return Table.from_records(rows, text_columns=3)


def frontier_table(results: Results) -> Table:
    frontier = results.frontier
    has_term = "risk_tolerance_usd" in frontier
    shown = whole if has_term else number
    tolerances = frontier.risk_tolerance_usd if has_term else frontier.risk_tolerance
    names = [
        f"{shown(tolerance)}{' (its own)' if is_own else ''}"
        for tolerance, is_own in zip(tolerances, frontier.is_own, strict=True)
    ]
    figures = {
        "likely\ncost": frontier.expected_cost,
        "mean\nresult": frontier.hedged_mean,
        "its\nstd": frontier.hedged_std,
        "CVaR\nworst 5%": frontier.hedged_cvar,
    }
    columns = {heading: [shown(value) for value in values] for heading, values in figures.items()}
    return Table.from_columns({"tolerance": names} | columns)
