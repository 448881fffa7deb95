"""`clear` for analysts: one bid book against the feasibility test of a grid."""

import warnings
from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, InputWarning
from ftrjax.grid.outages import Outages, outage_factors
from ftrjax.io import books
from ftrjax.io.limits import require_memory
from ftrjax.io.results import Results, describe_run
from ftrjax.io.results_folder import ResultsFolder
from ftrjax.io.studies import StudyInput, outage_lines, read_study
from ftrjax.io.tables import TableSource
from ftrjax.market.network.limits import build_test
from ftrjax.market.network.types import Book, Clearing, FeasibilityTest, Rights
from ftrjax.status import Status

TABLES = ("awards", "constraints")
BINDS = 1e-9  # $/MWh; the shadow price from which a limit is listed


def clear(
    case: Any,
    bids: TableSource,
    *,
    capacity: float | None = None,
    contingencies: str | Sequence[int] | None = None,
    holdings: TableSource | None = None,
    hours: float | None = None,
    period: str | None = None,
    time_of_use: str | None = None,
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
    book = books.read_bids(bids, inputs, hours=hours, period=period, time_of_use=time_of_use)
    hashes, held = inputs.hashes | {"bids": book.sha256}, None
    if holdings is not None:
        held = books.read_holdings(holdings, inputs, period=period, time_of_use=time_of_use)
        hashes["holdings"] = held.sha256
    folder = None if out is None else ResultsFolder(out, TABLES, format, force)
    _warn_of_short_sales(book, held)
    require_memory(
        8 * len(inputs.grid.rating) * (12 * (len(lines) + 1) + 6 * len(book.mw)),
        f"{book.name}: {len(book.mw):,} bids under {len(lines):,} outages",
        "List fewer lines with --contingencies.",
    )

    outages = outage_factors(inputs.grid, lines, inputs.case)
    cleared = _solve(inputs, outages, book, held, capacity)
    ok = cleared.status == Status.OK
    awards = book.frame.assign(
        award_mw=np.abs(cleared.award_mw) if ok else np.nan, price=cleared.price if ok else np.nan
    )
    constraints = _constraints(inputs, cleared, capacity)
    summary = {
        "status": Status(int(cleared.status)).name.lower(),
        "revenue": float(cleared.price @ cleared.award_mw) if ok else None,
        "bid_value": float(book.price @ cleared.award_mw) if ok else None,
        "outages": outages.line.size,
        "skipped_outages": (outages.skipped + 1).tolist(),
    }
    from ftrjax.batch.summary import describe_grid

    auction = {"capacity": capacity, "contingencies": (lines + 1).tolist()}
    run = describe_run(
        "clear",
        {"case": inputs.settings["case"], "hubs": inputs.settings["hubs"], "auction": auction},
        hashes,
        name=inputs.name,
        book={"hours": hours, "period": period, "time_of_use": time_of_use},
        grid=describe_grid(inputs.grid, inputs.bus_numbers),
        summary=summary,
    )
    results = Results({"awards": awards, "constraints": constraints}, run)
    if folder and ok:
        folder.write(results)
    return results


def load_feasibility_test(
    case: Any, *, contingencies: str | Sequence[int] | None = None
) -> FeasibilityTest:
    """The test for `clear_books`. Its points are the buses in row order, then a study's hubs."""
    inputs = read_study(case, with_costs=False)
    outages = outage_factors(inputs.grid, _outage_lines(contingencies, inputs), inputs.case)
    points = np.vstack([np.eye(len(inputs.bus_numbers)), *inputs.hubs.values()])
    return build_test(inputs.grid, outages, points)


def _outage_lines(given: str | Sequence[int] | None, inputs: StudyInput) -> np.ndarray:
    if given is None:
        return inputs.outages
    if isinstance(given, str) and given.strip().lower() in ("none", "n-1"):
        return outage_lines(given.strip().lower(), inputs.case, "--contingencies")
    words = given.replace(",", " ").split() if isinstance(given, str) else list(map(str, given))
    if given == "" or not all(word.isdecimal() for word in words):
        raise InputError(
            f"--contingencies {given!r}: give none, n-1, or lines by their row, such as 3,7,12."
        )
    return outage_lines([int(word) for word in words], inputs.case, "--contingencies")


def _warn_of_short_sales(book: books.Rights, held: books.Rights | None) -> None:
    """A sale frees the use of a right, which is only sound if the right was there."""
    keys = ["source", "sink", "type"]
    offered = book.frame[book.is_sell].groupby(keys).mw.sum()
    if held is not None and len(offered):
        owned = held.frame.assign(mw=signed_mw(held)).groupby(keys).mw.sum()
        offered -= owned.reindex(offered.index, fill_value=0.0)
    if len(short := offered[offered > 1e-6]):
        source, sink, kind = short.index[0]
        warnings.warn(
            f"{book.name}: more is offered for sale than is held on {len(short):,} of its paths, "
            f"such as the {kind} from {source!r} to {sink!r}. Those sales free capacity all the "
            "same. Give the rights already held with --holdings.",
            InputWarning,
            stacklevel=3,
        )


def signed_mw(rights: books.Rights) -> np.ndarray:
    return np.where(rights.is_sell, -rights.mw, rights.mw)


def _solve(
    inputs: StudyInput,
    outages: Outages,
    book: books.Rights,
    held: books.Rights | None,
    capacity: float,
) -> Clearing:
    """As `clear_books`, but compiling the Newton solver only if the pivots leave it work.

    The working set doubles until the limits that bind fit into it.
    """
    from ftrjax.batch.chunks import take
    from ftrjax.batch.compiled import compiled
    from ftrjax.market.network.clearing import clear_by_newton, clear_by_pivots, default_places

    tables = [book] if held is None else [book, held]
    points, index = np.unique(np.vstack([t.places for t in tables]), axis=0, return_inverse=True)
    test = build_test(inputs.grid, outages, points)

    def arrays(table: books.Rights, point: np.ndarray) -> Rights:
        columns = (point[table.source], point[table.sink], table.is_option, signed_mw(table))
        return Rights(*map(_padded, columns))

    index, count = index.ravel(), len(book.mw)
    bids = take(Book(arrays(book, index), _padded(np.asarray(book.price))), np.newaxis)
    earlier = None if held is None else arrays(held, index[len(book.places) :])
    auction, size = (test, bids, capacity, earlier), default_places(count)
    # One book of ordinary size takes far longer to compile for than to clear.
    tuning = "brief" if count * len(test.rating) < 2e5 else "solver"

    def fitting(places: int) -> int:
        require_memory(
            8 * 16 * places * (count + places),
            f"{book.name}: the limits that {count:,} bids run into",
            "Split the book, or list fewer lines with --contingencies.",
        )
        return places

    found, tried = compiled(clear_by_pivots, tuning, places=fitting(size))(*auction)
    while found.status[0] != Status.OK and size <= 4 * count + 128:
        start = tried.widened(fitting(size))
        found = compiled(clear_by_newton, tuning)(*auction, start, np.ones(1, bool))
        size *= 2
    found = take(found, 0)
    return found._replace(award_mw=found.award_mw[:count], price=found.price[:count])


def _padded(column: np.ndarray) -> np.ndarray:
    """Filled up with inert rows, so that a book of similar length needs no new compilation."""
    return np.pad(column, (0, -len(column) % 32 if len(column) else 32))


def _constraints(inputs: StudyInput, cleared: Clearing, capacity: float) -> pd.DataFrame:
    binds = np.flatnonzero(cleared.shadow_price > BINDS)
    binds = binds[np.lexsort((cleared.outage[binds], cleared.line[binds]))]
    grid, line, outage = inputs.grid, cleared.line[binds], cleared.outage[binds]
    rating = np.where(outage < 0, grid.rating[line], grid.outage_rating[line])
    return pd.DataFrame(
        {
            "line": line + 1,
            "direction": cleared.direction[binds],
            "outage": pd.arrays.IntegerArray(outage + 1, outage < 0),
            "flow_mw": cleared.flow_mw[binds],
            "limit_mw": cleared.limit_mw[binds],
            "shadow_price": cleared.shadow_price[binds],
            "from_bus": inputs.bus_numbers[grid.line_from[line]],
            "to_bus": inputs.bus_numbers[grid.line_to[line]],
            "oversold": cleared.limit_mw[binds] > capacity * rating + 1e-6,
        }
    )
