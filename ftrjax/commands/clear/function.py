"""`clear`: one bid book against the feasibility test of a grid."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.clear.clearing import clear_auction
from ftrjax.commands.clear.tables import tabulate
from ftrjax.errors import InputError, warn
from ftrjax.io.books.columns import rights_headings
from ftrjax.io.books.on_grid import AuctionInput, read_auction
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.security.columns import NETWORK_TABLES
from ftrjax.io.security.sources import SecurityOptions
from ftrjax.io.studies import StudyInput, StudySource, read_study
from ftrjax.io.tabular.headings import ColumnNames, ColumnOptions
from ftrjax.io.tabular.tables import TableSource
from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from ftrjax.results.summary import describe_grid
from ftrjax.results.writer import Writer

TABLES = ("awards", "constraints")
RIGHT_KEYS = ["source", "sink", "type"]  # The columns that say which right a row is for.
NO_EXCESS = 1e-6  # Offers that exceed the holdings by at most this many MW do so by round-off.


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
    kinds_of_table = [rights_headings("bids"), rights_headings("holdings"), *NETWORK_TABLES]
    columns = ColumnOptions(kinds_of_table, column=column, ignore_column=ignore_column)
    security_options = SecurityOptions(
        contingencies=contingencies,
        interfaces=interfaces,
        ratings=ratings,
        outage_rating=outage_rating,
    )
    inputs = read_study(
        case,
        with_costs=False,
        dense=False,
        auction_options=security_options,
        more_hubs=hubs,
        time_of_use=time_of_use,
        columns=columns,
    )
    capacity = inputs.capacity if capacity is None else float(capacity)
    book_options: dict[str, Any] = {
        "hours": hours,
        "period": period,
        "time_of_use": time_of_use,
        "market": market,
    }
    auction = read_auction(bids, holdings, inputs, columns=columns, **book_options)

    run = describe_run(
        "clear",
        study=_settings_used(inputs, capacity, outage_rating),
        hashes=inputs.hashes | auction.hashes,
        name=inputs.name,
        book=book_options,
        read=columns.finish(),
        grid=describe_grid(inputs.grid, inputs.bus_numbers),
    )
    with Writer(run, TABLES, out=out, format=format, force=force) as writer:
        _warn_of_short_sales(auction)
        _warn_if_unlimited(inputs)
        cleared = clear_auction(auction, inputs, capacity)
        tables, summary = tabulate(inputs, auction, cleared)
        results = Results(tables, run | {"summary": summary})
        return writer.write(results) if summary["status"] == "ok" else results


def _settings_used(
    inputs: StudyInput, capacity: float, outage_rating: str | None
) -> dict[str, Any]:
    """The parts of the study that a clearing depends on, with the options in place of its own."""
    security = inputs.security
    # Lines are numbered from 1 wherever a user sees them.
    named_outages = {name: (lines + 1).tolist() for name, lines in security.contingencies.items()}
    single_outages = (security.single + 1).tolist()
    auction = {"capacity": capacity, "contingencies": named_outages or single_outages}
    outage_rating = outage_rating or inputs.settings["auction"].get("outage_rating")
    if outage_rating:
        auction["outage_rating"] = outage_rating.lower()
    return {"case": inputs.settings["case"], "hubs": inputs.settings["hubs"], "auction": auction}


def _warn_if_unlimited(inputs: StudyInput) -> None:
    has_ratings = np.isfinite(inputs.security.ratings_of(inputs.grid)).any()
    if not has_ratings and not inputs.security.interfaces:
        warn(f"{inputs.name}: no line has a rating, so nothing limits the awards.")


def _warn_of_short_sales(auction: AuctionInput) -> None:
    """A sale frees the use of a right, which is only sound if the right was there."""
    book = auction.book
    if not book.is_sell.any():
        return
    offered = pd.MultiIndex.from_frame(book.frame.loc[book.is_sell, RIGHT_KEYS])
    excess_mw = _offered_beyond_held(auction)
    short = excess_mw[excess_mw.index.isin(offered) & (excess_mw > NO_EXCESS)]
    if not short.empty:
        source, sink, right_type = short.index[0]
        warn(
            f"{book.name}: more is offered for sale than is held on {len(short):,} of its paths, "
            f"such as the {right_type} from {source!r} to {sink!r}. Those sales free capacity all "
            "the same. Give the rights already held with --holdings."
        )


def _offered_beyond_held(auction: AuctionInput) -> pd.Series:
    """By right, the most MW by which the offers to sell exceed the holdings in a block of hours."""
    book = auction.book
    rights = book.frame[RIGHT_KEYS]
    excess_mw = np.where(book.is_sell, book.mw, 0.0)
    covers = auction.blocks.covered_by(book)
    if auction.held is not None:
        rights = pd.concat([rights, auction.held.frame[RIGHT_KEYS]])
        excess_mw = np.concatenate([excess_mw, -auction.held.signed_mw])
        covers = np.vstack([covers, auction.blocks.covered_by(auction.held)])
    by_block = pd.DataFrame(covers * excess_mw[:, None], index=pd.MultiIndex.from_frame(rights))
    return by_block.groupby(RIGHT_KEYS).sum().max(axis=1)
