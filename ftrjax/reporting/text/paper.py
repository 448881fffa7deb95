"""The paper's tables beside ours."""

import itertools
from typing import Any

import pandas as pd

from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results

SOURCES = ("published", "joint", "nash")


def print_paper(results: Results) -> None:
    say(
        "Ahmadian and Farajifijani, arXiv 1902.09329, beside ftrjax. The paper does not print its "
        "grid, so the eight-bus case is a reconstruction. The forecast is the paper's Tables 1 and "
        "2, the spreads that its tables imply, and the reconstruction's exposures. `joint` is the "
        "paper's program (46-58), and `nash` its serial procedure."
    )
    paths = results.forecast.drop_duplicates("path")
    rows: list[list[Any]] = [
        [name, *(f"{x:.5g}" for x in paths[name])] for name in ("spread", "zeta")
    ]
    print_table("Inputs: spreads in $/MWh", ["", *paths.path], rows)
    by_player = ["player", "state"]
    _print_beside("Table 3: profits in $/h", results.players, by_player, "profit")
    _print_beside("Table 4: bids in $/MWh", results.players, by_player, "bid")
    _print_beside("Table 5: prices in $/MWh", results.prices, ["state"], "price")
    _print_beside("Table 6: awards in MW", results.players, by_player, "award_mw")
    title = "Preferred type: the one that earns the player more, of those that the line sells"
    _print_beside(title, results.preferred, ["player"], "type")

    rows = [
        [*key, f"{each.certified.sum()} of {len(each)}", each.regret.max()]
        for key, each in results.regret.groupby(["source", "state"], sort=False)
    ]
    header = ["method", "state", "players\ncertified", "largest regret\n$/h"]
    print_table("Is it an equilibrium?", header, rows, text_columns=2)
    rows = [
        [f"{c.check}. {c.claim}", f"{c.figure:.2g}", f"{c.limit:g} {c.unit}", bool(c.holds)]
        for c in results.checks.itertuples()
    ]
    print_table("Checks, computed afresh", ["claim", "off by", "allowed", "holds"], rows)
    say("\nWhy the rest differs")
    for where, reason in results.differences.itertuples(index=False):
        say(f"- {where}: {reason}")


def _print_beside(title: str, table: pd.DataFrame, keys: list[str], column: str) -> None:
    """A column for each line, and under each published row the rows of our methods."""
    rows = []
    for key, group in table.groupby(keys, sort=True):
        labels = itertools.chain([key], itertools.repeat([""] * len(keys)))
        for label, source in zip(labels, SOURCES, strict=False):
            values = group.loc[group.source == source, column]
            rows.append([*label, source, *(x if column == "type" else _digits(x) for x in values)])
    print_table(title, [*keys, "source", *table.path.unique()], rows, text_columns=len(keys) + 1)


def _digits(value: float) -> str:
    """Four decimals as in the paper, or five for a published figure that has them."""
    return f"{value:z.{5 if value == round(value, 5) != round(value, 4) else 4}f}"
