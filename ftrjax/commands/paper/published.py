"""The numbers that the paper prints, and the spreads that they imply.

Shapes: 2 types (obligation and option), 6 players with one unit each, and the paper's 5 lines.
"""

import tomllib

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.io.cases.sources import DATA_FOLDER

_TABLES = tomllib.loads((DATA_FOLDER / "paper_tables.toml").read_text("utf-8"))

# Places on the axis of types.
OBLIGATION = 0
OPTION = 1

LINES: list[int] = _TABLES["lines"]  # [5] by their rows in the case, from 1
ZETA = np.array(_TABLES["zeta"], float)  # [5] Table 1
FCP = np.array(_TABLES["fcp"], float)  # [6, 5] Table 2, MW
RCP = np.abs(np.array(_TABLES["rcp"], float))  # [6, 5] Table 2, MW, without its minus signs
PROFIT = np.array(_TABLES["profit"], float)  # [2, 6, 5] Table 3, $/h
BID = np.array(_TABLES["bid"], float)  # [2, 6, 5] Table 4, $/MWh
PRICE = np.array(_TABLES["price"], float)  # [2, 5] Table 5, $/MWh
AWARD = np.array(_TABLES["award"], float)  # [2, 6, 5] Table 6, MW


def revenue_per_spread() -> HostArray:
    """[6, 5] What the obligations of Table 3 earn for each $/MWh of spread.

    That table leaves out what the rights cost, so a profit is zeta * spread * (award - short).
    """
    short = np.maximum(FCP - RCP, 0)
    return ZETA * (AWARD[OBLIGATION] - short)


def implied_spreads() -> HostArray:
    """[5] The spreads in $/MWh, which the paper does not print."""
    profit = PROFIT[OBLIGATION]
    per_spread = revenue_per_spread()
    spreads = np.zeros(len(LINES))
    for line in range(len(LINES)):
        has_profit = profit[:, line] != 0
        if has_profit.any():
            spreads[line] = np.median(profit[has_profit, line] / per_spread[has_profit, line])
        else:
            # Line 8 sells no obligation. Its option sells at its value, which is zeta * spread.
            spreads[line] = PRICE[OPTION, line] / ZETA[line]
    return spreads
