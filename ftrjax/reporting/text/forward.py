"""The printed summary of `forward`, and the tables and sentences that its report shares."""

from typing import Any

import numpy as np
import pandas as pd

from ftrjax.io.names import counted, listing
from ftrjax.io.run_record import Run
from ftrjax.reporting.text.clearing import print_constraints, print_outages
from ftrjax.reporting.text.status import binding_lines, heading, no_congestion, status_summary
from ftrjax.reporting.text.terminal import number, percent, print_table, say
from ftrjax.results.results import Results

MOST_RIGHTS = 20
MOST_HOLDERS = 12
Table = tuple[list[str], list[list[Any]]]  # a header and rows


def print_forward(results: Results) -> None:
    run, rights, summary = results.run, results.rights, results.run["summary"]
    sizes = f"{counted(len(results.regret), 'player')}, {counted(len(rights), 'right')}"
    say(f"{heading(run)}, {sizes}; forward auction")
    say("\n".join(status_summary(run)))
    if not summary["scenarios"]["ok"]:
        return
    if summary["status"] != "ok":
        say("\nThe solver found no equilibrium. Try a larger model_risk, or fewer paths.")
        return
    if summary["has_risk"]:
        say(settings(run))
        print_outages(summary)
    if len(rights):
        title = "Rights, in $/MWh: price = expected payout + risk premium + market power"
        print_table(title, *rights_table(rights), text_columns=2, limit=MOST_RIGHTS)
    if not summary["has_risk"]:
        say(f"\n{no_risk(run)}")
        return
    if unheld := unheld_options(rights):
        say(unheld)
    if drawn := summary.get("bootstrap"):
        lost = drawn["resamples"] - drawn["solved"]
        failed = f"; {lost:,} more failed and are left out" * bool(lost)
        say(f"Standard errors are from {counted(drawn['solved'], 'resampled market')}{failed}.")
    print_table("Holders, in $/h", *holders_table(results), text_columns=2, limit=MOST_HOLDERS)
    if idle := _with_nothing_to_hedge(results):
        say(f"Nothing to hedge on these paths, so no rights: {listing(idle)}.")
    limits = results.constraints
    if len(limits):
        print_constraints(limits.assign(shadow_price=limits.shadow_price.round(3)))
    else:
        say("\nNo limit binds, so every price is 0. Try a lower `capacity` under [auction].")
    say(f"\n{operator_account(run)}\n\n{certificate(results)}")
    if "sensitivity" in results:
        print_table(
            "Derivatives of the prices",
            *derivatives_table(results),
            text_columns=2,
            limit=MOST_RIGHTS,
        )


def settings(run: Run) -> str:
    used = run["forward"]
    low, high = (number(f(used["risk_tolerance"].values())) for f in (min, max))
    return (
        f"Risk tolerance: {low}{f' to {high}' * (low != high)} $/h for each player, and"
        f" {number(used['trader_tolerance'])} for the traders. Model risk:"
        f" {number(used['model_risk'])} $/MWh."
    )


def no_risk(run: Run) -> str:
    if not binding_lines(run):
        return no_congestion(run)
    cause = (
        "One scenario shows no risk"
        if run["summary"]["scenarios"]["ok"] == 1
        else "No path's spread varies"
    )
    return (
        f"{cause}, so each right is worth its sure payout, and holdings are not determined: they"
        " are given as 0. Give more varied scenarios (--scenarios N, a larger `sigma`, or --loads"
        " FILE)."
    )


def by_path(rights: pd.DataFrame) -> pd.DataFrame:
    """Each path's option after its obligation."""
    return rights.iloc[np.argsort(pd.factorize(rights.path)[0], kind="stable")]


def rights_table(rights: pd.DataFrame) -> Table:
    columns = {
        "expected_payout": "expected\npayout",
        "payout_std": "its\nstd",
        "risk_premium": "risk\npremium",
    }
    columns |= {"market_power": "market\npower", "price": "price"}
    columns |= (
        {"price_standard_error": "standard\nerror"} if "price_standard_error" in rights else {}
    )
    columns |= {"players_mw": "players\nMW", "traders_mw": "traders\nMW"}
    rows = by_path(rights)[["path", "type", *columns]].round(3).to_numpy().tolist()
    return ["path", "type", *columns.values()], rows


def unheld_options(rights: pd.DataFrame) -> str:
    is_unheld = (rights.type == "option") & (rights.players_mw + rights.traders_mw < 5e-4)
    if not (paths := rights.path[is_unheld & (rights.risk_premium > 5e-4)].tolist()):
        return ""
    return (
        f"Nobody holds options on {listing(paths)}. Their premium is what their use of the limits"
        " would cost, and no payment for risk."
    )


def holders_table(results: Results) -> Table:
    """Those who hold anything, by the size of what they pay."""
    positions, holders = results.positions, results.holders
    held = positions[positions.award_mw > 5e-4].sort_values("award_mw", ascending=False)
    largest, total = held.groupby("player").first(), held.groupby("player").award_mw.sum()
    rows = []
    for row in holders.iloc[
        np.argsort(-holders.cost[:-1].abs().to_numpy(), kind="stable")
    ].itertuples():
        if row.bidder in total:
            most = largest.loc[row.bidder]
            removed = "-" if pd.isna(row.variance_removed) else f"{row.variance_removed:.0%}"
            figures = [total[row.bidder], row.cost, row.payout, row.charge_std, row.hedged_std]
            rows.append([row.bidder, f"{most.path} {most.type}", *np.round(figures, 3), removed])
    traders = holders.iloc[-1]
    figures = [results.rights.traders_mw.sum(), traders.cost, traders.payout]
    rows.insert(
        0, [traders.bidder, "", *np.round(figures, 3), None, round(traders.hedged_std, 3), "-"]
    )
    header = ["holder", "holds most of", "MW\nin all", "price\npaid", "mean\npayout", "std\nbefore"]
    return [*header, "std\nafter", "variance\nremoved"], rows


def derivatives_table(results: Results) -> Table:
    prices = results.sensitivity[results.sensitivity.quantity == "price"]
    names = list(prices.parameter.unique())[:4]
    table = results.rights[["path", "type"]].copy()
    for name in names:
        table[name] = [
            f"{x:.3g}" for x in prices.derivative[prices.parameter == name].round(9) + 0.0
        ]
    return ["path", "type", *(f"by {name}" for name in names)], by_path(table).to_numpy().tolist()


def operator_account(run: Run) -> str:
    account = run["summary"]["operator"]
    revenue, payout, truthful, rent = (
        number(round(account[key], 3))
        for key in ("revenue", "payout", "truthful_revenue", "congestion_rent")
    )
    short = account["shortfall_share"]
    covers = (
        f"falls short of the payout in {percent(short)} of the scenarios"
        if short
        else "always covers the payout"
    )
    return (
        f"The operator takes in {revenue} $/h for rights that pay out {payout} $/h on average."
        f" Truthful bids would bring in {truthful} $/h. The congestion rent, {rent} $/h on average,"
        f" {covers}."
    )


def certificate(results: Results) -> str:
    regret = results.regret
    text = (
        f"Certified: {regret.certified.sum():,} of {counted(len(regret), 'player')} cannot gain"
        " more than 0.1% of their stake."
    )
    if len(failed := regret[regret.checked & ~regret.certified]):
        worst = number(100 * (failed.regret / failed.stake.clip(1e-3)).max())
        text += (
            f" Failed: {listing(failed.player)} could gain up to {worst}% of stake. Their moves did"
            " not settle, so this outcome, of the least regret, is no equilibrium."
        )
    if len(open_ := regret[~regret.checked]):
        text += f" Not settled either way: {listing(open_.player)}. A longer --time-limit may help."
    return text


def _with_nothing_to_hedge(results: Results) -> list[str]:
    most = results.positions.groupby("player", sort=False).max_mw.max()
    return list(most.index[most == 0])
