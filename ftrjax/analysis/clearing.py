"""`clear` for analysts: one bid book against the feasibility test of a grid."""

from collections.abc import Iterable
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.grid.outages import outage_factors
from ftrjax.io.books import Auction, read_auction
from ftrjax.io.names import printable
from ftrjax.io.results import Results, describe_run
from ftrjax.io.results_folder import ResultsFolder, plain
from ftrjax.io.studies import StudyInput, outage_lines, read_study
from ftrjax.io.tables import TableSource
from ftrjax.market.network.limits import build_test
from ftrjax.market.network.types import FeasibilityTest
from ftrjax.status import Status

if TYPE_CHECKING:
    from ftrjax.analysis.auction import Binding

TABLES = ("awards", "constraints")


def clear(
    case: Any,
    bids: TableSource,
    *,
    capacity: float | None = None,
    contingencies: str | Iterable[int] | None = None,
    holdings: TableSource | None = None,
    hours: float | None = None,
    period: str | None = None,
    time_of_use: str | None = None,
    market: str | None = None,
    out: str | PathLike[str] | None = None,
    format: str = "parquet",
    force: bool = False,
) -> Results:
    """Clear a book of bids for obligations and options, to buy and to sell.

    `case` is a case, or a study file, whose hubs, capacity and contingencies then apply. `bids`
    and `holdings` are tables or DataFrames. `contingencies` is "none", "n-1" or a list of lines.

    The result has the tables `awards` and `constraints`, and totals in `.run["summary"]`. If the
    status there is not "ok", awards and prices are NaN and nothing is written.
    """
    if capacity is not None and not 0 <= capacity < np.inf:
        raise InputError(f"--capacity {capacity:g}: give a share of the ratings, such as 0.9.")
    inputs = read_study(case, with_costs=False)
    capacity = inputs.capacity if capacity is None else float(capacity)
    lines = _outage_lines(contingencies, inputs)
    options = {"hours": hours, "period": period, "time_of_use": time_of_use, "market": market}
    auction = read_auction(bids, holdings, inputs, **options)  # type: ignore[arg-type]
    folder = None if out is None else ResultsFolder(out, TABLES, format, force)
    _warn_of_short_sales(auction)

    from ftrjax.analysis.auction import clear_auction

    outages = outage_factors(inputs.grid, lines, inputs.case)
    cleared = clear_auction(auction, inputs.grid, outages, capacity)
    ok, book, blocks = cleared.status == Status.OK, auction.book, auction.blocks
    awards = book.frame.assign(
        award_mw=np.abs(cleared.award_mw) if ok else np.nan, price=cleared.price if ok else np.nan
    )
    own_hours = blocks.covers[: len(awards)] @ blocks.hours
    mean_mw = cleared.award_mw * (own_hours / blocks.hours.sum())
    if np.any(own_hours < blocks.hours.sum()):
        awards["hours"] = own_hours
    known_hours = np.where(auction.has_dates, blocks.hours, np.nan)
    constraints = _constraints(inputs, cleared.binding, capacity).assign(
        block=pd.Series(np.array(blocks.names, object)[cleared.binding.block], dtype=str),
        hours=known_hours[cleared.binding.block],
    )
    summary = {
        "status": cleared.status.name.lower(),
        "revenue": float(cleared.price @ mean_mw) if ok else None,
        "bid_value": float(book.price @ mean_mw) if ok else None,
        "outages": outages.line.size,
        "skipped_outages": (outages.skipped + 1).tolist(),
        "blocks": plain(
            [{"name": n, "hours": h} for n, h in zip(blocks.names, known_hours, strict=True)]
        ),
        "left_out": auction.left_out,
    }
    from ftrjax.batch.summary import describe_grid

    rules = {"capacity": capacity, "contingencies": (lines + 1).tolist()}
    run = describe_run(
        "clear",
        {"case": inputs.settings["case"], "hubs": inputs.settings["hubs"], "auction": rules},
        inputs.hashes | auction.hashes,
        name=inputs.name,
        book=options,
        grid=describe_grid(inputs.grid, inputs.bus_numbers),
        summary=summary,
    )
    results = Results({"awards": awards, "constraints": constraints}, run)
    if folder and ok:
        folder.write(results)
    return results


def load_feasibility_test(
    case: Any, *, contingencies: str | Iterable[int] | None = None
) -> FeasibilityTest:
    """The test for `clear_books`. Its points are the buses in row order, then a study's hubs."""
    inputs = read_study(case, with_costs=False)
    outages = outage_factors(inputs.grid, _outage_lines(contingencies, inputs), inputs.case)
    points = np.vstack([np.eye(len(inputs.bus_numbers)), *inputs.hubs.values()])
    return build_test(inputs.grid, outages, points)


def _outage_lines(given: str | Iterable[int] | None, inputs: StudyInput) -> np.ndarray:
    if given is None:
        return inputs.outages
    if isinstance(given, str) and given.strip().lower() in ("none", "n-1"):
        return outage_lines(given.strip().lower(), inputs.case, "--contingencies")
    if isinstance(given, str) or not isinstance(given, Iterable):
        words = str(given).replace(",", " ").split() or [""]
    else:
        words = [str(line).removesuffix(".0") for line in given]
    if not all(word.isdecimal() for word in words):
        raise InputError(
            f"--contingencies {printable(repr(given))[:80]}: give none, n-1, or lines by their "
            "row, such as 3,7,12."
        )
    return outage_lines([int(word) for word in words], inputs.case, "--contingencies")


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


def _constraints(inputs: StudyInput, binding: "Binding", capacity: float) -> pd.DataFrame:
    grid, line, outage = inputs.grid, binding.line, binding.outage
    rating = np.where(outage < 0, grid.rating[line], grid.outage_rating[line])
    return pd.DataFrame(
        {
            "line": line + 1,
            "direction": binding.direction,
            "outage": pd.arrays.IntegerArray(outage + 1, outage < 0),
            "flow_mw": binding.flow_mw,
            "limit_mw": binding.limit_mw,
            "shadow_price": binding.shadow_price,
            "from_bus": inputs.bus_numbers[grid.line_from[line]],
            "to_bus": inputs.bus_numbers[grid.line_to[line]],
            "oversold": binding.limit_mw > capacity * rating + 1e-6,
        }
    )
