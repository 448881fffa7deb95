"""What one MW of a right pays in an hour, in $/MWh.

    spread = price at the sink - price at the source
    payoff = spread for an obligation, and max(spread, 0) for an option

The prices may be a dispatch's or published ones. Where one is NaN, so is the payoff.
Shapes: R rights, P points, S scenarios or hours.
"""

from collections.abc import Callable

import numpy as np

from ftrjax.rights.table import RightsTable

_ALL = slice(None)

Payoff = Callable[[RightsTable, np.ndarray, np.ndarray], np.ndarray]  # `payoffs` or `spreads`


def spreads(rights: RightsTable, price: np.ndarray, rows: np.ndarray | slice = _ALL) -> np.ndarray:
    """[R, S] from the `price` [P, S] at the rights' points, for all rights or for some `rows`."""
    return price[rights.sink[rows]] - price[rights.source[rows]]


def payoffs(rights: RightsTable, price: np.ndarray, rows: np.ndarray | slice = _ALL) -> np.ndarray:
    """[R, S] from the same arguments as `spreads`."""
    floor = np.where(rights.is_option[rows], 0.0, -np.inf)
    spread = spreads(rights, price, rows)
    return np.maximum(spread, floor[:, None], out=spread)
