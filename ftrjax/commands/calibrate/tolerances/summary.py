"""The printed summary of a fit of tolerances: the ranges, what they assume, and a study's lines."""

import math
from typing import Any

import pandas as pd

from ftrjax.io.names import counted, listing, printable
from ftrjax.io.run_record import Run
from ftrjax.reporting.formats import MISSING, number
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.status import status_sentences
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results

Summary = dict[str, Any]

MOST_PERIODS = 12
MOST_NAMES = 6
# A fit that leaves more than this share of the prices' squared premiums explains little.
POOR_FIT = 0.5


def print_summary(results: Results) -> None:
    run = results.run
    summary = run["summary"]
    auctions = results.fitted_prices.auction.nunique()
    say(
        f"{run['name']}: forward auction, method {run['method']}, fitted to"
        f" {counted(summary['used'], 'price')} of {counted(auctions, 'auction')}."
    )
    _print_scenarios(run)
    _print_left_out(summary)
    if any("term" in period for period in summary["periods"]):
        print_table("", _periods_table(summary["periods"]).first(MOST_PERIODS))

    rows = [_range_cells(row, summary["level"]) for row in results.fit.itertuples()]
    print_table("Risk tolerances ($/h)", Table.from_records(rows))
    for paragraph in (
        _range_sentences(results.fit, summary, auctions),
        *([_describe_tie(tie)] for tie in _one_for_each_pair(summary["ties"])),
        _error_sentences(summary),
        _assumptions(summary),
    ):
        if paragraph:
            say("\n" + " ".join(paragraph))
    _print_study_lines(results.fit, summary)


def _print_scenarios(run: Run) -> None:
    """Periods that have the same scenarios say the same of them, which is printed once."""
    by_period = (status_sentences(run | {"summary": each}) for each in run["summary"]["periods"])
    say("\n".join(dict.fromkeys(sentence for own in by_period for sentence in own)))


def _print_left_out(summary: Summary) -> None:
    if summary["left_out"]:
        say(
            f"Left out: {counted(summary['left_out'], 'price')} of rights that are not on sale, or"
            " that only repeat another's. List a path under `paths` to have it fitted."
        )
    if summary["unknown_points"]:
        say(f"The study does not know the points {listing(summary['unknown_points'], MOST_NAMES)}.")
    if riskless := sum(not period["has_risk"] for period in summary["periods"]):
        say(f"In {counted(riskless, 'period')} no right's payoff varies, so no price is fitted.")


def _periods_table(periods: list[Summary]) -> Table:
    records = [
        {
            "period": period["term"]["period"] if "term" in period else MISSING,
            "valued on": _describe_history(period.get("history")),
            "auctions": len(period["auctions"]),
            "prices": period["used"],
            "rights held": period["held"],
        }
        for period in periods
    ]
    return Table.from_records(records, text_columns=2)


def _describe_history(history: Summary | None) -> str:
    if history is None:
        return "the undated scenarios"
    if history["simulates_period"]:
        return "its own days"
    return f"{history['first_day']} to {history['last_day']}"


def _range_cells(row: Any, level: float) -> dict[str, str]:
    """One row of the table `fit`, by heading."""
    ranges = {
        "range": f"{number(row.lower)} to {number(row.upper)}",
        "lower bound": f"at least {number(row.lower)}",
        "upper bound": f"at most {number(row.upper)}",
        "nothing": "any",
    }
    return {
        "parameter": row.parameter,
        "estimate": number(row.estimate) if row.identified else "not identified",
        f"{level:.0%} range": ranges[row.evidence],
        "the study's": number(row.study_value),
    }


def _range_sentences(fit: pd.DataFrame, summary: Summary, auctions: int) -> list[str]:
    if summary["degrees_of_freedom"] < 1:
        return [
            "There are too few prices to tell how large their errors are, so no value can be ruled"
            f" out. The best fit is at {listing(map(number, fit.estimate))}. Give more prices, or"
            " fit fewer tolerances."
        ]
    sentences = []
    if auctions == 1:
        sentences.append(
            "One auction cannot tell a risk premium from bidders who expected other payouts than"
            " the study does. If they did, these ranges are too narrow, so add more auctions."
        )
    if not fit.identified.all():
        sentences.append(
            "Where a range has no end, the prices fit about as well at the edge of what was"
            " searched. A tolerance shows only while it changes what somebody pays for a limit."
        )
    if failed := summary["trials"]["not_converged"]:
        sentences.append(
            f"The solver failed at {failed:,} of {failed + summary['trials']['solved']:,} trial"
            " values, and those are not ruled out."
        )
    return sentences


def _one_for_each_pair(ties: list[Summary]) -> list[Summary]:
    by_pair: dict[frozenset[str], Summary] = {}
    for tie in ties:
        by_pair.setdefault(frozenset((tie["parameter"], tie["partner"])), tie)
    return list(by_pair.values())


def _describe_tie(tie: Summary) -> str:
    lowest, highest = (f"{number(own)} with {number(other)}" for own, other in tie["pairs"])
    low, high = map(number, tie["alone"])
    return (
        f"The prices tell a combination of {tie['parameter']} and {tie['partner']} better than"
        f" either: {lowest} fits about as well as {highest}. With the others at their estimates,"
        f" {tie['parameter']} would lie between {low} and {high}."
    )


def _error_sentences(summary: Summary) -> list[str]:
    before = summary["rms_error_before"]
    sentences = [
        f"Price error: root mean square {summary['rms_error']:.3g} $/MWh, median"
        f" {summary['median_error']:.3g}. The expected payouts alone miss by"
        f" {summary['rms_premium']:.3g} root mean square."
    ]
    if before is not None and not math.isnan(before):
        sentences.append(f"The study's own values miss by {before:.3g}.")
    if summary["rms_error"] ** 2 > POOR_FIT * summary["rms_premium"] ** 2:
        sentences.append(
            "So risk explains little of these prices. Check that the study's grid and scenarios"
            " are those that the bidders had in mind."
        )
    if summary["certified"]:
        sentences.append("The fitted prices are those of a certified equilibrium.")
    elif summary["certified"] is not None:
        sentences.append(
            "The fitted prices are not certified as an equilibrium, so the"
            " estimates may be off. `ftrjax forward` with those values says who could do better."
        )
    return sentences


def _assumptions(summary: Summary) -> list[str]:
    periods = summary["periods"]
    terms = [period["term"] for period in periods if "term" in period]
    sentences = [
        "Assumed: every auction had the study's grid and players, and the same fitted tolerances"
        " in $/h, which all its bidders knew. Prices err at random, and anew in each auction."
    ]
    if summary["not_fitted"]:
        sentences.append(f"As the study has them: {listing(summary['not_fitted'], MOST_NAMES)}.")
    if summary["has_types"]:
        sentences.append("Where the study has several types, their geometric mean stands for them.")
    if not summary["has_listed_paths"]:
        sentences.append(
            "The study lists no paths, so those with the most prices are on sale, beside the"
            " default ones."
        )
    for period in periods:
        if not period["is_dated"] and "term" in period:
            sentences.append(
                f"Prices without dates are taken to be for {period['term']['period']}, the study's."
            )
    histories = [period.get("history") for period in periods]
    if len(periods) > 1 and None in histories:
        sentences.append("The scenarios have no dates, so the same ones stand for every period.")
    if any(history and history["simulates_period"] for history in histories):
        sentences.append("Where a period is valued on its own days, bidders foresaw their like.")
    if any(history and history["is_drawn"] for history in histories):
        sentences.append("A short history understates the risk, and so the tolerances too.")
    if terms:
        sentences.append(f"The calendar is {terms[0]['calendar']}.")
    return sentences


def _print_study_lines(fit: pd.DataFrame, summary: Summary) -> None:
    sentences = ["To use the ranges as types, put these lines in the study."]
    if not fit.identified.all():
        sentences.append("Where a range has no end, the types on that side are only a guess.")
    if summary["ties"]:
        sentences.append("Types are independent, so those of a combination overstate the doubt.")
    say("\n" + " ".join(sentences) + "\n")
    for line in summary["study_lines"]:
        print(printable(line))  # unwrapped, so that it can be copied
