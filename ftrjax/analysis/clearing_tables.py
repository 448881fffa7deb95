"""A cleared book as the tables `awards` and `constraints`."""

from typing import Any

import numpy as np
import pandas as pd

from ftrjax.analysis.clearing import Binding, ClearedBook
from ftrjax.grid.outages import Outages
from ftrjax.io.books.rights import Auction
from ftrjax.io.studies import StudyInput
from ftrjax.results.record import jsonable
from ftrjax.status import Status


def tabulate(
    inputs: StudyInput, auction: Auction, outages: Outages, capacity: float, cleared: ClearedBook
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables, and the summary. Its amounts are means over the book's hours, in $/h."""
    ok, book, blocks = cleared.status == Status.OK, auction.book, auction.blocks
    awards = book.frame.assign(
        award_mw=np.abs(cleared.award_mw) if ok else np.nan, price=cleared.price if ok else np.nan
    )
    own_hours = blocks.covers[: len(awards)] @ blocks.hours
    mean_mw = cleared.award_mw * (own_hours / blocks.hours.sum())
    if np.any(own_hours < blocks.hours.sum()):
        awards["hours"] = own_hours
    known_hours = np.where(auction.has_dates, blocks.hours, np.nan)
    constraints = constraints_table(inputs, cleared.binding, capacity).assign(
        block=pd.Series(np.array(blocks.names, object)[cleared.binding.block], dtype=str),
        hours=known_hours[cleared.binding.block],
    )
    summary = {
        "status": cleared.status.name.lower(),
        "revenue": float(cleared.price @ mean_mw) if ok else None,
        "bid_value": float(book.price @ mean_mw) if ok else None,
        "outages": outages.line.size,
        "skipped_outages": (outages.skipped + 1).tolist(),
        "blocks": jsonable(
            [{"name": n, "hours": h} for n, h in zip(blocks.names, known_hours, strict=True)]
        ),
        "left_out": auction.left_out,
    }
    return {"awards": awards, "constraints": constraints}, summary


def constraints_table(inputs: StudyInput, binding: Binding, capacity: float) -> pd.DataFrame:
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
