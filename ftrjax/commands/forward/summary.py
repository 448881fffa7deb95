"""The printed summary of `forward`, and the tables and sentences that its report shares."""

from typing import Any

import pandas as pd

from ftrjax.commands.forward import types_summary
from ftrjax.commands.forward.types_summary import DECIMALS, LEAST_STAKE, NEGLIGIBLE
from ftrjax.io.names import counted, listing
from ftrjax.io.run_record import Run
from ftrjax.reporting.formats import number, percent
from ftrjax.reporting.rankings import grouped_by_path
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.congestion import binding_lines, explain_no_congestion
from ftrjax.reporting.text.limits import print_binding_limits, print_scope_of_limits
from ftrjax.reporting.text.security import print_dispatch_limits
from ftrjax.reporting.text.status import describe_case, status_sentences
from ftrjax.reporting.text.term import (
    asset_sentences,
    hedges_table,
    holdings_sentences,
    profits_table,
    share_removed,
    term_sentences,
)
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results
from ftrjax.rights.products import right_names

MOST_RIGHTS = 20
MOST_HOLDERS = 12
MOST_TYPES = 18
MOST_PARAMETERS = 4  # Each takes a column.
DERIVATIVE_DECIMALS = 9
FAR_APART = 1e6  # Risk tolerances that differ by this factor can defeat the solver.

# The columns of the table `rights` that are shown if it has them, with their headings.
RIGHTS_HEADINGS = {
    "path": "path",
    "type": "type",
    "class": "class",
    "expected_payout": "expected\npayout",
    "payout_std": "its\nstd",
    "risk_premium": "risk\npremium",
    "market_power": "market\npower",
    "price": "price",
    "price_standard_error": "standard\nerror",
    "players_mw": "players\nMW",
    "traders_mw": "traders\nMW",
}


def print_summary(results: Results) -> None:
    run = results.run
    summary = run["summary"]
    players = counted(results.regret.player.nunique(), "player")
    rights = counted(len(results.rights), "right")
    say(f"{describe_case(run)}, {players}, {rights}; forward auction")
    say("\n".join(status_sentences(run)))
    if not summary["scenarios"]["ok"]:
        return
    print_dispatch_limits(summary)
    if summary["status"] != "ok":
        say(f"\n{explain_failure(run)}")
        return
    if not summary["has_risk"]:
        _print_rights(results.rights)
        say(f"\n{explain_no_risk(run)}")
        return

    for paragraph in filter(None, (term_sentences(summary), holdings_sentences(summary))):
        say(" ".join(paragraph))
    say(describe_tolerances(run))
    print_scope_of_limits(summary)
    _print_rights(results.rights)
    _print_notes_on_rights(results)
    _print_types(results)
    _print_holders(results)
    _print_term(results)
    _print_limits(results.constraints)
    say(f"\n{describe_operator(run)}")
    say(f"\n{describe_certificate(results)}")
    if "sensitivity" in results:
        print_table("Derivatives of the prices", derivatives_table(results).first(MOST_RIGHTS))


def _print_rights(rights: pd.DataFrame) -> None:
    if not rights.empty:
        title = "Rights, in $/MWh: price = expected payout + risk premium + market power"
        print_table(title, rights_table(rights).first(MOST_RIGHTS))


def _print_notes_on_rights(results: Results) -> None:
    notes = [explain_defaults(results.run), explain_unheld_options(results.rights)]
    for note in filter(None, notes):
        say(note)
    bootstrap = results.run["summary"].get("bootstrap")
    if bootstrap:
        text = f"Standard errors are from {counted(bootstrap['solved'], 'resampled market')}"
        failed = bootstrap["resamples"] - bootstrap["solved"]
        if failed:
            text += f"; {failed:,} more failed and are left out"
        say(f"{text}.")


def _print_types(results: Results) -> None:
    if not types_summary.has_types(results):
        return
    ranges = types_summary.ranges_table(results.rights)
    print_table("Prices over the profiles, in $/MWh", ranges.first(MOST_RIGHTS))
    say(types_summary.explain_informed(results.rights))
    print_table("Each type's rights", types_summary.types_table(results).first(MOST_TYPES))


def _print_holders(results: Results) -> None:
    title = "Holders, in $/h"
    if types_summary.has_types(results):
        title += ", each at its mean MW"
    print_table(title, holders_table(results).first(MOST_HOLDERS))
    assets = asset_sentences(results.run["summary"], list(holders_of_rights(results).bidder))
    if assets:
        say(" ".join(assets))
    positions = results.positions
    widest_range = (
        (positions.max_mw - positions.get("min_mw", 0)).groupby(positions.player, sort=False).max()
    )
    without_exposure = widest_range.index[widest_range == 0]
    if len(without_exposure):
        say(f"Nothing to hedge on these paths, so no rights: {listing(without_exposure)}.")


def _print_term(results: Results) -> None:
    if "cost_usd" not in results.holders:
        return
    holders = holders_of_rights(results)
    print_table("The rights over the term, in dollars", profits_table(holders).first(MOST_HOLDERS))
    hedges = hedges_table(holders)
    if hedges.rows:
        title = "The term's result from congestion, in dollars, before and after the hedge"
        print_table(title, hedges.first(MOST_HOLDERS))


def holders_of_rights(results: Results) -> pd.DataFrame:
    """The players who buy or sell anything, by the size of what they pay."""
    positions = types_summary.mean_positions(results.positions)
    traded = positions[positions.award_mw.abs() > NEGLIGIBLE]
    # The last of the holders stands for all the traders together.
    players = results.holders.iloc[:-1]
    players = players[players.bidder.isin(traded.player)]
    return players.sort_values("cost", key=abs, ascending=False, kind="stable")


def _print_limits(constraints: pd.DataFrame) -> None:
    if constraints.empty:
        say("\nNo limit binds, so every price is 0. Try a lower `capacity` under [auction].")
    else:
        rounded = constraints.round({"shadow_price": DECIMALS})
        print_binding_limits(rounded, with_blocks="block" in constraints)


def describe_tolerances(run: Run) -> str:
    """The risk tolerances and the model risk that the run used, which may be defaults."""
    settings = run["forward"]
    players, traders = _tolerances(run)
    text = (
        f"Risk tolerance: {_span(players)} $/h for each player, and {_span(traders)} "
        f"for the traders. Model risk: {number(settings['model_risk'])} $/MWh."
    )
    if "types" in settings:
        text += f" {types_summary.describe_profiles(run)}"
    return text


def _tolerances(run: Run) -> tuple[list[float], list[float]]:
    """All those that the players may have, and all those of the traders."""
    settings = run["forward"]
    if "types" in settings:
        return settings["types"]["risk_tolerance"], settings["types"]["trader_tolerance"]
    return list(settings["risk_tolerance"].values()), [settings["trader_tolerance"]]


def _span(values: list[float]) -> str:
    lowest = number(min(values))
    highest = number(max(values))
    return lowest if lowest == highest else f"{lowest} to {highest}"


def explain_defaults(run: Run) -> str:
    """Whose tolerances are defaults, on which the premiums rest. It is empty if nobody's are."""
    settings = run["forward"]
    defaults = settings.get("defaults", {})  # stored results may lack it
    players = defaults.get("players")
    whose = []
    if players:
        is_everyone = len(players) == len(settings["risk_tolerance"])
        whose.append("every player" if is_everyone else listing(players))
    if defaults.get("traders"):
        whose.append("the traders")
    if not whose:
        return ""
    remedy = "Set them, or fit them with `ftrjax calibrate`"
    if "types" not in settings:
        remedy += "; `tolerance_spread = 3` under [forward] shows how much they matter"
    return (
        f"The premiums rest on default risk tolerances for {' and for '.join(whose)}, which are "
        f"not estimates. {remedy}."
    )


def explain_failure(run: Run) -> str:
    """Why the solver found no equilibrium, as far as the settings show it, and what to try."""
    players, traders = _tolerances(run)
    tolerances = [*players, *traders]
    ratio = max(tolerances) / min(tolerances)
    if ratio < FAR_APART:
        return "The solver found no equilibrium. Try a larger model_risk, or fewer paths."
    return (
        f"The solver found no equilibrium. The largest risk tolerance is {ratio:.0e} times the "
        "smallest, and rounding then decides the holdings. Bring `trader_tolerance` and each "
        "`risk_tolerance` within a factor of 10,000 of each other."
    )


def explain_no_risk(run: Run) -> str:
    """Why no right's payout varies, and what to try."""
    if not binding_lines(run):
        return explain_no_congestion(run)
    if run["summary"]["scenarios"]["ok"] == 1:
        cause = "One scenario shows no risk"
    else:
        cause = "No path's spread varies"
    return (
        f"{cause}, so each right is worth its sure payout, and holdings are not determined: they "
        "are given as 0. Give more varied scenarios (--scenarios N, a larger `sigma`, or --loads "
        "FILE)."
    )


def explain_unheld_options(rights: pd.DataFrame) -> str:
    """Why options that nobody holds have a premium. It is empty if there are none such."""
    is_option = rights.type == "option"
    is_unheld = rights.players_mw.abs() + rights.traders_mw < NEGLIGIBLE
    has_premium = rights.risk_premium > NEGLIGIBLE
    paths = rights.path[is_option & is_unheld & has_premium].drop_duplicates()
    if paths.empty:
        return ""
    return (
        f"Nobody holds options on {listing(paths)}. Their premium is what their use of the limits "
        "would cost, and no payment for risk."
    )


def describe_operator(run: Run) -> str:
    """The operator's revenue and payout, and whether the congestion rent covers the payout."""
    account = run["summary"]["operator"]
    if account["shortfall_share"]:
        share = percent(account["shortfall_share"])
        adequacy = f"falls short of the payout in {share} of the scenarios"
    else:
        adequacy = "always covers the payout"
    return (
        f"The operator takes in {per_hour(account['revenue'])} for rights that pay out "
        f"{per_hour(account['payout'])} on average. Truthful bids would bring in "
        f"{per_hour(account['truthful_revenue'])}. The congestion rent, "
        f"{per_hour(account['congestion_rent'])} on average, {adequacy}."
    )


def per_hour(dollars: float) -> str:
    """Such as "14.93 $/h"."""
    return f"{number(round(dollars, DECIMALS))} $/h"


def describe_certificate(results: Results) -> str:
    """How many players are certified, which could gain, and for which the check ran out of time."""
    regret = results.regret.assign(player=types_summary.holder_names(results.regret))
    kind = "type" if types_summary.has_types(results) else "player"
    sentences = [
        f"Certified: {regret.certified.sum():,} of {counted(len(regret), kind)} cannot gain "
        "more than 0.1% of their stake."
    ]
    failed = regret[regret.checked & ~regret.certified]
    if not failed.empty:
        share_of_stake = failed.regret / failed.stake.clip(lower=LEAST_STAKE)
        sentences.append(
            f"Failed: {listing(failed.player)} could gain up to "
            f"{number(100 * share_of_stake.max())}% of stake. Their moves did not settle, so this "
            "outcome, of the least regret, is no equilibrium."
        )
    unchecked = regret[~regret.checked]
    if not unchecked.empty:
        sentences.append(
            f"Not settled either way: {listing(unchecked.player)}. A longer --time-limit may help."
        )
    if "fresh_regret" in regret:
        sentences.append(types_summary.describe_fresh_regret(results))
    return " ".join(sentences)


def rights_table(rights: pd.DataFrame) -> Table:
    """Each right's price and its parts, and who holds it."""
    rights = grouped_by_path(rights).round(DECIMALS)
    columns = {heading: rights[name] for name, heading in RIGHTS_HEADINGS.items() if name in rights}
    return Table.from_columns(columns, text_columns=3 if "class" in rights else 2)


def holders_table(results: Results) -> Table:
    """The traders, and then the players who hold anything, by the size of what they pay."""
    traders = results.holders.iloc[-1]
    traders_mw = results.rights.traders_mw.sum()
    rows = [_holder_cells(traders, largest="", total_mw=traders_mw, is_hedger=False)]

    held = types_summary.mean_positions(results.positions)
    held = held[held.award_mw.abs() > NEGLIGIBLE]
    held = held.sort_values("award_mw", key=abs, ascending=False)
    for player in holders_of_rights(results).itertuples():
        positions = held[held.player == player.bidder]
        (largest,) = right_names(positions.head(1))
        total_mw = positions.award_mw.sum()
        rows.append(_holder_cells(player, largest=largest, total_mw=total_mw, is_hedger=True))
    return Table.from_records(rows, text_columns=2)


def _holder_cells(holder: Any, *, largest: str, total_mw: float, is_hedger: bool) -> dict[str, Any]:
    """One row of the table `holders`, by heading. Only a hedger has a risk before it buys."""
    return {
        "holder": holder.bidder,
        "holds most of": largest,
        "MW\nin all": round(total_mw, DECIMALS),
        "price\npaid": round(holder.cost, DECIMALS),
        "mean\npayout": round(holder.payout, DECIMALS),
        "std\nbefore": round(holder.charge_std, DECIMALS) if is_hedger else None,
        "std\nafter": round(holder.hedged_std, DECIMALS),
        "variance\nremoved": share_removed(holder.variance_removed),
    }


def derivatives_table(results: Results) -> Table:
    """The derivative of each right's price by each of the first few parameters."""
    of_prices = results.sensitivity[results.sensitivity.quantity == "price"]
    table = results.rights.filter(["path", "type", "class"]).copy()
    text_columns = len(table.columns)
    for parameter in of_prices.parameter.unique()[:MOST_PARAMETERS]:
        derivatives = of_prices.derivative[of_prices.parameter == parameter]
        derivatives = derivatives.round(DERIVATIVE_DECIMALS)
        table[f"by {parameter}"] = [f"{derivative:z.3g}" for derivative in derivatives]
    return Table.from_columns(dict(grouped_by_path(table).items()), text_columns=text_columns)
