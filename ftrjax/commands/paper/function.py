"""`paper`: the paper's Tables 3 to 6 beside ours, and which of its results stand."""

import numpy as np
import pandas as pd

from ftrjax.commands.equilibrium.function import equilibrium
from ftrjax.commands.paper import checks as published
from ftrjax.commands.paper.checks import Reconstruction, checks, differences, implied_spreads
from ftrjax.commands.solve.function import dispatch
from ftrjax.io.files import FilePath
from ftrjax.io.studies import StudyInput, read_study
from ftrjax.market.types import STATES, Method
from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer

TABLES = ("forecast", "players", "prices", "preferred", "regret", "checks", "differences")
METHODS: tuple[Method, ...] = ("joint", "nash")
INDIFFERENT = 1e-3  # $/h; a tick in the price moves a profit by less
PLAYERS = [f"G{n}" for n in range(1, 7)]
PATHS = [f"L{line}" for line in published.LINES]
BY_PLAYER = pd.MultiIndex.from_product(
    [STATES[:2], PLAYERS, PATHS], names=["state", "player", "path"]
)
BY_PATH = BY_PLAYER.droplevel("player").unique()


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
        return writer.write(Results(_tables(inputs), run))


def _tables(inputs: StudyInput) -> dict[str, pd.DataFrame]:
    grid = _reconstruct(inputs)
    columns = {"spread": implied_spreads(), "zeta": published.ZETA, "exposure_mw": grid.exposure}
    columns |= {"fcp_mw": published.FCP, "rcp_mw": np.abs(published.RCP)}
    forecast = pd.DataFrame(
        {name: np.broadcast_to(x, grid.exposure.shape).ravel() for name, x in columns.items()},
        BY_PLAYER.droplevel("state").unique(),
    ).reset_index()

    figures = {"profit": published.PROFIT, "bid": published.BID, "award_mw": published.AWARD}
    players = {"published": pd.DataFrame({k: x.ravel() for k, x in figures.items()}, BY_PLAYER)}
    prices = {"published": pd.DataFrame({"price": published.PRICE.ravel()}, BY_PATH)}
    regret: dict[str, pd.DataFrame] = {}
    for method in METHODS:
        ours = equilibrium(forecast, method=method)
        players[method] = _laid_out(ours.bids, BY_PLAYER, list(figures))
        prices[method] = _laid_out(ours.prices, BY_PATH, ["price"])
        by_player = BY_PLAYER.droplevel("path").unique()
        regret[method] = _laid_out(ours.regret, by_player, ["regret", "stake", "certified"])

    return {
        "forecast": forecast,
        "players": _stacked(players),
        "prices": _stacked(prices),
        "preferred": _stacked({name: _preferred(x) for name, x in players.items()}),
        "regret": _stacked(regret),
        "checks": pd.DataFrame(checks(grid)),
        "differences": pd.DataFrame(differences(grid)),
    }


def _reconstruct(inputs: StudyInput) -> Reconstruction:
    from ftrjax.risk.linearised import share_factors

    grid, lines, energy = inputs.grid, np.array(published.LINES) - 1, dispatch("eight-bus")
    output, flow = energy.generators.output_mw.to_numpy(), energy.lines.flow_mw.to_numpy()[lines]
    factors = np.sign(flow)[:, None] * grid.shift_factors[lines]
    per_mw = np.asarray(share_factors(np.abs(flow), factors[:, grid.unit_bus], output)).T
    along = np.sign(flow) * (factors[:, grid.line_from[lines]] - factors[:, grid.line_to[lines]])
    return Reconstruction(per_mw, np.abs(per_mw * output[:, None]), along.T)


def _laid_out(table: pd.DataFrame, index: pd.MultiIndex, columns: list[str]) -> pd.DataFrame:
    """In the paper's layout, which has zeros for those who stay out."""
    table = table.astype(dict.fromkeys(index.names, str)).set_index(index.names)
    return table[columns].reindex(index).fillna(0.0)


def _preferred(players: pd.DataFrame) -> pd.DataFrame:
    """The type that earns each player more on each line, among those that the line sells."""
    sold = players.award_mw.groupby(["state", "path"]).transform("sum") > 0
    obligation, option = players.profit.where(sold, -np.inf).to_numpy().reshape(2, -1)
    lead = option - obligation
    better = np.select([lead < -INDIFFERENT, lead > INDIFFERENT], STATES[:2], "either")
    index = BY_PLAYER.droplevel("state").unique()
    return pd.DataFrame({"type": better, "profit": np.maximum(obligation, option)}, index)


def _stacked(by_source: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(by_source, names=["source"]).reset_index()
