"""Whether a table's congestion adds to the price, or is taken from it as in NYISO's files.

Within an hour, the price less losses and congestion is the same energy price at every point. So a
table that has the whole price too shows its own sign. Shapes: n prices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.names import quoted
from ftrjax.io.operators.layouts import authors_of
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.headings import NamedTable

_SAMPLED_HOURS = 48
_DECISIVE = 0.5  # a sign is shown if it leaves at most this share of the other's misfit
_ROUNDING = 0.05  # $/MWh; a misfit under this shows nothing


class Misfit(NamedTuple):
    """How far the energy price would differ among the points of an hour, summed, in $/MWh."""

    if_added: float = 0.0
    if_subtracted: float = 0.0


def measure_misfit(table: NamedTable, stamp: np.ndarray, congestion: np.ndarray) -> Misfit:
    """On some of the congested hours. `stamp` and `congestion` are [n], like the table's rows."""
    congested = np.flatnonzero(np.bincount(stamp, np.abs(congestion)))
    if "price" not in table.named or not len(congested):
        return Misfit()
    rows = np.isin(stamp, congested[:: 1 + len(congested) // _SAMPLED_HOURS])
    sample = table.select(rows)
    rest = sample.numbers_or_nan(table.named["price"])
    if "losses" in table.named:
        rest = rest - sample.numbers_or_nan(table.named["losses"])
    is_known = np.isfinite(rest)
    hour = np.unique(stamp[rows][is_known], return_inverse=True)[1]

    def scatter(sign: int) -> float:
        energy = (rest - sign * congestion[rows])[is_known]
        mean = np.bincount(hour, energy) / np.bincount(hour)
        return float(np.abs(energy - mean[hour]).sum())

    return Misfit(if_added=scatter(1), if_subtracted=scatter(-1))


def congestion_sign(table: NamedTable, misfits: Sequence[Misfit], market: Operator) -> int:
    """1 or -1, for all the tables that have this one's headings, and have these misfits."""
    authors = authors_of("prices", table.headers)
    operator = authors[0] if authors else market
    declared = operator.congestion_sign
    shown = _sign_shown(misfits)
    heading = quoted(table.heading("congestion"))

    if shown is None and declared < 0 and not authors:
        warn(
            f"{table.name}: {heading} is taken to have {operator.title}'s sign, with which it "
            "lowers the price. If not, reverse it, or give the whole `price` beside it."
        )
    if shown is None or shown == declared:
        return declared
    if "losses" in table.named or declared < 0:
        effect = "raises" if shown > 0 else "lowers"
        warn(f"{table.name}: the table's own prices show that {heading} {effect} the price.")
        return shown
    if authors:
        return declared  # the losses that the table leaves out may account for the rest
    as_typed = table.options.how_to_ignore(table.heading("price"), table.headings)
    raise InputError(
        f"{table.name}: {heading} falls where the price rises, as in NYISO's files. If these are "
        f"NYISO's, add --market nyiso. If its sign is right as it stands, {as_typed}."
    )


def _sign_shown(misfits: Sequence[Misfit]) -> int | None:
    if_added = sum(misfit.if_added for misfit in misfits)
    if_subtracted = sum(misfit.if_subtracted for misfit in misfits)
    worse = max(if_added, if_subtracted)
    if worse < _ROUNDING or min(if_added, if_subtracted) > _DECISIVE * worse:
        return None
    return 1 if if_added < if_subtracted else -1
