"""A cleared book as the tables `awards` and `constraints`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.clear.clearing import Binding, ClearedBook
from ftrjax.grid.security import GridTest
from ftrjax.io.books.rights import Auction
from ftrjax.io.studies import StudyInput
from ftrjax.results.record import jsonable
from ftrjax.status import Status


def tabulate(
    inputs: StudyInput, auction: Auction, capacity: float, cleared: ClearedBook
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
    constraints, block = (
        constraints_table(inputs, cleared.test, cleared.binding, capacity),
        cleared.binding.block,
    )
    after = list(constraints).index("oversold") + 1
    constraints.insert(after, "block", pd.Series(np.array(blocks.names, object)[block], dtype=str))
    constraints.insert(after + 1, "hours", known_hours[block])
    summary = {
        "status": cleared.status.name.lower(),
        "revenue": float(cleared.price @ mean_mw) if ok else None,
        "bid_value": float(book.price @ mean_mw) if ok else None,
        **describe_test(cleared.test),
        "blocks": jsonable(
            [{"name": n, "hours": h} for n, h in zip(blocks.names, known_hours, strict=True)]
        ),
        "left_out": auction.left_out,
    }
    return {"awards": awards, "constraints": constraints}, summary


def describe_test(test: GridTest) -> dict[str, Any]:
    """What a summary says of the feasibility test."""
    described = {"outages": len(test.names) - 1, "skipped_outages": test.skipped}
    return described | ({"interfaces": len(test.interfaces)} if test.interfaces else {})


def constraints_table(
    inputs: StudyInput, test: GridTest, binding: Binding, capacity: float
) -> pd.DataFrame:
    """Names follow only where the case, the contingencies or the interfaces have them."""
    grid, (direction, flow, state) = inputs.grid, test.places(binding.numbers)
    lines, outage = len(grid.rating), test.first_out[state]
    line = np.minimum(flow, lines - 1)

    def of_line(values: np.ndarray) -> Any:
        return pd.arrays.IntegerArray(values, flow >= lines) if test.interfaces else values

    def texts(names: Sequence[str], index: np.ndarray) -> pd.Series:
        return pd.Series(np.array(names, object)[index], dtype=str)

    table = {
        "line": of_line(line + 1),
        "direction": direction,
        "outage": pd.arrays.IntegerArray(outage + 1, outage < 0),
        "flow_mw": binding.flow_mw,
        "limit_mw": binding.limit_mw,
        "shadow_price": binding.shadow_price,
        "from_bus": of_line(inputs.bus_numbers[grid.line_from[line]]),
        "to_bus": of_line(inputs.bus_numbers[grid.line_to[line]]),
        "oversold": binding.limit_mw > capacity * test.ratings(binding.numbers) + 1e-6,
    }
    if inputs.case.names.lines:
        table["line_name"] = texts([*inputs.case.names.lines, ""], np.minimum(flow, lines))
    if any(test.names):
        table["contingency"] = texts(test.names, state)
    if test.interfaces:
        table["interface"] = texts([""] * lines + list(test.interfaces), flow)
    return pd.DataFrame(table)
