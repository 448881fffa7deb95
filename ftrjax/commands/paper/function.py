"""`paper`: the paper's Tables 3 to 6 beside ours, and which of its results stand."""

import numpy as np
import pandas as pd

from ftrjax.commands.equilibrium.function import equilibrium
from ftrjax.commands.paper import published
from ftrjax.commands.paper.checks import checks, differences
from ftrjax.commands.paper.reconstruction import Reconstruction, reconstruct
from ftrjax.io.files import FilePath
from ftrjax.io.studies import read_study
from ftrjax.market.types import Method
from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer

TABLES = ("forecast", "players", "prices", "preferred", "regret", "checks", "differences")
METHODS: tuple[Method, ...] = ("joint", "nash")
# Profits within this many $/h count as equal. A tick in a price moves a profit by less.
INDIFFERENT = 1e-3

# The labels of the axes of the paper's tables. It has no state in which players choose their type.
LABELS = {
    "state": ["obligation", "option"],
    "player": ["G1", "G2", "G3", "G4", "G5", "G6"],
    "path": [f"L{line}" for line in published.LINES],
}


def paper(*, out: FilePath | None = None, format: str = "parquet", force: bool = False) -> Results:
    """Solve the paper's example, from its Tables 1 and 2 and a reconstruction of its grid.

    Args:
        out: A folder to write the tables to.
        format: Their file format, "parquet" or "csv".
        force: Replace the results that `out` holds.

    Returns:
        The `forecast` used, `players` (Tables 3, 4 and 6), `prices` (Table 5), the `preferred`
        types, our `regret`, the `checks` of the paper against itself and the grid, and the reasons
        for the `differences`; in MW, $/MWh and $/h. `source` is "published", "joint" or "nash".

    Example:
        >>> import ftrjax
        >>> print(ftrjax.paper().checks.holds.all())
        True
    """
    inputs = read_study("eight-bus")
    run = describe_run("paper", inputs.settings, inputs.hashes)
    with Writer(run, TABLES, out, format, force) as writer:
        return writer.write(Results(_tables(reconstruct(inputs.grid)), run))


def _tables(grid: Reconstruction) -> dict[str, pd.DataFrame]:
    forecast = _from_arrays(
        ["player", "path"],
        spread=published.implied_spreads(),
        zeta=published.ZETA,
        exposure_mw=grid.exposure,
        fcp_mw=published.FCP,
        rcp_mw=published.RCP,
    ).reset_index()

    # Each of these holds a table for each source.
    players = {
        "published": _from_arrays(
            ["state", "player", "path"],
            profit=published.PROFIT,
            bid=published.BID,
            award_mw=published.AWARD,
        )
    }
    prices = {"published": _from_arrays(["state", "path"], price=published.PRICE)}
    regret: dict[str, pd.DataFrame] = {}
    for method in METHODS:
        ours = equilibrium(forecast, method=method)
        players[method] = _from_results(
            ours.bids, axes=["state", "player", "path"], columns=["profit", "bid", "award_mw"]
        )
        prices[method] = _from_results(ours.prices, axes=["state", "path"], columns=["price"])
        regret[method] = _from_results(
            ours.regret, axes=["state", "player"], columns=["regret", "stake", "certified"]
        )
    preferred = {source: _preferred_types(table) for source, table in players.items()}

    return {
        "forecast": forecast,
        "players": _stacked(players),
        "prices": _stacked(prices),
        "preferred": _stacked(preferred),
        "regret": _stacked(regret),
        "checks": pd.DataFrame(checks(grid)),
        "differences": pd.DataFrame(differences(grid)),
    }


def _index(axes: list[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([LABELS[axis] for axis in axes], names=axes)


def _from_arrays(axes: list[str], **columns: np.ndarray) -> pd.DataFrame:
    """A table in the paper's layout, from arrays that broadcast to the shape of the `axes`."""
    shape = [len(LABELS[axis]) for axis in axes]
    flat = {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
    return pd.DataFrame(flat, index=_index(axes))


def _from_results(table: pd.DataFrame, axes: list[str], columns: list[str]) -> pd.DataFrame:
    """One of our tables in the paper's layout, which has zeros for the players who stay out."""
    indexed = table.astype(dict.fromkeys(axes, str)).set_index(axes)
    return indexed[columns].reindex(_index(axes)).fillna(0.0)


def _preferred_types(players: pd.DataFrame) -> pd.DataFrame:
    """The type that earns each player more on each line, among those that the line sells."""
    is_sold = players.award_mw.groupby(["state", "path"]).transform("sum") > 0
    profit = players.profit.where(is_sold, -np.inf)
    obligation = profit.loc["obligation"]
    option = profit.loc["option"]
    options_lead = option - obligation
    better_type = np.select(
        [options_lead < -INDIFFERENT, options_lead > INDIFFERENT],
        ["obligation", "option"],
        default="either",
    )
    return pd.DataFrame({"type": better_type, "profit": np.maximum(obligation, option)})


def _stacked(by_source: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(by_source, names=["source"]).reset_index()
