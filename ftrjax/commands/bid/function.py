"""`bid`: which rights one player should buy or sell, how many MW, and at what price."""

import functools
import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from ftrjax.commands.bid import DEFAULT_STEPS
from ftrjax.commands.bid.hedger import place_of_player
from ftrjax.commands.bid.on_prices import hedger_on_prices
from ftrjax.commands.forward.function import DEFAULT_SCENARIOS
from ftrjax.commands.forward.reading import read_forward
from ftrjax.errors import InputError
from ftrjax.io.books.auction_prices import (
    AuctionPrices,
    open_auction_prices,
    read_auction_prices,
)
from ftrjax.io.books.columns import rights_headings
from ftrjax.io.books.markets import Market
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.price_studies import read_price_study, refuse_options_of_a_grid
from ftrjax.io.prices.columns import price_headings
from ftrjax.io.run_record import Run
from ftrjax.io.security.columns import NETWORK_TABLES
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.study_parsing import open_study
from ftrjax.io.tabular.headings import ColumnNames, ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.term.options import HistorySpan, TermOptions
from ftrjax.results.record import describe_run, jsonable
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.executors import Cluster
from ftrjax.scenarios.runner import Progress, Runner

TABLES = ("bids", "rights", "frontier", "holders")
MOST_STEPS = 100


@keeping_inputs
def bid(
    study: StudySource,
    player: str,
    *,
    budget: float | None = None,
    auction_prices: TableSource | Sequence[TableSource] | None = None,
    steps: int = DEFAULT_STEPS,
    period: str | None = None,
    market: str | None = None,
    holdings: TableSource | None = None,
    history: HistorySpan | None = None,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
    column: ColumnNames | None = None,
    ignore_column: Iterable[str] | None = None,
    out: FilePath | None = None,
    format: str = "parquet",
    force: bool = False,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Find one player's bid curves, and its offers to sell, for an auction of unknown prices.

    The auction's possible prices come from `auction_prices`. Without those they come from the
    study's rivals if it has a grid, and otherwise from what the rights have paid.

    Args:
        study: A study file or a dictionary with its keys, with a `case` or with `prices`.
        player: The name of the player who bids.
        budget: The most that the bids may cost, in dollars for the term, or in $/h without one.
        auction_prices: Past auctions: an operator's results, an `awards` table, or a table of
            `auction, source, sink, type, price` and perhaps `class`. Or a list of those.
        steps: The most steps in each curve.
        period: The period on sale, such as "2026-07". This and the next three override `[term]`.
        market: Whose calendar and classes apply, such as "ercot".
        holdings: A table of the rights held already. The player may sell its own.
        history: The first and the last of the days that stand for the period.
        scenarios: How many load scenarios to draw. By default the study's, or else 1,000.
        seed: The seed of those draws, and of the outcomes of a short history.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        column: Headings that are not known, by our name for each, such as {"class": "Peak Type"}.
        ignore_column: Headings of columns that do not matter, though they seem to.
        out: A folder to write the tables to.
        format: Their file format, "parquet" or "csv".
        force: Replace the results that `out` holds.
        client: A Dask client to run on.
        workers: Start a local Dask cluster of this many processes.
        scheduler: The address of a Dask cluster to join.
        progress: Called with the scenarios done and their total.

    Returns:
        The tables `bids`, which `clear` reads as it is, `rights`, `frontier` and `holders`. If
        `.run["summary"]["status"]` is not "ok", there are no tables and nothing is written.

    Example:
        >>> import ftrjax, pandas
        >>> past = pandas.DataFrame(dict(source=1, sink=2, type=["obligation", "option"], price=70))
        >>> study = dict(case="eight-bus", paths=[dict(source=1, sink=2)])
        >>> bids = ftrjax.bid(study, "G1", auction_prices=past, budget=500).bids
        >>> print(*bids.side.unique(), *bids.type.unique())
        buy obligation option
    """
    _check_options(budget, steps)
    runner = Runner(progress, Cluster(client, workers, scheduler))
    opened = open_study(study)
    term = TermOptions(period=period, market=market, holdings=holdings, history=history, seed=seed)
    kinds_of_table = [rights_headings("holdings"), rights_headings("auctions")]
    kinds_of_table += [price_headings()] if opened.keys.prices else NETWORK_TABLES
    columns = ColumnOptions(kinds_of_table, column, ignore_column)
    past = [] if auction_prices is None else open_auction_prices(auction_prices, columns)

    def describe(given: Any, hashes: dict[str, str], auctions: AuctionPrices | None) -> Run:
        hashes = given.hashes | hashes | (auctions.hashes if auctions else {})
        options = {"player": player, "budget": budget, "steps": steps}
        return describe_run(
            "bid", given.settings, hashes, name=given.name, bid=options, read=columns.finish()
        )

    if opened.keys.prices:
        refuse_options_of_a_grid(scenarios=scenarios, loads=loads, profile=profile)
        price_study = read_price_study(opened, term)
        place = place_of_player(player, price_study.players, price_study.name)
        hedger, chosen_market, hashes = hedger_on_prices(price_study, place, past, columns)
        auctions = _auctions(past, chosen_market)
        run = describe(price_study, hashes, auctions)
        with Writer(run, TABLES, out, format, force) as writer:
            from ftrjax.commands.bid.run import run_bid

            return _finish(writer, run, *run_bid(hedger, auctions, None, budget, steps))

    grid_study = read_study(
        opened,
        scenarios=scenarios,
        seed=seed,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
        default_count=DEFAULT_SCENARIOS,
        dense=False,
        columns=columns,
        term_options=term,
    )
    place = place_of_player(player, grid_study.players, grid_study.name)
    inputs = read_forward(grid_study, columns, grid_study.player_names[place], past)
    auctions = _auctions(past, inputs.market)
    run = describe(grid_study, inputs.hashes, auctions)
    with Writer(run, TABLES, out, format, force) as writer, runner:
        from ftrjax.commands.bid.against_rivals import rivals_of
        from ftrjax.commands.bid.on_grid import hedger_on_grid
        from ftrjax.commands.bid.run import run_bid

        on_grid = hedger_on_grid(inputs, place, runner)
        find_rivals = functools.partial(rivals_of, inputs, on_grid, place)
        return _finish(writer, run, *run_bid(on_grid.hedger, auctions, find_rivals, budget, steps))


def _check_options(budget: float | None, steps: int) -> None:
    if budget is not None and not 0 < budget < math.inf:
        raise InputError(
            f"--budget {budget:g}: give the most that the bids may cost, which must be above 0. For"
            " no limit, leave it out."
        )
    if not isinstance(steps, Integral) or not 1 <= steps <= MOST_STEPS:
        raise InputError(f"--steps {steps}: give a whole number from 1 to {MOST_STEPS}.")


def _auctions(tables: Sequence[NamedTable], market: Market) -> AuctionPrices | None:
    return read_auction_prices(tables, market.likely) if tables else None


def _finish(writer: Writer, run: Run, tables: dict[str, Any], summary: dict[str, Any]) -> Results:
    results = Results(tables, run | {"summary": jsonable(summary)})
    return writer.write(results) if summary["status"] == "ok" else results
