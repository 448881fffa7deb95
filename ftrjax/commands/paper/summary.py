"""The printed summary of `paper`: the paper's tables beside ours, and the file of its Figure 2."""

from pathlib import Path

import pandas as pd

from ftrjax.io.run_record import read_run
from ftrjax.reporting.paper import SOURCES, plot_paper
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results

FIGURE_FILE = "figure2.png"
FIGURE_DPI = 150


def print_summary(results: Results) -> None:
    say(
        "Ahmadian and Farajifijani, arXiv 1902.09329, beside ftrjax. The paper does not print its "
        "grid, so the eight-bus case is a reconstruction. The forecast is the paper's Tables 1 and "
        "2, the spreads that its tables imply, and the reconstruction's exposures. `joint` is the "
        "paper's program (46-58), and `nash` its serial procedure."
    )
    print_table("Inputs: spreads in $/MWh", _inputs_table(results.forecast))

    players = results.players
    by_player = ["player", "state"]
    print_table("Table 3: profits in $/h", _comparison(players, "profit", by=by_player))
    print_table("Table 4: bids in $/MWh", _comparison(players, "bid", by=by_player))
    print_table("Table 5: prices in $/MWh", _comparison(results.prices, "price", by=["state"]))
    print_table("Table 6: awards in MW", _comparison(players, "award_mw", by=by_player))
    print_table(
        "Preferred type: the one that earns the player more, of those that the line sells",
        _comparison(results.preferred, "type", by=["player"]),
    )

    print_table("Is it an equilibrium?", _regret_table(results.regret))
    print_table("Checks, computed afresh", _checks_table(results.checks))
    say("\nWhy the rest differs")
    for where, reason in results.differences.itertuples(index=False):
        say(f"- {where}: {reason}")


def write_figure(results: Results, out: Path | None) -> None:
    """Save Figure 2 beside the tables, and say where both are."""
    if out is None:
        say(f"\nFor Figure 2, add --out DIR: it writes the tables and DIR/{FIGURE_FILE}.")
        return
    plot_paper(results).savefig(out / FIGURE_FILE, dpi=FIGURE_DPI)
    file_format = read_run(out)["format"]
    say(f"\nWrote {', '.join(results.tables)} to {out} as {file_format}, and {FIGURE_FILE}.")


def _inputs_table(forecast: pd.DataFrame) -> Table:
    columns = {"": ["spread", "zeta"]}
    for path in forecast.drop_duplicates("path").itertuples():
        columns[path.path] = [f"{path.spread:.5g}", f"{path.zeta:.5g}"]
    return Table.from_columns(columns)


def _comparison(table: pd.DataFrame, column: str, *, by: list[str]) -> Table:
    """A column for each line, and under each published row the rows of our methods."""
    rows = []
    for names, group in table.groupby(by, sort=True):
        for source in SOURCES:
            labels = names if source == "published" else [""] * len(by)
            values = group.loc[group.source == source, column]
            cells = [_as_in_the_paper(value) for value in values]
            rows.append([*labels, source, *cells])
    header = [*by, "source", *table.path.unique()]
    return Table(header=header, rows=rows, text_columns=len(by) + 1)


def _as_in_the_paper(value: float | str) -> str:
    """A word as it is, and a figure to four decimals, or five for a published one that has them."""
    if isinstance(value, str):
        return value
    has_five_decimals = value == round(value, 5) and value != round(value, 4)
    return f"{value:z.5f}" if has_five_decimals else f"{value:z.4f}"


def _regret_table(regret: pd.DataFrame) -> Table:
    rows = [
        {
            "method": method,
            "state": state,
            "players\ncertified": f"{players.certified.sum()} of {len(players)}",
            "largest regret\n$/h": players.regret.max(),
        }
        for (method, state), players in regret.groupby(["source", "state"], sort=False)
    ]
    return Table.from_records(rows, text_columns=2)


def _checks_table(checks: pd.DataFrame) -> Table:
    rows = [
        {
            "claim": f"{check.check}. {check.claim}",
            "off by": f"{check.figure:.2g}",
            "allowed": f"{check.limit:g} {check.unit}",
            "holds": bool(check.holds),
        }
        for check in checks.itertuples()
    ]
    return Table.from_records(rows)
