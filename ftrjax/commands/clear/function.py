"""`clear`: one bid book against the feasibility test of a grid."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.clear.clearing import clear_auction
from ftrjax.commands.clear.tables import tabulate
from ftrjax.errors import InputError, warn
from ftrjax.io.books.columns import rights_headings
from ftrjax.io.books.rights import Auction, read_auction
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.security.columns import NETWORK_TABLES
from ftrjax.io.security.sources import SecurityOptions
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.tabular.headings import ColumnNames, ColumnOptions
from ftrjax.io.tabular.tables import TableSource
from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from ftrjax.results.summary import describe_grid
from ftrjax.results.writer import Writer

TABLES = ("awards", "constraints")


@keeping_inputs
def clear(
    case: StudySource,
    bids: TableSource,
    *,
    capacity: float | None = None,
    contingencies: Iterable[int] | TableSource | None = None,
    interfaces: TableSource | None = None,
    ratings: TableSource | None = None,
    outage_rating: str | None = None,
    hubs: TableSource | None = None,
    holdings: TableSource | None = None,
    hours: float | None = None,
    period: str | None = None,
    time_of_use: str | None = None,
    market: str | None = None,
    column: ColumnNames | None = None,
    ignore_column: Iterable[str] | None = None,
    out: FilePath | None = None,
    format: str = "parquet",
    force: bool = False,
) -> Results:
    """Clear a book of bids for obligations and options, to buy and to sell.

    Args:
        case: A MATPOWER or PSS/E RAW case; or a study, whose hubs and `[auction]` then apply.
        bids: A table of `bidder, source, sink, type, mw, bid, side`, in MW and $/MWh.
        capacity: The share of each rating that is on sale.
        contingencies: The outages to withstand: "none", "n-1", lines by their row, a table of
            `name, line` in which the rows of one name go out together, a PSS/E `.con` file or a
            MATPOWER change table.
        interfaces: A table of `name, line, factor, limit_mw`: limits on weighted sums of flows.
        ratings: A table of `line, rating, outage_rating`. Only the lines in it are monitored.
        outage_rating: Which of the case's ratings holds after an outage: "a", "b" or "c". The
            default is "c", and a line without the one chosen keeps its first.
        hubs: A table of `hub, bus, factor`, for sources and sinks that are not buses.
        holdings: A table of the rights sold earlier.
        hours: The hours of the period, where prices are in $/MW for all of it.
        period: The period meant, by name or date; "all" takes every period as the same.
        time_of_use: The class meant, such as "OnPeak"; "all" takes every class as the same.
        market: Whose calendar applies, such as "pjm", if the tables leave it open.
        column: Headings that are not known, by our name for each, such as {"class": "Peak Type"}.
        ignore_column: Headings of columns that do not matter, though they seem to.
        out: A folder to write the tables to.
        format: Their file format, "parquet" or "csv".
        force: Replace the results that `out` holds.

    Returns:
        The tables `awards` and `constraints`, in MW and $/MWh, and totals in `.run["summary"]`. If
        the status there is not "ok", awards and prices are NaN and nothing is written.

    Example:
        >>> import ftrjax, pandas
        >>> bids = pandas.DataFrame([dict(source=1, sink=2, type="option", mw=40, bid=10)])
        >>> ftrjax.clear("eight-bus", bids).awards.award_mw.round(2).tolist()
        [14.78]
    """
    if capacity is not None and not 0 <= capacity < np.inf:
        raise InputError(f"--capacity {capacity:g}: give a share of the ratings, such as 0.9.")
    kinds = [rights_headings("bids"), rights_headings("holdings"), *NETWORK_TABLES]
    columns = ColumnOptions(kinds, column, ignore_column)
    inputs = read_study(
        case,
        with_costs=False,
        auction_options=SecurityOptions(contingencies, interfaces, ratings, outage_rating),
        more_hubs=hubs,
        time_of_use=time_of_use,
        columns=columns,
    )
    capacity = inputs.capacity if capacity is None else float(capacity)
    options: dict[str, Any] = {
        "hours": hours,
        "period": period,
        "time_of_use": time_of_use,
        "market": market,
    }
    auction = read_auction(bids, holdings, inputs, columns=columns, **options)
    named = {name: (lines + 1).tolist() for name, lines in inputs.security.contingencies.items()}
    rules = {"capacity": capacity, "contingencies": named or (inputs.security.single + 1).tolist()}
    if outage_rating := outage_rating or inputs.settings["auction"].get("outage_rating"):
        rules["outage_rating"] = outage_rating.lower()
    run = describe_run(
        "clear",
        {"case": inputs.settings["case"], "hubs": inputs.settings["hubs"], "auction": rules},
        inputs.hashes | auction.hashes,
        name=inputs.name,
        book=options,
        read=columns.finish(),
        grid=describe_grid(inputs.grid, inputs.bus_numbers),
    )
    with Writer(run, TABLES, out, format, force) as writer:
        _warn_of_short_sales(auction)
        if (
            np.isinf(inputs.security.ratings_of(inputs.grid)).all()
            and not inputs.security.interfaces
        ):
            warn(f"{inputs.name}: no line has a rating, so nothing limits the awards.")
        cleared = clear_auction(auction, inputs, capacity)
        tables, summary = tabulate(inputs, auction, capacity, cleared)
        results = Results(tables, run | {"summary": summary})
        return writer.write(results) if summary["status"] == "ok" else results


def _warn_of_short_sales(auction: Auction) -> None:
    """A sale frees the use of a right, which is only sound if the right was there."""
    book, held, keys = auction.book, auction.held, ["source", "sink", "type"]
    if not book.is_sell.any():
        return
    paths, mw = book.frame[keys], book.is_sell * book.mw
    if held is not None:
        paths, mw = pd.concat([paths, held.frame[keys]]), np.r_[mw, -held.signed_mw]
    by_block = pd.DataFrame(auction.blocks.covers * mw[:, None], pd.MultiIndex.from_frame(paths))
    excess = by_block.groupby(keys).sum().max(axis=1)
    offered = excess.index.isin(by_block.index[: len(book.mw)][book.is_sell])
    if len(short := excess[offered & (excess > 1e-6)]):
        source, sink, kind = short.index[0]
        warn(
            f"{book.name}: more is offered for sale than is held on {len(short):,} of its paths, "
            f"such as the {kind} from {source!r} to {sink!r}. Those sales free capacity all the "
            "same. Give the rights already held with --holdings."
        )
