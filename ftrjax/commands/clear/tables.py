"""A cleared book as the tables `awards` and `constraints`, and its summary."""

from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.clear.clearing import ClearedBook
from ftrjax.io.books.on_grid import AuctionInput
from ftrjax.io.studies import StudyInput
from ftrjax.results.constraints import constraints_table, describe_limits, with_blocks
from ftrjax.results.record import jsonable
from ftrjax.status import Status


def tabulate(
    inputs: StudyInput, auction: AuctionInput, cleared: ClearedBook
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables, and the summary. Its amounts are means over the book's hours, in $/h."""
    blocks = auction.blocks
    bid_hours = blocks.covered_by(auction.book) @ blocks.hours
    # Without dates the blocks' hours are only weights, and are not shown.
    block_hours = np.where(auction.has_dates, blocks.hours, np.nan)

    constraints = constraints_table(inputs, cleared.limits, cleared.binding)
    constraints = with_blocks(constraints, cleared.binding, blocks.names, block_hours)
    tables = {"awards": _awards_table(auction, cleared, bid_hours), "constraints": constraints}

    is_solved = cleared.status == Status.OK
    mean_mw = cleared.award_mw * (bid_hours / blocks.hours.sum())
    described_blocks = [
        {"name": name, "hours": hours}
        for name, hours in zip(blocks.names, block_hours, strict=True)
    ]
    summary = {
        "status": cleared.status.name.lower(),
        "revenue": float(cleared.price @ mean_mw) if is_solved else None,
        "bid_value": float(auction.book.price @ mean_mw) if is_solved else None,
        **describe_limits(cleared.limits),
        "blocks": jsonable(described_blocks),
        "left_out": auction.left_out,
    }
    return tables, summary


def _awards_table(
    auction: AuctionInput, cleared: ClearedBook, bid_hours: np.ndarray
) -> pd.DataFrame:
    """The book's own rows with their awards and prices, and their hours if those differ."""
    if cleared.status == Status.OK:
        awards = auction.book.frame.assign(award_mw=np.abs(cleared.award_mw), price=cleared.price)
    else:
        awards = auction.book.frame.assign(award_mw=np.nan, price=np.nan)
    if np.any(bid_hours < auction.blocks.hours.sum()):
        awards["hours"] = bid_hours
    return awards
